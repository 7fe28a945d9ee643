//! Executes one action, here or on a cluster, and makes a record of what it was seen to do.
//!
//! This layer knows nothing of graphs or of verifying, and does not decide whether an action must run.

pub(crate) mod cluster;
pub(crate) mod executor;
mod finish;
mod hints;
mod kconfig_probes;
mod local;
mod seeds;

use crate::cache::result::ActionResult;
use crate::exec::cluster::RemoteRun;
use crate::exec::executor::{Attempt, ExecContext, Executor};
use crate::exec::finish::Ended;
use crate::model::error::Result;
use crate::model::fact::Fact;
use crate::model::request::Task;

/// How often a command is run again because another job wrote something that it used. Mostly that is a directory which
/// is made only once, and without a clean run no later build could use the graph.
const REPEATS: usize = 2;

/// Executes `task`, which leaves its outputs in the stage.
pub(crate) fn execute(context: ExecContext<'_>, task: Task<'_>) -> Result<Attempt<ActionResult>> {
    let mut repeats = 0..REPEATS;
    loop {
        let config = context.executor.view().current_config();
        let ended = match seeds::run_and_check(context, task, || run(context, task))? {
            Attempt::Finished(ended) => ended,
            Attempt::StartsMake => return Ok(Attempt::StartsMake),
            Attempt::NeedsAllVariables => return Ok(Attempt::NeedsAllVariables),
            Attempt::NeedsAllPrograms => return Ok(Attempt::NeedsAllPrograms),
        };
        if let Some(result) = finish::make_record(context, task, ended, config, repeats.next().is_some())? {
            return Ok(Attempt::Finished(result));
        }
        tracing::debug!(target = %task.request.target, "another job disturbed the command, so it runs again");
    }
}

fn run<'a>(context: ExecContext<'a>, task: Task<'_>) -> Result<Attempt<Ended<'a>>> {
    match cluster::run(context, task)? {
        RemoteRun::Accepted(mut ended) => match ended.recorder.has_escaped_by_the_end() {
            true => Attempt::after_escape(ended.recorder),
            false => Ok(Attempt::Finished(*ended)),
        },
        RemoteRun::TakenOver(attempt) => Ok(*attempt),
        RemoteRun::RunHere => {
            prefetch_inputs(context.executor, task);
            local::run_action(context, task, kconfig_probes::serve)
        }
    }
}

/// Downloads in one request what the command read the last time. Otherwise each hollow or hidden file would
/// take a request of its own when the command opens it.
fn prefetch_inputs(executor: &Executor<'_>, task: Task<'_>) {
    let (cache, stage) = (executor.cache(), executor.view().stage());
    let may_download = stage.is_incomplete() && executor.session().servers.has_cache;
    let last = may_download.then(|| cache.newest_record(task)).flatten();
    let read = last
        .iter()
        .flat_map(|record| &record.observations)
        .filter(|seen| matches!(seen.1, Fact::Content(..)));
    cache.store().prefetch(&Vec::from_iter(read.filter_map(|seen| Some(stage.node(&seen.0).1?.digest))));
}
