//! Lays a patch, or a series of patches, over the trees below it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use bstr::ByteSlice;
use diffy::patch_set::{FileMode, FileOperation, FilePatch, ParseOptions, PatchKind, PatchSet};

use crate::lineage::Lineage;
use crate::merged::absolute;
use crate::{Merged, Node, Problem, Role};

pub(crate) const SERIES: &str = "series";

/// Follows quilt's `series`: one patch a line, with an optional `-pN`, and `#` comments.
pub(crate) fn apply_series(merged: &mut Merged, folder: &Path) -> Result<(), Problem> {
    for line in crate::read_text(&folder.join(SERIES))?.lines() {
        let line = line[..line.find(" #").unwrap_or(line.len())].trim_ascii();
        if line.is_empty() || line.starts_with(b"#") {
            continue;
        }
        let with_level = line
            .rsplit_once_str(" -p")
            .and_then(|(name, level)| Some((name.trim_ascii(), Some(level.to_str().ok()?.parse().ok()?))));
        let (name, level) = with_level.unwrap_or((line, None));
        apply_file(merged, &folder.join(OsStr::from_bytes(name)), level)?;
    }
    Ok(())
}

/// Applies one patch. `level` is the number of folders to drop from the names, as in `patch -p`. Without
/// it, 1 is tried and then 0.
pub(crate) fn apply_file(merged: &mut Merged, source: &Path, level: Option<usize>) -> Result<(), Problem> {
    let text = std::fs::read(source).map_err(|error| Problem::unreadable(source, error))?;
    let is_git = text.lines().any(|line| line.starts_with(b"diff --git "));
    let options = if is_git { ParseOptions::gitdiff() } else { ParseOptions::unidiff() };
    let files = PatchSet::parse_bytes(&text, options).collect::<Result<Vec<_>, _>>().map_err(|error| {
        Problem::new(
            format_args!("{} is not a patch that kbh can read", source.display()),
            error,
            "a shadow is a folder, or the output of `git format-patch`, `git diff` or `diff -u`",
        )
    })?;
    let patch = Patch { source, text: &text, levels: level.map_or(vec![1, 0], |level| vec![level]) };
    files.iter().try_for_each(|file| patch.apply(merged, file))
}

struct Patch<'a> {
    source: &'a Path,
    text: &'a [u8],
    levels: Vec<usize>,
}

impl Patch<'_> {
    fn apply(&self, merged: &mut Merged, file: &FilePatch<'_, [u8]>) -> Result<(), Problem> {
        let (from, to) = self.ends(merged, file)?;
        let mut old = (Vec::new(), false);
        if let Some(from) = &from {
            merged.fold_extensions(from)?;
            old = match merged.node(from) {
                Some(Node::Link(target)) => (target.as_os_str().as_bytes().to_vec(), false),
                _ => merged.read(from)?.ok_or_else(|| self.failure(from, "no lower tree holds that file"))?,
            };
        }
        let Some(subject) = to.as_ref().or(from.as_ref()) else { return Ok(()) };
        if to != from && to.as_ref().is_some_and(|to| merged.exists(to)) {
            return Err(self.failure(subject, "it adds that file, but a lower tree holds it already"));
        }
        let content = match file.patch() {
            PatchKind::Text(patch) => diffy::apply_bytes(&old.0, patch).map_err(|error| {
                // The library gives the hunk's number only in its message.
                let number: usize =
                    error.to_string().rsplit('#').next().and_then(|n| n.parse().ok()).unwrap_or(1);
                let line = patch.hunks().get(number - 1).map_or(1, |hunk| hunk.old_range().start());
                self.failure(
                    subject,
                    format_args!("hunk {number} does not match {}:{line}", subject.display()),
                )
            })?,
            PatchKind::Binary(_) if to.is_none() => Vec::new(),
            PatchKind::Binary(patch) => patch.apply(&old.0).map_err(|error| self.failure(subject, error))?,
        };
        let was_link = from.as_ref().is_some_and(|from| matches!(merged.node(from), Some(Node::Link(_))));
        let below = from.as_ref().map(|from| Box::new(merged.take_lineage(from)));
        let is_copy = file.operation().is_copy();
        if let Some(from) = from.as_ref().filter(|&from| to.as_ref() != Some(from) && !is_copy) {
            merged.credit(from, Role::Deletes, self.source);
            merged.delete(from);
        }
        if let Some(to) = &to {
            merged.credit(
                to,
                if from.as_ref() == Some(to) { Role::Patches } else { Role::Provides },
                self.source,
            );
            let lineage =
                Lineage::Patched { patch: absolute(self.source), below, old: old.0, new: content.clone() };
            merged.lineages.insert(to.clone(), lineage);
            let node = match file.new_mode() {
                mode if mode.map_or(was_link, |mode| *mode == FileMode::Symlink) => {
                    Node::Link(OsStr::from_bytes(&content).into())
                }
                mode => Node::Text {
                    content,
                    executable: mode.map_or(old.1, |mode| *mode == FileMode::Executable),
                },
            };
            merged.put(to, node);
        }
        Ok(())
    }

    /// Returns the path that a file's patch reads, and the path that it writes. A file that is added or
    /// deleted has only one.
    fn ends(
        &self,
        merged: &Merged,
        file: &FilePatch<'_, [u8]>,
    ) -> Result<(Option<PathBuf>, Option<PathBuf>), Problem> {
        let find = |names: &[&[u8]]| self.find(merged, names, &self.levels).map(Some);
        let whole = |name: &[u8]| self.find(merged, &[name], &[0]).map(Some);
        Ok(match file.operation() {
            FileOperation::Create(name) => (None, find(&[name])?),
            FileOperation::Delete(name) => (find(&[name])?, None),
            FileOperation::Modify { original, modified } => {
                let path = find(&[modified, original])?;
                let exists = |mark, name| !self.is_dated_epoch(mark, name);
                (path.clone().filter(|_| exists("--- ", original)), path.filter(|_| exists("+++ ", modified)))
            }
            FileOperation::Rename { from, to } | FileOperation::Copy { from, to } => {
                (whole(from)?, whole(to)?)
            }
        })
    }

    /// `diff -N` marks the side on which a file is missing by giving it the date of the epoch.
    fn is_dated_epoch(&self, mark: &str, name: &[u8]) -> bool {
        let header = [mark.as_bytes(), name, b"\t"].concat();
        self.text.find_iter(&header).any(|at| {
            let date = self.text[at + header.len()..].lines().next().unwrap_or_default();
            let is_empty = |range: &str| self.text[at..].lines().take(3).any(|line| line.contains_str(range));
            (date.starts_with(b"1970-01-01") || date.starts_with(b"1969-12-31"))
                && is_empty(if mark == "--- " { "@@ -0,0 " } else { " +0,0 @@" })
        })
    }

    /// Drops each number of folders in `levels` from each of `names`. Returns the first such path that
    /// exists, or else the first of all.
    fn find(&self, merged: &Merged, names: &[&[u8]], levels: &[usize]) -> Result<PathBuf, Problem> {
        let readings: Vec<PathBuf> = levels
            .iter()
            .flat_map(|&level| names.iter().map(move |name| (Path::new(OsStr::from_bytes(name)), level)))
            .map(|(name, level)| {
                name.components().skip(level).filter(|part| *part != Component::CurDir).collect()
            })
            .filter(|path: &PathBuf| path.file_name().is_some())
            .filter(|path| path.components().all(|part| matches!(part, Component::Normal(_))))
            .collect();
        let outside =
            || self.failure(Path::new(OsStr::from_bytes(names[0])), "that path is not inside the tree");
        readings.iter().find(|path| merged.exists(path)).or(readings.first()).cloned().ok_or_else(outside)
    }

    fn failure(&self, path: &Path, why: impl std::fmt::Display) -> Problem {
        Problem::new(
            format_args!("{} does not apply to {}", self.source.display(), path.display()),
            why,
            "refresh the patch against this tree, or check the order of the shadows",
        )
    }
}
