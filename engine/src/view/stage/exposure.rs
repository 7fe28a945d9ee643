//! Which part of the tree a sparse stage has in its directory, and which times the other files will get there.

use rustc_hash::FxHashSet;

use crate::disk::fingerprint::Fingerprint;
use crate::model::fact::Change;
use crate::model::path::{self, ViewPath};

#[derive(Default)]
pub(super) struct Exposure {
    /// The paths at which the directory follows the tree, whether or not anything is there.
    paths: FxHashSet<ViewPath>,
    /// The directories all of whose entries count as exposed.
    listed: FxHashSet<ViewPath>,
    /// The modification time of the file that was written last.
    latest: i64,
}

impl Exposure {
    pub(super) fn new(latest: i64) -> Self {
        Self { latest, ..Self::default() }
    }

    pub(super) fn is_exposed(&self, path: &[u8]) -> bool {
        self.paths.contains(path) || path::split(path).is_some_and(|(directory, _)| self.is_listed(directory))
    }

    pub(super) fn is_listed(&self, directory: &[u8]) -> bool {
        self.listed.contains(directory)
    }

    pub(super) fn add(&mut self, paths: Vec<ViewPath>, listed: Option<ViewPath>) {
        self.paths.extend(paths);
        self.listed.extend(listed);
    }

    /// Notes that a command has made these changes in the directory itself, and left files with these fingerprints.
    pub(super) fn adopt<'p>(&mut self, changes: &[Change], prints: impl Iterator<Item = &'p Fingerprint>) {
        self.paths.extend(changes.iter().map(|(path, _)| path.clone()));
        // A recipe may have set a time in the future, which says nothing about when it wrote the file.
        self.latest = prints.map(|print| print.modified.min(print.changed)).fold(self.latest, Ord::max);
    }

    /// Chooses the time of the files of an action whose result is taken from the store. make compares these times,
    /// so it is far enough before `now` to leave each of the `later` actions of the same batch a nanosecond.
    pub(super) fn next_time(&mut self, now: i64, later: usize) -> i64 {
        self.latest = self.latest.max(now - later as i64);
        self.latest
    }
}
