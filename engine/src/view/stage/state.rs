//! What the stage holds, in memory. Its tree stays well formed whatever changes it is given.

use std::ops::Bound;

use rustc_hash::FxHashMap;

use crate::disk::fingerprint::Fingerprint;
use crate::model::fact::{self, Attributes, Change, Entry, Tree};
use crate::model::path::{self, OBJECTS, ViewPath};
use crate::view::journal::{Journal, JournalEntry, WriterId};
use crate::view::stage::exposure::Exposure;

/// How much of one file of the tree is in the directory. Each fingerprint is that of the file when it was put there.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Presence {
    /// Only the tree has the file. A sparse stage will give it this modification time.
    Declared {
        time: i64,
    },
    /// It has its size, and its content is still in the shared cache.
    Hollow(Fingerprint),
    /// It is a hard link to the user's copy, which no write may reach.
    Borrowed(Fingerprint),
    Own(Fingerprint),
    /// A running command may have changed or removed it.
    Claimed,
}

impl Presence {
    pub(super) fn fingerprint(self) -> Option<Fingerprint> {
        match self {
            Self::Hollow(print) | Self::Borrowed(print) | Self::Own(print) => Some(print),
            Self::Declared { .. } | Self::Claimed => None,
        }
    }
}

#[derive(Default)]
pub(super) struct StageState {
    pub(super) tree: Tree,
    /// The symbolic links in the tree. A lookup of an absent path must check that no link is on the way,
    /// and this short list makes that cheap.
    pub(super) links: Vec<ViewPath>,
    /// A file that is not listed here is declared, with the time `start`.
    pub(super) files: FxHashMap<ViewPath, Presence>,
    /// The changes that the tree has and the directory still lacks. There is one list for each action, oldest
    /// first.
    pub(super) pending: Vec<Vec<Change>>,
    /// A command is running whose writes are not traced, or has run, so no file may be borrowed any more.
    pub(super) has_untraced_writer: bool,
    /// The directories and links to which a recipe gave an unusual mode or time, which the tree cannot record.
    pub(super) unusual: FxHashMap<ViewPath, Attributes>,
    /// The file system's time at the start of the pass. A recipe must have set any earlier time.
    pub(super) start: i64,
    pub(super) journal: Journal,
    /// It is present while the directory has only a part of the tree.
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
    pub(super) fn presence(&self, path: &[u8]) -> Presence {
        self.files.get(path).copied().unwrap_or(Presence::Declared { time: self.start })
    }

    /// Says whether the directory follows the tree at `path`.
    pub(super) fn is_exposed(&self, path: &[u8]) -> bool {
        self.sparse.as_ref().is_none_or(|sparse| sparse.is_exposed(path))
    }

    /// Returns the modification time that a file of the tree has in the directory, or will get there if the stage is
    /// sparse.
    pub(super) fn time(&self, path: &[u8]) -> Option<i64> {
        match self.presence(path) {
            Presence::Declared { time } if self.sparse.is_some() => {
                Some(self.tree.get(path)?.file()?.time.unwrap_or(time))
            }
            other => other.fingerprint().map(|print| print.modified),
        }
    }

    /// Applies the changes of stored results to the tree, and returns for each what the directory must follow. A sparse
    /// stage needs the file system's time, `now`.
    pub(super) fn apply_stored(&mut self, actions: &[Vec<Change>], now: Option<i64>) -> Vec<Vec<Change>> {
        let apply = |(changes, later): (&Vec<Change>, usize)| {
            let mut applied = self.apply(changes, None);
            if let Some((sparse, now)) = self.sparse.as_mut().zip(now) {
                let declared = Presence::Declared { time: sparse.next_time(now, later) };
                self.files.extend(fact::files(&applied).map(|(path, _)| (path.clone(), declared)));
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

    /// Yields what is directly in `directory`. It skips over what lies deeper, which may be the whole kernel.
    pub(super) fn children<'s>(
        &'s self,
        directory: &[u8],
    ) -> impl Iterator<Item = (&'s ViewPath, &'s Entry)> {
        let (start, (first, end)) = (directory.len() + 1, path::below(directory));
        let mut rest = self.tree.range((first, end.clone()));
        std::iter::from_fn(move || {
            loop {
                let (path, entry) = rest.next()?;
                let Some(slash) = path[start..].iter().position(|&byte| byte == b'/') else {
                    return Some((path, entry));
                };
                let after_subdirectory = ViewPath::new(&[&path[..start + slash], b"0"].concat());
                rest = self.tree.range((Bound::Included(after_subdirectory), end.clone()));
            }
        })
    }

    /// Applies `changes` to the tree, and returns those that took effect, with the directories that had to be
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
        let made_directory = old.is_none() && entry == Some(&Entry::Folder);
        let held_links = matches!(old, Some(Entry::Folder | Entry::Link(_)));
        if old == Some(&Entry::Folder) {
            let below: Vec<_> = self.tree.range(path::below(path)).map(|(path, _)| path.clone()).collect();
            for path in below {
                self.tree.remove(&path);
                self.files.remove(&path);
            }
        }
        self.files.remove(path);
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
        self.journal.wrote(JournalEntry { path: path.clone(), made_directory, is_claim: false, by });
        applied.push((path.clone(), entry.cloned()));
    }
}
