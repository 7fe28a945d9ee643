//! Runs an action, and makes a record of what it was seen to do.

use std::time::Instant;

use kbh_rules::{limits, make};
use kbh_sandbox::{Access, Call, Caller, Flow, Sandbox, Stream, Use, Watcher};
use kbh_store::Digest;

use crate::action::{ActionResult, RunInfo, Scope, Task};
use crate::build::Build;
use crate::error::Result;
use crate::fact::{Depth, Fact, Observation};
use crate::object_tree::CONFIG;
use crate::path::ViewPath;
use crate::record::Record;
use crate::recorder::{Race, Recorder};
use crate::report::{Log, Reporter};
use crate::request::Origin;
use crate::secrets::Privacy;
use crate::{calls, cluster, codec, diagnose, inner};

/// A command that has ended, with its outputs in the stage's folder.
pub(crate) struct Ended<'a> {
    pub(crate) recorder: Recorder<'a>,
    pub(crate) status: u8,
    pub(crate) log: Log,
    pub(crate) start: Instant,
    pub(crate) milliseconds: u32,
    pub(crate) peak_kilobytes: Option<u64>,
    pub(crate) is_remote: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum RunMode {
    Action,
    Rehearsal,
    /// It has the job slot of the action that it is part of.
    Inner,
}

struct Ran<'a> {
    ended: Ended<'a>,
    /// It was stopped, before it wrote anything, for starting make.
    drives: bool,
}

impl<'a> Ran<'a> {
    fn unless_driver(self, scope: Scope<'_>) -> Result<Option<Ended<'a>>> {
        if self.drives {
            return self.ended.recorder.finish(scope.drivers, Depth::Size).map(|_| None);
        }
        Ok(Some(self.ended))
    }
}

/// `None` if the command, before writing anything, turned out to start make.
pub(crate) fn execute(scope: Scope<'_>, task: Task<'_>) -> Result<Option<ActionResult>> {
    let config = current_config(scope.build);
    let ended = match cluster::run(scope, task)? {
        None => {
            prefetch_inputs(scope.build, task);
            run_here(scope, task, RunMode::Action)?.unless_driver(scope)?
        }
        ended => ended,
    };
    ended.map(|ended| record(scope, task, ended, config)).transpose()
}

/// Runs a probe for the action of `outer`, which waits for it.
pub(crate) fn within(scope: Scope<'_>, task: Task<'_>, outer: &mut Recorder<'_>) -> Result<ActionResult> {
    let ended = run_here(scope, task, RunMode::Inner)?.ended;
    outer.add_helper(ended.recorder.writer());
    record(scope, task, ended, current_config(scope.build))
}

/// Runs a command that writes nothing, only to see what it looks at.
pub(crate) fn observe(scope: Scope<'_>, task: Task<'_>) -> Result<Vec<Observation>> {
    let Some(ended) = run_here(scope, task, RunMode::Rehearsal)?.unless_driver(scope)? else {
        return Ok(Vec::new());
    };
    Ok(ended.recorder.finish(scope.drivers, Depth::Size)?.observations)
}

/// What it read the last time comes in one request, where each hollow file would take its own.
fn prefetch_inputs(build: &Build<'_>, task: Task<'_>) {
    let store = &build.session.store;
    let last =
        build.stage.is_lazy().then(|| Record::load(store, build.candidates(&task.digest).first()?)).flatten();
    let read = last
        .iter()
        .flat_map(|record| &record.observations)
        .filter(|seen| matches!(seen.1, Fact::Content(..)));
    store.prefetch(&Vec::from_iter(read.filter_map(|seen| Some(build.stage.node(&seen.0).1?.digest))));
}

pub(crate) fn begin<'a>(scope: Scope<'a>, task: Task<'_>) -> Result<Recorder<'a>> {
    let privacy = scope.privacy_of(task.environment);
    Recorder::begin(scope.build.view(), &task.request.folder, &task.command.guarded_folders(), privacy)
}

fn run_here<'a>(scope: Scope<'a>, task: Task<'_>, role: RunMode) -> Result<Ran<'a>> {
    let (build, request) = (scope.build, task.request);
    let sandbox = build.sandbox()?;
    let _slot = (role != RunMode::Inner).then(|| build.session.slot());
    if role == RunMode::Action {
        build.reporter.executing(task.command.text());
    }
    let start = Instant::now();
    let mut leaf = ActionWatcher {
        scope,
        sandbox: &sandbox,
        recorder: begin(scope, task)?,
        log: Log::default(),
        printed: 0,
        peak_kilobytes: None,
        may_drive: request.origin != Origin::Tool && role != RunMode::Inner,
        drives: false,
    };
    let has_probes = role == RunMode::Action && task.command.runs_kconfig();
    let covered = if has_probes { calls::shells(build.view(), request) } else { Vec::new() };
    let status = sandbox.run(&request.for_sandbox(task.environment, &covered), &mut leaf);
    if leaf.printed > limits::OUTPUT {
        let (kind, target) = request.describe(task.command);
        let error = diagnose::too_much_output(if target.is_empty() { kind.name().into() } else { target });
        // Other jobs fail with the sandbox, and may be first to say so.
        *build.fatal.lock() = Some(error.clone());
        return Err(error);
    }
    let (status, milliseconds) = (status?, start.elapsed().as_millis() as u32);
    let ActionWatcher { recorder, log, peak_kilobytes, drives, .. } = leaf;
    let ended = Ended { recorder, status, log, start, milliseconds, peak_kilobytes, is_remote: false };
    Ok(Ran { ended, drives })
}

fn record(
    scope: Scope<'_>,
    task: Task<'_>,
    ended: Ended<'_>,
    config: Option<Digest>,
) -> Result<ActionResult> {
    let (build, view) = (scope.build, scope.build.view());
    let Ended { recorder, status, mut log, start, milliseconds, peak_kilobytes, is_remote } = ended;
    let mut trace = recorder.finish(scope.drivers, Depth::Size)?;
    // A message that points into the header has its line numbers, which every symbol moves.
    let shows_header = task.command.shows_all_macros() || log.contains("autoconf.h:");
    if task.is_known && trace.only_preprocessed && !shows_header {
        view.symbols.narrow(view, task.command, &mut trace.observations);
    }
    let spoils_graph = trace.uncacheable.is_some() || matches!(trace.race, Some(Race::Used(_)));
    let mut not_stored = trace.uncacheable.or(trace.race.map(|race| match race {
        Race::Listed(path) => format!("it listed a folder while something else wrote {path:?} there"),
        Race::Used(path) => format!("something else wrote {path:?} while it ran"),
    }));
    if trace.taint.privacy > Privacy::Open {
        let (mut captured, printed) = log.clone().split(task.request.captured);
        if let Some(scrubbed) = printed.scrubbed(&build.spec.secrets) {
            captured.append(&scrubbed);
            log = captured;
            not_stored.get_or_insert("it printed a secret".into());
        }
    }
    let record = Record {
        command: task.digest,
        status,
        observations: trace.observations,
        changes: trace.changes,
        log,
        milliseconds,
        peak_kilobytes,
        config,
        given: Record::encode_given(task.request, task.environment),
        privacy: trace.taint.privacy,
        draw: trace.taint.draw,
    };
    // Even one that is not to be found again is kept, for a query to show.
    let blob = build.put(&codec::encode(&record))?;
    let started = start.duration_since(build.start).as_millis() as u32;
    let run = RunInfo { started, not_stored, spoils_graph, is_random: trace.taint.is_random, is_remote };
    Ok(ActionResult { run: Some(run), ..ActionResult::stored(record, blob) })
}

pub(crate) fn current_config(build: &Build<'_>) -> Option<Digest> {
    Some(build.stage.entry(&ViewPath::in_objects(CONFIG))?.file()?.digest)
}

struct ActionWatcher<'s, 'a> {
    scope: Scope<'a>,
    sandbox: &'s Sandbox,
    recorder: Recorder<'a>,
    log: Log,
    printed: usize,
    peak_kilobytes: Option<u64>,
    may_drive: bool,
    drives: bool,
}

impl Watcher for ActionWatcher<'_, '_> {
    fn access(&mut self, access: Access<'_>, caller: &Caller<'_>) -> Flow {
        self.recorder.access(access, caller);
        let starts_make = access.kind == Use::Execute && make::is_make(access.path);
        // Once it has written, it cannot start over; its make then runs as part of this action.
        self.drives |= self.may_drive && starts_make && !self.recorder.has_written();
        if self.drives { Flow::Stop } else { Flow::Continue }
    }

    fn is_ahead_of_lookups(&self) -> bool {
        self.scope.build.stage.is_lazy()
    }

    fn doubt(&mut self, reason: String) {
        self.recorder.mark_uncacheable(reason);
    }

    fn output(&mut self, stream: Stream, bytes: &[u8]) {
        self.printed += bytes.len();
        if self.printed > limits::OUTPUT { self.sandbox.stop() } else { self.log.push(stream, bytes) }
    }

    fn call(&mut self, call: Call) {
        inner::serve(self.scope, &mut self.recorder, call);
    }

    fn peak_memory(&mut self, kilobytes: u64) {
        self.peak_kilobytes = Some(kilobytes);
    }
}
