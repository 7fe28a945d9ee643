//! Tells a command that puts random numbers into its output from one that only names a scratch file with them.
//!
//! Either opens the random source. So such a command is taken back and run again, and if it then does the same, nothing that it
//! drew has reached its result.

use kbh_sandbox::Stream;

use crate::exec::executor::{Attempt, ExecContext};
use crate::exec::finish::Ended;
use crate::model::error::Result;
use crate::model::fact::Change;
use crate::model::request::Task;

/// All that a run leaves for others to see.
#[derive(PartialEq)]
struct Outcome {
    changes: Vec<Change>,
    status: u8,
    printed: [Vec<u8>; 2],
}

/// Has `run` execute `task`, and a second time if that may show that it has drawn no seed.
pub(super) fn run_and_check<'a>(
    context: ExecContext<'_>,
    task: Task<'_>,
    mut run: impl FnMut() -> Result<Attempt<Ended<'a>>>,
) -> Result<Attempt<Ended<'a>>> {
    // What a command has handed to the `/tmp` of its driver cannot be taken back.
    let may_repeat = |ended: &Ended<'_>| {
        !(task.has_failed(ended.status) || ended.left_temporaries && context.shared_tmp.is_some())
    };
    let first = match run()? {
        Attempt::Finished(ended) if ended.recorder.taint.may_hold_seed() && may_repeat(&ended) => ended,
        other => return Ok(other),
    };
    let Some(outcome) = outcome_of(&first)? else { return Ok(Attempt::Finished(first)) };
    tracing::debug!(target = %task.request.target, "the command has opened the random source, so it runs again");
    first.recorder.abandon()?;
    run()?.and_then(|mut second| {
        if may_repeat(&second) && outcome_of(&second)? == Some(outcome) {
            second.recorder.taint.rule_out_seed();
        }
        Ok(second)
    })
}

/// Returns `None` if not all of it is known.
fn outcome_of(ended: &Ended<'_>) -> Result<Option<Outcome>> {
    let printed = [Stream::Stdout, Stream::Stderr].map(|stream| ended.log.text(stream));
    Ok(ended.recorder.preview()?.map(|changes| Outcome { changes, status: ended.status, printed }))
}
