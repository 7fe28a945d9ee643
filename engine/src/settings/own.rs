//! The settings of kbh's own that travel among make's variables, so that they are remembered and inherited with
//! those. make never gets them.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::{BString, ByteSlice};

use crate::settings::{CONFIG_VARIABLE, FUZZ, Settings, path_in};

pub(super) const SECRET: &str = "KBH_SECRET";
const INPUT: &str = "KBH_INPUT";
const VERSION_SUFFIX: &str = "KBH_VERSION_SUFFIX";
const REVISION: &str = "KBH_REV";

impl Settings {
    /// Shows the host's file or folder `path` to the build, read-only and under the same path.
    pub fn add_input(&mut self, path: &Path) {
        self.add_path(INPUT, path);
    }

    /// Lets up to `lines` lines of context differ at each end of a patch's hunk.
    pub fn set_fuzz(&mut self, lines: u8) {
        self.add(FUZZ, lines.to_string().as_ref());
    }

    /// Has the kernel's version end in `suffix`, after any `LOCALVERSION`.
    pub fn set_version_suffix(&mut self, suffix: &OsStr) {
        self.add(VERSION_SUFFIX, suffix);
    }

    /// Makes the tree of this git commit the base, or with `None`, the source folder as it is.
    pub fn set_revision(&mut self, revision: Option<&OsStr>) {
        self.variables.retain(|word| word.as_bytes().split_str("=").next() != Some(REVISION.as_bytes()));
        revision.into_iter().for_each(|revision| self.add(REVISION, revision));
    }

    pub fn revision(&self) -> Option<&OsStr> {
        self.variable(REVISION).map(OsStr::from_bytes)
    }

    pub(crate) fn fuzz(&self) -> usize {
        self.variable(FUZZ).and_then(|text| str::from_utf8(text).ok()?.parse().ok()).unwrap_or(0)
    }

    /// Takes the shadows of an earlier build, and the fuzz that they were applied with, unless these settings have
    /// shadows of their own.
    pub fn keep_shadows_of(&mut self, earlier: &Self) {
        if self.shadows.is_empty() {
            self.shadows.clone_from(&earlier.shadows);
            let fuzz = earlier.variable(FUZZ).filter(|_| self.variable(FUZZ).is_none());
            fuzz.into_iter().for_each(|fuzz| self.add(FUZZ, OsStr::from_bytes(fuzz)));
        }
    }

    pub(super) fn inputs(&self) -> Vec<PathBuf> {
        self.values(INPUT).map(path_in).collect()
    }

    pub(super) fn add_path(&mut self, name: &str, path: &Path) {
        self.add(name, std::path::absolute(path).unwrap_or_else(|_| path.into()).as_os_str());
    }

    fn add(&mut self, name: &str, value: &OsStr) {
        self.variables.push(OsString::from_iter([name.as_ref(), "=".as_ref(), value]));
    }
}

/// Takes all that is not for make out of `variables`, which are those of `settings`.
pub(super) fn remove(variables: &mut Vec<BString>, settings: &Settings) {
    let is_own = |name: &[u8]| {
        [SECRET, INPUT, FUZZ, VERSION_SUFFIX, REVISION, CONFIG_VARIABLE]
            .iter()
            .any(|own| own.as_bytes() == name)
    };
    variables.retain(|variable| !variable.split_str("=").next().is_some_and(is_own));
    if let Some(suffix) = settings.variable(VERSION_SUFFIX).filter(|suffix| !suffix.is_empty()) {
        variables.push(
            [b"LOCALVERSION=", settings.variable("LOCALVERSION").unwrap_or_default(), suffix].concat().into(),
        );
    }
}
