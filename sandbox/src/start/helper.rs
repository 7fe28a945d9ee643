//! kbh's handle on the first process of a sandbox: starting it, giving it orders, and ending it.

use std::net::Shutdown;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Stdio;
use std::sync::{Mutex, PoisonError};

use rustix::process::{Pid, WaitOptions};
use serde::Serialize;

use crate::linux::channel;
use crate::start::init::{self, Setup};
use crate::{Error, Layout};

/// Dropping it ends the process, and with that every command.
pub(crate) struct Helper {
    control: UnixStream,
    sending: Mutex<()>,
    pid: Pid,
}

impl Helper {
    /// Starts a second copy of this program.
    pub(crate) fn spawn(setup: &Setup) -> Result<Self, Error> {
        let (control, theirs) = UnixStream::pair()?;
        let child = std::process::Command::new("/proc/self/exe")
            .arg0(init::NAME)
            .env_clear()
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::null())
            .spawn()?;
        Self::set_up(control, Pid::from_child(&child), setup)
    }

    /// Forks this process, which must have no second thread. That needs no `/proc`.
    pub(crate) fn fork(setup: &Setup) -> Result<Self, Error> {
        if std::fs::read_dir("/proc/self/task").is_ok_and(|threads| threads.count() > 1) {
            return Err(Error::Other("a process with threads cannot fork a sandbox".into()));
        }
        let (control, theirs) = UnixStream::pair()?;
        let Some(pid) = init::fork()? else {
            drop(control);
            init::become_sandbox(&theirs)
        };
        drop(theirs);
        Self::set_up(control, pid, setup)
    }

    fn set_up(control: UnixStream, pid: Pid, setup: &Setup) -> Result<Self, Error> {
        let helper = Self { control, sending: Mutex::new(()), pid };
        helper.ask(setup).map(|()| helper)
    }

    /// Has a process that has entered its namespaces mount the view there.
    pub(crate) fn mount(&self, layout: &Layout, has_writable_root: bool) -> Result<(), Error> {
        map_ids(self.id()).map_err(|error| Error::Mount(format!("cannot map user ids: {error}")))?;
        self.ask(&(layout, has_writable_root))
    }

    fn ask(&self, step: &impl Serialize) -> Result<(), Error> {
        self.send(step, &[])?;
        channel::receive::<Result<(), Error>>(&self.control)?.0
    }

    pub(crate) fn send(&self, message: &impl Serialize, fds: &[BorrowedFd<'_>]) -> std::io::Result<()> {
        let _sending = self.sending.lock().unwrap_or_else(PoisonError::into_inner);
        channel::send(&self.control, message, fds)
    }

    pub(crate) fn id(&self) -> u32 {
        self.pid.as_raw_nonzero().get() as u32
    }

    pub(crate) fn stop(&self) {
        let _ = self.control.shutdown(Shutdown::Both);
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        self.stop();
        let _ = rustix::io::retry_on_intr(|| rustix::process::waitpid(Some(self.pid), WaitOptions::empty()));
    }
}

/// Makes the caller root in the namespace of `pid`. Real root keeps every id, and so can still read
/// other users' trees.
fn map_ids(pid: u32) -> std::io::Result<()> {
    let (user, group) = (rustix::process::geteuid(), rustix::process::getegid());
    std::fs::write(format!("/proc/{pid}/setgroups"), "deny")?;
    for (map, own) in [("uid_map", user.as_raw()), ("gid_map", group.as_raw())] {
        let path = format!("/proc/{pid}/{map}");
        let every: String = std::fs::read_to_string(format!("/proc/self/{map}"))?
            .lines()
            .filter_map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
                [first, _, count] => Some(format!("{first} {first} {count}\n")),
                _ => None,
            })
            .collect();
        if own != 0 || std::fs::write(&path, every).is_err() {
            std::fs::write(&path, format!("0 {own} 1"))?;
        }
    }
    Ok(())
}
