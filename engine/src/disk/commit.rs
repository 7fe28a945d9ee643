//! Asks git which commit a base tree is, for a release's provenance and for `--stamp`.

use std::ffi::OsStr;
use std::path::Path;
use std::process::Command;

use bstr::ByteSlice;
use kbh_rules::Problem;

use crate::disk::git;

/// The git commit that a base tree is a checkout of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Commit {
    pub id: String,
    /// A tracked file has been changed since.
    pub is_dirty: bool,
}

impl Commit {
    /// Returns the commit that `revision` names, or that `source` is a checkout of, with its time in seconds since 1970.
    pub(crate) fn of_tree(source: &Path, revision: Option<&OsStr>) -> Result<(Self, String), Problem> {
        let refuse = |why: &str| {
            let what = format_args!("there is no git revision for {}", source.display());
            Problem::new(what, why, "build from a git checkout")
        };
        let ask = |git: &mut Command| match git::run(git) {
            Ok(answer) => answer.map_err(|why| refuse(&why)),
            Err(error) => Err(refuse(&error.to_string())),
        };
        if revision.is_none() && ask(git::command(source).args(["ls-tree", "HEAD", "."]))?.is_empty() {
            return Err(refuse("the repository around it does not track it"));
        }
        let log = ["log", "-1", "--no-show-signature", "--format=%H %ct", "--end-of-options"];
        let line = ask(git::command(source).args(log).arg(revision.unwrap_or(OsStr::new("HEAD"))).arg("--"))?;
        let line = line.trim().to_str_lossy();
        let (id, time) = line.split_once(' ').ok_or_else(|| refuse("it has no commit"))?;
        let status = ["status", "--porcelain", "--untracked-files=no", "."];
        let is_dirty = revision.is_none() && !ask(git::command_with_index(source).args(status))?.is_empty();
        Ok((Self { id: id.into(), is_dirty }, time.into()))
    }
}

impl std::fmt::Display for Commit {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}{}", self.id, if self.is_dirty { ", with uncommitted changes" } else { "" })
    }
}
