//! Names the cause when a build fails for want of a program or a configuration.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use kbh_rules::{Problem, kbuild};
use kbh_sandbox::Stream;

use crate::build::Build;
use crate::error::Error;
use crate::fact::{Fact, Observation};
use crate::path;
use crate::record::Record;
use crate::request::Request;

/// Remembers the first failure that comes from a program which the view lacks: the command looked
/// for it in vain, and said so.
pub(crate) fn note_failure(build: &Build<'_>, request: &Request, record: &Record) {
    let errors = record.log.text(Stream::Stderr);
    let complaints =
        errors.lines().filter(|line| line.contains_str("not found") || line.contains_str("No such file"));
    let mut words = complaints.flat_map(|line| line.fields_with(|c| c.is_whitespace() || ":'\"".contains(c)));
    let missing = words.find_map(|word| {
        let name = word.rsplit_str("/").next()?;
        let was_sought = record.observations.iter().any(|Observation(path, fact)| {
            *fact == Fact::Absent
                && path::is_in_toolchain(path)
                && path::split(path).is_some_and(|(_, last)| last == name)
        });
        let name = name.to_str().ok().filter(|_| was_sought || path::within(word, b"/tmp"))?;
        // Any other name is more likely a slip in a recipe, which is a plain failure.
        let is_chosen = build.spec.variables.iter().filter_map(|variable| variable.split_once_str("=")).any(
            |(variable, value)| {
                value
                    .fields()
                    .any(|chosen| chosen == word || variable == b"CROSS_COMPILE" && word.starts_with(chosen))
            },
        );
        let is_absent = build.view().which(word, &request.folder, request.search_path()).is_none();
        (is_absent && (is_chosen || kbuild::package_of(name).is_some())).then_some(word)
    });
    if let Some(word) = missing {
        let error = missing_program(&word.to_str_lossy(), on_host(Path::new(OsStr::from_bytes(word))));
        build.cause.lock().get_or_insert(error);
    }
}

fn on_host(program: &Path) -> Option<PathBuf> {
    let folders = std::env::var_os("PATH").unwrap_or_default();
    // Joining an absolute path gives that path.
    std::env::split_paths(&folders)
        .chain(["/".into()])
        .map(|folder| folder.join(program))
        .find(|path| path.is_file())
        // The host's own programs are missing only from a toolchain that was given in their place.
        .filter(|path| !path.canonicalize().is_ok_and(|path| path.starts_with("/usr/bin")))
}

/// `outside` is where the host has it.
pub(crate) fn missing_program(program: &str, outside: Option<PathBuf>) -> Error {
    let name = program.rsplit('/').next().unwrap_or(program);
    let what = format!("the build needs {program}, and cannot find it");
    Error::Machine(match (outside, kbuild::package_of(name)) {
        (Some(path), _) => {
            let folder = path.ancestors().skip(1).find(|folder| !folder.ends_with("bin")).unwrap_or(&path);
            Problem::new(
                what,
                format_args!(
                    "{} exists only outside the sandbox, which shows just the toolchain",
                    path.display()
                ),
                format_args!("add --tools {}, and name the program without its folder", folder.display()),
            )
        }
        (None, package) => Problem::new(
            what,
            "it is not installed in the toolchain",
            format_args!(
                "install it{}, or give a toolchain that has it with --tools DIR",
                package.map(|package| format!(" (on Debian: apt install {package})")).unwrap_or_default()
            ),
        ),
    })
}

pub(crate) fn no_config(out: &Path) -> Error {
    Error::input(
        "there is no configuration to build",
        format_args!("{} holds no .config, and no --config was given", out.display()),
        "add --config defconfig, or --config FILE",
    )
}

pub(crate) fn too_much_output(who: impl std::fmt::Display) -> Error {
    Error::input(
        format_args!("{who} prints too much"),
        format_args!("the limit for one command is {} MiB", kbh_rules::limits::OUTPUT >> 20),
        "have it write to a file, or look for a loop",
    )
}
