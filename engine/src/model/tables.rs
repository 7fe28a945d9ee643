//! The tables that give each distinct observation, path, symbol and environment of a graph a small id.
//!
//! A thousand compiles read the same headers, so a step holds ids in place of the values.

use std::hash::Hash;
use std::sync::Arc;

use bstr::{BString, ByteSlice};
use indexmap::{Equivalent, IndexSet};
use kbh_rules::make::Environment;
use parking_lot::Mutex;
use rustc_hash::{FxBuildHasher, FxHashMap};
use serde::{Deserialize, Serialize};
use typed_index_collections::TiVec;

use crate::model::fact::{Fact, Observation};
use crate::model::id_set::{Id, IdSet};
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
    /// Identifies an observation outside `/obj`.
    InputId
);
id_type!(
    /// Identifies an observation in `/obj`.
    FactId
);
id_type!(
    /// Identifies the name of a `CONFIG_` symbol, or a prefix of such names.
    SymbolId
);
id_type!(
    /// Identifies a sub-make by the order in which they started, so its parent has a smaller id.
    MakeId
);
id_type!(
    /// Identifies a path in `/obj`.
    PathId
);
id_type!(
    /// Identifies a whole set of environment variables, so that steps can share one copy.
    EnvironmentId
);
id_type!(
    /// Identifies a step by its position in the plan, so an earlier step has a smaller id.
    StepId
);

/// Gives each distinct value the next free id. Many threads may add to it at once.
pub(crate) struct Table<I, T>(Mutex<IndexSet<T, FxBuildHasher>>, std::marker::PhantomData<I>);

/// The tables that the ids of one plan refer to.
#[derive(Default)]
pub(crate) struct Tables {
    /// The observations outside `/obj`.
    pub(crate) inputs: Table<InputId, Observation>,
    /// The observations in `/obj`, but for those of some symbols of the configuration.
    pub(crate) facts: Table<FactId, Observation>,
    pub(crate) symbols: Table<SymbolId, BString>,
    pub(crate) paths: Table<PathId, ViewPath>,
    pub(crate) environments: Table<EnvironmentId, Arc<Environment>>,
}

/// A command's observations, in the form in which a step holds them.
pub(crate) struct Footprint {
    /// The observations outside `/obj`.
    pub(crate) inputs: IdSet<InputId>,
    pub(crate) facts: IdSet<FactId>,
    /// The symbols by which the command depends on `autoconf.h`, if it is narrowed to those.
    pub(crate) symbols: Option<IdSet<SymbolId>>,
    /// The paths of the observations inside `/obj`.
    pub(crate) touches: IdSet<PathId>,
    /// The directories of `/obj` that the command listed, and that other steps may write in.
    pub(crate) lists: Vec<ViewPath>,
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
        self.ids_with(values, T::clone)
    }

    /// Like [`Self::ids`], for borrowed forms of the values. `own` converts those that are new.
    fn ids_with<'v, Q: Hash + Equivalent<T> + ?Sized + 'v>(
        &self,
        values: impl IntoIterator<Item = &'v Q>,
        own: impl Fn(&Q) -> T,
    ) -> Vec<I> {
        let mut known = self.0.lock();
        let index = |value| known.get_index_of(value).unwrap_or_else(|| known.insert_full(own(value)).0);
        values.into_iter().map(index).map(I::from).collect()
    }

    pub(crate) fn set<'v>(&self, values: impl IntoIterator<Item = &'v T>) -> IdSet<I>
    where
        T: 'v,
    {
        self.ids(values).into_iter().collect()
    }

    /// Returns the id of `value`, if the table has it.
    pub(crate) fn find(&self, value: &(impl Hash + Equivalent<T> + ?Sized)) -> Option<I> {
        self.0.lock().get_index_of(value).map(I::from)
    }

    /// Returns the values that the table has so far.
    pub(crate) fn values(&self) -> TiVec<I, T> {
        self.0.lock().iter().cloned().collect()
    }

    /// Returns the value of `id`, which must be one of this table's.
    pub(crate) fn get(&self, id: I) -> T {
        self.0.lock()[id.into()].clone()
    }

    /// Says whether each of `ids` is one of this table's, which a stored graph is not trusted for.
    pub(crate) fn has_all(&self, ids: &IdSet<I>) -> bool {
        ids.is_below(self.len())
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

/// Closes the gaps that unused values leave in a table. As few ids change as can be, so most sets stay as they are.
pub(crate) struct Renumbering<I, T> {
    moved: IdSet<I>,
    new_ids: FxHashMap<I, I>,
    /// The kept values, in the order of their new ids.
    pub(crate) values: Vec<T>,
}

impl<I: Id + Hash, T: Hash + Eq + Clone> Renumbering<I, T> {
    /// Keeps the values of `first` and of `others`, and gives those of `first` the lowest ids.
    pub(crate) fn new(table: &Table<I, T>, first: &IdSet<I>, others: &IdSet<I>) -> Self {
        let (mut new_ids, mut old_ids) = (FxHashMap::default(), Vec::new());
        for group in [first, &others.without(first)] {
            let places = old_ids.len()..old_ids.len() + group.len();
            let mut outside = group.iter().filter(|&id| !places.contains(&id.into()));
            for place in places.clone().map(I::from) {
                let comer = (!group.contains(place)).then(|| outside.next()).flatten();
                new_ids.extend(comer.map(|old| (old, place)));
                old_ids.push(comer.unwrap_or(place));
            }
        }
        let known = table.0.lock();
        let values = old_ids.into_iter().map(|id| known[id.into()].clone()).collect();
        Self { moved: new_ids.keys().copied().collect(), new_ids, values }
    }

    /// Keeps the values that any of `sets` has.
    pub(crate) fn of_all<'s>(table: &Table<I, T>, sets: impl IntoIterator<Item = &'s IdSet<I>>) -> Self
    where
        I: 's,
    {
        Self::new(table, &IdSet::default(), &IdSet::union(sets))
    }

    /// Returns the new id of a kept value.
    fn id(&self, old: I) -> I {
        self.new_ids.get(&old).copied().unwrap_or(old)
    }

    /// Says whether an id of `set` changes.
    pub(crate) fn affects(&self, set: &IdSet<I>) -> bool {
        set.intersects(&self.moved)
    }

    pub(crate) fn apply(&self, set: &mut IdSet<I>) {
        if self.affects(set) {
            let moved = set.intersection(&self.moved).iter().map(|old| self.id(old)).collect();
            *set = IdSet::union([&set.without(&self.moved), &moved]);
        }
    }
}

impl Tables {
    pub(crate) fn footprint(&self, observations: &[Observation]) -> Footprint {
        let is_inside = |observation: &&Observation| path::within(&observation.0, OBJECTS);
        let (inside, outside): (Vec<_>, Vec<_>) = observations.iter().partition(is_inside);
        let lists = |Observation(path, fact): &&Observation| {
            // A scratch directory that it makes and empties itself shows it nothing of other steps.
            let is_new = || observations.contains(&Observation(path.clone(), Fact::Absent));
            matches!(fact, Fact::Listing(_)) && !is_new()
        };
        fn names(Observation(_, fact): &Observation) -> Option<&BString> {
            if let Fact::Symbols(names, _) = fact { Some(names) } else { None }
        }
        let symbols = inside.iter().find_map(|seen| names(seen));
        Footprint {
            lists: inside.iter().copied().filter(lists).map(|seen| seen.0.clone()).collect(),
            inputs: self.inputs.set(outside),
            facts: self.facts.set(inside.iter().copied().filter(|seen| names(seen).is_none())),
            symbols: symbols.map(|names| self.symbol_set(names.split(|&byte| byte == b' '))),
            touches: self.paths.set(inside.into_iter().map(|Observation(path, _)| path)),
        }
    }

    /// Returns the one copy of `environment` that all steps with these variables hold.
    pub(crate) fn shared(&self, environment: &Arc<Environment>) -> Arc<Environment> {
        self.environments.get(self.environments.id(environment))
    }

    pub(crate) fn symbol_set<'n>(&self, names: impl IntoIterator<Item = &'n [u8]>) -> IdSet<SymbolId> {
        let names = names.into_iter().map(ByteSlice::as_bstr);
        self.symbols.ids_with(names, ToOwned::to_owned).into_iter().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn renumbering_keeps_what_each_set_means() {
        let mut rng = fastrand::Rng::with_seed(1);
        let table = Table::<usize, usize>::of((0..200).collect()).unwrap();
        for _ in 0..200 {
            let sets = [(); 2].map(|()| IdSet::from_iter((0..rng.u8(..)).map(|_| rng.usize(0..200))));
            let renumbering = Renumbering::new(&table, &sets[0], &sets[1]);
            let mut new = sets.clone();
            new.iter_mut().for_each(|set| renumbering.apply(set));
            assert_eq!(
                new.each_ref().map(|set| set.iter().map(|id| renumbering.values[id]).collect::<IdSet<_>>()),
                sets
            );
            assert!(new[0].is_below(new[0].len()) && IdSet::union(&new).len() == renumbering.values.len());
        }
    }
}
