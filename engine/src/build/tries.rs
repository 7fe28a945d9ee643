//! `kbh build`: locks the object tree, and tries the build until it has run with the right ones of the user's files.

use kbh_rules::kbuild;

use crate::action::Executed;
use crate::action::resolver::ExecuteAll;
use crate::build::run::{Outcome, cleans_as_make, run_and_note};
use crate::build::trial::Retry;
use crate::build::trial_reporter::{PrintedLines, TrialReporter};
use crate::build::{self, missed, survey};
use crate::model::error::{self, Result};
use crate::model::report::Reporter;
use crate::session::Session;
use crate::settings::invocation::Invocation;

/// Does all of [`Invocation::build`].
pub(crate) fn build(session: &Session, invocation: &Invocation, reporter: &dyn Reporter) -> Outcome {
    let mut outcome = Outcome::default();
    let result = try_until_settled(session, invocation, reporter, &mut outcome);
    Outcome { ok: outcome.ok && result.is_ok(), error: result.err(), ..outcome }
}

/// Builds, and tries again until the build has seen all the user's files that it needs and none of its own leftovers.
fn try_until_settled(
    session: &Session,
    invocation: &Invocation,
    reporter: &dyn Reporter,
    outcome: &mut Outcome,
) -> Result<()> {
    let mut spec = session.spec_with(invocation, reporter)?;
    let has_targets = !spec.targets.is_empty() && spec.external.is_none()
        || spec.prepared_kernel.is_some()
        || cleans_as_make(&spec);
    if !spec.has_config() && kbuild::needs_config(spec.sources(), has_targets) {
        return Err(error::no_config(&invocation.out, invocation.mode.as_make));
    }
    let out = build::lock(session, &spec, reporter)?;
    // Another build may have written into the source tree while this one waited for the lock.
    if spec.source_tree.as_ref().is_some_and(|tree| tree.files.is_outdated()) {
        spec = session.spec_with(invocation, reporter)?;
    }
    spec.is_on_trial = !invocation.mode.keeps_nothing;
    let cleans_module = spec.external.is_some() && cleans_as_make(&spec);
    if spec.is_on_trial && (spec.is_in_tree() || spec.external.is_some()) && !cleans_module {
        spec.first_leftovers =
            build::work_in(session, &spec, &out, reporter, Executed::default(), survey::leftovers)?;
        spec.withhold(spec.first_leftovers.clone());
    }
    let (executed, mut printed) = (Executed::default(), PrintedLines::default());
    loop {
        // With `-k`, a kernel's errors would be held back for all the rest of its build.
        let may_wait = spec.external.is_some() || !session.options.keep_going;
        let holds_failure = || spec.is_on_trial && may_wait && missed::is_possible(&spec, &out);
        let reporter = TrialReporter::new(reporter, printed, &holds_failure);
        let result = build::work_in(session, &spec, &out, &reporter, executed.clone(), |build| {
            match invocation.mode.executes_all {
                true => build.with_resolver(&ExecuteAll, |build| run_and_note(build, outcome)),
                false => run_and_note(build, outcome),
            }
        });
        let Ok(Some(retry)) = result else {
            reporter.release();
            return result.map(drop);
        };
        printed = reporter.discard();
        match retry {
            Retry::Files { leftovers, replans } => {
                spec.mode.replans = replans;
                spec.withhold(leftovers);
            }
            Retry::Version(version) => spec.set_version(version),
        }
    }
}
