//! `kbh install`, and how root installs from another user's object tree.

use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;

use anyhow::Result;
use kbh_engine::{Installation, Problem, RecordedBuild};

use crate::args::Install;
use crate::config::exported::{Exported, into_this_machine};
use crate::config::invocation;
use crate::output::exit;
use crate::output::terminal::{Terminal, count, print_error};
use crate::session;

/// This variable is set for the copy of kbh that root starts as the tree's owner, to take only the first
/// step.
const FIRST_STEP: &str = "KBH_PREPARE_ONLY";

pub(crate) fn run(arguments: &Install) -> Result<u8> {
    let typed = invocation::only_variables(&arguments.for_make)?;
    let out = invocation::single(&arguments.place, None)?.out;
    let last = RecordedBuild::of_kernel(&out)?;
    let exported = Exported::find(&["modules_install".into()], &typed);
    if exported.has("INSTALL_MOD_PATH")
        && arguments.prefix.canonicalize().is_ok_and(|prefix| prefix == Path::new("/"))
    {
        return Err(into_this_machine(
            "--prefix / outranks it",
            "unset it, or give the same directory with --prefix",
        )
        .into());
    }
    // The kernel is built, and `--prefix` is the place. So only the variables for the modules themselves are left.
    let is_for_modules = |name: &str| {
        name.starts_with("INSTALL_MOD_") && name != "INSTALL_MOD_PATH" || name == "KBUILD_SIGN_PIN"
    };
    let variables = exported.only(is_for_modules).take(is_first_step()).into_iter().chain(typed).collect();
    in_two_steps(&out, &[Installation::under(&out, &arguments.prefix)], &own_arguments(), || {
        let store = arguments.place.store.clone().unwrap_or(last.store);
        let session = session::open(session::options(store, None), arguments.sandbox)?;
        let ok = last.invocation.prepare_install(&session, &variables, &Terminal::plain())?;
        Ok(if ok { 0 } else { exit::FAILED })
    })
}

/// Says whether root has started this kbh to take the first step for it.
pub(crate) fn is_first_step() -> bool {
    std::env::var_os(FIRST_STEP).is_some()
}

pub(crate) fn own_arguments() -> Vec<OsString> {
    std::env::args_os().skip(1).collect()
}

/// Calls `prepare`, which leaves the files of `installations` waiting in the object tree `out`, and then
/// copies them to their places.
///
/// Root has the tree's owner take the first step, and so puts no file of its own in the tree or the store. For
/// that it starts kbh again with `arguments`.
pub(crate) fn in_two_steps(
    out: &Path,
    installations: &[Installation],
    arguments: &[OsString],
    prepare: impl FnOnce() -> Result<u8>,
) -> Result<u8> {
    if is_first_step() {
        return prepare();
    }
    let owner = out.metadata().ok().filter(|meta| meta.uid() != 0 && rustix::process::geteuid().is_root());
    let code = match owner {
        None => prepare()?,
        Some(owner) => {
            let mut again = std::process::Command::new("/proc/self/exe");
            again.arg0("kbh").args(arguments).env(FIRST_STEP, "1");
            let status = again.uid(owner.uid()).gid(owner.gid()).status().map_err(|error| {
                let what = format_args!("cannot run kbh as the owner of {}", out.display());
                kbh_engine::Error::Machine(Problem::new(what, error, "let everyone execute kbh"))
            })?;
            status.code().map_or(exit::INTERRUPTED, |code| code as u8)
        }
    };
    for installation in installations.iter().filter(|_| code == 0) {
        for (directory, files) in installation.place()?.into_iter().filter(|&(_, files)| files > 0) {
            print_error(format_args!("kbh: installed {} in {}", count(files, "file"), directory.display()));
        }
    }
    Ok(code)
}
