//! A directory on the host that commands write in, and that is removed afterwards.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

/// The directory is removed when this is dropped.
pub(crate) struct Scratch(PathBuf);

impl Scratch {
    /// Makes a directory with a new name and with this `mode` in `parent`.
    pub(crate) fn new(parent: &Path, mode: u32) -> io::Result<Self> {
        let directory = Self(tempfile::Builder::new().prefix("").tempdir_in(parent)?.keep());
        fs::set_permissions(&directory.0, Permissions::from_mode(mode))?;
        Ok(directory)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        remove(&self.0);
    }
}

/// Removes a directory as far as possible, even if a command has made parts of it read-only.
pub(crate) fn remove(directory: &Path) {
    if fs::remove_dir(directory).or_else(|_| fs::remove_dir_all(directory)).is_err() {
        unlock(directory);
        let _ = fs::remove_dir_all(directory);
    }
}

fn unlock(directory: &Path) {
    let _ = fs::set_permissions(directory, Permissions::from_mode(0o700));
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries
        .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
        .for_each(|entry| unlock(&entry.path()));
}
