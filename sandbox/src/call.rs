//! A start of a covered program. The shim stands in for the program, and waits until the call is answered.

use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags};

use crate::Stream;
use crate::filter::Listener;
use crate::procfs::{proc_link, strings};
use crate::protocol::RUN_REAL;

/// A process that waits in the shim. If the call is dropped without an answer, the process fails with
/// status 126.
pub struct Call {
    listener: Arc<Listener>,
    id: u64,
    pid: u32,
    parent: u32,
    program: Vec<u8>,
    cover: usize,
    pipes: [u64; 2],
    answer: usize,
}

impl Call {
    pub(crate) fn new(
        listener: Arc<Listener>,
        id: u64,
        pid: u32,
        covered: &[std::ffi::OsString],
        pipes: [u64; 2],
    ) -> Option<Self> {
        let program = proc_link(pid, "exe").ok()?;
        let cover = covered.iter().position(|path| path.as_bytes() == program)?;
        // "pid (name) state parent …", where the name may hold anything.
        let stat = std::fs::read(format!("/proc/{pid}/stat")).ok()?;
        let after_name = std::str::from_utf8(stat.rsplit(|&byte| byte == b')').next()?).ok()?;
        let parent = after_name.split_whitespace().nth(1)?.parse().ok()?;
        Some(Self { listener, id, pid, parent, program, cover, pipes, answer: 126 })
    }

    /// Returns the path of the covered program that was started.
    pub fn program(&self) -> &[u8] {
        &self.program
    }

    pub fn arguments(&self) -> io::Result<Vec<Vec<u8>>> {
        strings(self.pid, "cmdline")
    }

    pub fn environment(&self) -> io::Result<Vec<Vec<u8>>> {
        strings(self.pid, "environ")
    }

    pub fn folder(&self) -> io::Result<Vec<u8>> {
        proc_link(self.pid, "cwd")
    }

    pub fn parent_program(&self) -> io::Result<Vec<u8>> {
        proc_link(self.parent, "exe")
    }

    /// Returns what one of the process's descriptors is open on: a path, or a name such as `pipe:[71]`.
    pub fn descriptor(&self, number: i32) -> io::Result<Vec<u8>> {
        proc_link(self.pid, format_args!("fd/{number}"))
    }

    /// Says whether this stream of the process goes to the same place as that stream of the whole command.
    pub fn inherits(&self, stream: Stream) -> bool {
        let pipe = format!("pipe:[{}]", self.pipes[stream as usize]);
        self.descriptor(stream.number()).is_ok_and(|name| name == pipe.as_bytes())
    }

    /// Says whether reading standard input could give anything. `/dev/null` cannot, and neither can an
    /// empty pipe with no writer.
    pub fn has_input(&self) -> io::Result<bool> {
        if self.descriptor(0).map_or(true, |name| name == b"/dev/null") {
            return Ok(false);
        }
        let input = self.duplicate(0)?;
        let mut wait = [PollFd::new(&input, PollFlags::IN)];
        rustix::io::retry_on_intr(|| rustix::event::poll(&mut wait, Some(&Timespec::default())))?;
        Ok(wait[0].revents() != PollFlags::HUP)
    }

    pub fn parent_descriptor(&self, number: i32) -> io::Result<Vec<u8>> {
        proc_link(self.parent, format_args!("fd/{number}"))
    }

    /// Returns a copy of one of the process's descriptors, which shares its offset.
    pub fn duplicate(&self, number: i32) -> io::Result<File> {
        let pid = Pid::from_raw(self.pid as i32).ok_or(io::ErrorKind::NotFound)?;
        let process = rustix::process::pidfd_open(pid, PidfdFlags::empty())?;
        Ok(rustix::process::pidfd_getfd(process, number, PidfdGetfdFlags::empty())?.into())
    }

    /// Lets the process end with `status`, as if the program had run.
    pub fn exit(mut self, status: u8) {
        self.answer = status.into();
    }

    /// Lets the covered program run after all.
    pub fn run_real(mut self) {
        self.answer = RUN_REAL + self.cover;
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.listener.answer(self.id, self.answer as i64);
    }
}
