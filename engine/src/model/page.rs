//! A page: some consecutive steps of a graph, which are stored as one blob.

use std::sync::Arc;

use bstr::BString;
use kbh_rules::make::Environment;
use kbh_store::{Digest, Store};
use serde::{Deserialize, Serialize};

use crate::model::codec;
use crate::model::fact::Observation;
use crate::model::graph::Step;
use crate::model::id_set::{Id, IdSet};
use crate::model::log::Log;
use crate::model::tables::{InputId, PathId, Renumbering, Tables};

/// Every page but the last has this many steps.
pub(crate) const STEPS: usize = 128;

/// What is known of a page without loading it. Each field sums up all its steps.
#[derive(Serialize, Deserialize)]
pub(crate) struct PageSummary {
    pub(crate) blob: Digest,
    pub(crate) inputs: IdSet<InputId>,
    pub(crate) touches: IdSet<PathId>,
    pub(crate) actions: usize,
    pub(crate) log: Log,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Page {
    /// Each step comes with the position of its variables in `environments`.
    steps: Vec<(Step, usize)>,
    environments: Vec<Arc<Environment>>,
    /// The values that the ids of the [amended](Step::is_amended) steps refer to.
    facts: Vec<Observation>,
    symbols: Vec<BString>,
}

pub(crate) fn save(store: &Store, tables: &Tables, mut steps: Vec<Step>) -> std::io::Result<PageSummary> {
    let amended = steps.iter().filter(|step| step.is_amended);
    let facts = Renumbering::of_all(&tables.facts, amended.clone().map(|step| &step.facts));
    let symbols = Renumbering::of_all(
        &tables.symbols,
        amended.flat_map(|step| &step.symbols).map(|named| &named.names),
    );
    for step in steps.iter_mut().filter(|step| step.is_amended) {
        facts.apply(&mut step.facts);
        step.symbols.iter_mut().for_each(|named| symbols.apply(&mut named.names));
    }
    let (inputs, touches) = (
        IdSet::union(steps.iter().map(|step| &step.inputs)),
        IdSet::union(steps.iter().map(|step| &step.touches)),
    );
    let (actions, mut log) = (steps.iter().map(|step| step.actions.len()).sum(), Log::default());
    steps.iter().for_each(|step| log.append(&step.log));

    let mut environments: Vec<Arc<Environment>> = Vec::new();
    let with_environment = |step: Step| {
        // Equal variables are [one copy](Tables::shared).
        let own = &step.request.environment;
        let position = environments.iter().rposition(|other| Arc::ptr_eq(other, own)).unwrap_or_else(|| {
            environments.push(own.clone());
            environments.len() - 1
        });
        (step, position)
    };
    let steps = steps.into_iter().map(with_environment).collect();
    let page = Page { steps, environments, facts: facts.values, symbols: symbols.values };
    Ok(PageSummary { blob: store.put(&codec::pack(&page))?, inputs, touches, actions, log })
}

/// Returns the steps of a page, and adds the facts and symbols of the amended ones to `tables`. Returns `None` if the
/// page is lost or an id leads nowhere, since a stored graph is not trusted.
pub(crate) fn load(store: &Store, tables: &Tables, blob: &Digest) -> Option<Vec<Step>> {
    let Page { steps, environments, facts, symbols } = codec::unpack(&store.get(blob)?)?;
    let (facts, symbols) = (tables.facts.ids(&facts), tables.symbols.ids(&symbols));
    let environments = Vec::from_iter(environments.iter().map(|environment| tables.shared(environment)));
    let (inputs, paths) = (tables.inputs.len(), tables.paths.len());
    let open = |(mut step, environment): (Step, usize)| {
        step.request.environment = environments.get(environment)?.clone();
        if step.is_amended {
            step.facts = translate(&step.facts, &facts)?;
            if let Some(named) = &mut step.symbols {
                named.names = translate(&named.names, &symbols)?;
            }
        }
        (step.inputs.is_below(inputs) && step.touches.is_below(paths)).then_some(step)
    };
    steps.into_iter().map(open).collect()
}

fn translate<I: Id>(set: &IdSet<I>, new_ids: &[I]) -> Option<IdSet<I>> {
    set.iter().map(|id| new_ids.get(id.into()).copied()).collect()
}
