//! Removes outputs from an object tree: all that kbh made there, or what one of the tree's own targets would.

use std::fs;
use std::path::Path;

use kbh_rules::kbuild::STATE_FOLDER;

use crate::build::Build;
use crate::build::deliver::{Extent, remove_stale};
use crate::model::error::{Error, Result};
use crate::model::fact::{Entry, Tree};
use crate::model::path::{CONFIG, FORMER_CONFIG, ViewPath};
use crate::model::report::Reporter;
use crate::objtree::{ObjectTree, ledger};
use crate::pass::{self, PassResult, Purpose};
use crate::settings::installation;

/// Removes all that kbh made in the object tree `root`, except `.config`. Returns how many paths were
/// removed.
pub fn clean(root: &Path, reporter: &dyn Reporter) -> Result<usize> {
    let state = root.join(STATE_FOLDER);
    if !state.is_dir() {
        let what = format_args!("{} is not an object tree", root.display());
        return Err(Error::input(what, "kbh has built nothing there", "name one with -o DIR"));
    }
    let out = ObjectTree::open(root, &|| Ok(()), reporter)?;
    let before = out.owned.read().paths.len();
    for note in [ledger::NOTE, ledger::FIRST_NOTE, "digests"] {
        let _ = fs::remove_file(state.join(note));
    }
    let _ = fs::remove_dir_all(state.join(installation::WAITING));
    remove_stale(&out, &Tree::new(), &Extent::Whole);
    out.save_owned()?;
    Ok(before - out.owned.read().paths.len())
}

/// Runs the build's targets, such as `clean` and `mrproper`, on empty files with the names of kbh's outputs. Then
/// it removes from the object tree the outputs whose stand-ins have gone.
pub(super) fn as_make_would(build: &Build<'_>) -> Result<PassResult> {
    let (spec, out) = (build.spec(), build.out());
    let (empty, configs) =
        (Entry::File(build.cache().put_file(b"", 0o644)?), [CONFIG, FORMER_CONFIG].map(ViewPath::in_objects));
    let mut seed = Tree::new();
    for path in out.owned.read().paths.iter().chain(&configs) {
        if out.host(path).symlink_metadata().is_ok_and(|meta| !meta.is_dir()) {
            seed.extend(path.folders_above().map(|folder| (folder, Entry::Folder)));
            seed.insert(path.clone(), empty.clone());
        }
    }
    pass::run(build.actions(), Purpose::Build, &spec.targets, &seed, |result| {
        if result.ok {
            // A folder goes too once it is empty, and `remove_stale` leaves any other.
            let kept = result.tree.iter().filter(|(_, entry)| **entry != Entry::Folder);
            remove_stale(
                out,
                &kept.map(|(path, entry)| (path.clone(), entry.clone())).collect(),
                &Extent::Whole,
            );
            let removed = configs.iter().filter(|&path| !result.tree.contains_key(path));
            removed.for_each(|path| drop(fs::remove_file(out.host(path))));
        }
        out.save_owned()
    })
}
