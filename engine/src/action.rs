//! The one path from a request to a result: look it up, or execute it and store it.

use std::time::Instant;

use kbh_rules::command::Command;
use kbh_rules::make::{self, Environment};
use kbh_sandbox::{Access, Caller, Flow, Stream, Use, Watcher};
use kbh_store::Digest;
use serde::{Deserialize, Serialize};

use crate::build::Build;
use crate::error::{Error, Result};
use crate::fact::{self, Change, Depth, Observation};
use crate::graph::{Reply, Step, Tables};
use crate::journal::Writer;
use crate::recorder::{Race, Recorder};
use crate::report::{Action, Log, Status};
use crate::request::{Origin, Request};
use crate::{codec, diagnose, narrow};

/// How many sets of observations are kept for one command.
const KEPT_RESULTS: u32 = 32;

/// Exit statuses above this are a shell's word for a signal.
const LAST_EXIT_STATUS: u8 = 128;

/// What a command did, given what it observed.
#[derive(Serialize, Deserialize)]
pub(crate) struct Record {
    /// The index is not trusted to have filed it under the right one.
    command: Digest,
    status: u8,
    pub(crate) observations: Vec<Observation>,
    changes: Vec<Change>,
    pub(crate) log: Log,
    milliseconds: u32,
}

#[derive(Default)]
struct Distrust {
    /// Why a record is not to be stored.
    not_stored: Option<String>,
    /// The pass as a whole is not to be stored either.
    spoils_graph: bool,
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
    let _turn = build.session.turn(digest);
    let (record, executed, Distrust { not_stored, spoils_graph }) = match look_up(scope, &digest)? {
        Some(record) => (record, false, Distrust::default()),
        None => match execute(scope, request, command, digest, environment, narrowed.is_some())? {
            Some((record, distrust)) => (record, true, distrust),
            None => return Ok(None),
        },
    };
    let failed = record.status != 0 && (request.origin != Origin::Probe || record.status > LAST_EXIT_STATUS);
    let id = fact::key(&digest, &record.observations);
    if executed {
        build.executed.lock().insert(id);
        match (&not_stored, failed) {
            (Some(_), _) => {}
            (None, false) => build.file(&digest, &codec::encode(&record), KEPT_RESULTS)?,
            (None, true) if scope.is_replay => {
                drop(build.failures.lock().insert(digest, codec::encode(&record)))
            }
            (None, true) => {}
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
    let status = if failed { Status::Failed } else { Status::Cached };
    let not_stored = not_stored.filter(|_| !failed);
    step.actions.push(Action { id, kind, target, status, milliseconds: record.milliseconds, not_stored });
    let printed = if executed || failed { printed } else { step.log.clone() };
    Ok(Some(Reply::new(step, record.status, captured, printed)))
}

/// Finds a result whose observations hold, and applies its changes.
fn look_up(scope: Scope<'_>, command: &Digest) -> Result<Option<Record>> {
    let (build, world) = (scope.build, scope.build.world());
    // A failure that a replay met is handed to make, to be reported without running twice.
    let failure = build.failures.lock().remove(command);
    let stored = build.candidates(command).into_iter().filter_map(|blob| build.session.store.get(&blob));
    for record in failure.into_iter().chain(stored).filter_map(|bytes| codec::decode::<Record>(&bytes)) {
        if record.command != *command
            || !record.observations.iter().all(|observation| world.holds(observation))
        {
            continue;
        }
        if scope.drivers.is_empty() {
            world.stage.note(&record.changes);
            return Ok(Some(record));
        }
        match world.stage.restore(&record.changes) {
            Err(Error::Lost) => {}
            restored => return restored.map(|()| Some(record)),
        }
    }
    Ok(None)
}

fn execute(
    scope: Scope<'_>,
    request: &Request,
    command: &Command,
    digest: Digest,
    environment: &Environment,
    is_known: bool,
) -> Result<Option<(Record, Distrust)>> {
    let (build, world) = (scope.build, scope.build.world());
    let sandbox = build.sandbox()?;
    let _slot = build.session.slot();
    build.reporter.executing(command.text());
    let start = Instant::now();
    let recorder = Recorder::begin(world, &request.folder, &command.guarded_folders())?;
    let mut leaf =
        Leaf { recorder, log: Log::default(), may_drive: request.origin != Origin::Tool, drives: false };
    let status = sandbox.run(&request.for_sandbox(environment, &[]), &mut leaf)?;
    let milliseconds = start.elapsed().as_millis() as u32;
    let mut trace = leaf.recorder.finish(scope.drivers, Depth::Size)?;
    if leaf.drives {
        return Ok(None);
    }
    // A message that points into the header has its line numbers, which every symbol moves.
    if is_known && trace.only_preprocessed && !command.shows_all_macros() && !leaf.log.contains("autoconf.h:")
    {
        world.symbols.narrow(world, command, &mut trace.observations);
    }
    let spoils_graph = trace.doubt.is_some() || matches!(trace.race, Some(Race::Used(_)));
    let race = trace.race.map(|race| match race {
        Race::Listed(path) => format!("it listed a folder while something else wrote {path:?} there"),
        Race::Used(path) => format!("something else wrote {path:?} while it ran"),
    });
    let (observations, changes, log) = (trace.observations, trace.changes, leaf.log);
    let record = Record { command: digest, status, observations, changes, log, milliseconds };
    Ok(Some((record, Distrust { not_stored: trace.doubt.or(race), spoils_graph })))
}

struct Leaf<'a> {
    recorder: Recorder<'a>,
    log: Log,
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
}
