//! Turns stopped system calls and the logger's messages into accesses.

use std::cell::OnceCell;
use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use rustix::fs::{FileType, Mode, OFlags, ResolveFlags};
use rustix::net::RecvFlags;

use crate::call::Intercepted;
use crate::filter::Listener;
use crate::mounts::PRELOAD;
use crate::process::Process;
use crate::protocol::{ASK, LOG_FOLLOW, LOG_HEADER, LOG_READ};
use crate::syscalls::{self, ARCHITECTURE, FinalLink, Meaning, Place};
use crate::trouble::Health;
use crate::watcher::Identity;
use crate::{Access, Call, Caller, Flow, Use, Watcher, interpreter, procfs, redirect};

/// Linux follows at most this many interpreters for one program, counting the ELF loader at the end.
const INTERPRETER_DEPTH: usize = 6;

pub(crate) struct Tracer<'a> {
    pub(crate) listener: Arc<Listener>,
    pub(crate) watcher: &'a mut dyn Watcher,
    pub(crate) covered: &'a [OsString],
    /// The inode numbers of the pipes that are the command's standard output and error.
    pub(crate) pipes: [u64; 2],
    /// The command's `/`.
    pub(crate) root: OwnedFd,
    pub(crate) log: OwnedFd,
    /// The start of a message of the logger's whose rest has not arrived yet.
    pub(crate) unread: Vec<u8>,
    /// The processes that run the shim, by their ids, with the program that each meant to run.
    pub(crate) intercepted: HashMap<u32, Intercepted>,
    /// The name of each thread's program, once a watcher has asked for it.
    pub(crate) names: HashMap<u32, OnceCell<Vec<u8>>>,
    pub(crate) health: Health,
}

impl Tracer<'_> {
    /// Reports what the logger has sent so far.
    pub(crate) fn drain_log(&mut self) {
        loop {
            self.unread.reserve(64 << 10);
            let room = self.unread.capacity() - self.unread.len();
            let spare = rustix::buffer::spare_capacity(&mut self.unread);
            let Ok((count @ 1.., _)) = rustix::net::recv(&self.log, spare, RecvFlags::DONTWAIT) else {
                return;
            };
            let mut rest = &self.unread[..];
            while let [low, high, flags, ..] = *rest {
                let length = usize::from(u16::from_le_bytes([low, high])).max(LOG_HEADER);
                let Some((message, after)) = rest.split_at_checked(length) else { break };
                let mut parts = message[LOG_HEADER..].splitn(2, |&byte| byte == 0);
                if let (Some(program), Some(path @ [b'/', ..])) = (parts.next(), parts.next()) {
                    let kind = if flags & LOG_READ == 0 { Use::Stat } else { Use::Read };
                    let caller = Caller { identity: Identity::Logged(program), root: self.root.as_fd() };
                    self.watcher.access(Access { kind, path, follow: flags & LOG_FOLLOW != 0 }, &caller);
                } else {
                    self.watcher.doubt("it wrote to the tracer's own descriptor".into());
                }
                rest = after;
            }
            let used = self.unread.len() - rest.len();
            self.unread.drain(..used);
            if count < room {
                return;
            }
        }
    }

    /// Reports one stopped call and, unless the watcher says stop, lets it go on.
    pub(crate) fn handle_next(&mut self) -> Flow {
        let Some(stopped) = self.listener.receive() else { return Flow::Continue };
        self.drain_log();
        let process = Process { pid: stopped.pid, arguments: stopped.data.args };
        let (number, mut flow) = (libc::c_long::from(stopped.data.nr), Flow::Continue);
        if stopped.data.arch != ARCHITECTURE {
            self.watcher.doubt("it ran a program of another architecture".into());
            self.health.thread_exits(process.pid);
            // Its loader would complain that the logger is of the wrong architecture, so it must not find the list.
            if process.arguments[..2]
                .iter()
                .any(|&at| process.read_string(at).is_ok_and(|path| path == PRELOAD.as_bytes()))
            {
                self.listener.fail(stopped.id, libc::ENOENT);
                return flow;
            }
        } else if number == ASK as libc::c_long {
            if let Some(program) = self.intercepted.get(&process.pid).cloned() {
                let buffer = process.arguments[0];
                self.watcher.call(Call::new(self.listener.clone(), stopped.id, program, buffer, self.pipes));
                return flow;
            }
        } else if number == libc::SYS_execve && self.intercept(&process, &stopped) {
            return flow;
        } else if let Some(&(_, meaning)) = syscalls::all().find(|(known, _)| *known == number) {
            flow = self.report(&process, meaning);
        } else {
            self.watcher.doubt(format!("it made system call {number}, which the tracer does not know"));
        }
        if flow == Flow::Continue {
            self.listener.resume(stopped.id);
        }
        flow
    }

    /// Has the process execute the shim, if the program in its `execve` is covered or the watcher wants it
    /// intercepted. Returns whether it did.
    fn intercept(&mut self, process: &Process, stopped: &libc::seccomp_notif) -> bool {
        // A process that runs the shim already has been told to execute the real program.
        if self.intercepted.remove(&process.pid).is_some()
            || self.covered.is_empty() && !self.watcher.may_intercept()
        {
            return false;
        }
        let Ok(spelled) = process.read_string(process.arguments[0]) else { return false };
        let Ok(Some(path)) = process.absolute(libc::AT_FDCWD, spelled.clone()) else { return false };
        let caller =
            Caller { identity: Identity::Stopped(process.pid, &OnceCell::new()), root: self.root.as_fd() };
        let is_wanted = self.watcher.intercepts(&path, &caller);
        let is_covered = |program: &Vec<u8>| self.covered.iter().any(|covered| covered.as_bytes() == program);
        let program = (is_wanted || !self.covered.is_empty()).then(|| self.executable(&path)).flatten();
        let Some(program) = program.filter(|program| is_wanted || is_covered(program)) else { return false };
        let Some(family) = procfs::family(process.pid) else { return false };
        if let Err(error) = redirect::to_shim(&self.listener, stopped) {
            self.watcher.doubt(format!("the tracer could not intercept a program with ptrace: {error}"));
            return false;
        }
        // The process does not run the program, so it depends only on there being one.
        self.watcher.access(Access { kind: Use::Stat, path: &path, follow: true }, &caller);
        self.health.executes(family.process, &path, self.pipes[0]);
        self.intercepted.insert(family.process, Intercepted { family, spelled, program });
        true
    }

    /// Resolves the links in `path`. Returns `None` unless it leads to an executable file.
    fn executable(&self, path: &[u8]) -> Option<Vec<u8>> {
        let (path, flags) = (OsStr::from_bytes(path), OFlags::PATH | OFlags::CLOEXEC);
        let file = rustix::fs::openat2(&self.root, path, flags, Mode::empty(), ResolveFlags::IN_ROOT).ok()?;
        let mode = rustix::fs::fstat(&file).ok()?.st_mode;
        (FileType::from_raw_mode(mode).is_file() && mode & 0o111 != 0).then_some(())?;
        procfs::proc_link(std::process::id(), format_args!("fd/{}", file.as_raw_fd())).ok()
    }

    fn report(&mut self, process: &Process, meaning: Meaning) -> Flow {
        match meaning {
            Meaning::Uses(uses) => {
                for &(place, kind, links) in uses {
                    let follow = match links {
                        FinalLink::Follow => true,
                        FinalLink::Keep => false,
                        FinalLink::ByFlags(at) => {
                            process.arguments[at] as i32 & libc::AT_SYMLINK_NOFOLLOW == 0
                        }
                    };
                    if self.report_use(process, place, kind, follow) == Flow::Stop {
                        return Flow::Stop;
                    }
                }
            }
            Meaning::Opens(place, at) => {
                return self.report_open(process, place, process.arguments[at] as i32);
            }
            Meaning::OpensHow => match process.read_words::<3>(process.arguments[2]) {
                Some([flags, _, resolve]) if resolve & libc::RESOLVE_IN_ROOT == 0 => {
                    return self.report_open(process, Place::At(0), flags as i32);
                }
                _ => self.watcher.doubt("it called openat2 in a way that the tracer does not model".into()),
            },
            Meaning::SetsSignalAction => process.restart_after_signal(),
            Meaning::SendsSignal => self.health.has_signalled = true,
            Meaning::PrintsError { is_vector } => {
                self.health.prints(process.pid, &process.written_text(is_vector))
            }
            Meaning::Exits { is_group } => {
                self.names.remove(&process.pid);
                self.intercepted.remove(&process.pid);
                if is_group {
                    self.health.exits(process.pid, process.arguments[0] as u8);
                } else {
                    self.health.thread_exits(process.pid);
                }
            }
            Meaning::Unmodelled(name) => {
                self.watcher.doubt(format!("it called {name}, which the tracer does not model"));
            }
        }
        Flow::Continue
    }

    fn report_open(&mut self, process: &Process, place: Place, flags: i32) -> Flow {
        let exclusive = libc::O_CREAT | libc::O_EXCL;
        let follow = flags & libc::O_NOFOLLOW == 0 && flags & exclusive != exclusive;
        let kind = if flags & (libc::O_PATH | libc::O_DIRECTORY) != 0 {
            Use::Stat
        } else if flags & (libc::O_ACCMODE | libc::O_CREAT | libc::O_TRUNC) != 0 {
            Use::Write
        } else {
            Use::Read
        };
        self.report_use(process, place, kind, follow)
    }

    /// Reports one path of a system call, and for a program, the interpreters that Linux will load for it.
    fn report_use(&mut self, process: &Process, place: Place, kind: Use, follow: bool) -> Flow {
        let path = match process.path(place, follow) {
            Ok(Some(path)) => path,
            Ok(None) => return Flow::Continue,
            Err(error) => {
                self.watcher.doubt(format!("the tracer could not read a path from it: {error}"));
                return Flow::Continue;
            }
        };
        self.health.has_opened_full |= path == b"/dev/full";
        let name = self.names.entry(process.pid).or_default();
        let caller = Caller { identity: Identity::Stopped(process.pid, name), root: self.root.as_fd() };
        let flow = self.watcher.access(Access { kind, path: &path, follow }, &caller);
        if kind == Use::Execute {
            // The kernel opens interpreters by itself, with no system call to see.
            let next =
                |path: &Vec<u8>| process.absolute(libc::AT_FDCWD, interpreter::of(&self.root, path)?).ok()?;
            for path in std::iter::successors(next(&path), next).take(INTERPRETER_DEPTH) {
                self.watcher.access(Access { kind: Use::Read, path: &path, follow: true }, &caller);
            }
            self.names.remove(&process.pid);
            self.health.executes(process.pid, &path, self.pipes[0]);
        }
        flow
    }
}
