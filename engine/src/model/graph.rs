//! What a pass of make leaves behind so that the next one need not start make.
//!
//! The head is all that a build with nothing to do reads: it grows with the number of distinct
//! paths. The body, with the inputs of each step, is read only when something has changed.

use std::collections::BTreeSet;
use std::sync::Arc;

use kbh_rules::make::Environment;
use kbh_sandbox::Stream;
use kbh_store::{Digest, KeyHasher, Store};
use serde::{Deserialize, Serialize};

use crate::model::fact::{self, Change, Entry, File, Observation, Tree};
use crate::model::log::Log;
use crate::model::path::ViewPath;
use crate::model::privacy::Privacy;
use crate::model::request::Request;
use crate::model::summary::ActionSummary;
use crate::model::tables::{EnvironmentId, Footprint, InputId, PathId, Renumbering, Table, Tables};

#[derive(Serialize, Deserialize)]
pub(crate) struct Head {
    /// The index is not trusted to have filed it under the right one.
    pub(crate) key: Digest,
    /// Every distinct observation outside `/obj`, make's own first.
    pub(crate) inputs: Vec<Observation>,
    pub(crate) plan_inputs: usize,
    #[serde(deserialize_with = "crate::model::codec::sorted_map")]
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
    pub(crate) inputs: Vec<InputId>,
    /// The files in `/obj` that make read. Which files exist there follows from the steps' shapes.
    pub(crate) reads: Vec<PathId>,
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
    pub(crate) environment: EnvironmentId,
    /// What it observed outside `/obj`.
    pub(crate) inputs: Vec<InputId>,
    /// The paths in `/obj` that it looked at or changed.
    pub(crate) touches: Vec<PathId>,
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
    /// Why it is not cacheable, if the cause is something else than a failure.
    #[serde(skip)]
    pub(crate) uncacheable: Option<String>,
    #[serde(default, rename = "p")]
    pub(crate) privacy: Privacy,
}

/// The result of a request.
pub(crate) struct Reply {
    pub(crate) step: Step,
    pub(crate) status: u8,
    /// Output for the caller, and for the user.
    pub(crate) captured: Log,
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
    pub(crate) fn new(
        tables: &Tables,
        request: &Request,
        footprint: Footprint,
        changes: Vec<Change>,
    ) -> Self {
        let Footprint { inputs, mut touches, lists_objects } = footprint;
        touches.extend(changes.iter().map(|(path, _)| tables.paths.id(path)));
        let environment = tables.environments.id(&request.environment);
        Self {
            request: Request { environment: tables.environments.get(environment), ..request.clone() },
            environment,
            inputs,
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

    /// Makes a driver's step stand for `children` too.
    pub(crate) fn absorb(&mut self, children: Vec<Self>, entry_now: impl Fn(&[u8]) -> Option<Entry>) {
        let mut changed: BTreeSet<_> = self.changes.drain(..).map(|(path, _)| path).collect();
        for child in children {
            self.inputs.extend(child.inputs);
            self.touches.extend(child.touches);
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

    /// Drops the changes that change nothing, given what was there `before`: whether `mkdir -p`
    /// makes a folder depends on which job came first.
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
            ids.retain(|&id| paths.is_kept(id));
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

impl Body {
    /// Builds the tables from the head's `inputs`. Returns `None` if an id leads nowhere, since a stored
    /// graph is not trusted.
    pub(crate) fn open(self, inputs: Vec<Observation>) -> Option<(Plan, Tables)> {
        let Self { paths, environments, mut plan } = self;
        for step in &mut plan.steps {
            step.request.environment = environments.get(usize::from(step.environment))?.clone();
        }
        let tables = Tables {
            inputs: Table::of(inputs)?,
            paths: Table::of(paths)?,
            environments: Table::of(environments)?,
        };
        let fit = |inputs, paths| tables.inputs.has_all(inputs) && tables.paths.has_all(paths);
        let ids_fit =
            fit(&plan.inputs, &plan.reads) && plan.steps.iter().all(|step| fit(&step.inputs, &step.touches));
        // Asking for the id of a path that the table lacks makes the table grow.
        let known = tables.paths.len();
        tables.paths.ids(plan.steps.iter().flat_map(|step| &step.changes).map(|(path, _)| path));
        (ids_fit && tables.paths.len() == known).then_some((plan, tables))
    }
}
