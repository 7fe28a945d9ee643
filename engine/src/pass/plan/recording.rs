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
pub(crate) struct Recording(Mutex<Recorded>);

#[derive(Default)]
pub(crate) struct Recorded {
    /// The steps in the order in which they finished, which is an order that make allows.
    pub(crate) steps: Vec<Step>,
    pub(crate) makes: TiVec<MakeId, SubMake>,
    /// What the driver and its sub-makes printed themselves.
    pub(crate) log: Log,
    /// A sub-make wrote a file or ran a program by itself, so the steps alone do not give the result.
    pub(crate) has_working_make: bool,
    /// Why the observations of a sub-make may not explain what it did, if they may not.
    pub(crate) uncacheable: Option<String>,
    /// The first error. It stops the sandbox, so the later ones only follow from it.
    pub(crate) error: Option<Error>,
}

/// A sub-make with all that is below it.
pub(crate) struct Branch {
    /// Each comes with its id in the plan that it is taken from, and they are sorted by that.
    pub(crate) makes: Vec<(MakeId, SubMake)>,
    pub(crate) steps: Vec<Step>,
}

impl Recording {
    pub(crate) fn finish(self) -> Recorded {
        self.0.into_inner()
    }

    pub(crate) fn fail(&self, error: Error) {
        self.0.lock().error.get_or_insert(error);
    }

    pub(crate) fn error(&self) -> Option<Error> {
        self.0.lock().error.clone()
    }

    pub(crate) fn print(&self, stream: Stream, line: &[u8]) {
        self.0.lock().log.push(stream, line);
    }

    pub(crate) fn add_step(&self, step: Step) {
        self.0.lock().steps.push(step);
    }

    /// Notes files that a driver has written by itself. For queries, they are put down to the action that ran
    /// before, which they most likely stem from.
    pub(crate) fn add_derived(&self, files: Vec<ViewPath>) {
        if let Some(action) = self.0.lock().steps.last_mut().and_then(|step| step.actions.last_mut()) {
            action.derived.extend(files);
        }
    }

    /// Gives an id to a sub-make that is about to start.
    pub(crate) fn begin_make(&self) -> MakeId {
        self.0.lock().makes.push_and_get_key(SubMake::default())
    }

    pub(crate) fn end_make(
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
    pub(crate) fn take_over(&self, parent: Option<MakeId>, Branch { makes, steps }: Branch) {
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
