//! What a pass of make leaves behind so that the next one need not start make.
//!
//! The head is all that a build with nothing to do reads: it grows with the number of distinct
//! paths. The body, with the inputs of each step, is read only when something has changed.

use std::collections::BTreeSet;
use std::hash::Hash;
use std::sync::Arc;

use indexmap::IndexSet;
use kbh_rules::make::Environment;
use kbh_sandbox::Stream;
use kbh_store::{Digest, KeyHasher, Store};
use parking_lot::Mutex;
use rustc_hash::FxBuildHasher;
use serde::{Deserialize, Serialize};

use crate::fact::{self, Change, Entry, Fact, File, Observation, Tree};
use crate::ledger::ActionSummary;
use crate::path::{self, OBJECTS, ViewPath};
use crate::report::Log;
use crate::request::Request;
use crate::secrets::Privacy;
use crate::stage::Stage;

#[derive(Serialize, Deserialize)]
pub(crate) struct Head {
    /// The index is not trusted to have filed it under the right one.
    pub(crate) key: Digest,
    /// Every distinct observation outside `/obj`, make's own first.
    pub(crate) inputs: Vec<Observation>,
    pub(crate) plan_inputs: usize,
    #[serde(deserialize_with = "crate::codec::sorted_map")]
    pub(crate) tree: Tree,
    pub(crate) actions: Vec<ActionSummary>,
    pub(crate) log: Log,
    /// `None` if make did more than plan, so that only a build with nothing to do can do without it.
    pub(crate) body: Option<Digest>,
    /// The key under which a shared cache offers its results in bulk.
    #[serde(default, rename = "family")]
    pub(crate) bulk_key: Option<Digest>,
    #[serde(default)]
    pub(crate) privacy: Privacy,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Body {
    /// The paths in `/obj` that some step changes.
    pub(crate) paths: Vec<ViewPath>,
    pub(crate) environments: Vec<Arc<Environment>>,
    pub(crate) plan: Plan,
}

/// A pass of make, with ids into its [`Tables`].
#[derive(Serialize, Deserialize)]
pub(crate) struct Plan {
    /// What make itself observed outside `/obj`.
    pub(crate) inputs: Vec<u32>,
    /// The files in `/obj` that make read. Which files exist there follows from the steps' shapes.
    pub(crate) reads: Vec<u32>,
    pub(crate) log: Log,
    /// Running them one by one in this order gives the result.
    pub(crate) steps: Vec<Step>,
    /// Of what make itself learnt.
    #[serde(default)]
    pub(crate) privacy: Privacy,
}

/// An action, or a driver with all its actions.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Step {
    pub(crate) request: Request,
    pub(crate) environment: u32,
    /// What it observed outside `/obj`.
    pub(crate) inputs: Vec<u32>,
    /// The paths in `/obj` that it looked at or changed.
    pub(crate) touches: Vec<u32>,
    /// It looks at `/obj` more widely than `touches` can say: it lists a folder, or starts make.
    pub(crate) is_barrier: bool,
    pub(crate) changes: Vec<Change>,
    /// Of all that make learns from it: the status, and the output that make captures.
    pub(crate) answer: Digest,
    pub(crate) actions: Vec<ActionSummary>,
    pub(crate) log: Log,
    pub(crate) milliseconds: u32,
    /// It succeeded, and its observations explain its changes.
    #[serde(rename = "is_sound")]
    pub(crate) is_cacheable: bool,
    #[serde(default, rename = "p")]
    pub(crate) privacy: Privacy,
}

/// A command's observations as a step holds them.
pub(crate) struct Footprint {
    /// Those outside `/obj`.
    pub(crate) inputs: Vec<u32>,
    /// The paths of those inside.
    touches: Vec<u32>,
    /// It lists a folder of `/obj`.
    lists: bool,
}

/// The result of a request.
pub(crate) struct Reply {
    pub(crate) step: Step,
    pub(crate) status: u8,
    /// Output for the caller, and for the user.
    pub(crate) captured: Log,
    pub(crate) printed: Log,
}

/// Gives each distinct value a dense id.
pub(crate) struct Table<T>(Mutex<IndexSet<T, FxBuildHasher>>);

#[derive(Default)]
pub(crate) struct Tables {
    pub(crate) inputs: Table<Observation>,
    pub(crate) paths: Table<ViewPath>,
    pub(crate) environments: Table<Arc<Environment>>,
}

impl Head {
    pub(crate) fn load(store: &Store, blob: &Digest) -> Option<Self> {
        Self::decode(&store.get(blob)?)
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let is_sound =
            |head: &Self| head.plan_inputs <= head.inputs.len() && fact::is_well_formed(&head.tree);
        crate::codec::decode(bytes).filter(is_sound)
    }

    pub(crate) fn files(&self) -> impl Iterator<Item = &File> {
        self.tree.values().filter_map(Entry::file)
    }
}

impl<T: Hash + Eq + Clone> Table<T> {
    /// `None` if `values` repeat, which would shift their ids.
    pub(crate) fn of(values: Vec<T>) -> Option<Self> {
        let count = values.len();
        Some(Self(Mutex::new(values.into_iter().collect()))).filter(|table| table.len() == count)
    }

    pub(crate) fn id(&self, value: &T) -> u32 {
        self.ids([value])[0]
    }

    pub(crate) fn ids<'v>(&self, values: impl IntoIterator<Item = &'v T>) -> Vec<u32>
    where
        T: 'v,
    {
        let mut known = self.0.lock();
        let id =
            |value| known.get_index_of(value).unwrap_or_else(|| known.insert_full(T::clone(value)).0) as u32;
        values.into_iter().map(id).collect()
    }

    /// `id` must be one of this table's.
    pub(crate) fn get(&self, id: u32) -> T {
        self.0.lock()[id as usize].clone()
    }

    pub(crate) fn len(&self) -> usize {
        self.0.lock().len()
    }
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl Tables {
    pub(crate) fn footprint(&self, observations: &[Observation]) -> Footprint {
        let is_inside = |observation: &&Observation| path::within(&observation.0, OBJECTS);
        let (inside, outside): (Vec<_>, Vec<_>) = observations.iter().partition(is_inside);
        let lists = |Observation(path, fact): &&Observation| {
            // A scratch folder that it makes and empties itself shows it nothing of other steps.
            let is_new = || observations.contains(&Observation(path.clone(), Fact::Absent));
            matches!(fact, Fact::Listing(_)) && !is_new()
        };
        Footprint {
            lists: inside.iter().any(lists),
            inputs: self.inputs.ids(outside),
            touches: self.paths.ids(inside.into_iter().map(|Observation(path, _)| path)),
        }
    }
}

impl Step {
    pub(crate) fn new(
        tables: &Tables,
        request: &Request,
        footprint: Footprint,
        changes: Vec<Change>,
    ) -> Self {
        let Footprint { inputs, mut touches, lists } = footprint;
        touches.extend(changes.iter().map(|(path, _)| tables.paths.id(path)));
        let environment = tables.environments.id(&request.environment);
        Self {
            request: Request { environment: tables.environments.get(environment), ..request.clone() },
            environment,
            inputs,
            touches,
            is_barrier: lists,
            changes,
            answer: Digest::of(b""),
            actions: Vec::new(),
            log: Log::default(),
            milliseconds: 0,
            is_cacheable: false,
            privacy: Privacy::Unknown,
        }
    }

    /// Makes a driver's step stand for `children` too.
    pub(crate) fn absorb(&mut self, children: Vec<Self>, stage: &Stage<'_>) {
        let mut changed: BTreeSet<_> = self.changes.drain(..).map(|(path, _)| path).collect();
        for child in children {
            self.inputs.extend(child.inputs);
            self.touches.extend(child.touches);
            self.actions.extend(child.actions);
            self.log.append(&child.log);
            self.is_cacheable &= child.is_cacheable;
            self.privacy = self.privacy.max(child.privacy);
            changed.extend(child.changes.into_iter().map(|(path, _)| path));
        }
        self.changes = changed.into_iter().map(|path| (path.clone(), stage.entry(&path))).collect();
        self.is_barrier = true;
    }

    /// Drops the changes that change nothing, given what was there `before`: whether `mkdir -p`
    /// makes a folder depends on which job came first.
    pub(crate) fn drop_idle_changes<'a>(&mut self, before: impl Fn(&ViewPath) -> Option<&'a Entry>) {
        self.changes.retain(|(path, entry)| {
            !matches!((before(path), entry), (None, None) | (Some(Entry::Folder), Some(Entry::Folder)))
        });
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

    /// Turns the plan of a pass that went from `seed` to `tree` into a head, still without its
    /// body, and a body that holds only what a replay needs.
    pub(crate) fn into_graph(
        mut self,
        key: Digest,
        tables: &Tables,
        seed: &Tree,
        tree: Tree,
    ) -> (Head, Body) {
        let (mut inputs, mut paths) = (Renumbering::new(&tables.inputs), Renumbering::new(&tables.paths));
        let mut environments = Renumbering::new(&tables.environments);
        inputs.keep_all(&mut self.inputs);
        let plan_inputs = inputs.values.len();
        let (mut state, mut log) = (seed.clone(), self.log.clone());
        for step in &mut self.steps {
            step.drop_idle_changes(|path| state.get(path));
            for (path, entry) in &step.changes {
                paths.keep(tables.paths.id(path));
                match entry {
                    Some(entry) => state.insert(path.clone(), entry.clone()),
                    None => state.remove(path),
                };
            }
            inputs.keep_all(&mut step.inputs);
            step.environment = environments.keep(step.environment);
            log.append(&step.log);
        }
        // A path that no step changes is the same in every replay.
        for ids in self.steps.iter_mut().map(|step| &mut step.touches).chain([&mut self.reads]) {
            ids.retain(|&id| paths.new_ids[id as usize].is_some());
            paths.keep_all(ids);
        }
        let (actions, privacy) =
            (self.actions(), self.steps.iter().map(|step| step.privacy).fold(self.privacy, Ord::max));
        let privacy = seed.values().filter_map(Entry::file).map(|file| file.privacy).fold(privacy, Ord::max);
        let head = Head {
            key,
            inputs: inputs.values,
            plan_inputs,
            tree,
            actions,
            log,
            body: None,
            bulk_key: None,
            privacy,
        };
        (head, Body { paths: paths.values, environments: environments.values, plan: self })
    }
}

/// The values of a table that are still in use, under new ids.
struct Renumbering<'a, T> {
    table: &'a Table<T>,
    new_ids: Vec<Option<u32>>,
    values: Vec<T>,
}

impl<'a, T: Hash + Eq + Clone> Renumbering<'a, T> {
    fn new(table: &'a Table<T>) -> Self {
        Self { table, new_ids: vec![None; table.len()], values: Vec::new() }
    }

    fn keep(&mut self, id: u32) -> u32 {
        *self.new_ids[id as usize].get_or_insert_with(|| {
            self.values.push(self.table.get(id));
            self.values.len() as u32 - 1
        })
    }

    fn keep_all(&mut self, ids: &mut Vec<u32>) {
        ids.iter_mut().for_each(|id| *id = self.keep(*id));
        ids.sort_unstable();
        ids.dedup();
    }
}

impl Body {
    /// `None` if an id leads nowhere: a stored graph is not trusted.
    pub(crate) fn open(self, inputs: Vec<Observation>) -> Option<(Plan, Tables)> {
        let Self { paths, environments, mut plan } = self;
        let fit = |ids: &[u32], count: usize| ids.iter().all(|&id| (id as usize) < count);
        let mut sound = fit(&plan.inputs, inputs.len()) && fit(&plan.reads, paths.len());
        for step in &mut plan.steps {
            sound &= fit(&step.inputs, inputs.len()) && fit(&step.touches, paths.len());
            step.request.environment = environments.get(step.environment as usize)?.clone();
        }
        let tables = Tables {
            inputs: Table::of(inputs)?,
            paths: Table::of(paths)?,
            environments: Table::of(environments)?,
        };
        let known = tables.paths.len();
        sound &= plan
            .steps
            .iter()
            .flat_map(|step| &step.changes)
            .all(|(path, _)| (tables.paths.id(path) as usize) < known);
        sound.then_some((plan, tables))
    }
}
