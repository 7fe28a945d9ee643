//! A start of an intercepted program. The shim runs in its place, and waits until the call is answered.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use rustix::event::{PollFd, PollFlags, Timespec};

use crate::linux::listener::Listener;
use crate::linux::procfs::{self, Family, strings};
use crate::model::layout::UMASK;
use crate::protocol::{PATH_SPACE, RUN_REAL};
use crate::watch::root::Root;
use crate::{Stream, Temporaries};

/// A process that was made to execute the shim, and the program that it meant to execute.
#[derive(Clone)]
pub(crate) struct Intercepted {
    pub(crate) family: Family,
    /// The path as it was given to `execve`.
    pub(crate) spelled: Vec<u8>,
    /// The same path, absolute and without links.
    pub(crate) program: Vec<u8>,
}

/// A process that waits in the shim. If the call is dropped without an answer, the process fails with
/// status 126.
pub struct Call {
    listener: Arc<Listener>,
    root: Arc<Root>,
    id: u64,
    pid: u32,
    parent: u32,
    umask: Option<u32>,
    spelled: Vec<u8>,
    program: Vec<u8>,
    /// The address at which the shim has room for a path.
    buffer: u64,
    pipes: [u64; 2],
    /// The descriptors that the process has handed over, by the numbers that they have there.
    handed: Vec<(i32, OwnedFd)>,
    answer: usize,
}

impl Call {
    pub(crate) fn new(
        listener: Arc<Listener>,
        root: Arc<Root>,
        stopped: &libc::seccomp_notif,
        process: Intercepted,
        pipes: [u64; 2],
        handed: Vec<(i32, OwnedFd)>,
    ) -> Self {
        let Intercepted { family: Family { process: pid, parent, umask }, spelled, program } = process;
        let (id, buffer) = (stopped.id, stopped.data.args[1]);
        Self { listener, root, id, pid, parent, umask, spelled, program, buffer, pipes, handed, answer: 126 }
    }

    /// Returns the path that the program was started by. A script gets that as its `$0`.
    pub fn spelled_program(&self) -> &[u8] {
        &self.spelled
    }

    /// Says whether the process has another umask than the one with which every command starts.
    pub fn has_own_umask(&self) -> bool {
        self.umask.is_some_and(|umask| umask != UMASK)
    }

    /// Opens the `/tmp` that the process has.
    pub fn temporaries(&self) -> io::Result<Temporaries> {
        match *self.root {
            Root::Mounted(_) => Temporaries::under(File::open(format!("/proc/{}/root", self.pid))?),
            Root::Translated(_) => self.root.temporaries(),
        }
    }

    /// Returns the path, without links, of the program that was started.
    pub fn program(&self) -> &[u8] {
        &self.program
    }

    pub fn arguments(&self) -> io::Result<Vec<Vec<u8>>> {
        strings(self.pid, "cmdline")
    }

    pub fn environment(&self) -> io::Result<Vec<Vec<u8>>> {
        strings(self.pid, "environ")
    }

    /// Overwrites `text` with spaces, if the process's variable `name` has it.
    pub fn blank_in_variable(&self, name: &[u8], text: &[u8]) {
        let (start, mut offset) = ([name, b"="].concat(), 0);
        for variable in self.environment().unwrap_or_default() {
            if variable.starts_with(&start)
                && let Some(at) = variable.windows(text.len()).position(|window| window == text)
                && let Some(address) = procfs::start_of_environment(self.pid)
            {
                let _ =
                    procfs::write_memory(self.pid, address + (offset + at) as u64, &vec![b' '; text.len()]);
            }
            offset += variable.len() + 1;
        }
    }

    pub fn folder(&self) -> io::Result<Vec<u8>> {
        self.root.directory_of(self.pid)
    }

    pub fn parent_program(&self) -> io::Result<Vec<u8>> {
        self.root.program_of(self.parent)
    }

    /// Returns what one of the process's descriptors is open on: a path, or a name such as `pipe:[71]`.
    pub fn descriptor(&self, number: i32) -> io::Result<Vec<u8>> {
        self.root.descriptor_of(self.pid, number)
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
        self.root.descriptor_of(self.parent, number)
    }

    /// Returns a copy of one of the process's descriptors, which shares its offset.
    pub fn duplicate(&self, number: i32) -> io::Result<File> {
        let handed = self.handed.iter().find(|(there, _)| *there == number);
        handed.map_or_else(|| procfs::duplicate(self.pid, number), |(_, fd)| fd.try_clone()).map(File::from)
    }

    /// Lets the process end with `status`, as if the program had run.
    pub fn exit(mut self, status: u8) {
        self.answer = status.into();
    }

    /// Lets the intercepted program run after all.
    pub fn run_real(mut self) {
        let path = [&self.spelled[..], b"\0"].concat();
        if path.len() <= PATH_SPACE && procfs::write_memory(self.pid, self.buffer, &path).is_ok() {
            self.answer = RUN_REAL;
        }
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.listener.answer(self.id, self.answer as i64);
    }
}
