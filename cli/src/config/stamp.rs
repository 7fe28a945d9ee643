//! What git says of the base tree: its commit for a release, and for `--stamp` a version and a timestamp. git runs
//! outside the sandbox.

use std::ffi::OsStr;
use std::path::Path;
use std::process::{Command, Stdio};

use kbh_engine::release::Commit;
use kbh_engine::{Problem, Settings};

const VARIABLE: &str = "LOCALVERSION=";

/// Returns the commit that `settings` name, or that their source is a checkout of, if there is one.
pub(crate) fn commit(settings: &Settings) -> Option<Commit> {
    Some(commit_and_date(settings).ok()?.0)
}

/// The revision of `settings` must be pinned.
fn commit_and_date(settings: &Settings) -> Result<(Commit, String), Problem> {
    let (source, revision) = (&settings.source, settings.revision().map(OsStr::to_string_lossy));
    if revision.is_none() && git(source, &["ls-tree", "HEAD", "."])?.is_empty() {
        return Err(unstamped(source, "the repository around it does not track it"));
    }
    let commit = revision.as_deref().unwrap_or("HEAD");
    let commit = git(source, &["log", "-1", "--no-show-signature", "--format=%H %ct", commit, "--"])?;
    let (id, date) = commit.trim().split_once(' ').ok_or_else(|| unstamped(source, "it has no commit"))?;
    let is_dirty = revision.is_none()
        && !git(source, &["status", "--porcelain", "--untracked-files=no", "."])?.is_empty();
    Ok((Commit { id: id.into(), is_dirty }, date.into()))
}

/// Adds `-g` and the revision to `LOCALVERSION`, with `-dirty` if a tracked file has changed.
pub(crate) fn apply(settings: &mut Settings) -> Result<(), Problem> {
    let (Commit { id, is_dirty }, date) = commit_and_date(settings)?;
    let stamp = format!("-g{id:.12}{}", if is_dirty { "-dirty" } else { "" });
    let own =
        settings.variables.iter().rfind(|word| word.as_encoded_bytes().starts_with(VARIABLE.as_bytes()));
    let mut variable = own.cloned().unwrap_or_else(|| VARIABLE.into());
    // A command that goes on from a stamped build has inherited it.
    if !variable.as_encoded_bytes().ends_with(stamp.as_bytes()) {
        variable.push(stamp);
        settings.variables.push(variable);
    }
    settings.source_date_epoch = Some(date.into());
    Ok(())
}

fn git(source: &Path, arguments: &[&str]) -> Result<String, Problem> {
    let mut git = Command::new("git");
    // It would otherwise refresh its index, and a source tree is never written.
    git.arg("--no-optional-locks").arg("-C").arg(source).args(arguments).stdin(Stdio::null());
    git.env_remove("GIT_DIR").env_remove("GIT_WORK_TREE").env_remove("GIT_INDEX_FILE");
    match git.output() {
        Ok(output) if output.status.success() => Ok(String::from_utf8_lossy(&output.stdout).into_owned()),
        Ok(output) => Err(unstamped(source, String::from_utf8_lossy(&output.stderr).trim())),
        Err(error) => Err(unstamped(source, &format!("git cannot be run: {error}"))),
    }
}

fn unstamped(source: &Path, why: &str) -> Problem {
    Problem::new(
        format_args!("--stamp finds no git revision for {}", source.display()),
        why,
        "build from a git checkout, or give LOCALVERSION= and SOURCE_DATE_EPOCH yourself",
    )
}
