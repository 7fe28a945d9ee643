//! Finds out whether another job interfered with a command, by writing in `/obj` while it ran.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use crate::model::fact::{Change, Depth, Node, Observation};
use crate::model::path::{self, ViewPath};
use crate::trace::seen::Seen;
use crate::view::journal::{JournalEntry, JournalMark};
use crate::view::stage::Stage;

/// Something else wrote in `/obj` while the command ran.
pub(crate) enum Race {
    /// The command only listed the directory of this path, as any stray `*` does. What it made is as right as what
    /// any clean make gives, but no single listing explains it.
    Listed(ViewPath),
    /// The command read or wrote this path.
    Used(ViewPath),
}

/// The changes that take back all that a command wrote, so that it can run again.
pub(crate) struct Undo {
    pub(crate) changes: Vec<Change>,
    /// The moment at which the command ended.
    pub(crate) mark: JournalMark,
}

/// Says whether undoing a command that has `written` these paths would spare all the `overlapping` writes of others.
pub(super) fn can_undo(
    stage: &Stage<'_>,
    written: &BTreeMap<ViewPath, bool>,
    overlapping: &[JournalEntry],
) -> bool {
    let is_own = |path: &ViewPath| written.contains_key(path);
    let is_among_own = |write: &&JournalEntry| {
        is_own(&write.path) || write.path.directories_above().any(|directory| is_own(&directory))
    };
    !overlapping.iter().filter(is_among_own).any(|write| has_happened(stage, write))
}

/// Says whether a write was more than an announcement that left the file as it is.
fn has_happened(stage: &Stage<'_>, write: &JournalEntry) -> bool {
    !write.is_claim || stage.intact(&write.path).is_none()
}

/// Finds a write, among the `overlapping` ones of other jobs, that may have affected a command. The command has
/// `seen` and `written` these paths, and its `observations` are sorted.
pub(super) fn find(
    stage: &Stage<'_>,
    seen: &FxHashMap<ViewPath, Seen>,
    written: &BTreeMap<ViewPath, bool>,
    observations: &[Observation],
    overlapping: &[JournalEntry],
) -> Option<Race> {
    let has_seen_below = |directory: &ViewPath| {
        let start = directory.join(b"");
        let next = observations.get(observations.partition_point(|Observation(path, _)| *path < start));
        next.is_some_and(|Observation(path, _)| path.starts_with(&start))
    };
    let is_listed = |path: &ViewPath| {
        path::split(path)
            .and_then(|(directory, _)| seen.get(directory))
            .is_some_and(|seen| seen.listing.is_some())
    };
    let is_used = |write: &&JournalEntry| match seen.get(&write.path) {
        Some(seen) if write.made_directory && seen.node == Node::Folder => false,
        // A shell that expands a `*` calls `stat` on each name that it finds, which is no real use of that file.
        Some(seen) => {
            seen.depth == Depth::Content || written.contains_key(&write.path) || !is_listed(&write.path)
        }
        None => !write.made_directory && has_seen_below(&write.path),
    };
    // A staged file may be a link to the user's copy, which nothing stops them from editing.
    let is_edited = |(path, seen): &(&ViewPath, &Seen)| {
        seen.file().is_some() && !written.contains_key(*path) && stage.intact(path).is_none()
    };
    let used =
        overlapping.iter().filter(is_used).find(|write| has_happened(stage, write)).map(|write| &write.path);
    let used = used.or_else(|| Some(seen.iter().find(is_edited)?.0));
    let listed = || overlapping.iter().find(|write| is_listed(&write.path) && has_happened(stage, write));
    used.cloned().map(Race::Used).or_else(|| Some(Race::Listed(listed()?.path.clone())))
}
