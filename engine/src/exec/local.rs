//! Runs one command in the sandbox on this machine, with a recorder watching it.

use std::time::Instant;

use kbh_rules::{limits, make};
use kbh_sandbox::{Access, Call, Caller, Flow, Sandbox, Stream, Use, Watcher};

use crate::exec::executor::{Attempt, ExecContext};
use crate::exec::finish::Ended;
use crate::model::error::{self, Result};
use crate::model::fact::{Depth, Observation};
use crate::model::log::Log;
use crate::model::request::{Origin, Task};
use crate::trace::calls;
use crate::trace::recorder::Recorder;

/// Answers a shell that Kconfig starts while the recorder's action runs.
pub(super) type ProbeHandler = fn(ExecContext<'_>, &mut Recorder<'_>, Call);

/// What a command is run for.
#[derive(Clone, Copy)]
enum RunMode {
    Action(ProbeHandler),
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
    run(context, task, RunMode::Action(probes))?.into_attempt(context)
}

pub(super) fn run_kconfig_probe<'a>(context: ExecContext<'a>, task: Task<'_>) -> Result<Ended<'a>> {
    Ok(run(context, task, RunMode::KconfigProbe)?.ended)
}

/// Runs a command that writes nothing, and returns what it looked at.
pub(super) fn rehearse(context: ExecContext<'_>, task: Task<'_>) -> Result<Vec<Observation>> {
    match run(context, task, RunMode::Rehearsal)?.into_attempt(context)? {
        Attempt::Finished(ended) => Ok(ended.recorder.finish(context.drivers, Depth::Size)?.observations),
        Attempt::StartsMake => Ok(Vec::new()),
    }
}

struct LocalRun<'a> {
    ended: Ended<'a>,
    /// The command was stopped because it started make before it had written anything.
    starts_make: bool,
}

impl<'a> LocalRun<'a> {
    fn into_attempt(self, context: ExecContext<'_>) -> Result<Attempt<Ended<'a>>> {
        if self.starts_make {
            return self.ended.recorder.finish(context.drivers, Depth::Size).map(|_| Attempt::StartsMake);
        }
        Ok(Attempt::Finished(self.ended))
    }
}

fn run<'a>(context: ExecContext<'a>, task: Task<'_>, mode: RunMode) -> Result<LocalRun<'a>> {
    let (executor, request) = (context.executor, task.request);
    let (sandbox, is_probe) = (executor.sandbox()?, matches!(mode, RunMode::KconfigProbe));
    let _slot = (!is_probe).then(|| executor.session().slot());
    let mut probes = None;
    if let RunMode::Action(handler) = mode {
        executor.reporter().executing(task.command.text());
        probes = task.command.runs_kconfig().then_some(handler);
    }
    let start = Instant::now();
    let mut watcher = ActionWatcher {
        context,
        sandbox: &sandbox,
        probes,
        recorder: context.begin(task)?,
        log: Log::default(),
        printed: 0,
        peak_kilobytes: None,
        may_become_driver: request.origin != Origin::Tool && !is_probe,
        starts_make: false,
    };
    let covered = if probes.is_some() { calls::shells(executor.view(), request) } else { Vec::new() };
    let status = sandbox.run(&request.for_sandbox(task.environment, &covered), &mut watcher);
    if watcher.printed > limits::OUTPUT {
        let (kind, target) = request.describe(task.command);
        let name = if target.is_empty() { kind.name().into() } else { target };
        return Err(executor.stopped_by(error::too_much_output(name)));
    }
    let (status, milliseconds) = (status?, start.elapsed().as_millis() as u32);
    let ActionWatcher { recorder, log, peak_kilobytes, starts_make, .. } = watcher;
    let ended = Ended { recorder, status, log, start, milliseconds, peak_kilobytes, is_remote: false };
    Ok(LocalRun { ended, starts_make })
}

/// Receives all that the sandbox reports about one action.
struct ActionWatcher<'s, 'a> {
    context: ExecContext<'a>,
    sandbox: &'s Sandbox,
    probes: Option<ProbeHandler>,
    recorder: Recorder<'a>,
    log: Log,
    /// How many bytes the command has printed.
    printed: usize,
    peak_kilobytes: Option<u64>,
    may_become_driver: bool,
    starts_make: bool,
}

impl Watcher for ActionWatcher<'_, '_> {
    fn access(&mut self, access: Access<'_>, caller: &Caller<'_>) -> Flow {
        self.recorder.access(access, caller);
        let is_make = access.kind == Use::Execute && make::is_make(access.path);
        // A command that has written something cannot start over, so its make runs as part of this action.
        self.starts_make |= self.may_become_driver && is_make && !self.recorder.has_written();
        if self.starts_make { Flow::Stop } else { Flow::Continue }
    }

    fn is_ahead_of_lookups(&self) -> bool {
        self.context.executor.view().stage().is_lazy()
    }

    fn doubt(&mut self, reason: String) {
        self.recorder.mark_uncacheable(reason);
    }

    fn output(&mut self, stream: Stream, bytes: &[u8]) {
        self.printed += bytes.len();
        if self.printed > limits::OUTPUT { self.sandbox.stop() } else { self.log.push(stream, bytes) }
    }

    fn call(&mut self, call: Call) {
        if let Some(serve) = self.probes {
            serve(self.context, &mut self.recorder, call);
        }
    }

    fn peak_memory(&mut self, kilobytes: u64) {
        self.peak_kilobytes = Some(kilobytes);
    }
}
