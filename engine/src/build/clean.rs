//! Removes outputs: all that kbh has made in a directory, or what one of the tree's own targets would.

use std::fs;
use std::path::{Path, PathBuf};

use bstr::BString;
use kbh_rules::external::OUTPUT_NOTE;
use kbh_rules::kbuild::STATE_FOLDER;
use kbh_rules::make;
use kbh_sandbox::Stream;

use crate::build::foreign::{self, Fate, PlainMake};
use crate::build::{Build, command_view, debug_view, seed, stand_ins};
use crate::disk::digests::{self, Digests};
use crate::disk::directory::{self, OutputDirectory, Owner};
use crate::model::error::{Error, Result};
use crate::model::fact::Tree;
use crate::model::path::{self, CONFIG, FORMER_CONFIG, ViewPath};
use crate::model::report::Reporter;
use crate::objtree::{ObjectTree, ledger};
use crate::pass::{self, PassResult, Purpose};
use crate::settings::external::External;
use crate::settings::{canonical, installation};

/// Removes all that kbh made in the object tree `root`, except `.config`. Returns how many paths were
/// removed.
pub fn clean(root: &Path, reporter: &dyn Reporter) -> Result<usize> {
    clean_with(root, None, reporter)
}

/// Like [`clean`]. The notes of the first release name no store, and only `store` can tell which files are as they wrote
/// them.
pub fn clean_with(root: &Path, store: Option<&Path>, reporter: &dyn Reporter) -> Result<usize> {
    let state = root.join(STATE_FOLDER);
    if !state.is_dir() {
        let what = format_args!("{} is not an object tree", root.display());
        return Err(Error::input(what, "kbh has built nothing there", "name one with -o DIR"));
    }
    let out = ObjectTree::open(root, store, Digests::of_object_tree(root), &|| Ok(()), reporter)?;
    let removed = remove_all_own(&out.files);
    out.files.save()?;
    for note in [ledger::NOTE, ledger::FIRST_NOTE, digests::NOTE] {
        let _ = fs::remove_file(state.join(note));
    }
    for directory in [installation::WAITING, debug_view::DIRECTORY, command_view::DIRECTORY] {
        let _ = fs::remove_dir_all(state.join(directory));
    }
    Ok(removed)
}

/// Removes what `kbh make` has written in the module's `directory`.
pub fn clean_module(directory: &Path) -> Result<()> {
    let directory = canonical(directory);
    remove_all_own(&OutputDirectory::of_module(&directory, Digests::of_object_tree(&directory))?);
    remove_note(&directory)
}

/// Leaves the object tree `root` as if kbh had never built there, as far as `mrproper` has emptied it. If a file is left
/// where a build has written, so is the note. Without that, the next build would take an edited output for a source.
pub fn forget(root: &Path, reporter: &dyn Reporter) -> Result<()> {
    let (out, state) = (
        ObjectTree::open(root, None, Digests::of_object_tree(root), &|| Ok(()), reporter)?,
        root.join(STATE_FOLDER),
    );
    out.files.remove_own(&out.files.made_directories());
    if !out.files.needs_note(|_| true) {
        return fs::remove_dir_all(&state).map_err(Error::writing(&state));
    }
    out.files.save()?;
    for entry in fs::read_dir(&state).map_err(Error::writing(&state))?.flatten() {
        if entry.file_name() != directory::NOTE {
            let _ = fs::remove_file(entry.path()).or_else(|_| fs::remove_dir_all(entry.path()));
        }
    }
    Ok(())
}

fn remove_all_own(files: &OutputDirectory) -> usize {
    let paths = Vec::from_iter(files.owned.read().outputs.keys().cloned());
    files.remove_own(&paths)
}

fn remove_note(directory: &Path) -> Result<()> {
    match fs::remove_file(directory.join(OUTPUT_NOTE)) {
        Err(error) if error.kind() != std::io::ErrorKind::NotFound => Err(Error::writing(directory)(error)),
        _ => Ok(()),
    }
}

/// Runs the build's targets, such as `clean` and `mrproper`, on stand-ins for the user's files. Then it removes the files
/// whose stand-ins have gone.
pub(super) fn as_make_would(build: &Build<'_>) -> Result<PassResult> {
    match &build.spec().external {
        Some(module) => of_module(build, module),
        None => of_kernel(build),
    }
}

fn of_kernel(build: &Build<'_>) -> Result<PassResult> {
    let (spec, files) = (build.spec(), &build.out().files);
    let mut paths = [files.own_files(), files.made_directories()].concat();
    if spec.is_in_tree() && !files.is_tracked(b"Makefile") {
        // All the sources would be among the other files.
        paths.extend(spec.leftovers.hidden().filter_map(|(path, _)| path.relative()).map(BString::from));
    } else {
        paths.extend(build.files_in_object_tree(&|path| files.owner(path) == Owner::User));
    }
    let (configs, mut start) = ([CONFIG, FORMER_CONFIG].map(ViewPath::in_objects), Tree::new());
    stand_ins::add(build, &mut start, paths.iter().map(ViewPath::in_objects).chain(configs.clone()))?;
    pass::run(build.actions(), Purpose::Build, &spec.targets, &start, |result| {
        if !result.ok {
            return Ok(());
        }
        let (configs, others): (Vec<_>, Vec<_>) =
            stand_ins::removed(&start, &result.tree).partition(|path| configs.contains(path));
        let configs = configs.iter().filter_map(ViewPath::relative).filter(|path| !files.is_tracked(path));
        let others = others.iter().filter_map(ViewPath::relative).map(BString::from).collect();
        for config in remove(build, files, others, configs.map(|path| files.host(path)).collect())? {
            fs::remove_file(&config).map_err(Error::writing(&config))?;
        }
        files.save()
    })
}

fn of_module(build: &Build<'_>, module: &External) -> Result<PassResult> {
    let (spec, files) = (build.spec(), build.module_files(module));
    let mut start = seed::with_config(build, fs::read(&spec.config_file).ok().as_deref())?;
    if spec.takes_kernel_as_it_is() {
        seed::add_kernel(build, &mut start)?;
    }
    stand_ins::add_module(build, module, &mut start)?;
    let outputs = [files.own_files(), files.made_directories()].concat();
    let outputs =
        outputs.iter().filter_map(|path| module.output_in_view(&canonical_parent(&files.host(path))));
    let outputs = Vec::from_iter(outputs.filter(|path| !start.contains_key(path)));
    stand_ins::add(build, &mut start, outputs)?;

    let arguments = [&spec.last_variables.arguments()[..], &spec.targets].concat();
    let mut result = pass::run(build.actions(), Purpose::Build, &arguments, &start, |_| Ok(()))?;
    let has_no_rule = make::files_without_rule(&result.log.text(Stream::Stderr)).any(|name| name == b"clean");
    if has_no_rule {
        build
            .reporter()
            .warning("this kernel cannot clean a module, so kbh removes just what it has written");
        result.ok = true;
    }
    if result.ok {
        let gone = start.keys().filter(|path| {
            if has_no_rule { !module.copies.contains(path) } else { !result.tree.contains_key(*path) }
        });
        let gone = Vec::from_iter(gone.filter_map(|path| Some(files.relative(&module.output_host(path)?))));
        remove(build, files, gone.clone(), Vec::new())?;
        // make's `clean` would remove the note too, which is named like a command file.
        if module.has_own_note() && !files.needs_note(|path| gone.contains(path)) {
            remove_note(&files.root)?
        } else {
            files.save()?
        }
    }
    Ok(result)
}

/// Resolves each `..` of `host`, but not a link in its last component.
fn canonical_parent(host: &Path) -> PathBuf {
    canonical(&host.with_file_name("")).join(host.file_name().unwrap_or_default())
}

/// Removes those of `paths`, which make would remove, that are no sources and none of the user's work. `configs` are
/// archived in any case, and those for which that fails are returned.
fn remove(
    build: &Build<'_>,
    files: &OutputDirectory,
    mut paths: Vec<BString>,
    configs: Vec<PathBuf>,
) -> Result<Vec<PathBuf>> {
    paths.sort_unstable();
    let (directories, leaves): (Vec<_>, Vec<_>) =
        paths.iter().partition(|path| files.host(path).symlink_metadata().is_ok_and(|meta| meta.is_dir()));
    let owned_by = |wanted| {
        Vec::from_iter(leaves.iter().map(|path| &path[..]).filter(|path| files.owner(path) == wanted))
    };
    let (own, others) = (owned_by(Owner::Kbh), owned_by(Owner::User));
    let mut kept = Vec::from_iter(owned_by(Owner::Git).into_iter().map(|path| files.host(path)));

    // A file's fate may rest on its command file, so none is removed before all are judged.
    let plain_make = PlainMake::find(build, files, &others);
    let (mut discarded, mut archived) =
        (Vec::from_iter(own.iter().map(|path| files.host(path))), configs.clone());
    for path in others {
        match plain_make.fate(path, false) {
            Fate::Discard => discarded.push(files.host(path)),
            Fate::Archive | Fate::ArchiveIfRemovable => archived.push(files.host(path)),
            Fate::Keep => kept.push(files.host(path)),
        }
    }
    discarded.iter().try_for_each(|host| fs::remove_file(host).map_err(Error::writing(host)))?;
    let (configs, not_archived): (Vec<_>, Vec<_>) =
        foreign::archive(build, archived).into_iter().partition(|host| configs.contains(host));
    kept.extend(not_archived);
    directories.iter().rev().for_each(|path| drop(fs::remove_dir(files.host(path))));
    paths.retain(|path| files.owner(path) == Owner::Nobody);
    files.remove_own(&paths);
    if let Some(named) = path::first_and_count(&kept) {
        build.reporter().warning(&format!(
            "make would remove {named}; kbh leaves what git tracks, and what may be your work"
        ));
    }
    Ok(configs)
}
