//! A build: a few passes of make in one locked object tree.

pub(crate) mod afterwards;
pub(crate) mod built;
pub(crate) mod clean;
mod command_view;
pub(crate) mod config_file;
pub(crate) mod configure;
mod debug_view;
pub(crate) mod deliver;
mod dry_run;
mod foreign;
pub(crate) mod headers;
mod host_paths;
pub(crate) mod kernel;
mod missed;
mod module;
mod package;
mod passes;
mod place;
pub(crate) mod run;
pub(crate) mod seed;
mod stand_ins;
mod survey;
mod trial;
mod trial_reporter;
pub(crate) mod tries;

use std::os::unix::ffi::OsStrExt;

use bstr::BString;
use kbh_rules::kbuild::{OBJECT_TREE_MARKS, STATE_FOLDER};
use kbh_store::Store;

use crate::action::resolver::{CacheFirst, Resolver};
use crate::action::{Actions, Executed};
use crate::cache::Cache;
use crate::disk::directory::OutputDirectory;
use crate::exec::executor::Executor;
use crate::model::error::{MakeOutcome, Result};
use crate::model::path::{self, CONFIG, FORMER_CONFIG};
use crate::model::report::{Reporter, Unheard};
use crate::objtree::ObjectTree;
use crate::session::Session;
use crate::settings::external::External;
use crate::settings::reporter::BuildReporter;
use crate::settings::spec::BuildSpec;
use crate::view::View;

/// The parts of one build, put together. No lower layer knows this type.
#[derive(Clone, Copy)]
pub(crate) struct Build<'a> {
    out: &'a ObjectTree,
    reporter: &'a BuildReporter<'a>,
    actions: &'a Actions<'a>,
}

/// Does `work` with the object tree of `spec` locked.
pub(crate) fn enter<T>(
    session: &Session,
    spec: &BuildSpec,
    reporter: &dyn Reporter,
    work: impl FnOnce(&Build<'_>) -> Result<T>,
) -> Result<T> {
    work_in(session, spec, &lock(session, spec, reporter)?, reporter, Executed::default(), work)
}

fn lock(session: &Session, spec: &BuildSpec, reporter: &dyn Reporter) -> Result<ObjectTree> {
    let store = &session.store;
    let out = ObjectTree::open(
        spec.root(),
        Some(store.path()),
        spec.digests.clone(),
        &|| session.check_interrupt(),
        reporter,
    )?;
    if store.is_read_only() {
        let store = store.path().display();
        reporter
            .warning(&format!("the store {store} is read-only: it is used, but new results are not kept"));
    }
    Ok(out)
}

/// Does `work` in a new view of the locked object tree `out`. What it executes is added to `executed`.
fn work_in<T>(
    session: &Session,
    spec: &BuildSpec,
    out: &ObjectTree,
    reporter: &dyn Reporter,
    executed: Executed,
    work: impl FnOnce(&Build<'_>) -> Result<T>,
) -> Result<T> {
    let store = &*session.store;
    let reporter = BuildReporter::new(reporter, spec);
    let result = {
        let (view, cache) = (View::new(store, spec, out), Cache::new(store, &session.servers, &reporter));
        view.stage().set_lazy(session.servers.final_outputs);
        if session.servers.cluster.is_some() {
            // A worker's inputs are read from the stage's directory, and no lookup announces them.
            view.stage().forbid_sparse();
        }
        let executor =
            Executor::new(session, spec, &view, &cache, &reporter, CacheFirst.policy().takes_shortcuts);
        let result = work(&Build {
            out,
            reporter: &reporter,
            actions: &Actions::new(&executor, &CacheFirst, executed),
        });
        cache.report_warnings();
        result.map_err(|error| executor.root_cause(error))
    };
    let directories = [&out.files].into_iter().chain(spec.external.iter().map(|module| &*module.files));
    let directories = directories.chain(spec.source_tree.iter().map(|tree| &*tree.files));
    directories.flat_map(OutputDirectory::take_warnings).for_each(|warning| reporter.warning(&warning));
    out.files.digests.save().and(result).map_err(|error| session.check_interrupt().err().unwrap_or(error))
}

impl<'a> Build<'a> {
    /// Does `work` in the same object tree and view, with `resolver` answering for the actions.
    pub(crate) fn with_resolver<T>(
        &self,
        resolver: &dyn Resolver,
        work: impl FnOnce(&Build<'_>) -> Result<T>,
    ) -> Result<T> {
        let reuses_probes = resolver.policy().takes_shortcuts;
        let executor = Executor::new(
            self.session(),
            self.spec(),
            self.view(),
            self.cache(),
            self.reporter,
            reuses_probes,
        );
        work(&Build { actions: &Actions::new(&executor, resolver, self.actions.executed()), ..*self })
            .map_err(|error| executor.root_cause(error))
    }

    /// Does `work` with actions that print nothing, and that are not counted among the build's.
    pub(crate) fn unheard<T>(&self, work: impl FnOnce(&Actions<'_>) -> Result<T>) -> Result<T> {
        let executor = Executor::new(self.session(), self.spec(), self.view(), self.cache(), &Unheard, true);
        work(&Actions::new(&executor, &CacheFirst, Executed::default()))
            .map_err(|error| executor.root_cause(error))
    }

    /// Returns the directory whose note lists the outputs of `module`.
    fn module_files(&self, module: &'a External) -> &'a OutputDirectory {
        if module.has_own_note() { &module.files } else { &self.out.files }
    }

    /// Lists the files of the object tree of which `is_wanted` is true, apart from those that are [no input](is_no_input).
    fn files_in_object_tree(&self, is_wanted: &(impl Fn(&[u8]) -> bool + Sync)) -> Vec<BString> {
        files_in_object_tree(self.spec(), self.out, is_wanted)
    }

    pub(crate) fn out(&self) -> &'a ObjectTree {
        self.out
    }

    pub(crate) fn reporter(&self) -> &'a BuildReporter<'a> {
        self.reporter
    }

    pub(crate) fn actions(&self) -> &'a Actions<'a> {
        self.actions
    }

    pub(crate) fn executor(&self) -> &'a Executor<'a> {
        self.actions.executor()
    }

    pub(crate) fn session(&self) -> &'a Session {
        self.executor().session()
    }

    pub(crate) fn spec(&self) -> &'a BuildSpec {
        self.executor().spec()
    }

    pub(crate) fn view(&self) -> &'a View<'a> {
        self.executor().view()
    }

    pub(crate) fn cache(&self) -> &'a Cache<'a> {
        self.executor().cache()
    }

    pub(crate) fn store(&self) -> &'a Store {
        self.cache().store()
    }

    /// Ends a task in which make has failed. If the cause is known, that is returned as an error.
    pub(crate) fn failure<T>(&self) -> Result<MakeOutcome<T>> {
        self.actions.take_likely_cause().map_or(Ok(MakeOutcome::Failed), Err)
    }
}

fn files_in_object_tree(
    spec: &BuildSpec,
    out: &ObjectTree,
    is_wanted: &(impl Fn(&[u8]) -> bool + Sync),
) -> Vec<BString> {
    let mut found = out.files.find(b"", is_wanted);
    found.retain(|path| !is_no_input(spec, path));
    found
}

/// Says whether no pass may be given the object tree's `path` for having looked for it. The configuration takes another
/// way, Kbuild's marks name the host's paths, and the rest is no part of the object tree.
fn is_no_input(spec: &BuildSpec, path: &[u8]) -> bool {
    let marks = if spec.is_in_tree() { &[][..] } else { &OBJECT_TREE_MARKS };
    let names = [CONFIG, FORMER_CONFIG, STATE_FOLDER].iter().chain(marks).map(|name| name.as_bytes());
    let apart = spec
        .protected
        .iter()
        .chain([&spec.config_file])
        .filter_map(|host| host.strip_prefix(spec.root()).ok());
    names.chain(apart.map(|path| path.as_os_str().as_bytes())).any(|own| path::within(path, own))
}
