//! Settings, checked and worked out: all that can be known of a build before anything is written.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::{BString, ByteSlice};
use kbh_rules::make::{self, Environment};
use kbh_rules::{Merged, goals, kbuild};

use crate::configure::Configuration;
use crate::error::{Error, Result};
use crate::external::External;
use crate::install::Installation;
use crate::ledger::SavedSettings;
use crate::locate::Locator;
use crate::object_tree::CONFIG;
use crate::report::Reporter;
use crate::secrets::{self, Secrets};
use crate::session::Session;
use crate::view::Mounts;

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

pub(crate) struct BuildSpec {
    pub(crate) locator: Locator,
    pub(crate) mounts: Mounts,
    pub(crate) configuration: Configuration,
    pub(crate) environment: Environment,
    pub(crate) targets: Vec<BString>,
    /// For every pass.
    pub(crate) variables: Vec<BString>,
    /// For the pass that makes the targets, so that the kernel below it is the one already built.
    pub(crate) last_variables: Vec<BString>,
    pub(crate) external: Option<External>,
    pub(crate) installation: Installation,
    /// Folders that must not be written even if they lie in the object tree.
    pub(crate) protected: Vec<PathBuf>,
    pub(crate) saved_settings: SavedSettings,
    pub(crate) secrets: Secrets,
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

impl BuildSpec {
    pub(crate) fn new(session: &Session, settings: &Settings, reporter: &dyn Reporter) -> Result<Self> {
        let (root, store) = (canonical(&settings.out), session.store.path());
        let mut protected: Vec<_> =
            settings.shadows.iter().chain([&settings.source]).map(|tree| canonical(tree)).collect();
        check_apart(&root, &protected, store)?;
        let mut sources = settings.sources(store)?;
        sources.translate(settings.variable("ARCH"))?;
        kbuild::check_source(&sources)?;
        sources.warnings().iter().for_each(|warning| reporter.warning(warning));
        let (targets, mut variables) = (words(&settings.targets), words(&settings.variables));
        goals::check(&sources, &targets, &variables)?;
        if variables.iter().any(|variable| variable.contains_str("CC=ccache ")) {
            reporter
                .warning("ccache saves nothing here: it starts empty in every action, and kbh is the cache");
        }

        let mut external = None;
        if kbuild::is_kbuild(&sources) {
            variables.retain(|variable| !goals::is_verbosity(variable));
            external = External::new(settings, store)?;
        }
        let installation = Installation::of(settings);
        let mut last_variables = installation.take_variables(&mut variables);
        if let Some(external) = &external {
            check_apart(&root, std::slice::from_ref(&external.folder), store)?;
            last_variables.extend(external.take_variables(&mut variables));
            protected.push(external.folder.clone());
        }
        protected.push(store.to_owned());
        let folder = external.as_ref().map(|external| external.folder.as_path());
        let saved_settings = SavedSettings::new(settings, &variables, store, folder);
        variables.retain(|variable| !secrets::names_a_secret(variable));
        let secrets = Secrets::read(settings)?;
        let mut mounts = Mounts::new(&sources, settings.toolchain.as_deref(), &settings.tools)?;
        mounts.add_secrets(&secrets);
        let epoch = settings.source_date_epoch.as_ref().map(|text| text.as_bytes());
        Ok(Self {
            configuration: Configuration::read(&settings.config, &sources)?,
            environment: make::environment(&mounts.search_path, epoch)?,
            saved_settings,
            secrets,
            locator: Locator::new(sources, settings, folder),
            mounts,
            targets,
            variables,
            last_variables,
            external,
            installation,
            protected,
        })
    }

    /// The canonical object tree.
    pub(crate) fn root(&self) -> &Path {
        &self.locator.out
    }

    pub(crate) fn sources(&self) -> &Merged {
        &self.locator.sources
    }

    pub(crate) fn has_config(&self) -> bool {
        !self.configuration.is_empty() || self.root().join(CONFIG).symlink_metadata().is_ok()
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

fn check_apart(out: &Path, trees: &[PathBuf], store: &Path) -> Result<()> {
    let why =
        if trees.iter().any(|tree| out == tree || out.starts_with(tree) && kbuild::looks_like_source(out)) {
            "it holds sources, and kbh never writes to those"
        } else if out.starts_with(store) {
            "it is part of the store"
        } else {
            return Ok(());
        };
    Err(Error::input(
        format_args!("{} cannot be the object tree", out.display()),
        why,
        "name another folder with -o DIR",
    ))
}
