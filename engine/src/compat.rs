//! The released interface that is written in terms of [`Settings`]. Each function converts to an [`Invocation`].

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use kbh_rules::{Assignment, Merged, Problem, Variables};

use crate::build::run::Outcome;
use crate::commands::release::{self, Attestation, Commit};
use crate::commands::{check, doctor, toolchain};
use crate::model::error::Result;
use crate::model::report::Reporter;
use crate::query::Inquiry;
use crate::sandboxes::SandboxKind;
use crate::session::Session;
use crate::settings::absolute;
use crate::settings::installation::Installation;
use crate::settings::invocation::Invocation;
use crate::settings::run_mode::RunMode;
use crate::settings::saved::{FUZZ, INPUT, REVISION, RecordedBuild, SECRET, VERSION_SUFFIX};
use crate::settings::toolchain::Toolchain;

pub type Manner = RunMode;

/// The older form of an [`Invocation`], whose fields have the same meaning.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub source: PathBuf,
    pub shadows: Vec<PathBuf>,
    pub out: PathBuf,
    pub config: Vec<PathBuf>,
    pub targets: Vec<OsString>,
    /// make's variables, each as `NAME=value`. The settings that have no field here are carried among them.
    pub variables: Vec<OsString>,
    /// Each is a directory, or the text of a [`Pin`](toolchain::Pin).
    pub tools: Vec<PathBuf>,
    pub toolchain: Option<PathBuf>,
    pub source_date_epoch: Option<OsString>,
    pub hidden: Vec<PathBuf>,
}

impl Settings {
    pub fn add_input(&mut self, path: &Path) {
        self.add(INPUT, absolute(path).as_os_str());
    }

    pub fn add_secret(&mut self, file: &Path) {
        self.add(SECRET, absolute(file).as_os_str());
    }

    pub fn set_fuzz(&mut self, lines: u8) {
        self.add(FUZZ, lines.to_string().as_ref());
    }

    pub fn set_version_suffix(&mut self, suffix: &OsStr) {
        self.add(VERSION_SUFFIX, suffix);
    }

    pub fn set_revision(&mut self, revision: Option<&OsStr>) {
        self.variables.retain(|argument| value_in(argument, REVISION).is_none());
        revision.into_iter().for_each(|revision| self.add(REVISION, revision));
    }

    pub fn revision(&self) -> Option<&OsStr> {
        self.variable(REVISION).map(OsStr::from_bytes)
    }

    pub fn pin_revision(&mut self) -> Result<()> {
        let mut invocation = self.without_toolchains();
        invocation.pin_revision().map(|()| self.set_revision(invocation.revision.as_deref()))
    }

    /// Takes the shadows of an earlier build and their fuzz, unless these settings have shadows of their own.
    pub fn keep_shadows_of(&mut self, earlier: &Self) {
        if self.shadows.is_empty() {
            self.shadows.clone_from(&earlier.shadows);
            let fuzz = earlier.variable(FUZZ).filter(|_| self.variable(FUZZ).is_none());
            fuzz.into_iter().for_each(|fuzz| self.add(FUZZ, OsStr::from_bytes(fuzz)));
        }
    }

    /// Returns the value in the last assignment to a variable.
    pub fn variable(&self, name: &str) -> Option<&[u8]> {
        self.variables.iter().rev().find_map(|argument| value_in(argument, name))
    }

    pub fn config_file(&self) -> PathBuf {
        self.without_toolchains().config_file()
    }

    pub fn external_module(&self) -> Option<PathBuf> {
        self.without_toolchains().external_module()
    }

    pub fn sources(&self, store: &Path) -> Result<Merged> {
        self.without_toolchains().sources(store)
    }

    pub fn toolchains_mut(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        self.toolchain.iter_mut().chain(&mut self.tools)
    }

    fn add(&mut self, name: &str, value: &OsStr) {
        self.variables.push(OsStr::from_bytes(&Assignment::new(name, value.as_bytes()).argument()).into());
    }

    fn without_toolchains(&self) -> Invocation {
        let Self { source, shadows, out, config, targets, source_date_epoch, hidden, .. } = self.clone();
        let mut invocation = Invocation {
            source,
            shadows,
            out,
            config,
            targets,
            source_date_epoch,
            hidden,
            ..Default::default()
        };
        invocation.variables = Variables::parse_os(&self.variables);
        invocation.take_carried_settings();
        invocation
    }

    fn invocation(&self) -> Result<Invocation> {
        let parse = |text: &PathBuf| Ok(Toolchain::parse(text, Path::new(""))?);
        Ok(Invocation {
            tools: self.tools.iter().map(parse).collect::<Result<_>>()?,
            toolchain: self.toolchain.as_ref().map(parse).transpose()?,
            ..self.without_toolchains()
        })
    }

    fn of(given: Invocation) -> Self {
        let Invocation { source, shadows, out, config, targets, source_date_epoch, hidden, .. } =
            given.clone();
        let mut settings =
            Self { source, shadows, out, config, targets, source_date_epoch, hidden, ..Self::default() };
        settings
            .variables
            .extend(given.variables.arguments().iter().map(|text| OsStr::from_bytes(text).into()));
        settings.tools.extend(given.tools.iter().map(Toolchain::text));
        settings.toolchain = given.toolchain.as_ref().map(Toolchain::text);
        settings.set_revision(given.revision.as_deref());
        given.fuzz.into_iter().for_each(|lines| settings.set_fuzz(lines));
        given.inputs.iter().for_each(|path| settings.add_input(path));
        given.secrets.iter().for_each(|file| settings.add_secret(file));
        given.version_suffix.iter().for_each(|suffix| settings.set_version_suffix(OsStr::from_bytes(suffix)));
        settings
    }
}

fn value_in<'a>(argument: &'a OsStr, name: &str) -> Option<&'a [u8]> {
    let assignment = Assignment::parse(argument.as_bytes()).filter(|assignment| assignment.name == name)?;
    Some(&argument.as_bytes()[argument.len() - assignment.value.len()..])
}

/// The older form of a [`RecordedBuild`].
#[non_exhaustive]
pub struct LastBuild {
    pub settings: Settings,
    pub store: PathBuf,
}

impl LastBuild {
    pub fn of_any(root: &Path) -> Result<Self> {
        RecordedBuild::last(root).map(Self::of)
    }

    pub fn of_kernel(root: &Path) -> Result<Self> {
        RecordedBuild::of_kernel(root).map(Self::of)
    }

    fn of(RecordedBuild { invocation, store }: RecordedBuild) -> Self {
        Self { settings: Settings::of(invocation), store }
    }
}

/// The arguments of [`check::run`].
#[non_exhaustive]
pub struct Request {
    pub series: check::Series,
    pub variants: Vec<(String, Settings)>,
    pub objects_only: bool,
}

impl Request {
    pub fn new(series: check::Series, variants: Vec<(String, Settings)>) -> Self {
        Self { series, variants, objects_only: false }
    }
}

/// Each of these but `check` is described at the method of [`Invocation`] that it calls.
impl Session {
    pub fn build(&self, settings: &Settings, reporter: &dyn Reporter) -> Outcome {
        self.build_with(settings, &Manner::default(), reporter)
    }

    pub fn build_with(&self, settings: &Settings, manner: &Manner, reporter: &dyn Reporter) -> Outcome {
        match settings.invocation() {
            Ok(invocation) => Invocation { mode: manner.clone(), ..invocation }.build(self, reporter),
            Err(error) => Outcome { error: Some(error), ..Outcome::default() },
        }
    }

    pub fn check(&self, request: &Request, watcher: &dyn check::Watcher) -> Result<check::Report> {
        let variants =
            request.variants.iter().map(|(name, settings)| Ok((name.clone(), settings.invocation()?)));
        check::run(
            self,
            &request.series,
            &variants.collect::<Result<Vec<_>>>()?,
            request.objects_only,
            watcher,
        )
    }

    pub fn edit_config(
        &self,
        settings: &Settings,
        target: &str,
        reporter: &dyn Reporter,
    ) -> Result<Option<bool>> {
        settings.invocation()?.edit_config(self, target, reporter)
    }

    pub fn prepare_install(
        &self,
        settings: &Settings,
        variables: &[OsString],
        reporter: &dyn Reporter,
    ) -> Result<bool> {
        settings.invocation()?.prepare_install(self, &Variables::parse_os(variables), reporter)
    }

    pub fn release(
        &self,
        settings: &Settings,
        variables: &[OsString],
        directory: &Path,
        reporter: &dyn Reporter,
    ) -> Result<Option<Vec<String>>> {
        self.release_with(settings, variables, directory, &Attestation::default(), reporter)
    }

    pub fn release_with(
        &self,
        settings: &Settings,
        variables: &[OsString],
        directory: &Path,
        attestation: &Attestation,
        reporter: &dyn Reporter,
    ) -> Result<Option<Vec<String>>> {
        settings.invocation()?.release(
            self,
            &Variables::parse_os(variables),
            directory,
            attestation,
            reporter,
        )
    }

    pub fn verify_release(
        &self,
        directory: &Path,
        own: &Settings,
        reporter: &dyn Reporter,
    ) -> Result<release::Report> {
        self.verify_release_with(directory, own, &Attestation::default(), reporter)
    }

    pub fn verify_release_with(
        &self,
        directory: &Path,
        own: &Settings,
        attestation: &Attestation,
        reporter: &dyn Reporter,
    ) -> Result<release::Report> {
        own.invocation()?.verify_release(self, directory, attestation, reporter)
    }

    pub fn pack_toolchain(
        &self,
        settings: &Settings,
        file: &Path,
        reporter: &dyn Reporter,
    ) -> Result<Option<toolchain::Packed>> {
        settings.invocation()?.pack_toolchain(self, file, reporter)
    }
}

impl Installation {
    pub fn of(settings: &Settings) -> Self {
        settings.without_toolchains().installation()
    }
}

impl Inquiry {
    pub fn settings(&self) -> Result<Settings> {
        self.invocation().map(Settings::of)
    }
}

impl Commit {
    pub fn of(settings: &Settings) -> Option<Self> {
        settings.without_toolchains().commit()
    }

    /// Like [`Self::of`], with the commit's time in seconds since 1970, or with the reason why there is no commit.
    pub fn with_time(settings: &Settings) -> std::result::Result<(Self, String), Problem> {
        Self::of_tree(&settings.source, settings.revision())
    }
}

pub fn examine(settings: &Settings, store: &Path) -> Result<Vec<doctor::Check>> {
    examine_with(settings, store, None)
}

pub fn examine_with(
    settings: &Settings,
    store: &Path,
    required: Option<SandboxKind>,
) -> Result<Vec<doctor::Check>> {
    doctor::run(&settings.invocation()?, store, required)
}

/// Like [`Toolchain::parse`]. It returns `None` for a directory.
pub fn parse(text: &Path, directory: &Path) -> std::result::Result<Option<toolchain::Pin>, Problem> {
    Toolchain::parse(text, directory).map(|toolchain| toolchain.pin().cloned())
}

/// Says whether an argument is a variable for `modules_install` alone.
pub fn is_for_modules(argument: &OsStr) -> bool {
    !release::take_for_modules(&mut Variables::parse_os([argument])).is_empty()
}
