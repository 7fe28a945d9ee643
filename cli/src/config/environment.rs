//! The settings that come from environment variables: where the store is, and how large it may grow.

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use kbh_engine::Problem;

use crate::args::parse_size;

/// Returns the folder of the store: the one that is `given`, or else the one that the environment names.
pub(crate) fn store(given: Option<&Path>) -> Result<PathBuf, Problem> {
    let cache = || path_in("XDG_CACHE_HOME").filter(|path| path.is_absolute());
    let cache = || cache().or_else(|| Some(env::home_dir()?.join(".cache")));
    given
        .map(Path::to_owned)
        .or_else(|| path_in("KBH_STORE"))
        .or_else(|| Some(cache()?.join("kbh")))
        .ok_or_else(|| {
            Problem::new(
                "there is no place for the store",
                "you have no home folder",
                "pass --store DIR, or set KBH_STORE",
            )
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
