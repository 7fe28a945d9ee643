//! Asks git which commit a base tree is, for a release's provenance and for `--stamp`.

use std::ffi::OsStr;
use std::process::Command;

use bstr::ByteSlice;
use kbh_rules::Problem;

use crate::disk::git;
use crate::settings::Settings;

/// The git commit that a base tree is a checkout of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Commit {
    pub id: String,
    /// A tracked file has been changed since.
    pub is_dirty: bool,
}

impl Commit {
    /// Returns the commit that `settings` name, or that their source is a checkout of, if there is one.
    pub fn of(settings: &Settings) -> Option<Self> {
        Some(Self::with_time(settings).ok()?.0)
    }

    /// Like [`Self::of`], with the commit's time in seconds since 1970, or with the reason why there is no commit.
    pub fn with_time(settings: &Settings) -> Result<(Self, String), Problem> {
        let refuse = |why: &str| {
            let what = format_args!("there is no git revision for {}", settings.source.display());
            Problem::new(what, why, "build from a git checkout")
        };
        let ask = |git: &mut Command| match git::run(git) {
            Ok(answer) => answer.map_err(|why| refuse(&why)),
            Err(error) => Err(refuse(&error.to_string())),
        };
        let (source, revision) = (&settings.source, settings.revision());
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
