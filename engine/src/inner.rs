//! Probes that an action starts by itself.
//!
//! Kconfig asks the toolchain the same questions whatever the configuration, and that takes most of
//! its time. Each answer is stored like a `$(shell)` probe's, and the action takes what the probe
//! observed for its own. An inner probe is part of its action: it is not counted, shown or shared.

use kbh_rules::command;
use kbh_sandbox::Call;

use crate::action::{self, KEPT_RESULTS, Scope, Task};
use crate::error::Result;
use crate::record::Record;
use crate::recorder::Recorder;
use crate::request::{Origin, Request};
use crate::{calls, execute, narrow};

/// Answers a shell that was started in the action of `recorder`, or lets it run there.
pub(crate) fn serve(scope: Scope<'_>, recorder: &mut Recorder<'_>, call: Call) {
    // What the action has written is not in the stage's tree yet, so no lookup would see it.
    let Some(request) = probe(&call).filter(|_| !recorder.has_written()) else { return call.run_real() };
    match answer(scope, recorder, &request) {
        Ok(Some(record)) => {
            // This thread reads the action's output, and must not wait for room in its pipes.
            let reply = move || {
                calls::write(&call, &record.log);
                call.exit(record.status);
            };
            if let Err(error) = std::thread::Builder::new().spawn(reply) {
                recorder.failure.get_or_insert(kbh_sandbox::Error::from(error).into());
            }
        }
        Ok(None) => call.run_real(),
        Err(error) => drop(recorder.failure.get_or_insert(error)),
    }
}

fn probe(call: &Call) -> Option<Request> {
    (command::is_kconfig(&call.parent_program().ok()?) && !call.has_input().ok()?).then_some(())?;
    calls::read(call, false, [false; 2]).ok().filter(|request| request.origin == Origin::Probe)
}

/// `None` if the probe is known to leave a file, which the action must be seen to write.
fn answer(scope: Scope<'_>, recorder: &mut Recorder<'_>, request: &Request) -> Result<Option<Record>> {
    let (build, command) = (scope.build, request.command());
    let narrowed = narrow::environment(build.view(), request, &command);
    let task = Task::new(request, &command, narrowed.as_ref());
    // An audit asks again, and so also replaces an answer that was wrong.
    let candidates = if build.audit.get().is_some() { Vec::new() } else { build.candidates(&task.digest) };
    let found = match action::holding(build, task, candidates).next() {
        Some(hit) if !hit.record.changes.is_empty() => return Ok(None),
        Some(hit) => {
            build.session.store.touch(&hit.blob);
            hit
        }
        None => {
            let scope = Scope { privacy: recorder.taint.privacy, ..scope };
            let ran = execute::within(scope, task, recorder)?;
            let killed = || task.has_failed(ran.record.status).then(|| "a probe in it was killed".into());
            match ran.run.as_ref().and_then(|run| run.not_stored.clone()).or_else(killed) {
                Some(reason) => recorder.mark_uncacheable(reason),
                None => build.file(&task.digest, &ran.blob, KEPT_RESULTS)?,
            }
            ran
        }
    };
    recorder.adopt(&found.record);
    Ok(Some(found.record))
}
