//! The graph: what a pass of make leaves behind, so that the next pass need not start make.
//!
//! A graph is stored in two blobs. The head is all that a build with nothing to do reads, and grows only
//! with the number of distinct paths. The body has the inputs of each step, and is read only when
//! something has changed.

use std::collections::BTreeSet;
use std::sync::Arc;

use bstr::BString;
use kbh_rules::make::Environment;
use kbh_sandbox::Stream;
use kbh_store::{Digest, KeyHasher, Store};
use serde::{Deserialize, Serialize};

use crate::model::fact::{self, Change, Entry, File, Observation, Tree};
use crate::model::id_set::IdSet;
use crate::model::log::Log;
use crate::model::path::ViewPath;
use crate::model::privacy::Privacy;
use crate::model::request::Request;
use crate::model::sub_make::{NamedSymbols, SubMake};
use crate::model::summary::ActionSummary;
use crate::model::tables::{
    EnvironmentId, FactId, Footprint, InputId, MakeId, PathId, Renumbering, Table, Tables,
};

/// The part of a graph that says whether anything has changed, and what the result is if nothing has.
#[derive(Serialize, Deserialize)]
pub(crate) struct Head {
    /// The key of the pass. It is checked on every lookup, because the index is not trusted.
    pub(crate) key: Digest,
    /// Every distinct observation outside `/obj`. Those that make itself made come first.
    pub(crate) inputs: Vec<Observation>,
    /// How many of `inputs` are make's own. If one of those changes, make must plan again.
    pub(crate) plan_inputs: usize,
    /// What `/obj` held at the end of the pass.
    #[serde(deserialize_with = "crate::model::codec::sorted_map")]
    pub(crate) tree: Tree,
    pub(crate) actions: Vec<ActionSummary>,
    pub(crate) log: Log,
    /// The blob of the body. There is none if make did more than plan, for example by writing a file
    /// itself, because the steps alone would then not give the result.
    pub(crate) body: Option<Digest>,
    /// The key under which a shared cache offers all the records of this graph in one go.
    #[serde(default, rename = "family")]
    pub(crate) bulk_key: Option<Digest>,
    #[serde(default)]
    pub(crate) privacy: Privacy,
}

/// The part of a graph that a replay needs. The head's `inputs` and the lists here are its [`Tables`].
#[derive(Serialize, Deserialize)]
pub(crate) struct Body {
    /// The paths in `/obj` that some step changes, or that a sub-make reads.
    pub(crate) paths: Vec<ViewPath>,
    #[serde(default)]
    pub(crate) facts: Vec<Observation>,
    #[serde(default)]
    pub(crate) symbols: Vec<BString>,
    pub(crate) environments: Vec<Arc<Environment>>,
    pub(crate) plan: Plan,
}

/// The steps of a pass and what make itself observed. Its ids refer to the pass's [`Tables`].
#[derive(Serialize, Deserialize)]
pub(crate) struct Plan {
    /// What make itself and its sub-makes observed outside `/obj`.
    pub(crate) inputs: IdSet<InputId>,
    /// The files in `/obj` that make read. Which files exist there need not be noted, because a replay
    /// checks that each step writes the same paths.
    pub(crate) reads: IdSet<PathId>,
    pub(crate) log: Log,
    /// The steps in the order in which they finished. Running them one by one in this order gives the
    /// result.
    pub(crate) steps: Vec<Step>,
    /// The sub-makes, by their ids.
    #[serde(default)]
    pub(crate) makes: Vec<SubMake>,
    /// The privacy of what make itself read, or was told by a probe.
    #[serde(default)]
    pub(crate) privacy: Privacy,
}

/// One thing that make asked for: an action, or a driver together with all its actions.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Step {
    pub(crate) request: Request,
    pub(crate) environment: EnvironmentId,
    /// What the step observed outside `/obj`.
    pub(crate) inputs: IdSet<InputId>,
    /// What it observed in `/obj`, apart from `symbols`. A replay has no need of either, and a barrier lacks them.
    #[serde(default)]
    pub(crate) facts: IdSet<FactId>,
    /// What it could use of `autoconf.h`, if it does not depend on all of that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) symbols: Option<NamedSymbols>,
    /// The sub-make that asked for the step, unless the pass's own make did.
    #[serde(default)]
    pub(crate) make: Option<MakeId>,
    /// The paths in `/obj` that the step looked at or changed.
    pub(crate) touches: IdSet<PathId>,
    /// The step lists a folder of `/obj` or starts make, so it may depend on more than `touches` can say.
    /// A replay runs it alone.
    pub(crate) is_barrier: bool,
    pub(crate) changes: Vec<Change>,
    /// The digest of all that make learns from the step: its exit status, and the output that make
    /// captures.
    pub(crate) answer: Digest,
    pub(crate) actions: Vec<ActionSummary>,
    pub(crate) log: Log,
    pub(crate) milliseconds: u32,
    /// The step succeeded, and its observations are known to explain its changes.
    #[serde(rename = "is_sound")]
    pub(crate) is_cacheable: bool,
    /// Why it is not cacheable, if the cause is something else than a failure.
    #[serde(skip)]
    pub(crate) uncacheable: Option<String>,
    #[serde(default, rename = "p")]
    pub(crate) privacy: Privacy,
}

/// The result of a request, in the forms in which the graph, the caller and the user need it.
pub(crate) struct Reply {
    pub(crate) step: Step,
    pub(crate) status: u8,
    /// The output that goes to the caller.
    pub(crate) captured: Log,
    /// The output that goes to the user.
    pub(crate) printed: Log,
}

impl Head {
    pub(crate) fn load(store: &Store, blob: &Digest) -> Option<Self> {
        Self::decode(&store.get(blob)?)
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let is_sound =
            |head: &Self| head.plan_inputs <= head.inputs.len() && fact::is_well_formed(&head.tree);
        crate::model::codec::decode(bytes).filter(is_sound)
    }

    pub(crate) fn files(&self) -> impl Iterator<Item = &File> {
        self.tree.values().filter_map(Entry::file)
    }
}

impl Step {
    /// `header` gives the digest of `autoconf.h`, as the command found it.
    pub(crate) fn new(
        tables: &Tables,
        request: &Request,
        footprint: Footprint,
        changes: Vec<Change>,
        header: impl FnOnce() -> Option<Digest>,
    ) -> Self {
        let Footprint { inputs, facts, symbols, touches, lists_objects } = footprint;
        let touches = IdSet::union([&touches, &tables.paths.set(changes.iter().map(|(path, _)| path))]);
        let environment = tables.environments.id(&request.environment);
        Self {
            request: Request { environment: tables.environments.get(environment), ..request.clone() },
            environment,
            inputs,
            facts,
            symbols: symbols.map(|names| NamedSymbols { file: header(), names }),
            make: None,
            touches,
            is_barrier: lists_objects,
            changes,
            answer: Digest::of(b""),
            actions: Vec::new(),
            log: Log::default(),
            milliseconds: 0,
            is_cacheable: false,
            uncacheable: None,
            privacy: Privacy::Unknown,
        }
    }

    /// Makes a driver's step stand for the driver's own steps, `children`, too. `entry_now` says what
    /// `/obj` holds at a path.
    pub(crate) fn absorb(&mut self, children: Vec<Self>, entry_now: impl Fn(&[u8]) -> Option<Entry>) {
        let mut changed: BTreeSet<_> = self.changes.drain(..).map(|(path, _)| path).collect();
        self.inputs = IdSet::union(children.iter().chain([&*self]).map(|step| &step.inputs));
        self.touches = IdSet::union(children.iter().chain([&*self]).map(|step| &step.touches));
        (self.facts, self.symbols) = Default::default();
        for child in children {
            self.actions.extend(child.actions);
            self.log.append(&child.log);
            self.is_cacheable &= child.is_cacheable;
            self.uncacheable = self.uncacheable.take().or(child.uncacheable);
            self.privacy = self.privacy.max(child.privacy);
            changed.extend(child.changes.into_iter().map(|(path, _)| path));
        }
        self.changes = changed.into_iter().map(|path| (path.clone(), entry_now(&path))).collect();
        self.is_barrier = true;
    }

    /// Drops the changes that change nothing, given what was there `before`. Whether a `mkdir -p` makes
    /// its folder depends on which job came first, and that must not count as a difference.
    pub(crate) fn drop_idle_changes<'a>(&mut self, before: impl Fn(&ViewPath) -> Option<&'a Entry>) {
        self.changes.retain(|(path, entry)| {
            !matches!((before(path), entry), (None, None) | (Some(Entry::Folder), Some(Entry::Folder)))
        });
    }

    /// Names the step in a message: by its target, or for a probe, by its action's id.
    pub(crate) fn label(&self) -> String {
        match &self.actions[..] {
            [action] if !self.is_barrier || self.request.target.is_empty() => action.label(),
            _ if self.request.target.is_empty() => "a command that starts make".into(),
            _ => self.request.target.to_string(),
        }
    }
}

impl Reply {
    pub(crate) fn new(mut step: Step, status: u8, captured: Log, printed: Log) -> Self {
        let [stdout, stderr] = [Stream::Stdout, Stream::Stderr].map(|stream| captured.text(stream));
        step.answer = KeyHasher::new("answer").number(status.into()).bytes(&stdout).bytes(&stderr).finish();
        Self { step, status, captured, printed }
    }
}

impl Plan {
    pub(crate) fn actions(&self) -> Vec<ActionSummary> {
        self.steps.iter().flat_map(|step| &step.actions).cloned().collect()
    }

    /// Turns the plan of a pass that went from the tree `seed` to `tree` into a head and a body. The
    /// caller stores the body, and then puts its digest in the head.
    pub(crate) fn into_graph(
        mut self,
        key: Digest,
        tables: &Tables,
        seed: &Tree,
        tree: Tree,
    ) -> (Head, Body) {
        let (mut state, mut log) = (seed.clone(), self.log.clone());
        for step in &mut self.steps {
            step.drop_idle_changes(|path| state.get(path));
            for (path, entry) in &step.changes {
                match entry {
                    Some(entry) => state.insert(path.clone(), entry.clone()),
                    None => state.remove(path),
                };
            }
            log.append(&step.log);
        }
        let plan_inputs = self.inputs.len();
        let (actions, privacy) =
            (self.actions(), self.steps.iter().map(|step| step.privacy).fold(self.privacy, Ord::max));
        let privacy = seed.values().filter_map(Entry::file).map(|file| file.privacy).fold(privacy, Ord::max);
        let (inputs, body) = self.into_body(tables);
        (Head { key, inputs, plan_inputs, tree, actions, log, body: None, bulk_key: None, privacy }, body)
    }

    /// Returns the body with just those values of `tables` that the plan uses, and the inputs for its head.
    fn into_body(mut self, tables: &Tables) -> (Vec<Observation>, Body) {
        let (steps, makes) = (self.steps.iter(), self.makes.iter());
        // A path that no step changes is the same in every replay, so the steps need not say that they touch it.
        let changed = tables.paths.set(steps.clone().flat_map(|step| &step.changes).map(|(path, _)| path));
        let paths =
            Renumbering::of_all(&tables.paths, makes.clone().map(|make| &make.reads).chain([&changed]));
        let inputs = Renumbering::new(
            &tables.inputs,
            &self.inputs,
            &IdSet::union(steps.clone().map(|step| &step.inputs)),
        );
        let facts = steps.clone().map(|step| &step.facts).chain(makes.clone().map(|make| &make.facts));
        let facts = Renumbering::of_all(&tables.facts, facts);
        let symbols =
            steps.clone().flat_map(|step| &step.symbols).chain(makes.flat_map(|make| &make.symbols));
        let symbols = Renumbering::of_all(&tables.symbols, symbols.map(|named| &named.names));
        let environments =
            Renumbering::of_all(&tables.environments, [&steps.map(|step| step.environment).collect()]);

        inputs.apply(&mut self.inputs);
        for touched in self.steps.iter_mut().map(|step| &mut step.touches).chain([&mut self.reads]) {
            *touched = touched.intersection(&changed);
            paths.apply(touched);
        }
        for step in &mut self.steps {
            inputs.apply(&mut step.inputs);
            facts.apply(&mut step.facts);
            step.symbols.iter_mut().for_each(|named| symbols.apply(&mut named.names));
            step.environment = environments.id(step.environment);
        }
        for make in &mut self.makes {
            inputs.apply(&mut make.inputs);
            facts.apply(&mut make.facts);
            make.symbols.iter_mut().for_each(|named| symbols.apply(&mut named.names));
            paths.apply(&mut make.reads);
        }
        let (paths, facts, symbols) = (paths.values, facts.values, symbols.values);
        (inputs.values, Body { paths, facts, symbols, environments: environments.values, plan: self })
    }
}

impl Body {
    /// Loads the body of `head`, and opens it.
    pub(crate) fn load(store: &Store, head: Head) -> Option<(Plan, Tables)> {
        crate::model::codec::decode::<Self>(&store.get(&head.body?)?)?.open(head.inputs)
    }

    /// Builds the tables from the head's `inputs`. Returns `None` if an id leads nowhere, since a stored
    /// graph is not trusted.
    pub(crate) fn open(self, inputs: Vec<Observation>) -> Option<(Plan, Tables)> {
        let Self { paths, facts, symbols, environments, mut plan } = self;
        for step in &mut plan.steps {
            step.request.environment = environments.get(usize::from(step.environment))?.clone();
        }
        let tables = Tables {
            inputs: Table::of(inputs)?,
            facts: Table::of(facts)?,
            symbols: Table::of(symbols)?,
            paths: Table::of(paths)?,
            environments: Table::of(environments)?,
        };
        let fit = |inputs, paths| tables.inputs.has_all(inputs) && tables.paths.has_all(paths);
        let seen_fit = |facts, symbols: &Option<NamedSymbols>| {
            tables.facts.has_all(facts) && symbols.iter().all(|named| tables.symbols.has_all(&named.names))
        };
        let is_before = |make: Option<MakeId>, end: usize| make.is_none_or(|id| usize::from(id) < end);
        let steps_fit = plan.steps.iter().all(|step| {
            fit(&step.inputs, &step.touches)
                && seen_fit(&step.facts, &step.symbols)
                && is_before(step.make, plan.makes.len())
        });
        let makes_fit = plan.makes.iter().enumerate().all(|(id, make)| {
            fit(&make.inputs, &make.reads)
                && make.inputs.without(&plan.inputs).len() == 0
                && seen_fit(&make.facts, &make.symbols)
                && is_before(make.parent, id)
        });
        let ids_fit = fit(&plan.inputs, &plan.reads) && steps_fit && makes_fit;
        // Asking for the id of a path that the table lacks makes the table grow.
        let known = tables.paths.len();
        tables.paths.ids(plan.steps.iter().flat_map(|step| &step.changes).map(|(path, _)| path));
        (ids_fit && tables.paths.len() == known).then_some((plan, tables))
    }
}
