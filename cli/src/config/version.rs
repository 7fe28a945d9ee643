//! The suffix that git gives the kernel's version under plain make, such as `+` or `-00012-g0123456789ab-dirty`.
//!
//! The sandbox hides the repository, so the tree's own script is run outside it: once as it is, and once with git
//! out of its reach. The difference is the suffix, by whatever rules that version of the script has.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::{Command, Stdio};

use kbh_engine::{Problem, Settings};

use crate::output::terminal::say_once;

const SCRIPT: &str = "scripts/setlocalversion";

/// Adds git's suffix to `settings`, if their source tree is the top of a checkout.
pub(crate) fn add_git_suffix(settings: &mut Settings) -> Result<(), Problem> {
    if settings.revision().is_some() {
        say_once("kbh: with --rev, the version lacks git's suffix; --stamp adds the commit");
        return Ok(());
    } else if !(settings.source.join(".git").exists() && settings.source.join(SCRIPT).is_file()) {
        return Ok(());
    }
    let suffix = suffix(settings).map_err(|error| {
        let what = format!("{} cannot name the revision", settings.source.join(SCRIPT).display());
        Problem::new(what, error, "check that git works in that tree, or build with `kbh build`")
    })?;
    settings.set_version_suffix(&suffix);
    Ok(())
}

fn suffix(settings: &Settings) -> io::Result<OsString> {
    let (source, scratch) = (settings.source.canonicalize()?, tempfile::tempdir()?);
    let config = String::from_utf8_lossy(&fs::read(settings.config_file()).unwrap_or_default()).into_owned();
    // The symbol is on by default, but `COMPILE_TEST` takes it away.
    let is_off = |line: &str| {
        ["# CONFIG_LOCALVERSION_AUTO is not set", "CONFIG_LOCALVERSION_AUTO=n", "CONFIG_COMPILE_TEST=y"]
            .contains(&line)
    };
    fs::create_dir_all(scratch.path().join("include/config"))?;
    fs::write(
        scratch.path().join("include/config/auto.conf"),
        if config.lines().any(is_off) { "" } else { "CONFIG_LOCALVERSION_AUTO=y\n" },
    )?;
    let version = kernel_version(&source)?;
    let run = |repository: Option<&Path>| {
        let mut script = Command::new(source.join(SCRIPT));
        script
            .arg(&source)
            .current_dir(&scratch)
            .stdin(Stdio::null())
            .env("KERNELVERSION", &version)
            .env_remove("LOCALVERSION");
        script
            .envs(settings.variable("LOCALVERSION").map(|value| ("LOCALVERSION", OsStr::from_bytes(value))));
        let output = script.envs(repository.map(|folder| ("GIT_DIR", folder))).output()?;
        match output.status.success() {
            true => Ok(output.stdout.trim_ascii_end().to_vec()),
            false => Err(io::Error::other(String::from_utf8_lossy(output.stderr.trim_ascii()))),
        }
    };
    let (with_git, without) = (run(None)?, run(Some(scratch.path()))?);
    let suffix = with_git
        .strip_prefix(&without[..])
        .ok_or_else(|| io::Error::other("git changes more than the end of the version"))?;
    Ok(OsStr::from_bytes(suffix).into())
}

/// Reads the version from the first lines of the top Makefile. The script looks for a tag of that name.
fn kernel_version(source: &Path) -> io::Result<String> {
    let makefile = String::from_utf8_lossy(&fs::read(source.join("Makefile"))?).into_owned();
    let value = |name: &str| {
        makefile
            .lines()
            .find_map(|line| Some(line.strip_prefix(name)?.trim_start().strip_prefix('=')?.trim()))
            .unwrap_or_default()
    };
    let numbers =
        ["VERSION", "PATCHLEVEL", "SUBLEVEL"].map(value).into_iter().take_while(|number| !number.is_empty());
    Ok(Vec::from_iter(numbers).join(".") + value("EXTRAVERSION"))
}
