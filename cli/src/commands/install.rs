//! `kbh install`, and how root installs from another user's object tree.

use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;

use anyhow::Result;
use kbh_engine::{Installation, LastBuild, Problem};

use crate::args::Install;
use crate::config::settings;
use crate::output::exit;
use crate::output::terminal::{Terminal, count, print_error};
use crate::session;

/// This variable is set for the copy of kbh that root starts as the tree's owner, to take only the first
/// step.
const FIRST_STEP: &str = "KBH_PREPARE_ONLY";

pub(crate) fn run(arguments: &Install) -> Result<u8> {
    settings::only_variables(&arguments.words)?;
    let out = settings::single(&arguments.place, None)?.out;
    let last = LastBuild::of_kernel(&out)?;
    in_two_steps(&out, &[Installation::under(&out, &arguments.prefix)], || {
        let session =
            session::open(session::options(arguments.place.store.clone().unwrap_or(last.store), None))?;
        let ok = session.prepare_install(&last.settings, &arguments.words, &Terminal::plain())?;
        Ok(if ok { 0 } else { exit::FAILED })
    })
}

/// Calls `prepare`, which leaves the files of `installations` waiting in the object tree `out`, and then
/// copies them to their places.
///
/// Root has the tree's owner take the first step, and so puts no file of its own in the tree or the store.
pub(crate) fn in_two_steps(
    out: &Path,
    installations: &[Installation],
    prepare: impl FnOnce() -> Result<u8>,
) -> Result<u8> {
    if std::env::var_os(FIRST_STEP).is_some() {
        return prepare();
    }
    let owner = out.metadata().ok().filter(|meta| meta.uid() != 0 && rustix::process::geteuid().is_root());
    let code = match owner {
        None => prepare()?,
        Some(owner) => {
            let mut again = std::process::Command::new("/proc/self/exe");
            again.arg0("kbh").args(std::env::args_os().skip(1)).env(FIRST_STEP, "1");
            let status = again.uid(owner.uid()).gid(owner.gid()).status().map_err(|error| {
                let what = format_args!("cannot run kbh as the owner of {}", out.display());
                kbh_engine::Error::Machine(Problem::new(what, error, "let everyone execute kbh"))
            })?;
            status.code().map_or(exit::INTERRUPTED, |code| code as u8)
        }
    };
    for installation in installations.iter().filter(|_| code == 0) {
        for (folder, files) in installation.place()?.into_iter().filter(|&(_, files)| files > 0) {
            print_error(format_args!("kbh: installed {} in {}", count(files, "file"), folder.display()));
        }
    }
    Ok(code)
}
