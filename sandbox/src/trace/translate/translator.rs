//! Carries out the stopped system calls of one command, and gives the loader its orders.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use rustix::io::Errno;

use crate::Watcher;
use crate::linux::listener::Listener;
use crate::linux::syscalls::Meaning;
use crate::linux::{channel, procfs};
use crate::portable::calls;
use crate::portable::paths::Paths;
use crate::protocol::ASK;
use crate::resident::{HAND_OVER, HANDED, LOAD, NUMBER, ORDER, PREPEND, RETURNED};
use crate::trace::translate::detour::{Detour, Detours};
use crate::trace::translate::emulate::{Emulator, Reply, errno};
use crate::trace::translate::exec::Start;
use crate::watch::process::Process;

/// What a loader is told when it next asks.
enum Order {
    Start(Start),
    /// It stands in for the shim, and must first hand over its descriptors.
    HandOver,
    /// It has sent them down this socket, and now makes its [`Call`](crate::Call).
    Call(UnixStream),
}

pub(crate) struct Translator {
    listener: Arc<Listener>,
    paths: Arc<Paths>,
    detours: Detours,
    /// The orders by process, each with the thread that has called `execve`.
    orders: HashMap<u32, (u32, Order)>,
    has_steered: bool,
    /// Why the command's very first call could not be translated. This machine then does not allow it at all.
    pub(crate) denial: Option<io::Error>,
}

impl Translator {
    pub(crate) fn new(listener: Arc<Listener>, paths: Arc<Paths>) -> Self {
        Self {
            listener,
            paths,
            detours: Detours::default(),
            orders: HashMap::new(),
            has_steered: false,
            denial: None,
        }
    }

    /// Answers a call that the watcher is not to be told of. Returns false for any other.
    pub(crate) fn serve_unreported(
        &mut self,
        stopped: &libc::seccomp_notif,
        process: &Process<'_>,
        watcher: &mut dyn Watcher,
    ) -> bool {
        let (number, arguments) = (stopped.data.nr.into(), process.arguments);
        let served = match (number, arguments[0] as u32) {
            (libc::SYS_getpriority, RETURNED) => {
                let result = arguments[1] as i64;
                if (-4095..0).contains(&result) {
                    self.check(Errno::from_raw_os_error(-result as i32), watcher);
                }
                self.detours.end(&self.listener, stopped, result).map(|number| {
                    if number == libc::SYS_execve {
                        // It has failed, so no loader will ask.
                        self.orders.retain(|_, (thread, _)| *thread != stopped.pid);
                    }
                })
            }
            (libc::SYS_getpriority, ASK) => match self.orders.get(&stopped.pid) {
                Some((_, Order::Call(_))) | None => return false,
                Some(_) => self.give_order(stopped),
            },
            _ => {
                let Some(meaning) = calls::unreported_meaning(self.paths.machine(), number, &arguments)
                else {
                    return false;
                };
                self.carry_out(stopped, process, meaning, watcher);
                Ok(())
            }
        };
        served.unwrap_or_else(|error| self.fail(stopped, error, watcher));
        true
    }

    /// Gives a call the result that it would have where the view is mounted.
    pub(crate) fn carry_out(
        &mut self,
        stopped: &libc::seccomp_notif,
        process: &Process<'_>,
        meaning: Meaning,
        watcher: &mut dyn Watcher,
    ) {
        let (number, listener) = (stopped.data.nr.into(), &self.listener);
        let done = match (Emulator { number, process, paths: &self.paths, watcher }).reply(meaning) {
            Ok(Reply::Resume) => return listener.resume(stopped.id),
            Ok(Reply::Value(value)) => return listener.answer(stopped.id, value as i64),
            Ok(Reply::Denied) => return listener.fail(stopped.id, libc::EACCES),
            Ok(Reply::Descriptor(fd, closes)) => {
                listener.answer_with_descriptor(stopped.id, fd.as_fd(), closes)
            }
            Ok(Reply::Detour(detour)) => self.begin(stopped, detour).map(drop),
            Ok(Reply::Execute(start, lists)) => self.execute(stopped, lists, Order::Start(start)).map(drop),
            // The tracer may not read the process's memory.
            Err(Errno::PERM) if !self.has_steered => Err(Errno::PERM.into()),
            Err(error) => {
                self.check(error, watcher);
                return listener.fail(stopped.id, error.raw_os_error());
            }
        };
        done.unwrap_or_else(|error| self.fail(stopped, error, watcher));
    }

    /// Has a process that is stopped in `execve` become the shim. Returns false if it is no longer in the call.
    pub(crate) fn start_shim(&mut self, stopped: &libc::seccomp_notif) -> io::Result<bool> {
        self.execute(stopped, [stopped.data.args[1], stopped.data.args[2]], Order::HandOver)
    }

    /// Takes the descriptors that the shim in the process `pid` has handed over.
    pub(crate) fn take_descriptors(&mut self, pid: u32) -> Vec<(i32, OwnedFd)> {
        let Some((_, Order::Call(socket))) = self.orders.remove(&pid) else { return Vec::new() };
        let mut sent = [0];
        let fds = channel::receive_bytes(&socket, &mut sent).map(|(_, fds)| fds).unwrap_or_default();
        let numbers = HANDED.into_iter().enumerate().filter(|(bit, _)| sent[0] & (1 << bit) != 0);
        numbers.map(|(_, number)| number).zip(fds).collect()
    }

    fn begin(&mut self, stopped: &libc::seccomp_notif, detour: Detour) -> io::Result<bool> {
        self.detours.begin(&self.listener, stopped, detour).inspect(|_| self.has_steered = true)
    }

    fn execute(&mut self, stopped: &libc::seccomp_notif, lists: [u64; 2], order: Order) -> io::Result<bool> {
        // The thread takes on its process's id when the call succeeds.
        let (process, loader) = (procfs::process_of(stopped.pid), self.paths.skeleton.loader());
        let paths = vec![(0, loader.into_os_string().into_vec())];
        let detour = Detour { number: libc::SYS_execve, arguments: [0, lists[0], lists[1], 0, 0, 0], paths };
        let has_begun = self.begin(stopped, detour)?;
        if has_begun {
            self.orders.insert(process, (stopped.pid, order));
        }
        Ok(has_begun)
    }

    fn give_order(&mut self, stopped: &libc::seccomp_notif) -> io::Result<()> {
        let pid = stopped.pid;
        let (thread, order) = self.orders.remove(&pid).ok_or(io::ErrorKind::NotFound)?;
        self.detours.forget(thread);
        let write = |strings: &[Vec<u8>]| {
            procfs::write_memory(pid, ORDER as u64, &[&strings.join(&0)[..], b"\0"].concat())
        };
        let (answer, next) = match order {
            Order::Start(start) if start.words.is_empty() => write(&start.load).map(|()| (LOAD, None))?,
            Order::Start(Start { words, load }) => {
                write(&words)?;
                (PREPEND | words.len(), Some(Order::Start(Start { words: Vec::new(), load })))
            }
            Order::HandOver | Order::Call(_) => {
                let (ours, theirs) = UnixStream::pair()?;
                ours.set_nonblocking(true)?;
                let number = self.listener.add_descriptor(stopped.id, theirs.as_fd(), true)?;
                (HAND_OVER | (number as usize & NUMBER), Some(Order::Call(ours)))
            }
        };
        self.orders.extend(next.map(|order| (pid, (pid, order))));
        self.listener.answer(stopped.id, answer as i64);
        Ok(())
    }

    /// Tells the watcher of an `error` that the call might not have had where the view is mounted.
    fn check(&self, error: Errno, watcher: &mut dyn Watcher) {
        match error {
            Errno::ACCESS if self.paths.machine().maps_owners() => {
                watcher.doubt(
                    "it was denied access to a file, which it might have had in a user namespace".into(),
                );
            }
            Errno::NAMETOOLONG | Errno::MFILE | Errno::NFILE | Errno::NOMEM => {
                watcher.doubt(format!("a call of it failed in the portable sandbox: {error}"));
            }
            _ => {}
        }
    }

    /// Fails a call that the tracer could not carry out, unless its process has left the call or has died.
    fn fail(&mut self, stopped: &libc::seccomp_notif, error: io::Error, watcher: &mut dyn Watcher) {
        if self.listener.is_waiting(stopped.id) {
            watcher.doubt(format!("the portable sandbox could not carry out one of its calls: {error}"));
            self.listener.fail(stopped.id, errno(&error).raw_os_error());
            if !self.has_steered {
                self.denial.get_or_insert(error);
            }
        }
    }
}
