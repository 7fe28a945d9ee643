//! An external module that is built as make would build it: against the kernel as its object tree has it now, and
//! with the outputs beside the module's sources.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use kbh_rules::external::{self, OUTPUT_NOTE};
use kbh_rules::{Problem, kbuild};
use rayon::prelude::*;
use walkdir::WalkDir;

use crate::build::Build;
use crate::model::error::{Error, Result};
use crate::model::fact::{Entry, File, MODE_BITS, Tree};
use crate::model::path::{self, OBJECTS, SOURCES, ViewPath};
use crate::model::privacy::Privacy;
use crate::objtree::fingerprint::Fingerprint;
use crate::settings::external::External;

/// Adds to `seed` those of kbh's outputs in the object tree that a module's build may read.
pub(super) fn seed_with_kernel(build: &Build<'_>, seed: &mut Tree) -> Result<()> {
    let (out, base) = (build.out(), build.spec().sources().source());
    let is_read = |path: &Path| {
        // BTF for a module is made against the kernel's, and installing signs a module with the kernel's key.
        let is_of_kernel = path == "vmlinux"
            || path.starts_with("certs")
            || path.extension().is_some_and(|suffix| suffix == "h");
        is_of_kernel
            || external::is_of_headers(path) && !kbuild::OBJECT_TREE_MARKS.iter().any(|mark| path == *mark)
    };
    let paths = Vec::from_iter(
        out.owned.read().paths.iter().filter(|path| path.object().is_some_and(is_read)).cloned(),
    );
    let examine = |path: ViewPath| {
        let host = out.host(&path);
        let meta = host.symlink_metadata().ok().filter(|meta| !meta.is_dir())?;
        if let Ok(target) = fs::read_link(&host) {
            let in_view =
                target.strip_prefix(base).map(|rest| path::absolute(SOURCES, rest.as_os_str().as_bytes()));
            return Some(Ok((
                path,
                Entry::Link(in_view.unwrap_or(target.as_os_str().as_bytes().into()).into()),
            )));
        }
        let mode = meta.permissions().mode() & MODE_BITS;
        // A small file is read in any case, since it may be a private key.
        let known = out
            .digests
            .of(&host, &Fingerprint::of(&meta))
            .filter(|digest| meta.len() > 1 << 15 && build.store().has(digest));
        let file = match known {
            Some(digest) => Ok(File { digest, size: meta.len(), mode, privacy: Privacy::Open, time: None }),
            None => fs::read(&host)
                .map_err(|error| Problem::unreadable(&host, error).into())
                .and_then(|content| build.cache().put_file(&content, mode)),
        };
        Some(file.map(|file| (path, Entry::File(file))))
    };
    for (path, entry) in paths.into_par_iter().filter_map(examine).collect::<Result<Vec<_>>>()? {
        seed.extend(path.folders_above().map(|folder| (folder, Entry::Folder)));
        seed.insert(path, entry);
    }
    Ok(())
}

/// Writes the module's outputs in `tree` to `folder`, or for an object of a neighbour's, beside that one's source.
pub(super) fn deliver(build: &Build<'_>, module: &External, folder: &Path, tree: &Tree) -> Result<()> {
    let place = module.placement.place();
    let host_of = |path: &ViewPath| match path.strip_prefix(&place.join(b"")[..]) {
        Some(rest) => Some(folder.join(OsStr::from_bytes(rest))),
        None => build.spec().locator.in_project(path),
    };
    let outputs =
        tree.iter().filter(|(path, entry)| **entry != Entry::Folder && !module.copies.contains(path));
    let outputs = Vec::from_iter(outputs.filter_map(|(path, entry)| Some((host_of(path)?, entry))));
    if outputs.is_empty() {
        return Ok(());
    }
    // They are noted before they are written. Otherwise a kill in between would leave files that count as sources.
    let noted: BTreeSet<_> = external::noted_outputs(folder)
        .into_iter()
        .chain(outputs.iter().map(|(host, _)| host.clone()))
        .collect();
    let names = noted.iter().filter_map(|host| host.strip_prefix(folder).ok());
    let note: Vec<u8> =
        names.flat_map(|name| [name.as_os_str().as_bytes(), b"\0"]).flatten().copied().collect();
    if build.spec().is_in_tree() {
        // The module may be one of the kernel's own folders.
        let hosts = noted.iter().cloned().chain([folder.join(OUTPUT_NOTE)]);
        let inside = |host: PathBuf| {
            Some(
                ViewPath::new(OBJECTS)
                    .join(host.strip_prefix(build.spec().root()).ok()?.as_os_str().as_bytes()),
            )
        };
        build.out().owned.write().paths.extend(hosts.filter_map(inside));
        build.out().save_owned()?;
    }
    fs::create_dir_all(folder)
        .and_then(|()| fs::write(folder.join(OUTPUT_NOTE), note))
        .map_err(Error::writing(folder))?;
    outputs.into_iter().try_for_each(|(host, entry)| place_one(build, &host, entry))
}

fn place_one(build: &Build<'_>, host: &Path, entry: &Entry) -> Result<()> {
    let holds = |file: &File| {
        Fingerprint::at(host).is_some_and(|print| build.out().digests.of(host, &print) == Some(file.digest))
    };
    let from = match entry {
        Entry::File(file) if holds(file) => return Ok(()),
        Entry::File(file) => Some(build.out().extract(build.store(), file)?),
        _ => None,
    };
    let new = host.with_added_extension("kbh-new");
    let write = || {
        fs::create_dir_all(host.with_file_name(""))?;
        match (entry, from) {
            (Entry::Link(target), _) => symlink(OsStr::from_bytes(target), &new)?,
            (_, from) => drop(fs::copy(from.unwrap_or_default(), &new)?),
        }
        fs::rename(&new, host)
    };
    write().inspect_err(|_| drop(fs::remove_file(&new))).map_err(Error::writing(host))
}

/// Removes what kbh or Kbuild has built in the module's `folder`, as `make M=… clean` does.
pub fn clean_module(folder: &Path) -> Result<()> {
    let is_inside = |entry: &walkdir::DirEntry| entry.depth() == 0 || !entry.path().ends_with(".git");
    let files = WalkDir::new(folder)
        .into_iter()
        .filter_entry(is_inside)
        .flatten()
        .filter(|entry| entry.file_type().is_file());
    // An object is known by its command file, so all are listed before any is removed.
    let mut outputs: Vec<PathBuf> =
        files.map(|entry| entry.into_path()).filter(|file| external::is_product(file)).collect();
    outputs.extend(external::noted_outputs(folder));
    outputs.retain(|file| file.symlink_metadata().is_ok());
    for file in BTreeSet::from_iter(outputs) {
        fs::remove_file(&file).map_err(Error::writing(&file))?;
    }
    Ok(())
}
