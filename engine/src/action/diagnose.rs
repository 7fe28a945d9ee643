//! Recognizes a command that failed because the view lacks a program, and says how to provide that.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use kbh_rules::kbuild;
use kbh_sandbox::Stream;

use crate::model::error::{self, Error};
use crate::model::fact::{Fact, Observation};
use crate::model::log::Log;
use crate::model::path;
use crate::model::request::Request;
use crate::settings::spec::BuildSpec;
use crate::view::View;

/// Returns an error that names the missing program, if the failed command looked for one in vain and said so.
pub(super) fn missing_program(
    view: &View<'_>,
    spec: &BuildSpec,
    request: &Request,
    log: &Log,
    observations: &[Observation],
) -> Option<Error> {
    let errors = log.text(Stream::Stderr);
    let complaints =
        errors.lines().filter(|line| line.contains_str("not found") || line.contains_str("No such file"));
    let mut words = complaints.flat_map(|line| line.fields_with(|c| c.is_whitespace() || ":'\"".contains(c)));
    let missing = words.find_map(|word| {
        let name = word.rsplit_str("/").next()?;
        let was_sought = observations.iter().any(|Observation(path, fact)| {
            *fact == Fact::Absent
                && path::is_in_toolchain(path)
                && path::split(path).is_some_and(|(_, last)| last == name)
        });
        let name = name.to_str().ok().filter(|_| was_sought || path::within(word, b"/tmp"))?;
        // Any other name is more likely a slip in a recipe, which is a plain failure.
        let is_chosen = spec.variables.iter().filter_map(|variable| variable.split_once_str("=")).any(
            |(variable, value)| {
                value
                    .fields()
                    .any(|chosen| chosen == word || variable == b"CROSS_COMPILE" && word.starts_with(chosen))
            },
        );
        let is_absent = view.which(word, &request.folder, request.search_path()).is_none();
        (is_absent && (is_chosen || kbuild::package_of(name).is_some())).then_some(word)
    })?;
    Some(error::missing_program(&missing.to_str_lossy(), on_host(Path::new(OsStr::from_bytes(missing)))))
}

/// Finds `program` on the user's own `PATH`, where the sandbox does not look.
fn on_host(program: &Path) -> Option<PathBuf> {
    let found = which::which_in(program, Some(std::env::var_os("PATH").unwrap_or_default()), "/").ok();
    // A program in /usr/bin can be missing only from a toolchain that the user gave in place of the host's.
    found.filter(|path| !path.canonicalize().is_ok_and(|path| path.starts_with("/usr/bin")))
}
