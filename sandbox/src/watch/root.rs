//! A command's file system and processes as the tracer reaches them, whichever way the view is given. All paths here are
//! the view's.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use rustix::fs::{FileType, Mode, OFlags, ResolveFlags};

use crate::Temporaries;
use crate::linux::procfs::{self, proc_link};
use crate::portable::paths::{Last, Paths};

pub(crate) enum Root {
    /// The view is mounted, and this is the command's `/`.
    Mounted(OwnedFd),
    Translated(Arc<Paths>),
}

impl Root {
    fn open(&self, path: &[u8], flags: OFlags) -> Option<OwnedFd> {
        let flags = flags | OFlags::CLOEXEC;
        match self {
            Self::Mounted(root) => rustix::fs::openat2(
                root,
                OsStr::from_bytes(path),
                flags,
                Mode::empty(),
                ResolveFlags::IN_ROOT,
            )
            .ok(),
            Self::Translated(paths) => {
                let last = if flags.contains(OFlags::NOFOLLOW) { Last::Keep } else { Last::Follow };
                paths.find(None, path, last).and_then(|found| found.open(flags)).ok()
            }
        }
    }

    pub(crate) fn open_to_read(&self, path: &[u8]) -> Option<File> {
        self.open(path, OFlags::RDONLY | OFlags::NONBLOCK).map(File::from)
    }

    /// Returns the target of the link that the command would find at `path` now.
    pub(crate) fn read_link(&self, path: &[u8]) -> Option<Vec<u8>> {
        let link = self.open(path, OFlags::PATH | OFlags::NOFOLLOW)?;
        Some(rustix::fs::readlinkat(link, "", Vec::new()).ok()?.into_bytes())
    }

    /// Resolves the links in `path`. Returns `None` unless it leads to an executable file.
    pub(crate) fn executable(&self, path: &[u8]) -> Option<Vec<u8>> {
        if let Self::Translated(paths) = self {
            return paths
                .find(None, path, Last::Follow)
                .ok()
                .filter(|found| found.is_executable())
                .map(|found| found.view);
        }
        let file = self.open(path, OFlags::PATH)?;
        let mode = rustix::fs::fstat(&file).ok()?.st_mode;
        if !FileType::from_raw_mode(mode).is_file() || mode & 0o111 == 0 {
            return None;
        }
        proc_link(std::process::id(), format_args!("fd/{}", file.as_raw_fd())).ok()
    }

    pub(crate) fn temporaries(&self) -> io::Result<Temporaries> {
        match self {
            Self::Mounted(root) => Temporaries::under(root),
            Self::Translated(paths) => Ok(paths.temporaries()),
        }
    }

    /// Returns the working directory of the process `pid`.
    pub(crate) fn directory_of(&self, pid: u32) -> io::Result<Vec<u8>> {
        match self {
            Self::Mounted(_) => proc_link(pid, "cwd"),
            Self::Translated(paths) => paths.directory_of(pid),
        }
    }

    /// Returns what a descriptor of the process `pid` is open on: a path, or a name such as `pipe:[71]`.
    pub(crate) fn descriptor_of(&self, pid: u32, number: i32) -> io::Result<Vec<u8>> {
        match self {
            Self::Mounted(_) => proc_link(pid, format_args!("fd/{number}")),
            Self::Translated(paths) => paths.descriptor_of(pid, number),
        }
    }

    /// Returns the file that the process `pid` is running.
    pub(crate) fn program_of(&self, pid: u32) -> io::Result<Vec<u8>> {
        match self {
            Self::Mounted(_) => proc_link(pid, "exe"),
            Self::Translated(_) => crate::portable::memory::program_of(pid),
        }
    }

    pub(crate) fn arguments_of(&self, pid: u32) -> io::Result<Vec<Vec<u8>>> {
        match self {
            Self::Translated(paths) if !paths.machine().has_proc => {
                crate::portable::memory::arguments_of(pid)
            }
            _ => procfs::strings(pid, "cmdline"),
        }
    }
}
