//! What a command has in its own `/tmp`.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, symlink};
use std::path::PathBuf;
use std::sync::Arc;

use rustix::fs::{Mode, OFlags};

use crate::linux::scratch::Scratch;
use crate::model::own_paths::SHOWN_TMP;

/// A command's `/tmp`. It stays readable for as long as this lives, even after the command has ended.
pub struct Temporaries {
    directory: Directory,
    /// The names of the host's files that are mounted there, and so are not the command's.
    shown: Vec<OsString>,
}

enum Directory {
    Mounted(OwnedFd),
    OnHost(Arc<Scratch>),
}

impl Temporaries {
    /// Opens `/tmp` below the command's root directory.
    pub(crate) fn under(root: impl AsFd) -> io::Result<Self> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let shown = fs::read_dir(format!("/proc/self/fd/{}{SHOWN_TMP}", root.as_fd().as_raw_fd()));
        let shown = shown.into_iter().flatten().flatten().map(|entry| entry.file_name()).collect();
        Ok(Self {
            directory: Directory::Mounted(rustix::fs::openat(root, "tmp", flags, Mode::empty())?),
            shown,
        })
    }

    /// Refers to the host's `directory`, which stands for `/tmp` in the portable sandbox.
    pub(crate) fn on_host(directory: Arc<Scratch>, shown: Vec<OsString>) -> Self {
        Self { directory: Directory::OnHost(directory), shown }
    }

    fn path(&self) -> PathBuf {
        match &self.directory {
            Directory::Mounted(directory) => format!("/proc/self/fd/{}", directory.as_raw_fd()).into(),
            Directory::OnHost(directory) => directory.path().into(),
        }
    }

    /// Named pipes do not count, because make's jobserver is one since GNU make 4.4.
    pub fn is_empty(&self) -> bool {
        let is_ignored = |entry: fs::DirEntry| {
            self.shown.contains(&entry.file_name()) || entry.file_type().is_ok_and(|kind| kind.is_fifo())
        };
        fs::read_dir(self.path()).is_ok_and(|mut entries| entries.all(|entry| entry.is_ok_and(is_ignored)))
    }

    /// Copies every file, directory and link into another command's `/tmp`, with their modes and the files' times.
    pub fn copy_to(&self, other: &Self) -> io::Result<()> {
        let (from, to) = (self.path(), other.path());
        let is_own = |entry: &walkdir::DirEntry| {
            entry.depth() > 1 || !self.shown.iter().any(|name| name == entry.file_name())
        };
        for entry in walkdir::WalkDir::new(&from).min_depth(1).into_iter().filter_entry(is_own) {
            let entry = entry?;
            let (meta, copy) =
                (entry.metadata()?, to.join(entry.path().strip_prefix(&from).unwrap_or(entry.path())));
            // A link in the copy's place would lead out of the sandbox, since it is followed from the host's root.
            if !(meta.is_dir() && copy.symlink_metadata().is_ok_and(|old| old.is_dir())) {
                let _ = fs::remove_file(&copy);
            }
            if meta.is_dir() {
                fs::create_dir_all(&copy).and_then(|()| fs::set_permissions(&copy, meta.permissions()))?;
            } else if meta.is_symlink() {
                symlink(fs::read_link(entry.path())?, &copy)?;
            } else if meta.is_file() {
                fs::copy(entry.path(), &copy)?;
                File::open(&copy)?.set_modified(meta.modified()?)?;
            }
        }
        Ok(())
    }
}
