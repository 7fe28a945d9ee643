//! Kbuild's variables in the user's environment, which count as if they had been given as arguments.

use std::env;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use kbh_engine::{Assignment, Problem, Variables, exported};

use crate::output::terminal::{WARNING, say_once};

/// This one names the object tree, and `config/trees.rs` reads it for every command.
pub(super) const OUTPUT: &str = "KBUILD_OUTPUT";
const MODULES: &str = "INSTALL_MOD_PATH";

/// The exported variables that bear on one run of make.
pub(crate) struct Exported(Variables);

impl Exported {
    /// Finds those that make would read for `targets`, and that none of the `given` variables outranks.
    pub(crate) fn find(targets: &[OsString], given: &Variables) -> Self {
        let targets = Vec::from_iter(targets.iter().map(|target| target.as_bytes()));
        let counts = |(name, value): &(OsString, OsString)| {
            exported::counts(name.as_bytes(), value.as_bytes(), &targets) && !given.overrides(name.as_bytes())
        };
        let found = env::vars_os()
            .filter(counts)
            .map(|(name, value)| Assignment::new(name.as_bytes(), value.as_bytes()));
        let mut found = Vec::from_iter(found);
        found.sort_by_key(Assignment::argument);
        Self(found.into_iter().collect())
    }

    /// Returns the variables for make's command line. Unless `is_silent`, one line names them.
    pub(crate) fn take(self, is_silent: bool) -> Variables {
        if !(is_silent || self.0.is_empty()) {
            say_once(format_args!("kbh: from the environment: {}", self.names()));
        }
        self.0.into_iter().filter(|assignment| assignment.name != OUTPUT).collect()
    }

    /// Says that the variables are ignored, since the build is `what`. It is an error if modules would then be
    /// installed on this machine itself.
    pub(crate) fn ignore(self, what: &str, targets: &[OsString]) -> Result<(), Problem> {
        if self.has(MODULES) && targets.iter().any(|target| target == "modules_install") {
            return Err(into_this_machine(
                &format!("{what} ignores exported variables"),
                "give INSTALL_MOD_PATH=DIR as an argument",
            ));
        }
        if !self.0.is_empty() {
            say_once(format_args!("{WARNING}: {what} ignores the exported {}", self.names()));
        }
        Ok(())
    }

    /// Keeps those whose names pass the test.
    pub(crate) fn only(mut self, is_wanted: impl Fn(&str) -> bool) -> Self {
        self.0.take(|assignment| !is_wanted(&assignment.name.to_string()));
        self
    }

    pub(crate) fn has(&self, name: &str) -> bool {
        self.0.get(name).is_some()
    }

    /// Lists only the names, since a value may be a passphrase.
    fn names(&self) -> String {
        Vec::from_iter(self.0.iter().map(|assignment| assignment.name.to_string())).join(", ")
    }
}

/// Refuses to install modules into this machine while the environment names another place for them.
pub(crate) fn into_this_machine(why: &str, help: &str) -> Problem {
    Problem::new(
        "the modules would go to this machine's /lib/modules, although INSTALL_MOD_PATH is exported",
        why,
        help,
    )
}
