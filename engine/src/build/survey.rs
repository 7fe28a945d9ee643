//! Finds the files that a build starts without, because an earlier build may have left them among the sources.

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bstr::{BString, ByteSlice};
use kbh_rules::kbuild;

use crate::build::{Build, foreign, stand_ins};
use crate::disk::directory::Owner;
use crate::disk::fingerprint::{Fingerprint, Tick};
use crate::model::error::Result;
use crate::model::path;
use crate::model::report::Reporter;
use crate::settings::external::External;
use crate::settings::leftovers::{Leftovers, Standing};

pub(super) fn leftovers(build: &Build<'_>) -> Result<Leftovers> {
    let (spec, mut leftovers) = (build.spec(), build.spec().leftovers.clone());
    if let Some(tree) = spec.source_tree.as_ref().filter(|_| spec.is_in_tree())
        && let Some(removable) = ask_about_source_tree(build)?
    {
        leftovers = tree.leftovers(&removable);
    }
    if let Some(module) = &spec.external {
        add_those_of_module(build, module, &mut leftovers)?;
    }
    Ok(leftovers)
}

/// Returns the files of the source tree that are neither kbh's nor git's, and that `mrproper` would remove. Returns `None`
/// if the last answer stands. Kbuild's `mrproper` visits every directory, so it is asked only after plain make has run.
fn ask_about_source_tree(build: &Build<'_>) -> Result<Option<BTreeSet<BString>>> {
    let (files, now) = (&build.out().files, Tick::now().nanoseconds());
    let signs = kbuild::signs_of_build(&files.root);
    let is_in_sign = |path: &[u8]| signs.iter().any(|sign| path::within(path, sign.as_os_str().as_bytes()));
    if kbuild::has_own_rules(build.spec().sources()) {
        let asked_at = files.owned.read().asked_at;
        let is_new_trace = |path: &[u8]| {
            (kbuild::target_of_command_file(path).is_some() || is_in_sign(path))
                && Fingerprint::at(&files.host(path)).is_some_and(|print| print.changed >= asked_at)
                && files.owner(path) == Owner::User
        };
        if build.files_in_object_tree(&is_new_trace).is_empty() {
            return Ok(None);
        }
        build.reporter().note(&format!(
            "plain make has built in {}; asking its mrproper which files it left",
            files.root.display()
        ));
    }
    let others = build.files_in_object_tree(&|path| files.owner(path) == Owner::User);
    let mut removable = BTreeSet::from_iter(others.iter().filter(|path| is_in_sign(path)).cloned());
    let mut is_whole = true;
    if !others.is_empty() {
        let answer = stand_ins::ask_kernel(build, others)?;
        removable.extend(answer.removed.iter().filter_map(|path| path.relative()).map(BString::from));
        is_whole = answer.is_whole;
    }
    let mut owned = files.owned.write();
    owned.removable.clone_from(&removable);
    if is_whole && kbuild::has_own_rules(build.spec().sources()) {
        owned.asked_at = now;
    }
    drop(owned);
    files.save().map(|()| Some(removable))
}

fn add_those_of_module(build: &Build<'_>, module: &External, leftovers: &mut Leftovers) -> Result<()> {
    let files = build.module_files(module);
    let users =
        module.copies.host_files().filter(|(_, host)| files.owner(&files.relative(host)) == Owner::User);
    let users = Vec::from_iter(users);
    for &(path, host) in &users {
        if module.of_other_builds.contains(host) {
            leftovers.set(path.clone(), Standing::Removable);
        } else if files.owned.read().outputs.contains_key(files.relative(host).as_bstr()) {
            leftovers.set(path.clone(), Standing::InPlaceOfOutput);
        }
    }
    if users.is_empty() {
        return Ok(());
    }
    let answer = stand_ins::ask_module(build, module)?;
    // Some Makefiles stop with an error under `clean`. What Kbuild has noted a command for is then the next best guess.
    let is_noted = |host: &Path| {
        let host = host.as_os_str().as_bytes();
        [host, &kbuild::command_file_of(host)]
            .iter()
            .any(|path| foreign::time_of_command_file(files, path).is_some())
    };
    let files = users
        .iter()
        .filter(|(path, host)| answer.removed.contains(*path) || !answer.is_whole && is_noted(host));
    let directories = answer.removed.iter().filter(|path| module.copies.is_directory(path));
    files
        .map(|&(path, _)| path)
        .chain(directories)
        .for_each(|path| leftovers.set(path.clone(), Standing::Removable));
    Ok(())
}
