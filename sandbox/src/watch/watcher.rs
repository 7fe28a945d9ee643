//! The interface through which the sandbox reports a running command.

use std::cell::OnceCell;
use std::os::fd::BorrowedFd;

use crate::watch::root::Root;
use crate::{Access, Call, Stream, Temporaries, Trouble};

/// The view lacks this file, but a command can open it while [`Watcher::cpuinfo`] has a content for it.
pub const CPUINFO: &str = "/proc/cpuinfo";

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
    /// Reports that a covered or intercepted program was started. It waits until the call is answered or
    /// dropped.
    fn call(&mut self, _call: Call) {}
    /// Says whether lookups must be reported before they take effect, as changes are. It is asked at the start and
    /// after each stopped call. The first yes turns the logger off for the rest of the command, which is slower.
    fn is_ahead_of_lookups(&self) -> bool {
        false
    }
    /// Says whether [`Self::access`] may put a file where a lookup would find none. A logged lookup that misses then waits for
    /// that report, and is made again. It is asked after such a miss, and a process that has had one no does not ask again.
    fn supplies_missing_files(&mut self) -> bool {
        false
    }
    /// Says whether the command is to be told that Linux has no io_uring, so that it makes calls that can be traced.
    fn refuses_io_uring(&self) -> bool {
        false
    }
    /// Says whether the command is over as soon as its first process is. Otherwise the others get some seconds to end, and
    /// it is a doubt if they do not.
    fn ends_with_first_process(&self) -> bool {
        false
    }
    /// Returns what the command is to read in [`CPUINFO`], if it may. Opening that file is then not reported.
    fn cpuinfo(&self) -> Option<&[u8]> {
        None
    }
    /// Reports that the command has ended, and how much memory the largest of its processes had resident.
    fn peak_memory(&mut self, _kilobytes: u64) {}
    /// Says whether [`Self::intercepts`] may ever be true, which spares asking it about every `execve`.
    fn may_intercept(&self) -> bool {
        false
    }
    /// Says whether the program at `path`, which `caller` is about to execute, is to make a [`Call`] instead.
    fn intercepts(&mut self, _path: &[u8], _caller: &Caller<'_>) -> bool {
        false
    }
    /// If the command is to get a pipe at the descriptors [`TOKEN_PIPE`](crate::TOKEN_PIPE), returns how many bytes that holds.
    fn tokens(&self) -> Option<usize> {
        None
    }
    /// If the command is to share the pipe of a command that is running, returns its two ends. That outranks
    /// [`Self::tokens`].
    fn shared_tokens(&self) -> Option<[BorrowedFd<'_>; 2]> {
        None
    }
    /// Says whether the command is to get huge pages on request, even if this process has turned them off for itself.
    fn restores_huge_pages(&self) -> bool {
        false
    }
    /// Reports, when the command has ended, that one of its processes was in trouble.
    fn trouble(&mut self, _trouble: Trouble) {}
    /// Reports that the command has ended and left something in its `/tmp`.
    fn left_temporaries(&mut self, _temporaries: Temporaries) {}
    /// Returns a descriptor that becomes readable if the command is no longer wanted. It is then killed.
    fn cancellation(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}

/// The process that makes an access.
pub struct Caller<'a> {
    pub(crate) identity: Identity<'a>,
    pub(crate) root: &'a Root,
}

pub(crate) enum Identity<'a> {
    /// The process with this id stands still in a system call. Its program's name is kept here once it has
    /// been read.
    Stopped(u32, &'a OnceCell<Vec<u8>>),
    /// The logger reported the access from a program of this name, which has gone on since.
    Logged(&'a [u8]),
}

impl Caller<'_> {
    /// Returns the last component of the name that the program was started by.
    pub fn program(&self) -> Vec<u8> {
        match self.identity {
            Identity::Logged(name) => name.to_vec(),
            Identity::Stopped(_, name) => name
                .get_or_init(|| {
                    let first = self.arguments().into_iter().next().unwrap_or_default();
                    first.rsplit(|&byte| byte == b'/').next().unwrap_or_default().to_vec()
                })
                .clone(),
        }
    }

    /// Returns the path of the file that the process is running. For a lookup it may be empty.
    pub fn executable(&self) -> Vec<u8> {
        match self.identity {
            Identity::Logged(_) => Vec::new(),
            Identity::Stopped(pid, _) => self.root.program_of(pid).unwrap_or_default(),
        }
    }

    /// Returns the process's arguments. They are known for every access that changes something, but may be
    /// empty for a lookup.
    pub fn arguments(&self) -> Vec<Vec<u8>> {
        match self.identity {
            Identity::Logged(_) => Vec::new(),
            Identity::Stopped(pid, _) => self.root.arguments_of(pid).unwrap_or_default(),
        }
    }

    /// Returns the target of the link that the command would find at `path` now.
    pub fn read_link(&self, path: &[u8]) -> Option<Vec<u8>> {
        self.root.read_link(path)
    }
}
