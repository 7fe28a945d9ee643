//! Released functions that kbh itself no longer calls. Most of them guess from names which files are outputs.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use bstr::ByteSlice;

use crate::gnu_make::command::Command;
use crate::gnu_make::make::{self, Environment};
use crate::kernel::external::{OUTPUT_NOTE, SYMBOL_LIST, check_directory};
use crate::kernel::goals;
use crate::kernel::project::Project;
use crate::shell::programs;
use crate::tree::patch::mail::Position;
use crate::tree::patch::queue::Queued;
use crate::tree::series::Patch;
use crate::tree::shadow;
use crate::{Node, Problem};

impl Project {
    /// Like [`Self::scan_without`]. It leaves out `hidden`, and whatever looks like a product.
    pub fn scan(directory: &Path, wanted: &[PathBuf], hidden: &[PathBuf]) -> Result<Self, Problem> {
        let hidden = [hidden, &noted_outputs(directory)].concat();
        Self::scan_without(directory, wanted, &|path| {
            let is_neighbours_symbols = path.ends_with(SYMBOL_LIST) && !path.starts_with(directory);
            !is_neighbours_symbols && (hidden.iter().any(|own| own == path) || is_product(path))
        })
    }
}

impl Patch {
    /// Says whether the text holds a mail, be it after some other lines. No line of a hunk begins like a header.
    pub fn is_mail(&self) -> bool {
        self.text
            .lines()
            .any(|line| line.get(..8).is_some_and(|start| start.eq_ignore_ascii_case(b"Subject:")))
    }

    /// Returns the patch that one mail of this file has, given its decoded `text`. A cover letter or a reply has none.
    pub fn part(&self, text: Vec<u8>) -> Self {
        let queued = Queued { may_be_empty: true, ..self.queued.clone() };
        Self { queued, text, subject: None, position: Position::After(0) }
    }
}

/// Says whether a path of the object tree is named like a kernel image, a module or a device tree.
pub fn is_binary(path: &[u8]) -> bool {
    let has_suffix = [".ko", ".dtb", ".dtbo"].iter().any(|suffix| path.ends_with_str(suffix));
    path == b"vmlinux" || has_suffix || path.starts_with(b"arch/") && goals::is_final(path)
}

/// Lists what the canonical `directory` holds. It leaves out `hidden`, and the products of a plain make
/// there, which make would take to be up to date.
pub fn sources(directory: &Path, hidden: &[PathBuf]) -> Result<Vec<(PathBuf, Node)>, Problem> {
    check_directory(directory)?;
    let mut found = shadow::walk(directory, hidden)?;
    found.retain(|(path, _)| !is_product(&directory.join(path)));
    Ok(found)
}

/// Lists the files that the second release's `kbh make` has written into a module's `directory`. Its note has a NUL after
/// each path, and no digests.
pub fn noted_outputs(directory: &Path) -> Vec<PathBuf> {
    let note = std::fs::read(directory.join(OUTPUT_NOTE)).unwrap_or_default();
    // A later note is a CBOR map, whose first field has this name.
    let note = if note.starts_with(b"\xa2fformat") { &[][..] } else { &note };
    let paths = note.split(|&byte| byte == 0).map(|name| Path::new(OsStr::from_bytes(name)));
    let is_inside = |path: &&Path| path.components().all(|part| matches!(part, Component::Normal(_)));
    paths
        .filter(|path| path.file_name().is_some())
        .filter(is_inside)
        .map(|path| directory.join(path))
        .collect()
}

/// Says whether a host file looks like one that Kbuild has made.
pub fn is_product(file: &Path) -> bool {
    // A shipped object has an empty command file, or none.
    let is_written = |file: &Path| file.metadata().is_ok_and(|meta| meta.len() > 0);
    let name = file.file_name().unwrap_or_default().as_bytes();
    let own = file.with_file_name(OsStr::from_bytes(&[b".", name, b".cmd"].concat()));
    let is_command_file = name.starts_with(b".") && name.ends_with(b".cmd") && is_written(file);
    let endings = [".ko", ".mod", ".mod.c", "modules.order", SYMBOL_LIST];
    is_command_file || is_written(&own) || endings.iter().any(|ending| name.ends_with(ending.as_bytes()))
}

/// Undoes [`make::remove_scheduling`], for a command that will start make with `jobs` jobs.
pub fn add_scheduling(environment: &mut Environment, jobs: usize, keep_going: bool) {
    make::add_flags(environment, &format!("-j{jobs}"), keep_going);
}

impl Command {
    /// For a command of known programs, says whether none of them looks at how many links a file has.
    pub fn ignores_link_counts(&self) -> bool {
        self.outside_shell().all(|words| !programs::may_count_links(programs::name(&words[0].text)))
    }
}
