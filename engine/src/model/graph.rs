//! The graph: what a pass of make leaves behind, so that the next pass need not start make.
//!
//! The head is all that a build with nothing to do reads. The [body](crate::model::body) has the steps, and is
//! read only when something has changed.

use std::collections::BTreeSet;

use kbh_sandbox::Stream;
use kbh_store::{Digest, KeyHasher, Store};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::model::codec::{self, packed};
use crate::model::fact::{self, Change, Entry, Fact, File, Observation, Tree};
use crate::model::id_set::IdSet;
use crate::model::log::Log;
use crate::model::path::ViewPath;
use crate::model::privacy::Privacy;
use crate::model::record::Record;
use crate::model::request::{Origin, Request};
use crate::model::sought::Sought;
use crate::model::sub_make::{NamedSymbols, SubMake};
use crate::model::summary::ActionSummary;
use crate::model::tables::{FactId, Footprint, InputId, MakeId, PathId, Renumbering, Tables};

/// The part of a graph that says whether anything has changed, and what the result is if nothing has.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Head {
    /// The key of the pass. It is checked on every lookup, because the index is not trusted.
    pub(crate) key: Digest,
    /// Every distinct observation outside `/obj`. Those that make itself made come first.
    #[serde(with = "packed")]
    pub(crate) inputs: Vec<Observation>,
    /// How many of `inputs` are make's own. If one of those changes, make must plan again.
    pub(crate) plan_inputs: usize,
    /// What `/obj` held at the end of the pass.
    #[serde(with = "packed")]
    pub(crate) tree: Tree,
    #[serde(with = "packed")]
    pub(crate) actions: Vec<ActionSummary>,
    pub(crate) log: Log,
    /// The blob of the body's outline. There is none if make did more than plan, for example by writing a file
    /// itself, because the steps alone would then not give the result.
    pub(crate) body: Option<Digest>,
    /// The other blobs of the body.
    #[serde(default)]
    pub(crate) body_parts: Vec<Digest>,
    /// The key under which a shared cache offers all the records of this graph in one go.
    #[serde(default, rename = "family")]
    pub(crate) bulk_key: Option<Digest>,
    #[serde(default)]
    pub(crate) privacy: Privacy,
    /// The paths of `tree` whose last name, or whose target, may have been made from a secret.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) private_names: Vec<ViewPath>,
    /// The [`REVISION`](codec::REVISION) of the rules under which the pass was recorded.
    #[serde(default)]
    pub(crate) revision: u32,
    /// make failed, for a cause that lies in the inputs. Only a series looks such a graph up.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) has_failed: bool,
    /// The graphs of the first two releases lack this.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) sought: Option<Sought>,
}

/// The steps of a pass and what make itself observed. Its ids refer to the pass's [`Tables`].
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
    pub(crate) makes: Vec<SubMake>,
    /// The privacy of what make itself read, or was told by a probe.
    pub(crate) privacy: Privacy,
}

/// One thing that make asked for: an action, or a driver together with all its actions.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Step {
    /// The request of a single action lacks its arguments, which are long and which the action's record has.
    /// [`Self::whole_request`] puts them back.
    pub(crate) request: Request,
    /// What the step observed outside `/obj`.
    pub(crate) inputs: IdSet<InputId>,
    /// What it observed in `/obj`, apart from `symbols`. A replay has no need of either, and a driver lacks them.
    pub(crate) facts: IdSet<FactId>,
    /// What it could use of `autoconf.h`, if it does not depend on all of that.
    pub(crate) symbols: Option<NamedSymbols>,
    /// A replay has run the step again. A replay does not load the body's tables of facts and symbols, so the
    /// step's are stored in its own page.
    pub(crate) is_amended: bool,
    /// The sub-make that asked for the step, unless the pass's own make did.
    pub(crate) make: Option<MakeId>,
    /// The paths in `/obj` that the step looked at or changed.
    pub(crate) touches: IdSet<PathId>,
    /// The directories of `/obj` that it listed, and whose names it so depends on too.
    pub(crate) lists: Vec<ViewPath>,
    pub(crate) is_driver: bool,
    pub(crate) changes: Vec<Change>,
    /// The digest of [what make asked for and what it learnt](exchange). Graphs from before 0.3.0 have that of the
    /// answer alone.
    pub(crate) exchange: Digest,
    pub(crate) actions: Vec<ActionSummary>,
    pub(crate) log: Log,
    pub(crate) milliseconds: u32,
    /// The step succeeded, and its observations are known to explain its changes.
    pub(crate) is_cacheable: bool,
    /// Why it is not cacheable, if the cause is something else than a failure.
    #[serde(skip)]
    pub(crate) uncacheable: Option<String>,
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
        codec::decode(bytes).filter(is_sound)
    }

    pub(crate) fn body_blobs(&self) -> impl Iterator<Item = &Digest> {
        self.body.iter().chain(&self.body_parts)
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
        let Footprint { inputs, facts, symbols, touches, lists } = footprint;
        let touches = IdSet::union([&touches, &tables.paths.set(changes.iter().map(|(path, _)| path))]);
        let environment = tables.shared(&request.environment);
        Self {
            request: Request { environment, arguments: Vec::new(), ..request.clone() },
            inputs,
            facts,
            symbols: symbols.map(|names| NamedSymbols { file: header(), names }),
            is_amended: false,
            make: None,
            touches,
            lists,
            is_driver: false,
            changes,
            exchange: Digest::of(b""),
            actions: Vec::new(),
            log: Log::default(),
            milliseconds: 0,
            is_cacheable: false,
            uncacheable: None,
            privacy: Privacy::Unknown,
        }
    }

    /// Returns the request with its arguments, or `None` if the store has lost those.
    pub(crate) fn whole_request(&self, store: &Store) -> Option<Request> {
        let arguments = match self.is_driver {
            true => self.request.arguments.clone(),
            false => Record::load(store, &self.actions.first()?.record?)?.request()?.arguments,
        };
        Some(Request { arguments, ..self.request.clone() })
    }

    /// Makes this the step of the driver `request`, which stands for the driver's own steps, `children`, too.
    /// `entry_now` says what `/obj` holds at a path.
    pub(crate) fn absorb(
        &mut self,
        request: &Request,
        children: Vec<Self>,
        entry_now: impl Fn(&[u8]) -> Option<Entry>,
    ) {
        let mut changed: BTreeSet<_> = self.changes.drain(..).map(|(path, _)| path).collect();
        self.inputs = IdSet::union(children.iter().chain([&*self]).map(|step| &step.inputs));
        self.touches = IdSet::union(children.iter().chain([&*self]).map(|step| &step.touches));
        (self.facts, self.symbols) = Default::default();
        for child in children {
            self.actions.extend(child.actions);
            self.lists.extend(child.lists);
            self.log.append(&child.log);
            self.is_cacheable &= child.is_cacheable;
            self.uncacheable = self.uncacheable.take().or(child.uncacheable);
            self.privacy = self.privacy.max(child.privacy);
            changed.extend(child.changes.into_iter().map(|(path, _)| path));
        }
        self.changes = changed.into_iter().map(|path| (path.clone(), entry_now(&path))).collect();
        self.lists.sort_unstable();
        self.lists.dedup();
        (self.is_driver, self.request.arguments) = (true, request.arguments.clone());
    }

    /// Drops the changes that change nothing, given what was there `before`. Whether a `mkdir -p` makes
    /// its directory depends on which job came first, and that must not count as a difference.
    pub(crate) fn drop_idle_changes(&mut self, mut before: impl FnMut(&ViewPath) -> Option<Entry>) {
        self.changes.retain(|(path, entry)| {
            !matches!((before(path), entry), (None, None) | (Some(Entry::Folder), Some(Entry::Folder)))
        });
    }

    /// Says whether `seen` is the listing of one of the directories in [`Self::lists`].
    pub(crate) fn is_shared_listing(&self, seen: &Observation) -> bool {
        self.lists.contains(&seen.0) && matches!(seen.1, Fact::Listing(_))
    }

    /// Names the step in a message: by its target, or for a probe, by its action's id.
    pub(crate) fn label(&self) -> String {
        match &self.actions[..] {
            [action] if !self.is_driver || self.request.target.is_empty() => action.label(),
            _ if self.request.target.is_empty() => "a command that starts make".into(),
            _ => self.request.target.to_string(),
        }
    }
}

impl Reply {
    pub(crate) fn new(request: &Request, mut step: Step, status: u8, captured: Log, printed: Log) -> Self {
        // A tool answers its script, and may print many megabytes for that.
        if request.origin != Origin::Tool {
            step.exchange = exchange(request, status, &captured);
        }
        Self { step, status, captured, printed }
    }

    /// Says whether make learns the same from this as from the step `old`, which had the same request.
    pub(crate) fn answers_like(&self, old: &Step) -> bool {
        old.exchange == self.step.exchange || old.exchange == answer(self.status, &self.captured)
    }
}

/// Returns the digest of a whole `request` and of all that make learns from it: the exit status, and the output that make
/// captures.
pub(crate) fn exchange(request: &Request, status: u8, captured: &Log) -> Digest {
    let mut key = KeyHasher::new("exchange");
    key.number(codec::REVISION.into()).digest(&request.digest(&request.environment));
    key.bytes(&request.target).bytes(&request.captured.map(u8::from));
    key.digest(&answer(status, captured)).finish()
}

fn answer(status: u8, captured: &Log) -> Digest {
    let [stdout, stderr] = [Stream::Stdout, Stream::Stderr].map(|stream| captured.text(stream));
    KeyHasher::new("answer").number(status.into()).bytes(&stdout).bytes(&stderr).finish()
}

impl Plan {
    /// Returns the head of a pass that went from the tree `seed` to `tree`, as yet without a body. The plan's inputs
    /// are numbered as the head has them from now on.
    pub(crate) fn make_head(&mut self, key: Digest, tables: &Tables, seed: &Tree, tree: Tree) -> Head {
        let mut state = rustc_hash::FxHashMap::from_iter(seed.clone());
        let mut log = self.log.clone();
        for step in &mut self.steps {
            step.drop_idle_changes(|path| state.get(path).cloned());
            for (path, entry) in &step.changes {
                match entry {
                    Some(entry) => state.insert(path.clone(), entry.clone()),
                    None => state.remove(path),
                };
            }
            log.append(&step.log);
        }
        let of_steps = IdSet::union(self.steps.iter().map(|step| &step.inputs));
        let inputs = Renumbering::new(&tables.inputs, &self.inputs, &of_steps);
        self.steps.par_iter_mut().for_each(|step| inputs.apply(&mut step.inputs));
        let of_makes = self.makes.iter_mut().map(|make| &mut make.inputs);
        of_makes.chain([&mut self.inputs]).for_each(|set| inputs.apply(set));
        let privacies = self.steps.iter().map(|step| step.privacy);
        let of_seed = seed.values().filter_map(Entry::file).map(|file| file.privacy);
        Head {
            key,
            inputs: inputs.values,
            plan_inputs: self.inputs.len(),
            tree,
            actions: self.steps.iter().flat_map(|step| &step.actions).cloned().collect(),
            log,
            body: None,
            body_parts: Vec::new(),
            bulk_key: None,
            private_names: Vec::new(),
            revision: codec::REVISION,
            has_failed: false,
            sought: None,
            privacy: privacies.chain(of_seed).fold(self.privacy, Ord::max),
        }
    }
}
