//! The checksums of an unpacked directory, by which `kbh store verify` finds that a toolchain or a commit has changed.
//!
//! Its file `checksums` has a line `DIGEST PATH` for each part: a file, or a directory with all that it holds.

use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rayon::prelude::*;
use walkdir::{DirEntry, WalkDir};

use crate::{Digest, KeyHasher, Replacement};

pub(crate) const FILE: &str = "checksums";

/// A directory that an older kbh has unpacked has none.
pub(crate) fn are_noted(directory: &Path) -> bool {
    directory.join(FILE).exists()
}

/// Notes what the `parts` of `directory` hold now. The caller must have the lock of its shelf.
pub(crate) fn note(directory: &Path, parts: &[PathBuf]) -> io::Result<()> {
    let line = |part: &PathBuf| Ok(format!("{} {}\n", digest_of(&directory.join(part))?, part.display()));
    let lines: String = parts.par_iter().map(line).collect::<io::Result<_>>()?;
    let file = directory.join(FILE);
    let text = fs::read_to_string(&file).unwrap_or_default() + &lines;
    Replacement::remove_abandoned(directory);
    Replacement::with_bytes(&file, text.as_bytes(), None)?.place_durably()
}

/// Says whether a part of `directory` holds something else than was noted. A part that is missing is written again when it
/// is needed, and one that may not be read is not damaged for that.
pub(crate) fn have_changed(directory: &Path) -> bool {
    let Ok(text) = fs::read(directory.join(FILE)) else { return false };
    let text = String::from_utf8_lossy(&text);
    let has_changed = |(noted, part): (&str, &str)| {
        digest_of(&directory.join(part)).is_ok_and(|digest| digest.to_string() != noted)
    };
    !text.ends_with('\n') || text.par_lines().any(|line| line.split_once(' ').is_none_or(has_changed))
}

fn digest_of(top: &Path) -> io::Result<Digest> {
    let walk = WalkDir::new(top).follow_root_links(false).sort_by_file_name();
    let entries: Vec<_> = walk.into_iter().collect::<Result<_, _>>()?;
    let of_entry = |entry: &DirEntry| {
        let (path, kind, mut hasher) = (entry.path(), entry.file_type(), KeyHasher::new("unpacked"));
        hasher.bytes(path.strip_prefix(top).unwrap_or(path).as_os_str().as_bytes());
        if kind.is_symlink() {
            hasher.bytes(path.read_link()?.as_os_str().as_bytes());
        } else if kind.is_file() {
            let is_executable = entry.metadata()?.mode() & 0o100 != 0;
            hasher.number(is_executable.into()).digest(&Digest::of_reader(File::open(path)?)?);
        }
        Ok(*hasher.finish().as_bytes())
    };
    Ok(Digest::of(entries.par_iter().map(of_entry).collect::<io::Result<Vec<_>>>()?.as_flattened()))
}
