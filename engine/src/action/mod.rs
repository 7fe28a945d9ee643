//! The one path from a request to a result, which planning, replaying and verifying all take.

mod diagnose;
pub(crate) mod resolver;

use std::sync::Arc;

use kbh_rules::command::Command;
use kbh_rules::{Problem, symbols};
use kbh_store::Digest;
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::action::resolver::{PendingAction, Policy, Resolver};
use crate::cache::KEPT_RESULTS;
use crate::cache::preload::Preloader;
use crate::cache::result::{ActionResult, RunInfo};
use crate::cache::upload::Upload;
use crate::exec::executor::{Attempt, ExecContext, Executor};
use crate::model::error::{Error, Result};
use crate::model::fact;
use crate::model::fact::Observation;
use crate::model::graph::{Reply, Step};
use crate::model::log::Log;
use crate::model::privacy::Privacy;
use crate::model::record::Record;
use crate::model::report::Status;
use crate::model::request::{Request, Task};
use crate::model::summary::ActionSummary;
use crate::model::tables::{Footprint, Tables};

/// Performs the actions of one build, and remembers what it did about each.
pub(crate) struct Actions<'a> {
    executor: &'a Executor<'a>,
    resolver: &'a dyn Resolver,
    executed: Executed,
    /// The records of the commands that failed in a replay, by the commands' digests.
    replay_failures: Mutex<FxHashMap<Digest, Digest>>,
    /// An error that explains the build's failure better than make's output does, should the build fail.
    likely_cause: Mutex<Option<Error>>,
    /// What the user can do about a failed command. It is still the recipe that has failed, so this is no error.
    advice: Mutex<Option<Problem>>,
    /// The actions whose output a replay has shown, in case make asks for them again.
    shown: Mutex<FxHashSet<Digest>>,
    /// In a run on a guess, the earlier actions whose results stand for their commands, whatever has changed since.
    assumed: &'a [ActionSummary],
}

/// The actions that a build has executed, by their ids. All its tries and executors share one.
#[derive(Clone, Default)]
pub(crate) struct Executed(Arc<Mutex<FxHashMap<Digest, Execution>>>);

/// What the ledger is told about an action that this build executed.
#[derive(Clone, Copy)]
struct Execution {
    /// When it started, in milliseconds from the build's start.
    started: u32,
    /// The newest stored result of the same command, whose observations did not hold.
    previous_record: Option<Digest>,
    is_remote: bool,
}

/// Says which pass a request belongs to, and which drivers of that pass are waiting for it.
#[derive(Clone, Copy)]
pub(crate) struct Scope<'a> {
    pub(crate) actions: &'a Actions<'a>,
    /// The tables of the plan in which the request becomes a step.
    pub(crate) tables: &'a Tables,
    pub(crate) preloader: Option<&'a Preloader>,
    pub(crate) is_replay: bool,
    pub(crate) context: ExecContext<'a>,
}

impl<'a> Scope<'a> {
    /// Makes the scope of a request that no driver is waiting for.
    pub(crate) fn new(actions: &'a Actions<'a>, tables: &'a Tables, is_replay: bool) -> Self {
        let context = ExecContext {
            executor: actions.executor,
            drivers: &[],
            privacy: Privacy::Open,
            shared_tmp: None,
        };
        Self { actions, tables, preloader: None, is_replay, context }
    }

    /// Returns the same scope for a request that may stem from something of this privacy.
    pub(crate) fn with_privacy(self, privacy: Privacy) -> Self {
        Self { context: ExecContext { privacy, ..self.context }, ..self }
    }
}

impl<'a> Actions<'a> {
    pub(crate) fn new(executor: &'a Executor<'a>, resolver: &'a dyn Resolver, executed: Executed) -> Self {
        Self {
            executor,
            resolver,
            executed,
            replay_failures: Default::default(),
            likely_cause: Default::default(),
            advice: Default::default(),
            shown: Default::default(),
            assumed: &[],
        }
    }

    /// Returns the actions of another `executor` of the same build. What it executes counts as this build's work,
    /// but its failures do not.
    pub(crate) fn beside(&self, executor: &'a Executor<'a>, assumed: &'a [ActionSummary]) -> Self {
        Self { assumed, ..Self::new(executor, self.resolver, self.executed()) }
    }

    pub(crate) fn executed(&self) -> Executed {
        self.executed.clone()
    }

    /// Says whether this build has executed `action`, and not found it in a cache.
    pub(crate) fn has_executed(&self, action: &ActionSummary) -> bool {
        self.executed.0.lock().contains_key(&action.id)
    }

    pub(crate) fn executor(&self) -> &'a Executor<'a> {
        self.executor
    }

    pub(crate) fn policy(&self) -> Policy {
        self.resolver.policy()
    }

    /// Looks for the reason why a command, or make itself, has failed with this `log` and these `observations`.
    pub(crate) fn diagnose(&self, request: &Request, log: &Log, observations: &[Observation]) {
        let (view, spec) = (self.executor.view(), self.executor.spec());
        let unusable = diagnose::foreign_program(spec, log, observations)
            .or_else(|| diagnose::missing_program(view, spec, request, log, observations));
        if let Some(cause) = unusable {
            self.note_likely_cause(cause);
        } else if let Some(problem) = diagnose::relative_include(view, request, log) {
            self.advice.lock().get_or_insert(problem);
        }
    }

    /// Keeps the first error that explains a failure better than make's output does.
    pub(crate) fn note_likely_cause(&self, cause: Error) {
        self.likely_cause.lock().get_or_insert(cause);
    }

    /// Says whether a failure of this build may have a cause outside its inputs, or comes with advice that no graph keeps.
    pub(crate) fn has_outside_cause(&self) -> bool {
        self.executor.has_chance_failure()
            || self.likely_cause.lock().is_some()
            || self.advice.lock().is_some()
    }

    /// Takes the advice about a failed command, if there is any.
    pub(crate) fn take_advice(&self) -> Option<Problem> {
        self.advice.lock().take()
    }

    /// Takes the error that explains why the build failed, if one is known.
    pub(crate) fn take_likely_cause(&self) -> Option<Error> {
        self.likely_cause.lock().take()
    }

    /// Shows what a command printed. If a replay is given up, make asks for the same actions again, and what
    /// the replay has shown of them is not shown a second time.
    pub(crate) fn show(&self, reply: &Reply, is_replay: bool) {
        let was_shown = match &reply.step.actions[..] {
            [action] if is_replay => !self.shown.lock().insert(action.id) && action.status == Status::Failed,
            [action] => self.shown.lock().remove(&action.id),
            _ => false,
        };
        if reply.step.actions.iter().any(|action| action.status == Status::Failed) {
            self.executor.reporter().failing();
        }
        if !was_shown {
            reply.printed.show(self.executor.reporter());
        }
    }

    /// Returns each distinct one of `actions` once, with what this build did about it. A graph has every
    /// action as cached, since it serves other builds too.
    pub(crate) fn summarize(&self, mut actions: Vec<ActionSummary>) -> Vec<ActionSummary> {
        let (mut ids, executed) = (FxHashSet::default(), self.executed.0.lock());
        ids.reserve(actions.len());
        actions.retain(|action| ids.insert(action.id));
        let in_this_build = |action: ActionSummary| match executed.get(&action.id) {
            Some(&Execution { started, previous_record, is_remote }) => ActionSummary {
                status: if action.status == Status::Cached { Status::Executed } else { action.status },
                started: Some(started),
                previous_record,
                is_remote,
                ..action
            },
            None => ActionSummary {
                not_stored: None,
                is_remote: action.record.is_some_and(|blob| self.executor.cache().has_fetched(&blob)),
                ..action
            },
        };
        actions.into_iter().map(in_this_build).collect()
    }
}

/// Gets the result of `request` from the resolver, keeps it if it is new, and makes a step of it.
pub(crate) fn perform(scope: Scope<'_>, request: &Request, command: &Command) -> Result<Attempt<Reply>> {
    scope.context.with_fewest(request, command, |task| perform_task(scope, request, task))
}

/// `request` has all that make would give the command. The step keeps that, since a replay may need more than `task` has.
fn perform_task(scope: Scope<'_>, request: &Request, task: Task<'_>) -> Result<Attempt<Reply>> {
    let (actions, executor) = (scope.actions, scope.context.executor);
    if let Some(assumed) = actions.assumed.iter().find(|action| action.command_hash == command_hash(task)) {
        return assume(scope, request, assumed).map(Attempt::Finished);
    }
    let _turn = executor.session().turn(task.digest);
    let candidates = executor.cache().candidates(&task.digest);
    if candidates.is_empty() && executor.cache().needs_all_variables(task) {
        return Ok(Attempt::NeedsAllVariables);
    }
    let failure = actions.replay_failures.lock().remove(&task.digest);
    let pending = PendingAction {
        context: scope.context,
        task,
        candidates: &candidates,
        failure,
        preloader: scope.preloader,
    };
    let attempt = actions.resolver.resolve(&pending)?;
    if let Attempt::NeedsAllVariables = attempt {
        executor.cache().note_escape(&task.digest)?;
    }
    attempt.and_then(|mut result| {
        let observations = &result.record.observations;
        let work_out = || (fact::key(&task.digest, observations), scope.tables.footprint(observations));
        let (id, footprint) = result.preloaded.take().unwrap_or_else(work_out);
        let summary = summary_of(task, id, &result);
        executor.cache().note_use(&result.blob);
        scope.context.note_names(task.command, result.record.privacy, &result.record.changes);
        if let Some(run) = &result.run {
            tracing::debug!(action = summary.label(), %id, status = result.record.status, run.not_stored, "executed");
            let (started, previous_record) = (run.started, candidates.first().copied());
            actions.executed.0.lock().insert(id, Execution { started, previous_record, is_remote: run.is_remote });
            if actions.policy().keeps_results {
                keep(scope, task, result.blob, run, &summary)?;
            }
        } else {
            tracing::trace!(action = summary.label(), %id, "found in the cache");
        }
        executor.finder().review_action(executor.view(), &result.record.observations, summary.status == Status::Failed)?;
        if summary.status == Status::Failed {
            match result.run.as_ref().and_then(|run| run.trouble.clone()) {
                Some(trouble) => actions.note_likely_cause(trouble),
                None => actions.diagnose(task.request, &result.record.log, &result.record.observations),
            }
        }
        executor.reporter().finished(1);
        Ok(reply(scope, request, footprint, result, summary))
    })
}

/// Answers `request` with the result of an earlier `action`, without a look at what that observed.
fn assume(scope: Scope<'_>, request: &Request, action: &ActionSummary) -> Result<Reply> {
    let (view, blob) = (scope.context.executor.view(), action.record.ok_or(Error::Lost)?);
    let record = Record::load(scope.context.executor.cache().store(), &blob).ok_or(Error::Lost)?;
    view.stage().restore(&record.changes)?;
    Ok(reply(scope, request, scope.tables.footprint(&[]), ActionResult::stored(record, blob), action.clone()))
}

fn command_hash(task: Task<'_>) -> u32 {
    Digest::of(task.command.text()).short()
}

/// Makes the record in `blob`, of a command that has just run, available to later lookups if it may be.
fn keep(
    scope: Scope<'_>,
    task: Task<'_>,
    blob: Digest,
    run: &RunInfo,
    summary: &ActionSummary,
) -> Result<()> {
    let executor = scope.context.executor;
    match (&run.not_stored, summary.status == Status::Failed) {
        (None, false) => {
            executor.cache().index(&task.digest, &blob, KEPT_RESULTS)?;
            executor.cache().upload(Upload::Result(blob));
        }
        (None, true) if scope.is_replay => {
            scope.actions.replay_failures.lock().insert(task.digest, blob);
        }
        _ => {}
    }
    // Hundreds of compiles may draw constants, so the build names those in one line at its end.
    if let Some(draw) = summary.draw.filter(|draw| draw.is_secret()) {
        executor.reporter().warning(&format!("{} {}", summary.label(), draw.advice()));
    }
    Ok(())
}

fn summary_of(
    task: Task<'_>,
    id: Digest,
    ActionResult { record, blob, run, .. }: &ActionResult,
) -> ActionSummary {
    let (failed, (kind, target)) = (task.has_failed(record.status), task.request.describe(task.command));
    ActionSummary {
        id,
        kind,
        target,
        status: if failed { Status::Failed } else { Status::Cached },
        milliseconds: record.milliseconds,
        not_stored: run.as_ref().filter(|_| !failed).and_then(|run| run.not_stored.clone()),
        record: Some(*blob),
        command_hash: command_hash(task),
        derived: Vec::new(),
        started: None,
        previous_record: None,
        privacy: record.privacy,
        draw: record.draw,
        is_remote: false,
    }
}

fn reply(
    scope: Scope<'_>,
    request: &Request,
    footprint: Footprint,
    ActionResult { record, run, .. }: ActionResult,
    summary: ActionSummary,
) -> Reply {
    let (failed, has_run) = (summary.status == Status::Failed, run.is_some());
    let header = || scope.context.executor.view().object_digest(symbols::HEADER);
    let mut step = Step::new(scope.tables, request, footprint, record.changes, header);
    let (captured, printed) = record.log.split(request.captured);
    step.log = printed.lasting();
    step.milliseconds = record.milliseconds;
    step.uncacheable = run.filter(|run| run.spoils_graph).and_then(|run| run.not_stored);
    step.is_cacheable = !failed && step.uncacheable.is_none();
    step.privacy = record.privacy;
    step.actions.push(summary);
    let printed = if has_run || failed { printed } else { step.log.clone() };
    Reply::new(request, step, record.status, captured, printed)
}
