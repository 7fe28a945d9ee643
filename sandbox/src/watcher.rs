//! The interface through which the sandbox reports a running command.

use std::ffi::OsStr;
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;

use rustix::fs::{Mode, OFlags, ResolveFlags};

use crate::{Access, Call, Stream, procfs};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    Continue,
    /// Kill the command without letting the call through.
    Stop,
}

/// Receives all that a command does. Its methods are called on the thread that runs the command.
pub trait Watcher {
    fn access(&mut self, access: Access<'_>, caller: &Caller<'_>) -> Flow;
    /// Reports that the command did something whose inputs or effects the tracer cannot see.
    fn doubt(&mut self, reason: String);
    fn output(&mut self, stream: Stream, bytes: &[u8]);
    /// Reports that a covered program was started. It waits until the call is answered or dropped.
    fn call(&mut self, _call: Call) {}
    /// Says whether lookups must be reported before they take effect, as changes are. That turns the
    /// logger off, and is slower.
    fn is_ahead_of_lookups(&self) -> bool {
        false
    }
    /// Reports that the command has ended, and how much memory the largest of its processes had resident.
    fn peak_memory(&mut self, _kilobytes: u64) {}
}

/// The process that makes an access.
pub struct Caller<'a> {
    pub(crate) identity: Identity<'a>,
    pub(crate) root: BorrowedFd<'a>,
}

pub(crate) enum Identity<'a> {
    /// The process with this id stands still in a system call.
    Stopped(u32),
    /// The logger reported the access from a program of this name, which has gone on since.
    Logged(&'a [u8]),
}

impl Caller<'_> {
    /// Returns the last component of the name that the program was started by.
    pub fn program(&self) -> Vec<u8> {
        match self.identity {
            Identity::Logged(name) => name.to_vec(),
            Identity::Stopped(_) => {
                let first = self.arguments().into_iter().next().unwrap_or_default();
                first.rsplit(|&byte| byte == b'/').next().unwrap_or_default().to_vec()
            }
        }
    }

    /// Returns the process's arguments. They are known for every access that changes something, but may be
    /// empty for a lookup.
    pub fn arguments(&self) -> Vec<Vec<u8>> {
        match self.identity {
            Identity::Logged(_) => Vec::new(),
            Identity::Stopped(pid) => procfs::strings(pid, "cmdline").unwrap_or_default(),
        }
    }

    /// Returns the target of the link that the command would find at `path` now.
    pub fn read_link(&self, path: &[u8]) -> Option<Vec<u8>> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let path = OsStr::from_bytes(path);
        let link = rustix::fs::openat2(self.root, path, flags, Mode::empty(), ResolveFlags::IN_ROOT).ok()?;
        Some(rustix::fs::readlinkat(link, "", Vec::new()).ok()?.into_bytes())
    }
}
