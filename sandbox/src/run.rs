//! The outer side of a sandbox: starting it, and following a command to its end.

use std::fs::File;
use std::io::Write;
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::{Arc, OnceLock, mpsc};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::pipe::PipeFlags;

use crate::linux::terminal::Terminal;
use crate::linux::{channel, memory_file};
use crate::portable::paths::Paths;
use crate::portable::skeleton::Skeleton;
use crate::start::helper::Helper;
use crate::start::init::{Order, Setup};
use crate::start::launch::{Extras, Report};
use crate::trace::log::Log;
use crate::trace::tracer::Tracer;
use crate::watch::root::Root;
use crate::{Access, Caller, Command, Error, Flow, Layout, Stream, Watcher};

/// How long processes that a command left in the background may take to end by themselves.
const GRACE: Duration = Duration::from_secs(5);

/// One view, in which any number of commands may run at once, each with its own `/tmp`. Dropping it ends them all.
pub struct Sandbox {
    helper: Helper,
    /// Only the portable sandbox has one.
    skeleton: Option<Arc<Skeleton>>,
    /// The queue of a thread that drops what it is sent.
    closer: OnceLock<mpsc::Sender<(Arc<Root>, OwnedFd)>>,
}

/// A command that is about to execute its program.
struct Started {
    group: i32,
    listener: OwnedFd,
    root: Root,
    /// The mount namespace is held so that links in `/tmp` can be read after the command has ended.
    namespace: Option<OwnedFd>,
}

impl Sandbox {
    /// Starts a sandbox that mounts this file system in namespaces. The running program's `main` must call
    /// [`serve_if_asked`](crate::serve_if_asked).
    pub fn start(layout: &Layout) -> Result<Self, Error> {
        Self::start_with(layout, false)
    }

    /// Like [`Self::start`], but commands may write in `/` and in the layout's plain directories. All commands see such
    /// files, so this is for a sandbox that runs only one.
    pub fn start_writable(layout: &Layout) -> Result<Self, Error> {
        Self::start_with(layout, true)
    }

    fn start_with(layout: &Layout, has_writable_root: bool) -> Result<Self, Error> {
        let helper = Helper::spawn(&Setup::Namespaces)?;
        helper.mount(layout, has_writable_root)?;
        Ok(Self::of(helper, None))
    }

    /// Starts a sandbox that needs no namespace, mount or capability, since it translates each path as it is traced. It
    /// keeps files in the host directory `scratch`, which must allow programs to run. `has_writable_root` is as for
    /// [`Self::start_writable`].
    pub fn start_portable(layout: &Layout, scratch: &Path, has_writable_root: bool) -> Result<Self, Error> {
        Self::portable(Skeleton::build(layout, scratch, has_writable_root)?, Helper::spawn)
    }

    /// Like [`Self::start_portable`], for a cluster's worker, which may have no `/proc`. The process must have no
    /// second thread.
    pub fn fork_portable(layout: &Layout, scratch: &Path) -> Result<Self, Error> {
        Self::portable(Skeleton::build(layout, scratch, false)?, Helper::fork)
    }

    fn portable(skeleton: Skeleton, start: fn(&Setup) -> Result<Helper, Error>) -> Result<Self, Error> {
        let (directory, loader) = (skeleton.directory().into(), skeleton.loader().into());
        let helper = start(&Setup::Portable { machine: skeleton.machine, directory, loader })?;
        Ok(Self::of(helper, Some(Arc::new(skeleton))))
    }

    /// Traces commands in the file system that this process already has. That is for a cluster's worker,
    /// where the file system is the view and namespaces cannot be nested. The process must have no second
    /// thread.
    pub fn in_place() -> Result<Self, Error> {
        Ok(Self::of(Helper::fork(&Setup::InPlace)?, None))
    }

    fn of(helper: Helper, skeleton: Option<Arc<Skeleton>>) -> Self {
        Self { helper, skeleton, closer: OnceLock::new() }
    }

    /// Kills every command, and makes `run` fail from now on.
    pub fn stop(&self) {
        self.helper.stop();
    }

    /// Runs a command and reports it to `watcher`. Returns its exit status as a shell would give it.
    pub fn run(&self, command: &Command, watcher: &mut dyn Watcher) -> Result<u8, Error> {
        let (socket, their_socket) = UnixStream::pair()?;
        let (log, their_log) = Log::new()?;
        let (stdout, their_stdout) = rustix::pipe::pipe_with(PipeFlags::CLOEXEC)?;
        let (stderr, their_stderr) = rustix::pipe::pipe_with(PipeFlags::CLOEXEC)?;
        let theirs =
            [their_socket.into(), input(&command.input)?.into(), their_stdout, their_stderr, their_log];
        self.helper.send(&Order::Start { is_attended: false }, &theirs.each_ref().map(OwnedFd::as_fd))?;
        drop(theirs);
        let shared = watcher.shared_tokens();
        let extras = Extras { tokens: watcher.tokens(), restores_huge_pages: watcher.restores_huge_pages() };
        channel::send(&socket, &(command, extras), shared.as_ref().map_or(&[], |ends| ends))?;
        let Started { group, listener, root, namespace } = self.await_start(&socket)?;
        let pipes = [rustix::fs::fstat(&stdout)?.st_ino, rustix::fs::fstat(&stderr)?.st_ino];
        let mut tracer = Tracer::new(listener, root, log, pipes, &command.covered, watcher);
        tracer.close_log_if_asked();
        let status =
            self.follow(&mut tracer, &socket, group, [(Stream::Stdout, stdout), (Stream::Stderr, stderr)]);
        tracer.drain_log();
        tracer.check_ptrace()?;
        if let Some(trouble) = tracer.health.finish() {
            tracer.watcher.trouble(trouble);
        }
        if let Some(left) = tracer.root.temporaries().ok().filter(|left| !left.is_empty()) {
            tracer.watcher.left_temporaries(left);
        }
        if let Some(namespace) = namespace {
            self.close_later((tracer.root, namespace));
        }
        status
    }

    fn await_start(&self, socket: &UnixStream) -> Result<Started, Error> {
        let (group, mut fds) = match channel::receive(socket)? {
            (Report::Started(group), fds) => (group, fds.into_iter()),
            (Report::Failed(error), _) => return Err(error),
            (Report::Ended(..), _) => {
                return Err(Error::Other("a command was killed before it started".into()));
            }
        };
        let mut next = || fds.next().ok_or_else(|| Error::Other("too many open files".into()));
        let listener = next()?;
        let (root, namespace) = match &self.skeleton {
            Some(skeleton) => {
                (Root::Translated(Arc::new(Paths::new(skeleton.clone(), self.helper.id())?)), None)
            }
            None => (Root::Mounted(next()?), Some(next()?)),
        };
        Ok(Started { group, listener, root, namespace })
    }

    /// Closes `fds` on another thread. Whoever drops the last reference to a mount namespace waits for an
    /// RCU grace period, and the next job should not wait for that.
    fn close_later(&self, fds: (Arc<Root>, OwnedFd)) {
        let closer = self.closer.get_or_init(|| {
            let (sender, received) = mpsc::channel();
            let _ = std::thread::Builder::new().spawn(move || received.into_iter().for_each(drop));
            sender
        });
        // If the thread could not be started, sending fails and the descriptors are closed here.
        let _ = closer.send(fds);
    }

    /// Runs a command for the user to talk to: unwatched, and on this process's input and output.
    pub fn attend(&self, command: &Command) -> Result<u8, Error> {
        let (socket, their_socket) = UnixStream::pair()?;
        let terminal = Terminal::open()?;
        let streams = match &terminal {
            Some(terminal) => [terminal.inner(); 3],
            None => [rustix::stdio::stdin(), rustix::stdio::stdout(), rustix::stdio::stderr()],
        };
        // Nobody reads a log, so the logger gets a descriptor that is none.
        let no_log = File::open("/dev/null")?;
        let fds = [their_socket.as_fd(), streams[0], streams[1], streams[2], no_log.as_fd()];
        self.helper.send(&Order::Start { is_attended: true }, &fds)?;
        drop(their_socket);
        channel::send(&socket, &(command, Extras::default()), &[])?;
        let started = self.skeleton.as_ref().map(|_| self.await_start(&socket)).transpose()?;
        std::thread::scope(|threads| {
            let translate = |started| {
                std::thread::Builder::new().spawn_scoped(threads, || translate_until(socket.as_fd(), started))
            };
            let translating = started.map(translate).transpose()?;
            let relayed = terminal.map_or(Ok(()), |terminal| terminal.relay(socket.as_fd()));
            if relayed.is_err() {
                let _ = socket.shutdown(Shutdown::Both);
            }
            translating
                .and_then(|thread| thread.join().ok())
                .unwrap_or(Ok(()))
                .and(relayed.map_err(Error::from))
        })?;
        match channel::receive(&socket)?.0 {
            Report::Ended(status, _) => Ok(status),
            Report::Failed(error) => Err(error),
            Report::Started(_) => Err(Error::Other("a command was traced against the order".into())),
        }
    }

    fn kill(&self, group: i32) -> std::io::Result<()> {
        self.helper.send(&Order::KillGroup(group), &[])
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
        let mut cancellation = tracer.watcher.cancellation().map(|fd| fd.try_clone_to_owned()).transpose()?;
        let mut open = vec![(Source::Calls, listener.as_fd()), (Source::Helper, socket.as_fd())];
        open.extend(pipes.iter().map(|(stream, pipe)| (Source::Output(*stream), pipe.as_fd())));
        let mut ended: Option<(u8, Instant)> = None;
        let grace = if tracer.watcher.ends_with_first_process() { Duration::ZERO } else { GRACE };
        let mut buffer = vec![0; 64 << 10];
        loop {
            let left = ended.map(|(_, deadline)| deadline.saturating_duration_since(Instant::now()));
            if let Some((status, _)) = ended.filter(|_| open.is_empty() || left == Some(Duration::ZERO)) {
                if open.iter().any(|(source, _)| matches!(source, Source::Calls)) {
                    if !grace.is_zero() {
                        tracer.watcher.doubt("it left a process running".into());
                    }
                    tracer.health.has_signalled = true;
                    self.kill(group)?;
                }
                return Ok(status);
            }
            let mut waits: Vec<_> =
                open.iter().map(|&(_, fd)| PollFd::from_borrowed_fd(fd, PollFlags::IN)).collect();
            waits.extend(cancellation.as_ref().map(|fd| PollFd::new(fd, PollFlags::IN)));
            let timeout = left.and_then(|left| Timespec::try_from(left).ok());
            rustix::io::retry_on_intr(|| rustix::event::poll(&mut waits, timeout.as_ref()))?;
            let mut events = Vec::from_iter(waits.iter().map(PollFd::revents));
            if cancellation.take_if(|_| events.pop().is_some_and(|event| !event.is_empty())).is_some() {
                tracer.health.has_signalled = true;
                self.kill(group)?;
            }
            // The pipes come last in the list and are read first, so that what was printed before a call
            // is reported before it.
            for (position, event) in events.iter().enumerate().rev().filter(|(_, event)| !event.is_empty()) {
                let (source, fd) = open[position];
                let stays_open = match source {
                    Source::Calls if event.contains(PollFlags::IN) => {
                        if tracer.handle_next() == Flow::Stop {
                            self.kill(group)?;
                        }
                        true
                    }
                    Source::Calls => !event.contains(PollFlags::HUP),
                    Source::Helper => match channel::receive(socket) {
                        Ok((Report::Ended(status, kilobytes), _)) => {
                            tracer.watcher.peak_memory(kilobytes);
                            ended.replace((status, Instant::now() + grace)).is_some()
                        }
                        _ => return Err(Error::Other("the sandbox ended while a command ran".into())),
                    },
                    Source::Output(stream) => {
                        let count = rustix::io::retry_on_intr(|| rustix::io::read(fd, &mut buffer))?;
                        tracer.watcher.output(stream, &buffer[..count]);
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

/// Where news of a running command comes from.
#[derive(Clone, Copy)]
enum Source {
    /// The filter, which stays open for as long as one of the command's processes lives.
    Calls,
    /// The process that waits for the command's exit status.
    Helper,
    Output(Stream),
}

/// Serves the calls of an attended command in the portable sandbox, until `end` becomes readable.
fn translate_until(end: BorrowedFd<'_>, started: Started) -> Result<(), Error> {
    struct Nobody;
    impl Watcher for Nobody {
        fn access(&mut self, _: Access<'_>, _: &Caller<'_>) -> Flow {
            Flow::Continue
        }
        fn doubt(&mut self, _: String) {}
        fn output(&mut self, _: Stream, bytes: &[u8]) {
            let _ = std::io::stderr().write_all(bytes);
        }
    }
    let mut nobody = Nobody;
    let mut tracer = Tracer::new(started.listener, started.root, Log::new()?.0, [0, 0], &[], &mut nobody);
    let listener = tracer.listener.clone();
    loop {
        let mut waits = [listener.as_fd(), end].map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
        rustix::io::retry_on_intr(|| rustix::event::poll(&mut waits, None))?;
        if !(waits[0].revents().contains(PollFlags::IN) && waits[1].revents().is_empty()) {
            return tracer.check_ptrace();
        }
        tracer.handle_next();
    }
}

fn input(bytes: &[u8]) -> std::io::Result<File> {
    if bytes.is_empty() { File::open("/dev/null") } else { memory_file::new(bytes) }
}
