//! What the user asked for.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::BString;
use kbh_rules::{Base, Merged, Variables, kbuild};
use kbh_store::toolchains::Pin;

use crate::model::error::Result;
use crate::model::path::CONFIG;
use crate::settings::found::Found;
use crate::settings::run_mode::RunMode;
use crate::settings::source_tree::BuiltSourceTree;
use crate::settings::test::Test;
use crate::settings::toolchain::Toolchain;
use crate::settings::{canonical, path_in};

/// make never gets this variable. The view has the file that it names at `/obj/.config`.
pub(super) const CONFIG_VARIABLE: &str = "KCONFIG_CONFIG";

/// One build, as the command line, the environment, `kbh.toml` and the last build describe it together.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Invocation {
    /// The base source tree.
    pub source: PathBuf,
    /// The git commit whose tree takes the place of the files in `source`.
    pub revision: Option<OsString>,
    /// The shadow trees and patches to lay over the base. A later one wins over an earlier one.
    pub shadows: Vec<PathBuf>,
    /// How many lines of context may differ at each end of a patch's hunk.
    pub fuzz: Option<u8>,
    /// The object tree.
    pub out: PathBuf,
    /// The config targets and files, in the order in which they apply.
    pub config: Vec<PathBuf>,
    pub targets: Vec<OsString>,
    pub variables: Variables,
    /// Files and directories that the build may read under their host paths.
    pub inputs: Vec<PathBuf>,
    /// Files that the build finds in `/secrets`, each under its own file name.
    pub secrets: Vec<PathBuf>,
    /// Toolchains to put first on the build's `PATH`.
    pub tools: Vec<Toolchain>,
    /// A root file system to use in place of the host's.
    pub toolchain: Option<Toolchain>,
    pub source_date_epoch: Option<OsString>,
    pub versioning: Versioning,
    /// What the kernel's version ends in, after any `LOCALVERSION`. Without it, the build works it out by `versioning`.
    pub version_suffix: Option<BString>,
    /// More directories to keep out of the view, such as the object trees of other variants.
    pub hidden: Vec<PathBuf>,
    /// What an earlier build has found on this machine, for a command that goes on from that build.
    pub found: Found,
    /// What `kbh test` runs once this is built. The object tree remembers neither these nor the mode.
    pub tests: Vec<Test>,
    pub mode: RunMode,
}

/// What the kernel's version says of the git commit that is built.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub enum Versioning {
    #[default]
    Nothing,
    /// Whatever the tree's own `setlocalversion` says under plain make.
    AsMake,
    /// The commit's id, as `--stamp` asks. The commit's time becomes the build's.
    Stamp,
}

impl Invocation {
    /// Returns the file that holds the configuration: the object tree's `.config`, or what `KCONFIG_CONFIG` names.
    pub fn config_file(&self) -> PathBuf {
        self.out.join(self.path_in_first_of(&[CONFIG_VARIABLE]).unwrap_or(CONFIG.into()))
    }

    /// Returns the directory that `M=` names, if it is given.
    pub fn external_module(&self) -> Option<PathBuf> {
        self.path_in_first_of(&kbuild::MODULE_VARIABLES)
    }

    /// Lists the root file system, if there is one, and then the tools.
    pub fn toolchains_mut(&mut self) -> impl Iterator<Item = &mut Toolchain> {
        self.toolchain.iter_mut().chain(&mut self.tools)
    }

    /// Has `fetch` get each archive and image, and keeps the pin with the digest that it returns.
    pub(crate) fn fetch_toolchains(&mut self, fetch: impl Fn(&Pin) -> Result<Pin>) -> Result<()> {
        for toolchain in self.toolchains_mut() {
            if let Toolchain::Pin(pin) = toolchain {
                *pin = fetch(pin)?;
            }
        }
        Ok(())
    }

    /// Returns the path in the first of the variables `names` that is given, unless that is empty.
    pub(super) fn path_in_first_of(&self, names: &[&str]) -> Option<PathBuf> {
        let value = names.iter().find_map(|name| self.variables.get(name));
        value.filter(|value| !value.is_empty()).map(|value| path_in(&value))
    }

    /// Returns each secret's host path by its name. Of two with the same name, the later one counts.
    pub(crate) fn secrets_by_name(&self) -> BTreeMap<BString, &Path> {
        let name = |file: &Path| file.file_name().unwrap_or_default().as_bytes().into();
        self.secrets.iter().map(|file| (name(file), &**file)).collect()
    }

    /// Like [`Self::sources`], with `tree` as the base. `built` is the source directory, if kbh has built there.
    pub(crate) fn sources_over(
        &self,
        tree: Base,
        built: Option<&BuiltSourceTree>,
        store: &Path,
    ) -> Result<Merged> {
        let mut hidden = self.not_sources(store);
        hidden.extend(built.into_iter().flat_map(BuiltSourceTree::hidden));
        Ok(Merged::over(tree, &self.shadows, &hidden, self.fuzz.unwrap_or(0).into())?)
    }

    pub(crate) fn not_sources(&self, store: &Path) -> Vec<PathBuf> {
        self.hidden.iter().map(PathBuf::as_path).chain([&self.out, store]).map(canonical).collect()
    }
}
