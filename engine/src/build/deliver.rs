//! Makes the user's object tree hold the tree that a pass produced.
//!
//! Only what kbh made is replaced or deleted. Anything else that is in the way is moved aside.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::BString;
use kbh_rules::kbuild::{self, STATE_FOLDER};
use kbh_rules::{external, goals};
use kbh_store::Digest;
use rayon::prelude::*;

use crate::build::Build;
use crate::model::error::{Error, Result};
use crate::model::fact::{Entry, File, Tree};
use crate::model::path::{self, CONFIG, OBJECTS, SOURCES, ViewPath};
use crate::model::report::Reporter;
use crate::objtree::fingerprint::{Fingerprint, Tick};
use crate::objtree::{ObjectTree, ledger};
use crate::settings::installation::{self, STAND_IN, WAITING};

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
    let mut tree = for_host(build, made)?;
    let config = tree.remove(&ViewPath::in_objects(CONFIG));
    build.spec().external.iter().for_each(|external| external.remove_copies(&mut tree));
    fetch(build, &mut tree);
    set_aside(build, &mut tree)?;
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
    build.out().owned.write().paths.extend(leaves.iter().map(|&(path, _)| path.clone()));
    build.out().save_owned()?;

    let from_stage = |&(path, entry)| Some((path, staged(build, path, entry)?.1, entry.file()?.digest));
    let mut placed: Vec<Placed<'_>> = leaves.iter().filter_map(from_stage).collect();
    let written: Result<Vec<_>> = wrong.par_iter().map(|(path, entry)| place(build, path, entry)).collect();
    placed.extend(written?.into_iter().flatten());
    if let Some(Entry::File(file)) = config {
        deliver_config(build, &file)?;
    }
    learn(build, &placed)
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
    let host = build.out().host(path);
    let is_lent =
        || staged(build, path, entry).is_some_and(|(_, print)| Fingerprint::at(&host) == Some(print));
    match entry {
        Entry::Folder => host.symlink_metadata().is_ok_and(|meta| meta.is_dir()),
        Entry::Link(target) => {
            fs::read_link(&host).is_ok_and(|found| found.as_os_str().as_bytes() == *target)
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

/// Returns the tree with its links and its stub `Makefile` leading to the host's folders, since `/src` and
/// `/obj` exist only in the sandbox.
fn for_host(build: &Build<'_>, made: &Tree) -> Result<Tree> {
    let (store, root) = (build.store(), &build.out().root);
    let mut tree = made.clone();
    let protected: Vec<_> = build.spec().protected.iter().filter(|folder| folder.starts_with(root)).collect();
    for (path, entry) in &mut tree {
        let is_protected = |relative: &Path| {
            relative.starts_with(STATE_FOLDER)
                || protected.iter().any(|folder| root.join(relative).starts_with(folder))
        };
        if path.object().is_some_and(is_protected) {
            let what =
                format_args!("the build makes {path:?}, which kbh will not write into {}", root.display());
            return Err(Error::input(
                what,
                "a source tree, the store or kbh's own notes are there",
                "choose another -o DIR",
            ));
        }
        match entry {
            Entry::Link(target) => {
                for (from, to) in [(SOURCES, build.spec().sources().base()), (OBJECTS, root.as_path())] {
                    if path::within(target, from) {
                        *target = [to.as_os_str().as_bytes(), &target[from.len()..]].concat().into();
                        break;
                    }
                }
            }
            Entry::File(file) if path.ends_with(b"/Makefile") => {
                let text = store.get(&file.digest).ok_or(Error::Lost)?;
                if let Some(stub) = kbuild::stub_makefile_for(&text, build.spec().sources().base()) {
                    let stub = kbuild::stub_makefile_in(&stub, root);
                    file.digest = store.put(&stub).map_err(Error::writing(store.path()))?;
                    file.size = stub.len() as u64;
                }
            }
            _ => {}
        }
    }
    Ok(tree)
}

fn remove_stale(out: &ObjectTree, tree: &Tree, extent: &Extent) {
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
    let is_stale =
        |path: &&ViewPath| path.object().is_some() && !tree.contains_key(*path) && is_covered(path);
    let stale: Vec<_> = owned.paths.iter().rev().filter(is_stale).cloned().collect();
    match extent {
        Extent::Whole => owned.goals.clear(),
        Extent::Part { goal, .. } => owned.goals.extend(tree.keys().map(|path| (path.clone(), *goal))),
    }
    for path in stale {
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

/// Makes sure that `path` may be replaced, by moving aside whatever is there and is not kbh's.
fn make_room(build: &Build<'_>, path: &ViewPath) -> Result<()> {
    let host = build.out().host(path);
    let is_owned = build.out().owned.read().paths.contains(path);
    match host.symlink_metadata() {
        Ok(meta) if !is_owned || meta.is_dir() && fs::remove_dir(&host).is_err() => move_aside(build, &host),
        _ => Ok(()),
    }
}

fn move_aside(build: &Build<'_>, host: &Path) -> Result<()> {
    let named = |number: u32| {
        let suffix = if number == 1 { ".saved".to_owned() } else { format!(".saved-{number}") };
        PathBuf::from(OsStr::from_bytes(&[host.as_os_str().as_bytes(), suffix.as_bytes()].concat()))
    };
    let free = (1..).map(named).find(|name| name.symlink_metadata().is_err()).unwrap_or_default();
    fs::rename(host, &free).map_err(Error::writing(host))?;
    build.reporter().warning(&format!(
        "this build replaces {}; yours is kept as {}",
        host.display(),
        free.display()
    ));
    Ok(())
}

fn deliver_config(build: &Build<'_>, file: &File) -> Result<()> {
    let (out, host) = (build.out(), build.out().root.join(CONFIG));
    let found = fs::read(&host).ok().map(|text| Digest::of(&text));
    if found == Some(file.digest) {
        return Ok(());
    }
    let temporary = out.extract(build.store(), file)?;
    if host.symlink_metadata().is_ok() && (found.is_none() || found != out.owned.read().config) {
        move_aside(build, &host)?;
    }
    fs::rename(temporary, &host).map_err(Error::writing(&host))?;
    out.owned.write().config = Some(file.digest);
    out.save_owned()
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
    for (path, entry) in tree.extract_if(.., |path, _| path::within(path, &stand_in)) {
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
