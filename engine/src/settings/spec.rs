//! Checks the settings, and works out all that can be known of a build before anything is written.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bstr::BString;
use kbh_rules::make::{self, Environment};
use kbh_rules::{Assignment, Base, Merged, Variables, goals, kbuild, limits};
use parking_lot::Mutex;

use crate::disk::digests::Digests;
use crate::model::error::{Error, Result};
use crate::model::report::Reporter;
use crate::settings::configuration::Configuration;
use crate::settings::copies::Copies;
use crate::settings::external::{External, REPOSITORY};
use crate::settings::found::{Found, SOURCE_REPOSITORY, Shown};
use crate::settings::inputs::{self, Inputs};
use crate::settings::installation::Installation;
use crate::settings::invocation::{CONFIG_VARIABLE, Invocation};
use crate::settings::leftovers::Leftovers;
use crate::settings::locate::Locator;
use crate::settings::mounts::Mounts;
use crate::settings::run_mode::RunMode;
use crate::settings::saved::SavedInvocation;
use crate::settings::secrets::Secrets;
use crate::settings::source_tree::BuiltSourceTree;
use crate::settings::version::{self, Version};
use crate::settings::{absolute, arguments, canonical};

/// A build's checked settings, in the forms in which the other layers use them.
pub(crate) struct BuildSpec {
    pub(crate) locator: Locator,
    pub(crate) mounts: Mounts,
    pub(crate) configuration: Configuration,
    /// The user's `.config`, or the file that `KCONFIG_CONFIG` names.
    pub(crate) config_file: PathBuf,
    /// The user's files in the object tree that the configuration or a variable names.
    pub(crate) copies: Copies,
    pub(crate) mode: RunMode,
    /// The environment in which make is started.
    pub(crate) environment: Environment,
    pub(crate) targets: Vec<BString>,
    /// The variables that every pass is given, but for the suffix of `version`.
    pub(crate) variables: Variables,
    pub(crate) version: Version,
    /// The variables, such as `M=` and `INSTALL_MOD_PATH=`, that only the last pass is given. The passes
    /// before it then find the kernel that is already built.
    pub(crate) last_variables: Variables,
    pub(crate) external: Option<External>,
    /// The kernel that the external module is built against, if that is a package of headers or another tree that
    /// kbh has no part in. The view has it under its host path, and make is started there.
    pub(crate) prepared_kernel: Option<PathBuf>,
    pub(crate) installation: Installation,
    /// The source trees and the store. They must not be written, even if they lie in the object tree.
    pub(crate) protected: Vec<PathBuf>,
    pub(crate) saved_invocation: SavedInvocation,
    pub(crate) secrets: Secrets,
    /// The digests that the object tree remembers.
    pub(crate) digests: Arc<Digests>,
    pub(crate) source_tree: Option<BuiltSourceTree>,
    pub(crate) leftovers: Leftovers,
    /// The leftovers as they stood for the build's first try.
    pub(crate) first_leftovers: Leftovers,
    /// Each pass is reviewed, and may call for another try with other leftovers.
    pub(crate) is_on_trial: bool,
    /// The canonical paths that `--input` names.
    pub(crate) given_inputs: Vec<PathBuf>,
    /// How many toolchains `--tools` names.
    pub(crate) given_tools: usize,
    /// What this try of the build has been shown of the machine.
    pub(crate) found: Found,
    /// What the next try is to be shown. It is `None` where there can be no other.
    pub(crate) next_found: Mutex<Option<Found>>,
    /// The mounts before any leftover was hidden, if one has been.
    pub(super) mounts_with_leftovers: Option<Mounts>,
}

impl BuildSpec {
    /// Checks `invocation` for a build of `tree` that uses the store in the directory `store`. That must have the pinned
    /// toolchains.
    pub(crate) fn new(
        invocation: &Invocation,
        tree: Base,
        store: &Path,
        reporter: &dyn Reporter,
    ) -> Result<Self> {
        let (root, base) = (canonical(&invocation.out), canonical(&invocation.source));
        let is_in_tree = root == base && root.join(kbuild::STATE_FOLDER).is_dir();
        let has_revision = invocation.revision.is_some();
        if is_in_tree && has_revision && !invocation.mode.keeps_nothing {
            return Err(Error::input(
                format_args!("a git revision cannot be built in {}", root.display()),
                "that is the work tree, which --rev leaves untouched",
                "name an object tree with -o DIR, or for make with O=DIR",
            ));
        }
        let trees = invocation.shadows.iter().map(|tree| canonical(tree));
        let mut protected: Vec<_> = trees.chain((!is_in_tree).then(|| base.clone())).collect();
        check_apart(&root, &protected, store)?;
        let digests = Digests::of_object_tree(&root);
        let source_tree = BuiltSourceTree::find(&base, &root, store, &digests)?;
        // Such a module is for the kernel in the object tree, even if the source tree has been built in as well.
        let has_own_kernel = || shapes_kernel(invocation) && kbuild::is_prepared(&root);
        let prepared_kernel = Some(base).filter(|base| {
            invocation.external_module().is_some()
                && !has_own_kernel()
                && !is_in_tree
                && !has_revision
                && kbuild::is_prepared(base)
        });
        let sources = checked_sources(
            invocation,
            invocation.sources_over(tree, source_tree.as_ref(), store)?,
            prepared_kernel.as_deref(),
        )?;
        sources.warnings().iter().for_each(|warning| reporter.warning(warning));
        let (targets, mut variables) = (arguments(&invocation.targets), invocation.variables.clone());
        goals::check(&sources, &targets, &variables.arguments())?;
        if variables.iter().any(|given| given.name.ends_with(b"CC") && given.value.starts_with(b"ccache ")) {
            reporter
                .warning("ccache saves nothing here: it starts empty in every action, and kbh is the cache");
        }

        let mut external = None;
        if kbuild::is_kbuild(&sources) || prepared_kernel.is_some() {
            variables.take(|assignment| goals::is_verbosity(&assignment.argument()));
            let kernel = source_tree.as_ref().filter(|_| is_in_tree).map(|tree| &tree.files);
            external = External::new(invocation, store, kernel, &digests)?;
        }
        let installation = invocation.installation();
        let mut last_variables = installation.take_variables(&mut variables);
        last_variables.extend(variables.take(|assignment| is_only_for(&targets, &assignment.name)));
        if let Some(external) = &external {
            check_apart(&root, std::slice::from_ref(&external.placement.directory), store)?;
            last_variables.extend(external.take_variables(&mut variables));
            let warnings = external
                .drop_output_directory(&mut variables)
                .into_iter()
                .chain(external.project.warnings.clone());
            warnings.for_each(|warning| reporter.warning(&warning));
            protected.extend((!is_in_tree).then(|| external.placement.directory.clone()));
        }
        protected.push(store.to_owned());
        let placement = external.as_ref().map(|external| &external.placement);
        let saved_invocation = SavedInvocation::new(invocation, &variables, store, placement);
        variables.take(|assignment| assignment.name == CONFIG_VARIABLE);
        let secrets = Secrets::read(invocation)?;
        let mut mounts = Mounts::new(&sources, invocation, store)?;
        mounts.add_secrets(&secrets);
        let epoch = invocation.source_date_epoch.as_ref().map(|text| text.as_bytes());
        let mut spec = Self {
            configuration: Configuration::read(&invocation.config, &sources)?,
            config_file: Invocation { out: root, ..invocation.clone() }.config_file(),
            copies: Copies::default(),
            mode: invocation.mode.clone(),
            version: Version::default(),
            environment: make::environment(&mounts.search_path, epoch)?,
            saved_invocation,
            secrets,
            locator: Locator::new(sources, invocation, store, placement),
            mounts,
            targets,
            variables,
            last_variables,
            external,
            prepared_kernel,
            installation,
            protected,
            digests,
            source_tree,
            leftovers: Leftovers::default(),
            first_leftovers: Leftovers::default(),
            is_on_trial: false,
            given_inputs: invocation.inputs.iter().map(|input| canonical(input)).collect(),
            given_tools: invocation.tools.len(),
            found: invocation.found.clone(),
            next_found: Mutex::default(),
            mounts_with_leftovers: None,
        };
        spec.set_version(Version::of(invocation)?);
        spec.environment.extend(invocation.found.environment());
        if invocation.variables.start_shell() {
            // While it reads its arguments, make has no shell but the environment's.
            spec.environment.insert("SHELL".into(), "/bin/sh".into());
        }
        spec.apply_mode();
        spec.add_inputs(invocation, store)?;
        Ok(spec)
    }

    pub(crate) fn set_version(&mut self, version: Version) {
        self.saved_invocation.version_suffix.clone_from(&version.suffix);
        self.version = version;
    }

    /// Returns the variables that every pass is given.
    pub(crate) fn variables_for_make(&self) -> Variables {
        // Once the build sees the repository, the tree's own script names the commit.
        let has_repository = matches!(self.found.files.get(SOURCE_REPOSITORY), Some(Shown::Whole { .. }));
        version::with_suffix(&self.variables, self.version.suffix.as_ref().filter(|_| !has_repository))
    }

    fn apply_mode(&mut self) {
        // Under `-s` Kbuild writes other recipes, which would have other keys. So make never gets that option, and
        // the reporter drops Kbuild's own lines. Only the recipes that make itself would print need this.
        let prints_recipes = !kbuild::has_own_rules(self.sources())
            || self.targets.iter().any(|target| goals::is_report(target));
        if self.mode.is_silent && prints_recipes {
            self.mounts.add_file(make::PRELUDE_PATH, [".SILENT:\n", make::PRELUDE].concat());
        }
        let Some(external) = self.external.as_ref().filter(|_| self.mode.as_make) else { return };
        self.locator.has_outputs_beside_module = true;
        self.variables.rewrite_values(|value| external.relocate(value).into());
        for (name, value) in self.mode.exported.iter().filter(|(name, _)| external.reads(name)) {
            self.environment
                .entry(name.as_bytes().into())
                .or_insert_with(|| external.relocate(value.as_bytes()));
        }
    }

    /// Puts the files outside the trees that this build names into its view.
    fn add_inputs(&mut self, invocation: &Invocation, store: &Path) -> Result<()> {
        let mut inputs = Inputs::new(&self.locator.out, store, &self.digests);
        invocation.inputs.iter().try_for_each(|given| inputs.add_given(&absolute(given)))?;
        inputs.add_named_by_variables(&self.variables)?;
        inputs.add_named_by_variables(&self.last_variables)?;
        self.configuration
            .fragments()
            .try_for_each(|fragment| inputs.add_named_by_config(fragment.text()))?;
        if self.configuration.is_empty() {
            inputs.add_named_by_config(&limits::read(&self.config_file, limits::TEXT).unwrap_or_default())?;
        }
        self.prepared_kernel.iter().try_for_each(|directory| inputs.add_prepared_kernel(directory))?;
        if let Some(external) = &self.external {
            let exported = self
                .environment
                .iter()
                .filter(|(name, _)| external.reads(OsStr::from_bytes(name)) && *name != "PATH");
            inputs.add_named_by_variables(
                &exported.map(|(name, value)| Assignment::new(name, value)).collect(),
            )?;
            external
                .project
                .absolute
                .iter()
                .try_for_each(|path| inputs.add_word(path.as_os_str().as_bytes()))?;
            external.repository.iter().for_each(|directory| _ = self.mounts.show(REPOSITORY, directory));
        }
        let found =
            self.found.variables.iter().chain(&self.found.for_programs).filter(|(name, _)| *name != "HOME");
        inputs.add_named_by_variables(&found.map(|(name, value)| Assignment::new(name, value)).collect())?;
        self.copies = inputs.mount(&mut self.mounts)?;
        self.mounts.add_found_files(&self.found);
        let config_targets = invocation.config.iter().map(|item| item.as_os_str().as_bytes());
        let mut all_targets = self.targets.iter().map(|target| &target[..]).chain(config_targets);
        if invocation.variables.get("LSMOD").is_none() && all_targets.any(goals::reads_loaded_modules) {
            self.variables.push(inputs::add_loaded_modules(&mut self.mounts)?);
        }
        Ok(())
    }

    /// Says whether the outputs go into the base tree, as those of a make without `O=` do.
    pub(crate) fn is_in_tree(&self) -> bool {
        self.root() == self.sources().base()
    }

    /// Returns the canonical path of the object tree.
    pub(crate) fn root(&self) -> &Path {
        &self.locator.out
    }

    pub(crate) fn sources(&self) -> &Merged {
        &self.locator.sources
    }

    pub(crate) fn has_config(&self) -> bool {
        !self.configuration.is_empty() || self.config_file.symlink_metadata().is_ok()
    }
}

/// Says whether `invocation` has shadows or a configuration, which a kernel that is built already cannot be given.
fn shapes_kernel(invocation: &Invocation) -> bool {
    !(invocation.shadows.is_empty() && invocation.config.is_empty())
}

/// Returns the merged source tree, if make could build it.
fn checked_sources(
    invocation: &Invocation,
    mut sources: Merged,
    prepared_kernel: Option<&Path>,
) -> Result<Merged> {
    match prepared_kernel {
        Some(directory) if shapes_kernel(invocation) => Err(Error::input(
            format_args!("the kernel in {} cannot be given shadows or a configuration", directory.display()),
            "it is built already, and a module is built against it as it is",
            "drop --shadow and --config, or name a clean source tree with -C",
        )),
        Some(_) => Ok(sources),
        None => {
            sources.translate(invocation.variables.get("ARCH").as_ref().map(|name| &name[..]))?;
            kbuild::check_source(&sources)?;
            Ok(sources)
        }
    }
}

/// Says whether a variable is read by some of `targets`, and not by the build of the kernel that they work on.
fn is_only_for(targets: &[BString], name: &[u8]) -> bool {
    goals::readers(name).is_some_and(|reads| targets.iter().any(|target| reads(target)))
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
        "name another directory with -o DIR",
    ))
}
