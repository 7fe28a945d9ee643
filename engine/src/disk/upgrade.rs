//! Gives digests to a note of format 1 or 2, which lists only paths. A file for which that fails is the user's.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bstr::BString;
use kbh_rules::indexes;
use kbh_rules::kbuild::STATE_FOLDER;
use kbh_store::{Digest, Store};
use rayon::prelude::*;
use serde::Deserialize;

use crate::disk::owned::{Content, Owned, Written};
use crate::model::codec::{self, packed};
use crate::model::fact::{Entry, Tree};
use crate::model::notes::read_note;
use crate::model::path::{self, OBJECTS, SOURCES, ViewPath};

/// The parts of a ledger of those formats that lead to its graphs.
#[derive(Default, Deserialize)]
struct OldLedger {
    last: Option<OldBuild>,
    before: Option<OldBuild>,
    kernel: Option<OldBuild>,
}

#[derive(Deserialize)]
struct OldBuild {
    setup: OldSettings,
    graph: Option<Digest>,
    #[serde(default)]
    earlier_graphs: Vec<Digest>,
}

#[derive(Deserialize)]
struct OldSettings {
    store: BString,
}

#[derive(Deserialize)]
struct OldHead {
    #[serde(with = "packed")]
    tree: Tree,
}

/// Moves the old paths of `owned`, the note of the object tree `root`, among its outputs. The graphs are looked for in
/// the stores that the ledger names, and in `store`. `content` says what a relative path holds now.
pub(super) fn add_digests(
    owned: &mut Owned,
    root: &Path,
    store: Option<&Path>,
    content: impl Fn(&[u8]) -> Option<Content> + Sync,
) {
    let ledger: OldLedger =
        read_note(&root.join(STATE_FOLDER).join("build")).ok().flatten().unwrap_or_default();
    let builds = Vec::from_iter([ledger.last, ledger.before, ledger.kernel].into_iter().flatten());
    let named = builds.iter().map(|build| Path::new(std::ffi::OsStr::from_bytes(&build.setup.store)));
    let mut places = Vec::from_iter(named.chain(store).filter(|place| place.join("format").exists()));
    places.dedup();
    let stores = Vec::from_iter(places.into_iter().filter_map(|place| Store::open(place).ok()));
    let load = |blob| codec::decode::<OldHead>(&stores.iter().find_map(|store| store.get(blob))?);
    let graphs = builds.iter().flat_map(|build| build.graph.iter().chain(&build.earlier_graphs));
    let trees = Vec::from_iter(graphs.filter_map(load).map(|head| head.tree));

    let was_written = |path: &ViewPath, now: Content| {
        let mut made = trees.iter().filter_map(|tree| tree.get(path)).peekable();
        match now {
            Content::Directory => true,
            Content::Link(_) => made.any(|entry| is_same_link(entry, root, path)),
            // No graph has this file as it was delivered. An edit in an object tree never reaches the store, though.
            Content::File(digest) if made.peek().is_none() || had_paths_rewritten(path) => {
                stores.iter().any(|store| store.has(&digest))
            }
            Content::File(_) => made.any(|entry| Content::of(entry) == now),
        }
    };
    let (paths, goals) = (std::mem::take(&mut owned.old_paths), std::mem::take(&mut owned.old_goals));
    let with_digest = |path: &ViewPath| {
        let relative = path.object()?.as_os_str().as_bytes();
        let content = content(relative).filter(|&now| was_written(path, now))?;
        Some((relative.into(), Written { content, former: None, goal: goals.get(path).copied() }))
    };
    owned.outputs = paths.par_iter().filter_map(with_digest).collect();
}

fn had_paths_rewritten(path: &ViewPath) -> bool {
    path::split(path).is_some_and(|(_, name)| name == b"Makefile" || indexes::format_of(name).is_some())
}

/// Says whether the link at `path` is what became of `made`. A target in `/src` or `/obj` was given the host's path.
fn is_same_link(made: &Entry, root: &Path, path: &ViewPath) -> bool {
    let (Entry::Link(made), Some(relative)) = (made, path.object()) else { return false };
    let Ok(target) = root.join(relative).read_link() else { return false };
    let target = target.as_os_str().as_bytes();
    match [SOURCES, OBJECTS].into_iter().find(|tree| path::within(made, tree)) {
        Some(tree) => target.ends_with(&made[tree.len()..]),
        None => target == *made,
    }
}
