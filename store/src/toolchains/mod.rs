//! Pinned toolchains: archives and OCI images that are fetched once, checked, and unpacked into the store.
//!
//! Each is kept as `toolchains/SHA256-ARCH`, since an image's index may lead each architecture to other files. Beside
//! what every unpacked directory has, it holds an empty file `from-…` for each local archive that is known to have this digest.

mod download;
mod error;
mod image;
mod pin;
mod registry;
mod search_path;
mod unpack;

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use crate::local::checksums;
use crate::local::unpacked::{self, ROOT, ShelfLock, TOOLCHAINS, Unpacked};
use crate::{KeyHasher, Store};
use download::Spool;
use image::Layout;
use pin::Location;
use registry::Registry;

pub use error::{Error, Progress};
pub use pin::Pin;
pub use search_path::PATH_FILE;

/// A file that has changed within this time may change again without its times moving.
const SETTLING: Duration = Duration::from_secs(2);

impl Pin {
    /// Returns the directory in which the store at `store` keeps the files, if the digest is known.
    pub fn root_in(&self, store: &Path) -> Option<PathBuf> {
        Some(store.join(TOOLCHAINS).join(directory_name(self.sha256()?)).join(ROOT))
    }
}

fn directory_name(sha256: &str) -> String {
    format!("{sha256}-{}", std::env::consts::ARCH)
}

impl Store {
    /// Makes sure that the store has the toolchain of `pin`, and returns the pin with its digest. A URL or a registry's tag
    /// that has none is looked up every time.
    pub fn fetch_toolchain(&self, pin: &Pin, progress: Progress<'_>) -> Result<Pin, Error> {
        self.fetch_toolchain_in_turn(pin, progress, &drop)
    }

    /// The same. If another process is unpacking one, `announce_wait` is told its id, where that is known.
    pub fn fetch_toolchain_in_turn(
        &self,
        pin: &Pin,
        progress: Progress<'_>,
        announce_wait: &dyn Fn(Option<u32>),
    ) -> Result<Pin, Error> {
        let lock =
            || self.lock_shelf(TOOLCHAINS, &|| progress(0, None), announce_wait)?.ok_or(Error::Interrupted);
        let mark = pin.local_archive().and_then(mark_of);
        let known = || {
            let marked =
                || self.unpacked_on(TOOLCHAINS).iter().find_map(|all| sha256_if_marked(all, mark.as_ref()?));
            pin.sha256().map(String::from).or_else(marked).filter(|sha256| self.touch_toolchain(sha256))
        };
        let fetch = || {
            let shelf = lock()?;
            let sha256 = known().map_or_else(|| self.install(pin, &shelf, progress), Ok)?;
            if let Some(mark) = &mark {
                // Another user may have left the same mark.
                let _ = File::create(self.toolchain_directory(&sha256).join(mark));
            }
            Ok::<_, Error>(sha256)
        };
        let sha256 = known().map_or_else(fetch, Ok)?;
        let (directory, pin) = (self.toolchain_directory(&sha256), pin.with_sha256(sha256));
        if !checksums::are_noted(&directory) && !self.is_read_only() {
            complete(&lock()?, &pin, &directory, progress)?;
        }
        Ok(pin)
    }

    /// Finds the digest of `pin`, unpacks it onto `shelf` unless it is there already, and returns the digest.
    fn install(&self, pin: &Pin, shelf: &ShelfLock<'_>, progress: Progress<'_>) -> Result<String, Error> {
        let draft = shelf.draft()?;
        let (new, sha256) =
            unpack_into(draft.path(), pin, &|sha256| !self.touch_toolchain(sha256), progress)?;
        if !self.touch_toolchain(&sha256) {
            shelf.place(&new, &directory_name(&sha256))?;
        }
        Ok(sha256)
    }

    fn toolchain_directory(&self, sha256: &str) -> PathBuf {
        self.path.join(TOOLCHAINS).join(directory_name(sha256))
    }

    /// Notes that a toolchain is in use. Says whether it is there.
    fn touch_toolchain(&self, sha256: &str) -> bool {
        unpacked::touch(&self.toolchain_directory(sha256))
    }
}

/// Adds the `PATH` and the checksums to a toolchain that an older kbh has unpacked without them. Its source is asked
/// only once, and if that is gone, the files stay in use as they are.
fn complete(shelf: &ShelfLock<'_>, pin: &Pin, directory: &Path, progress: Progress<'_>) -> Result<(), Error> {
    let Some(draft) = shelf.draft().ok().filter(|_| !checksums::are_noted(directory)) else {
        return Ok(());
    };
    match unpack_into(draft.path(), pin, &|_| true, progress) {
        Err(Error::Interrupted) => return Err(Error::Interrupted),
        Err(_) => {}
        Ok((new, _)) => _ = fs::rename(new.join(ROOT).join(PATH_FILE), directory.join(ROOT).join(PATH_FILE)),
    }
    let _ = shelf.note_checksums(directory, &[ROOT.into()]);
    Ok(())
}

/// Finds the digest of `pin`, and unpacks its files if `is_wanted` says so. Returns their directory in `draft`, and the digest.
fn unpack_into(
    draft: &Path,
    pin: &Pin,
    is_wanted: &dyn Fn(&str) -> bool,
    progress: Progress<'_>,
) -> Result<(PathBuf, String), Error> {
    let (spool, new) = (Spool { directory: draft, progress }, draft.join("new"));
    let root = new.join(ROOT);
    fs::create_dir_all(&root)?;
    let from_archive = |(file, sha256): (File, String)| {
        if is_wanted(&sha256) {
            image::unpack_archive(file, &root, spool)?;
        }
        Ok::<_, Error>(sha256)
    };
    let from_image = |source: &dyn image::Source, tag: Option<&str>| {
        let (manifest, sha256) = image::find(source, tag, pin.sha256())?;
        if is_wanted(&sha256) {
            image::unpack(source, &manifest, &root, spool)?;
        }
        Ok::<_, Error>(sha256)
    };
    let sha256 = match &pin.location {
        Location::File(path) => from_archive(spool.copy(download::open(path)?, pin.sha256())?)?,
        Location::Url(url) => from_archive(spool.copy(download::get(url)?, pin.sha256())?)?,
        Location::Layout(directory, tag) => from_image(&Layout(directory), tag.as_deref())?,
        Location::Registry(reference) => from_image(&Registry::new(reference)?, Some(&reference.tag))?,
    };
    Ok((new, sha256))
}

fn sha256_if_marked(toolchain: &Unpacked, mark: &str) -> Option<String> {
    let sha256 = toolchain.directory.file_name()?.to_str()?.split('-').next()?;
    toolchain.directory.join(mark).exists().then(|| sha256.into())
}

/// Returns a name that stands for the present content of the file `path`, so that it need not be hashed for each build.
fn mark_of(path: &Path) -> Option<String> {
    let meta = path.metadata().ok()?;
    let changed = SystemTime::UNIX_EPOCH + Duration::from_secs(meta.ctime().try_into().ok()?);
    if changed.elapsed().ok()? <= SETTLING {
        return None;
    }
    let mut key = KeyHasher::new("archive");
    key.number(meta.dev()).number(meta.ino()).number(meta.len());
    Some(format!("from-{}", key.number(meta.ctime() as u64).number(meta.ctime_nsec() as u64).finish()))
}
