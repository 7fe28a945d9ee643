//! What an object tree remembers of its builds: their settings, and each action with its previous_record.

use std::collections::VecDeque;
use std::ffi::OsString;
use std::hash::Hash;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use bstr::BString;
use kbh_rules::command::Kind;
use kbh_rules::kbuild::STATE_FOLDER;
use kbh_rules::secrets::Draw;
use kbh_store::Digest;
use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::object_tree::{read_note, write_note};
use crate::path::ViewPath;
use crate::report::{Action, Status};
use crate::secrets::Privacy;
use crate::site::Settings;

pub(crate) const NOTE: &str = "build";
/// The first release kept only the list of actions, under this name.
pub(crate) const FIRST_NOTE: &str = "actions";

/// An action as graphs and ledgers hold it. The first release wrote no field that has a default.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ActionSummary {
    pub(crate) id: Digest,
    pub(crate) kind: Kind,
    pub(crate) target: BString,
    pub(crate) status: Status,
    pub(crate) milliseconds: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) not_stored: Option<String>,
    #[serde(default)]
    pub(crate) record: Option<Digest>,
    /// A hash of its command line, by which it is known again when all else has changed.
    #[serde(default, rename = "text")]
    pub(crate) command_hash: u32,
    /// The files that its driver wrote after it, and before the next action.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) derived: Vec<ViewPath>,
    /// If this build executed it: when, in milliseconds from the build's start.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) started: Option<u32>,
    /// The record whose place it took.
    #[serde(default, rename = "forerunner", skip_serializing_if = "Option::is_none")]
    pub(crate) previous_record: Option<Digest>,
    #[serde(default, rename = "p")]
    pub(crate) privacy: Privacy,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) draw: Option<Draw>,
    /// This build had it executed by a cluster, or got it from a shared cache.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) is_remote: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Ledger {
    /// `None` if the first release wrote it.
    pub(crate) last: Option<BuildEntry>,
    pub(crate) before: Option<BuildEntry>,
    /// The last build that made a whole kernel.
    pub(crate) kernel: Option<BuildEntry>,
    /// Each distinct action of the last build, in the order in which they finished.
    pub(crate) actions: Vec<ActionSummary>,
    /// The actions of earlier builds whose targets the last one did not reach.
    pub(crate) earlier: Vec<ActionSummary>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct BuildEntry {
    #[serde(rename = "setup")]
    pub(crate) saved_settings: SavedSettings,
    pub(crate) ok: bool,
    /// The head of its graph, which is kept even if it may not be replayed.
    pub(crate) graph: Option<Digest>,
    /// Those of the passes before the last.
    #[serde(default)]
    pub(crate) earlier_graphs: Vec<Digest>,
    /// The `.config` that it started from.
    pub(crate) config: Option<Digest>,
    /// It had variables that `saved_settings` lacks, as `M=` and installing do.
    #[serde(default)]
    pub(crate) is_partly_noted: bool,
}

/// [`Settings`] in bytes, with paths that lead to the same place from any folder.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SavedSettings {
    source: BString,
    shadows: Vec<BString>,
    config: Vec<BString>,
    pub(crate) targets: Vec<BString>,
    /// Those that every pass is given.
    pub(crate) variables: Vec<BString>,
    tools: Vec<BString>,
    toolchain: Option<BString>,
    source_date_epoch: Option<BString>,
    hidden: Vec<BString>,
    store: BString,
    external: Option<BString>,
}

/// How an object tree was built, for the commands that go on from there.
#[non_exhaustive]
pub struct LastBuild {
    pub settings: Settings,
    pub store: PathBuf,
}

impl LastBuild {
    /// The last build in `root`, whatever its targets.
    pub fn of_any(root: &Path) -> Result<Self> {
        Ok(Ledger::read(root)?.last(root)?.saved_settings.open(root))
    }

    /// The last build of a whole kernel in `root`, or else the last of any kind.
    pub fn of_kernel(root: &Path) -> Result<Self> {
        let ledger = Ledger::read(root)?;
        Ok(ledger.kernel.as_ref().map_or_else(|| ledger.last(root), Ok)?.saved_settings.open(root))
    }
}

/// The actions of the last build in the object tree `root`.
pub fn last_actions(root: &Path) -> Result<Vec<Action>> {
    Ok(Ledger::read(root)?.actions.iter().map(ActionSummary::public).collect())
}

/// An action's target, or for want of one its kind and id.
pub(crate) fn label(target: &str, kind: Kind, id: &str) -> String {
    if target.is_empty() { format!("{} {id:.12}", kind.name()) } else { target.into() }
}

impl ActionSummary {
    pub(crate) fn label(&self) -> String {
        label(&self.target.to_string(), self.kind, &self.id.to_string())
    }

    pub(crate) fn public(&self) -> Action {
        let Self { id, kind, status, milliseconds, .. } = *self;
        Action {
            id,
            kind,
            target: self.target.clone(),
            status,
            milliseconds,
            not_stored: self.not_stored.clone(),
        }
    }
}

impl Ledger {
    /// `None` if no build has left one whole.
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

    /// The ledger after one more build. With `is_whole`, what that did not make is gone for good.
    pub(crate) fn then(
        self,
        run: BuildEntry,
        kernel: Option<BuildEntry>,
        mut actions: Vec<ActionSummary>,
        is_whole: bool,
    ) -> Self {
        let mut earlier = self.actions;
        earlier.extend(self.earlier);
        for (at, old) in pair(&earlier, &actions).into_iter().enumerate() {
            let action = &mut actions[at];
            match old.map(|old| &earlier[old]) {
                Some(old) if old.id == action.id && action.status == Status::Cached => {}
                Some(old) => action.previous_record = old.record.or(action.previous_record),
                None => {}
            }
        }
        let made: FxHashSet<_> = actions.iter().map(|action| (&action.target, action.kind as u8)).collect();
        earlier.retain(|old| !is_whole && !made.contains(&(&old.target, old.kind as u8)));
        Self { last: Some(run), before: self.last, kernel: kernel.or(self.kernel), actions, earlier }
    }
}

/// For each of `new`, the one of `old` that does the same job.
pub(crate) fn pair(old: &[ActionSummary], new: &[ActionSummary]) -> Vec<Option<usize>> {
    let mut pairs = Pairs { old, new, found: vec![None; new.len()], is_taken: vec![false; old.len()] };
    pairs.join_by(|done| Some(done.id));
    pairs.join_by(|done| Some((done.command_hash, &done.target)));
    pairs.join_by(|done| (!done.target.is_empty()).then_some((done.kind as u8, &done.target)));
    pairs.found
}

struct Pairs<'a> {
    old: &'a [ActionSummary],
    new: &'a [ActionSummary],
    found: Vec<Option<usize>>,
    is_taken: Vec<bool>,
}

impl<'a> Pairs<'a> {
    /// Pairs those that are still single and have one key, in their order.
    fn join_by<K: Hash + Eq>(&mut self, key: impl Fn(&'a ActionSummary) -> Option<K>) {
        let mut waiting = FxHashMap::<K, VecDeque<usize>>::default();
        for (at, done) in self.old.iter().enumerate().filter(|(at, _)| !self.is_taken[*at]) {
            if let Some(key) = key(done) {
                waiting.entry(key).or_default().push_back(at);
            }
        }
        for (found, done) in self.found.iter_mut().zip(self.new).filter(|(found, _)| found.is_none()) {
            *found = key(done).and_then(|key| waiting.get_mut(&key)?.pop_front());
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

impl SavedSettings {
    pub(crate) fn new(
        settings: &Settings,
        variables: &[BString],
        store: &Path,
        external: Option<&Path>,
    ) -> Self {
        let text = |text: &OsString| BString::from(text.as_bytes());
        let path = |path: &Path| text(&std::path::absolute(path).unwrap_or_else(|_| path.into()).into());
        let paths = |paths: &[PathBuf]| paths.iter().map(|one| path(one)).collect();
        let file_or_target =
            |given: &PathBuf| if given.is_file() { path(given) } else { text(&given.into()) };
        Self {
            source: path(&settings.source),
            shadows: paths(&settings.shadows),
            config: settings.config.iter().map(file_or_target).collect(),
            targets: settings.targets.iter().map(text).collect(),
            variables: variables.to_vec(),
            tools: paths(&settings.tools),
            toolchain: settings.toolchain.as_deref().map(path),
            source_date_epoch: settings.source_date_epoch.as_ref().map(text),
            hidden: paths(&settings.hidden),
            store: path(store),
            external: external.map(path),
        }
    }

    pub(crate) fn open(&self, root: &Path) -> LastBuild {
        fn all<T: From<OsString>>(list: &[BString]) -> Vec<T> {
            list.iter().map(|bytes| text(bytes).into()).collect()
        }
        let settings = Settings {
            source: text(&self.source).into(),
            shadows: all(&self.shadows),
            out: root.to_owned(),
            config: all(&self.config),
            targets: all(&self.targets),
            variables: all(&self.variables),
            tools: all(&self.tools),
            toolchain: self.toolchain.as_ref().map(|path| text(path).into()),
            source_date_epoch: self.source_date_epoch.as_ref().map(text),
            hidden: all(&self.hidden),
        };
        LastBuild { settings, store: text(&self.store).into() }
    }

    /// Of the kernel that was made first, for the targets to work on.
    pub(crate) fn of_kernel_below(&self) -> Self {
        Self { targets: Vec::new(), external: None, ..self.clone() }
    }

    /// The folder that `M=` named.
    pub(crate) fn external(&self) -> Option<PathBuf> {
        self.external.as_ref().map(|path| text(path).into())
    }
}

fn text(bytes: &BString) -> OsString {
    OsString::from_vec(bytes.to_vec())
}
