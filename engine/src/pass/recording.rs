//! Collects what a driver and its sub-makes ask for and print, in the order in which that happens.

use kbh_sandbox::Stream;
use parking_lot::Mutex;
use typed_index_collections::TiVec;

use crate::model::error::Error;
use crate::model::graph::Step;
use crate::model::log::Log;
use crate::model::path::ViewPath;
use crate::model::sub_make::SubMake;
use crate::model::tables::MakeId;

/// The threads of a driver and of all its sub-makes add to one recording.
#[derive(Default)]
pub(super) struct Recording(Mutex<Recorded>);

#[derive(Default)]
pub(super) struct Recorded {
    /// The steps in the order in which they finished, which is an order that make allows.
    pub(super) steps: Vec<Step>,
    pub(super) makes: TiVec<MakeId, SubMake>,
    /// What the driver and its sub-makes printed themselves.
    pub(super) log: Log,
    /// A sub-make wrote a file or ran a program by itself, so the steps alone do not give the result.
    pub(super) has_working_make: bool,
    /// Why the observations of a sub-make may not explain what it did, if they may not.
    pub(super) uncacheable: Option<String>,
    /// The first error. It stops the sandbox, so the later ones only follow from it.
    pub(super) error: Option<Error>,
}

/// A sub-make with all that is below it.
pub(super) struct Branch {
    /// Each comes with its id in the plan that it is taken from, and they are sorted by that.
    pub(super) makes: Vec<(MakeId, SubMake)>,
    pub(super) steps: Vec<Step>,
}

impl Recording {
    pub(super) fn finish(self) -> Recorded {
        self.0.into_inner()
    }

    pub(super) fn fail(&self, error: Error) {
        self.0.lock().error.get_or_insert(error);
    }

    pub(super) fn error(&self) -> Option<Error> {
        self.0.lock().error.clone()
    }

    pub(super) fn print(&self, stream: Stream, line: &[u8]) {
        self.0.lock().log.push(stream, line);
    }

    pub(super) fn add_step(&self, step: Step) {
        self.0.lock().steps.push(step);
    }

    /// Notes files that a driver has written by itself. For queries, they are put down to the action that ran
    /// before, which they most likely stem from.
    pub(super) fn add_derived(&self, files: Vec<ViewPath>) {
        if let Some(action) = self.0.lock().steps.last_mut().and_then(|step| step.actions.last_mut()) {
            action.derived.extend(files);
        }
    }

    /// Gives an id to a sub-make that is about to start.
    pub(super) fn begin_make(&self) -> MakeId {
        self.0.lock().makes.push_and_get_key(SubMake::default())
    }

    pub(super) fn end_make(
        &self,
        id: MakeId,
        make: SubMake,
        only_planned: bool,
        uncacheable: Option<String>,
    ) {
        let mut recorded = self.0.lock();
        recorded.makes[id] = make;
        recorded.has_working_make |= !only_planned;
        recorded.uncacheable = recorded.uncacheable.take().or(uncacheable);
    }

    /// Adds a branch of an earlier plan, whose top is now a child of `parent`.
    pub(super) fn take_over(&self, parent: Option<MakeId>, Branch { makes, steps }: Branch) {
        let mut recorded = self.0.lock();
        let first = recorded.makes.len();
        let new_id = |old: Option<MakeId>| {
            let position = makes.binary_search_by_key(&old, |&(id, _)| Some(id));
            position.ok().map(|position| MakeId::from(first + position)).or(parent)
        };
        for (_, make) in &makes {
            recorded.log.append(&make.log);
            recorded.makes.push(SubMake { parent: new_id(make.parent), ..make.clone() });
        }
        recorded.steps.extend(steps.into_iter().map(|step| Step { make: new_id(step.make), ..step }));
    }
}
