//! What a running command is reported to.

use std::ffi::OsStr;
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;

use rustix::fs::{Mode, OFlags, ResolveFlags};

use crate::{Call, Stream, procfs};

/// What a system call does with a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub enum Use {
    /// Learns its kind, its size, or a link's target.
    Stat,
    Read,
    Execute,
    List,
    /// Creates it, or changes its content or metadata.
    Write,
    MakeFolder,
    /// Makes a symbolic link there.
    MakeLink,
    Remove,
    /// Either end of a rename.
    Move,
}

/// One use of a path. A change is reported before it takes effect, and after all earlier lookups.
#[derive(Clone, Copy, Debug)]
pub struct Access<'a> {
    pub kind: Use,
    /// Absolute, and otherwise as the program spelled it.
    pub path: &'a [u8],
    /// Whether a link in the last component is followed.
    pub follow: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    Continue,
    /// Kill the command without letting the call through.
    Stop,
}

pub trait Watcher {
    fn access(&mut self, access: Access<'_>, caller: &Caller<'_>) -> Flow;
    /// The command did something whose inputs or effects are not reported.
    fn doubt(&mut self, reason: String);
    fn output(&mut self, stream: Stream, bytes: &[u8]);
    /// A covered program was started, and waits until the call is answered or dropped.
    fn call(&mut self, _call: Call) {}
    /// Whether lookups too must be reported before they take effect, which is slower.
    fn is_ahead_of_lookups(&self) -> bool {
        false
    }
    /// The command has ended, and the largest of its processes had this much resident.
    fn peak_memory(&mut self, _kilobytes: u64) {}
}

/// The process that makes an access.
pub struct Caller<'a> {
    pub(crate) identity: Identity<'a>,
    pub(crate) root: BorrowedFd<'a>,
}

pub(crate) enum Identity<'a> {
    Stopped(u32),
    Logged(&'a [u8]),
}

impl Caller<'_> {
    /// The last component of the name that the program was started by.
    pub fn program(&self) -> Vec<u8> {
        match self.identity {
            Identity::Logged(name) => name.to_vec(),
            Identity::Stopped(_) => {
                let first = self.arguments().into_iter().next().unwrap_or_default();
                first.rsplit(|&byte| byte == b'/').next().unwrap_or_default().to_vec()
            }
        }
    }

    /// Known for every access that changes something; for a lookup it may be empty.
    pub fn arguments(&self) -> Vec<Vec<u8>> {
        match self.identity {
            Identity::Logged(_) => Vec::new(),
            Identity::Stopped(pid) => procfs::strings(pid, "cmdline").unwrap_or_default(),
        }
    }

    /// The target of the link that the command would find at `path` now.
    pub fn read_link(&self, path: &[u8]) -> Option<Vec<u8>> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let path = OsStr::from_bytes(path);
        let link = rustix::fs::openat2(self.root, path, flags, Mode::empty(), ResolveFlags::IN_ROOT).ok()?;
        Some(rustix::fs::readlinkat(link, "", Vec::new()).ok()?.into_bytes())
    }
}
