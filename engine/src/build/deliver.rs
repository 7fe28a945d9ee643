//! Makes the user's object tree hold the tree that a pass produced.
//!
//! Only what kbh made is replaced or deleted. Anything else that is in the way is moved aside.

use std::ffi::OsStr;
use std::fs;
use std::ops::Bound;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::BString;
use kbh_rules::kbuild::{self, STATE_FOLDER};
use kbh_rules::{external, goals};
use kbh_store::Digest;
use rayon::prelude::*;

use crate::build::{Build, config_file, host_paths, module};
use crate::model::error::{Error, Result};
use crate::model::fact::{Entry, Node, Tree};
use crate::model::path::{self, CONFIG, FORMER_CONFIG, OBJECTS, SOURCES, ViewPath};
use crate::objtree::fingerprint::{Fingerprint, Tick};
use crate::objtree::{ObjectTree, move_aside};
use crate::settings::installation::{self, STAND_IN, WAITING};
use crate::settings::spec::BuildSpec;

/// A file that is now in the object tree, with the fingerprint that it had in the stage and its digest.
type Placed<'a> = (&'a ViewPath, Fingerprint, Digest);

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
}

impl Extent {
    /// Returns the extent of a pass for which make was given `words`.
    pub(crate) fn part(words: &[BString], covered: Vec<ViewPath>) -> Self {
        Self::Part { goal: Digest::of(&bstr::join("\0", words)).short(), covered }
    }
}

pub(crate) fn deliver(build: &Build<'_>, made: &Tree, extent: &Extent) -> Result<()> {
    let (spec, mut tree) = (build.spec(), made.clone());
    check_unprotected(spec, made)?;
    host_paths::rewrite(build, &mut tree)?;
    let config = tree.remove(&ViewPath::in_objects(CONFIG));
    if spec.manner.as_make || spec.config_file != spec.root().join(CONFIG) {
        tree.remove(&ViewPath::in_objects(FORMER_CONFIG));
    }
    spec.copies.remove_from(&mut tree);
    fetch(build, &mut tree);
    set_aside(build, &mut tree)?;
    if let Some(external) = &spec.external {
        if let Some(folder) = &external.output_folder {
            return module::deliver(build, external, folder, &tree);
        }
        external.copies.remove_from(&mut tree);
        if let Some((path, target)) =
            external.placement.shortcut().filter(|_| tree.contains_key(&external.placement.place()))
        {
            tree.entry(path).or_insert(Entry::Link(target));
        }
    }
    if spec.is_in_tree() {
        spare_sources(build, &mut tree);
    }
    remove_stale(build.out(), &tree, extent);
    let (folders, leaves): (Vec<_>, Vec<_>) = tree.iter().partition(|(_, entry)| **entry == Entry::Folder);
    // Folders are made first and in order, so that nothing below them is reached through a link.
    if !folders.par_iter().all(|(path, entry)| is_right(build, path, entry)) {
        folders.iter().try_for_each(|(path, _)| place_folder(build, path))?;
    }
    let wrong: Vec<_> = leaves.par_iter().filter(|(path, entry)| !is_right(build, path, entry)).collect();
    wrong.iter().try_for_each(|(path, _)| make_room(build, path))?;
    // The files are noted as kbh's before they are written. Otherwise a kill in between would leave files
    // that count as the user's.
    let mut owned = build.out().owned.write();
    let new = Vec::from_iter(path::not_in(leaves.iter().map(|&(path, _)| path), &owned.paths).cloned());
    owned.paths.extend(new);
    drop(owned);
    build.out().save_owned()?;

    let from_stage = |path| {
        let (path, entry) = tree.get_key_value(path)?;
        Some((path, staged(build, path, entry)?.1, entry.file()?.digest))
    };
    let in_stage = build.view().stage().files_in_folder();
    let mut placed: Vec<Placed<'_>> = in_stage.par_iter().filter_map(from_stage).collect();
    let written: Result<Vec<_>> = wrong.par_iter().map(|(path, entry)| place(build, path, entry)).collect();
    placed.extend(written?.into_iter().flatten());
    if let Some(Entry::File(file)) = config {
        config_file::deliver(build, &build.store().get(&file.digest).ok_or(Error::Lost)?)?;
    }
    learn(build, &placed)?;
    if host_paths::has_cscope_list(spec, made) { host_paths::index_with_cscope(build) } else { Ok(()) }
}

/// Takes out of `tree` what Kbuild makes only because it believes that it is not in the source tree: its marks, the
/// folders, and copies of sources or links to them. Any other file of that name is an old output, which make would
/// replace too.
fn spare_sources(build: &Build<'_>, tree: &mut Tree) {
    tree.retain(|path, entry| {
        let Some(relative) = path.object() else { return false };
        let (host, in_view) =
            (build.out().host(path), path::absolute(SOURCES, relative.as_os_str().as_bytes()));
        let is_mark = kbuild::OBJECT_TREE_MARKS.iter().any(|mark| relative == *mark);
        let is_source = build.view().node(&in_view) != Node::Absent && host.symlink_metadata().is_ok();
        let is_other = |file| !build.out().has_content(path, file) && !relative.ends_with("Makefile");
        !is_mark && (!is_source || entry.file().is_some_and(is_other))
    });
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
        if build.out().owned.read().paths.contains(path) && path.is_reached_by_folders(&build.out().root) {
            let _ = fs::remove_file(build.out().host(path));
        }
    }
}

/// Returns the stage's copy of `path`, if that has the content of `entry`.
fn staged(build: &Build<'_>, path: &ViewPath, entry: &Entry) -> Option<(PathBuf, Fingerprint)> {
    build.view().stage().intact(path).filter(|_| {
        build.view().stage().entry(path).as_ref() == Some(entry) && !build.view().stage().is_hollow(path)
    })
}

/// Says whether the object tree already has `entry` at `path`.
fn is_right(build: &Build<'_>, path: &ViewPath, entry: &Entry) -> bool {
    let host = || build.out().host(path);
    let is_lent =
        || staged(build, path, entry).is_some_and(|(_, print)| Fingerprint::at(&host()) == Some(print));
    match entry {
        Entry::Folder => host().symlink_metadata().is_ok_and(|meta| meta.is_dir()),
        Entry::Link(target) => {
            fs::read_link(host()).is_ok_and(|found| found.as_os_str().as_bytes() == *target)
        }
        Entry::File(file) => is_lent() || build.out().holds(path, file).is_some(),
    }
}

fn place_folder(build: &Build<'_>, path: &ViewPath) -> Result<()> {
    if !is_right(build, path, &Entry::Folder) {
        let host = build.out().host(path);
        make_room(build, path)?;
        let _ = fs::remove_file(&host);
        fs::create_dir(&host).map_err(Error::writing(&host))?;
        build.out().owned.write().paths.insert(path.clone());
    }
    Ok(())
}

/// Puts a file or link in place in one step.
fn place<'a>(build: &Build<'_>, path: &'a ViewPath, entry: &Entry) -> Result<Option<Placed<'a>>> {
    let host = build.out().host(path);
    let from = match (entry, staged(build, path, entry)) {
        (Entry::File(_), Some((staged, _))) => staged,
        (Entry::File(file), None) => build.out().extract(build.store(), file)?,
        (Entry::Link(target), _) => {
            let link = build.out().temporary();
            std::os::unix::fs::symlink(OsStr::from_bytes(target), &link).map_err(Error::writing(&host))?;
            link
        }
        (Entry::Folder, _) => return Ok(None),
    };
    let print = Fingerprint::at(&from);
    fs::rename(from, &host).map_err(Error::writing(&host))?;
    Ok(print.zip(entry.file()).map(|(print, file)| (path, print, file.digest)))
}

/// Refuses a tree that has a path where the object tree holds a source tree, the store or kbh's notes.
fn check_unprotected(spec: &BuildSpec, tree: &Tree) -> Result<()> {
    let root = spec.root();
    let protected = spec.protected.iter().filter_map(|folder| folder.strip_prefix(root).ok());
    let first_in = |folder: &Path| {
        let folder = ViewPath::new(&path::absolute(OBJECTS, folder.as_os_str().as_bytes()));
        tree.get_key_value(&folder).or_else(|| tree.range(path::below(&folder)).next())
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

pub(super) fn remove_stale(out: &ObjectTree, tree: &Tree, extent: &Extent) {
    let mut owned = out.owned.write();
    let has_every_module = tree.contains_key(&ViewPath::in_objects(goals::MODULE_LIST));
    let externals = ViewPath::in_objects(external::FOLDER);
    let is_covered = |path: &ViewPath| match extent {
        Extent::Whole => true,
        Extent::Part { goal, covered } => {
            let is_module = path.ends_with(b".ko") && !path::within(path, &externals);
            owned.goals.get(path) == Some(goal)
                || covered.iter().any(|above| path::within(path, above))
                || has_every_module && is_module
        }
    };
    let gone = path::not_in(&owned.paths, tree.keys());
    let stale = Vec::from_iter(gone.filter(|path| path.object().is_some() && is_covered(path)).cloned());
    match *extent {
        Extent::Whole => owned.goals.clear(),
        Extent::Part { goal, .. } => {
            let noted = owned.goals.iter().filter(|&(_, &other)| other == goal).map(|(path, _)| path);
            let new = Vec::from_iter(path::not_in(tree.keys(), noted).map(|path| (path.clone(), goal)));
            owned.goals.extend(new);
        }
    }
    for path in stale.into_iter().rev() {
        let host = out.host(&path);
        // A folder that still holds files of the user's stays, and is tried again next time.
        let stays = path.is_reached_by_folders(&out.root)
            && fs::remove_file(&host).or_else(|_| fs::remove_dir(&host)).is_err()
            && host.exists();
        if !stays {
            owned.paths.remove(&path);
            owned.goals.remove(&path);
        }
    }
}

/// Makes sure that `path` may be replaced, by moving aside whatever is there and is not kbh's.
fn make_room(build: &Build<'_>, path: &ViewPath) -> Result<()> {
    let host = build.out().host(path);
    // make overwrites what a plain make has left. In a source tree, only a product is sure to be that.
    let is_makes =
        || build.spec().manner.as_make && (!build.spec().is_in_tree() || external::is_product(&host));
    let is_owned = build.out().owned.read().paths.contains(path) || is_makes();
    match host.symlink_metadata() {
        Ok(meta) if !is_owned || meta.is_dir() && fs::remove_dir(&host).is_err() => {
            move_aside(&host, build.reporter())
        }
        _ => Ok(()),
    }
}

/// Remembers the digests of the files that were placed, so that the next build need not read them.
fn learn(build: &Build<'_>, known: &[Placed<'_>]) -> Result<()> {
    // Removing the stage's links moves the change times, so it must come first.
    build.view().stage().reset(&Tree::new())?;
    if !known.is_empty() {
        let tick = Tick::next();
        known.par_iter().for_each(|(path, then, digest)| {
            if let Some(now) =
                Fingerprint::at(&build.out().host(path)).filter(|now| now.same_but_for_links(then))
            {
                build.out().digests.learn(now, *digest, tick);
            }
        });
    }
    Ok(())
}

/// Takes the installed files out of `tree`, and writes them to the folder in which they wait to be copied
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
