//! Checks the settings, and works out all that can be known of a build before anything is written.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::{BString, ByteSlice};
use kbh_rules::make::{self, Environment};
use kbh_rules::{Merged, goals, kbuild};

use crate::model::error::{Error, Result};
use crate::model::path::CONFIG;
use crate::model::report::Reporter;
use crate::settings::configuration::Configuration;
use crate::settings::external::External;
use crate::settings::installation::Installation;
use crate::settings::locate::Locator;
use crate::settings::mounts::Mounts;
use crate::settings::saved::SavedSettings;
use crate::settings::secrets::{self, Secrets};
use crate::settings::{Settings, canonical, words};

/// A build's checked settings, in the forms in which the other layers use them.
pub(crate) struct BuildSpec {
    pub(crate) locator: Locator,
    pub(crate) mounts: Mounts,
    pub(crate) configuration: Configuration,
    /// The environment in which make is started.
    pub(crate) environment: Environment,
    pub(crate) targets: Vec<BString>,
    /// The variables that every pass is given.
    pub(crate) variables: Vec<BString>,
    /// The variables, such as `M=` and `INSTALL_MOD_PATH=`, that only the last pass is given. The passes
    /// before it then find the kernel that is already built.
    pub(crate) last_variables: Vec<BString>,
    pub(crate) external: Option<External>,
    pub(crate) installation: Installation,
    /// The source trees and the store. They must not be written, even if they lie in the object tree.
    pub(crate) protected: Vec<PathBuf>,
    pub(crate) saved_settings: SavedSettings,
    pub(crate) secrets: Secrets,
}

impl BuildSpec {
    /// Checks `settings` for a build that uses the store in the folder `store`.
    pub(crate) fn new(settings: &Settings, store: &Path, reporter: &dyn Reporter) -> Result<Self> {
        let root = canonical(&settings.out);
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
            external.drop_output_folder(&mut variables).inspect(|warning| reporter.warning(warning));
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

    /// Returns the canonical path of the object tree.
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

/// Refuses an object tree that is one of the source `trees`, or part of the store.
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
