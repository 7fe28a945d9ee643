//! Answers `impact`: whether a change reaches a build, and what that would cost. The command asks it of every variant.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use kbh_rules::command::Kind;
use kbh_rules::config;
use serde::Serialize;

use crate::disk::git;
use crate::model::error::{Error, Result};
use crate::query::deps::Change;
use crate::query::inquiry::Inquiry;
use crate::settings::canonical;

/// What a change would do to one build.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Impact {
    /// An action or make depends on the change.
    pub reached: bool,
    /// How many compiles do.
    pub compiles: usize,
    /// How many actions may run, and how long they took when they last did.
    pub actions: usize,
    pub milliseconds: u64,
    /// make would plan again, and may ask for actions that are not counted here.
    pub replans: bool,
    /// The value of each symbol in the change. One that the configuration does not mention is left out.
    pub symbols: BTreeMap<String, String>,
}

impl Inquiry {
    /// Works out the effect of a change to all of `names`, which are files, directories and `CONFIG_` symbols.
    pub fn impact(&self, names: &[OsString]) -> Result<Impact> {
        let change = Change::of(self.locator()?, &Vec::from_iter(names.iter().map(OsString::as_os_str)));
        let config = self.blob(self.ledger.last.as_ref().and_then(|run| run.config));
        let values = config::values(&config);
        let value = |symbol: &String| {
            let is_off = || config.contains_str(format!("# {symbol} is not set"));
            Some((symbol.clone(), values.get(symbol).cloned().or_else(|| is_off().then(|| "n".into()))?))
        };
        let symbols = change.symbols.iter().filter_map(value).collect();
        let reached = self.reached_by(&change)?;
        let is_compile = |at: &&usize| matches!(self.action(**at).kind, Kind::Compile | Kind::Assemble);
        Ok(Impact {
            reached: reached.replans || !reached.direct.is_empty(),
            compiles: reached.direct.iter().filter(is_compile).count(),
            actions: reached.all.len(),
            milliseconds: self.reach(reached.all).milliseconds,
            replans: reached.replans,
            symbols,
        })
    }

    /// Fails unless `name` is a symbol, or a path that exists or that the build has looked for.
    pub fn check_known(&self, name: &OsStr) -> Result<()> {
        let is_there = self
            .locator()?
            .readings(name.as_ref())
            .iter()
            .any(|path| self.locator().is_ok_and(|locator| locator.host(path).exists()));
        if is_there { Ok(()) } else { self.rdeps(name, false).map(drop) }
    }

    /// Lists what differs from git's `HEAD` in the build's sources, shadows and configuration files, as names for
    /// [`Self::impact`].
    pub fn uncommitted(&self) -> Result<Vec<OsString>> {
        let (invocation, sources) = (self.invocation()?, &self.locator()?.sources);
        let source = Some(&invocation.source).filter(|_| invocation.revision.is_none());
        let fragments = invocation.config.iter().filter(|item| item.is_file());
        let (mut files, mut is_tracked) = (Vec::new(), false);
        for tree in source.into_iter().chain(&invocation.shadows).chain(fragments.clone()) {
            let changed = uncommitted_in(&canonical(tree))?;
            is_tracked |= changed.is_some();
            files.extend(changed.into_iter().flatten());
        }
        if !is_tracked && source.is_some() {
            return Err(Error::input(
                format_args!("{} has no uncommitted change to ask about", invocation.source.display()),
                "it is not in a git checkout that has a commit",
                "name the files or symbols",
            ));
        }
        let outputs = invocation.not_sources(self.store()?.path());
        files.retain(|file| outputs.iter().all(|out| !file.starts_with(out) || out == sources.source()));

        let is_changed = |part: &PathBuf| files.contains(&canonical(part));
        let patched = sources.history().filter(|(_, parts)| parts.iter().any(|(_, part)| is_changed(part)));
        let mut names = Vec::from_iter(patched.map(|(path, _)| sources.source().join(path).into_os_string()));
        for fragment in fragments.filter(|fragment| is_changed(fragment)).map(|fragment| canonical(fragment))
        {
            let (directory, name) = directory_and_name(&fragment);
            let before = git::run(git::command(directory).arg("show").arg(Path::new("HEAD:.").join(name)))?
                .unwrap_or_default();
            let changes = config::changes(&before, &std::fs::read(&fragment).unwrap_or_default());
            names.extend(changes.into_iter().map(|(symbol, ..)| symbol.into()));
        }
        names.extend(files.into_iter().map(PathBuf::into_os_string));
        Ok(names)
    }
}

/// Returns the directory in which to ask git about the canonical `path`, and its name from there.
fn directory_and_name(path: &Path) -> (&Path, &OsStr) {
    path.parent().zip(path.file_name()).filter(|_| !path.is_dir()).unwrap_or((path, ".".as_ref()))
}

/// Lists the files at and below the canonical `path` that are changed, removed or new. Returns `None` outside a checkout.
fn uncommitted_in(path: &Path) -> Result<Option<Vec<PathBuf>>> {
    let (directory, name) = directory_and_name(path);
    let mut files = Vec::new();
    for question in
        ["diff -z --name-only --no-renames --relative HEAD", "ls-files -z --others --exclude-standard"]
    {
        let mut git = git::command_with_index(directory);
        git.arg("--literal-pathspecs").args(question.split(' ')).arg("--").arg(name);
        let Ok(answer) = git::run(&mut git)? else { return Ok(None) };
        let names = answer.split_str("\0").filter(|name| !name.is_empty());
        files.extend(names.map(|name| directory.join(OsStr::from_bytes(name))));
    }
    Ok(Some(files))
}
