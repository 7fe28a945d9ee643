//! Lets a pass that runs only a few commands skip putting a whole kernel's files in the stage's directory.
//!
//! The directory of a *sparse* stage has only the paths that some command has looked at. A lookup that finds nothing then
//! waits until its path is there, if the tree has it. Once those waits have cost about as much as filling the directory
//! would, it is filled.

use std::sync::atomic::Ordering::Relaxed;

use crate::model::error::Result;
use crate::model::fact::{Change, Entry, Tree};
use crate::model::path::ViewPath;
use crate::view::stage::exposure::Exposure;
use crate::view::stage::state::{Presence, StageState};
use crate::view::stage::{Ready, Stage};

/// So many misses may wait even in a small tree, which is enough for a compile and its genksyms.
const FEWEST_MISSES: usize = 4000;
/// Putting a file in the directory and removing it again takes about as long as so many waits.
const MISSES_FOR_FILE: usize = 5;

impl Stage<'_> {
    pub(crate) fn is_sparse(&self) -> bool {
        self.is_sparse.load(Relaxed)
    }

    /// Has the stage filled before the first command of every later pass.
    pub(crate) fn forbid_sparse(&self) {
        self.may_stay_sparse.store(false, Relaxed);
    }

    /// Says whether a side stage could get the few files that it needs without the network.
    pub(crate) fn allows_side_stage(&self) -> bool {
        self.may_stay_sparse.load(Relaxed) && !self.is_lazy()
    }

    /// Empties the stage, and then puts `tree` with these `changes` in its tree, and none of that in its directory.
    /// `ages` numbers the paths by the order in which they were written, and those that it lacks are the oldest. The
    /// pass is expected to end with about `size` files.
    pub(crate) fn reset_sparse(
        &self,
        tree: &Tree,
        changes: &[Change],
        ages: Vec<(ViewPath, usize)>,
        size: usize,
    ) -> Result<()> {
        tracing::debug!("the stage is sparse");
        self.reset(&Tree::new())?;
        self.secrets.learn_files(self.store, tree.values().filter_map(Entry::file));
        let mut state = self.state.lock();
        let oldest = state.start - ages.iter().map(|&(_, age)| age).max().unwrap_or(0) as i64;
        state.sparse = Some(Exposure::new(state.start));
        state.start = oldest;
        state.tree = tree.clone();
        let links = tree.iter().filter(|(_, entry)| matches!(entry, Entry::Link(_)));
        state.links = links.map(|(path, _)| path.clone()).collect();
        self.learn_secrets(changes);
        state.apply(changes, None);
        let declared = |(path, age)| (path, Presence::Declared { time: oldest + age as i64 });
        state.files = ages.into_iter().map(declared).collect();
        self.misses_left.store((size * MISSES_FOR_FILE).max(FEWEST_MISSES) as isize, Relaxed);
        self.is_sparse.store(true, Relaxed);
        Ok(())
    }

    /// Counts a lookup that has found nothing, and has waited for that reason.
    pub(crate) fn count_miss(&self) {
        if !self.is_side_stage {
            self.misses_left.fetch_sub(1, Relaxed);
        }
    }

    /// Makes the directory have what the tree has at `path` and on the way there. With `is_listed`, the same holds for
    /// the entries of `path`.
    pub(super) fn expose(&self, path: &[u8], is_listed: bool) -> Result<()> {
        let is_done =
            |sparse: &Exposure| if is_listed { sparse.is_listed(path) } else { sparse.is_exposed(path) };
        if !self.is_sparse() || self.state.lock().sparse.as_ref().is_none_or(is_done) {
            return Ok(());
        }
        let path = ViewPath::new(path);
        let way = Vec::from_iter(path.directories_above().chain([path.clone()]));
        let mut state = self.place(|state| {
            let children = is_listed.then(|| state.children(&path)).into_iter().flatten();
            state.hidden(way.iter().filter_map(|path| state.tree.get_key_value(path)).chain(children))
        })?;
        if let Some(sparse) = &mut state.sparse {
            sparse.add(way, is_listed.then_some(path));
        }
        Ok(())
    }

    /// Fills the directory if the stage is sparse, and it no longer pays or is not allowed.
    pub(super) fn fill_in_if_due(&self) -> Result<()> {
        let is_due = self.misses_left.load(Relaxed) <= 0 || !self.may_stay_sparse.load(Relaxed);
        if is_due { self.fill_in() } else { Ok(()) }
    }

    pub(super) fn fill_in(&self) -> Result<()> {
        let _turn = self.filling.lock();
        if self.is_sparse() {
            tracing::debug!("the stage is filled with every file");
            self.place(|state| state.hidden(state.tree.iter()))?.sparse = None;
            self.is_sparse.store(false, Relaxed);
        }
        Ok(())
    }

    /// Puts the entries that `hidden` lists in the directory, and returns the state still locked.
    fn place(
        &self,
        hidden: impl Fn(&StageState) -> Vec<Change>,
    ) -> Result<parking_lot::MutexGuard<'_, StageState>> {
        let mut ready = Ready::default();
        let mut state = self.prepared(&mut ready, &hidden)?;
        let changes = hidden(&state);
        self.install(&mut state, &changes, &mut ready)?;
        Ok(state)
    }
}

impl StageState {
    /// Lists those of the tree's `entries` that the directory lacks because the stage is sparse.
    fn hidden<'t>(&self, entries: impl Iterator<Item = (&'t ViewPath, &'t Entry)>) -> Vec<Change> {
        let hidden = entries.filter(|(path, _)| !self.is_exposed(path));
        hidden.map(|(path, entry)| (path.clone(), Some(entry.clone()))).collect()
    }
}
