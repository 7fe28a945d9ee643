//! Works out which action needs which: one that uses a file of `/obj` needs the one that wrote it.

use std::collections::BTreeSet;

use kbh_store::Digest;
use rustc_hash::FxHashMap;

use crate::model::fact::{Change, Entry, Fact, Observation};
use crate::model::path::{self, OBJECTS, ViewPath};
use crate::model::record::Record;
use crate::model::summary::ActionSummary;

/// Which actions each action needs. An action needs only earlier ones, so there is no cycle.
pub(super) struct Dependencies {
    /// For each action, the actions that it needs, in order. The flag says that it needs only some
    /// `CONFIG_` symbols of their output.
    pub(super) needs: Vec<Vec<(usize, bool)>>,
    /// For each path, the actions that wrote it, in order. Each comes with the digest of what it left
    /// there, if that is known.
    writers: FxHashMap<ViewPath, Vec<(usize, Option<Digest>)>>,
}

/// The part of a record that tells what its action needs and provides.
pub(super) struct ObjectUse {
    used: Box<[Observation]>,
    changes: Vec<Change>,
}

impl ObjectUse {
    pub(super) fn of(record: Record) -> Self {
        let used = record.observations.into_iter().filter(|Observation(path, fact)| {
            path::within(path, OBJECTS) && !matches!(fact, Fact::Absent | Fact::Folder)
        });
        // A vector would keep the memory that all the observations took, and a box does not.
        Self { used: used.collect(), changes: record.changes }
    }
}

impl Dependencies {
    /// `uses` has an entry for each of `actions`.
    pub(super) fn new(actions: &[ActionSummary], uses: Vec<ObjectUse>) -> Self {
        let mut all = Self { needs: Vec::new(), writers: FxHashMap::default() };
        for (at, ObjectUse { used, changes }) in uses.into_iter().enumerate() {
            let need =
                |used: &Observation| Some((all.writer(at, used)?, matches!(used.1, Fact::Symbols(..))));
            let mut needs: Vec<_> = used.iter().filter_map(need).collect();
            needs.sort_unstable();
            needs.dedup_by_key(|(need, _)| *need);
            all.needs.push(needs);
            let written = changes.into_iter().filter_map(|(path, entry)| match entry? {
                Entry::Folder => None,
                entry => Some((path, entry.file().map(|file| file.digest))),
            });
            for (path, digest) in written.chain(actions[at].derived.iter().map(|path| (path.clone(), None))) {
                all.writers.entry(path).or_default().push((at, digest));
            }
        }
        all
    }

    /// Finds the action that wrote what the action `user` observed.
    pub(super) fn writer(&self, user: usize, Observation(path, fact): &Observation) -> Option<usize> {
        let writers = self.writers.get(path)?;
        let mut earlier = writers[..writers.partition_point(|&(writer, _)| writer < user)].iter().rev();
        let same = match fact {
            Fact::Content(digest, _) => earlier.clone().find(|(_, left)| *left == Some(*digest)),
            Fact::Size(..) | Fact::Exists(_) | Fact::Symbols(..) | Fact::Link(_) => None,
            _ => return None,
        };
        same.or_else(|| earlier.next()).map(|&(writer, _)| writer)
    }

    pub(super) fn last_writer(&self, path: &[u8]) -> Option<usize> {
        Some(self.writers.get(path)?.last()?.0)
    }

    /// Lists the actions `start` and all that they need, directly or not.
    pub(super) fn below(&self, start: &[usize]) -> Vec<usize> {
        let mut reached = BTreeSet::from_iter(start.iter().copied());
        for at in (0..self.needs.len()).rev() {
            if reached.contains(&at) {
                reached.extend(self.needs[at].iter().map(|&(need, _)| need));
            }
        }
        reached.into_iter().collect()
    }
}
