//! What the stage holds, in memory. Its tree stays well formed whatever changes it is given.

use std::ops::Bound;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::disk::fingerprint::Fingerprint;
use crate::model::fact::{self, Attributes, Change, Entry, File, Tree};
use crate::model::path::{self, OBJECTS, ViewPath};
use crate::view::journal::{Journal, JournalEntry, WriterId};
use crate::view::stage::exposure::Exposure;

#[derive(Default)]
pub(super) struct StageState {
    pub(super) tree: Tree,
    /// The symbolic links in the tree. A lookup of an absent path must check that no link is on the way,
    /// and this short list makes that cheap.
    pub(super) links: Vec<ViewPath>,
    /// The files of the tree that are in the folder, each with its fingerprint when it was put there.
    pub(super) on_disk: FxHashMap<ViewPath, Fingerprint>,
    /// The changes that the tree has and the folder still lacks. There is one list for each action, oldest
    /// first.
    pub(super) pending: Vec<Vec<Change>>,
    /// The files that stand in the folder without their content.
    pub(super) hollow: FxHashMap<ViewPath, File>,
    /// The files that are hard links to the user's copies.
    pub(super) borrowed: FxHashSet<ViewPath>,
    /// A command is running whose writes are not traced, or has run, so no file may be borrowed any more.
    pub(super) has_untraced_writer: bool,
    /// The folders and links to which a recipe gave an unusual mode or time, which the tree cannot record.
    pub(super) unusual: FxHashMap<ViewPath, Attributes>,
    /// The file system's time at the start of the pass. A recipe must have set any earlier time.
    pub(super) start: i64,
    pub(super) journal: Journal,
    /// It is present while the folder has only a part of the tree.
    pub(super) sparse: Option<Exposure>,
}

/// Returns the changes of several actions, in their order, without any file that a later change replaces.
pub(super) fn without_superseded_files(actions: &[Vec<Change>]) -> Vec<Vec<Change>> {
    let turns = actions.iter().enumerate();
    let last: FxHashMap<_, _> =
        turns.clone().flat_map(|(turn, changes)| changes.iter().map(move |(path, _)| (path, turn))).collect();
    let wanted = |(turn, changes): (usize, &Vec<Change>)| {
        let is_wanted =
            |(path, entry): &&Change| !matches!(entry, Some(Entry::File(_))) || last[path] == turn;
        changes.iter().filter(is_wanted).cloned().collect()
    };
    turns.map(wanted).collect()
}

impl StageState {
    /// Says whether the folder follows the tree at `path`.
    pub(super) fn is_exposed(&self, path: &[u8]) -> bool {
        self.sparse.as_ref().is_none_or(|sparse| sparse.is_exposed(path))
    }

    /// Returns the modification time that a file of the tree has in the folder, or will get there if the stage is
    /// sparse.
    pub(super) fn time(&self, path: &[u8]) -> Option<i64> {
        let to_come = || {
            let (times, file) = (&self.sparse.as_ref()?.times, self.tree.get(path)?.file()?);
            Some(file.time.or(times.get(path).copied()).unwrap_or(self.start))
        };
        self.on_disk.get(path).map(|print| print.modified).or_else(to_come)
    }

    /// Applies the changes of stored results to the tree, and returns for each what the folder must follow. A sparse
    /// stage needs the file system's time, `now`.
    pub(super) fn apply_stored(&mut self, actions: &[Vec<Change>], now: Option<i64>) -> Vec<Vec<Change>> {
        let apply = |(changes, later): (&Vec<Change>, usize)| {
            let mut applied = self.apply(changes, None);
            if let Some((sparse, now)) = self.sparse.as_mut().zip(now) {
                sparse.date(&applied, now, later);
                applied.retain(|(path, _)| sparse.is_exposed(path));
            }
            applied
        };
        actions
            .iter()
            .zip((0..actions.len()).rev())
            .map(apply)
            .filter(|applied| !applied.is_empty())
            .collect()
    }

    /// Yields what is directly in `folder`. It skips over what lies deeper, which may be the whole kernel.
    pub(super) fn children<'s>(&'s self, folder: &[u8]) -> impl Iterator<Item = (&'s ViewPath, &'s Entry)> {
        let (start, (first, end)) = (folder.len() + 1, path::below(folder));
        let mut rest = self.tree.range((first, end.clone()));
        std::iter::from_fn(move || {
            loop {
                let (path, entry) = rest.next()?;
                let Some(slash) = path[start..].iter().position(|&byte| byte == b'/') else {
                    return Some((path, entry));
                };
                let after_subfolder = ViewPath::new(&[&path[..start + slash], b"0"].concat());
                rest = self.tree.range((Bound::Included(after_subfolder), end.clone()));
            }
        })
    }

    /// Applies `changes` to the tree, and returns those that took effect, with the folders that had to be
    /// added for them. A change that would leave `/obj` is ignored.
    pub(super) fn apply(&mut self, changes: &[Change], by: Option<WriterId>) -> Vec<Change> {
        let mut applied = Vec::new();
        for (path, entry) in changes.iter().filter(|(path, entry)| fact::is_possible(path, entry.as_ref())) {
            self.apply_one(path, entry.as_ref(), by, &mut applied);
        }
        applied
    }

    fn apply_one(
        &mut self,
        path: &ViewPath,
        entry: Option<&Entry>,
        by: Option<WriterId>,
        applied: &mut Vec<Change>,
    ) {
        let old = self.tree.get(path);
        if old == entry && !matches!(entry, Some(Entry::File(_))) {
            return;
        }
        let made_folder = old.is_none() && entry == Some(&Entry::Folder);
        let held_links = matches!(old, Some(Entry::Folder | Entry::Link(_)));
        if old == Some(&Entry::Folder) {
            let below: Vec<_> = self.tree.range(path::below(path)).map(|(path, _)| path.clone()).collect();
            for path in below {
                self.tree.remove(&path);
                self.on_disk.remove(&path);
                self.hollow.remove(&path);
                self.borrowed.remove(&path);
            }
        }
        self.on_disk.remove(path);
        self.hollow.remove(path);
        self.borrowed.remove(path);
        self.unusual.retain(|other, _| !path::within(other, path));
        if held_links {
            self.links.retain(|link| !path::within(link, path));
        }
        self.links.extend(matches!(entry, Some(Entry::Link(_))).then(|| path.clone()));
        match entry {
            Some(entry) => {
                if let Some((parent, _)) = path::split(path).filter(|(parent, _)| *parent != OBJECTS) {
                    self.apply_one(&ViewPath::new(parent), Some(&Entry::Folder), by, applied);
                }
                self.tree.insert(path.clone(), entry.clone());
            }
            None => drop(self.tree.remove(path)),
        }
        self.journal.wrote(JournalEntry { path: path.clone(), made_folder, is_claim: false, by });
        applied.push((path.clone(), entry.cloned()));
    }
}
