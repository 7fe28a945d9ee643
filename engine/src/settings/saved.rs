//! An invocation as the ledger stores it, so that later commands can go on from that build.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use bstr::{BString, ByteSlice};
use kbh_rules::Variables;
use serde::{Deserialize, Serialize};

use crate::settings::external::Placement;
use crate::settings::found::Found;
use crate::settings::invocation::{Invocation, Versioning};
use crate::settings::toolchain::Toolchain;
use crate::settings::{absolute, path_in};

/// Notes of format 2 and the released `Settings` carry these settings among make's variables.
pub(crate) const REVISION: &str = "KBH_REV";
pub(crate) const FUZZ: &str = "KBH_FUZZ";
pub(crate) const INPUT: &str = "KBH_INPUT";
pub(crate) const SECRET: &str = "KBH_SECRET";
pub(crate) const VERSION_SUFFIX: &str = "KBH_VERSION_SUFFIX";

/// [`Invocation`] in the form that is stored. Its paths are absolute, so they lead to the same place from any directory.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct SavedInvocation {
    source: BString,
    revision: Option<BString>,
    shadows: Vec<BString>,
    fuzz: Option<u8>,
    config: Vec<BString>,
    pub(crate) targets: Vec<BString>,
    /// The variables that every pass was given, but for the version's suffix.
    variables: Vec<BString>,
    inputs: Vec<BString>,
    secrets: Vec<BString>,
    tools: Vec<BString>,
    toolchain: Option<BString>,
    source_date_epoch: Option<BString>,
    /// Formats 1 and 2 lack it.
    versioning: Option<Versioning>,
    pub(super) version_suffix: Option<BString>,
    hidden: Vec<BString>,
    pub(crate) found: Found,
    store: BString,
    external: Option<BString>,
    /// The top of the project around that module.
    external_root: Option<BString>,
}

/// How an object tree was built, for the commands that go on from there.
#[non_exhaustive]
pub struct RecordedBuild {
    pub invocation: Invocation,
    pub store: PathBuf,
}

impl SavedInvocation {
    pub(crate) fn new(
        given: &Invocation,
        variables: &Variables,
        store: &Path,
        external: Option<&Placement>,
    ) -> Self {
        let text = |text: &OsString| BString::from(text.as_bytes());
        let path = |path: &Path| text(&absolute(path).into());
        let paths = |paths: &[PathBuf]| paths.iter().map(|one| path(one)).collect();
        let file_or_target = |item: &PathBuf| if item.is_file() { path(item) } else { text(&item.into()) };
        let toolchain = |toolchain: &Toolchain| match toolchain {
            Toolchain::Directory(directory) => path(directory),
            Toolchain::Pin(pin) => text(&pin.text().into()),
        };
        Self {
            source: path(&given.source),
            revision: given.revision.as_ref().map(text),
            shadows: paths(&given.shadows),
            fuzz: given.fuzz,
            config: given.config.iter().map(file_or_target).collect(),
            targets: given.targets.iter().map(text).collect(),
            variables: variables.arguments(),
            inputs: paths(&given.inputs),
            secrets: paths(&given.secrets),
            tools: given.tools.iter().map(toolchain).collect(),
            toolchain: given.toolchain.as_ref().map(toolchain),
            source_date_epoch: given.source_date_epoch.as_ref().map(text),
            versioning: Some(given.versioning),
            version_suffix: given.version_suffix.clone(),
            hidden: paths(&given.hidden),
            found: given.found.clone(),
            store: path(store),
            external: external.map(|placement| path(&placement.directory)),
            external_root: external.map(|placement| path(&placement.root)),
        }
    }

    /// Turns it back into the invocation of a build in the object tree `root`.
    pub(crate) fn open(&self, root: &Path) -> RecordedBuild {
        fn all<T: From<OsString>>(list: &[BString]) -> Vec<T> {
            list.iter().map(|bytes| text(bytes).into()).collect()
        }
        let toolchain = |bytes: &BString| {
            let path = PathBuf::from(text(bytes));
            Toolchain::parse(&path, Path::new("")).unwrap_or(Toolchain::Directory(path))
        };
        let mut invocation = Invocation {
            source: text(&self.source).into(),
            revision: self.revision.as_ref().map(text),
            shadows: all(&self.shadows),
            fuzz: self.fuzz,
            out: root.to_owned(),
            config: all(&self.config),
            targets: all(&self.targets),
            variables: Variables::parse(&self.variables),
            inputs: all(&self.inputs),
            secrets: all(&self.secrets),
            tools: self.tools.iter().map(toolchain).collect(),
            toolchain: self.toolchain.as_ref().map(toolchain),
            source_date_epoch: self.source_date_epoch.as_ref().map(text),
            versioning: self.versioning.unwrap_or_default(),
            version_suffix: self.version_suffix.clone(),
            hidden: all(&self.hidden),
            found: self.found.clone(),
            ..Invocation::default()
        };
        if self.versioning.is_none() {
            invocation.take_carried_settings();
            if invocation.version_suffix.is_some() {
                invocation.versioning = Versioning::AsMake;
            }
        }
        RecordedBuild { invocation, store: text(&self.store).into() }
    }

    /// Returns the invocation of the kernel that was built first, for targets such as `modules_install` to work on.
    pub(crate) fn of_kernel_below(&self) -> Self {
        Self { targets: Vec::new(), external: None, ..self.clone() }
    }

    /// Returns the invocation of a module with the variables of the `earlier` build in place of its own.
    pub(crate) fn with_variables_of(&self, earlier: &Self) -> Self {
        Self { variables: earlier.open(Path::new("")).invocation.variables.arguments(), ..self.clone() }
    }

    pub(crate) fn has_version_of(&self, other: &Self) -> bool {
        (&self.version_suffix, &self.source_date_epoch) == (&other.version_suffix, &other.source_date_epoch)
    }

    /// Returns where the module that `M=` named was built.
    pub(crate) fn external(&self) -> Option<Placement> {
        let directory = self.external.as_ref()?;
        let [directory, root] = [directory, self.external_root.as_ref().unwrap_or(directory)].map(text);
        Some(Placement::new(directory.as_ref(), root.as_ref()))
    }
}

impl Invocation {
    /// Moves the settings that are carried among the variables into their fields.
    pub(crate) fn take_carried_settings(&mut self) {
        let mut take = |name| {
            let taken = self.variables.take(|assignment| assignment.is_among(&[name]));
            Vec::from_iter(taken.into_iter().map(|assignment| assignment.value))
        };
        self.revision = take(REVISION).last().map(text);
        self.fuzz = take(FUZZ).last().and_then(|lines| lines.to_str().ok()?.parse().ok());
        self.inputs = take(INPUT).iter().map(|path| path_in(path)).collect();
        self.secrets = take(SECRET).iter().map(|path| path_in(path)).collect();
        self.version_suffix = take(VERSION_SUFFIX).pop();
    }
}

fn text(bytes: &BString) -> OsString {
    OsString::from_vec(bytes.to_vec())
}
