//! Makes the user's object tree hold the tree that a pass produced.

use std::ffi::OsStr;
use std::fs;
use std::ops::Bound;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bstr::{BString, ByteSlice};
use kbh_rules::kbuild::{self, STATE_FOLDER};
use kbh_rules::{external, goals};
use kbh_store::Digest;
use rayon::prelude::*;

use crate::build::place::{self, Output};
use crate::build::{Build, config_file, host_paths, module, trial};
use crate::disk::directory::OutputDirectory;
use crate::model::error::{Error, Result};
use crate::model::fact::{Entry, Tree};
use crate::model::path::{self, CONFIG, FORMER_CONFIG, OBJECTS, ViewPath};
use crate::settings::installation::{self, STAND_IN, WAITING};
use crate::settings::spec::BuildSpec;

/// How much of the object tree a result is responsible for. What it lacks within that extent is stale, and
/// is removed.
pub(crate) enum Extent {
    Whole,
    /// The result is responsible for what the same targets made before, and for all below the `covered`
    /// paths, such as the targets that failed.
    Part {
        goal: u32,
        covered: Vec<ViewPath>,
    },
    /// The targets have failed, and all that was there before stays, as it would under make.
    Nothing {
        goal: u32,
    },
}

impl Extent {
    /// Returns the extent of a pass for which make was given `arguments`.
    pub(crate) fn part(arguments: &[BString], covered: Vec<ViewPath>) -> Self {
        Self::Part { goal: goal_of(arguments), covered }
    }

    pub(crate) fn nothing(arguments: &[BString]) -> Self {
        Self::Nothing { goal: goal_of(arguments) }
    }

    fn goal(&self) -> Option<u32> {
        match *self {
            Self::Whole => None,
            Self::Part { goal, .. } | Self::Nothing { goal } => Some(goal),
        }
    }
}

fn goal_of(arguments: &[BString]) -> u32 {
    Digest::of(&bstr::join("\0", arguments)).short()
}

pub(crate) fn deliver(build: &Build<'_>, made: &Tree, extent: &Extent) -> Result<()> {
    let (spec, mut tree) = (build.spec(), made.clone());
    check_unprotected(spec, made)?;
    host_paths::rewrite(build, &mut tree)?;
    let config = tree.remove(&ViewPath::in_objects(CONFIG));
    if spec.mode.as_make || spec.config_file != spec.root().join(CONFIG) {
        tree.remove(&ViewPath::in_objects(FORMER_CONFIG));
    }
    // In the user's object tree, someone might edit a copy by mistake.
    tree.retain(|path, entry| *entry == Entry::Folder || !spec.is_copied(path));
    fetch(build, &mut tree);
    set_aside(build, &mut tree)?;
    if let Some(external) = &spec.external {
        if let Some(directory) = &external.output_directory {
            return module::deliver(build, external, directory, &tree);
        }
        if let Some((path, target)) =
            external.placement.shortcut().filter(|_| tree.contains_key(&external.placement.place()))
        {
            tree.entry(path).or_insert(Entry::Link(target));
        }
    }
    if spec.is_in_tree() {
        kbuild::OBJECT_TREE_MARKS.iter().for_each(|mark| drop(tree.remove(&ViewPath::in_objects(mark))));
        tree.retain(|path, _| !trial::is_source(build, path));
    }
    let files = &build.out().files;
    files.remove_own(&stale_paths(files, &tree, extent));
    let outputs =
        tree.iter().filter_map(|(path, entry)| Some(Output { path, relative: path.relative()?, entry }));
    place::write(build, files, outputs.collect(), extent.goal())?;
    if let Some(Entry::File(file)) = config {
        config_file::deliver(build, &build.store().get(&file.digest).ok_or(Error::Lost)?)?;
    }
    if host_paths::has_cscope_list(spec, made) { host_paths::index_with_cscope(build) } else { Ok(()) }
}

/// Downloads the files that are still only in the shared cache. With `--outputs final`, it takes most of
/// them out of `tree` instead.
fn fetch(build: &Build<'_>, tree: &mut Tree) {
    let (servers, store) = (&build.session().servers, build.store());
    if !servers.has_cache {
        return;
    }
    let is_wanted = |path: &ViewPath| {
        let relative = &path[OBJECTS.len() + 1..];
        let is_named = build.spec().targets.iter().any(|target| path::absolute(OBJECTS, target) == path[..]);
        !servers.final_outputs || is_named || goals::is_final(relative) || installation::is_installed(path)
    };
    let files: Vec<_> =
        tree.iter().filter_map(|(path, entry)| Some((path.clone(), *entry.file()?))).collect();
    let lacking = files.into_par_iter().filter(|(path, file)| build.out().holds(path, file).is_none());
    let (wanted, others): (Vec<_>, Vec<_>) = lacking.partition(|(path, _)| is_wanted(path));
    store.prefetch(wanted.iter().map(|(_, file)| &file.digest));
    for (path, _) in others.iter().filter(|(_, file)| file.size > 0 && !store.has(&file.digest)) {
        tree.remove(path);
        // A build of only some targets keeps other files, but the old version of this one would be stale.
        build.out().files.remove_own(&Vec::from_iter(path.relative().map(BString::from)));
    }
}

/// Refuses a tree that has a path where the object tree holds a source tree, the store or kbh's notes.
fn check_unprotected(spec: &BuildSpec, tree: &Tree) -> Result<()> {
    let root = spec.root();
    let protected = spec.protected.iter().filter_map(|directory| directory.strip_prefix(root).ok());
    let first_in = |directory: &Path| {
        let directory = ViewPath::new(&path::absolute(OBJECTS, directory.as_os_str().as_bytes()));
        tree.get_key_value(&directory).or_else(|| tree.range(path::below(&directory)).next())
    };
    protected.chain([Path::new(STATE_FOLDER)]).find_map(first_in).map_or(Ok(()), |(path, _)| {
        let what = format_args!("the build makes {path:?}, which kbh will not write into {}", root.display());
        Err(Error::input(
            what,
            "a source tree, the store or kbh's own notes are there",
            "choose another -o DIR",
        ))
    })
}

/// Lists the paths within `extent` at which kbh has written, and that `tree` lacks.
fn stale_paths(files: &OutputDirectory, tree: &Tree, extent: &Extent) -> Vec<BString> {
    let owned = files.owned.read();
    let has_every_module = tree.contains_key(&ViewPath::in_objects(goals::MODULE_LIST));
    let is_covered = |path: &[u8]| match extent {
        Extent::Whole => true,
        Extent::Part { goal, covered } => {
            let is_module = path.ends_with(b".ko") && !path::within(path, external::FOLDER.as_bytes());
            owned.outputs[path.as_bstr()].goal == Some(*goal)
                || covered.iter().filter_map(ViewPath::relative).any(|above| path::within(path, above))
                || has_every_module && is_module
        }
        Extent::Nothing { .. } => false,
    };
    let gone =
        path::not_in(owned.outputs.keys().map(|path| &path[..]), tree.keys().filter_map(ViewPath::relative));
    gone.filter(|path| is_covered(path)).map(BString::from).collect()
}

/// Takes the installed files out of `tree`, and writes them to the directory in which they wait to be copied
/// out.
pub(crate) fn set_aside(build: &Build<'_>, tree: &mut Tree) -> Result<()> {
    let (stand_in, waiting) =
        (ViewPath::in_objects(STAND_IN), build.out().root.join(STATE_FOLDER).join(WAITING));
    let _ = fs::remove_dir_all(&waiting);
    let range = (Bound::Included(stand_in.clone()), path::below(&stand_in).1);
    for (path, entry) in tree.extract_if(range, |path, _| path::within(path, &stand_in)) {
        let relative = path.object().and_then(|path| path.strip_prefix(STAND_IN).ok());
        let host = waiting.join(relative.unwrap_or(Path::new("")));
        match entry {
            Entry::Folder => fs::create_dir(&host),
            Entry::Link(target) => std::os::unix::fs::symlink(OsStr::from_bytes(&target), &host),
            Entry::File(file) => fs::rename(build.out().extract(build.store(), &file)?, &host),
        }
        .map_err(Error::writing(&host))?;
    }
    Ok(())
}
