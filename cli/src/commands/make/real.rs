//! The two directions between kbh and GNU make: handing a command line to the real one, and standing on `PATH` under
//! its name.

use std::env;
use std::ffi::OsString;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use kbh_engine::{Error, Problem};

use crate::args::make::MakeLine;
use crate::config::environment;
use crate::output::exit;
use crate::session;

/// This variable holds options of kbh's own for every `kbh make`, quoted as for a shell.
pub(super) const OWN_OPTIONS: &str = "KBH_MAKEFLAGS";

/// Returns a directory that holds nothing but a link named `make` to this kbh.
pub(super) fn stand_in_directory(store: Option<&Path>) -> Result<PathBuf> {
    let (store, program) = (std::path::absolute(environment::store(store)?)?, env::current_exe()?);
    // Two versions of kbh may share a store, so each has a directory of its own.
    let mut hasher = DefaultHasher::new();
    program.hash(&mut hasher);
    let name = format!("bin/{:08x}", hasher.finish() as u32);
    let directory = store.join(&name);
    let is_there = || directory.join("make").read_link().is_ok_and(|target| target == program);
    if !is_there() {
        let made = session::open(session::options(store, None), Default::default())?
            .make_directory_in_store(&name)
            .and_then(|directory| std::os::unix::fs::symlink(&program, directory.join("make")));
        made.or_else(|error| if is_there() { Ok(()) } else { Err(error) }).map_err(|error| {
            let what = format_args!("cannot make a link to kbh in {}", directory.display());
            Error::Machine(Problem::new(what, error, "name a store that you may write with --store"))
        })?;
    }
    Ok(directory)
}

/// Prepares the real make for the user's command line, with these `goals`.
fn command(line: &MakeLine, goals: &[OsString]) -> Result<Command> {
    let own = env::current_exe()?;
    let is_real =
        |found: &PathBuf| found.canonicalize().is_ok_and(|real| real != own && !real.ends_with("kbh"));
    let program = which::which_all("make").into_iter().flatten().find(is_real).ok_or_else(|| {
        Error::Machine(Problem::new(
            "there is no make to hand this to",
            "none is on PATH",
            "install GNU make",
        ))
    })?;
    let mut command = Command::new(program);
    command.args(&line.typed).args(goals);
    Ok(command)
}

/// Runs the real make for some of the goals, and returns its exit code.
pub(super) fn run(line: &MakeLine, goals: &[OsString]) -> Result<u8> {
    Ok(command(line, goals)?.status()?.code().map_or(exit::INTERRUPTED, |code| code as u8))
}

/// Becomes the real make. With `comes_back`, a make that it starts is kbh again, which is how a module's own Makefile
/// gets to the kernel's.
pub(super) fn hand_over(line: &MakeLine, store: Option<&Path>, comes_back: bool) -> Result<u8> {
    let mut command = command(line, &line.goals)?;
    // Without a directory for the link, the Makefile is still built, only without kbh.
    if let Some(directory) = comes_back.then(|| stand_in_directory(store).ok()).flatten() {
        let others = Vec::from_iter(
            env::split_paths(&env::var_os("PATH").unwrap_or_default()).filter(|other| *other != directory),
        );
        command.arg0("make").env("PATH", env::join_paths([directory].into_iter().chain(others))?);
        let options = shlex::bytes::try_join(line.own.iter().map(|word| word.as_encoded_bytes()))?;
        command.env(OWN_OPTIONS, OsString::from_vec(options));
    }
    Err(command.exec().into())
}
