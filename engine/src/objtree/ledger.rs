//! The ledger, which is what an object tree remembers of its builds: their settings and their actions.

use std::collections::VecDeque;
use std::hash::Hash;
use std::path::Path;

use kbh_rules::kbuild::STATE_FOLDER;
use kbh_store::Digest;
use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};

use crate::model::codec::packed;
use crate::model::error::{Error, Result};
use crate::model::notes::{read_note, write_note};
use crate::model::plan_reason::Planning;
use crate::model::report::Status;
use crate::model::summary::ActionSummary;
use crate::settings::saved::{RecordedBuild, SavedInvocation};

pub(crate) const NOTE: &str = "build";
/// The earliest object trees have only a list of actions, in a note of this name.
pub(crate) const FIRST_NOTE: &str = "actions";

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Ledger {
    /// The last build. It is `None` if the object tree has only the earliest kind of note.
    pub(crate) last: Option<BuildEntry>,
    /// The build before the last one.
    pub(crate) before: Option<BuildEntry>,
    /// The last build that made a whole kernel.
    pub(crate) kernel: Option<BuildEntry>,
    /// Each distinct action of the last build, in the order in which they finished.
    #[serde(with = "packed")]
    pub(crate) actions: Vec<ActionSummary>,
    /// The actions of earlier builds whose targets the last one did not reach.
    #[serde(with = "packed")]
    pub(crate) earlier: Vec<ActionSummary>,
}

/// The builds of a [`Ledger`], which are much quicker to read without its actions.
#[derive(Default, Deserialize)]
pub(crate) struct Builds {
    pub(crate) last: Option<BuildEntry>,
    pub(crate) before: Option<BuildEntry>,
    pub(crate) kernel: Option<BuildEntry>,
}

impl Builds {
    /// A ledger that cannot be read has none.
    pub(crate) fn find(root: &Path) -> Self {
        read_note(&root.join(STATE_FOLDER).join(NOTE)).ok().flatten().unwrap_or_default()
    }
}

impl RecordedBuild {
    /// Returns the last build in the object tree `root`, whatever its targets were.
    pub fn last(root: &Path) -> Result<Self> {
        Self::open(root, Builds::find(root).last)
    }

    /// Returns the last build of a whole kernel in `root`, or else the last build of any kind.
    pub fn of_kernel(root: &Path) -> Result<Self> {
        let Builds { last, kernel, .. } = Builds::find(root);
        Self::open(root, kernel.or(last))
    }

    /// Says whether the last build in `root` was the kernel's, and has failed.
    pub fn has_failed(root: &Path) -> bool {
        Builds::find(root).last.is_some_and(|last| !last.ok && last.saved_invocation.external().is_none())
    }

    fn open(root: &Path, found: Option<BuildEntry>) -> Result<Self> {
        match found {
            Some(build) => Ok(build.saved_invocation.open(root)),
            // Reading the whole ledger tells why there is none.
            None => Ok(Ledger::read(root)?.last(root)?.saved_invocation.open(root)),
        }
    }
}

/// What the ledger knows of one build.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct BuildEntry {
    #[serde(rename = "setup")]
    pub(crate) saved_invocation: SavedInvocation,
    pub(crate) ok: bool,
    /// The head of the last pass's graph. It is stored for queries even if no build may use it.
    pub(crate) graph: Option<Digest>,
    /// The heads of the graphs of the passes before the last.
    #[serde(default)]
    pub(crate) earlier_graphs: Vec<Digest>,
    /// The `.config` that the build started from.
    pub(crate) config: Option<Digest>,
    /// The build had variables that `saved_invocation` lacks, as `M=` and installing do, so it cannot be
    /// repeated from this entry.
    #[serde(default)]
    pub(crate) is_partly_noted: bool,
    /// Each pass for which make was started, with the reason.
    #[serde(default)]
    pub(crate) plannings: Vec<Planning>,
    /// The key of each pass whose graph could not be stored, with the reason.
    #[serde(default)]
    pub(crate) unstored_graphs: Vec<(Digest, String)>,
}

impl Ledger {
    /// Returns `None` if no build has left a whole ledger in the object tree `root`.
    pub(crate) fn find(root: &Path) -> Result<Option<Self>> {
        let note = |name| root.join(STATE_FOLDER).join(name);
        match read_note(&note(NOTE))? {
            Some(ledger) => Ok(Some(ledger)),
            None => Ok(read_note(&note(FIRST_NOTE))?.map(|actions| Self { actions, ..Self::default() })),
        }
    }

    pub(crate) fn read(root: &Path) -> Result<Self> {
        Self::find(root)?.ok_or_else(|| {
            Error::input(
                format_args!("no build is recorded in {}", root.display()),
                "kbh has not finished a build there",
                "run `kbh build`, or name its object tree with -o DIR",
            )
        })
    }

    pub(crate) fn save(&self, root: &Path) -> Result<()> {
        write_note(&root.join(STATE_FOLDER).join(NOTE), self)?;
        let _ = std::fs::remove_file(root.join(STATE_FOLDER).join(FIRST_NOTE));
        Ok(())
    }

    pub(crate) fn last(&self, root: &Path) -> Result<&BuildEntry> {
        self.last.as_ref().ok_or_else(|| lacks_records(root))
    }

    /// Returns the ledger after one more build. With `is_whole`, the earlier actions that this build did
    /// not have are forgotten.
    pub(crate) fn then(
        self,
        run: BuildEntry,
        kernel: Option<BuildEntry>,
        mut actions: Vec<ActionSummary>,
        is_whole: bool,
    ) -> Self {
        let mut earlier = self.actions;
        earlier.extend(self.earlier);
        let mut is_paired = vec![false; earlier.len()];
        for (at, old) in pair(&earlier, &actions).into_iter().enumerate() {
            let action = &mut actions[at];
            old.iter().for_each(|&old| is_paired[old] = earlier[old].target == action.target);
            match old.map(|old| &earlier[old]) {
                Some(old) if old.id == action.id && action.status == Status::Cached => {}
                Some(old) => action.previous_record = old.record.or(action.previous_record),
                None => {}
            }
        }
        // Mostly every earlier action has a partner with its target, and the search can be skipped.
        let mut is_paired = is_paired.into_iter();
        earlier.retain(|_| is_paired.next() == Some(false) && !is_whole);
        if !earlier.is_empty() {
            let made: FxHashSet<_> =
                actions.iter().map(|action| (&action.target, action.kind as u8)).collect();
            earlier.retain(|old| !made.contains(&(&old.target, old.kind as u8)));
        }
        Self { last: Some(run), before: self.last, kernel: kernel.or(self.kernel), actions, earlier }
    }
}

/// Finds, for each action in `new`, the index of the action in `old` that does the same job.
pub(crate) fn pair(old: &[ActionSummary], new: &[ActionSummary]) -> Vec<Option<usize>> {
    let mut pairs = Pairs { old, new, found: vec![None; new.len()], is_taken: vec![false; old.len()] };
    // After a replay, nearly every action is where it was.
    for at in (0..old.len().min(new.len())).filter(|&at| old[at].id == new[at].id) {
        (pairs.found[at], pairs.is_taken[at]) = (Some(at), true);
    }
    pairs.join_by(|action| Some(action.id));
    pairs.join_by(|action| Some((action.command_hash, &action.target)));
    pairs.join_by(|action| (!action.target.is_empty()).then_some((action.kind as u8, &action.target)));
    pairs.found
}

struct Pairs<'a> {
    old: &'a [ActionSummary],
    new: &'a [ActionSummary],
    found: Vec<Option<usize>>,
    is_taken: Vec<bool>,
}

impl<'a> Pairs<'a> {
    /// Pairs the actions that have no partner yet and have equal keys. Several with one key are paired in
    /// their order.
    fn join_by<K: Hash + Eq>(&mut self, key: impl Fn(&'a ActionSummary) -> Option<K>) {
        let mut waiting = FxHashMap::<K, VecDeque<usize>>::default();
        for (at, action) in self.old.iter().enumerate().filter(|(at, _)| !self.is_taken[*at]) {
            if let Some(key) = key(action) {
                waiting.entry(key).or_default().push_back(at);
            }
        }
        for (found, action) in self.found.iter_mut().zip(self.new).filter(|(found, _)| found.is_none()) {
            *found = key(action).and_then(|key| waiting.get_mut(&key)?.pop_front());
            found.iter().for_each(|&at| self.is_taken[at] = true);
        }
    }
}

pub(crate) fn lacks_records(root: &Path) -> Error {
    Error::input(
        format_args!("the details of the last build in {} are not at hand", root.display()),
        "the store no longer holds them, or an older kbh made that build",
        "build again with --replan",
    )
}
