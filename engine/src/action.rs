//! The one path from a request to a result: look it up, or execute it and store it.

use std::time::Instant;

use kbh_rules::command::Command;
use kbh_rules::make::{self, Environment};
use kbh_sandbox::{Access, Caller, Flow, Stream, Use, Watcher};
use kbh_store::Digest;

use crate::build::{Build, Execution};
use crate::error::{Error, Result};
use crate::fact::{self, Depth};
use crate::graph::{Reply, Step, Tables};
use crate::journal::Writer;
use crate::ledger::Done;
use crate::object_tree::CONFIG;
use crate::path::ViewPath;
use crate::record::Record;
use crate::recorder::{Race, Recorder};
use crate::report::{Log, Reporter, Status};
use crate::request::{Origin, Request};
use crate::{codec, diagnose, narrow};

/// How many sets of observations are kept for one command.
const KEPT_RESULTS: u32 = 32;

/// Exit statuses above this are a shell's word for a signal.
const LAST_EXIT_STATUS: u8 = 128;

/// A result, and what is known of how it came about.
struct Found {
    record: Record,
    blob: Digest,
    /// When it was executed; `None` if it was looked up.
    started: Option<u32>,
    /// Why it is not to be stored.
    not_stored: Option<String>,
    /// The pass as a whole is not to be stored either.
    spoils_graph: bool,
}

/// A request with what it is given, and the digest of the two.
#[derive(Clone, Copy)]
struct Task<'a> {
    request: &'a Request,
    command: &'a Command,
    environment: &'a Environment,
    /// It starts only known programs, so `environment` is less than the request's.
    is_known: bool,
    digest: Digest,
}

/// Where a request comes from.
#[derive(Clone, Copy)]
pub(crate) struct Scope<'a> {
    pub(crate) build: &'a Build<'a>,
    pub(crate) tables: &'a Tables,
    /// The drivers that wait for the result, outermost first. With none, a stored result need not
    /// reach the disk yet.
    pub(crate) drivers: &'a [Writer],
    pub(crate) is_replay: bool,
}

/// `None` if the command, before writing anything, turned out to start make.
pub(crate) fn perform(scope: Scope<'_>, request: &Request, command: &Command) -> Result<Option<Reply>> {
    let build = scope.build;
    let narrowed = narrow::environment(build.world(), request, command);
    let environment = narrowed.as_ref().unwrap_or(&request.environment);
    let digest = request.digest(environment);
    let task = Task { request, command, environment, is_known: narrowed.is_some(), digest };
    let _turn = build.session.turn(digest);
    let candidates = build.candidates(&digest);
    let found = match look_up(scope, task, &candidates)? {
        Some(found) => Some(found),
        None => execute(scope, task)?,
    };
    let Some(Found { record, blob, started, not_stored, spoils_graph }) = found else { return Ok(None) };
    let failed = record.status != 0 && (request.origin != Origin::Probe || record.status > LAST_EXIT_STATUS);
    let id = fact::key(&digest, &record.observations);
    if let Some(started) = started {
        build.executed.lock().insert(id, Execution { started, nearest: candidates.first().copied() });
        match (&not_stored, failed) {
            (None, false) => build.file(&digest, &blob, KEPT_RESULTS)?,
            (None, true) if scope.is_replay => drop(build.failures.lock().insert(digest, blob)),
            _ => {}
        }
    }
    if failed {
        diagnose::note_failure(build, request, &record);
    }
    build.reporter.finished(1);
    let (kind, target) = request.describe(command);
    let mut step = Step::new(scope.tables, request, &record.observations, record.changes);
    let (captured, printed) = record.log.split(request.captured);
    step.log = printed.lasting();
    step.milliseconds = record.milliseconds;
    step.is_sound = !failed && !spoils_graph;
    step.actions.push(Done {
        id,
        kind,
        target,
        status: if failed { Status::Failed } else { Status::Cached },
        milliseconds: record.milliseconds,
        not_stored: not_stored.filter(|_| !failed),
        record: Some(blob),
        text: Digest::of(command.text()).short(),
        derived: Vec::new(),
        started: None,
        forerunner: None,
    });
    let printed = if started.is_some() || failed { printed } else { step.log.clone() };
    Ok(Some(Reply::new(step, record.status, captured, printed)))
}

/// Finds a result whose observations hold, and applies its changes.
fn look_up(scope: Scope<'_>, task: Task<'_>, candidates: &[Digest]) -> Result<Option<Found>> {
    let (build, world) = (scope.build, scope.build.world());
    // A failure that a replay met is handed to make, to be reported without running twice.
    let failure = build.failures.lock().remove(&task.digest);
    for mut blob in failure.into_iter().chain(candidates.iter().copied()) {
        let holds = |record: &Record| {
            record.command == task.digest && record.observations.iter().all(|fact| world.holds(fact))
        };
        let Some(mut record) = Record::load(&build.session.store, &blob).filter(holds) else { continue };
        let config = record.given.is_empty().then(|| current_config(build)).flatten();
        if scope.drivers.is_empty() {
            world.stage.note(&record.changes);
        } else {
            match world.stage.restore(&record.changes) {
                Err(Error::Lost) => continue,
                restored => restored?,
            }
        }
        // The first release's records lack what a query shows.
        if record.given.is_empty() {
            record.config = config;
            record.given = Record::encode_given(task.request, task.environment);
            blob = build.put(&codec::encode(&record))?;
            build.file(&task.digest, &blob, KEPT_RESULTS)?;
        }
        return Ok(Some(Found { record, blob, started: None, not_stored: None, spoils_graph: false }));
    }
    Ok(None)
}

fn execute(scope: Scope<'_>, task: Task<'_>) -> Result<Option<Found>> {
    let (build, world) = (scope.build, scope.build.world());
    let Task { request, command, environment, .. } = task;
    let sandbox = build.sandbox()?;
    let slot = build.session.slot();
    build.reporter.executing(command.text());
    let start = Instant::now();
    let config = current_config(build);
    let mut leaf = Leaf {
        recorder: Recorder::begin(world, &request.folder, &command.guarded_folders())?,
        log: Log::default(),
        peak_kilobytes: None,
        may_drive: request.origin != Origin::Tool,
        drives: false,
    };
    let status = sandbox.run(&request.for_sandbox(environment, &[]), &mut leaf)?;
    let milliseconds = start.elapsed().as_millis() as u32;
    drop(slot);
    let mut trace = leaf.recorder.finish(scope.drivers, Depth::Size)?;
    if leaf.drives {
        return Ok(None);
    }
    // A message that points into the header has its line numbers, which every symbol moves.
    let shows_header = command.shows_all_macros() || leaf.log.contains("autoconf.h:");
    if task.is_known && trace.only_preprocessed && !shows_header {
        world.symbols.narrow(world, command, &mut trace.observations);
    }
    let spoils_graph = trace.doubt.is_some() || matches!(trace.race, Some(Race::Used(_)));
    let race = trace.race.map(|race| match race {
        Race::Listed(path) => format!("it listed a folder while something else wrote {path:?} there"),
        Race::Used(path) => format!("something else wrote {path:?} while it ran"),
    });
    let record = Record {
        command: task.digest,
        status,
        observations: trace.observations,
        changes: trace.changes,
        log: leaf.log,
        milliseconds,
        peak_kilobytes: leaf.peak_kilobytes,
        config,
        given: Record::encode_given(request, environment),
    };
    // Even one that is not to be found again is kept, for a query to show.
    let blob = build.put(&codec::encode(&record))?;
    let started = Some(start.duration_since(build.start).as_millis() as u32);
    Ok(Some(Found { record, blob, started, not_stored: trace.doubt.or(race), spoils_graph }))
}

fn current_config(build: &Build<'_>) -> Option<Digest> {
    Some(build.stage.entry(&ViewPath::in_objects(CONFIG))?.file()?.digest)
}

struct Leaf<'a> {
    recorder: Recorder<'a>,
    log: Log,
    peak_kilobytes: Option<u64>,
    may_drive: bool,
    drives: bool,
}

impl Watcher for Leaf<'_> {
    fn access(&mut self, access: Access<'_>, caller: &Caller<'_>) -> Flow {
        self.recorder.access(access, caller);
        let starts_make = access.kind == Use::Execute && make::is_make(access.path);
        // Once it has written, it cannot start over; its make then runs as part of this action.
        self.drives |= self.may_drive && starts_make && !self.recorder.has_written();
        if self.drives { Flow::Stop } else { Flow::Continue }
    }

    fn doubt(&mut self, reason: String) {
        self.recorder.doubt(reason);
    }

    fn output(&mut self, stream: Stream, bytes: &[u8]) {
        self.log.push(stream, bytes);
    }

    fn peak_memory(&mut self, kilobytes: u64) {
        self.peak_kilobytes = Some(kilobytes);
    }
}
