//! Turns a command that has ended into a record in the store, and decides whether that may be reused.

use std::time::Instant;

use kbh_store::Digest;

use crate::cache::result::{ActionResult, RunInfo};
use crate::exec::executor::ExecContext;
use crate::model::codec;
use crate::model::error::Result;
use crate::model::fact::Depth;
use crate::model::log::Log;
use crate::model::privacy::Privacy;
use crate::model::record::Record;
use crate::model::request::Task;
use crate::trace::recorder::{Race, Recorder};
use crate::view::narrow;

/// A command that has ended. Its outputs are in the stage's folder, and not yet in the store.
pub(super) struct Ended<'a> {
    pub(super) recorder: Recorder<'a>,
    pub(super) status: u8,
    pub(super) log: Log,
    pub(super) start: Instant,
    pub(super) milliseconds: u32,
    pub(super) peak_kilobytes: Option<u64>,
    pub(super) is_remote: bool,
}

/// Stores the outputs and the record of `task`. `config` is the `.config` that it started with.
pub(super) fn make_record(
    context: ExecContext<'_>,
    task: Task<'_>,
    ended: Ended<'_>,
    config: Option<Digest>,
) -> Result<ActionResult> {
    let executor = context.executor;
    let Ended { recorder, status, mut log, start, milliseconds, peak_kilobytes, is_remote } = ended;
    let mut trace = recorder.finish(context.drivers, Depth::Size)?;
    // A message that points into the header gives a line number, and every symbol moves those.
    let shows_header = task.command.shows_all_macros() || log.contains("autoconf.h:");
    if task.is_narrowed && trace.only_preprocessed && !shows_header {
        narrow::to_named_symbols(executor.view(), task.command, &mut trace.observations);
    }
    let spoils_graph = trace.uncacheable.is_some() || matches!(trace.race, Some(Race::Used(_)));
    let mut not_stored = trace.uncacheable.or(trace.race.map(|race| match race {
        Race::Listed(path) => format!("it listed a folder while something else wrote {path:?} there"),
        Race::Used(path) => format!("something else wrote {path:?} while it ran"),
    }));
    if trace.taint.privacy > Privacy::Open {
        let (mut captured, printed) = log.clone().split(task.request.captured);
        if let Some(scrubbed) = executor.spec().secrets.scrub_log(&printed) {
            captured.append(&scrubbed);
            log = captured;
            not_stored.get_or_insert("it printed a secret".into());
        }
    }
    let record = Record {
        command: task.digest,
        status,
        observations: trace.observations,
        changes: trace.changes,
        log,
        milliseconds,
        peak_kilobytes,
        config,
        given: Record::encode_given(task.request, task.environment),
        privacy: trace.taint.privacy,
        draw: trace.taint.draw,
    };
    // A record that will never be looked up is stored too, so that `kbh query` can show it.
    let blob = executor.cache().put(&codec::encode(&record))?;
    let started = executor.milliseconds_until(start);
    let run = RunInfo { started, not_stored, spoils_graph, is_random: trace.taint.is_random, is_remote };
    Ok(ActionResult { run: Some(run), ..ActionResult::stored(record, blob) })
}
