//! A folder on the host that commands write in, and that is removed afterwards.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

/// The folder is removed when this is dropped.
pub(crate) struct Scratch(PathBuf);

impl Scratch {
    /// Makes a folder with a new name and with this `mode` in `parent`.
    pub(crate) fn new(parent: &Path, mode: u32) -> io::Result<Self> {
        let folder = Self(tempfile::Builder::new().prefix("").tempdir_in(parent)?.keep());
        fs::set_permissions(&folder.0, Permissions::from_mode(mode))?;
        Ok(folder)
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

/// Removes a folder as far as possible, even if a command has made parts of it read-only.
pub(crate) fn remove(folder: &Path) {
    if fs::remove_dir(folder).or_else(|_| fs::remove_dir_all(folder)).is_err() {
        unlock(folder);
        let _ = fs::remove_dir_all(folder);
    }
}

fn unlock(folder: &Path) {
    let _ = fs::set_permissions(folder, Permissions::from_mode(0o700));
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries
        .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
        .for_each(|entry| unlock(&entry.path()));
}
