//! What the user asked for, and all that can be worked out from it before anything is written.

pub(crate) mod configuration;
pub(crate) mod copies;
pub(crate) mod external;
pub(crate) mod inputs;
pub(crate) mod installation;
pub(crate) mod leftovers;
pub(crate) mod loader_cache;
pub(crate) mod locate;
pub(crate) mod manner;
pub(crate) mod mounts;
pub(crate) mod own;
pub(crate) mod pins;
pub(crate) mod reporter;
pub(crate) mod revision;
pub(crate) mod saved;
pub(crate) mod secrets;
pub(crate) mod source_tree;
pub(crate) mod spec;
mod user_files;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::BString;
use kbh_rules::{Base, Merged};

use crate::model::error::Result;
use crate::model::path::CONFIG;
use crate::settings::source_tree::BuiltSourceTree;

/// make never gets this variable. The view has the file that it names at `/obj/.config`.
const CONFIG_VARIABLE: &str = "KCONFIG_CONFIG";
/// The variable that carries `--fuzz`. See [`own`].
const FUZZ: &str = "KBH_FUZZ";

/// What to build, as the user gave it.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    /// The base source tree.
    pub source: PathBuf,
    /// The shadow trees and patches to lay over it. A later one wins over an earlier one.
    pub shadows: Vec<PathBuf>,
    /// The object tree.
    pub out: PathBuf,
    /// The config targets and files, in the order in which they apply.
    pub config: Vec<PathBuf>,
    pub targets: Vec<OsString>,
    /// make's variables, each as `NAME=value`.
    pub variables: Vec<OsString>,
    /// Toolchains to put first on the build's `PATH`. Each is a folder, or the text of a [`Pin`](kbh_store::toolchains::Pin).
    pub tools: Vec<PathBuf>,
    /// A root file system to use in place of the host's. It is a folder or a pin too.
    pub toolchain: Option<PathBuf>,
    pub source_date_epoch: Option<OsString>,
    /// More folders to keep out of the view, such as the object trees of other variants.
    pub hidden: Vec<PathBuf>,
}

impl Settings {
    /// Like [`Self::sources`], with `tree` as the base. `built` is the source folder, if kbh has built there.
    pub(crate) fn sources_over(
        &self,
        tree: Base,
        built: Option<&BuiltSourceTree>,
        store: &Path,
    ) -> Result<Merged> {
        let mut hidden = self.not_sources(store);
        hidden.extend(built.into_iter().flat_map(BuiltSourceTree::hidden));
        Ok(Merged::over(tree, &self.shadows, &hidden, self.fuzz())?)
    }

    /// Returns the file that holds the configuration: the object tree's `.config`, or what `KCONFIG_CONFIG` names.
    pub fn config_file(&self) -> PathBuf {
        let given = self.variable(CONFIG_VARIABLE).filter(|value| !value.is_empty());
        self.out.join(given.map_or(CONFIG.into(), path_in))
    }

    pub(crate) fn not_sources(&self, store: &Path) -> Vec<PathBuf> {
        self.hidden.iter().map(PathBuf::as_path).chain([&self.out, store]).map(canonical).collect()
    }

    /// Returns the value that make would take for a variable, which is the last one given.
    pub fn variable(&self, name: &str) -> Option<&[u8]> {
        self.values(name).next_back()
    }

    /// Lists every value that a variable is given, in order.
    pub(crate) fn values(&self, name: &str) -> impl DoubleEndedIterator<Item = &[u8]> {
        self.variables
            .iter()
            .filter_map(move |word| word.as_bytes().strip_prefix(name.as_bytes())?.strip_prefix(b"="))
    }
}

pub(crate) fn words(words: &[OsString]) -> Vec<BString> {
    words.iter().map(|word| word.as_bytes().into()).collect()
}

/// Returns the absolute path of `path` without links, whether or not it exists yet.
pub fn canonical(path: &Path) -> PathBuf {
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

/// Returns the path that a variable names. A leading `~` is expanded, as the shell of a recipe would do.
pub(crate) fn path_in(value: &[u8]) -> PathBuf {
    let path = Path::new(std::ffi::OsStr::from_bytes(value));
    path.strip_prefix("~").ok().and_then(|rest| Some(std::env::home_dir()?.join(rest))).unwrap_or(path.into())
}
