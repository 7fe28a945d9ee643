//! The outer side of a sandbox: starting it, and following a command to its end.

use std::collections::HashMap;
use std::fs::File;
use std::io::{Seek, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Stdio;
use std::sync::{Arc, Mutex, OnceLock, PoisonError, mpsc};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::pipe::PipeFlags;
use rustix::process::{Pid, WaitOptions};

use crate::filter::Listener;
use crate::init::{self, Order};
use crate::launch::Report;
use crate::terminal::Terminal;
use crate::tracer::Tracer;
use crate::trouble::Health;
use crate::{Command, Error, Flow, Layout, Stream, Temporaries, Watcher, channel};

/// How long processes that a command left in the background may take to end by themselves.
const GRACE: Duration = Duration::from_secs(5);

/// Namespaces around one view. Any number of commands may run in it at once, each with its own
/// `/tmp`. Dropping it ends them all.
pub struct Sandbox {
    control: UnixStream,
    sending: Mutex<()>,
    helper: Pid,
    /// The queue of a thread that closes the descriptors which it is sent.
    closer: OnceLock<mpsc::Sender<[OwnedFd; 2]>>,
}

impl Sandbox {
    /// Starts a sandbox with this file system. The running program's `main` must call
    /// [`serve_if_asked`](crate::serve_if_asked).
    pub fn start(layout: &Layout) -> Result<Self, Error> {
        Self::start_with(layout, false)
    }

    /// Like [`Self::start`], but commands may write in `/` and in the layout's plain folders. All commands see such
    /// files, so this is for a sandbox that runs only one.
    pub fn start_writable(layout: &Layout) -> Result<Self, Error> {
        Self::start_with(layout, true)
    }

    fn start_with(layout: &Layout, has_writable_root: bool) -> Result<Self, Error> {
        let (control, theirs) = UnixStream::pair()?;
        let helper = std::process::Command::new("/proc/self/exe")
            .arg0(init::NAME)
            .env_clear()
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::null())
            .spawn()?;
        let sandbox = Self::of(control, Pid::from_child(&helper));
        let step_done = || channel::receive::<Result<(), Error>>(&sandbox.control)?.0;
        step_done()?;
        map_ids(helper.id()).map_err(|error| Error::Mount(format!("cannot map user ids: {error}")))?;
        channel::send(&sandbox.control, &(layout, has_writable_root), &[])?;
        step_done()?;
        Ok(sandbox)
    }

    /// Traces commands in the file system that this process already has. That is for a cluster's worker,
    /// where the file system is the view and namespaces cannot be nested. The process must have no second
    /// thread.
    pub fn in_place() -> Result<Self, Error> {
        let (control, theirs) = UnixStream::pair()?;
        if std::fs::read_dir("/proc/self/task")?.count() > 1 {
            return Err(Error::Other("a process with threads cannot trace in place".into()));
        }
        let Some(helper) = init::fork()? else {
            drop(control);
            rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o022));
            std::process::exit(init::serve(&theirs, false).is_err().into());
        };
        Ok(Self::of(control, helper))
    }

    fn of(control: UnixStream, helper: Pid) -> Self {
        Self { control, sending: Mutex::new(()), helper, closer: OnceLock::new() }
    }

    /// Kills every command, and makes `run` fail from now on.
    pub fn stop(&self) {
        let _ = self.control.shutdown(Shutdown::Both);
    }

    /// Runs a command and reports it to `watcher`. Returns its exit status as a shell would give it.
    pub fn run(&self, command: &Command, watcher: &mut dyn Watcher) -> Result<u8, Error> {
        let (socket, their_socket) = UnixStream::pair()?;
        let (log, their_log) = UnixStream::pair()?;
        if watcher.is_ahead_of_lookups() {
            // The logger's sends then fail, and the filter stops those calls.
            log.shutdown(Shutdown::Read)?;
        }
        let (stdout, their_stdout) = rustix::pipe::pipe_with(PipeFlags::CLOEXEC)?;
        let (stderr, their_stderr) = rustix::pipe::pipe_with(PipeFlags::CLOEXEC)?;
        let theirs = [
            their_socket.into(),
            input(&command.input)?.into(),
            their_stdout,
            their_stderr,
            their_log.into(),
        ];
        self.order(&Order::Start { is_traced: true }, &theirs.each_ref().map(OwnedFd::as_fd))?;
        drop(theirs);
        let shared = watcher.shared_tokens();
        channel::send(&socket, &(command, watcher.tokens()), shared.as_ref().map_or(&[], |ends| ends))?;
        let (group, fds) = match channel::receive(&socket)? {
            (Report::Started(group), fds) => (group, fds),
            (Report::Failed(error), _) => return Err(error),
            (Report::Ended(..), _) => {
                return Err(Error::Other("a command was killed before it started".into()));
            }
        };
        // The namespace is held so that links in /tmp can be read after the command has ended.
        let Ok([listener, root, namespace]) = <[OwnedFd; 3]>::try_from(fds) else {
            return Err(Error::Other("too many open files".into()));
        };
        let listener = Arc::new(Listener::new(listener));
        let pipes = [rustix::fs::fstat(&stdout)?.st_ino, rustix::fs::fstat(&stderr)?.st_ino];
        let mut tracer = Tracer {
            listener,
            watcher,
            covered: &command.covered,
            pipes,
            root,
            log: log.into(),
            unread: Vec::new(),
            intercepted: HashMap::new(),
            names: HashMap::new(),
            health: Health::default(),
        };
        let status =
            self.follow(&mut tracer, &socket, group, [(Stream::Stdout, stdout), (Stream::Stderr, stderr)]);
        tracer.drain_log();
        if let Some(trouble) = tracer.health.finish() {
            tracer.watcher.trouble(trouble);
        }
        if let Some(left) = Temporaries::under(&tracer.root).ok().filter(|left| !left.is_empty()) {
            tracer.watcher.left_temporaries(left);
        }
        self.close_later([tracer.root, namespace]);
        status
    }

    /// Closes `fds` on another thread. Whoever drops the last reference to a mount namespace waits for an
    /// RCU grace period, and the next job should not wait for that.
    fn close_later(&self, fds: [OwnedFd; 2]) {
        let closer = self.closer.get_or_init(|| {
            let (sender, received) = mpsc::channel();
            let _ = std::thread::Builder::new().spawn(move || received.into_iter().for_each(drop));
            sender
        });
        // If the thread could not be started, sending fails and the descriptors are closed here.
        let _ = closer.send(fds);
    }

    /// Runs a command for the user to talk to: untraced, and on this process's input and output.
    pub fn attend(&self, command: &Command) -> Result<u8, Error> {
        let (socket, their_socket) = UnixStream::pair()?;
        let terminal = Terminal::open()?;
        let streams = match &terminal {
            Some(terminal) => [terminal.inner(); 3],
            None => [rustix::stdio::stdin(), rustix::stdio::stdout(), rustix::stdio::stderr()],
        };
        // There is no tracer, so the logger gets a descriptor on which its sends fail.
        let no_log = File::open("/dev/null")?;
        let fds = [their_socket.as_fd(), streams[0], streams[1], streams[2], no_log.as_fd()];
        self.order(&Order::Start { is_traced: false }, &fds)?;
        drop(their_socket);
        channel::send(&socket, &(command, None::<usize>), &[])?;
        if let Some(terminal) = terminal {
            terminal.relay(socket.as_fd())?;
        }
        match channel::receive(&socket)?.0 {
            Report::Ended(status, _) => Ok(status),
            Report::Failed(error) => Err(error),
            Report::Started(_) => Err(Error::Other("a command was traced against the order".into())),
        }
    }

    fn order(&self, order: &Order, fds: &[std::os::fd::BorrowedFd<'_>]) -> std::io::Result<()> {
        let _sending = self.sending.lock().unwrap_or_else(PoisonError::into_inner);
        channel::send(&self.control, order, fds)
    }

    /// Serves the command until its status is known and every process that it started is gone.
    fn follow(
        &self,
        tracer: &mut Tracer<'_>,
        socket: &UnixStream,
        group: i32,
        pipes: [(Stream, OwnedFd); 2],
    ) -> Result<u8, Error> {
        let listener = tracer.listener.clone();
        let fds = [listener.as_fd(), socket.as_fd(), pipes[0].1.as_fd(), pipes[1].1.as_fd()];
        let mut open = vec![0, 1, 2, 3];
        let mut ended: Option<(u8, Instant)> = None;
        let mut buffer = vec![0; 64 << 10];
        loop {
            let left = ended.map(|(_, deadline)| deadline.saturating_duration_since(Instant::now()));
            if let Some((status, _)) = ended.filter(|_| open.is_empty() || left == Some(Duration::ZERO)) {
                if open.contains(&0) {
                    tracer.watcher.doubt("it left a process running".into());
                    tracer.health.has_signalled = true;
                    self.order(&Order::KillGroup(group), &[])?;
                }
                return Ok(status);
            }
            let mut waits: Vec<_> = open.iter().map(|&at| PollFd::new(&fds[at], PollFlags::IN)).collect();
            let timeout = left.and_then(|left| Timespec::try_from(left).ok());
            rustix::io::retry_on_intr(|| rustix::event::poll(&mut waits, timeout.as_ref()))?;
            // The pipes come last in the list and are read first, so that what was printed before a call
            // is reported before it.
            for (position, wait) in
                waits.iter().enumerate().rev().filter(|(_, wait)| !wait.revents().is_empty())
            {
                let stays_open = match open[position] {
                    0 if wait.revents().contains(PollFlags::IN) => {
                        if tracer.handle_next() == Flow::Stop {
                            self.order(&Order::KillGroup(group), &[])?;
                        }
                        true
                    }
                    0 => !wait.revents().contains(PollFlags::HUP),
                    1 => match channel::receive(socket) {
                        Ok((Report::Ended(status, kilobytes), _)) => {
                            tracer.watcher.peak_memory(kilobytes);
                            ended.replace((status, Instant::now() + GRACE)).is_some()
                        }
                        _ => return Err(Error::Other("the sandbox ended while a command ran".into())),
                    },
                    at => {
                        let count = rustix::io::retry_on_intr(|| rustix::io::read(fds[at], &mut buffer))?;
                        tracer.watcher.output(pipes[at - 2].0, &buffer[..count]);
                        count > 0
                    }
                };
                if !stays_open {
                    open.remove(position);
                }
            }
        }
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        self.stop();
        let _ =
            rustix::io::retry_on_intr(|| rustix::process::waitpid(Some(self.helper), WaitOptions::empty()));
    }
}

fn input(bytes: &[u8]) -> std::io::Result<File> {
    if bytes.is_empty() {
        return File::open("/dev/null");
    }
    let mut file = File::from(rustix::fs::memfd_create("stdin", rustix::fs::MemfdFlags::CLOEXEC)?);
    file.write_all(bytes)?;
    file.rewind()?;
    Ok(file)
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
