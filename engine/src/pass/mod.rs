//! One run of make on a given `/obj`. Its result is taken from a stored graph, replayed from one, or planned.

mod plan;
mod replay;
mod select;

use std::collections::BTreeSet;
use std::ops::ControlFlow::{Break, Continue};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use bstr::BString;
use kbh_rules::command::Kind;
use kbh_store::Digest;

use crate::action::{Actions, Scope};
use crate::cache::fetch;
use crate::cache::preload::Preloader;
use crate::cache::upload::Upload;
use crate::exec::executor::Executor;
use crate::model::body::{self, Body, StoredPlan};
use crate::model::codec;
use crate::model::error::{self, Error, Result};
use crate::model::fact::{Entry, Observation, Tree};
use crate::model::graph::{Head, Plan};
use crate::model::id_set::IdSet;
use crate::model::log::Log;
use crate::model::path::{CONFIG, ViewPath};
use crate::model::plan_reason::{PlanReason, Planning};
use crate::model::record::Record;
use crate::model::request::{Origin, Request};
use crate::model::sought::Sought;
use crate::model::summary::ActionSummary;
use crate::model::tables::{InputId, Tables};
use crate::objtree::ledger::{Builds, Ledger};
use crate::pass::plan::driver::SubMakes;
use crate::pass::plan::earlier::EarlierPlan;
use crate::pass::plan::outcome::DriverRun;
use crate::pass::plan::{driver, similar};
use crate::pass::replay::Replayed;
use crate::pass::replay::affected::StoredGraph;
use crate::pass::select::{KEPT_FOR_CHANGE, KEPT_GRAPHS, Selection};
use crate::settings::spec::BuildSpec;
use crate::view::View;
use crate::{find, machine};

/// An earlier plan with this many files takes longer to load than make takes to start.
const FILES_OF_LARGE_PLAN: usize = 1_000;

/// What a pass produced. While its graph may still be on the way to the store, `Graph` is `()`.
pub(crate) struct PassResult<Graph = Digest> {
    pub(crate) ok: bool,
    pub(crate) tree: Tree,
    pub(crate) actions: Vec<ActionSummary>,
    /// The blob of the graph's head.
    pub(crate) graph: Graph,
    /// It is present if make was started.
    pub(crate) planned: Option<MakeRun>,
    /// What make and its steps printed, without Kbuild's progress lines.
    pub(crate) log: Log,
    /// What the pass observed outside `/obj`.
    pub(crate) inputs: Vec<Observation>,
    /// It is `None` if the result comes from a graph that is too old to tell.
    pub(crate) sought: Option<Sought>,
}

/// Facts about a pass for which make was started.
pub(crate) struct MakeRun {
    pub(crate) why: Planning,
    /// What make itself printed.
    pub(crate) log: Log,
    /// If no later build can use the graph, its key and the reason.
    pub(crate) unstored_graph: Option<(Digest, String)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// The pass is a step of `--config`. Its standard output is not shown again when it comes from the store.
    Configure,
    Build,
}

/// The most that a graph is good for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum GraphUse {
    /// It only lets `kbh query` answer for this build.
    Query,
    /// It tells a later check of a series that this change still fails, if no input has changed.
    Failure,
    /// It answers for a later build in which no input has changed.
    Unchanged,
    Replay,
}

/// What the stored graphs were good for.
enum Reuse {
    /// The result was had without make, and is that of the graph with this head.
    Done(Box<Head>, Digest),
    MustPlan(PlanReason),
}

struct Pass<'a> {
    actions: &'a Actions<'a>,
    executor: &'a Executor<'a>,
    purpose: Purpose,
    arguments: &'a [BString],
    /// What `/obj` holds when make starts.
    seed: &'a Tree,
    key: Digest,
    bulk_key: Digest,
    change_key: Option<Digest>,
}

/// Gets the result of make with the targets and variables `arguments` on the object tree `seed`, and hands it to
/// `finish`. If the store turns out to have lost part of it, make is started to produce that again.
pub(crate) fn run(
    actions: &Actions<'_>,
    purpose: Purpose,
    arguments: &[BString],
    seed: &Tree,
    mut finish: impl FnMut(&PassResult<()>) -> Result<()>,
) -> Result<PassResult> {
    let executor = actions.executor();
    let command = command_line(executor.spec(), arguments);
    let key = select::graph_key(&command, &executor.spec().environment, seed, &executor.spec().ages(seed));
    let change_key = executor.spec().mode.change.map(|change| select::change_key(&key, &change));
    let pass = Pass {
        actions,
        executor,
        purpose,
        arguments,
        seed,
        key,
        bulk_key: fetch::bulk_key(&command),
        change_key,
    };
    let _span = tracing::info_span!("pass", key = %format_args!("{:.12}", key.to_string())).entered();
    let config = || {
        seed.get(&ViewPath::in_objects(CONFIG))?
            .file()
            .and_then(|file| executor.cache().store().get(&file.digest))
    };
    executor.finder().review_config(
        || bstr::join("\n", command.iter().chain(&[config().unwrap_or_default().into()])),
        executor.reporter(),
    )?;
    let mut finish = |head: Head, ok, planned| {
        let result = PassResult::new(head, ok, planned);
        let observed = find::Pass { ok, inputs: &result.inputs, sought: result.sought.as_ref() };
        executor.finder().review_pass(executor.view(), &observed, executor.reporter())?;
        finish(&result).map(|()| result)
    };
    let reused = pass.reuse().and_then(|reuse| match reuse {
        Reuse::Done(head, graph) => {
            let ok = !head.has_failed;
            Ok(Break(finish(*head, ok, None)?.with_graph(graph)))
        }
        Reuse::MustPlan(reason) => Ok(Continue(reason)),
    });
    let result = match reused {
        Ok(Break(result)) => result,
        Ok(Continue(reason)) => pass.plan(&reason, finish)?,
        Err(Error::Lost) => {
            executor.start_over();
            pass.plan(&PlanReason::Lost, finish)?
        }
        Err(error) => return Err(error),
    };
    if result.ok {
        executor.cache().upload(Upload::Graph(result.graph));
    }
    Ok(result)
}

fn command_line(spec: &BuildSpec, arguments: &[BString]) -> Vec<BString> {
    let start = match &spec.prepared_kernel {
        Some(directory) => vec!["make".into(), "-C".into(), directory.as_os_str().as_encoded_bytes().into()],
        None => ["make", "-C", "/src", "O=/obj"].map(BString::from).to_vec(),
    };
    [&start[..], &spec.variables_for_make().arguments(), arguments].concat()
}

/// Returns the request that starts make with `arguments`.
pub(crate) fn make_request(view: &View<'_>, spec: &BuildSpec, arguments: &[BString]) -> Result<Request> {
    let program = view.which(b"make", b"", spec.mounts.search_path.as_bytes());
    Ok(Request {
        origin: Origin::Recipe,
        program: program.ok_or_else(|| error::missing_program("make", None))?,
        arguments: command_line(spec, arguments),
        environment: Arc::new(spec.environment.clone()),
        directory: ViewPath::new(b""),
        input: BString::default(),
        target: BString::default(),
        captured: [false; 2],
        spelled_program: None,
        is_serial: false,
    })
}

impl Pass<'_> {
    fn select(&self) -> Selection {
        select::select(
            self.executor.cache(),
            self.executor.view(),
            self.executor.spec().root(),
            &self.key,
            self.change_key.as_ref(),
        )
    }

    /// Gets the result without make, if a stored graph allows.
    fn reuse(&self) -> Result<Reuse> {
        let (view, cache) = (self.executor.view(), self.executor.cache());
        if !self.actions.policy().takes_shortcuts {
            let is_building = self.actions.policy().keeps_results;
            return Ok(Reuse::MustPlan(if is_building {
                PlanReason::AlwaysMake
            } else {
                PlanReason::Verifying
            }));
        } else if self.executor.session().options.replan || self.executor.spec().mode.replans {
            return Ok(Reuse::MustPlan(PlanReason::Requested));
        }
        view.stage().reset(&Tree::new())?;
        match self.select() {
            Selection::Current(head, blob) => {
                tracing::info!(graph = %blob, "every input of a stored graph holds");
                fetch::prefetch_records(cache, &head);
                self.executor.spec().secrets.learn_graph(cache.store(), &head);
                let (_, shown) = head.log.clone().split([self.purpose == Purpose::Configure, false]);
                shown.show(self.executor.reporter());
                Ok(Reuse::Done(Box::new(head), blob))
            }
            Selection::Replayable(head, stale) => self.replay(head, &stale),
            Selection::Unusable(reason) => {
                Ok(Reuse::MustPlan(self.why_last_was_not_stored().unwrap_or(reason)))
            }
        }
    }

    /// If the object tree's last build ran this pass and could not store its graph, that is the reason that
    /// the user needs, and not what is wrong with some older graph.
    fn why_last_was_not_stored(&self) -> Option<PlanReason> {
        let last = Builds::find(self.executor.spec().root()).last?;
        let (_, why) = last.unstored_graphs.into_iter().find(|(key, _)| *key == self.key)?;
        Some(PlanReason::NotStored(why))
    }

    fn replay(&self, mut head: Head, stale: &IdSet<InputId>) -> Result<Reuse> {
        tracing::info!(changed_inputs = stale.len(), "replaying a stored graph");
        let store = self.executor.cache().store();
        self.executor.spec().secrets.learn_graph(store, &head);
        let Some((mut body, tables)) = Body::open(store, &mut head) else {
            return Ok(Reuse::MustPlan(PlanReason::Lost));
        };
        let graph = StoredGraph { body: &mut body, tables: &tables, seed: self.seed, last: &head.tree };
        if let Replayed::GivenUp(reason) =
            replay::replay(Scope::new(self.actions, &tables, true), graph, stale)?
        {
            return Ok(Reuse::MustPlan(reason));
        }
        let tree = self.executor.view().stage().tree();
        if let Some(sought) = &mut head.sought {
            // A replay starts with no facts in its tables, so these are those of the steps that have run again.
            sought.add(tables.facts.values().iter().map(|seen| &seen.0), &tree);
        }
        let Some(()) = body.save(&tables, &mut head, tree).map_err(Error::writing(store.path()))? else {
            return Ok(Reuse::MustPlan(PlanReason::Lost));
        };
        let graph = self.save(&mut head, GraphUse::Replay)?;
        Ok(Reuse::Done(Box::new(head), graph))
    }

    /// Starts make, and performs the actions that it asks for. The graph is stored while `finish` works on the result.
    fn plan(
        &self,
        reason: &PlanReason,
        finish: impl FnOnce(Head, bool, Option<MakeRun>) -> Result<PassResult<()>>,
    ) -> Result<PassResult> {
        let (view, cache) = (self.executor.view(), self.executor.cache());
        let why = Planning::new(self.arguments, reason);
        self.explain(&why.to_string());
        fetch::prefetch_similar(cache, &self.bulk_key);
        let is_check = matches!(reason, PlanReason::Requested | PlanReason::Verifying);
        let stored = is_check.then(|| self.select());
        // Whatever has been lost may be lost from the earlier plan too, and must be made again.
        let may_reuse =
            self.actions.policy().takes_shortcuts && !is_check && !matches!(reason, PlanReason::Lost);
        let (run, tables, earlier) = self.run_make(may_reuse)?;
        let (ok, why_not_stored, usable) = (run.status == 0, run.why_not_cacheable(), self.use_of(&run));
        if let Some(why) = why_not_stored.as_ref().filter(|_| ok) {
            self.explain(&format!("the next build will plan again, because this graph is not stored: {why}"));
        }
        let log = run.recorded.log.clone();
        let tree = view.stage().tree();
        let sum_up = || {
            let sought = Some(run.sought(&tables, &tree));
            let mut plan = plan_of(run, &tables);
            (Head { sought, ..plan.make_head(self.key, &tables, self.seed, tree) }, plan)
        };
        let ((), (mut head, plan)) = machine::beside(|| view.stage().remove_delivered(), sum_up)?;
        (head.bulk_key, head.has_failed) = (Some(self.bulk_key), usable == GraphUse::Failure);
        if let Some(Selection::Current(stored, _)) = stored.filter(|_| ok) {
            self.compare_plans(&stored.actions, &head.actions);
        }
        let store_graph = |head: &mut Head| {
            if usable == GraphUse::Replay {
                body::save(cache.store(), plan, &tables, head)
                    .map_err(Error::writing(cache.store().path()))?;
            }
            self.save(head, usable)
        };
        let planned = MakeRun { why, log, unstored_graph: why_not_stored.map(|why| (self.key, why)) };
        let mut copy = head.clone();
        let (graph, result) = machine::beside(|| store_graph(&mut copy), || finish(head, ok, Some(planned)))?;
        // Freeing a kernel's plan takes a while, and nothing need wait for that.
        rayon::spawn(move || drop((copy, earlier, tables)));
        let graph = graph?;
        Ok(result?.with_graph(graph))
    }

    /// Runs make to its end. With `may_reuse` it takes sub-makes from an earlier plan, which is returned too.
    fn run_make(&self, may_reuse: bool) -> Result<(DriverRun, Tables, Option<EarlierPlan>)> {
        let (view, cache) = (self.executor.view(), self.executor.cache());
        let request = make_request(view, self.executor.spec(), self.arguments)?;
        let open_similar = || {
            let head = (may_reuse && self.purpose == Purpose::Build).then(|| {
                similar::find(cache, self.executor.spec(), self.arguments, &self.key, self.bulk_key)
            })??;
            Some((head.tree.len(), StoredPlan::open(cache.store(), head)?))
        };
        let (similar, sandbox) = machine::beside(open_similar, || self.executor.sandbox())?;
        sandbox?;
        let (size, mut unloaded, tables) = match similar {
            Some((size, (plan, tables))) => (size, Some(plan), tables),
            None => (0, None, Tables::default()),
        };
        let earlier = OnceLock::new();
        let load = |unloaded: Option<StoredPlan>| {
            if let Some(plan) = unloaded.and_then(|plan| plan.load(cache.store(), &tables)) {
                earlier.get_or_init(|| EarlierPlan::new(view, plan, &tables));
            }
        };
        // A large plan is loaded beside make, which has its top Makefile to read before it comes to most sub-makes.
        if size < FILES_OF_LARGE_PLAN {
            load(unloaded.take());
        }
        // Most of the files that come from an earlier plan, or from a kernel that is built already, are never opened.
        // A sparse stage is also the one that can give its files times in a chosen order.
        let (size, ages) = (size.max(self.seed.len()), self.executor.spec().ages(self.seed));
        if may_reuse || !ages.is_empty() {
            view.stage().reset_sparse(self.seed, &[], ages, size)?;
        } else {
            view.stage().reset(self.seed)?;
        }
        let expected = || {
            load(unloaded);
            earlier.get().map_or_else(|| self.expected_records(), EarlierPlan::expected_records)
        };
        let check_outputs = |is_over: &AtomicBool| {
            let outputs = earlier.get().into_iter().flat_map(EarlierPlan::outputs);
            view.stage().find_delivered(outputs.take_while(|_| !is_over.load(Relaxed)));
        };
        let drive = |preloader: &Preloader| {
            let scope = Scope { preloader: Some(preloader), ..Scope::new(self.actions, &tables, false) };
            driver::drive(scope, &request, SubMakes::Apart(&earlier))
        };
        let run = Preloader::beside(cache.store(), view, &tables, expected, check_outputs, drive)?;
        Ok((run, tables, earlier.into_inner()))
    }

    /// Says what the graph of `run` will be good for.
    fn use_of(&self, run: &DriverRun) -> GraphUse {
        let is_lasting_failure = || {
            let is_stopped = self.executor.session().check_interrupt().is_err();
            run.status != 0 && run.is_explained() && !self.actions.has_outside_cause() && !is_stopped
        };
        match run.why_not_cacheable() {
            Some(_)
                if self.purpose == Purpose::Build && self.change_key.is_some() && is_lasting_failure() =>
            {
                GraphUse::Failure
            }
            Some(_) => GraphUse::Query,
            None if !self.actions.policy().keeps_results => GraphUse::Query,
            None if run.only_planned => GraphUse::Replay,
            None => GraphUse::Unchanged,
        }
    }

    /// Warns if make has just asked for other recipes than the `stored` ones, which a build would have relied on.
    fn compare_plans(&self, stored: &[ActionSummary], planned: &[ActionSummary]) {
        // A Makefile may ask for a directory only while it is missing, and that depends on the order of parallel jobs. Such a
        // rule may print `MKDIR` by a recipe line of its own, so nothing counts that writes no file.
        let writes_file = |action: &&ActionSummary| {
            let record = action.record.and_then(|blob| Record::load(self.executor.cache().store(), &blob));
            record.is_none_or(|record| {
                record.changes.iter().any(|(_, entry)| !matches!(entry, Some(Entry::Folder)))
            })
        };
        let commands = [stored, planned].map(|actions| {
            BTreeSet::from_iter(actions.iter().map(|action| (&action.target, action.command_hash)))
        });
        let is_unmatched = |action: &&ActionSummary| {
            action.kind != Kind::Probe
                && !commands.iter().all(|plan| plan.contains(&(&action.target, action.command_hash)))
        };
        if let Some(ActionSummary { target, .. }) =
            stored.iter().chain(planned).filter(is_unmatched).find(writes_file)
        {
            self.executor.reporter().warning(&format!(
                "make's plan differs from the stored one, first for {target}: a Makefile depends on the order of parallel jobs or on something that kbh does not see"
            ));
        }
    }

    fn explain(&self, text: &str) {
        tracing::info!("{text}");
        self.executor.reporter().explain(text);
    }

    /// Lists the records that make is likely to ask for: those of this pass's newest graph, or else those of
    /// the object tree's last build.
    fn expected_records(&self) -> Vec<Digest> {
        let cache = self.executor.cache();
        let newest = || Some(Head::load(cache.store(), cache.candidates(&self.key).first()?)?.actions);
        let last = || Some(Ledger::find(self.executor.spec().root()).ok()??.actions);
        let is_of_use = self.purpose == Purpose::Build && self.actions.policy().takes_shortcuts;
        let actions = is_of_use.then(|| newest().or_else(last)).flatten();
        actions.into_iter().flatten().filter_map(|action| action.record).collect()
    }

    /// Stores the head of a pass that has just ended, and returns its digest.
    fn save(&self, head: &mut Head, usable: GraphUse) -> Result<Digest> {
        head.private_names = self.executor.spec().secrets.private_names_in(&head.tree);
        let cache = self.executor.cache();
        let blob = cache.put_result(codec::encode(head), cache.origin())?;
        cache.store().flush().map_err(Error::writing(cache.store().path()))?;
        if matches!(usable, GraphUse::Unchanged | GraphUse::Replay) {
            cache.index(&self.key, &blob, KEPT_GRAPHS)?;
        }
        if let Some(key) = self.change_key.filter(|_| usable != GraphUse::Query) {
            cache.index(&key, &blob, KEPT_FOR_CHANGE)?;
        }
        Ok(blob)
    }
}

/// Turns the run of a pass's make into a plan.
fn plan_of(DriverRun { trace, recorded, .. }: DriverRun, tables: &Tables) -> Plan {
    // In `/obj`, only the files that make read matter. Which files exist there follows from the steps.
    let (inputs, reads) = (tables.footprint(&trace.observations).inputs, tables.paths.set(&trace.opened));
    let makes = recorded.makes.iter();
    Plan {
        inputs: IdSet::union(makes.clone().map(|make| &make.inputs).chain([&inputs])),
        reads: IdSet::union(makes.clone().map(|make| &make.reads).chain([&reads])),
        privacy: makes.map(|make| make.privacy).fold(trace.taint.privacy, Ord::max),
        log: recorded.log.lasting(),
        steps: recorded.steps,
        makes: recorded.makes.into(),
    }
}

impl PassResult<()> {
    fn new(head: Head, ok: bool, planned: Option<MakeRun>) -> Self {
        let Head { tree, actions, log, inputs, sought, .. } = head;
        Self { ok, tree, actions, graph: (), planned, log, inputs, sought }
    }

    fn with_graph(self, graph: Digest) -> PassResult {
        let Self { ok, tree, actions, planned, log, inputs, sought, .. } = self;
        PassResult { ok, tree, actions, graph, planned, log, inputs, sought }
    }
}

impl PassResult {
    /// Says whether make was started and itself printed `needle`.
    pub(crate) fn make_printed(&self, needle: &str) -> bool {
        self.planned.as_ref().is_some_and(|run| run.log.contains(needle))
    }
}
