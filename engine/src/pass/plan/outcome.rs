//! What a driver has done, and how far a later build may rely on that.

use crate::model::fact::{Fact, Tree};
use crate::model::graph::Step;
use crate::model::id_set::IdSet;
use crate::model::plan_reason::Divergence;
use crate::model::sought::Sought;
use crate::model::tables::Tables;
use crate::pass::plan::recording::Recorded;
use crate::trace::recorder::Trace;

/// What a driver did, from its start to its end.
pub(crate) struct DriverRun {
    pub(crate) status: u8,
    /// What the driver's own processes did, apart from its steps and the sub-makes in `recorded`.
    pub(crate) trace: Trace,
    pub(crate) recorded: Recorded,
    /// Nothing ran but make, and it wrote nothing, so the steps alone give the result.
    pub(crate) only_planned: bool,
}

impl DriverRun {
    /// Says why no later build may use a graph of this run, if none may.
    pub(crate) fn why_not_cacheable(&self) -> Option<String> {
        let of_step = |step: &Step| {
            let how = step.uncacheable.clone().map_or(Divergence::Failed, Divergence::Uncacheable);
            format!("{} {how}", step.label())
        };
        let by_step = self.recorded.steps.iter().find(|step| !step.is_cacheable).map(of_step);
        let untraced = self.trace.uncacheable.as_ref().or(self.recorded.uncacheable.as_ref());
        let by_make = || untraced.map(|why| format!("make could not be traced: {why}"));
        by_step.or_else(by_make).or_else(|| (self.status != 0).then(|| "make failed".into()))
    }

    /// Works out what make and its steps looked for in `/obj`, and that the final `tree` lacks.
    pub(crate) fn sought(&self, tables: &Tables, tree: &Tree) -> Sought {
        let (steps, makes) = (&self.recorded.steps, &self.recorded.makes);
        let (facts, paths, mut sought) = (tables.facts.values(), tables.paths.values(), Sought::default());
        // A driver has no facts, only the paths that it touches.
        let of_steps =
            IdSet::union(steps.iter().map(|step| &step.facts).chain(makes.iter().map(|make| &make.facts)));
        let touched = IdSet::union(steps.iter().filter(|step| step.is_driver).map(|step| &step.touches));
        let observed =
            of_steps.iter().map(|id| &facts[id]).chain(&self.trace.observations).map(|seen| &seen.0);
        sought.add(observed.chain(touched.iter().map(|id| &paths[id])), tree);

        let by_top = self.trace.observations.iter().filter(|seen| matches!(seen.1, Fact::Listing(_)));
        let by_makes = makes.iter().flat_map(|make| &make.listings).map(|(directory, _)| directory);
        let by_steps = steps.iter().flat_map(|step| &step.lists);
        sought.add_listed(by_top.map(|seen| &seen.0).chain(by_makes).chain(by_steps));
        sought
    }

    /// Says whether all that make and its steps did, failures included, follows from what they observed.
    pub(crate) fn is_explained(&self) -> bool {
        let steps = self.recorded.steps.iter().map(|step| &step.uncacheable);
        steps.chain([&self.trace.uncacheable, &self.recorded.uncacheable]).all(Option::is_none)
    }
}
