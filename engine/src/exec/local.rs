//! Runs one command in the sandbox on this machine, with a recorder watching it.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Instant;

use kbh_rules::{limits, make};
use kbh_sandbox::{Access, Call, Caller, Flow, Sandbox, Stream, Temporaries, Trouble, Use, Watcher};
use rustix::time::{Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec};

use crate::exec::executor::{Attempt, ExecContext};
use crate::exec::finish::Ended;
use crate::machine;
use crate::model::error::{self, Result};
use crate::model::fact::Observation;
use crate::model::log::Log;
use crate::model::request::{Origin, Request, Task};
use crate::session::Lease;
use crate::trace::recorder::Recorder;

/// Answers a shell that Kconfig starts while the recorder's action runs.
pub(super) type ProbeHandler = fn(ExecContext<'_>, &mut Recorder<'_>, Call);

/// An idle core's claim to a job that was meant for the cluster.
pub(super) struct Takeover<'t> {
    pub(super) slot: Lease<'t>,
    /// It becomes readable if the cluster's result comes first. The command is then killed.
    pub(super) cancellation: Option<BorrowedFd<'t>>,
}

/// What a command is run for.
#[derive(Clone, Copy)]
enum RunMode<'t> {
    Action(ProbeHandler),
    /// The command is an action that has its job slot already. This descriptor may cancel it.
    Takeover(Option<BorrowedFd<'t>>),
    /// The command only shows which files a program loads. The user is not told of it.
    Rehearsal,
    /// The command is one of Kconfig's probes. It uses the job slot of the action that waits for it.
    KconfigProbe,
}

pub(super) fn run_action<'a>(
    context: ExecContext<'a>,
    task: Task<'_>,
    probes: ProbeHandler,
) -> Result<Attempt<Ended<'a>>> {
    run(context, task, RunMode::Action(probes))
}

pub(super) fn take_over<'a>(
    context: ExecContext<'a>,
    task: Task<'_>,
    takeover: Takeover<'_>,
) -> Result<Attempt<Ended<'a>>> {
    let Takeover { slot: _slot, cancellation } = takeover;
    // As on a worker, what it leaves in `/tmp` is dropped. A compiler that is killed leaves its scratch files.
    run(ExecContext { shared_tmp: None, ..context }, task, RunMode::Takeover(cancellation))
}

pub(super) fn run_kconfig_probe<'a>(context: ExecContext<'a>, task: Task<'_>) -> Result<Attempt<Ended<'a>>> {
    run(ExecContext { shared_tmp: None, ..context }, task, RunMode::KconfigProbe)
}

/// Runs a command that writes nothing, and returns what it looked at.
pub(super) fn rehearse(context: ExecContext<'_>, task: Task<'_>) -> Result<Vec<Observation>> {
    match run(context, task, RunMode::Rehearsal)? {
        Attempt::Finished(ended) => Ok(ended.recorder.finish(context.drivers)?.observations),
        _ => Ok(Vec::new()),
    }
}

fn run<'a>(context: ExecContext<'a>, task: Task<'_>, mode: RunMode<'_>) -> Result<Attempt<Ended<'a>>> {
    let (executor, request) = (context.executor, task.request);
    let (sandbox, is_probe) = (executor.sandbox()?, matches!(mode, RunMode::KconfigProbe));
    let _slot = matches!(mode, RunMode::Action(_) | RunMode::Rehearsal).then(|| executor.session().slot());
    let (probes, cancellation) = match mode {
        RunMode::Action(handler) => (task.command.runs_kconfig().then_some(handler), None),
        RunMode::Takeover(cancellation) => (None, cancellation),
        RunMode::Rehearsal | RunMode::KconfigProbe => (None, None),
    };
    if matches!(mode, RunMode::Action(_) | RunMode::Takeover(_)) {
        executor.reporter().executing(task.command.text());
    }
    let start = Instant::now();
    let timer = match request.origin {
        Origin::Test { time_limit } => Some(timer(time_limit).map_err(kbh_sandbox::Error::from)?),
        _ => None,
    };
    let mut watcher = ActionWatcher {
        context,
        request,
        sandbox: &sandbox,
        probes,
        cancellation: cancellation.or(timer.as_ref().map(OwnedFd::as_fd)),
        recorder: context.begin(task)?,
        log: Log::default(),
        printed: [0; 2],
        exceeded_limit: None,
        trouble: None,
        temporaries: None,
        peak_kilobytes: None,
        restores_huge_pages: machine::restores_huge_pages(|| request.describe(task.command).0),
        may_become_driver: matches!(request.origin, Origin::Recipe | Origin::Probe) && !is_probe,
        starts_make: false,
    };
    let status = sandbox.run(&request.for_sandbox(task.environment, &[]), &mut watcher);
    if let Some(limit) = watcher.exceeded_limit {
        let (kind, target) = request.describe(task.command);
        let name = if target.is_empty() { kind.name().into() } else { target };
        return Err(executor.stopped_by(error::too_much_output(name, limit)));
    }
    let (status, milliseconds) = (status?, start.elapsed().as_millis() as u32);
    let ActionWatcher { mut recorder, log, peak_kilobytes, starts_make, trouble, temporaries, .. } = watcher;
    // A command that was stopped for starting make has not shown that program's arguments.
    let has_escaped = if starts_make { recorder.has_escaped() } else { recorder.has_escaped_by_the_end() };
    if has_escaped {
        return Attempt::after_escape(recorder);
    } else if starts_make {
        return recorder.abandon().map(|()| Attempt::StartsMake);
    }
    context.pass_up(temporaries.as_ref())?;
    let (is_remote, left_temporaries) = (false, temporaries.is_some());
    Ok(Attempt::Finished(Ended {
        recorder,
        status,
        log,
        start,
        milliseconds,
        peak_kilobytes,
        is_remote,
        trouble,
        left_temporaries,
    }))
}

/// Returns a descriptor that becomes readable after that many `seconds`.
fn timer(seconds: u32) -> std::io::Result<OwnedFd> {
    let timer = rustix::time::timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC)?;
    let it_value = Timespec { tv_sec: seconds.into(), tv_nsec: 0 };
    let once = Itimerspec { it_interval: Timespec::default(), it_value };
    rustix::time::timerfd_settime(&timer, TimerfdTimerFlags::empty(), &once)?;
    Ok(timer)
}

/// Receives all that the sandbox reports about one action.
struct ActionWatcher<'s, 'a> {
    context: ExecContext<'a>,
    request: &'s Request,
    sandbox: &'s Sandbox,
    probes: Option<ProbeHandler>,
    cancellation: Option<BorrowedFd<'s>>,
    recorder: Recorder<'a>,
    log: Log,
    /// How many bytes the command has printed, and how many it has written to a file by way of its output.
    printed: [usize; 2],
    /// The limit that one of those has passed.
    exceeded_limit: Option<usize>,
    trouble: Option<Trouble>,
    temporaries: Option<Temporaries>,
    peak_kilobytes: Option<u64>,
    restores_huge_pages: bool,
    may_become_driver: bool,
    starts_make: bool,
}

impl Watcher for ActionWatcher<'_, '_> {
    fn access(&mut self, access: Access<'_>, caller: &Caller<'_>) -> Flow {
        self.recorder.access(access, caller);
        let is_make = access.kind == Use::Execute && make::is_make(access.path);
        // A command that has written something cannot start over, so its make runs as part of this action.
        self.starts_make |= self.may_become_driver && is_make && !self.recorder.has_written();
        if self.starts_make || self.recorder.has_escaped() { Flow::Stop } else { Flow::Continue }
    }

    fn is_ahead_of_lookups(&self) -> bool {
        self.recorder.must_precede_lookups()
    }

    fn supplies_missing_files(&mut self) -> bool {
        self.recorder.preparer.count_miss()
    }

    fn refuses_io_uring(&self) -> bool {
        // QEMU uses it where it can. A recipe must find what it would under make.
        self.request.is_test()
    }

    fn ends_with_first_process(&self) -> bool {
        // A test has a sandbox of its own, with which all that it has started ends.
        self.request.is_test()
    }

    fn restores_huge_pages(&self) -> bool {
        self.restores_huge_pages
    }

    fn cpuinfo(&self) -> Option<&[u8]> {
        self.recorder.cpuinfo()
    }

    fn doubt(&mut self, reason: String) {
        self.recorder.mark_untraced(reason);
    }

    fn output(&mut self, stream: Stream, bytes: &[u8]) {
        let is_redirected = self.request.origin == Origin::Tool && self.request.captured[stream as usize];
        let (count, limit) = match is_redirected {
            true => (&mut self.printed[1], limits::REDIRECTED_OUTPUT),
            false => (&mut self.printed[0], limits::OUTPUT),
        };
        *count += bytes.len();
        if *count > limit {
            self.exceeded_limit = Some(limit);
            return self.sandbox.stop();
        }
        self.log.push(stream, bytes);
    }

    fn may_intercept(&self) -> bool {
        self.probes.is_some()
    }

    fn intercepts(&mut self, _: &[u8], caller: &Caller<'_>) -> bool {
        kbh_rules::command::is_kconfig(&caller.executable())
    }

    fn trouble(&mut self, trouble: Trouble) {
        self.trouble = Some(trouble);
    }

    fn left_temporaries(&mut self, temporaries: Temporaries) {
        self.temporaries = Some(temporaries);
    }

    fn call(&mut self, call: Call) {
        if let Some(serve) = self.probes {
            serve(self.context, &mut self.recorder, call);
        }
    }

    fn cancellation(&self) -> Option<BorrowedFd<'_>> {
        self.cancellation
    }

    fn peak_memory(&mut self, kilobytes: u64) {
        self.peak_kilobytes = Some(kilobytes);
    }
}
