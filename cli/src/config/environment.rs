//! The settings that come from environment variables: where the store is, how large it may grow, and the kind of sandbox.

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::ValueEnum;
use kbh_engine::{Problem, SandboxKind};

use crate::args::{Sandbox, SandboxChoice, parse_size};

/// Returns the directory of the store: the one that is `given`, or else the one that the environment names.
pub(crate) fn store(given: Option<&Path>) -> Result<PathBuf, Problem> {
    given
        .map(Path::to_owned)
        .or_else(|| path_in("KBH_STORE"))
        .or_else(|| user_directory("XDG_CACHE_HOME", ".cache"))
        .ok_or_else(|| {
            Problem::new(
                "there is no place for the store",
                "you have no home directory",
                "pass --store DIR, or set KBH_STORE",
            )
        })
}

/// Returns kbh's directory in the one that the variable `name` gives, which by default is `usual` in the home directory.
pub(super) fn user_directory(name: &str, usual: &str) -> Option<PathBuf> {
    let given = path_in(name).filter(|path| path.is_absolute());
    Some(given.or_else(|| Some(env::home_dir()?.join(usual)))?.join("kbh"))
}

/// Returns the kind of sandbox that the user requires, if any: the one that is `given`, or else the environment's.
pub(crate) fn sandbox(given: Sandbox) -> Result<Option<SandboxKind>, Problem> {
    let parse = |text: OsString| {
        SandboxChoice::from_str(&text.to_string_lossy(), false).map_err(|_| {
            Problem::new(
                "KBH_SANDBOX names no kind of sandbox",
                format_args!("it is {text:?}"),
                "write auto, namespaces or portable",
            )
        })
    };
    Ok(match given.sandbox.map(Ok).or_else(|| variable("KBH_SANDBOX").map(parse)).transpose()? {
        None | Some(SandboxChoice::Auto) => None,
        Some(SandboxChoice::Namespaces) => Some(SandboxKind::Namespaces),
        Some(SandboxChoice::Portable) => Some(SandboxKind::Portable),
    })
}

pub(super) fn path_in(name: &str) -> Option<PathBuf> {
    variable(name).map(PathBuf::from)
}

/// Reads a variable of the environment. An empty one counts as unset.
pub(crate) fn variable(name: &str) -> Option<OsString> {
    env::var_os(name).filter(|value| !value.is_empty())
}

const LIMIT_VARIABLE: &str = "KBH_STORE_MAX_SIZE";

const DEFAULT_LIMIT: u64 = 20 << 30;

pub(crate) fn store_limit() -> Result<u64, Problem> {
    let Some(text) = variable(LIMIT_VARIABLE) else {
        return Ok(DEFAULT_LIMIT);
    };
    parse_size(&text.to_string_lossy()).map_err(|help| {
        Problem::new(format_args!("{LIMIT_VARIABLE} is not a size"), format_args!("it is {text:?}"), help)
    })
}
