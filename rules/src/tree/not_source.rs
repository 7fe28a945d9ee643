//! Recognises the directories in a source tree that hold no sources.

use std::ffi::OsStr;
use std::path::Path;

/// The directory in an object tree that holds kbh's own files.
pub const STATE_FOLDER: &str = ".kbh";

/// Says whether a host directory belongs to version control, or is an object tree or a store of kbh's.
pub(crate) fn is_not_source(path: &Path) -> bool {
    path.file_name().is_some_and(is_version_control)
        || path.join(STATE_FOLDER).is_dir()
        || path.join("index.sqlite").exists() && path.join("format").exists()
}

/// Says whether a directory of this name holds a repository.
pub fn is_version_control(name: &OsStr) -> bool {
    [".git", ".hg", ".svn", ".bzr", ".jj"].iter().any(|known| name == *known)
}

/// Says whether a directory with these entries is an object tree or a store of kbh's.
pub fn is_kbhs_directory<'a>(names: impl Iterator<Item = &'a OsStr> + Clone) -> bool {
    let has = |wanted: &str| names.clone().any(|name| name == wanted);
    has(STATE_FOLDER) || has("index.sqlite") && has("format")
}
