//! Kbuild's variables in the user's environment, which count as if they had been given as words.

use std::env;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use kbh_engine::{Problem, exported};

use crate::args::make::split_at_equals;
use crate::output::terminal::{WARNING, say_once};

/// This one names the object tree, and `config/settings.rs` reads it for every command.
pub(super) const OUTPUT: &str = "KBUILD_OUTPUT";
const MODULES: &str = "INSTALL_MOD_PATH";

/// The exported variables that bear on one run of make, each as `NAME=value`.
pub(crate) struct Exported(Vec<OsString>);

impl Exported {
    /// Finds those that make would read for `targets`, and that none of the `given` variables outranks.
    pub(crate) fn find(targets: &[OsString], given: &[OsString]) -> Self {
        let targets = Vec::from_iter(targets.iter().map(|target| target.as_bytes()));
        let is_given =
            |name: &OsString| given.iter().any(|word| split_at_equals(word.as_bytes()).0 == name.as_bytes());
        let counts = |(name, value): &(OsString, OsString)| {
            exported::counts(name.as_bytes(), value.as_bytes(), &targets) && !is_given(name)
        };
        let word = |(name, value): (OsString, OsString)| OsString::from_iter([&*name, "=".as_ref(), &value]);
        let mut words = Vec::from_iter(env::vars_os().filter(counts).map(word));
        words.sort();
        Self(words)
    }

    /// Returns the variables as words for make. Unless `is_silent`, one line names them.
    pub(crate) fn take(self, is_silent: bool) -> Vec<OsString> {
        if !(is_silent || self.0.is_empty()) {
            say_once(format_args!("kbh: from the environment: {}", self.names()));
        }
        self.0.into_iter().filter(|word| split_at_equals(word.as_bytes()).0 != OUTPUT.as_bytes()).collect()
    }

    /// Says that the variables are ignored, since the build is `what`. It is an error if modules would then be
    /// installed on this machine itself.
    pub(crate) fn ignore(self, what: &str, targets: &[OsString]) -> Result<(), Problem> {
        if self.has(MODULES) && targets.iter().any(|target| target == "modules_install") {
            return Err(into_this_machine(
                &format!("{what} ignores exported variables"),
                "give INSTALL_MOD_PATH=DIR as a word",
            ));
        }
        if !self.0.is_empty() {
            say_once(format_args!("{WARNING}: {what} ignores the exported {}", self.names()));
        }
        Ok(())
    }

    /// Keeps those whose names pass the test.
    pub(crate) fn only(mut self, is_wanted: impl Fn(&str) -> bool) -> Self {
        self.0.retain(|word| is_wanted(&String::from_utf8_lossy(split_at_equals(word.as_bytes()).0)));
        self
    }

    pub(crate) fn has(&self, name: &str) -> bool {
        self.0.iter().any(|word| split_at_equals(word.as_bytes()).0 == name.as_bytes())
    }

    /// Lists only the names, since a value may be a passphrase.
    fn names(&self) -> String {
        Vec::from_iter(self.0.iter().map(|word| String::from_utf8_lossy(split_at_equals(word.as_bytes()).0)))
            .join(", ")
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
