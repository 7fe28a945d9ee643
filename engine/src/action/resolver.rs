//! The seam between an ordinary build and `kbh verify`: how an action gets its result.

use kbh_store::{Digest, KeyHasher};

use crate::cache::preload::Preloader;
use crate::cache::result::ActionResult;
use crate::cache::{KEPT_RESULTS, fetch};
use crate::exec;
use crate::exec::executor::{Attempt, ExecContext};
use crate::model::codec::{self, REVISION};
use crate::model::error::{Error, Result};
use crate::model::record::Record;
use crate::model::request::Task;

/// Decides whether an action is looked up, executed, or both.
pub(crate) trait Resolver: Sync {
    fn resolve(&self, action: &PendingAction<'_>) -> Result<Attempt<ActionResult>>;
    fn policy(&self) -> Policy;
}

/// What a build may do around the actions that its resolver answers for.
#[derive(Clone, Copy)]
pub(crate) struct Policy {
    /// Stored graphs and the stored answers of Kconfig's probes may be used, without asking the resolver.
    pub(crate) takes_shortcuts: bool,
    /// New results and graphs are indexed and uploaded, and the outputs reach the object tree.
    pub(crate) keeps_results: bool,
}

/// The resolver of an ordinary build: it executes only what it cannot look up.
pub(crate) struct CacheFirst;

impl Resolver for CacheFirst {
    fn resolve(&self, action: &PendingAction<'_>) -> Result<Attempt<ActionResult>> {
        match action.look_up(action.candidates)? {
            Some(hit) => Ok(Attempt::Finished(hit)),
            None => action.execute(),
        }
    }

    fn policy(&self) -> Policy {
        Policy { takes_shortcuts: true, keeps_results: true }
    }
}

/// The resolver of `make -B`: it executes everything, and keeps the results.
pub(crate) struct ExecuteAll;

impl Resolver for ExecuteAll {
    fn resolve(&self, action: &PendingAction<'_>) -> Result<Attempt<ActionResult>> {
        action.execute()
    }

    fn policy(&self) -> Policy {
        Policy { takes_shortcuts: false, keeps_results: true }
    }
}

/// The resolver of the tests in a series. A failure is no result, but this store remembers it under another key, as it does
/// a commit that does not build. Otherwise each check would wait for every kernel that hangs.
pub(crate) struct RememberFailures {
    pub(crate) tries_again: bool,
}

impl Resolver for RememberFailures {
    fn resolve(&self, action: &PendingAction<'_>) -> Result<Attempt<ActionResult>> {
        let (cache, key) =
            (action.context.executor.cache(), KeyHasher::new("failure").digest(&action.task.digest).finish());
        let failures = if self.tries_again { Vec::new() } else { cache.candidates(&key) };
        if let Some(hit) = action.look_up(&[action.candidates, &failures].concat())? {
            return Ok(Attempt::Finished(hit));
        }
        action.execute()?.and_then(|result| {
            action.context.executor.session().check_interrupt()?;
            let is_explained =
                result.run.as_ref().is_some_and(|run| run.not_stored.is_none() && run.trouble.is_none());
            if is_explained && action.task.has_failed(result.record.status) {
                cache.index(&key, &result.blob, KEPT_RESULTS)?;
            }
            Ok(result)
        })
    }

    fn policy(&self) -> Policy {
        CacheFirst.policy()
    }
}

/// An action that needs a result, with the two ways to get one.
pub(crate) struct PendingAction<'a> {
    pub(crate) context: ExecContext<'a>,
    pub(crate) task: Task<'a>,
    /// The records that the index has for this command, newest first.
    pub(super) candidates: &'a [Digest],
    /// The record of this command's failure in a replay that was then given up. make is given that, so that
    /// it reports the failure without the command running twice.
    pub(super) failure: Option<Digest>,
    pub(super) preloader: Option<&'a Preloader>,
}

impl PendingAction<'_> {
    pub(crate) fn execute(&self) -> Result<Attempt<ActionResult>> {
        exec::execute(self.context, self.task)
    }

    /// Finds a result whose observations hold, among `candidates` or in the shared cache, and applies its
    /// changes to the stage.
    pub(crate) fn look_up(&self, candidates: &[Digest]) -> Result<Option<ActionResult>> {
        let (view, cache, task) = (self.context.executor.view(), self.context.executor.cache(), self.task);
        let mark = view.stage().mark();
        let preloaded = candidates.iter().filter_map(|&blob| self.preloader?.take(view, task, blob));
        let local =
            cache.valid_results(view, task, self.failure.into_iter().chain(candidates.iter().copied()));
        let shared =
            std::iter::once_with(|| fetch::result(cache, view, task, candidates).transpose()).flatten();
        for result in preloaded.chain(local).map(Ok).chain(shared) {
            let mut result = result?;
            let record = &mut result.record;
            if record.left_temporaries && self.context.shared_tmp.is_some() {
                continue;
            }
            // An older record has just been found trustworthy, and is stored again so that it is judged only once.
            // The earliest ones also lack the request and the configuration, which `kbh query` shows.
            let needs_upgrade = record.revision < REVISION;
            let config = needs_upgrade.then(|| view.current_config()).flatten();
            match view.stage().reuse(std::slice::from_ref(&record.changes), mark, self.context.drivers) {
                Ok(true) => {}
                Ok(false) => return Ok(None),
                Err(Error::Lost) => continue,
                Err(error) => return Err(error),
            }
            if needs_upgrade {
                (record.config, record.revision) = (record.config.or(config), REVISION);
                record.given = Record::encode_given(task.request, task.environment);
                result.blob = cache.put_result(codec::encode(record), cache.store().origin(&result.blob))?;
                cache.index(&task.digest, &result.blob, KEPT_RESULTS)?;
            }
            cache.store().touch(&result.blob);
            return Ok(Some(result));
        }
        Ok(None)
    }
}
