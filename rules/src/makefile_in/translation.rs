//! The global makefile while it is being written, with what must be remembered until its end.

use std::collections::BTreeSet;
use std::path::PathBuf;

use bstr::{BString, ByteSlice};

use crate::Merged;

/// A line of a file, which is known by its index.
#[derive(Clone, Copy, Default)]
pub(super) struct Place {
    pub(super) file: usize,
    pub(super) line: usize,
}

pub(super) struct Translation<'t> {
    pub(super) tree: &'t Merged,
    pub(super) arch: BString,
    pub(super) files: Vec<PathBuf>,
    /// The directory of the file that is being read. It is empty for the top, and otherwise ends in a slash.
    pub(super) here: Vec<u8>,
    pub(super) place: Place,
    pub(super) lines: Vec<(Vec<u8>, Place)>,
    /// The place of each command. Its index is the number under which the makefile takes that command's
    /// notes.
    pub(super) commands: Vec<Place>,
    /// Objects and the like that `$(objfile)` names, which may need a rule though nothing selects them.
    pub(super) mentioned: BTreeSet<Vec<u8>>,
    /// The base targets whose lists of objects some line uses, each with the place of that line.
    pub(super) listed: Vec<(Vec<u8>, Place)>,
    /// All the base targets that exist.
    pub(super) labels: BTreeSet<Vec<u8>>,
    /// Shadowed files that `$(srcfile_base)` names.
    pub(super) uncovered: BTreeSet<PathBuf>,
    pub(super) temporaries: BTreeSet<Vec<u8>>,
    pub(super) has_setup: bool,
    pub(super) warnings: Vec<String>,
}

impl Translation<'_> {
    /// Ends a recipe with a line that removes the files which `$(tmpfile)` has named in it.
    pub(super) fn remove_temporaries(&mut self) {
        let files = bstr::join(" ", std::mem::take(&mut self.temporaries));
        if !files.is_empty() {
            self.emit(&[b"\t@rm -f ", &files]);
        }
    }

    /// Adds the joined `parts` to the global makefile, as lines that stem from the current place.
    pub(super) fn emit(&mut self, parts: &[&[u8]]) {
        let (text, place) = (parts.concat(), self.place);
        self.lines.extend(text.split_str("\n").map(|line| (line.to_vec(), place)));
    }
}
