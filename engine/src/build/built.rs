//! Compares the object tree with the graph of its last kernel, so that make's later goals can take that as it is.

use bstr::ByteSlice;
use kbh_store::Digest;
use rayon::prelude::*;

use crate::build::{Build, host_paths};
use crate::model::fact::{Entry, File, Tree};
use crate::model::graph::Head;
use crate::model::path::{CONFIG, FORMER_CONFIG, ViewPath};
use crate::model::privacy::Privacy;
use crate::objtree::ledger::Ledger;

/// Lists the files of a graph's tree that the object tree lacks, or has with other content.
pub(crate) fn edited<'h>(build: &Build<'_>, head: &'h Head) -> Vec<&'h ViewPath> {
    let is_edited = |(path, entry): &(&ViewPath, &Entry)| {
        let is_right = |file: &File| match path.object() == Some(CONFIG.as_ref()) {
            true => {
                std::fs::read(&build.spec().config_file).is_ok_and(|text| Digest::of(&text) == file.digest)
            }
            false => build.out().has_content(path, file),
        };
        // Kconfig's copy of the former configuration is no part of the kernel.
        let is_exempt =
            || host_paths::is_rewritten(build.spec(), path) || path.object() == Some(FORMER_CONFIG.as_ref());
        entry.file().is_some_and(|file| !is_right(file)) && !is_exempt()
    };
    Vec::from_iter(&head.tree).into_par_iter().filter(is_edited).map(|(path, _)| path).collect()
}

/// Adds the outputs of the object tree's last whole kernel to `seed`, if that has the configuration `config` and neither its
/// sources, its version nor its outputs have changed. Returns whether it did. make installs such a kernel whatever variables it is given then,
/// and also once the signing key has been removed.
pub(super) fn add_if_unchanged(build: &Build<'_>, config: Option<Digest>, seed: &mut Tree) -> bool {
    let last = || {
        let ledger = Ledger::find(build.spec().root()).ok()??;
        let run =
            ledger.kernel.filter(|run| run.config == config && ledger.last.is_some_and(|last| last.ok))?;
        let graph =
            run.graph.filter(|_| run.saved_invocation.has_version_of(&build.spec().saved_invocation))?;
        Head::load(build.store(), &graph).filter(|head| build.view().first_broken(&head.inputs).is_none())
    };
    let Some(head) = last() else { return false };
    let is_removed_key = |path: &ViewPath| {
        head.tree[path].file().is_some_and(|file| file.privacy == Privacy::Secret)
            && !build.out().host(path).exists()
    };
    let removed = edited(build, &head);
    if !removed.iter().all(|path| is_removed_key(path)) {
        return false;
    }
    build.spec().secrets.learn_graph(build.store(), &head);
    let owned = build.out().files.owned.read();
    // A file of the user's comes into a seed only as in any other build, or it would be delivered as an output.
    let is_output = |path: &ViewPath, entry: &Entry| {
        *entry == Entry::Folder
            || host_paths::is_rewritten(build.spec(), path)
            || path.relative().is_some_and(|relative| owned.outputs.contains_key(relative.as_bstr()))
    };
    for (path, entry) in
        head.tree.iter().filter(|(path, entry)| is_output(path, entry) && !removed.contains(path))
    {
        seed.entry(path.clone()).or_insert_with(|| entry.clone());
    }
    true
}
