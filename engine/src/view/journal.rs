//! The journal of who wrote what in `/obj`, and when. It tells whether another job interfered with an
//! action.

use std::hash::Hash;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::model::path::ViewPath;

/// Identifies a running command, which is an action or a driver.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct WriterId(usize);

/// A moment in the journal.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct JournalMark(usize);

#[derive(Clone)]
pub(crate) struct JournalEntry {
    pub(crate) path: ViewPath,
    /// The write only made an empty directory, which changes nothing below that path.
    pub(crate) made_directory: bool,
    /// The command only announced a write. If it made one, that has an entry of its own once it is stored.
    pub(crate) is_claim: bool,
    /// The command that wrote. It is `None` if kbh restored a stored result.
    pub(crate) by: Option<WriterId>,
}

#[derive(Default)]
pub(crate) struct Journal {
    /// The writes that have finished, in order.
    past: Vec<JournalEntry>,
    /// For each running command, how long `past` was when it started, and the paths that it may be
    /// writing.
    running: FxHashMap<WriterId, (usize, Vec<ViewPath>)>,
    writers: usize,
}

impl Journal {
    pub(crate) fn begin(&mut self) -> WriterId {
        self.writers += 1;
        self.running.insert(WriterId(self.writers), (self.past.len(), Vec::new()));
        WriterId(self.writers)
    }

    /// Notes that `writer` may change `path` at any time until it ends.
    pub(crate) fn claim(&mut self, writer: WriterId, path: ViewPath) {
        if let Some((_, paths)) = self.running.get_mut(&writer) {
            paths.push(path);
        }
    }

    pub(crate) fn wrote(&mut self, write: JournalEntry) {
        self.past.push(write);
    }

    /// Marks the present, for a later call of [`Self::contested`].
    pub(crate) fn mark(&self) -> JournalMark {
        JournalMark(self.past.len())
    }

    /// Returns the paths that have been written since `mark`, and those that a running command other than one in
    /// `except` may be writing.
    pub(crate) fn contested(&self, mark: JournalMark, except: &[WriterId]) -> FxHashSet<&ViewPath> {
        let others = self.running.iter().filter(|(writer, _)| !except.contains(writer));
        let written = self.past.iter().skip(mark.0).map(|write| &write.path);
        others.flat_map(|(_, (_, paths))| paths).chain(written).collect()
    }

    /// Returns what others have written since `writer` began, or may be writing. The claims of `drivers` do not count,
    /// because those stand still while they wait for it.
    pub(crate) fn overlapping(&self, writer: WriterId, drivers: &[WriterId]) -> Vec<JournalEntry> {
        let start = self.running.get(&writer).map_or(0, |&(start, _)| start);
        let others = self.running.iter().filter(|(other, _)| **other != writer && !drivers.contains(other));
        let claims =
            others.flat_map(|(&other, (_, paths))| paths.iter().map(move |path| claim(other, path.clone())));
        let past = self.past.iter().skip(start).filter(|write| write.by != Some(writer)).cloned();
        past.chain(claims).collect()
    }

    pub(crate) fn end(&mut self, writer: WriterId) {
        let (_, claimed) = self.running.remove(&writer).unwrap_or_default();
        self.past.extend(claimed.into_iter().map(|path| claim(writer, path)));
    }
}

fn claim(by: WriterId, path: ViewPath) -> JournalEntry {
    JournalEntry { path, made_directory: false, is_claim: true, by: Some(by) }
}
