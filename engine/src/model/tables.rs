//! The tables that give each distinct observation, path and environment of a graph a small id.
//!
//! A thousand compiles read the same headers, so a step holds ids in place of the values.

use std::hash::Hash;
use std::sync::Arc;

use indexmap::IndexSet;
use kbh_rules::make::Environment;
use parking_lot::Mutex;
use rustc_hash::FxBuildHasher;
use serde::{Deserialize, Serialize};
use typed_index_collections::TiVec;

use crate::model::fact::{Fact, Observation};
use crate::model::path::{self, OBJECTS, ViewPath};

macro_rules! id_type {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(transparent)]
        pub(crate) struct $name(u32);

        impl From<usize> for $name {
            fn from(index: usize) -> Self {
                Self(index as u32)
            }
        }

        impl From<$name> for usize {
            fn from(id: $name) -> Self {
                id.0 as Self
            }
        }
    };
}

id_type!(
    /// Identifies an observation.
    InputId
);
id_type!(
    /// Identifies a path in `/obj`.
    PathId
);
id_type!(
    /// Identifies a whole set of environment variables.
    EnvironmentId
);
id_type!(
    /// Identifies a step by its position in the plan, so an earlier step has a smaller id.
    StepId
);

/// An id that converts to and from a position in a table.
pub(crate) trait Id: Copy + Ord + From<usize> + Into<usize> {}

impl<I: Copy + Ord + From<usize> + Into<usize>> Id for I {}

/// Gives each distinct value the next free id. Many threads may add to it at once.
pub(crate) struct Table<I, T>(Mutex<IndexSet<T, FxBuildHasher>>, std::marker::PhantomData<I>);

/// The tables that the ids of one plan refer to.
#[derive(Default)]
pub(crate) struct Tables {
    /// The observations outside `/obj`.
    pub(crate) inputs: Table<InputId, Observation>,
    pub(crate) paths: Table<PathId, ViewPath>,
    pub(crate) environments: Table<EnvironmentId, Arc<Environment>>,
}

/// A command's observations, in the form in which a step holds them.
pub(crate) struct Footprint {
    /// The observations outside `/obj`.
    pub(crate) inputs: Vec<InputId>,
    /// The paths of the observations inside `/obj`.
    pub(crate) touches: Vec<PathId>,
    /// The command listed a folder of `/obj` that other steps may write in.
    pub(crate) lists_objects: bool,
}

impl<I: Id, T: Hash + Eq + Clone> Table<I, T> {
    /// Numbers `values` in their order. Returns `None` if one repeats, which would shift the later ids.
    pub(crate) fn of(values: Vec<T>) -> Option<Self> {
        let count = values.len();
        let table = Self(Mutex::new(values.into_iter().collect()), Default::default());
        (table.len() == count).then_some(table)
    }

    /// Returns the id of `value`, which is added if it is new.
    pub(crate) fn id(&self, value: &T) -> I {
        self.ids([value])[0]
    }

    pub(crate) fn ids<'v>(&self, values: impl IntoIterator<Item = &'v T>) -> Vec<I>
    where
        T: 'v,
    {
        let mut known = self.0.lock();
        let index = |value| known.get_index_of(value).unwrap_or_else(|| known.insert_full(T::clone(value)).0);
        values.into_iter().map(index).map(I::from).collect()
    }

    /// Returns the value of `id`, which must be one of this table's.
    pub(crate) fn get(&self, id: I) -> T {
        self.0.lock()[id.into()].clone()
    }

    /// Says whether each of `ids` is one of this table's, which a stored graph is not trusted for.
    pub(crate) fn has_all(&self, ids: &[I]) -> bool {
        let count = self.len();
        ids.iter().all(|&id| id.into() < count)
    }

    pub(crate) fn len(&self) -> usize {
        self.0.lock().len()
    }

    /// Makes a vector that has `value` for each id of this table.
    pub(crate) fn filled<V: Clone>(&self, value: V) -> TiVec<I, V> {
        vec![value; self.len()].into()
    }
}

impl<I, T> Default for Table<I, T> {
    fn default() -> Self {
        Self(Mutex::default(), Default::default())
    }
}

/// Collects the values of a table that are still in use, and gives them new ids without gaps.
pub(crate) struct Renumbering<'a, I, T> {
    table: &'a Table<I, T>,
    new_ids: TiVec<I, Option<I>>,
    /// The kept values, in the order of their new ids.
    pub(crate) values: Vec<T>,
}

impl<'a, I: Id, T: Hash + Eq + Clone> Renumbering<'a, I, T>
where
    usize: From<I>,
{
    pub(crate) fn new(table: &'a Table<I, T>) -> Self {
        Self { table, new_ids: table.filled(None), values: Vec::new() }
    }

    /// Keeps the value of `id`, and returns its new id.
    pub(crate) fn keep(&mut self, id: I) -> I {
        *self.new_ids[id].get_or_insert_with(|| {
            self.values.push(self.table.get(id));
            I::from(self.values.len() - 1)
        })
    }

    pub(crate) fn is_kept(&self, id: I) -> bool {
        self.new_ids[id].is_some()
    }

    /// Keeps all of `ids`, and replaces them with their new ids, sorted and without repeats.
    pub(crate) fn keep_all(&mut self, ids: &mut Vec<I>) {
        ids.iter_mut().for_each(|id| *id = self.keep(*id));
        ids.sort_unstable();
        ids.dedup();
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
            lists_objects: inside.iter().any(lists),
            inputs: self.inputs.ids(outside),
            touches: self.paths.ids(inside.into_iter().map(|Observation(path, _)| path)),
        }
    }
}
