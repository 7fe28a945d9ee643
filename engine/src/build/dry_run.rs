//! Prepares the tree for `make -n`, which is to print what would run now.
//!
//! make goes by times, and kbh by contents. So the tree gets the outputs of the last builds, all with one time, but for
//! those whose inputs have changed. make then misses these, and works out what follows from them.

use rayon::prelude::*;

use crate::build::Build;
use crate::model::error::Result;
use crate::model::fact::{self, Entry, Observation, Tree};
use crate::model::graph::Head;
use crate::model::path::{CONFIG, ViewPath};
use crate::model::record::Record;
use crate::objtree::ledger::Ledger;

pub(super) fn add_current_outputs(build: &Build<'_>, tree: &mut Tree) -> Result<()> {
    let Some(Ledger { last, kernel, actions, earlier, .. }) = Ledger::find(build.spec().root())? else {
        return Ok(());
    };
    let heads = kernel.into_iter().chain(last).filter_map(|entry| Head::load(build.store(), &entry.graph?));
    let mut outputs = Tree::from_iter(heads.flat_map(|head| head.tree));

    let config = ViewPath::in_objects(CONFIG);
    let digest_in = |tree: &Tree| Some(tree.get(&config)?.file()?.digest);
    let is_reconfigured = digest_in(tree) != digest_in(&outputs);
    let has_changed = |seen: &Observation| match seen.0.object() {
        Some(_) => is_reconfigured && seen.0 == config,
        None => !build.view().holds(seen),
    };
    let records =
        actions.par_iter().chain(&earlier).filter_map(|action| Record::load(build.store(), &action.record?));
    let stale: Vec<_> = records
        .filter(|record| record.observations.iter().any(has_changed))
        .flat_map_iter(|record| record.changes)
        .collect();
    fact::files(&stale).for_each(|(path, _)| drop(outputs.remove(path)));

    let is_there = |path: &ViewPath, entry: &Entry| entry.file().is_none() || build.out().host(path).exists();
    for (path, entry) in outputs {
        if !tree.contains_key(&path) && is_there(&path, &entry) {
            fact::insert(tree, path, entry);
        }
    }
    Ok(())
}
