//! Turns a command that has ended into a record in the store, and decides whether that may be reused.

use std::time::Instant;

use bstr::ByteSlice;
use kbh_sandbox::{Stream, Trouble};
use kbh_store::{Digest, ResultOrigin};

use crate::cache::result::{ActionResult, RunInfo};
use crate::exec::executor::ExecContext;
use crate::model::codec::{self, REVISION};
use crate::model::error::{self, Result};
use crate::model::log::Log;
use crate::model::privacy::Privacy;
use crate::model::record::Record;
use crate::model::request::{Origin, Task};
use crate::trace::race::{Race, Undo};
use crate::trace::recorder::Recorder;
use crate::view::{headers, narrow};

/// A command that has ended. Its outputs are in the stage's directory, and not yet in the store.
pub(super) struct Ended<'a> {
    pub(super) recorder: Recorder<'a>,
    pub(super) status: u8,
    pub(super) log: Log,
    pub(super) start: Instant,
    pub(super) milliseconds: u32,
    pub(super) peak_kilobytes: Option<u64>,
    pub(super) is_remote: bool,
    pub(super) trouble: Option<Trouble>,
    pub(super) left_temporaries: bool,
}

/// Stores the outputs and the record of `task`. `config` is the `.config` that it started with.
///
/// With `may_repeat`, a command that another job has disturbed is taken back, and `None` is returned.
pub(super) fn make_record(
    context: ExecContext<'_>,
    task: Task<'_>,
    ended: Ended<'_>,
    config: Option<Digest>,
    may_repeat: bool,
) -> Result<Option<ActionResult>> {
    let executor = context.executor;
    let Ended {
        recorder,
        status,
        mut log,
        start,
        milliseconds,
        peak_kilobytes,
        is_remote,
        trouble,
        left_temporaries,
    } = ended;
    let mut trace = recorder.finish(context.drivers)?;
    let is_probe = task.request.origin == Origin::Probe;
    let who = || match is_probe {
        true => format!(
            "the probe `{:.200}`",
            executor.spec().secrets.scrub(task.command.text()).trim().as_bstr().to_string()
        ),
        false => task.request.describe(task.command).1.to_string(),
    };
    if task.has_failed(status)
        && (trouble.is_some() || trace.uncacheable.is_some() || trace.race.is_some() || is_remote)
    {
        executor.note_chance_failure();
    }
    let trouble = match trouble {
        // A test judges by itself what happens to its processes, and nothing is made from its result.
        Some(Trouble::Signal(_)) if task.request.is_test() => None,
        Some(Trouble::Machine(what)) if task.request.is_test() => {
            trace.uncacheable.get_or_insert(what);
            None
        }
        // A failed recipe stops the build by itself. Anything else would go on with an answer that may be wrong.
        Some(Trouble::Machine(what)) if is_probe || status == 0 => {
            return Err(executor.stopped_by(error::machine_trouble(who(), &what)));
        }
        Some(Trouble::Machine(what)) => Some(error::machine_trouble(who(), &what)),
        Some(Trouble::Signal(what)) => {
            if is_probe {
                executor
                    .reporter()
                    .warning(&format!("in {}, {what}; its answer is used, but not stored", who()));
            }
            // A failure is never stored anyway, and a replay hands it on to make.
            if !task.has_failed(status) {
                trace.uncacheable.get_or_insert(what);
            }
            None
        }
        _ => None,
    };
    // A failure stands, as it would under make.
    let may_repeat =
        may_repeat && trace.uncacheable.is_none() && !left_temporaries && !task.has_failed(status);
    if let Some(Undo { changes, mark }) = trace.undo.take().filter(|_| may_repeat)
        && executor.view().stage().reuse(&[changes], mark, context.drivers)?
    {
        return Ok(None);
    }
    // A message that points into the header gives a line number, and every symbol moves those.
    let (mut readings, mut config_header) = (Vec::new(), None);
    if let Some(sources) = trace.preprocessed.as_ref().filter(|_| !log.contains("autoconf.h:")) {
        let (view, is_source) = (executor.view(), |path: &_| sources.contains_key(path));
        let whole = narrow::config_header(&trace.observations);
        let is_narrowed =
            narrow::to_named_symbols(view, task.command, &mut trace.observations, is_source).is_some();
        // A message may quote any line of a header, or suggest any macro.
        let is_silent = status == 0 && log.text(Stream::Stderr).is_empty();
        if is_narrowed && is_silent && trace.taint.privacy == Privacy::Open {
            readings = headers::keep(view, task.command, &trace.observations, sources);
            config_header = whole.filter(|_| !readings.is_empty());
        }
    }
    let spoils_graph = trace.uncacheable.is_some() || matches!(trace.race, Some(Race::Used(_)));
    let mut not_stored = trace.uncacheable.or(trace.race.map(|race| match race {
        Race::Listed(path) => format!("it listed a directory while something else wrote {path:?} there"),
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
        revision: REVISION,
        left_temporaries,
        readings,
        config_header,
    };
    // A record that will never be looked up is stored too, so that `kbh query` can show it.
    let origin = if is_remote { ResultOrigin::Cluster } else { ResultOrigin::Here };
    let blob = executor.cache().put_result(codec::encode(&record), origin)?;
    let started = executor.milliseconds_until(start);
    let run =
        RunInfo { started, not_stored, spoils_graph, is_random: trace.taint.is_random, is_remote, trouble };
    Ok(Some(ActionResult { run: Some(run), ..ActionResult::stored(record, blob) }))
}
