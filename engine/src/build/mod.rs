//! A build: a few passes of make in one locked object tree.

pub(crate) mod clean;
pub(crate) mod config_file;
pub(crate) mod configure;
pub(crate) mod deliver;
pub(crate) mod headers;
mod host_paths;
pub(crate) mod kernel;
pub(crate) mod module;
mod package;
pub(crate) mod run;

use kbh_store::Store;

use crate::action::Actions;
use crate::action::resolver::{CacheFirst, Resolver};
use crate::cache::Cache;
use crate::exec::executor::Executor;
use crate::model::error::{MakeOutcome, Result};
use crate::model::report::Reporter;
use crate::objtree::ObjectTree;
use crate::session::Session;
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
    let (out, store) =
        (ObjectTree::open(spec.root(), &|| session.check_interrupt(), reporter)?, &*session.store);
    if store.is_read_only() {
        let store = store.path().display();
        reporter
            .warning(&format!("the store {store} is read-only: it is used, but new results are not kept"));
    }
    let reporter = BuildReporter::new(reporter, spec);
    let result = {
        let (view, cache) = (View::new(store, spec, &out), Cache::new(store, &session.servers, &reporter));
        view.stage().set_lazy(session.servers.final_outputs);
        if session.servers.cluster.is_some() {
            // A worker's inputs are read from the stage's folder, and no lookup announces them.
            view.stage().forbid_sparse();
        }
        let executor =
            Executor::new(session, spec, &view, &cache, &reporter, CacheFirst.policy().takes_shortcuts);
        let result =
            work(&Build { out: &out, reporter: &reporter, actions: &Actions::new(&executor, &CacheFirst) });
        cache.report_warnings();
        result.map_err(|error| executor.root_cause(error))
    };
    out.digests.save().and(result).map_err(|error| session.check_interrupt().err().unwrap_or(error))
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
        work(&Build { actions: &Actions::new(&executor, resolver), ..*self })
            .map_err(|error| executor.root_cause(error))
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
