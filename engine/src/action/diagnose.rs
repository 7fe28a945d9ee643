//! Recognizes a command that failed because the view lacks a file or a usable program, and says how to provide that.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use kbh_rules::{Problem, includes, kbuild};
use kbh_sandbox::Stream;

use crate::model::error::{self, Error};
use crate::model::fact::{Fact, Node, Observation};
use crate::model::log::Log;
use crate::model::path::{self, SOURCES};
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
        let name = name.to_str().ok().filter(|_| was_sought)?;
        // Any other name is more likely a slip in a recipe, which is a plain failure.
        let is_chosen = spec.variables.iter().any(|given| {
            given
                .value
                .fields()
                .any(|chosen| chosen == word || given.name == "CROSS_COMPILE" && word.starts_with(chosen))
        });
        let is_absent = view.which(word, &request.directory, request.search_path()).is_none();
        (is_absent && (is_chosen || kbuild::package_of(name).is_some())).then_some(word)
    })?;
    Some(error::missing_program(&missing.to_str_lossy(), on_host(Path::new(OsStr::from_bytes(missing)))))
}

/// Returns an error that names a program of the toolchain, if the failed command could not start it on this processor.
pub(super) fn foreign_program(spec: &BuildSpec, log: &Log, observations: &[Observation]) -> Option<Error> {
    // These come from Linux, from the portable sandbox, and from bash and dash when they take the program for a script.
    // Without any of them, an emulator may have run it.
    let marks = ["Exec format error", "program for this processor", "cannot execute binary", "Syntax error"];
    let errors = log.text(Stream::Stderr);
    marks.iter().find(|mark| errors.contains_str(mark))?;
    let foreign = observations.iter().filter(|Observation(path, fact)| {
        // A cross compiler's libraries are executable too.
        matches!(fact, Fact::Content(_, true))
            && path::is_in_toolchain(path)
            && !path.contains_str(".so")
            && File::open(spec.locator.host(path)).is_ok_and(kbh_sandbox::is_foreign_program)
    });
    let Observation(program, _) =
        foreign.max_by_key(|Observation(path, _)| errors.contains_str(&path[..]))?;
    Some(Error::Machine(Problem::new(
        format_args!("the build needs {}, and this machine cannot run it", program.as_bstr()),
        format_args!("the toolchain has it, but not as a 64-bit program for {}", std::env::consts::ARCH),
        "use a toolchain that runs on this processor; one with 32-bit programs needs the sandbox with namespaces",
    )))
}

/// Explains a missing header, if an `-I` would have led to it from the top of the source tree.
pub(super) fn relative_include(view: &View<'_>, request: &Request, log: &Log) -> Option<Problem> {
    let (errors, command) = (log.text(Stream::Stderr), request.command());
    let complaints =
        errors.lines().filter(|line| line.contains_str("No such file") || line.contains_str("not found"));
    let mut headers =
        complaints.flat_map(|line| line.fields_with(|c| c.is_whitespace() || ":'\"".contains(c)));
    let directories = includes::folders(&command.compiler_words()?);
    let directory = headers.find_map(|header| {
        let has_header = |directory: &&&[u8]| {
            let source = path::absolute(&path::absolute(SOURCES, directory), header);
            !directory.starts_with(b"/") && matches!(view.node(&source), Node::File { .. })
        };
        directories.iter().find(has_header).filter(|_| !header.starts_with(b"/"))
    })?;
    let directory = directory.as_bstr();
    Some(Problem::new(
        format_args!("-I{directory} leads into the sources only if make runs there"),
        "kbh always builds as `make O=` does, with the object tree as the current directory",
        format_args!("write -I$(srctree)/{directory} in the Makefile, which works with and without O="),
    ))
}

/// Finds `program` on the user's own `PATH`, where the sandbox does not look.
fn on_host(program: &Path) -> Option<PathBuf> {
    let found = which::which_in(program, Some(std::env::var_os("PATH").unwrap_or_default()), "/").ok();
    // A program in /usr/bin can be missing only from a toolchain that the user gave in place of the host's.
    found.filter(|path| !path.canonicalize().is_ok_and(|path| path.starts_with("/usr/bin")))
}
