//! Who wrote what in `/obj`, and when, so that an action can tell whether it ran undisturbed.

use std::hash::Hash;

use rustc_hash::FxHashMap;

use crate::model::path::ViewPath;

/// A running command: an action or a driver.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct WriterId(usize);

#[derive(Clone)]
pub(crate) struct JournalEntry {
    pub(crate) path: ViewPath,
    /// It only made an empty folder, which changes nothing below it.
    pub(crate) made_folder: bool,
    pub(crate) by: Option<WriterId>,
}

#[derive(Default)]
pub(crate) struct Journal {
    /// Writes that are over, in order.
    past: Vec<JournalEntry>,
    /// For each running command, the length of `past` at its start and what it may be writing.
    running: FxHashMap<WriterId, (usize, Vec<ViewPath>)>,
    writers: usize,
}

impl Journal {
    pub(crate) fn begin(&mut self) -> WriterId {
        self.writers += 1;
        self.running.insert(WriterId(self.writers), (self.past.len(), Vec::new()));
        WriterId(self.writers)
    }

    /// From now until it ends, `writer` may change `path`.
    pub(crate) fn claim(&mut self, writer: WriterId, path: ViewPath) {
        if let Some((_, paths)) = self.running.get_mut(&writer) {
            paths.push(path);
        }
    }

    pub(crate) fn wrote(&mut self, write: JournalEntry) {
        self.past.push(write);
    }

    /// Returns what others wrote while `writer` ran. The `drivers` above it are waiting for it, so
    /// their claims do not count.
    pub(crate) fn end(&mut self, writer: WriterId, drivers: &[WriterId]) -> Vec<JournalEntry> {
        let (start, own) = self.running.remove(&writer).unwrap_or_default();
        let claim = |by, path| JournalEntry { path, made_folder: false, by: Some(by) };
        let others = self.running.iter().filter(|(other, _)| !drivers.contains(other));
        let claims =
            others.flat_map(|(&other, (_, paths))| paths.iter().map(move |path| claim(other, path.clone())));
        let past = self.past.iter().skip(start).filter(|write| write.by != Some(writer)).cloned();
        let overlapping = past.chain(claims).collect();
        self.past.extend(own.into_iter().map(|path| claim(writer, path)));
        overlapping
    }
}
