//! Pinned toolchains: archives and OCI images that are fetched once, checked, and unpacked into the store.
//!
//! Each is kept as `toolchains/SHA256-ARCH`, since an image's index may lead each architecture to other files. Beside
//! what every unpacked directory has, it holds an empty file `from-…` for each local archive that is known to have this digest.

mod download;
mod error;
mod image;
mod pin;
mod registry;
mod unpack;

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use crate::local::unpacked::{self, ROOT, ShelfLock, TOOLCHAINS, Unpacked};
use crate::{KeyHasher, Store};
use download::Spool;
use image::Layout;
use pin::Location;
use registry::Registry;

pub use error::{Error, Progress};
pub use pin::Pin;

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
        let mark = pin.local_archive().and_then(mark_of);
        let known = || {
            let marked =
                || self.unpacked_on(TOOLCHAINS).iter().find_map(|all| sha256_if_marked(all, mark.as_ref()?));
            pin.sha256().map(String::from).or_else(marked).filter(|sha256| self.touch_toolchain(sha256))
        };
        if let Some(sha256) = known() {
            return Ok(pin.with_sha256(sha256));
        }
        let shelf = self.lock_shelf(TOOLCHAINS, &|| progress(0, None), drop)?.ok_or(Error::Interrupted)?;
        let sha256 = known().map_or_else(|| self.install(pin, &shelf, progress), Ok)?;
        if let Some(mark) = mark {
            File::create(self.toolchain_directory(&sha256).join(mark))?;
        }
        Ok(pin.with_sha256(sha256))
    }

    /// Finds the digest of `pin`, unpacks it onto `shelf` unless it is there already, and returns the digest.
    fn install(&self, pin: &Pin, shelf: &ShelfLock<'_>, progress: Progress<'_>) -> Result<String, Error> {
        let draft = shelf.draft()?;
        let (spool, new) = (Spool { directory: draft.path(), progress }, draft.path().join("new"));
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
            Location::Layout(directory, tag) => from_image(&Layout(directory), tag.as_deref())?,
            Location::Registry(reference) => from_image(&Registry::new(reference)?, Some(&reference.tag))?,
        };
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
