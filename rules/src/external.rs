//! The sources of a module outside the kernel tree.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::{Node, Problem, shadow};

/// The folder of the object tree in which external modules are built. Kbuild writes beside their
/// sources, so it is given copies.
pub const FOLDER: &str = "extmod";

/// The name in [`FOLDER`] for the module in `folder`, with nothing that make would split or expand.
pub fn name(folder: &Path) -> String {
    let given = folder.file_name().map_or(&b"module"[..], OsStr::as_bytes);
    let plain =
        |&byte: &u8| if byte.is_ascii_alphanumeric() || b"-.".contains(&byte) { byte.into() } else { '_' };
    given.iter().map(plain).collect()
}

/// Lists what the canonical `folder` holds. It leaves out `hidden`, and the products of a plain make
/// there, which make would take to be up to date.
pub fn sources(folder: &Path, hidden: &[PathBuf]) -> Result<Vec<(PathBuf, Node)>, Problem> {
    if !["Kbuild", "Makefile"].iter().any(|name| folder.join(name).is_file()) {
        return Err(Problem::new(
            format_args!("M={} is not a module's folder", folder.display()),
            "there is no Kbuild or Makefile in it",
            "name the folder whose Kbuild file says obj-m",
        ));
    }
    let mut found = shadow::walk(folder, hidden)?;
    found.retain(|(path, _)| !is_product(&folder.join(path)));
    Ok(found)
}

/// Whether Kbuild made this host file.
pub fn is_product(file: &Path) -> bool {
    // A shipped object has an empty command file, or none.
    let is_written = |file: &Path| file.metadata().is_ok_and(|meta| meta.len() > 0);
    let name = file.file_name().unwrap_or_default().as_bytes();
    let own = file.with_file_name(OsStr::from_bytes(&[b".", name, b".cmd"].concat()));
    let is_command_file = name.starts_with(b".") && name.ends_with(b".cmd") && is_written(file);
    let endings = [".ko", ".mod", ".mod.c", "modules.order", "Module.symvers"];
    is_command_file || is_written(&own) || endings.iter().any(|ending| name.ends_with(ending.as_bytes()))
}
