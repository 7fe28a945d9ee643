//! Decides what becomes of a file that is not kbh's, when make would replace or remove it.
//!
//! Plain make leaves thousands of files that nobody wants to keep, and only times tell those from an edit. So a file that
//! merely seems to be plain make's is moved into the store's `replaced/`, where it is out of the way and not lost.

use std::fs;
use std::io;
use std::os::unix::fs::{DirBuilderExt, symlink};
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use kbh_rules::kbuild;
use rayon::prelude::*;

use crate::build::Build;
use crate::disk::directory::{self, OutputDirectory};
use crate::disk::fingerprint::{Fingerprint, Tick};
use crate::model::path;
use crate::model::report::Reporter;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    /// It is plain make's, or it is empty.
    Discard,
    /// It seems to be plain make's.
    Archive,
    /// It seems to be plain make's if the tree's `clean` or `mrproper` would remove it, and is otherwise to be kept.
    ArchiveIfRemovable,
    /// It may be the user's work.
    Keep,
}

/// What is known of plain make's work in one directory.
pub(super) struct PlainMake<'a> {
    build: &'a Build<'a>,
    files: &'a OutputDirectory,
    /// Some of its command files are there now.
    has_run: bool,
}

impl<'a> PlainMake<'a> {
    /// Looks for command files among the paths `others`, which are not kbh's, and notes the time of the newest.
    pub(super) fn find(build: &'a Build<'a>, files: &'a OutputDirectory, others: &[&[u8]]) -> Self {
        let newest = others.par_iter().filter_map(|path| time_of_command_file(files, path)).max();
        let mut owned = files.owned.write();
        owned.plain_make_until = owned.plain_make_until.max(newest);
        Self { build, files, has_run: newest.is_some() }
    }

    /// With `is_output`, this build makes `path`.
    pub(super) fn fate(&self, path: &[u8], is_output: bool) -> Fate {
        let (host, owned) = (self.files.host(path), self.files.owned.read());
        let Some(meta) = host.symlink_metadata().ok().filter(|meta| !meta.is_dir()) else {
            return Fate::Keep;
        };
        let (print, start, spec) = (Fingerprint::of(&meta), directory::start_of(&host), self.build.spec());
        let time = print.modified;
        // A command file shares the fate of its target.
        let target = kbuild::target_of_command_file(path);
        if owned.needed.contains_key(target.as_deref().unwrap_or(path).as_bstr()) {
            return Fate::Keep;
        } else if self.files.may_be_tracked(path) {
            return if is_output { Fate::Archive } else { Fate::Keep };
        } else if meta.len() == 0
            || time_of_command_file(self.files, path).is_some()
            || spec.external.as_ref().is_some_and(|module| module.of_other_builds.contains(&host))
        {
            return Fate::Discard;
        }
        // Kbuild writes a command file right after its target, so an edit makes the target the newer one. A file that is
        // moved there keeps its modification time, but gets a new change time.
        let command_file = kbuild::command_file_of(path);
        if let Some(noted) = command_file_at(self.files, &command_file).filter(|_| self.has_run) {
            let before_lending = self.build.out().time_before_lending(&command_file);
            if time <= before_lending.unwrap_or(noted.modified) {
                let is_untouched = print.changed <= before_lending.unwrap_or(noted.changed);
                return if is_untouched && directory::is_binary(&start) {
                    Fate::Discard
                } else {
                    Fate::Archive
                };
            }
        }
        let has_sources = spec.is_in_tree() || self.files.root != spec.root();
        match owned.plain_make_until {
            Some(until) if time > until => Fate::Keep,
            Some(_) if kbuild::is_dependency_file(path) => Fate::Discard,
            // Kbuild's `mrproper` forgets some of the programs that it has built.
            Some(_) if has_sources && !start.starts_with(b"\x7fELF") => Fate::ArchiveIfRemovable,
            Some(_) => Fate::Archive,
            None if spec.mode.as_make && time <= owned.since => Fate::ArchiveIfRemovable,
            None => Fate::Keep,
        }
    }
}

/// Returns the modification time of `path`, if Kbuild has noted a command in it.
pub(super) fn time_of_command_file(files: &OutputDirectory, path: &[u8]) -> Option<i64> {
    command_file_at(files, path).map(|print| print.modified)
}

fn command_file_at(files: &OutputDirectory, path: &[u8]) -> Option<Fingerprint> {
    kbuild::target_of_command_file(path)?;
    let host = files.host(path);
    Fingerprint::at(&host).filter(|_| kbuild::notes_command(&directory::start_of(&host)))
}

/// Moves the files at the canonical `hosts` into the store, and says so. Returns those that could not be moved.
pub(super) fn archive(build: &Build<'_>, hosts: Vec<PathBuf>) -> Vec<PathBuf> {
    if hosts.is_empty() {
        return hosts;
    }
    let Ok(directory) = build.store().make_directory("replaced") else { return hosts };
    let archive = directory.join(format!("{}-{}", Tick::now().nanoseconds(), std::process::id()));
    let (moved, left): (Vec<_>, Vec<_>) =
        hosts.into_iter().partition(|host| move_into(&archive, host).is_ok());
    if let Some(named) = path::first_and_count(&moved) {
        build
            .reporter()
            .note(&format!("make would not keep {named}; the old content is in {}", archive.display()));
    }
    left
}

fn move_into(archive: &Path, host: &Path) -> io::Result<()> {
    let to =
        archive.join(crate::settings::canonical(&host.with_file_name("")).strip_prefix("/").unwrap_or(host));
    // Others may share the store, but not these files.
    fs::DirBuilder::new().recursive(true).mode(0o700).create(&to)?;
    let to = to.join(host.file_name().unwrap_or_default());
    if to.symlink_metadata().is_ok() {
        return Err(io::ErrorKind::AlreadyExists.into());
    }
    fs::rename(host, &to).or_else(|_| {
        match host.read_link() {
            Ok(target) => symlink(target, &to)?,
            Err(_) => fs::copy(host, &to).and_then(|_| fs::File::open(&to)?.sync_all())?,
        }
        fs::remove_file(host)
    })
}
