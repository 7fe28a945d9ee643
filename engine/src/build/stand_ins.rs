//! Learns which files the tree's own `clean` or `mrproper` would remove, by running that on empty files with their names.

use std::collections::BTreeSet;

use bstr::BString;
use kbh_rules::kbuild;

use crate::build::{Build, seed};
use crate::disk::directory;
use crate::model::error::Result;
use crate::model::fact::{self, Entry, Fact, Observation, Tree};
use crate::model::path::{CONFIG, ViewPath};
use crate::pass::{self, PassResult, Purpose};
use crate::settings::external::External;

/// Adds an empty file or directory to `tree` for each of `paths` that the user has.
pub(super) fn add(
    build: &Build<'_>,
    tree: &mut Tree,
    paths: impl IntoIterator<Item = ViewPath>,
) -> Result<()> {
    let empty = Entry::File(build.cache().put_file(b"", 0o644)?);
    for path in paths {
        if let Ok(meta) = build.spec().host_of(&path).symlink_metadata() {
            fact::insert(tree, path, if meta.is_dir() { Entry::Folder } else { empty.clone() });
        }
    }
    Ok(())
}

/// Adds all files of `module` to `tree`. Its Makefiles may read any text, so only the binary files are empty.
pub(super) fn add_module(build: &Build<'_>, module: &External, tree: &mut Tree) -> Result<()> {
    let binary =
        module.copies.host_files().filter(|(_, host)| directory::is_binary(&directory::start_of(host)));
    let binary = BTreeSet::from_iter(binary.map(|(path, _)| path));
    module.copies.seed(
        tree,
        |path| !binary.contains(path),
        |content, mode| build.cache().put_file(content, mode),
    )?;
    let empty = Entry::File(build.cache().put_file(b"", 0o644)?);
    binary.into_iter().for_each(|path| fact::insert(tree, path.clone(), empty.clone()));
    Ok(())
}

/// What a run of `clean` or `mrproper` has told.
pub(super) struct Answer {
    /// The paths that are gone, directories among them.
    pub(super) removed: BTreeSet<ViewPath>,
    /// make has come to its end.
    pub(super) is_whole: bool,
}

/// Asks what `mrproper` would remove of `paths`, which are relative to the object tree.
pub(super) fn ask_kernel(build: &Build<'_>, mut paths: Vec<BString>) -> Result<Answer> {
    // Kbuild's `mrproper` does all that `clean` does, and each of them takes a while.
    let goals: &[&str] =
        if kbuild::has_own_rules(build.spec().sources()) { &["mrproper"] } else { &["clean", "mrproper"] };
    let mut start = Tree::new();
    start.insert(ViewPath::in_objects(CONFIG), Entry::File(build.cache().put_file(b"", 0o644)?));
    if build.spec().is_in_tree() && paths.iter().any(|path| path == "Makefile") {
        // Without git, the Makefiles are among the paths, and make would read a stand-in in the place of one.
        let inputs = run(build, &[goals[0].into()], &start)?.inputs;
        let read = inputs.iter().filter(|Observation(_, fact)| matches!(fact, Fact::Content(..)));
        let read = BTreeSet::from_iter(read.filter_map(|Observation(path, _)| path.strip_prefix(b"/src/")));
        paths.retain(|path| !read.contains(&path[..]));
    }
    add(build, &mut start, paths.iter().map(ViewPath::in_objects))?;
    let mut answer = Answer { removed: BTreeSet::new(), is_whole: true };
    for &goal in goals {
        let result = run(build, &[goal.into()], &start)?;
        answer.removed.extend(removed(&start, &result.tree));
        answer.is_whole &= result.ok;
    }
    answer.removed.remove(&ViewPath::in_objects(CONFIG));
    Ok(answer)
}

/// Asks what `make M=… clean` would remove of the files of `module`.
pub(super) fn ask_module(build: &Build<'_>, module: &External) -> Result<Answer> {
    let config = std::fs::read(&build.spec().config_file).ok();
    let mut start = seed::with_config(build, config.as_deref())?;
    add_module(build, module, &mut start)?;
    let result = run(build, &[&module.variables().arguments()[..], &["clean".into()]].concat(), &start)?;
    Ok(Answer { removed: removed(&start, &result.tree).collect(), is_whole: result.ok })
}

pub(super) fn removed<'a>(start: &'a Tree, left: &'a Tree) -> impl Iterator<Item = ViewPath> + 'a {
    start.keys().filter(|path| !left.contains_key(*path)).cloned()
}

/// Runs a pass that the user has not asked for. It prints nothing, and its actions are not counted.
fn run(build: &Build<'_>, arguments: &[BString], start: &Tree) -> Result<PassResult> {
    build.unheard(|actions| pass::run(actions, Purpose::Configure, arguments, start, |_| Ok(())))
}
