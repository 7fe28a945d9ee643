//! One build among those that a command line asks for.

use kbh_engine::Invocation;

pub(crate) const DEFAULT_OUT: &str = "kbh-out";

pub(crate) struct Variant {
    /// The variant's name in `kbh.toml`. It is `None` for a build that the command line alone describes.
    pub(crate) name: Option<String>,
    pub(crate) invocation: Invocation,
}

impl Variant {
    pub(crate) fn is_verbose(&self) -> bool {
        let level = ["V", "KBUILD_VERBOSE"].iter().find_map(|name| self.invocation.variables.get(name));
        level.is_some_and(|level| ["1", "12", "21"].iter().any(|known| level == *known))
    }
}
