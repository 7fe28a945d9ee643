//! Finds the real file that holds a line of the merged tree, through extensions and patches.

use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use diffy::Line;

/// How a file of the merged tree was put together.
#[derive(Debug)]
pub(crate) enum Lineage {
    File(PathBuf),
    /// The file is several parts in a row. Each comes with the number of its lines.
    Joined(Vec<(usize, Lineage)>),
    Patched {
        patch: PathBuf,
        /// The lineage of the file before the patch. It is `None` if the patch adds the file.
        below: Option<Box<Lineage>>,
        old: Vec<u8>,
        new: Vec<u8>,
    },
}

impl Lineage {
    /// The file that all the others extend or patch.
    pub(crate) fn main_file(&self) -> Option<&Path> {
        match self {
            Self::File(file) => Some(file),
            Self::Joined(parts) => {
                let is_extension = |file: &Path| file.extension().is_some_and(|suffix| suffix == "prepend");
                parts.iter().filter_map(|(_, part)| part.main_file()).find(|file| !is_extension(file))
            }
            Self::Patched { patch, below, .. } => {
                below.as_ref().map_or(Some(patch), |below| below.main_file())
            }
        }
    }

    /// Returns the real file and line of a line of `path`. Lines count from 1. A line that a patch adds is
    /// found in the patch.
    pub(crate) fn locate(&self, path: &Path, mut line: usize) -> Option<(&Path, usize)> {
        match self {
            Self::File(file) => Some((file, line)),
            Self::Joined(parts) => {
                let ((_, last), earlier) = parts.split_last()?;
                for (lines, part) in earlier {
                    if line <= *lines {
                        return part.locate(path, line);
                    }
                    line -= lines;
                }
                last.locate(path, line)
            }
            Self::Patched { patch, below, old, new } => match before_change(old, new, line) {
                Before::Line(line) => below.as_ref()?.locate(path, line),
                Before::Added { text, twins } => {
                    let whole = std::fs::read(patch).ok()?;
                    let name = path.as_os_str().as_encoded_bytes();
                    let is_header = |row: &[u8]| row.starts_with(b"+++ ") && row.contains_str(name);
                    let rows = (1..).zip(whole.lines()).skip_while(|(_, row)| !is_header(row)).skip(1);
                    let mut same = rows.filter(|(_, row)| row.strip_prefix(b"+") == Some(&text));
                    Some((patch, same.nth(twins).map_or(1, |(number, _)| number)))
                }
            },
        }
    }
}

enum Before {
    Line(usize),
    /// The line was added, after `twins` other added lines with the same text.
    Added {
        text: Vec<u8>,
        twins: usize,
    },
}

/// Returns the number that `line` of `new` has in `old`, unless it is not there.
pub(crate) fn line_before(old: &[u8], new: &[u8], line: usize) -> Option<usize> {
    if let Before::Line(line) = before_change(old, new, line) { Some(line) } else { None }
}

/// Finds out what `line` of `new` was in `old`.
fn before_change(old: &[u8], new: &[u8], line: usize) -> Before {
    let difference = diffy::create_patch_bytes(old, new);
    let (mut added, mut removed) = (Vec::new(), 0);
    for hunk in difference.hunks() {
        let mut at = hunk.new_range().start();
        for row in hunk.lines() {
            match row {
                _ if at > line => break,
                Line::Delete(_) => removed += 1,
                Line::Context(_) => at += 1,
                Line::Insert(text) if at == line => {
                    let twins = added.iter().filter(|earlier| *earlier == text).count();
                    return Before::Added { text: text.lines().next().unwrap_or_default().to_vec(), twins };
                }
                Line::Insert(text) => {
                    added.push(*text);
                    at += 1;
                }
            }
        }
    }
    Before::Line((line + removed).saturating_sub(added.len()))
}
