//! The whole directories that the store keeps beside its blobs: toolchains, and the trees of git commits.
//!
//! ```text
//! SHELF/NAME/root/       the files
//! SHELF/NAME/size        the size in bytes of all in NAME; its modification time is that of the last use
//! SHELF/NAME/checksums   what its parts held when they were written
//! SHELF/draft-…          what is being written or removed
//! ```

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use rustix::fs::{Timespec, Timestamps, UTIME_NOW};
use tempfile::TempDir;

use crate::Store;
use crate::local::blob_file::{self, BLOCK};
use crate::local::{checksums, locks};

pub(crate) const TOOLCHAINS: &str = "toolchains";
pub(crate) const REVISIONS: &str = "revisions";
const SHELVES: [&str; 2] = [TOOLCHAINS, REVISIONS];
pub(crate) const ROOT: &str = "root";
const SIZE: &str = "size";
const DRAFT: &str = "draft-";

/// One such directory.
pub(crate) struct Unpacked {
    pub(crate) directory: PathBuf,
    pub(crate) bytes: u64,
    pub(crate) used: SystemTime,
}

/// The right to add to a shelf. Two builds must not both fetch or write the same thing.
pub(crate) struct ShelfLock<'a> {
    store: &'a Store,
    directory: PathBuf,
    _lock: File,
}

impl Store {
    pub(crate) fn unpacked_on(&self, shelf: &str) -> Vec<Unpacked> {
        let entries = fs::read_dir(self.path.join(shelf)).into_iter().flatten().flatten();
        let whole = entries.filter(|entry| !is_draft(entry));
        whole.filter_map(|entry| Unpacked::at(entry.path())).collect()
    }

    pub(crate) fn all_unpacked(&self) -> Vec<Unpacked> {
        SHELVES.iter().flat_map(|shelf| self.unpacked_on(shelf)).collect()
    }

    /// Waits for the lock of `shelf`. Returns `None` once `goes_on` says no. If it must wait, `announce_wait` is told
    /// for which process, if that is known.
    pub(crate) fn lock_shelf(
        &self,
        shelf: &str,
        goes_on: &dyn Fn() -> bool,
        announce_wait: impl FnOnce(Option<u32>),
    ) -> io::Result<Option<ShelfLock<'_>>> {
        let directory = self.writable()?.path.join(shelf);
        blob_file::make_directory(&self.dir, self.permissions, shelf)?;
        let (lock, mut announce_wait) = (File::open(&directory)?, Some(announce_wait));
        while lock.try_lock().is_err_and(|error| matches!(error, fs::TryLockError::WouldBlock)) {
            announce_wait.take().into_iter().for_each(|announce| announce(locks::holder_of(&lock)));
            if !goes_on() {
                return Ok(None);
            }
            std::thread::sleep(Duration::from_millis(100));
        }
        remove_drafts(&directory);
        Ok(Some(ShelfLock { store: self, directory, _lock: lock }))
    }

    /// Removes what killed processes have left on each shelf that nobody is adding to.
    pub(crate) fn remove_unpacked_drafts(&self) {
        for directory in SHELVES.map(|shelf| self.path.join(shelf)) {
            if let Some(_lock) = File::open(&directory).ok().filter(|lock| lock.try_lock().is_ok()) {
                remove_drafts(&directory);
            }
        }
    }
}

impl ShelfLock<'_> {
    pub(crate) fn draft(&self) -> io::Result<TempDir> {
        tempfile::Builder::new().prefix(DRAFT).tempdir_in(&self.directory)
    }

    /// Puts the finished directory `new`, which lies in a draft, on the shelf.
    pub(crate) fn place(&self, new: &Path, name: &str) -> io::Result<()> {
        let permissions = self.store.permissions;
        // An empty directory is one that is filled later, and each file in it gets a checksum then.
        let is_filled =
            |entry: &fs::DirEntry| fs::read_dir(entry.path()).map_or(true, |mut all| all.next().is_some());
        let parts = fs::read_dir(new)?.flatten().filter(is_filled).map(|entry| entry.file_name().into());
        checksums::note(new, &Vec::from_iter(parts))?;
        let entries = walkdir::WalkDir::new(new).into_iter().flatten();
        let sizes = entries.inspect(|entry| permissions.give_owners_to(entry.path()));
        let sizes = sizes.filter_map(|entry| entry.metadata().ok());
        let bytes = sizes.map(|meta| meta.blocks() * 512 / meta.nlink().max(1)).sum::<u64>() + BLOCK;
        fs::write(new.join(SIZE), bytes.to_string())?;
        // Commands see the modes in the root, so only the rest follows the store's.
        let beside_root =
            walkdir::WalkDir::new(new).into_iter().filter_entry(|entry| entry.path() != new.join(ROOT));
        beside_root.flatten().for_each(|entry| permissions.give_to(entry.path()));
        // Unlike a blob, it is not checked when it is used, so a crash must not leave it torn.
        rustix::fs::syncfs(File::open(new)?)?;
        let place = self.directory.join(name);
        let _ = fs::remove_dir_all(&place);
        fs::rename(new, place)?;
        self.store.untallied.fetch_add(bytes, Relaxed);
        Ok(())
    }

    /// Notes what the new `parts` of `directory`, which is on the shelf, hold.
    pub(crate) fn note_checksums(&self, directory: &Path, parts: &[PathBuf]) -> io::Result<()> {
        parts.iter().for_each(|part| self.store.permissions.give_owners_to(&directory.join(part)));
        checksums::note(directory, parts)
            .map(|()| self.store.permissions.give_to(&directory.join(checksums::FILE)))
    }

    /// Notes that `directory`, which is on the shelf, has grown by `bytes`, and returns its size.
    pub(crate) fn note_growth(&self, directory: &Path, bytes: u64) -> io::Result<u64> {
        self.store.untallied.fetch_add(bytes, Relaxed);
        let before = Unpacked::at(directory.into()).map_or(0, |unpacked| unpacked.bytes);
        fs::write(directory.join(SIZE), (before + bytes).to_string()).map(|()| before + bytes)
    }
}

/// Notes that the unpacked `directory` is in use. Says whether it is there.
pub(crate) fn touch(directory: &Path) -> bool {
    let size = File::open(directory.join(SIZE));
    // Only a file's owner may name a time, while whoever may write it can ask for the present one.
    let now = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
    let times = Timestamps { last_access: now, last_modification: now };
    size.inspect(|file| _ = rustix::fs::futimens(file, &times)).is_ok() && directory.join(ROOT).is_dir()
}

impl Unpacked {
    fn at(directory: PathBuf) -> Option<Self> {
        let size = directory.join(SIZE);
        let used = blob_file::last_use(size.metadata().ok().filter(fs::Metadata::is_file)?.modified().ok()?);
        let bytes = fs::read_to_string(size).ok().and_then(|text| text.parse::<u64>().ok());
        Some(Self { bytes: bytes.unwrap_or(BLOCK).min(1 << 48), used, directory })
    }

    /// Commands see the modes of its directories, so those are never opened to the store's other users.
    pub(crate) fn is_removable(&self) -> bool {
        rustix::fs::access(self.directory.join(ROOT), rustix::fs::Access::WRITE_OK)
            != Err(rustix::io::Errno::ACCESS)
    }

    /// Removes it, unless it has been used since `time`. Says whether it did.
    pub(crate) fn remove_if_unused_since(&self, time: SystemTime) -> bool {
        Self::at(self.directory.clone()).is_some_and(|now| now.used < time) && self.remove().is_ok()
    }

    pub(crate) fn remove(&self) -> io::Result<()> {
        let draft = self.directory.with_file_name(format!("{DRAFT}{:016x}", fastrand::u64(..)));
        fs::rename(&self.directory, &draft).map(|()| drop(fs::remove_dir_all(draft)))
    }

    /// Reads all its files. One that is collected meanwhile seems to have changed, so a finding counts only if it is repeated.
    pub(crate) fn is_damaged(&self) -> bool {
        checksums::have_changed(&self.directory) && checksums::have_changed(&self.directory)
    }
}

fn is_draft(entry: &fs::DirEntry) -> bool {
    entry.file_name().as_encoded_bytes().starts_with(DRAFT.as_bytes())
}

/// The caller must hold the lock on `directory`.
fn remove_drafts(directory: &Path) {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries.filter(is_draft).for_each(|draft| drop(fs::remove_dir_all(draft.path())));
}
