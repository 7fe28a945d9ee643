//! What the user asked for, and all that can be worked out from it before anything is written.

pub(crate) mod configuration;
pub(crate) mod copies;
pub(crate) mod external;
pub(crate) mod found;
pub(crate) mod inputs;
pub(crate) mod installation;
pub(crate) mod invocation;
pub(crate) mod leftovers;
pub(crate) mod loader_cache;
pub(crate) mod locate;
pub(crate) mod mounts;
pub(crate) mod reporter;
pub(crate) mod revision;
pub(crate) mod run_mode;
pub(crate) mod saved;
pub(crate) mod secrets;
pub(crate) mod source_tree;
pub(crate) mod spec;
pub(crate) mod test;
pub(crate) mod toolchain;
mod user_files;
pub(crate) mod version;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::BString;

pub(crate) fn arguments(given: &[OsString]) -> Vec<BString> {
    given.iter().map(|argument| argument.as_bytes().into()).collect()
}

pub(crate) fn absolute(path: &Path) -> PathBuf {
    std::path::absolute(path).unwrap_or_else(|_| path.to_owned())
}

/// Returns the absolute path of `path` without links, whether or not it exists yet.
pub fn canonical(path: &Path) -> PathBuf {
    let mut resolved = PathBuf::new();
    for component in absolute(path).components() {
        if component == std::path::Component::ParentDir {
            resolved.pop();
        } else {
            resolved.push(component);
            resolved = resolved.canonicalize().unwrap_or(resolved);
        }
    }
    resolved
}

/// Returns the path that a variable names. A leading `~` is expanded, as the shell of a recipe would do.
pub(crate) fn path_in(value: &[u8]) -> PathBuf {
    let path = Path::new(std::ffi::OsStr::from_bytes(value));
    path.strip_prefix("~").ok().and_then(|rest| Some(std::env::home_dir()?.join(rest))).unwrap_or(path.into())
}
