//! Reads the `--config` list. `build/configure.rs` turns it into a `.config`.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use bstr::BString;
use kbh_rules::config::{self, Fragment};
use kbh_rules::{Merged, Problem};

use crate::model::error::Result;

/// One item of the list.
pub(crate) enum ConfigSource {
    /// A target of make's that writes a `.config`, such as `defconfig`.
    Target(BString),
    /// A file with some settings, or a whole `.config`.
    Fragment(Fragment),
}

pub(crate) struct Configuration {
    sources: Vec<ConfigSource>,
    has_kconfig: bool,
}

impl Configuration {
    pub(crate) fn read(list: &[PathBuf], tree: &Merged) -> Result<Self> {
        let source = |given: &PathBuf| match given.metadata() {
            Ok(meta) if !meta.is_dir() => Fragment::read(given).map(ConfigSource::Fragment),
            _ if config::is_target(tree, given) => {
                Ok(ConfigSource::Target(given.as_os_str().as_bytes().into()))
            }
            _ => Err(not_a_configuration(given.display())),
        };
        let sources = list.iter().map(source).collect::<std::result::Result<_, _>>()?;
        Ok(Self { sources, has_kconfig: config::has_kconfig(tree) })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.sources.is_empty()
    }

    pub(crate) fn sources(&self) -> &[ConfigSource] {
        &self.sources
    }

    pub(crate) fn fragments(&self) -> impl Iterator<Item = &Fragment> {
        self.sources.iter().filter_map(|source| match source {
            ConfigSource::Fragment(fragment) => Some(fragment),
            ConfigSource::Target(_) => None,
        })
    }

    /// Returns the list's first item, if that is a fragment with nothing below it but Kconfig's defaults.
    pub(crate) fn lone_fragment(&self) -> Option<&Fragment> {
        self.fragments()
            .next()
            .filter(|first| matches!(self.sources[0], ConfigSource::Fragment(_)) && !first.is_whole())
    }

    /// Says whether the tree has a Kconfig that can complete a fragment with defaults.
    pub(crate) fn has_kconfig(&self) -> bool {
        self.has_kconfig
    }
}

pub(crate) fn not_a_configuration(name: impl std::fmt::Display) -> Problem {
    Problem::new(
        format_args!("--config {name} is not a configuration"),
        "there is no such file, and no target of that name writes a .config in this tree",
        "give a .config, a fragment, or a target such as defconfig or tinyconfig",
    )
}
