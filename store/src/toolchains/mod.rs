//! Pinned toolchains: archives and OCI images that are fetched once, checked, and unpacked into the store.
//!
//! ```text
//! toolchains/SHA256-ARCH/root/   the files; an image's index may lead each architecture to others
//! toolchains/SHA256-ARCH/size    their size in bytes; its modification time is that of the last use
//! toolchains/SHA256-ARCH/from-…  an empty file for each local archive that is known to have this digest
//! toolchains/draft-…             what is being fetched or removed
//! ```

mod download;
mod image;
mod pin;
mod registry;
mod unpack;

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use crate::blobs::BLOCK;
use crate::{KeyHasher, Store};
use download::Spool;
use image::Layout;
use pin::Location;
use registry::Registry;

pub use pin::Pin;

const FOLDER: &str = "toolchains";
const ROOT: &str = "root";
const SIZE: &str = "size";
const DRAFT: &str = "draft-";
/// A file that has changed within this time may change again without its times moving.
const SETTLING: Duration = Duration::from_secs(2);

/// Why a toolchain cannot be had. Each text is part of a sentence about it.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("its SHA-256 is {found}, and not {expected}")]
    Mismatch { expected: String, found: String },
    /// It is not there, or is no usable archive or image.
    #[error("{0}")]
    Unusable(String),
    /// Its server did not give it.
    #[error("{0}")]
    Unreachable(String),
    #[error(transparent)]
    Writing(#[from] io::Error),
    #[error("it was interrupted")]
    Interrupted,
}

/// Is told how many bytes of a file have been read, and of how many if that is known. Returns whether to go on.
pub type Progress<'a> = &'a dyn Fn(u64, Option<u64>) -> bool;

/// An unpacked toolchain, as a collection sees it.
pub(crate) struct Unpacked {
    folder: PathBuf,
    pub(crate) bytes: u64,
    pub(crate) used: SystemTime,
}

impl Pin {
    /// Returns the folder in which the store at `store` keeps the files, if the digest is known.
    pub fn root_in(&self, store: &Path) -> Option<PathBuf> {
        Some(store.join(FOLDER).join(folder_name(self.sha256()?)).join(ROOT))
    }
}

fn folder_name(sha256: &str) -> String {
    format!("{sha256}-{}", std::env::consts::ARCH)
}

impl Store {
    /// Makes sure that the store has the toolchain of `pin`, and returns the pin with its digest. A URL or a registry's tag
    /// that has none is looked up every time.
    pub fn fetch_toolchain(&self, pin: &Pin, progress: Progress<'_>) -> Result<Pin, Error> {
        let mark = pin.local_archive().and_then(mark_of);
        let known = || {
            let marked =
                || self.toolchains().into_iter().find_map(|all| all.sha256_if_marked(mark.as_ref()?));
            pin.sha256().map(String::from).or_else(marked).filter(|sha256| self.touch_toolchain(sha256))
        };
        if let Some(sha256) = known() {
            return Ok(pin.with_sha256(sha256));
        }
        let folder = self.writable()?.path.join(FOLDER);
        fs::create_dir_all(&folder)?;
        // Two builds must not both download it.
        let lock = File::open(&folder)?;
        while lock.try_lock().is_err_and(|error| matches!(error, fs::TryLockError::WouldBlock)) {
            progress(0, None)
                .then(|| std::thread::sleep(Duration::from_millis(100)))
                .ok_or(Error::Interrupted)?;
        }
        remove_drafts(&folder);
        let sha256 = known().map_or_else(|| self.install(pin, &folder, progress), Ok)?;
        if let Some(mark) = mark {
            File::create(folder.join(folder_name(&sha256)).join(mark))?;
        }
        Ok(pin.with_sha256(sha256))
    }

    /// Finds the digest of `pin`, unpacks it into `folder` unless it is there already, and returns the digest.
    fn install(&self, pin: &Pin, folder: &Path, progress: Progress<'_>) -> Result<String, Error> {
        let draft = tempfile::Builder::new().prefix(DRAFT).tempdir_in(folder)?;
        let (spool, new) = (Spool { folder: draft.path(), progress }, draft.path().join("new"));
        let root = new.join(ROOT);
        fs::create_dir_all(&root)?;
        let from_archive = |(file, sha256): (File, String)| {
            if !self.touch_toolchain(&sha256) {
                image::unpack_archive(file, &root, spool)?;
            }
            Ok::<_, Error>(sha256)
        };
        let from_image = |source: &dyn image::Source, tag: Option<&str>| {
            let (manifest, sha256) = image::find(source, tag, pin.sha256())?;
            if !self.touch_toolchain(&sha256) {
                image::unpack(source, &manifest, &root, spool)?;
            }
            Ok::<_, Error>(sha256)
        };
        let sha256 = match &pin.location {
            Location::File(path) => from_archive(spool.copy(download::open(path)?, pin.sha256())?)?,
            Location::Url(url) => from_archive(spool.copy(download::get(url)?, pin.sha256())?)?,
            Location::Layout(folder, tag) => from_image(&Layout(folder), tag.as_deref())?,
            Location::Registry(reference) => from_image(&Registry::new(reference)?, Some(&reference.tag))?,
        };
        if !self.touch_toolchain(&sha256) {
            let sizes =
                walkdir::WalkDir::new(&new).into_iter().flatten().filter_map(|entry| entry.metadata().ok());
            let bytes = sizes.map(|meta| meta.blocks() * 512 / meta.nlink().max(1)).sum::<u64>() + BLOCK;
            fs::write(new.join(SIZE), bytes.to_string())?;
            // Unlike a blob, it is not checked when it is used, so a crash must not leave it torn.
            rustix::fs::syncfs(File::open(&new)?).map_err(io::Error::from)?;
            let place = folder.join(folder_name(&sha256));
            let _ = fs::remove_dir_all(&place);
            fs::rename(&new, place)?;
            self.untallied.fetch_add(bytes, std::sync::atomic::Ordering::Relaxed);
        }
        Ok(sha256)
    }

    /// Notes that a toolchain is in use. Says whether it is there.
    fn touch_toolchain(&self, sha256: &str) -> bool {
        let folder = self.path.join(FOLDER).join(folder_name(sha256));
        let size = File::open(folder.join(SIZE));
        size.inspect(|file| drop(file.set_modified(SystemTime::now()))).is_ok() && folder.join(ROOT).is_dir()
    }

    pub(crate) fn toolchains(&self) -> Vec<Unpacked> {
        let entries = fs::read_dir(self.path.join(FOLDER)).into_iter().flatten().flatten();
        entries.filter_map(|entry| Unpacked::at(entry.path())).collect()
    }

    /// Removes what killed processes have left of toolchains, unless one is being fetched.
    pub(crate) fn remove_toolchain_drafts(&self) {
        let folder = self.path.join(FOLDER);
        if let Some(_lock) = File::open(&folder).ok().filter(|lock| lock.try_lock().is_ok()) {
            remove_drafts(&folder);
        }
    }
}

impl Unpacked {
    fn at(folder: PathBuf) -> Option<Self> {
        let size = folder.join(SIZE);
        let used = size.metadata().ok().filter(fs::Metadata::is_file)?.modified().ok()?;
        let bytes = fs::read_to_string(size).ok().and_then(|text| text.parse::<u64>().ok());
        Some(Self { bytes: bytes.unwrap_or(BLOCK).min(1 << 48), used, folder })
    }

    fn sha256_if_marked(&self, mark: &str) -> Option<String> {
        let sha256 = self.folder.file_name()?.to_str()?.split('-').next()?;
        self.folder.join(mark).exists().then(|| sha256.into())
    }

    /// Removes it, unless it has been used since `time`. Says whether it did.
    pub(crate) fn remove_if_unused_since(&self, time: SystemTime) -> bool {
        let draft = self.folder.with_file_name(format!("{DRAFT}{:016x}", fastrand::u64(..)));
        let is_idle = Self::at(self.folder.clone()).is_some_and(|now| now.used < time);
        is_idle && fs::rename(&self.folder, &draft).map(|()| fs::remove_dir_all(draft)).is_ok()
    }
}

/// Returns a name that stands for the present content of the file `path`, so that it need not be hashed for each build.
fn mark_of(path: &Path) -> Option<String> {
    let meta = path.metadata().ok()?;
    let changed = SystemTime::UNIX_EPOCH + Duration::from_secs(meta.ctime().try_into().ok()?);
    (changed.elapsed().ok()? > SETTLING).then_some(())?;
    let mut key = KeyHasher::new("archive");
    key.number(meta.dev()).number(meta.ino()).number(meta.len());
    Some(format!("from-{}", key.number(meta.ctime() as u64).number(meta.ctime_nsec() as u64).finish()))
}

/// The caller must hold the lock on `folder`.
fn remove_drafts(folder: &Path) {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let drafts = entries.filter(|entry| entry.file_name().as_encoded_bytes().starts_with(DRAFT.as_bytes()));
    drafts.for_each(|draft| drop(fs::remove_dir_all(draft.path())));
}
