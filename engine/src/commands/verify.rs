//! `kbh verify`: runs a build's actions again, and names the first that give something else.
//!
//! After each comparison the recorded outputs are put back. So every action is tried on the inputs
//! that it had, and one that merely follows from a difference shows none.

use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::time::Duration;

use kbh_rules::command::Kind;
use kbh_sandbox::Stream;
use kbh_store::{Digest, Store};
use parking_lot::Mutex;
use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};
use serde::Serialize;

use crate::action::resolver::{PendingAction, Policy, Resolver};
use crate::build::run::{self, Progress};
use crate::build::{self, Build, built, kernel};
use crate::cache::result::ActionResult;
use crate::commands::binary_diff::{self, BinaryDiff};
use crate::exec::executor::Attempt;
use crate::model::error::{Error, MakeOutcome, Result};
use crate::model::fact::{self, Change, Entry, Fact, Observation, Tree};
use crate::model::graph::Head;
use crate::model::path::{self, CONFIG, OBJECTS, ViewPath, short};
use crate::model::randomness::Randomness;
use crate::model::record::Record;
use crate::model::report::Reporter;
use crate::model::request::Task;
use crate::model::summary::ActionSummary;
use crate::objtree::ledger::{BuildEntry, Ledger};
use crate::session::Session;

/// What `kbh verify` found.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Verdict {
    /// How many actions were run again and compared.
    pub checked: usize,
    pub differences: Vec<Finding>,
    /// The files of the object tree that someone has changed or removed since the build.
    pub edited: Vec<String>,
    /// How many results and graphs the store has dropped.
    pub evicted: usize,
}

/// One result that came out differently when its action ran again.
#[derive(Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// The action's label. It is `None` if a script that starts make wrote the file, or an action whose
    /// record is gone.
    pub action: Option<String>,
    pub id: Option<String>,
    /// The file that differs, relative to the object tree. It is `None` if the exit status differs, or
    /// what the action told make.
    pub file: Option<String>,
    pub member: Option<String>,
    pub sections: Vec<String>,
    pub offset: Option<usize>,
    /// The likely cause: `clock`, `random source`, `generated key` or `threads`.
    pub cause: Option<&'static str>,
    pub help: Option<&'static str>,
}

/// The resolver of `kbh verify`. It executes each chosen action, and compares the result with the recorded
/// one.
pub(crate) struct Audit {
    /// The records that the build used, by the digests of their commands.
    records: FxHashMap<Digest, Vec<Digest>>,
    /// The actions that are to run again, by the blobs of their records.
    chosen: FxHashMap<Digest, ActionSummary>,
    comparisons: Mutex<Comparisons>,
}

#[derive(Default)]
struct Comparisons {
    /// The outputs of the actions that had no record to be compared with, mostly because one of their
    /// inputs differed.
    followers: FxHashSet<ViewPath>,
    checked: FxHashSet<Digest>,
    /// Each finding, after the digest of its action's command and the action's id.
    findings: Vec<(Digest, Digest, Finding)>,
}

/// Does all of [`Session::verify`].
pub(crate) fn verify(
    session: &Session,
    root: &Path,
    sample: Option<usize>,
    reporter: &dyn Reporter,
) -> Result<MakeOutcome<Verdict>> {
    let ledger = Ledger::read(root)?;
    let run = subject(&ledger, root)?;
    let spec = session.spec(&run.saved_invocation.open(root).invocation, reporter)?;
    build::enter(session, &spec, reporter, |build| {
        let head = kernel::current_head(build, run)?;
        let edited = built::edited(build, &head);
        if let Some(config) = edited.iter().find(|path| path.object() == Some(CONFIG.as_ref())) {
            return Err(kernel::has_changed(build, config));
        }
        let actions = if ledger.last(root)?.graph == run.graph { &ledger.actions } else { &head.actions };
        reporter.expect(actions.len());
        let audit = Audit::new(&session.store, actions, sample, |_| true);
        let (progress, failure) = audit.run(build)?;
        let Comparisons { followers, checked, findings } = std::mem::take(&mut *audit.comparisons.lock());
        let made = progress.passes.last().filter(|made| made.ok);
        if made.is_none() && findings.is_empty() {
            return failure;
        }
        let rest = made.and_then(|made| unexplained(build.store(), &head, &made.tree, &followers));
        let wrong_graph = run.graph.filter(|_| rest.is_some());
        let evicted = evict(build.store(), &audit, &findings, wrong_graph)?;
        let differences = findings.into_iter().map(|(.., finding)| finding).chain(rest).collect();
        let edited = edited.iter().map(|path| short(path)).collect();
        Ok(MakeOutcome::Succeeded(Verdict { checked: checked.len(), differences, edited, evicted }))
    })
}

/// Runs those of a current build's `actions` again whose record `is_chosen` accepts, and returns the differences. The store
/// keeps its results.
pub(crate) fn repeat(
    build: &Build<'_>,
    actions: &[ActionSummary],
    is_chosen: impl Fn(&Record) -> bool + Sync,
) -> Result<MakeOutcome<Vec<Finding>>> {
    let audit = Audit::new(build.store(), actions, None, is_chosen);
    if !audit.chosen.is_empty() {
        let (progress, failure) = audit.run(build)?;
        if !progress.passes.last().is_some_and(|made| made.ok) {
            return failure;
        }
    }
    let findings = audit.comparisons.into_inner().findings;
    Ok(MakeOutcome::Succeeded(findings.into_iter().map(|(.., finding)| finding).collect()))
}

/// Chooses the build to verify: the last one, or if that cannot be repeated from the ledger, the kernel
/// that it worked on.
fn subject<'l>(ledger: &'l Ledger, root: &Path) -> Result<&'l BuildEntry> {
    let last = ledger.last(root)?;
    let run = if last.is_partly_noted {
        ledger.kernel.as_ref().filter(|run| !run.is_partly_noted)
    } else {
        Some(last)
    };
    run.filter(|_| last.ok).ok_or_else(|| {
        let what = format_args!("the last build in {} cannot be verified", root.display());
        let why = if last.ok { "it installed something" } else { "it failed" };
        Error::input(what, why, "run `kbh build`, and try again")
    })
}

impl Audit {
    /// Chooses a `sample` of the `actions` whose record `is_eligible` accepts, or all of those.
    fn new(
        store: &Store,
        actions: &[ActionSummary],
        sample: Option<usize>,
        is_eligible: impl Fn(&Record) -> bool + Sync,
    ) -> Self {
        let with_command = |action: &ActionSummary| {
            let record = Record::load(store, &action.record?)?;
            Some((record.command, action.record?, is_eligible(&record).then(|| action.clone())))
        };
        let known: Vec<_> = actions.par_iter().filter_map(with_command).collect();
        let mut records = FxHashMap::<_, Vec<_>>::default();
        known.iter().for_each(|&(command, blob, _)| records.entry(command).or_default().push(blob));
        let mut chosen =
            Vec::from_iter(known.into_iter().filter_map(|(_, blob, action)| Some((blob, action?))));
        let chance = RandomState::new();
        chosen.sort_by_key(|(blob, action)| (action.kind == Kind::Probe, chance.hash_one(blob)));
        chosen.truncate(sample.unwrap_or(usize::MAX));
        Self { records, chosen: chosen.into_iter().collect(), comparisons: Mutex::default() }
    }

    /// Runs the build's passes. Returns how far they came, and the answer to give if that is not far enough.
    fn run<T>(&self, build: &Build<'_>) -> Result<(Progress, Result<MakeOutcome<T>>)> {
        // If this ran within the same second as the build, an action that reads the clock would not show.
        std::thread::sleep(Duration::from_secs(1));
        let mut progress = Progress::default();
        let failure =
            build.with_resolver(self, |build| run::run(build, &mut progress).map(|()| build.failure()))?;
        Ok((progress, failure))
    }
}

impl Resolver for Audit {
    fn policy(&self) -> Policy {
        Policy { takes_shortcuts: false, keeps_results: false }
    }

    fn resolve(&self, action: &PendingAction<'_>) -> Result<Attempt<ActionResult>> {
        let (task, view, cache) =
            (action.task, action.context.executor.view(), action.context.executor.cache());
        let candidates = self.records.get(&task.digest).map_or(&[][..], Vec::as_slice);
        // Python lists its working directory, whose names depend on which jobs have ended. It is still the same action.
        let is_same = |seen: &Observation| {
            matches!(seen.1, Fact::Listing(_)) && path::within(&seen.0, OBJECTS) || view.holds(seen)
        };
        let apart_from_listings = |&blob: &Digest| {
            let record =
                Record::load(cache.store(), &blob).filter(|record| record.observations.iter().all(is_same));
            Some(ActionResult::stored(record?, blob))
        };
        let recorded = cache.valid_results(view, task, candidates.iter().copied()).next();
        let recorded = recorded.or_else(|| candidates.iter().find_map(apart_from_listings));
        let is_due = |old: &ActionResult| {
            self.chosen.contains_key(&old.blob) && self.comparisons.lock().checked.insert(old.blob)
        };
        let Some(old) = recorded.filter(is_due) else {
            if let Some(hit) = action.look_up(candidates)? {
                return Ok(Attempt::Finished(hit));
            }
            return action.execute()?.and_then(|ran| {
                let files = fact::files(&ran.record.changes).map(|(path, _)| path.clone());
                self.comparisons.lock().followers.extend(files);
                Ok(ran)
            });
        };
        let new = match action.execute()? {
            Attempt::Finished(new) => new,
            unfinished => return Ok(unfinished),
        };
        let Some(finding) = compare(cache.store(), task, &old.record, &new) else {
            return Ok(Attempt::Finished(new));
        };
        let action = &self.chosen[&old.blob];
        let finding = Finding { action: Some(action.label()), id: Some(action.id.to_string()), ..finding };
        self.comparisons.lock().findings.push((task.digest, action.id, finding));
        let was_absent =
            |path: &ViewPath| new.record.observations.contains(&Observation(path.clone(), Fact::Absent));
        let extra = fact::files(&new.record.changes).map(|(path, _)| path).filter(|path| was_absent(path));
        let undone: Vec<_> = extra.map(|path| (path.clone(), None)).collect();
        match view.stage().restore(&undone).and_then(|()| view.stage().restore(&old.record.changes)) {
            Err(Error::Lost) => view.stage().restore(&new.record.changes).map(|()| Attempt::Finished(new)),
            restored => restored.map(|()| Attempt::Finished(old)),
        }
    }
}

/// Describes how `new` differs from `old`. Returns `None` if the action did the same again.
fn compare(store: &Store, task: Task<'_>, old: &Record, new: &ActionResult) -> Option<Finding> {
    let tree = |changes: &[Change]| {
        Tree::from_iter(changes.iter().filter_map(|(path, entry)| Some((path.clone(), entry.clone()?))))
    };
    let (before, now) = (tree(&old.changes), tree(&new.record.changes));
    let target = path::absolute(&task.request.directory, &task.request.target);
    let file = differing(&before, &now).min_by_key(|path| (path[..] != target, short(path).contains("/.")));
    let answers = [old, &new.record].map(|record| {
        let captured = record.log.clone().split(task.request.captured).0;
        [captured.text(Stream::Stdout), captured.text(Stream::Stderr)].concat()
    });
    let (finding, is_time) = match file {
        _ if old.status != new.record.status => (Finding::default(), false),
        Some(path) => of_file(store, path, &before, &now),
        None if answers[0] != answers[1] => {
            (Finding::default(), binary_diff::compare(&answers[0], &answers[1]).is_time)
        }
        None => return None,
    };
    let ran = |name: &str| {
        new.record
            .observations
            .iter()
            .any(|seen| matches!(seen.1, Fact::Content(_, true)) && seen.0.ends_with(name.as_bytes()))
    };
    let (cause, help) = match new.record.draw {
        Some(Randomness::Key) => ("generated key", Randomness::Key.advice()),
        Some(draw) => ("random source", draw.advice()),
        None if is_time || ran("/date") => ("clock", "reads the clock; have it use $KBUILD_BUILD_TIMESTAMP"),
        None if ran("/pahole") => (
            "threads",
            "runs pahole, whose threads may reorder its output; use one with reproducible_build, or give it -j1",
        ),
        None if new.run.as_ref().is_some_and(|run| run.is_random)
            || ["/shuf", "/mktemp", "/uuidgen", "/openssl"].into_iter().any(ran) =>
        {
            ("random source", "takes random numbers; give it a fixed seed")
        }
        None => return Some(finding),
    };
    Some(Finding { cause: Some(cause), help: Some(help), ..finding })
}

/// Lists the files and links that differ between two trees.
fn differing<'t>(old: &'t Tree, new: &'t Tree) -> impl Iterator<Item = &'t ViewPath> {
    let essence = |tree: &Tree, path: &ViewPath| match tree.get(path)? {
        Entry::Folder => None,
        Entry::Link(target) => Some((Digest::of(target), 0)),
        Entry::File(file) => Some((file.digest, file.mode)),
    };
    old.keys().chain(new.keys()).filter(move |path| essence(old, path) != essence(new, path))
}

/// Describes how the file at `path` differs between two trees, and says whether the difference looks like
/// a time.
fn of_file(store: &Store, path: &ViewPath, old: &Tree, new: &Tree) -> (Finding, bool) {
    let finding = Finding { file: Some(short(path)), ..Finding::default() };
    let [old, new] = [old, new].map(|tree| store.get(&tree.get(path)?.file()?.digest));
    let Some((old, new)) = old.zip(new).filter(|(old, new)| old != new) else { return (finding, false) };
    let BinaryDiff { member, sections, offset, is_time } = binary_diff::compare(&old, &new);
    (Finding { member, sections, offset: Some(offset), ..finding }, is_time)
}

/// Finds the first file in which the final trees differ, although every difference of an action was
/// undone. A driver must have written it.
fn unexplained(store: &Store, head: &Head, tree: &Tree, followers: &FxHashSet<ViewPath>) -> Option<Finding> {
    let rank = |path: &&ViewPath| {
        let wrote = |action: &ActionSummary| {
            action.derived.contains(path) || path::absolute(OBJECTS, &action.target) == path[..]
        };
        (followers.contains(*path), head.actions.iter().position(wrote).unwrap_or(usize::MAX))
    };
    let (finding, is_time) = of_file(store, differing(&head.tree, tree).min_by_key(rank)?, &head.tree, tree);
    Some(Finding { cause: is_time.then_some("clock"), ..finding })
}

/// Drops the results that differed, and every graph that would bring one of them back.
fn evict(
    store: &Store,
    audit: &Audit,
    wrong: &[(Digest, Digest, Finding)],
    graph: Option<Digest>,
) -> Result<usize> {
    if wrong.is_empty() && graph.is_none() || store.is_read_only() {
        return Ok(0);
    }
    let (commands, ids): (FxHashSet<_>, FxHashSet<_>) =
        wrong.iter().map(|&(command, id, _)| (command, id)).unzip();
    let is_wrong = |key: &Digest, blob: &Digest| match commands.contains(key) {
        true => Record::load(store, blob)
            .is_some_and(|record| ids.contains(&fact::key(key, &record.observations))),
        false if graph == Some(*blob) => true,
        false => Head::load(store, blob)
            .is_some_and(|head| head.actions.iter().any(|action| ids.contains(&action.id))),
    };
    let records = audit.chosen.iter().filter(|(_, action)| ids.contains(&action.id));
    records
        .map(|(blob, _)| blob)
        .chain(&graph)
        .try_for_each(|blob| store.reject(blob))
        .map_err(Error::writing(store.path()))?;
    store.forget(is_wrong).map_err(Error::writing(store.path()))
}
