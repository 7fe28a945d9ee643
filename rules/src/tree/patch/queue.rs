//! Lists the patches of a directory in their order: those of its `series` file, or else all by name.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;

use crate::Problem;
use crate::input::compressed;

const SERIES: &str = "series";

/// One patch, and how to apply it.
#[derive(Clone, Default)]
pub(crate) struct Queued {
    pub(crate) file: PathBuf,
    /// How many directories to drop from each name, as in `patch -p`. Without it, 1 is tried and then 0.
    pub(crate) level: Option<usize>,
    pub(crate) is_reversed: bool,
    /// It may change nothing, as a cover letter does.
    pub(crate) may_be_empty: bool,
}

/// Returns `None` if the directory is a shadow tree.
pub(crate) fn examine(directory: &Path) -> Result<Option<Vec<Queued>>, Problem> {
    if directory.join(SERIES).is_file() {
        return read_series(directory).map(Some);
    }
    let entries = std::fs::read_dir(directory).map_err(|error| Problem::unreadable(directory, error))?;
    let mut paths: Vec<_> = entries.flatten().map(|entry| entry.path()).collect();
    paths.sort();
    let (patches, others): (Vec<_>, Vec<_>) = paths.into_iter().partition(|path| is_patch(path));
    let is_queue = !patches.is_empty() && others.iter().all(|path| is_clutter(path));
    let queued = |file| Queued { file, may_be_empty: true, ..Queued::default() };
    Ok(is_queue.then(|| patches.into_iter().map(queued).collect()))
}

fn name(path: &Path) -> &[u8] {
    path.file_name().unwrap_or_default().as_bytes()
}

/// Says whether `path` is a file that is named like a patch or a mailbox.
pub fn is_patch(path: &Path) -> bool {
    is_named_as_patch(path) && path.is_file()
}

/// Like [`is_patch`], whether or not the file exists.
pub fn is_named_as_patch(path: &Path) -> bool {
    let unpacked = compressed::SUFFIXES.iter().find_map(|suffix| name(path).strip_suffix(suffix.as_bytes()));
    let name = unpacked.unwrap_or(name(path));
    let has_suffix =
        [".patch", ".diff", ".mbox", ".mbx", ".eml"].iter().any(|suffix| name.ends_with_str(suffix));
    has_suffix && !name.starts_with(b".")
}

/// Says whether a file lies beside patches without making their directory a source tree.
fn is_clutter(path: &Path) -> bool {
    let name = name(path);
    name.starts_with(b".")
        || name.to_ascii_uppercase().starts_with(b"README")
        || ["~", ".orig", ".bak", ".cover"].iter().any(|suffix| name.ends_with_str(suffix))
}

/// Reads quilt's list: a patch on each line, with `-pN` and `-R` after it, and `#` before a comment.
fn read_series(directory: &Path) -> Result<Vec<Queued>, Problem> {
    let (series, mut queue) = (directory.join(SERIES), Vec::new());
    for (number, line) in (1..).zip(crate::read_text(&series)?.lines()) {
        let follows_space = |at: &usize| line[..*at].last().is_none_or(u8::is_ascii_whitespace);
        let line = line[..line.find_iter("#").find(follows_space).unwrap_or(line.len())].trim_ascii();
        let end = (1..line.len()).find(|&at| line[at] == b'-' && line[at - 1].is_ascii_whitespace());
        let (name, options) = line.split_at(end.unwrap_or(line.len()));
        let file = directory.join(OsStr::from_bytes(name.trim_ascii()));
        let (mut queued, mut words) =
            (Queued { file, may_be_empty: true, ..Queued::default() }, options.fields());
        while let Some(word) = words.next() {
            let level = match word {
                b"-R" | b"--reverse" => {
                    queued.is_reversed = true;
                    continue;
                }
                b"-pab" => Some(&b"1"[..]),
                b"-p" | b"--strip" => words.next(),
                _ => word.strip_prefix(b"-p").or(word.strip_prefix(b"--strip=")),
            };
            queued.level =
                Some(level.and_then(|level| level.to_str().ok()?.parse().ok()).ok_or_else(|| {
                    Problem::new(
                        format_args!("{}:{number} has an option that kbh does not know", series.display()),
                        format_args!("it reads: {}", line.as_bstr()),
                        "a patch's name may be followed by -pN and -R",
                    )
                })?);
        }
        queue.extend((!name.is_empty()).then_some(queued));
    }
    Ok(queue)
}
