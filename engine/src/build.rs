//! One build: from settings to an object tree.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use bstr::{BString, ByteSlice};
use indexmap::IndexMap;
use kbh_rules::make::{self, Environment};
use kbh_rules::{Merged, Problem, kbuild};
use kbh_sandbox::Sandbox;
use kbh_store::Digest;
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::configure::{self, Configuration};
use crate::error::{Error, Result};
use crate::graph::Reply;
use crate::narrow::Symbols;
use crate::object_tree::{CONFIG, ObjectTree, last_actions};
use crate::pass::{self, Made, Purpose};
use crate::report::{Action, Reporter, Status};
use crate::session::Session;
use crate::snapshot::Snapshot;
use crate::stage::Stage;
use crate::view::View;
use crate::world::World;
use crate::{deliver, diagnose};

/// What to build.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub source: PathBuf,
    /// Later ones win.
    pub shadows: Vec<PathBuf>,
    pub out: PathBuf,
    /// Config targets and files, in order.
    pub config: Vec<PathBuf>,
    pub targets: Vec<OsString>,
    /// As `NAME=value`.
    pub variables: Vec<OsString>,
    pub tools: Vec<PathBuf>,
    pub toolchain: Option<PathBuf>,
    pub source_date_epoch: Option<OsString>,
    /// More folders to keep out of the view, such as the object trees of other variants.
    pub hidden: Vec<PathBuf>,
}

#[derive(Debug, Default)]
pub struct Outcome {
    pub ok: bool,
    /// Whether make was started.
    pub planned: bool,
    pub actions: Vec<Action>,
    /// What kept the build from starting or finishing, other than a command that failed.
    pub error: Option<Error>,
}

/// What the passes of one build share.
pub(crate) struct Build<'a> {
    pub(crate) session: &'a Session,
    pub(crate) reporter: &'a dyn Reporter,
    pub(crate) out: &'a ObjectTree,
    pub(crate) stage: Stage<'a>,
    pub(crate) base: PathBuf,
    /// Folders that must not be written even if they lie in the object tree.
    pub(crate) protected: Vec<PathBuf>,
    pub(crate) environment: Environment,
    pub(crate) variables: Vec<BString>,
    pub(crate) executed: Mutex<FxHashSet<Digest>>,
    /// Records of failed commands, by command.
    pub(crate) failures: Mutex<FxHashMap<Digest, Vec<u8>>>,
    /// The likely cause, should the build fail.
    pub(crate) cause: Mutex<Option<Error>>,
    /// Actions whose output a replay has shown, in case make asks for them again.
    shown: Mutex<FxHashSet<Digest>>,
    snapshot: Snapshot<'a>,
    symbols: Symbols<'a>,
    sandbox: OnceLock<Result<Arc<Sandbox>>>,
}

impl Settings {
    /// The merged source tree, without the object tree and `store`.
    pub fn sources(&self, store: &Path) -> Result<Merged> {
        let hidden = self.hidden.iter().map(PathBuf::as_path).chain([&self.out, store]);
        Ok(Merged::new(&self.source, &self.shadows, &hidden.map(canonical).collect::<Vec<_>>())?)
    }
}

impl Session {
    /// May be called from several threads, for different object trees.
    pub fn build(&self, settings: &Settings, reporter: &dyn Reporter) -> Outcome {
        let mut outcome = Outcome::default();
        if let Err(error) = self.try_build(settings, reporter, &mut outcome) {
            outcome.ok = false;
            outcome.error = Some(self.check_interrupt().err().unwrap_or(error));
        }
        outcome
    }

    fn try_build(&self, settings: &Settings, reporter: &dyn Reporter, outcome: &mut Outcome) -> Result<()> {
        let root = canonical(&settings.out);
        let trees: Vec<_> =
            settings.shadows.iter().chain([&settings.source]).map(|tree| canonical(tree)).collect();
        check_apart(&root, &trees, self.store.path())?;
        let sources = settings.sources(self.store.path())?;
        kbuild::check_source(&sources)?;
        sources.warnings().iter().for_each(|warning| reporter.warning(warning));
        let configuration = Configuration::read(&settings.config, &sources)?;
        let has_config = !configuration.is_empty() || root.join(CONFIG).symlink_metadata().is_ok();
        if !has_config && kbuild::needs_config(&sources, !settings.targets.is_empty()) {
            return Err(diagnose::no_config(&settings.out));
        }
        let view = View::new(&sources, settings.toolchain.as_deref(), &settings.tools)?;
        let environment = make::environment(
            &view.search_path,
            settings.source_date_epoch.as_ref().map(|text| text.as_bytes()),
        )?;
        let words =
            |words: &[OsString]| words.iter().map(|word| BString::from(word.as_bytes())).collect::<Vec<_>>();
        if settings.variables.iter().any(|variable| variable.as_bytes().contains_str("CC=ccache ")) {
            reporter
                .warning("ccache saves nothing here: it starts empty in every action, and kbh is the cache");
        }

        let out = ObjectTree::open(&root, self, reporter)?;
        reporter.expect(last_actions(&root).map_or(0, |actions| actions.len()));
        let (executed, failures, cause, shown, sandbox) = Default::default();
        let build = Build {
            session: self,
            reporter,
            out: &out,
            stage: Stage::new(&self.store, &out),
            base: sources.base().to_owned(),
            protected: trees.into_iter().chain([self.store.path().to_owned()]).collect(),
            environment,
            variables: words(&settings.variables),
            snapshot: Snapshot::new(view, &out.digests),
            symbols: Symbols::new(&self.store),
            executed,
            failures,
            cause,
            shown,
            sandbox,
        };
        let mut passes = Vec::new();
        let result = build.run(&configuration, &words(&settings.targets), &mut passes);
        outcome.planned = passes.iter().any(|made| made.planned.is_some());
        outcome.actions = build.ledger(&passes);
        out.digests.save()?;
        outcome.ok = result?;
        out.save_actions(&outcome.actions)?;
        let lacks_config = |made: &Made| {
            !has_config && made.planned.as_ref().is_some_and(|log| log.contains(".config] Error"))
        };
        match build.cause.lock().take() {
            Some(cause) if !outcome.ok => Err(cause),
            _ if !outcome.ok && passes.iter().any(lacks_config) => Err(diagnose::no_config(&settings.out)),
            _ => Ok(()),
        }
    }
}

impl Build<'_> {
    /// Says whether every pass succeeded.
    fn run(
        &self,
        configuration: &Configuration,
        targets: &[BString],
        passes: &mut Vec<Made>,
    ) -> Result<bool> {
        let own = self.out.root.join(CONFIG);
        let config = if !configuration.is_empty() {
            let Some(config) = configuration.resolve(self, passes)? else { return Ok(false) };
            Some(config)
        } else if own.symlink_metadata().is_ok() {
            Some(std::fs::read(&own).map_err(|error| Problem::unreadable(&own, error))?)
        } else {
            None
        };
        let seed = configure::seed(self, config.as_deref())?;
        let made = pass::run(self, Purpose::Build, targets, &seed, |made| {
            self.session.check_interrupt()?;
            deliver::deliver(self, &made.tree)
        })?;
        passes.push(made);
        Ok(passes.iter().all(|made| made.ok))
    }

    /// Each distinct action once, with what this build did about it.
    fn ledger(&self, passes: &[Made]) -> Vec<Action> {
        let mut ledger = IndexMap::new();
        for action in passes.iter().flat_map(|made| &made.actions) {
            let action = ledger.entry(action.id).or_insert_with(|| action.clone());
            if !self.executed.lock().contains(&action.id) {
                action.not_stored = None;
            } else if action.status == Status::Cached {
                action.status = Status::Executed;
            }
        }
        ledger.into_values().collect()
    }

    pub(crate) fn world(&self) -> World<'_> {
        World { snapshot: &self.snapshot, stage: &self.stage, symbols: &self.symbols }
    }

    /// Started when something first has to run.
    pub(crate) fn sandbox(&self) -> Result<Arc<Sandbox>> {
        self.sandbox
            .get_or_init(|| self.session.start_sandbox(&self.snapshot.view.layout(self.stage.folder())))
            .clone()
    }

    /// An index that cannot be read has no candidates.
    pub(crate) fn candidates(&self, key: &Digest) -> Vec<Digest> {
        self.session.store.candidates(key).unwrap_or_default()
    }

    /// Stores a record as the first of at most `keep` candidates for `key`.
    pub(crate) fn file(&self, key: &Digest, record: &[u8], keep: u32) -> Result<()> {
        let store = &self.session.store;
        let blob = store.put(record).map_err(Error::writing(store.path()))?;
        store.file_under(key, &blob, keep).map_err(Error::writing(store.path()))
    }

    /// A replay may yet be given up, and what it showed is not shown again when make asks for it.
    pub(crate) fn show(&self, reply: &Reply, is_replay: bool) {
        let was_shown = match &reply.step.actions[..] {
            [action] if is_replay => !self.shown.lock().insert(action.id) && action.status == Status::Failed,
            [action] => self.shown.lock().remove(&action.id),
            _ => false,
        };
        if !was_shown {
            reply.printed.show(self.reporter);
        }
    }
}

/// Where `path` is or will be, without links.
fn canonical(path: &Path) -> PathBuf {
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let mut resolved = PathBuf::new();
    for component in absolute.components() {
        if component == std::path::Component::ParentDir {
            resolved.pop();
        } else {
            resolved.push(component);
            resolved = resolved.canonicalize().unwrap_or(resolved);
        }
    }
    resolved
}

fn check_apart(out: &Path, trees: &[PathBuf], store: &Path) -> Result<()> {
    let why =
        if trees.iter().any(|tree| out == tree || out.starts_with(tree) && kbuild::looks_like_source(out)) {
            "it holds sources, and kbh never writes to those"
        } else if out.starts_with(store) {
            "it is part of the store"
        } else {
            return Ok(());
        };
    Err(Error::input(
        format_args!("{} cannot be the object tree", out.display()),
        why,
        "name another folder with -o DIR",
    ))
}
