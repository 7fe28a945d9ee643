//! One build among those that a command line asks for.

use kbh_engine::Settings;

pub(crate) const DEFAULT_OUT: &str = "kbh-out";

pub(crate) struct Variant {
    /// The variant's name in `kbh.toml`. It is `None` for a build that the command line alone describes.
    pub(crate) name: Option<String>,
    pub(crate) settings: Settings,
    /// `kbh.toml` asks for `--stamp`.
    pub(crate) stamp: bool,
}

impl Variant {
    pub(crate) fn is_verbose(&self) -> bool {
        let mut variables = self.settings.variables.iter().rev().filter_map(|variable| variable.to_str());
        let level =
            variables.find_map(|text| text.strip_prefix("V=").or(text.strip_prefix("KBUILD_VERBOSE=")));
        level.is_some_and(|level| ["1", "12", "21"].contains(&level))
    }
}
