//! What the passes of one build share.

use std::sync::{Arc, OnceLock};
use std::time::Instant;

use indexmap::IndexMap;
use kbh_rules::secrets::has_private_key;
use kbh_sandbox::Sandbox;
use kbh_store::Digest;
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::audit::Audit;
use crate::cluster::InputHints;
use crate::error::{Error, Result};
use crate::fact::File;
use crate::graph::Reply;
use crate::ledger::ActionSummary;
use crate::locate::BuildReporter;
use crate::narrow::Symbols;
use crate::object_tree::ObjectTree;
use crate::pass::PassResult;
use crate::remote::upload::Item;
use crate::report::{Reporter, Status};
use crate::secrets::Privacy;
use crate::session::Session;
use crate::site::BuildSpec;
use crate::snapshot::Snapshot;
use crate::stage::Stage;
use crate::world::View;

pub(crate) struct Build<'a> {
    pub(crate) session: &'a Session,
    pub(crate) spec: &'a BuildSpec,
    pub(crate) reporter: &'a BuildReporter<'a>,
    pub(crate) out: &'a ObjectTree,
    pub(crate) stage: Stage<'a>,
    pub(crate) start: Instant,
    /// By the action's id.
    pub(crate) executed: Mutex<FxHashMap<Digest, Execution>>,
    /// The records that this build brought from the shared cache.
    pub(crate) fetched: Mutex<FxHashSet<Digest>>,
    pub(crate) hints: InputHints,
    /// Records of failed commands, by command.
    pub(crate) failures: Mutex<FxHashMap<Digest, Digest>>,
    /// The likely cause, should the build fail.
    pub(crate) cause: Mutex<Option<Error>>,
    /// Why the sandbox was stopped, which says more than the errors that follow from that.
    pub(crate) fatal: Mutex<Option<Error>>,
    /// Set if the build is run again only to be checked.
    pub(crate) audit: OnceLock<Audit>,
    /// Actions whose output a replay has shown, in case make asks for them again.
    shown: Mutex<FxHashSet<Digest>>,
    snapshot: Snapshot<'a>,
    symbols: Symbols<'a>,
    sandbox: Mutex<Option<Result<Arc<Sandbox>>>>,
}

#[derive(Clone, Copy)]
pub(crate) struct Execution {
    /// In milliseconds from the build's start.
    pub(crate) started: u32,
    /// The latest stored result of the same command, which did not hold.
    pub(crate) nearest: Option<Digest>,
    pub(crate) is_remote: bool,
}

impl Session {
    /// Does `work` with the spec's object tree locked.
    pub(crate) fn enter<T>(
        &self,
        spec: &BuildSpec,
        reporter: &dyn Reporter,
        work: impl FnOnce(&Build<'_>) -> Result<T>,
    ) -> Result<T> {
        let out = ObjectTree::open(spec.root(), &|| self.check_interrupt(), reporter)?;
        if self.store.is_read_only() {
            let store = self.store.path().display();
            reporter.warning(&format!(
                "the store {store} is read-only: it is used, but new results are not kept"
            ));
        }
        let (executed, fetched, hints, failures, cause, fatal, audit, shown, sandbox) = Default::default();
        let voice = BuildReporter::new(reporter, spec);
        let build = Build {
            session: self,
            spec,
            reporter: &voice,
            out: &out,
            stage: Stage::new(&self.store, &out, &spec.secrets),
            start: Instant::now(),
            snapshot: Snapshot::new(&spec.mounts, &out.digests),
            symbols: Symbols::new(&self.store),
            executed,
            fetched,
            hints,
            failures,
            cause,
            fatal,
            audit,
            shown,
            sandbox,
        };
        build.stage.set_lazy(self.servers.final_outputs);
        let result = work(&build).map_err(|error| build.fatal.lock().take().unwrap_or(error));
        build.pass_on_warnings();
        drop(build);
        let result = out.digests.save().and(result);
        result.map_err(|error| self.check_interrupt().err().unwrap_or(error))
    }
}

impl Build<'_> {
    /// Each distinct action of `passes` once, with what this build did about it.
    pub(crate) fn actions(&self, passes: &mut [PassResult]) -> Vec<ActionSummary> {
        let (mut distinct, executed, fetched) = (IndexMap::new(), self.executed.lock(), self.fetched.lock());
        for action in passes.iter_mut().flat_map(|made| std::mem::take(&mut made.actions)) {
            distinct.entry(action.id).or_insert(action);
        }
        let settle = |action: ActionSummary| match executed.get(&action.id) {
            Some(&Execution { started, nearest, is_remote }) => ActionSummary {
                status: if action.status == Status::Cached { Status::Executed } else { action.status },
                started: Some(started),
                previous_record: nearest,
                is_remote,
                ..action
            },
            None => ActionSummary {
                not_stored: None,
                is_remote: action.record.is_some_and(|blob| fetched.contains(&blob)),
                ..action
            },
        };
        let actions: Vec<_> = distinct.into_values().map(settle).collect();
        let served = actions
            .iter()
            .filter(|done| done.is_remote)
            .map(|done| (done.id, done.status == Status::Executed));
        self.session.servers.served.lock().extend(served);
        actions
    }

    pub(crate) fn pass_on_warnings(&self) {
        self.session.warnings().iter().for_each(|warning| self.reporter.warning(warning));
    }

    pub(crate) fn upload(&self, item: Item) {
        if let Some(uploader) = &self.session.servers.uploader {
            uploader.send(item);
        }
    }

    /// The answer of a task in which a command has failed: none, or the cause where that is known.
    pub(crate) fn failure<T>(&self) -> Result<Option<T>> {
        self.cause.lock().take().map_or(Ok(None), Err)
    }

    pub(crate) fn view(&self) -> View<'_> {
        View { snapshot: &self.snapshot, stage: &self.stage, symbols: &self.symbols }
    }

    /// Started when something first has to run.
    pub(crate) fn sandbox(&self) -> Result<Arc<Sandbox>> {
        let start = || self.session.start_sandbox(&self.spec.mounts.layout(self.stage.folder()));
        self.sandbox.lock().get_or_insert_with(start).clone()
    }

    /// After an error, which stops the sandbox if a driver meets it.
    pub(crate) fn start_over(&self) {
        *self.sandbox.lock() = None;
        // A hollow file's loss shows late, and only one at a time.
        self.stage.set_lazy(false);
    }

    /// An index that cannot be read has no candidates.
    pub(crate) fn candidates(&self, key: &Digest) -> Vec<Digest> {
        self.session.store.candidates(key).unwrap_or_default()
    }

    pub(crate) fn put(&self, bytes: &[u8]) -> Result<Digest> {
        self.session.store.put(bytes).map_err(Error::writing(self.session.store.path()))
    }

    /// Stores a file that no action made, and so none could make again.
    pub(crate) fn keep(&self, content: &[u8], mode: u32) -> Result<File> {
        // Reading it first throws out a damaged copy.
        self.session.store.get(&Digest::of(content));
        let privacy = if has_private_key(content) { Privacy::Secret } else { Privacy::Open };
        Ok(File { digest: self.put(content)?, size: content.len() as u64, mode, privacy })
    }

    /// Makes `blob` the first of at most `keep` candidates for `key`.
    pub(crate) fn file(&self, key: &Digest, blob: &Digest, keep: u32) -> Result<()> {
        self.session.store.file_under(key, blob, keep).map_err(Error::writing(self.session.store.path()))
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
