//! The one path from a request to a result: look it up, or execute it and store it.

use kbh_rules::command::Command;
use kbh_rules::make::Environment;
use kbh_rules::secrets::PASSPHRASE;
use kbh_store::Digest;

use crate::ahead::Preloader;
use crate::build::{Build, Execution};
use crate::error::{Error, Result};
use crate::execute::{current_config, execute};
use crate::graph::{Footprint, Reply, Step, Tables};
use crate::journal::WriterId;
use crate::ledger::ActionSummary;
use crate::record::Record;
use crate::remote::{fetch, upload::Item};
use crate::report::{Reporter, Status};
use crate::request::{Origin, Request};
use crate::secrets::Privacy;
use crate::{codec, diagnose, fact, narrow};

/// How many sets of observations are kept for one command.
pub(crate) const KEPT_RESULTS: u32 = 32;

/// Exit statuses above this are a shell's word for a signal.
const LAST_EXIT_STATUS: u8 = 128;

/// A result, and what is known of how it came about.
pub(crate) struct ActionResult {
    pub(crate) record: Record,
    pub(crate) blob: Digest,
    /// `None` if it was looked up.
    pub(crate) run: Option<RunInfo>,
    /// If they were worked out ahead, the key and the footprint, in place of the record's observations.
    pub(crate) prepared: Option<(Digest, Footprint)>,
}

impl ActionResult {
    pub(crate) fn stored(record: Record, blob: Digest) -> Self {
        Self { record, blob, run: None, prepared: None }
    }
}

/// Of an execution.
pub(crate) struct RunInfo {
    /// In milliseconds from the build's start.
    pub(crate) started: u32,
    /// Why it is not to be stored.
    pub(crate) not_stored: Option<String>,
    /// The pass as a whole is not to be stored either.
    pub(crate) spoils_graph: bool,
    /// It opened the random source.
    pub(crate) is_random: bool,
    pub(crate) is_remote: bool,
}

/// A request with what it is given, and the digest of the two.
#[derive(Clone, Copy)]
pub(crate) struct Task<'a> {
    pub(crate) request: &'a Request,
    pub(crate) command: &'a Command,
    pub(crate) environment: &'a Environment,
    /// It starts only known programs, so `environment` is less than the request's.
    pub(crate) is_known: bool,
    pub(crate) digest: Digest,
}

impl<'a> Task<'a> {
    /// `narrowed` is the part of its variables that the request needs, if that is known.
    pub(crate) fn new(request: &'a Request, command: &'a Command, narrowed: Option<&'a Environment>) -> Self {
        let environment = narrowed.unwrap_or(&request.environment);
        let digest = request.digest(environment);
        Self { request, command, environment, is_known: narrowed.is_some(), digest }
    }

    /// A probe's exit status is its answer, unless it was killed.
    pub(crate) fn has_failed(&self, status: u8) -> bool {
        status != 0 && (self.request.origin != Origin::Probe || status > LAST_EXIT_STATUS)
    }

    /// Whether `record` is what running it now would give.
    pub(crate) fn holds(&self, build: &Build<'_>, record: &Record) -> bool {
        record.command == self.digest && record.observations.iter().all(|fact| build.view().holds(fact))
    }
}

/// Where a request comes from.
#[derive(Clone, Copy)]
pub(crate) struct Scope<'a> {
    pub(crate) build: &'a Build<'a>,
    pub(crate) tables: &'a Tables,
    pub(crate) ahead: Option<&'a Preloader>,
    /// The drivers that wait for the result, outermost first. With none, a stored result need not
    /// reach the disk yet.
    pub(crate) drivers: &'a [WriterId],
    pub(crate) is_replay: bool,
    /// Of what the drivers know, which may have gone into the request.
    pub(crate) privacy: Privacy,
}

impl<'a> Scope<'a> {
    pub(crate) fn new(build: &'a Build<'a>, tables: &'a Tables, is_replay: bool) -> Self {
        Self { build, tables, ahead: None, drivers: &[], is_replay, privacy: Privacy::Open }
    }

    /// Of a command that is given these variables.
    pub(crate) fn privacy_of(&self, environment: &Environment) -> Privacy {
        let has_passphrase = environment.contains_key(bstr::BStr::new(PASSPHRASE));
        self.privacy.max(if has_passphrase { Privacy::Derived } else { Privacy::Open })
    }
}

/// `None` if the command, before writing anything, turned out to start make.
pub(crate) fn perform(scope: Scope<'_>, request: &Request, command: &Command) -> Result<Option<Reply>> {
    let build = scope.build;
    let narrowed = narrow::environment(build.view(), request, command);
    let task = Task::new(request, command, narrowed.as_ref());
    let digest = task.digest;
    let _turn = build.session.turn(digest);
    let candidates = build.candidates(&digest);
    let found = match build.audit.get() {
        Some(audit) => audit.perform(scope, task)?,
        None => {
            look_up(scope, task, &candidates)?.map_or_else(|| execute(scope, task), |hit| Ok(Some(hit)))?
        }
    };
    let Some(ActionResult { record, blob, run, prepared }) = found else { return Ok(None) };
    let failed = task.has_failed(record.status);
    let work_out =
        || (fact::key(&digest, &record.observations), scope.tables.footprint(&record.observations));
    let (id, footprint) = prepared.unwrap_or_else(work_out);
    if let Some(RunInfo { started, ref not_stored, is_remote, .. }) = run {
        build
            .executed
            .lock()
            .insert(id, Execution { started, nearest: candidates.first().copied(), is_remote });
        match (not_stored, failed) {
            _ if build.audit.get().is_some() => {}
            (None, false) => {
                build.file(&digest, &blob, KEPT_RESULTS)?;
                build.upload(Item::Result(blob));
            }
            (None, true) if scope.is_replay => drop(build.failures.lock().insert(digest, blob)),
            _ => {}
        }
    }
    if failed {
        diagnose::note_failure(build, request, &record);
    }
    build.reporter.finished(1);
    let (kind, target) = request.describe(command);
    let mut step = Step::new(scope.tables, request, footprint, record.changes);
    let (captured, printed) = record.log.split(request.captured);
    step.log = printed.lasting();
    step.milliseconds = record.milliseconds;
    step.is_cacheable = !failed && !run.as_ref().is_some_and(|run| run.spoils_graph);
    step.privacy = record.privacy;
    let done = ActionSummary {
        id,
        kind,
        target,
        status: if failed { Status::Failed } else { Status::Cached },
        milliseconds: record.milliseconds,
        not_stored: run.as_ref().filter(|_| !failed).and_then(|run| run.not_stored.clone()),
        record: Some(blob),
        command_hash: Digest::of(command.text()).short(),
        derived: Vec::new(),
        started: None,
        previous_record: None,
        privacy: record.privacy,
        draw: record.draw,
        is_remote: false,
    };
    if let Some(draw) = done.draw.filter(|_| run.is_some() && build.audit.get().is_none()) {
        build.reporter.warning(&format!("{} {}", done.label(), draw.advice()));
    }
    step.actions.push(done);
    let printed = if run.is_some() || failed { printed } else { step.log.clone() };
    Ok(Some(Reply::new(step, record.status, captured, printed)))
}

/// Those of `candidates` whose observations hold.
pub(crate) fn holding<'a>(
    build: &'a Build<'_>,
    task: Task<'a>,
    candidates: impl IntoIterator<Item = Digest> + 'a,
) -> impl Iterator<Item = ActionResult> + 'a {
    let is_of_use = |record: &Record| record.privacy != Privacy::Unknown || !build.session.servers.sends();
    let holds = move |record: &Record| is_of_use(record) && task.holds(build, record);
    let load = move |blob| {
        Some(ActionResult::stored(Record::load(&build.session.store, &blob).filter(holds)?, blob))
    };
    candidates.into_iter().filter_map(load)
}

/// Finds a result whose observations hold, and applies its changes.
pub(crate) fn look_up(
    scope: Scope<'_>,
    task: Task<'_>,
    candidates: &[Digest],
) -> Result<Option<ActionResult>> {
    let build = scope.build;
    // A failure that a replay met is handed to make, to be reported without running twice.
    let failure = build.failures.lock().remove(&task.digest);
    let shared = std::iter::once_with(|| fetch::result(build, task, candidates).transpose()).flatten();
    let prepared = candidates.iter().filter_map(|&blob| scope.ahead?.take(build, task, blob));
    let loaded = holding(build, task, failure.into_iter().chain(candidates.iter().copied()));
    for found in prepared.chain(loaded).map(Ok).chain(shared) {
        let mut found = found?;
        let record = &mut found.record;
        // The first release's records lack what a query shows.
        let is_lacking = found.prepared.is_none() && record.given.is_empty();
        let config = is_lacking.then(|| current_config(build)).flatten();
        if scope.drivers.is_empty() {
            build.stage.note(&record.changes);
        } else {
            match build.stage.restore(&record.changes) {
                Err(Error::Lost) => continue,
                restored => restored?,
            }
        }
        if is_lacking {
            record.config = config;
            record.given = Record::encode_given(task.request, task.environment);
            found.blob = build.put(&codec::encode(record))?;
            build.file(&task.digest, &found.blob, KEPT_RESULTS)?;
        }
        build.session.store.touch(&found.blob);
        return Ok(Some(found));
    }
    Ok(None)
}
