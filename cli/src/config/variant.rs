//! One build among those that a command line asks for.

use std::path::Path;

use kbh_engine::{Invocation, Problem};

pub(crate) const DEFAULT_OUT: &str = "kbh-out";

pub(crate) struct Variant {
    /// The variant's name in `kbh.toml`. It is `None` for a build that the command line alone describes.
    pub(crate) name: Option<String>,
    /// Each axis of the matrix with the value that the variant has on it.
    pub(crate) axes: Vec<(String, String)>,
    pub(crate) invocation: Invocation,
}

impl Variant {
    pub(crate) fn unnamed(invocation: Invocation) -> Self {
        Self { name: None, axes: Vec::new(), invocation }
    }

    /// Returns the name for a report.
    pub(crate) fn label(&self) -> &str {
        self.name.as_deref().unwrap_or("build")
    }

    pub(crate) fn is_verbose(&self) -> bool {
        let level = ["V", "KBUILD_VERBOSE"].iter().find_map(|name| self.invocation.variables.get(name));
        level.is_some_and(|level| ["1", "12", "21"].iter().any(|known| level == *known))
    }
}

/// Fails unless one of `variants` has a test, since a run of no tests must not pass.
pub(crate) fn require_tests(variants: &[Variant], project: &Path) -> Result<(), Problem> {
    if variants.iter().any(|variant| !variant.invocation.tests.is_empty()) {
        return Ok(());
    }
    Err(Problem::new(
        "there is no test to run",
        format_args!("{} names none for these variants", project.display()),
        "give a variant a key such as tests.boot = { command = \"...\" }",
    ))
}
