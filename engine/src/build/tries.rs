//! `kbh build`: locks the object tree, and tries the build until it has run with the right ones of the user's files,
//! programs and variables.

use kbh_rules::kbuild;

use crate::action::Executed;
use crate::action::resolver::ExecuteAll;
use crate::build::run::{Outcome, cleans_as_make, run_and_note};
use crate::build::trial::Retry;
use crate::build::trial_reporter::{PrintedLines, TrialReporter};
use crate::build::{self, missed, survey};
use crate::find::Finder;
use crate::model::error::{self, Result};
use crate::model::report::Reporter;
use crate::objtree::ObjectTree;
use crate::objtree::ledger::Builds;
use crate::session::Session;
use crate::settings::found::Found;
use crate::settings::invocation::Invocation;
use crate::settings::spec::BuildSpec;

/// Does all of [`Invocation::build`].
pub(crate) fn build(session: &Session, invocation: &Invocation, reporter: &dyn Reporter) -> Outcome {
    let mut outcome = Outcome::default();
    let result = try_until_settled(session, invocation, reporter, &mut outcome);
    Outcome { ok: outcome.ok && result.is_ok(), error: result.err(), ..outcome }
}

/// Does `work` with `spec`, and again for as long as it finds more on this machine. `respecify` makes the spec that has that.
pub(crate) fn until_all_is_found<T>(
    session: &Session,
    mut spec: BuildSpec,
    respecify: impl Fn(Found) -> Result<BuildSpec>,
    mut work: impl FnMut(&mut BuildSpec) -> Result<T>,
) -> Result<T> {
    // What the object tree's last builds have found saves most tries.
    let Builds { last, kernel, .. } = Builds::find(spec.root());
    let clues = kernel.into_iter().chain(last).flat_map(|build| build.saved_invocation.found.clues);
    let mut next = Finder::new(&spec).follow(&Vec::from_iter(clues));
    loop {
        if !next.gives_same_view(&spec.found) {
            spec = respecify(next.clone())?;
        }
        *spec.next_found.get_mut() = Some(next);
        let result = work(&mut spec);
        next = spec.next_found.get_mut().take().unwrap_or_default();
        if result.is_ok() || next.gives_same_view(&spec.found) {
            return result;
        }
        session.check_interrupt()?;
    }
}

/// Builds, and tries again until the build has seen all that it needs and none of its own leftovers.
fn try_until_settled(
    session: &Session,
    invocation: &Invocation,
    reporter: &dyn Reporter,
    outcome: &mut Outcome,
) -> Result<()> {
    let specify = |found, reporter| session.spec_with(&Invocation { found, ..invocation.clone() }, reporter);
    let mut inherited = invocation.found.clone();
    if !invocation.mode.follows_machine {
        inherited = inherited.without_files();
    }
    let mut spec = specify(inherited.clone(), reporter)?;
    let has_targets = !spec.targets.is_empty() && spec.external.is_none()
        || spec.prepared_kernel.is_some()
        || cleans_as_make(&spec);
    if !spec.has_config() && kbuild::needs_config(spec.sources(), has_targets) {
        return Err(error::no_config(&invocation.out, invocation.mode.as_make));
    }
    let out = build::lock(session, &spec, reporter)?;
    // Another build may have written into the source tree while this one waited for the lock.
    if spec.source_tree.as_ref().is_some_and(|tree| tree.files.is_outdated()) {
        spec = specify(inherited, reporter)?;
    }
    let mut tries = Tries {
        session,
        out: &out,
        reporter,
        executed: Executed::default(),
        printed: PrintedLines::default(),
    };
    until_all_is_found(
        session,
        spec,
        |found| specify(found, reporter),
        |spec| tries.with_users_files(spec, outcome),
    )
}

/// What the tries of one build share.
struct Tries<'a> {
    session: &'a Session,
    out: &'a ObjectTree,
    reporter: &'a dyn Reporter,
    executed: Executed,
    printed: PrintedLines,
}

impl Tries<'_> {
    /// Builds until the right files are shown where the outputs go.
    fn with_users_files(&mut self, spec: &mut BuildSpec, outcome: &mut Outcome) -> Result<()> {
        let Self { session, out, reporter, .. } = *self;
        let is_among_sources = spec.is_in_tree() || spec.external.is_some();
        spec.is_on_trial = !(spec.mode.keeps_nothing && is_among_sources);
        let cleans_module = spec.external.is_some() && cleans_as_make(spec);
        if spec.is_on_trial && is_among_sources && !cleans_module {
            spec.first_leftovers =
                build::work_in(session, spec, out, reporter, Executed::default(), survey::leftovers)?;
            spec.withhold(spec.first_leftovers.clone());
        }
        loop {
            // With `-k`, a kernel's errors would be held back for all the rest of its build.
            let may_wait = spec.external.is_some() || !session.options.keep_going;
            let may_find_more = || spec.mode.follows_machine || !spec.given_inputs.is_empty();
            let holds_failure =
                || may_wait && (may_find_more() || spec.is_on_trial && missed::is_possible(spec, out));
            let reporter = TrialReporter::new(reporter, std::mem::take(&mut self.printed), &holds_failure);
            let result = build::work_in(session, spec, out, &reporter, self.executed.clone(), |build| {
                match spec.mode.executes_all {
                    true => build.with_resolver(&ExecuteAll, |build| run_and_note(build, outcome)),
                    false => run_and_note(build, outcome),
                }
            });
            let has_found_more =
                spec.next_found.lock().as_ref().is_some_and(|next| !next.gives_same_view(&spec.found));
            match result {
                Ok(Some(_)) => self.printed = reporter.discard(),
                Err(_) if has_found_more => self.printed = reporter.discard(),
                _ => reporter.release(),
            }
            match result? {
                Some(Retry::Files { leftovers, replans }) => {
                    spec.mode.replans = replans;
                    spec.withhold(leftovers);
                }
                Some(Retry::Version(version)) => spec.set_version(version),
                None => return Ok(()),
            }
        }
    }
}
