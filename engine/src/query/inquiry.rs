//! The last build of an object tree, opened for questions. The other files of `query` each add some answers.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use bstr::ByteSlice;
use kbh_rules::command::Kind;
use kbh_rules::limits;
use kbh_store::{Digest, Store};
use rayon::prelude::*;
use serde::Serialize;

use crate::model::error::{Error, Result, open_store};
use crate::model::graph::Head;
use crate::model::path::{self, OBJECTS};
use crate::model::record::Record;
use crate::model::report::Status;
use crate::model::summary::{self, ActionSummary};
use crate::objtree::ledger::{self, Ledger};
use crate::query::index::{Dependencies, ObjectUse};
use crate::settings::canonical;
use crate::settings::invocation::Invocation;
use crate::settings::locate::Locator;
use crate::settings::secrets::Secrets;

/// A shorter name is not taken for an id, because it is more likely a mistyped target.
const SHORTEST_ID: usize = 4;

/// The last build of an object tree. In this module, an action is known by its index in the ledger.
pub struct Inquiry {
    pub(super) root: PathBuf,
    pub(super) ledger: Ledger,
    store_path: Option<PathBuf>,
    store: OnceLock<Result<Store>>,
    locator: OnceLock<Result<Locator>>,
    dependencies: OnceLock<Result<Dependencies>>,
    secrets: OnceLock<Secrets>,
}

/// One action, as queries list it.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Row {
    pub id: String,
    pub kind: Kind,
    pub target: String,
    /// What happened to the action, whether here or on a server.
    #[serde(skip)]
    pub status: Status,
    /// The status with its place, such as `remote_cached`. It is the name of the action's counter in
    /// `--summary`.
    #[serde(rename = "status")]
    pub counter: &'static str,
    pub milliseconds: u32,
    pub not_stored: Option<String>,
    /// When the action started, in milliseconds from the build's start. It is set only if the last build
    /// executed it.
    pub started: Option<u32>,
}

impl Row {
    /// Returns the action's target, or if it has none, its kind and the start of its id.
    pub fn label(&self) -> String {
        summary::label(&self.target, self.kind, &self.id)
    }
}

impl Inquiry {
    /// Opens the last build in the object tree `root`. Without `store`, it reads the store that the build
    /// used.
    pub fn open(root: &Path, store: Option<&Path>) -> Result<Self> {
        let ledger = Ledger::read(root)?;
        let used = || Some(ledger.last.as_ref()?.saved_invocation.open(root).store);
        let store_path = store.map(Path::to_owned).or_else(used);
        Ok(Self {
            root: root.to_owned(),
            ledger,
            store_path,
            store: Default::default(),
            locator: Default::default(),
            dependencies: Default::default(),
            secrets: Default::default(),
        })
    }

    /// Lists the actions in the order in which they finished.
    pub fn actions(&self) -> Vec<Row> {
        (0..self.ledger.actions.len()).map(|at| self.row(at)).collect()
    }

    /// Returns what the last build was given.
    pub fn invocation(&self) -> Result<Invocation> {
        Ok(self.ledger.last(&self.root)?.saved_invocation.open(&self.root).invocation)
    }

    pub(super) fn action(&self, at: usize) -> &ActionSummary {
        &self.ledger.actions[at]
    }

    pub(super) fn row(&self, at: usize) -> Row {
        let action = self.action(at);
        let ActionSummary { kind, status, milliseconds, started, .. } = *action;
        let (id, target, not_stored) =
            (action.id.to_string(), action.target.to_string(), action.not_stored.clone());
        let counter = match (status, action.is_remote) {
            (Status::Cached, true) => "remote_cached",
            (Status::Executed, true) => "remote_executed",
            _ => status.name(),
        };
        Row { id, kind, target, status, counter, milliseconds, not_stored, started }
    }

    pub(super) fn store(&self) -> Result<&Store> {
        let path =
            self.store_path.as_ref().filter(|path| path.exists()).ok_or_else(|| self.lacks_records())?;
        self.store.get_or_init(|| open_store(path)).as_ref().map_err(Error::clone)
    }

    /// Returns a locator for the source trees as they are now, since that is where an editor will look.
    pub(super) fn locator(&self) -> Result<&Locator> {
        let make = || {
            let saved_invocation = &self.ledger.last(&self.root)?.saved_invocation;
            let built = saved_invocation.open(&self.root);
            Ok(Locator::new(
                built.invocation.sources(&built.store)?,
                &built.invocation,
                &built.store,
                saved_invocation.external().as_ref(),
            ))
        };
        self.locator.get_or_init(make).as_ref().map_err(Error::clone)
    }

    /// Turns a command or its output into text, with a mask over each secret of the last two builds.
    pub(super) fn masked(&self, text: &[u8]) -> String {
        let secrets = self.secrets.get_or_init(|| {
            let all = Secrets::default();
            for run in self.ledger.last.iter().chain(&self.ledger.before) {
                let invocation = run.saved_invocation.open(&self.root).invocation;
                all.learn_variables(&invocation.variables);
                let given = invocation
                    .secrets_by_name()
                    .into_values()
                    .flat_map(|file| limits::read(file, limits::SECRET));
                given.for_each(|content| all.learn(&content));
                let has_drawn =
                    self.ledger.actions.iter().any(|action| action.draw.is_some_and(|draw| draw.is_secret()));
                if let Some((head, store)) = self.head(run.graph.filter(|_| has_drawn)).zip(self.store().ok())
                {
                    all.learn_files(store, head.files());
                }
            }
            all
        });
        secrets.scrub(text).to_str_lossy().into_owned()
    }

    /// Returns which action needs which. That is worked out from all the records when it is first asked for.
    pub(super) fn dependencies(&self) -> Result<&Dependencies> {
        let make = || {
            Ok(Dependencies::new(&self.ledger.actions, self.each_record(|_, record| ObjectUse::of(record))?))
        };
        self.dependencies.get_or_init(make).as_ref().map_err(Error::clone)
    }

    /// Loads the head of a graph, if the store still has it.
    pub(super) fn head(&self, blob: Option<Digest>) -> Option<Head> {
        Head::load(self.store().ok()?, &blob?)
    }

    pub(super) fn lacks_records(&self) -> Error {
        ledger::lacks_records(&self.root)
    }

    pub(super) fn record(&self, at: usize) -> Result<Record> {
        let store = self.store()?;
        self.action(at).record.and_then(|blob| Record::load(store, &blob)).ok_or_else(|| self.lacks_records())
    }

    /// Returns what `take` makes of each action's record. The records are not kept, because together they
    /// may not fit in memory.
    pub(super) fn each_record<T: Send>(&self, take: impl Fn(usize, Record) -> T + Sync) -> Result<Vec<T>> {
        (0..self.ledger.actions.len()).into_par_iter().map(|at| Ok(take(at, self.record(at)?))).collect()
    }

    /// Returns the content of a blob, or nothing if the store does not have it.
    pub(super) fn blob(&self, digest: Option<Digest>) -> Vec<u8> {
        digest.and_then(|digest| self.store().ok()?.get(&digest)).unwrap_or_default()
    }

    /// Finds the actions that `name` means: those with that target, the one with that id, or the last to
    /// write that file. The most important one comes first.
    pub(super) fn find(&self, name: &[u8]) -> Result<Vec<usize>> {
        let fitting = |fits: &dyn Fn(&ActionSummary) -> bool| {
            Vec::from_iter((0..self.ledger.actions.len()).filter(|&at| fits(self.action(at))))
        };
        let on_host = canonical(&name.to_path_lossy());
        let in_tree = on_host.strip_prefix(canonical(&self.root)).ok();
        let readings = [name].into_iter().chain(in_tree.map(|path| path.as_os_str().as_encoded_bytes()));
        let paths: Vec<_> = readings.map(|name| path::absolute(OBJECTS, name)).collect();
        let mut found = fitting(&|action| {
            !action.target.is_empty() && paths.contains(&path::absolute(OBJECTS, &action.target))
        });
        if found.is_empty() && name.len() >= SHORTEST_ID {
            found = fitting(&|action| action.id.to_string().as_bytes().starts_with(name));
            if found.len() > 1 {
                let what = format_args!("{} names no one action", name.as_bstr());
                return Err(Error::input(
                    what,
                    format_args!("{} ids begin so", found.len()),
                    "give more digits",
                ));
            }
        }
        if found.is_empty() {
            found.extend(
                self.dependencies()
                    .ok()
                    .and_then(|dependencies| paths.iter().find_map(|path| dependencies.last_writer(path))),
            );
        }
        if found.is_empty() {
            return Err(self.unknown(name, &paths));
        }
        found.sort_by_key(|&at| {
            let action = self.action(at);
            (action.status != Status::Failed, action.kind, std::cmp::Reverse(action.milliseconds))
        });
        Ok(found)
    }

    fn unknown(&self, name: &[u8], paths: &[Vec<u8>]) -> Error {
        let what = format_args!("the last build in {} has no action {}", self.root.display(), name.as_bstr());
        if self.ledger.earlier.iter().any(|action| paths.contains(&path::absolute(OBJECTS, &action.target))) {
            return Error::input(
                what,
                "an earlier build made it, and the last did not come to it",
                "build it again",
            );
        }
        let targets: Vec<_> = self.ledger.actions.iter().map(|action| action.target.to_str_lossy()).collect();
        let help = kbh_rules::suggest(&name.to_str_lossy(), targets.iter().map(|target| &**target));
        let help = help.unwrap_or_else(|| "`kbh query actions` lists them".into());
        Error::input(what, "no target, output or id has that name", help)
    }
}

pub(super) fn text(host: &Path) -> String {
    host.to_string_lossy().into_owned()
}
