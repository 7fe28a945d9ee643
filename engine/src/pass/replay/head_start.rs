//! Runs a slow driver, such as the link script, on an idle core: before its turn in a replay, or from its middle.
//!
//! The driver runs in a stage of its own, on a guess of what `/obj` will hold. All that is kept of that run are the
//! records of its actions, which are right for what they observed. At its turn the driver runs as always, and finds
//! them in the store if the guess was right. So a wrong guess costs only the time of a core that was idle.

use std::ops::Range;
use std::sync::Arc;
use std::thread;

use kbh_sandbox::Stream;

use crate::action::Scope;
use crate::exec::executor::SandboxSlot;
use crate::model::error::Result;
use crate::model::fact::{Change, Tree};
use crate::model::graph::Step;
use crate::model::path::ViewPath;
use crate::model::report::Reporter;
use crate::model::summary::ActionSummary;
use crate::model::tables::Tables;
use crate::pass::plan::driver;

/// A driver whose actions take less time than this is over before a second stage and sandbox could pay.
const SLOW_MILLISECONDS: u64 = 300;

/// Nor does a start that gains less than this.
pub(super) const LEAST_LEAD_MILLISECONDS: u32 = 150;

/// A driver that runs ahead of its turn. It is stopped when this is dropped.
pub(super) struct EarlyRun(Arc<SandboxSlot>);

/// What `/obj` is expected to hold at a driver's turn.
pub(super) struct Guess<'t> {
    pub(super) tree: &'t Tree,
    pub(super) changes: Vec<Change>,
    /// The order in which the files were written.
    pub(super) ages: Vec<(ViewPath, usize)>,
}

/// The ways to run `step` on a guess, the best first. Each gives the positions of the actions that are not run, since their
/// last results are assumed to do.
pub(super) fn ways_to_guess(step: &Step) -> Vec<Range<usize>> {
    // The step's own time is short if its actions came from the store, as they do after an early start.
    let milliseconds: u64 = step.actions.iter().map(|action| u64::from(action.milliseconds)).sum();
    if !step.is_driver || milliseconds < SLOW_MILLISECONDS {
        return Vec::new();
    }
    first_rounds(step).into_iter().chain(std::iter::once(0..0)).collect()
}

/// A driver that runs the tool which makes its target three times or more is closing in on a fixed point, as the link script
/// does for kallsyms. The first rounds only give the last but one something to start from, and the last build's result may
/// serve as well. Returns the actions of those first rounds.
fn first_rounds(step: &Step) -> Option<Range<usize>> {
    let kind = step.actions.iter().find(|action| action.target == step.request.target)?.kind;
    match Vec::from_iter((0..step.actions.len()).filter(|&at| step.actions[at].kind == kind))[..] {
        [first, .., last_but_one, _] => Some(first..last_but_one),
        _ => None,
    }
}

impl EarlyRun {
    pub(super) fn start<'s>(
        threads: &'s thread::Scope<'s, '_>,
        scope: Scope<'s>,
        step: Step,
        guess: Guess<'s>,
        assumed: Range<usize>,
    ) -> Self {
        tracing::debug!(step = step.label(), assumed = assumed.len(), "started ahead of its turn");
        let slot = Arc::<SandboxSlot>::default();
        let own = Self(slot.clone());
        // Without a thread there is no early run, which costs only time.
        let _ = thread::Builder::new().spawn_scoped(threads, move || {
            // Whatever has gone wrong will do so again at the step's turn, if it matters.
            let store = scope.context.executor.cache().store();
            if let Err(error) =
                store.without_compaction(|| run(scope, &step, guess, &step.actions[assumed], slot))
            {
                tracing::debug!(step = step.label(), "its early run has ended: {error}");
            }
        });
        own
    }
}

impl Drop for EarlyRun {
    fn drop(&mut self) {
        self.0.close();
    }
}

fn run(
    scope: Scope<'_>,
    step: &Step,
    guess: Guess<'_>,
    assumed: &[ActionSummary],
    sandbox: Arc<SandboxSlot>,
) -> Result<()> {
    let main = scope.context.executor;
    let (view, reporter) = (main.view().with_side_stage()?, Quiet(main.reporter()));
    view.stage().reset_sparse(guess.tree, &guess.changes, guess.ages, guess.tree.len())?;
    let (executor, tables) = (main.beside(&view, &reporter, sandbox), Tables::default());
    let actions = scope.actions.beside(&executor, assumed);
    let scope = Scope::new(&actions, &tables, true).with_privacy(step.privacy);
    driver::dispatch(scope, &step.request, &step.request.command()).map(drop)
}

/// Passes on only what the user would not be told at the driver's turn, when its actions come from the store.
struct Quiet<'a>(&'a dyn Reporter);

impl Reporter for Quiet<'_> {
    fn output(&self, _: Stream, _: &[u8]) {}

    fn warning(&self, text: &str) {
        self.0.warning(text);
    }

    fn expect(&self, _: usize) {}

    fn executing(&self, command: &[u8]) {
        self.0.executing(command);
    }

    fn finished(&self, _: usize) {}

    fn note(&self, text: &str) {
        self.0.note(text);
    }
}
