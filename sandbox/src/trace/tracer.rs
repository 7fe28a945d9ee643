//! Turns stopped system calls and the logger's messages into accesses.

use std::cell::OnceCell;
use std::collections::HashMap;
use std::ffi::OsString;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use crate::linux::interpreter::{self, Format};
use crate::linux::listener::Listener;
use crate::linux::syscalls::{self, ARCHITECTURE, Meaning, Place};
use crate::linux::{memory_file, procfs};
use crate::model::own_paths::PRELOAD;
use crate::namespaces::redirect;
use crate::protocol::{ASK, MISSED};
use crate::trace::log::{Log, Message};
use crate::trace::translate::translator::Translator;
use crate::watch::call::Intercepted;
use crate::watch::process::Process;
use crate::watch::root::Root;
use crate::watch::trouble::Health;
use crate::watch::watcher::{CPUINFO, Identity};
use crate::{Access, Call, Caller, Error, Flow, Use, Watcher};

/// Fewer random bytes than this are no key or seed.
const SHORTEST_KEY: u64 = 16;

pub(crate) struct Tracer<'a> {
    pub(crate) listener: Arc<Listener>,
    pub(crate) watcher: &'a mut dyn Watcher,
    covered: &'a [OsString],
    /// The inode numbers of the pipes that are the command's standard output and error.
    pipes: [u64; 2],
    pub(crate) root: Arc<Root>,
    /// It is there in the portable sandbox.
    translator: Option<Translator>,
    log: Log,
    is_log_closed: bool,
    /// The processes that run the shim, by their ids, with the program that each meant to run.
    intercepted: HashMap<u32, Intercepted>,
    /// The name of each thread's program, once a watcher has asked for it.
    names: HashMap<u32, OnceCell<Vec<u8>>>,
    /// How many random bytes each thread has asked for. A password is drawn one letter at a time.
    drawn: HashMap<u32, u64>,
    pub(crate) health: Health,
}

impl<'a> Tracer<'a> {
    pub(crate) fn new(
        listener: OwnedFd,
        root: Root,
        log: Log,
        pipes: [u64; 2],
        covered: &'a [OsString],
        watcher: &'a mut dyn Watcher,
    ) -> Self {
        let listener = Arc::new(Listener::new(listener));
        let translator = match &root {
            Root::Translated(paths) => Some(Translator::new(listener.clone(), paths.clone())),
            Root::Mounted(_) => None,
        };
        let root = Arc::new(root);
        Self {
            listener,
            watcher,
            covered,
            pipes,
            root,
            translator,
            log,
            is_log_closed: false,
            intercepted: Default::default(),
            names: Default::default(),
            drawn: Default::default(),
            health: Default::default(),
        }
    }

    /// Fails if this machine has turned out not to allow the portable sandbox.
    pub(crate) fn check_ptrace(&self) -> Result<(), Error> {
        let denial = self.translator.as_ref().and_then(|translator| translator.denial.as_ref());
        denial.map_or(Ok(()), |error| Err(Error::Tracer(format!("ptrace is not allowed: {error}"))))
    }

    /// Turns the logger off if the watcher must be ahead of lookups. The filter then stops those calls.
    pub(crate) fn close_log_if_asked(&mut self) {
        if !self.is_log_closed && self.watcher.is_ahead_of_lookups() {
            self.is_log_closed = true;
            self.log.close();
        }
    }

    /// Reports what has been logged so far.
    pub(crate) fn drain_log(&mut self) {
        let taken = self.log.take();
        let mut rest = taken.as_deref().unwrap_or_default();
        while let Some(Message { program, access }) = Message::split_off(&mut rest) {
            if access.path.starts_with(b"/") {
                self.watcher
                    .access(access, &Caller { identity: Identity::Logged(program), root: &self.root });
            } else {
                self.watcher.doubt("its working directory lay outside the view".into());
            }
        }
        if taken.is_none() || !rest.is_empty() {
            self.watcher.doubt("it wrote into the tracer's own memory".into());
        }
    }

    /// Reports one stopped call and, unless the watcher says stop, lets it go on.
    pub(crate) fn handle_next(&mut self) -> Flow {
        let Some(stopped) = self.listener.receive() else { return Flow::Continue };
        self.drain_log();
        let root = self.root.clone();
        let process = Process { pid: stopped.pid, arguments: stopped.data.args, root: &root };
        let (number, mut meaning) = (libc::c_long::from(stopped.data.nr), None);
        if stopped.data.arch != ARCHITECTURE {
            self.watcher.doubt("it ran a program of another architecture".into());
            self.health.thread_exits(process.pid);
            // Its loader would complain that the logger is of the wrong architecture, so it must not find the list.
            if process.arguments[..2]
                .iter()
                .any(|&at| process.read_string(at).is_ok_and(|path| path == PRELOAD.as_bytes()))
            {
                self.listener.fail(stopped.id, libc::ENOENT);
                return Flow::Continue;
            }
        } else if number == libc::SYS_getpriority && process.arguments[0] == MISSED.into() {
            self.listener.answer(stopped.id, self.watcher.supplies_missing_files().into());
            return Flow::Continue;
        } else if self
            .translator
            .as_mut()
            .is_some_and(|own| own.serve_unreported(&stopped, &process, self.watcher))
        {
            return Flow::Continue;
        } else if number == libc::SYS_getpriority {
            if let Some(program) =
                self.intercepted.get(&process.pid).filter(|_| process.arguments[0] == ASK.into())
            {
                let handed =
                    self.translator.as_mut().map(|own| own.take_descriptors(process.pid)).unwrap_or_default();
                let (listener, root) = (self.listener.clone(), root.clone());
                self.watcher.call(Call::new(listener, root, &stopped, program.clone(), self.pipes, handed));
                return Flow::Continue;
            }
        } else if number == libc::SYS_io_uring_setup && self.watcher.refuses_io_uring() {
            self.listener.fail(stopped.id, libc::ENOSYS);
            return Flow::Continue;
        } else if number == libc::SYS_execve && self.intercept(&process, &stopped) {
            return Flow::Continue;
        } else if let Some(&(_, known)) = syscalls::all().find(|(known, _)| *known == number) {
            if self.serve_cpuinfo(&process, &stopped, known) {
                return Flow::Continue;
            }
            if self.report(&process, known) == Flow::Stop {
                return Flow::Stop;
            }
            self.close_log_if_asked();
            meaning = Some(known);
        } else {
            self.watcher.doubt(format!("it made system call {number}, which the tracer does not know"));
        }
        match (&mut self.translator, meaning) {
            (None, _) => self.listener.resume(stopped.id),
            (Some(translator), Some(meaning)) => {
                translator.carry_out(&stopped, &process, meaning, self.watcher)
            }
            // The call might take a path, which would then be the host's.
            (Some(_), None) => self.listener.fail(stopped.id, libc::ENOSYS),
        }
        Flow::Continue
    }

    /// Has the process execute the shim, if the program in its `execve` is covered or the watcher wants it
    /// intercepted. Returns whether it did.
    fn intercept(&mut self, process: &Process<'_>, stopped: &libc::seccomp_notif) -> bool {
        // A process that runs the shim already has been told to execute the real program.
        if self.intercepted.remove(&process.pid).is_some()
            || self.covered.is_empty() && !self.watcher.may_intercept()
        {
            return false;
        }
        let Ok(spelled) = process.read_string(process.arguments[0]) else { return false };
        let Ok(Some(path)) = process.absolute(libc::AT_FDCWD, spelled.clone()) else { return false };
        let caller = Caller { identity: Identity::Stopped(process.pid, &OnceCell::new()), root: &self.root };
        let is_wanted = self.watcher.intercepts(&path, &caller);
        let is_covered = |program: &Vec<u8>| self.covered.iter().any(|covered| covered.as_bytes() == program);
        let program = (is_wanted || !self.covered.is_empty()).then(|| self.root.executable(&path)).flatten();
        let Some(program) = program.filter(|program| is_wanted || is_covered(program)) else { return false };
        let Some(family) = procfs::family(process.pid) else { return false };
        let redirected = match &mut self.translator {
            Some(translator) => translator.start_shim(stopped),
            None => redirect::to_shim(&self.listener, stopped),
        };
        match redirected {
            Ok(true) => {}
            // The process has died, or will make the call again after a signal.
            Ok(false) => return true,
            Err(error) => {
                self.watcher.doubt(format!("the tracer could not intercept a program with ptrace: {error}"));
                return false;
            }
        }
        // The process does not run the program, so it depends only on there being one.
        self.watcher.access(Access { kind: Use::Stat, path: &path, follow: true }, &caller);
        self.health.executes(family.process, &path, self.pipes[0]);
        self.intercepted.insert(family.process, Intercepted { family, spelled, program });
        true
    }

    /// Answers a call that opens `/proc/cpuinfo`, if the watcher has a content for that. Returns whether it did.
    ///
    /// The file cannot be mounted, since `/proc` has no such name, and since it is meant for some commands only.
    fn serve_cpuinfo(
        &mut self,
        process: &Process<'_>,
        stopped: &libc::seccomp_notif,
        meaning: Meaning,
    ) -> bool {
        let (Some(content), Meaning::Opens(place, at)) = (self.watcher.cpuinfo(), meaning) else {
            return false;
        };
        if !process.spelled(place).1.is_ok_and(|path| path == CPUINFO.as_bytes()) {
            return false;
        }
        let closes_on_exec = process.arguments[at] as i32 & libc::O_CLOEXEC != 0;
        let served = memory_file::new(content)
            .and_then(|file| self.listener.answer_with_descriptor(stopped.id, file.as_fd(), closes_on_exec));
        served
            .inspect_err(|error| self.watcher.doubt(format!("it could not be given {CPUINFO}: {error}")))
            .is_ok()
    }

    fn report(&mut self, process: &Process<'_>, meaning: Meaning) -> Flow {
        match meaning {
            Meaning::Uses(uses) => {
                for &(place, kind, links) in uses {
                    if self.report_use(process, place, kind, links.is_followed(&process.arguments))
                        == Flow::Stop
                    {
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
            Meaning::DrawsRandom => {
                let drawn = self.drawn.entry(process.pid).or_default();
                *drawn = drawn.saturating_add(process.arguments[1]);
                if *drawn < SHORTEST_KEY {
                    return Flow::Continue;
                }
                let name = self.names.entry(process.pid).or_default();
                let caller = Caller { identity: Identity::Stopped(process.pid, name), root: &self.root };
                let access = Access { kind: Use::Read, path: crate::GETRANDOM.as_bytes(), follow: false };
                return self.watcher.access(access, &caller);
            }
            Meaning::PrintsError { is_vector } => {
                self.health.prints(process.pid, &process.written_text(is_vector))
            }
            Meaning::Exits { is_group } => {
                self.names.remove(&process.pid);
                self.intercepted.remove(&process.pid);
                self.drawn.remove(&process.pid);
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

    fn report_open(&mut self, process: &Process<'_>, place: Place, flags: i32) -> Flow {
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
    fn report_use(&mut self, process: &Process<'_>, place: Place, kind: Use, follow: bool) -> Flow {
        let path = match process.path(place, follow) {
            Ok(Some(path)) => path,
            Ok(None) => return Flow::Continue,
            // The call is about an open file, whose opening has been reported. Rust's library tries `statx` that way.
            Err(_) if kind == Use::Stat && process.spelled(place).1.is_ok_and(|name| name.is_empty()) => {
                return Flow::Continue;
            }
            Err(error) => {
                self.watcher.doubt(format!("the tracer could not read a path from it: {error}"));
                return Flow::Continue;
            }
        };
        self.health.has_opened_full |= path == b"/dev/full";
        let name = self.names.entry(process.pid).or_default();
        let caller = Caller { identity: Identity::Stopped(process.pid, name), root: &self.root };
        let flow = self.watcher.access(Access { kind, path: &path, follow }, &caller);
        if kind == Use::Execute {
            // The kernel opens interpreters by itself, with no system call to see.
            let mut next = |path: &Vec<u8>| {
                let file = self.root.open_to_read(path)?;
                self.health.check_program(&file, path);
                let interpreter = Format::of(file)?.interpreter()?;
                process.absolute(libc::AT_FDCWD, interpreter).ok()?
            };
            for path in std::iter::successors(next(&path), next).take(interpreter::DEPTH) {
                self.watcher.access(Access { kind: Use::Read, path: &path, follow: true }, &caller);
            }
            // Whichever thread has called, the new program has the process's id.
            let pid = procfs::process_of(process.pid);
            self.names.remove(&pid);
            self.health.executes(pid, &path, self.pipes[0]);
        }
        flow
    }
}
