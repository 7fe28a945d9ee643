//! Executes one action, here or on a cluster, and makes a record of what it was seen to do.
//!
//! This layer knows nothing of graphs or of verifying, and does not decide whether an action must run.

pub(crate) mod cluster;
pub(crate) mod executor;
mod finish;
mod kconfig_probes;
mod local;

use crate::cache::result::ActionResult;
use crate::exec::cluster::RemoteRun;
use crate::exec::executor::{Attempt, ExecContext, Executor};
use crate::model::error::Result;
use crate::model::fact::Fact;
use crate::model::request::Task;

/// Executes `task`, which leaves its outputs in the stage.
pub(crate) fn execute(context: ExecContext<'_>, task: Task<'_>) -> Result<Attempt<ActionResult>> {
    let config = context.executor.view().current_config();
    let attempt = match cluster::run(context, task)? {
        RemoteRun::Accepted(ended) if ended.recorder.has_escaped() => {
            return ended.recorder.abandon().map(|()| Attempt::NeedsAllVariables);
        }
        RemoteRun::Accepted(ended) => Attempt::Finished(*ended),
        RemoteRun::RunHere => {
            prefetch_inputs(context.executor, task);
            local::run_action(context, task, kconfig_probes::serve)?
        }
    };
    attempt.and_then(|ended| finish::make_record(context, task, ended, config))
}

/// Downloads in one request what the command read the last time. Otherwise each hollow file would take a
/// request of its own when the command opens it.
fn prefetch_inputs(executor: &Executor<'_>, task: Task<'_>) {
    let (cache, stage) = (executor.cache(), executor.view().stage());
    let last = stage.is_lazy().then(|| cache.newest_record(task)).flatten();
    let read = last
        .iter()
        .flat_map(|record| &record.observations)
        .filter(|seen| matches!(seen.1, Fact::Content(..)));
    cache.store().prefetch(&Vec::from_iter(read.filter_map(|seen| Some(stage.node(&seen.0).1?.digest))));
}
