//! The sources of a module outside the kernel tree.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::Problem;
pub use crate::compat::{is_product, noted_outputs, sources};

/// The directory of the object tree in which external modules are built. Kbuild writes beside their
/// sources, so it is given copies.
pub const FOLDER: &str = "extmod";

/// The name in [`FOLDER`] for the module in `directory`, with nothing that make would split or expand.
pub fn name(directory: &Path) -> String {
    let given = directory.file_name().map_or(&b"module"[..], OsStr::as_bytes);
    let plain =
        |&byte: &u8| if byte.is_ascii_alphanumeric() || b"-.".contains(&byte) { byte.into() } else { '_' };
    given.iter().map(plain).collect()
}

/// Says whether `M=` could name the host's `directory`.
pub fn is_module(directory: &Path) -> bool {
    ["Kbuild", "Makefile"].iter().any(|name| directory.join(name).is_file())
}

pub(crate) fn check_directory(directory: &Path) -> Result<(), Problem> {
    if is_module(directory) {
        return Ok(());
    }
    Err(Problem::new(
        format_args!("M={} is not a module's directory", directory.display()),
        "there is no Kbuild or Makefile in it",
        "name the directory whose Kbuild file says obj-m",
    ))
}

/// The file in which modpost lists the symbols that a kernel or a module exports.
pub const SYMBOL_LIST: &str = "Module.symvers";

/// The file in a module's directory that notes what `kbh make` has written there. It is
/// named like one of Kbuild's command files, so that `make clean` and `.gitignore` know it.
pub const OUTPUT_NOTE: &str = ".kbh-outputs.cmd";

/// Says whether a file of a source tree, or of its object tree, is one of those that make up a kernel's headers:
/// what a module's build reads, apart from the kernel itself and its signing key.
pub fn is_of_headers(path: &Path) -> bool {
    let parts: Vec<_> = path.iter().map(OsStr::as_bytes).collect();
    let has_suffix = |suffixes: &[&str]| {
        parts.last().is_some_and(|name| suffixes.iter().any(|end| name.ends_with(end.as_bytes())))
    };
    match parts[..] {
        [b"Makefile" | b"Kbuild" | b".config" | b"Module.symvers" | b"System.map"] => true,
        [b"arch", _, b"lib", b"crtsavres.o"] => true,
        _ if has_suffix(&[".o", ".a", ".cmd"]) => false,
        [b"include" | b"scripts", _, ..] | [b"arch", _, b"include" | b"scripts", _, ..] => true,
        [b"tools", .., b"objtool" | b"resolve_btfids"] => true,
        [b"arch", _, name] => name.starts_with(b"Makefile") || name.starts_with(b"Kbuild"),
        [b"arch", .., b"Platform" | b"module.lds"] => true,
        [b"rust", _] => has_suffix(&[".rmeta", ".so"]),
        _ => false,
    }
}
