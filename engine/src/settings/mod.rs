//! What the user asked for, and all that can be worked out from it before anything is written.

pub(crate) mod configuration;
pub(crate) mod external;
pub(crate) mod installation;
pub(crate) mod loader_cache;
pub(crate) mod locate;
pub(crate) mod mounts;
pub(crate) mod reporter;
pub(crate) mod saved;
pub(crate) mod secrets;
pub(crate) mod spec;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::BString;
use kbh_rules::Merged;

use crate::model::error::Result;

/// What to build.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub source: PathBuf,
    /// Later ones win.
    pub shadows: Vec<PathBuf>,
    pub out: PathBuf,
    /// Config targets and files, in order.
    pub config: Vec<PathBuf>,
    pub targets: Vec<OsString>,
    /// As `NAME=value`.
    pub variables: Vec<OsString>,
    pub tools: Vec<PathBuf>,
    pub toolchain: Option<PathBuf>,
    pub source_date_epoch: Option<OsString>,
    /// More folders to keep out of the view, such as the object trees of other variants.
    pub hidden: Vec<PathBuf>,
}

impl Settings {
    /// The merged source tree, without the object tree and `store`.
    pub fn sources(&self, store: &Path) -> Result<Merged> {
        Ok(Merged::new(&self.source, &self.shadows, &self.not_sources(store))?)
    }

    pub(crate) fn not_sources(&self, store: &Path) -> Vec<PathBuf> {
        self.hidden.iter().map(PathBuf::as_path).chain([&self.out, store]).map(canonical).collect()
    }

    /// The value that make would take for one of `variables`.
    pub(crate) fn variable(&self, name: &str) -> Option<&[u8]> {
        let mut variables = self.variables.iter().rev();
        variables.find_map(|variable| variable.as_bytes().strip_prefix(name.as_bytes())?.strip_prefix(b"="))
    }
}

pub(crate) fn words(words: &[OsString]) -> Vec<BString> {
    words.iter().map(|word| word.as_bytes().into()).collect()
}

/// Where `path` is or will be, without links.
pub(crate) fn canonical(path: &Path) -> PathBuf {
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let mut resolved = PathBuf::new();
    for component in absolute.components() {
        if component == std::path::Component::ParentDir {
            resolved.pop();
        } else {
            resolved.push(component);
            resolved = resolved.canonicalize().unwrap_or(resolved);
        }
    }
    resolved
}

/// The path in a variable. make leaves a leading `~` to the shell of some recipe.
pub(crate) fn path_in(value: &[u8]) -> PathBuf {
    let path = Path::new(std::ffi::OsStr::from_bytes(value));
    path.strip_prefix("~").ok().and_then(|rest| Some(std::env::home_dir()?.join(rest))).unwrap_or(path.into())
}
