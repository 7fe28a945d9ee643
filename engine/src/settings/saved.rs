//! A build's settings as the ledger stores them, so that later commands can go on from that build.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use bstr::BString;
use serde::{Deserialize, Serialize};

use crate::settings::Settings;
use crate::settings::external::Placement;
use crate::settings::pins;

/// [`Settings`] in the form that is stored. Its paths are absolute, so they lead to the same place from
/// any folder.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SavedSettings {
    source: BString,
    shadows: Vec<BString>,
    config: Vec<BString>,
    pub(crate) targets: Vec<BString>,
    /// The variables that every pass was given.
    pub(crate) variables: Vec<BString>,
    tools: Vec<BString>,
    toolchain: Option<BString>,
    source_date_epoch: Option<BString>,
    hidden: Vec<BString>,
    store: BString,
    external: Option<BString>,
    /// The top of the project around that module.
    #[serde(default)]
    external_root: Option<BString>,
}

/// How an object tree was built, for the commands that go on from there.
#[non_exhaustive]
pub struct LastBuild {
    pub settings: Settings,
    pub store: PathBuf,
}

impl SavedSettings {
    pub(crate) fn new(
        settings: &Settings,
        variables: &[BString],
        store: &Path,
        external: Option<&Placement>,
    ) -> Self {
        let text = |text: &OsString| BString::from(text.as_bytes());
        let path = |path: &Path| text(&std::path::absolute(path).unwrap_or_else(|_| path.into()).into());
        let paths = |paths: &[PathBuf]| paths.iter().map(|one| path(one)).collect();
        let file_or_target =
            |given: &PathBuf| if given.is_file() { path(given) } else { text(&given.into()) };
        let pin_or_folder =
            |given: &PathBuf| pins::pin_of(given).map_or_else(|| path(given), |pin| text(&pin.text().into()));
        Self {
            source: path(&settings.source),
            shadows: paths(&settings.shadows),
            config: settings.config.iter().map(file_or_target).collect(),
            targets: settings.targets.iter().map(text).collect(),
            variables: variables.to_vec(),
            tools: settings.tools.iter().map(pin_or_folder).collect(),
            toolchain: settings.toolchain.as_ref().map(pin_or_folder),
            source_date_epoch: settings.source_date_epoch.as_ref().map(text),
            hidden: paths(&settings.hidden),
            store: path(store),
            external: external.map(|placement| path(&placement.folder)),
            external_root: external.map(|placement| path(&placement.root)),
        }
    }

    /// Turns them back into the settings of a build in the object tree `root`.
    pub(crate) fn open(&self, root: &Path) -> LastBuild {
        fn all<T: From<OsString>>(list: &[BString]) -> Vec<T> {
            list.iter().map(|bytes| text(bytes).into()).collect()
        }
        let settings = Settings {
            source: text(&self.source).into(),
            shadows: all(&self.shadows),
            out: root.to_owned(),
            config: all(&self.config),
            targets: all(&self.targets),
            variables: all(&self.variables),
            tools: all(&self.tools),
            toolchain: self.toolchain.as_ref().map(|path| text(path).into()),
            source_date_epoch: self.source_date_epoch.as_ref().map(text),
            hidden: all(&self.hidden),
        };
        LastBuild { settings, store: text(&self.store).into() }
    }

    /// Returns the settings of the kernel that was built first, for targets such as `modules_install` to
    /// work on.
    pub(crate) fn of_kernel_below(&self) -> Self {
        Self { targets: Vec::new(), external: None, ..self.clone() }
    }

    /// Returns where the module that `M=` named was built.
    pub(crate) fn external(&self) -> Option<Placement> {
        let folder = self.external.as_ref()?;
        let [folder, root] = [folder, self.external_root.as_ref().unwrap_or(folder)].map(text);
        Some(Placement::new(folder.as_ref(), root.as_ref()))
    }
}

fn text(bytes: &BString) -> OsString {
    OsString::from_vec(bytes.to_vec())
}
