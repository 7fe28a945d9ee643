//! Caches the probes that Kconfig starts while it runs as an action.
//!
//! Kconfig asks the toolchain the same questions whatever the configuration, and that takes most of its
//! time. Each answer is stored like that of a `$(shell)` probe, and Kconfig's action takes on the probe's
//! observations. Such a probe is part of its action: it is not counted, shown or shared by itself.

use kbh_rules::command;
use kbh_sandbox::Call;
use kbh_store::ResultOrigin;

use crate::cache::KEPT_RESULTS;
use crate::exec::executor::{Attempt, ExecContext};
use crate::exec::{finish, local, seeds};
use crate::model::error::Result;
use crate::model::record::Record;
use crate::model::request::{Origin, Request, Task};
use crate::trace::calls;
use crate::trace::recorder::Recorder;
use crate::view::View;

/// What is done with a shell that Kconfig has started.
enum ProbeAnswer {
    /// Kconfig gets the output and the status in this record.
    Recorded(Box<Record>),
    /// The probe is known to leave a file, or it needs more variables than it seemed to. It runs inside
    /// Kconfig's action, which is then seen to do all that the probe does.
    RunInside,
}

/// Answers a shell that was started in the action of `recorder`, or lets it run there.
pub(super) fn serve(context: ExecContext<'_>, recorder: &mut Recorder<'_>, call: Call) {
    // What the action has written is not in the stage's tree yet, so no lookup would see it.
    let Some(request) = read_probe(context.executor.view(), &call).filter(|_| !recorder.has_written()) else {
        return call.run_real();
    };
    match answer(context, recorder, &request) {
        Ok(ProbeAnswer::Recorded(record)) => {
            // This thread reads the action's output, and must not wait for room in its pipes.
            let reply = move || {
                calls::write(&call, &record.log);
                call.exit(record.status);
            };
            if let Err(error) = std::thread::Builder::new().spawn(reply) {
                recorder.preparer.failure.get_or_insert(kbh_sandbox::Error::from(error).into());
            }
        }
        Ok(ProbeAnswer::RunInside) => call.run_real(),
        Err(error) => drop(recorder.preparer.failure.get_or_insert(error)),
    }
}

/// Returns the call's request if it is a probe that Kconfig itself has started.
fn read_probe(view: &View<'_>, call: &Call) -> Option<Request> {
    if !command::is_kconfig(&call.parent_program().ok()?) || call.has_input().ok()? {
        return None;
    }
    calls::read(view, call, false, [false; 2]).ok().filter(|request| request.origin == Origin::Probe)
}

fn answer(context: ExecContext<'_>, recorder: &mut Recorder<'_>, request: &Request) -> Result<ProbeAnswer> {
    match context.with_fewest(request, &request.command(), |task| answer_task(context, recorder, task))? {
        Attempt::Finished(answer) => Ok(answer),
        _ => Ok(ProbeAnswer::RunInside),
    }
}

fn answer_task(
    context: ExecContext<'_>,
    recorder: &mut Recorder<'_>,
    task: Task<'_>,
) -> Result<Attempt<ProbeAnswer>> {
    let (view, cache) = (context.executor.view(), context.executor.cache());
    // A probe that runs again is indexed again, which also replaces an answer that was wrong.
    let candidates =
        if context.executor.reuses_probes() { cache.candidates(&task.digest) } else { Vec::new() };
    if candidates.is_empty() && cache.needs_all_variables(task) {
        return Ok(Attempt::NeedsAllVariables);
    }
    // The action that takes on the answer counts as made here, and so the answer must be too.
    let own = candidates.into_iter().filter(|blob| cache.store().origin(blob) == ResultOrigin::Here);
    let result = match cache.valid_results(view, task, own).next() {
        Some(hit) if !hit.record.changes.is_empty() => return Ok(Attempt::Finished(ProbeAnswer::RunInside)),
        Some(hit) => {
            cache.store().touch(&hit.blob);
            hit
        }
        None => {
            let context = ExecContext { privacy: recorder.taint.privacy, ..context };
            let run = || {
                local::run_kconfig_probe(context, task)?.and_then(|ended| {
                    recorder.add_helper(ended.recorder.writer());
                    Ok(ended)
                })
            };
            let ended = match seeds::run_and_check(context, task, run)? {
                Attempt::Finished(ended) => ended,
                Attempt::StartsMake => return Ok(Attempt::Finished(ProbeAnswer::RunInside)),
                Attempt::NeedsAllPrograms => return Ok(Attempt::NeedsAllPrograms),
                Attempt::NeedsAllVariables => {
                    return cache.note_escape(&task.digest).map(|()| Attempt::NeedsAllVariables);
                }
            };
            let Some(ran) = finish::make_record(context, task, ended, view.current_config(), true)? else {
                return Ok(Attempt::Finished(ProbeAnswer::RunInside));
            };
            let killed = || task.has_failed(ran.record.status).then(|| "a probe in it was killed".into());
            match ran.run.as_ref().and_then(|run| run.not_stored.clone()).or_else(killed) {
                Some(reason) => recorder.mark_uncacheable(reason),
                None => cache.index(&task.digest, &ran.blob, KEPT_RESULTS)?,
            }
            ran
        }
    };
    recorder.adopt(&result.record);
    Ok(Attempt::Finished(ProbeAnswer::Recorded(Box::new(result.record))))
}
