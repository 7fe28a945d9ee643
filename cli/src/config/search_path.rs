//! Finds the compilers that plain make would take from the user's `PATH`, where the sandbox does not look.

use std::path::{Path, PathBuf};

use kbh_engine::{Invocation, Toolchain, canonical, needs};

/// The directories that the build's own `PATH` has.
const STANDARD: [&str; 4] = ["/usr/bin", "/bin", "/usr/sbin", "/sbin"];

/// Adds to the tools of `invocation` each toolchain that the user's `PATH` puts before the system's, and returns them.
pub(crate) fn add_tools(invocation: &mut Invocation) -> Vec<PathBuf> {
    if invocation.toolchain.is_some() {
        return Vec::new();
    }
    let needed = needs::all(|name| Some(invocation.variables.get(name)?.to_string()));
    let chosen = needed
        .iter()
        .filter(|need| ["compiler", "linker"].contains(&&*need.name))
        .flat_map(|need| &need.arguments);
    let programs = chosen
        .map(String::as_str)
        .chain(["pahole", "sparse"])
        .filter(|word| !word.contains(['/', '=']) && !word.starts_with('-'));
    let mut added = Vec::new();
    for toolchain in programs.filter_map(toolchain_of) {
        let is_it =
            |given: &Toolchain| matches!(given, Toolchain::Directory(given) if canonical(given) == toolchain);
        if !added.contains(&toolchain) && !invocation.tools.iter().any(is_it) {
            added.push(toolchain);
        }
    }
    invocation.tools.extend(added.iter().cloned().map(Toolchain::Directory));
    added
}

/// Returns the directory that `program` was unpacked into, unless it is the system's.
fn toolchain_of(program: &str) -> Option<PathBuf> {
    // ccache stands on `PATH` under the compilers' names, and starts the next one there.
    let is_compiler =
        |(_, real): &(PathBuf, PathBuf)| !real.ends_with("ccache") && !real.ends_with("sccache");
    let (found, real) = which::which_all(program)
        .ok()?
        .filter_map(|found| Some((found.clone(), found.canonicalize().ok()?)))
        .find(is_compiler)?;
    let directory = if real.with_file_name(program).exists() {
        real.parent()?.to_owned()
    } else {
        found.parent()?.canonicalize().ok()?
    };
    let is_system = |path: &Path| {
        STANDARD
            .iter()
            .any(|standard| Path::new(standard).join(program).canonicalize().is_ok_and(|own| own == path))
    };
    let top = directory.parent().filter(|_| directory.ends_with("bin")).unwrap_or(&directory);
    (!is_system(&real)).then(|| top.to_owned())
}
