//! Answers a sub-make with the steps that it had in an earlier plan, without starting it.
//!
//! make would ask for the same steps again if its command is the same and all that it observed still holds. Each
//! of those steps would then be found in the cache if its own observations hold. Both are checked here, for the
//! sub-make and all below it, before anything is changed. If a check fails, make is started, and the sub-makes
//! that it starts are tried in their turn. So are its recipes, which spares loading their records. Nothing is ever
//! executed here.

use std::fmt;
use std::sync::Arc;

use bstr::BString;
use kbh_rules::make_symbols::{self, Differences};
use kbh_rules::symbols;
use kbh_store::{Digest, KeyHasher, Store};
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};
use typed_index_collections::TiVec;

use crate::action::Scope;
use crate::model::codec::REVISION;
use crate::model::error::{Error, Result};
use crate::model::fact::{self, Change, Entry, Fact, File, Observation};
use crate::model::graph::{self, Plan, Reply, Step};
use crate::model::id_set::IdSet;
use crate::model::log::Log;
use crate::model::path::{self, ViewPath};
use crate::model::privacy::Privacy;
use crate::model::request::{Origin, Request};
use crate::model::sub_make::{NamedSymbols, SubMake};
use crate::model::tables::{FactId, InputId, MakeId, PathId, StepId, SymbolId, Tables};
use crate::pass::plan::lull::SlowLister;
use crate::pass::plan::recording::{Branch, Recording};
use crate::view::View;
use crate::view::journal::JournalMark;

/// Returns the digest by which a sub-make is recognized in another plan.
pub(crate) fn key(request: &Request) -> Digest {
    KeyHasher::new("sub-make").number(REVISION.into()).digest(&request.digest(&request.environment)).finish()
}

/// A stored plan of any configuration and targets. Its ids refer to the tables of the pass that is being planned.
pub(crate) struct EarlierPlan {
    steps: TiVec<StepId, Step>,
    makes: TiVec<MakeId, SubMake>,
    families: TiVec<MakeId, Family>,
    by_key: FxHashMap<Digest, Vec<MakeId>>,
    /// The steps that can be checked here, by their [exchanges](Step::exchange).
    by_exchange: FxHashMap<Digest, StepId>,
    slow_listers: FxHashMap<StepId, SlowLister>,
    facts: TiVec<FactId, Observation>,
    /// The path of each of `facts`.
    paths: TiVec<FactId, PathId>,
    symbols: TiVec<SymbolId, BString>,
    /// The symbols that differ between two versions of a configuration file, by the digests of those.
    changed_symbols: Mutex<FxHashMap<[Digest; 2], Arc<IdSet<SymbolId>>>>,
}

/// What one sub-make asked for.
#[derive(Clone, Default)]
struct Family {
    steps: Vec<StepId>,
    children: Vec<MakeId>,
    /// Why it must be started whatever `/obj` holds, if it must.
    refusal: Option<Refusal>,
}

/// Why a sub-make is started. Each holds for the sub-make itself, or for a make or a step below it.
#[derive(Clone)]
pub(crate) enum Refusal {
    NoPlan,
    Unknown,
    DidMoreThanPlan,
    /// The named step starts make, or another job disturbed it, so what it observed in `/obj` cannot be checked here.
    Unchecked(String),
    /// All else holds, but this step would find other names in that directory.
    Listing(StepId, ViewPath),
    Private,
    Changed(ViewPath),
    Symbol(BString),
    OutOfOrder(ViewPath),
    Contested,
    Lost,
}

type Verdict<T = ()> = std::result::Result<T, Refusal>;

/// What has come of answering a sub-make from the earlier plan.
pub(crate) enum Takeover {
    Done,
    Refused(Refusal),
}

/// The two files that give the configuration to make and to the preprocessor.
#[derive(Clone, Copy)]
enum ConfigFile {
    ForMake,
    Header,
}

impl EarlierPlan {
    /// Checks the part of `plan` that lies outside `/obj`. The rest can be checked only when make comes to it.
    pub(crate) fn new(view: &View<'_>, plan: Plan, tables: &Tables) -> Self {
        let inputs = tables.inputs.values();
        let stale = IdSet::from_iter(view.broken(&inputs.raw).map(Into::into));
        let refusal = |own: &IdSet<InputId>, privacy| match own.intersects(&stale) {
            true => own.intersection(&stale).iter().next().map(|id| Refusal::Changed(inputs[id].0.clone())),
            false => (privacy != Privacy::Open).then_some(Refusal::Private),
        };
        let (steps, makes) = (TiVec::<StepId, _>::from(plan.steps), TiVec::<MakeId, _>::from(plan.makes));
        let mut families = TiVec::<MakeId, _>::from(vec![Family::default(); makes.len()]);
        let mut by_exchange = FxHashMap::default();
        for (id, step) in steps.iter_enumerated() {
            let is_stored = step.actions.iter().all(|action| action.not_stored.is_none());
            let unchecked = || (step.is_driver || !is_stored).then(|| Refusal::Unchecked(step.label()));
            let own = refusal(&step.inputs, step.privacy).or_else(unchecked);
            by_exchange.extend(own.is_none().then_some((step.exchange, id)));
            if let Some(family) = step.make.map(|make| &mut families[make]) {
                family.steps.push(id);
                family.refusal = family.refusal.take().or(own);
            }
        }
        let mut by_key = FxHashMap::<_, Vec<_>>::default();
        // A child has a higher id than its parent, so its refusal is known by the time of the parent's turn.
        for (id, make) in makes.iter_enumerated().rev() {
            let own =
                make.key.map_or(Some(Refusal::DidMoreThanPlan), |_| refusal(&make.inputs, make.privacy));
            let refusal = own.or(families[id].refusal.take());
            families[id].refusal.clone_from(&refusal);
            if let Some(parent) = make.parent.map(|parent| &mut families[parent]) {
                parent.children.push(id);
                parent.refusal = parent.refusal.take().or(refusal);
            }
            make.key.iter().for_each(|&key| by_key.entry(key).or_default().push(id));
        }
        let facts = tables.facts.values();
        let paths = tables.paths.ids(facts.iter().map(|Observation(path, _)| path)).into();
        let (symbols, changed_symbols) = (tables.symbols.values(), Mutex::default());
        let slow_listers =
            steps.iter_enumerated().filter_map(|(id, step)| Some((id, SlowLister::of(step)?))).collect();
        Self {
            steps,
            makes,
            families,
            by_key,
            by_exchange,
            slow_listers,
            facts,
            paths,
            symbols,
            changed_symbols,
        }
    }

    /// Lists the records that are sure to be looked up, if make asks for the same as before.
    pub(crate) fn expected_records(&self) -> Vec<Digest> {
        let is_asked_for = |step: &&Step| step.make.is_none_or(|make| self.families[make].refusal.is_some());
        // The link script's records are huge, and nearly every change that needs a plan outdates them.
        let is_likely_to_hold = |step: &&Step| !step.is_driver;
        let needs_record = |step: &&Step| {
            step.request.origin == Origin::Probe || !self.by_exchange.contains_key(&step.exchange)
        };
        self.steps
            .iter()
            .filter(is_asked_for)
            .filter(needs_record)
            .filter(is_likely_to_hold)
            .flat_map(|step| &step.actions)
            .filter_map(|action| action.record)
            .collect()
    }

    /// Lists the files that the steps have made.
    pub(crate) fn outputs(&self) -> impl Iterator<Item = (&ViewPath, &File)> {
        self.steps.iter().flat_map(|step| fact::files(&step.changes))
    }

    /// Returns the command for the same target as `request`, if that was slow and listed a directory of `/obj`.
    pub(super) fn slow_lister_for(&self, request: &Request) -> Option<&SlowLister> {
        let mut listers = self.slow_listers.iter();
        Some(listers.find(|&(&id, _)| self.steps[id].request.target == request.target)?.1)
    }

    /// Returns such a command, if its listing is the only cause of `refusal`.
    pub(super) fn slow_lister_behind(&self, refusal: &Refusal) -> Option<&SlowLister> {
        if let Refusal::Listing(step, _) = refusal { self.slow_listers.get(step) } else { None }
    }

    /// Puts the results of the sub-make with this `key` into the stage, and its steps into `recording` as a child
    /// of `parent`. After a refusal, nothing has changed.
    pub(crate) fn reuse(
        &self,
        scope: Scope<'_>,
        key: &Digest,
        recording: &Recording,
        parent: Option<MakeId>,
    ) -> Result<Takeover> {
        let executor = scope.context.executor;
        let (view, store) = (executor.view(), executor.cache().store());
        if scope.context.privacy != Privacy::Open {
            return Ok(Takeover::Refused(Refusal::Private));
        }
        let mark = view.stage().mark();
        // One command may have been run several times, with other files in `/obj` each time.
        let candidates = self.by_key.get(key).into_iter().flatten();
        let first_fit = |verdict: Verdict<Branch>, &id| verdict.or_else(|_| self.check(view, store, id));
        let branch = match candidates.fold(Err(Refusal::Unknown), first_fit) {
            Ok(branch) => branch,
            Err(refusal) => return Ok(Takeover::Refused(refusal)),
        };
        let Branch { makes, steps } = &branch;
        if let Err(refusal) = restore(scope, steps, mark)? {
            return Ok(Takeover::Refused(refusal));
        }
        let logs = makes.iter().map(|(_, make)| &make.log).chain(steps.iter().map(|step| &step.log));
        logs.for_each(|log| log.show(executor.reporter()));
        executor.reporter().finished(steps.iter().map(|step| step.actions.len()).sum());
        recording.take_over(parent, branch);
        Ok(Takeover::Done)
    }

    /// Answers `request` with its step in this plan, if that succeeded, gave make no output, and would do the same now.
    pub(crate) fn reuse_step(&self, scope: Scope<'_>, request: &Request) -> Result<Option<Reply>> {
        let executor = scope.context.executor;
        executor.session().check_interrupt()?;
        let mark = executor.view().stage().mark();
        let found = self.by_exchange.get(&graph::exchange(request, 0, &Log::default()));
        let checked = found.filter(|_| scope.context.privacy == Privacy::Open).and_then(|&id| {
            self.check_branch(executor.view(), executor.cache().store(), &[], &[id]).ok()?.steps.pop()
        });
        let Some(step) = checked else { return Ok(None) };
        Ok(restore(scope, std::slice::from_ref(&step), mark)?.ok().map(|()| {
            executor.reporter().finished(step.actions.len());
            Reply { status: 0, captured: Log::default(), printed: step.log.clone(), step }
        }))
    }

    /// Returns the branch of the sub-make `top` as it would be recorded now.
    fn check(&self, view: &View<'_>, store: &Store, top: MakeId) -> Verdict<Branch> {
        self.families[top].refusal.clone().map_or(Ok(()), Err)?;
        let (make_ids, step_ids) = self.branch_of(top);
        self.check_branch(view, store, &make_ids, &step_ids)
    }

    /// Checks what these makes and steps have observed in `/obj`, and returns them as they would be recorded now.
    fn check_branch(
        &self,
        view: &View<'_>,
        store: &Store,
        make_ids: &[MakeId],
        step_ids: &[StepId],
    ) -> Verdict<Branch> {
        let makes = make_ids.iter().map(|&id| &self.makes[id]);
        let steps = step_ids.iter().map(|&id| &self.steps[id]);
        let (of_makes, of_steps) =
            (makes.clone().flat_map(|make| &make.symbols), steps.clone().flat_map(|step| &step.symbols));
        let for_make = self.check_symbols(view, store, ConfigFile::ForMake, of_makes)?;
        let header = self.check_symbols(view, store, ConfigFile::Header, of_steps)?;
        let written = self.check_steps(view, steps.clone())?;
        makes.clone().try_for_each(|make| self.check_make(view, make, &written))?;
        // If the branch writes one of the two files itself, the version that was compared is not the one it reads.
        for (file, compared) in [(ConfigFile::ForMake, for_make), (ConfigFile::Header, header)] {
            let path = ViewPath::in_objects(file.path());
            if compared.is_some() && written.contains(&path) {
                return Err(Refusal::Changed(path));
            }
        }
        self.check_listings(view, step_ids)?;

        let with_file =
            |named: &Option<NamedSymbols>, file| named.clone().map(|named| NamedSymbols { file, ..named });
        let makes = makes.map(|make| SubMake { symbols: with_file(&make.symbols, for_make), ..make.clone() });
        let steps =
            steps.map(|step| Step { symbols: with_file(&step.symbols, header), ..self.completed(step) });
        Ok(Branch { makes: make_ids.iter().copied().zip(makes).collect(), steps: steps.collect() })
    }

    /// Lists the sub-make `top` and those below it, and then all their steps, each in the order of the plan.
    fn branch_of(&self, top: MakeId) -> (Vec<MakeId>, Vec<StepId>) {
        let (mut makes, mut steps, mut waiting) = (Vec::new(), Vec::new(), vec![top]);
        while let Some(id) = waiting.pop() {
            makes.push(id);
            steps.extend(&self.families[id].steps);
            waiting.extend(&self.families[id].children);
        }
        makes.sort_unstable();
        steps.sort_unstable();
        (makes, steps)
    }

    /// Checks that the symbols which `users` name are the same in today's `file`. Returns the digest of that, if
    /// there is a user.
    fn check_symbols<'s>(
        &self,
        view: &View<'_>,
        store: &Store,
        file: ConfigFile,
        users: impl Iterator<Item = &'s NamedSymbols>,
    ) -> Verdict<Option<Digest>> {
        let (now, mut is_used) = (view.object_digest(file.path()), false);
        for NamedSymbols { file: then, names } in users {
            let (then, now) =
                then.zip(now).ok_or_else(|| Refusal::Changed(ViewPath::in_objects(file.path())))?;
            is_used = true;
            if then != now {
                let changed = self.changed_symbols(view, store, file, [then, now]).ok_or(Refusal::Lost)?;
                if names.intersects(&changed) {
                    let first = names.intersection(&changed).iter().next();
                    return Err(Refusal::Symbol(
                        first.map(|id| self.symbols[id].clone()).unwrap_or_default(),
                    ));
                }
            }
        }
        Ok(now.filter(|_| is_used))
    }

    fn changed_symbols(
        &self,
        view: &View<'_>,
        store: &Store,
        file: ConfigFile,
        versions: [Digest; 2],
    ) -> Option<Arc<IdSet<SymbolId>>> {
        let mut known = self.changed_symbols.lock();
        if let Some(changed) = known.get(&versions) {
            return Some(changed.clone());
        }
        let those = |differs: &dyn Fn(&[u8]) -> bool| {
            self.symbols.iter_enumerated().filter(|(_, name)| differs(name)).map(|(id, _)| id).collect()
        };
        let changed = match file {
            ConfigFile::ForMake => {
                let differences = Differences::between(&store.get(&versions[0])?, &store.get(&versions[1])?);
                those(&|name| differences.affect(name))
            }
            ConfigFile::Header => {
                let [old, new] = versions.map(|header| view.content().definitions(&header));
                let (old, new) = old.zip(new)?;
                those(&|name| old.differs_in(&new, name))
            }
        };
        Some(known.entry(versions).or_insert(Arc::new(changed)).clone())
    }

    /// Checks what `steps` observed of the paths that none before them had written, but for the listings of
    /// shared directories. Returns all that they write.
    fn check_steps<'s>(
        &'s self,
        view: &View<'_>,
        steps: impl Iterator<Item = &'s Step>,
    ) -> Verdict<FxHashSet<&'s ViewPath>> {
        let (mut written, mut is_checked) =
            (FxHashSet::default(), TiVec::<FactId, _>::from(vec![false; self.facts.len()]));
        for step in steps {
            let facts = step.facts.iter().filter(|&id| !step.is_shared_listing(&self.facts[id]));
            for id in facts.filter(|&id| !std::mem::replace(&mut is_checked[id], true)) {
                let seen @ Observation(path, fact) = &self.facts[id];
                if !written.contains(path) && !view.holds(seen) {
                    return Err(Refusal::Changed(path.clone()));
                }
                written.extend((*fact == Fact::DirectoryOrAbsent).then_some(path));
            }
            written.extend(step.changes.iter().map(|(path, _)| path));
        }
        Ok(written)
    }

    /// Checks that each of `steps` would list the same names again. None before it may add a name there, or remove one.
    fn check_listings(&self, view: &View<'_>, steps: &[StepId]) -> Verdict {
        for (position, &id) in steps.iter().enumerate().filter(|&(_, &id)| !self.steps[id].lists.is_empty()) {
            let before =
                steps[..position].iter().flat_map(|&earlier| self.completed(&self.steps[earlier]).changes);
            let is_idle =
                |(path, entry): &Change| *entry == Some(Entry::Folder) && view.stage().entry(path) == *entry;
            let changed = Vec::from_iter(before.filter(|change| !is_idle(change)).map(|(path, _)| path));
            let facts = self.steps[id].facts.iter().map(|fact| &self.facts[fact]);
            for seen @ Observation(directory, _) in
                facts.filter(|seen| self.steps[id].is_shared_listing(seen))
            {
                let is_entry =
                    |path: &ViewPath| path::split(path).is_some_and(|(parent, _)| parent == &directory[..]);
                if changed.iter().any(|path| is_entry(path) || path::within(directory, path)) {
                    return Err(Refusal::Changed(directory.clone()));
                } else if !view.holds(seen) {
                    return Err(Refusal::Listing(id, directory.clone()));
                }
            }
        }
        Ok(())
    }

    /// Checks what `make` itself found in `/obj`. What is not there yet may be among the `written` paths.
    fn check_make(&self, view: &View<'_>, make: &SubMake, written: &FxHashSet<&ViewPath>) -> Verdict {
        let stage = view.stage();
        let is_to_come = |path: &ViewPath| written.contains(path) && stage.entry(path).is_none();
        let mut facts = make.facts.iter().map(|id| &self.facts[id]);
        if let Some(Observation(path, _)) = facts.find(|seen| !view.holds(seen) && !is_to_come(&seen.0)) {
            return Err(Refusal::Changed(path.clone()));
        }
        // Subdirectories are left out, because jobs that have nothing to do with each other make them side by side.
        for (directory, files) in &make.listings {
            if !files.iter().filter(|file| !is_to_come(file)).eq(&stage.files_in(directory)) {
                return Err(Refusal::Changed(directory.clone()));
            }
        }
        let mut newest = i64::MIN;
        for equally_old in make.ages.chunk_by(|a, b| a.0 == b.0) {
            let newest_older = newest;
            for (_, path) in equally_old.iter().filter(|(_, path)| !is_to_come(path)) {
                let time = stage.time(path).filter(|&time| time >= newest_older);
                newest = newest.max(time.ok_or_else(|| Refusal::OutOfOrder(path.clone()))?);
            }
        }
        Ok(())
    }

    /// Gives a step back what its graph left out as idle, which it may not be in another: the directories of its
    /// `mkdir -p` that were there already, and the paths that it touched and nothing changed.
    fn completed(&self, step: &Step) -> Step {
        let ensured =
            step.facts.iter().map(|id| &self.facts[id]).filter(|seen| seen.1 == Fact::DirectoryOrAbsent);
        let directories = ensured.map(|Observation(path, _)| (path.clone(), Some(Entry::Folder)));
        let mut changes: Vec<Change> = step.changes.iter().cloned().chain(directories).collect();
        changes.sort_by(|a, b| a.0.cmp(&b.0));
        changes.dedup_by(|a, b| a.0 == b.0);
        let touches = step.facts.iter().map(|id| self.paths[id]).chain(step.touches.iter()).collect();
        Step { changes, touches, ..step.clone() }
    }
}

/// Puts the results of `steps`, which were found valid after `mark`, into the stage. After a refusal, nothing has changed.
fn restore(scope: Scope<'_>, steps: &[Step], mark: JournalMark) -> Result<Verdict> {
    let changes = Vec::from_iter(steps.iter().map(|step| step.changes.clone()));
    match scope.context.executor.view().stage().reuse(&changes, mark, scope.context.drivers) {
        Ok(true) => Ok(Ok(())),
        Ok(false) => Ok(Err(Refusal::Contested)),
        Err(Error::Lost) => Ok(Err(Refusal::Lost)),
        Err(error) => Err(error),
    }
}

impl ConfigFile {
    fn path(self) -> &'static str {
        match self {
            Self::ForMake => make_symbols::FILE,
            Self::Header => symbols::HEADER,
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoPlan => f.write_str("no earlier plan has been loaded"),
            Self::Unknown => f.write_str("the earlier plan has none with this command and these variables"),
            Self::DidMoreThanPlan => f.write_str("a make failed, or did more than plan"),
            Self::Unchecked(step) => write!(f, "{step} starts make, or its result was not stored"),
            Self::Listing(_, directory) => write!(f, "{} has other names in it", path::short(directory)),
            Self::Private => f.write_str("a secret may have gone into it"),
            Self::Changed(path) => write!(f, "{} has changed", path::short(path)),
            Self::Symbol(name) => write!(f, "CONFIG_{name} has changed"),
            Self::OutOfOrder(path) => {
                write!(f, "{} is now older than a file that it was newer than", path::short(path))
            }
            Self::Contested => f.write_str("another job is writing one of its outputs"),
            Self::Lost => f.write_str("the store has lost one of its files"),
        }
    }
}
