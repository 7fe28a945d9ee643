//! `kbh watch`: runs `kbh build` with the same arguments after each save.
//!
//! Each build is a process of its own. It therefore prints what a build prints, gives its memory back, and holds the
//! object tree's lock only while it works.

mod saves;

use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, Command};
use std::time::{Duration, SystemTime};

use anyhow::Result;
use kbh_engine::{Observed, Problem, canonical, kbuild};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::process::{Pid, PidfdFlags, Signal};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::args::Build;
use crate::commands::watch::saves::Saves;
use crate::config::invocation::{self, Exports, MakeArguments, Policy};
use crate::config::variant::Variant;
use crate::output::exit;
use crate::output::terminal::print_error;
use crate::session;

/// A build starts once no file has changed for this long, since a `git checkout` writes many.
const QUIET: Duration = Duration::from_millis(100);

enum Event {
    Saved,
    Signalled,
    /// The build has ended, or the time is up.
    Done,
}

/// Builds until a signal ends it.
pub(crate) fn run(arguments: &Build) -> Result<u8> {
    let policy = Policy { all: arguments.all, exported: Exports::Silent, ..Policy::default() };
    let (variants, store) =
        invocation::resolve(&arguments.inputs, MakeArguments::parse(&arguments.for_make)?, policy)?;
    let mut saves = saves_for(arguments, &variants, &store)?;
    // After an upgrade, this path has the new kbh, and the system knows this process's own file as deleted.
    let program = std::env::current_exe()?;
    let (signals, sender) = UnixStream::pair()?;
    for signal in [SIGINT, SIGTERM] {
        signal_hook::low_level::pipe::register(signal, sender.try_clone()?)?;
    }
    loop {
        let start = SystemTime::now();
        let build = Command::new(&program).arg("build").args(std::env::args_os().skip(2)).spawn().map_err(
            |error| {
                Problem::new(
                    format_args!("cannot start {}", program.display()),
                    error,
                    "install kbh there again, and restart the watch",
                )
            },
        )?;
        let build = RunningBuild(build);
        let end = rustix::process::pidfd_open(Pid::from_child(&build.0), PidfdFlags::empty())?;
        let mut event = wait(&mut saves, &signals, Some(end.as_fd()), None)?;
        drop(build);
        if let Event::Done = event {
            event = if saves.follow(observed(&variants, &store), start)? {
                Event::Saved
            } else {
                if !arguments.silent {
                    print_error(format_args!("kbh: waiting for a change"));
                }
                wait(&mut saves, &signals, None, None)?
            };
        }
        while let Event::Saved = event {
            event = wait(&mut saves, &signals, None, Some(QUIET))?;
        }
        if let Event::Signalled = event {
            return Ok(exit::INTERRUPTED);
        }
    }
}

/// Interrupts the build when it is dropped. All that the build has finished by then stays in the store.
struct RunningBuild(Child);

impl Drop for RunningBuild {
    fn drop(&mut self) {
        // Both fail only if the process is gone already.
        let _ = rustix::process::kill_process(Pid::from_child(&self.0), Signal::TERM);
        let _ = self.0.wait();
    }
}

/// Starts to watch the trees and the files that the builds of `arguments` are given.
fn saves_for(arguments: &Build, variants: &[Variant], store: &Path) -> Result<Saves> {
    let (mut watched, mut shared) = (Vec::new(), Vec::new());
    let mut ignored = Vec::from_iter(arguments.summary.iter().cloned().chain([store.to_owned()]));
    for Variant { invocation, .. } in variants {
        let invocation = invocation.clone();
        let out = canonical(&invocation.out);
        let is_in_tree = out == canonical(&invocation.source);
        // With `--config`, the object tree's own configuration is an output.
        watched.extend(invocation.config.is_empty().then(|| invocation.config_file()));
        watched.extend(invocation.config.iter().filter(|item| item.is_file()).cloned());
        watched.extend(invocation.external_module());
        // A commit's files never change.
        watched.extend(invocation.revision.is_none().then_some(invocation.source));
        watched.extend(invocation.shadows.into_iter().chain(invocation.inputs).chain(invocation.secrets));
        ignored.extend(invocation.hidden.into_iter().filter(|hidden| canonical(hidden) != out));
        ignored.push(if is_in_tree { out.join(kbuild::STATE_FOLDER) } else { out.clone() });
        shared.extend(is_in_tree.then_some(out));
    }
    let [watched, ignored] =
        [watched, ignored].map(|paths| paths.iter().map(|path| canonical(path)).collect());
    Saves::new(watched, ignored, shared)
}

/// Lists what the last builds have observed. If that cannot be told, the build itself has said why.
fn observed(variants: &[Variant], store: &Path) -> Vec<Observed> {
    let Ok(session) = session::open(session::options(store.into(), None), Default::default()) else {
        return Vec::new();
    };
    variants.iter().filter_map(|variant| variant.invocation.observed(&session).ok()).collect()
}

/// Waits for a save or a signal, for at most `limit`, and for no longer than the process behind `build` lives.
fn wait(
    saves: &mut Saves,
    signals: &UnixStream,
    build: Option<BorrowedFd<'_>>,
    limit: Option<Duration>,
) -> Result<Event> {
    let limit = limit.map(Timespec::try_from).transpose()?;
    loop {
        let sources = [signals.as_fd(), saves.as_fd()].into_iter().chain(build);
        let mut sources =
            Vec::from_iter(sources.map(|source| PollFd::from_borrowed_fd(source, PollFlags::IN)));
        rustix::io::retry_on_intr(|| rustix::event::poll(&mut sources, limit.as_ref()))?;
        match sources.iter().position(|source| !source.revents().is_empty()) {
            Some(0) => return Ok(Event::Signalled),
            Some(1) if saves.take()? => return Ok(Event::Saved),
            Some(1) => {}
            _ => return Ok(Event::Done),
        }
    }
}
