//! Gives what is new in a store the group and the mode of the store's directory, whoever makes it and with whatever umask.

use std::fs::{File, Metadata};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, fchown, lchown};
use std::path::Path;

use rustix::fs::Mode;

#[derive(Clone, Copy)]
pub(crate) struct Permissions {
    /// Only root can give a file away, and it does so that the store stays its user's.
    owner: Option<u32>,
    group: u32,
    mode: u32,
}

// A file system may have no owners or modes, and a file is of use without them. So no failure here counts.
impl Permissions {
    pub(crate) fn of(store: &Metadata) -> Self {
        let owner = rustix::process::geteuid().is_root().then(|| store.uid());
        Self { owner, group: store.gid(), mode: store.mode() }
    }

    pub(crate) fn give_to_file(self, file: impl AsFd) {
        self.give(file, self.mode & 0o666 | 0o600);
    }

    /// `path` is that of a directory, or of a file that this process has no lock on.
    pub(crate) fn give_to(self, path: &Path) {
        match File::open(path) {
            Ok(directory) if path.is_dir() => self.give_to_directory(directory),
            Ok(file) => self.give_to_file(file),
            Err(_) => {}
        }
    }

    pub(crate) fn give_to_directory(self, directory: impl AsFd) {
        self.give(directory, self.mode & 0o2777 | 0o700);
    }

    /// Leaves the mode as it is.
    pub(crate) fn give_owners_to(self, path: &Path) {
        let _ = lchown(path, self.owner, Some(self.group));
    }

    fn give(self, file: impl AsFd, mode: u32) {
        let _ = fchown(&file, self.owner, Some(self.group));
        let _ = rustix::fs::fchmod(file, Mode::from_raw_mode(mode));
    }
}
