//! Puts the user's files into the tree that a pass starts from.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use kbh_rules::{Problem, external, kbuild};
use rayon::prelude::*;

use crate::build::passes::Addition;
use crate::build::{Build, dry_run};
use crate::disk::fingerprint::Fingerprint;
use crate::find;
use crate::model::error::{Error, Result};
use crate::model::fact::{self, Entry, File, MODE_BITS, Tree};
use crate::model::path::{self, CONFIG, SOURCES, ViewPath};
use crate::model::privacy::Privacy;
use crate::settings::external::External;
use crate::settings::leftovers::Standing;

/// Returns the object tree that holds only this `.config`, and the user's files there that a setting names or that the
/// build has looked for.
pub(crate) fn with_config(build: &Build<'_>, config: Option<&[u8]>) -> Result<Tree> {
    let (spec, mut tree) = (build.spec(), Tree::new());
    spec.copies.seed(
        &mut tree,
        |path| spec.is_copied(path),
        |content, mode| build.cache().put_file(content, mode),
    )?;
    let found = spec.leftovers.needed().map(|(path, _)| path);
    let found = found.filter(|path| spec.leftovers.is_copied(path) && !tree.contains_key(*path));
    for found in entries_on_disk(build, found.cloned().collect()) {
        let (path, entry) = found?;
        fact::insert(&mut tree, path, entry);
    }
    make_shown_files_old(build, &mut tree);
    if let Some(text) = config {
        tree.insert(ViewPath::in_objects(CONFIG), Entry::File(build.cache().put_file(text, 0o644)?));
    }
    Ok(tree)
}

pub(super) fn add(build: &Build<'_>, addition: Addition, tree: &mut Tree) -> Result<()> {
    match addition {
        Addition::Kernel => add_kernel(build, tree),
        Addition::Module => {
            build.spec().external.iter().try_for_each(|module| add_module(build, module, tree))
        }
        Addition::InstallDirectories => {
            build.spec().installation.seed(tree);
            Ok(())
        }
        Addition::InstalledModules => add_installed_modules(build, tree),
        Addition::CurrentOutputs => dry_run::add_current_outputs(build, tree),
    }
}

fn add_installed_modules(build: &Build<'_>, tree: &mut Tree) -> Result<()> {
    let release = tree.get(&ViewPath::in_objects(kbuild::RELEASE_FILE)).and_then(Entry::file);
    let release = release.and_then(|file| build.store().get(&file.digest)).unwrap_or_default();
    let modules = build.spec().installation.installed_modules(release.trim_ascii())?;
    modules.seed(tree, |_| true, |content, mode| build.cache().put_file(content, mode))
}

/// Adds the files of `module` that the build is to see.
fn add_module(build: &Build<'_>, module: &External, tree: &mut Tree) -> Result<()> {
    let is_shown = |path: &ViewPath| !build.spec().leftovers.is_hidden(path);
    module.copies.seed(tree, is_shown, |content, mode| build.cache().put_file(content, mode))?;
    let private = find::private_files(build.spec(), &[]);
    for (path, _) in
        module.copies.host_files().filter(|(_, host)| private.iter().any(|top| host.starts_with(top)))
    {
        if let Some(Entry::File(file)) = tree.get_mut(path) {
            file.privacy = file.privacy.max(Privacy::Derived);
        }
    }
    make_shown_files_old(build, tree);
    Ok(())
}

/// If make has a rule for a file that the build has looked for, that rule is to run, so that the file is known for a leftover.
fn make_shown_files_old(build: &Build<'_>, tree: &mut Tree) {
    const LONG_AGO: i64 = 1_000_000_000;
    let spec = build.spec();
    for (path, _) in
        spec.leftovers.needed().filter(|(path, _)| spec.leftovers.standing(path) == Some(Standing::Shown))
    {
        if let Some(Entry::File(file)) = tree.get_mut(path).filter(|_| spec.is_copied(path)) {
            file.time = Some(LONG_AGO);
        }
    }
}

/// Adds what a module's build usually reads of the kernel in the object tree, whoever has put it there. Any other file
/// is added once the build has looked for it.
pub(super) fn add_kernel(build: &Build<'_>, tree: &mut Tree) -> Result<()> {
    let (spec, files) = (build.spec(), &build.out().files);
    let is_read = |relative: &[u8]| {
        let path = Path::new(std::ffi::OsStr::from_bytes(relative));
        // BTF for a module is made against the kernel's, and installing signs a module with the kernel's key.
        let is_of_kernel = path == "vmlinux" || path.starts_with("certs") || relative.ends_with(b".h");
        let is_own_affair = path == CONFIG
            || path.starts_with(external::FOLDER)
            || kbuild::OBJECT_TREE_MARKS.iter().any(|mark| path == *mark);
        (is_of_kernel || external::is_of_headers(path)) && !is_own_affair
    };
    let mut paths = Vec::new();
    if spec.is_in_tree() {
        paths.extend(files.own_files().iter().map(ViewPath::in_objects));
        paths.extend(spec.leftovers.hidden().map(|(path, _)| path.clone()));
        paths.retain(|path| path.relative().is_some_and(is_read));
    } else {
        paths.extend(build.files_in_object_tree(&is_read).iter().map(ViewPath::in_objects));
    }
    for found in entries_on_disk(build, paths) {
        match found {
            Ok((path, entry)) => fact::insert(tree, path, entry),
            // A file that cannot be read, such as another user's key, matters only if the build looks for it.
            Err(Error::Input(_)) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Reads those of `paths` that the object tree has into the store.
fn entries_on_disk(build: &Build<'_>, paths: Vec<ViewPath>) -> Vec<Result<(ViewPath, Entry)>> {
    let (out, base) = (build.out(), build.spec().sources().source());
    let examine = |path: ViewPath| {
        let host = out.host(&path);
        let meta = host.symlink_metadata().ok()?;
        if let Ok(target) = fs::read_link(&host) {
            let in_view =
                target.strip_prefix(base).map(|rest| path::absolute(SOURCES, rest.as_os_str().as_bytes()));
            return Some(Ok((
                path,
                Entry::Link(in_view.unwrap_or(target.as_os_str().as_bytes().into()).into()),
            )));
        } else if !meta.is_file() {
            return meta.is_dir().then_some(Ok((path, Entry::Folder)));
        }
        let (mode, print) = (meta.permissions().mode() & MODE_BITS, Fingerprint::of(&meta));
        // A small file is read in any case, since it may be a private key.
        let known = out
            .files
            .digests
            .of(&host, &print)
            .filter(|digest| meta.len() > 1 << 15 && build.store().has(digest));
        let file = match known {
            Some(digest) => Ok(File { digest, size: meta.len(), mode, privacy: Privacy::Open, time: None }),
            None => fs::read(&host)
                .map_err(|error| Problem::unreadable(&host, error).into())
                .and_then(|content| build.cache().put_file(&content, mode)),
        };
        Some(file.map(|file| (path, Entry::File(file))))
    };
    paths.into_par_iter().filter_map(examine).collect()
}
