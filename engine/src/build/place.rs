//! Writes outputs into a directory of the user's, be that an object tree, a source tree or a module's.
//!
//! Only kbh's own files are simply replaced. `foreign.rs` decides about any other, and one that git tracks stays.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::PathBuf;

use bstr::ByteSlice;
use kbh_store::{Digest, Replacement};
use rayon::prelude::*;
use rustc_hash::FxHashMap;

use crate::build::foreign::{self, Fate, PlainMake};
use crate::build::{Build, stand_ins, trial};
use crate::disk::directory::{OutputDirectory, Owner};
use crate::disk::fingerprint::{Fingerprint, Tick};
use crate::disk::owned::{Content, Written};
use crate::model::error::{Error, Result};
use crate::model::fact::{Entry, File, Tree};
use crate::model::path::{self, ViewPath};
use crate::objtree::{make_owned_directory, move_aside};
use crate::settings::leftovers::Standing;

/// ext4 sends a file to the disk at once if it is renamed over another. From this size on that takes long, so the old file is
/// removed first, as a linker does.
const LARGE_OUTPUT: u64 = 1 << 20;

pub(super) struct Output<'a> {
    pub(super) path: &'a ViewPath,
    /// Where it goes, from the top of the user's directory.
    pub(super) relative: &'a [u8],
    pub(super) entry: &'a Entry,
}

/// A file that is now in its place, with the fingerprint that it had just before and its digest.
type Placed<'a> = (&'a [u8], Fingerprint, Digest);

/// Writes `outputs`, in which each directory comes before what it holds, into `files`. They are noted as made by `goal`.
pub(super) fn write<'o>(
    build: &Build<'_>,
    files: &OutputDirectory,
    outputs: Vec<Output<'o>>,
    goal: Option<u32>,
) -> Result<()> {
    let is_object_tree = std::ptr::eq(files, &build.out().files);
    let lent = if is_object_tree { build.view().stage().borrowed() } else { FxHashMap::default() };
    let mut writer = Writer { build, files, is_object_tree, lent, delivered: FxHashMap::default() };
    let (directories, mut leaves): (Vec<_>, Vec<_>) =
        outputs.iter().partition(|output| *output.entry == Entry::Folder);
    let mut sources = Vec::new();
    let missing = writer.clear_way(&directories, &mut sources)?;
    // What was seen earlier may have been behind a link that has just been taken away.
    if is_object_tree && missing.is_empty() {
        writer.delivered = build.view().stage().take_delivered();
    }
    let is_blocked = |output: &Output<'_>| sources.iter().any(|source| path::within(output.relative, source));
    leaves.retain(|output| !is_blocked(output));
    let directories = Vec::from_iter(directories.into_iter().filter(|output| !is_blocked(output)));
    let leaves: Vec<_> = leaves.into_par_iter().map(|output| (output, writer.find(output))).collect();
    let those =
        |wanted: Found| leaves.iter().filter(move |(_, found)| *found == wanted).map(|&(output, _)| output);

    writer.make_room(&Vec::from_iter(those(Found::UsersFile)), those(Found::UsersCopy))?;
    sources.extend(those(Found::Source).map(|output| output.relative));
    trial::warn_of_kept_sources(build, sources.iter().map(|source| files.host(source)).collect());
    // All is noted before it is written. Otherwise a kill in between would leave files that count as the user's.
    writer.note(
        directories.into_iter().map(|output| (output, Found::Output)).chain(leaves.iter().copied()),
        goal,
    )?;

    for host in missing.iter().map(|output| files.host(output.relative)) {
        make_owned_directory(&host).map_err(Error::writing(&host))?;
    }
    let finish = |&(output, found): &(&Output<'o>, Found)| match found {
        Found::Nothing | Found::OldOutput(_) | Found::UsersFile => writer.place(output),
        Found::Output => {
            let lent = writer.lent(output).zip(output.entry.file());
            Ok(lent.map(|(print, file)| (output.relative, print, file.digest)))
        }
        Found::UsersCopy | Found::Source | Found::EqualSource => Ok(None),
    };
    let placed: Result<Vec<_>> = leaves.par_iter().map(finish).collect();
    writer.learn(&Vec::from_iter(placed?.into_iter().flatten()))
}

/// What is in the place of an output.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Found {
    Nothing,
    /// kbh has written that very output there before.
    Output,
    OldOutput(Option<Content>),
    /// Someone else has made that very output. It counts as kbh's from now on.
    UsersCopy,
    UsersFile,
    /// git tracks a file there, with other content.
    Source,
    EqualSource,
}

struct Writer<'a> {
    build: &'a Build<'a>,
    files: &'a OutputDirectory,
    /// The directory is the one that holds the stage, whose files can therefore be moved there.
    is_object_tree: bool,
    /// Those of its files that the stage has borrowed.
    lent: FxHashMap<ViewPath, (Entry, Fingerprint)>,
    /// Those that were seen while make ran. As under make, one that the user has changed since is left to the next build.
    delivered: FxHashMap<ViewPath, File>,
}

impl Writer<'_> {
    /// Takes away whatever stands in the place of one of `directories`, and returns those that must be made. It goes from
    /// the top down, so that nothing is reached through a link. A file that git tracks is added to `sources` instead.
    fn clear_way<'o>(
        &self,
        directories: &[&'o Output<'o>],
        sources: &mut Vec<&'o [u8]>,
    ) -> Result<Vec<&'o Output<'o>>> {
        if directories.par_iter().all(|output| self.is_right(output)) {
            return Ok(Vec::new());
        }
        let mut missing = Vec::new();
        for &output in directories {
            if sources.iter().any(|source| path::within(output.relative, source)) || self.is_right(output) {
                continue;
            }
            let host = self.files.host(output.relative);
            match self.files.owner(output.relative) {
                Owner::Nobody => {}
                Owner::Kbh => fs::remove_file(&host).map_err(Error::writing(&host))?,
                Owner::User => move_aside(&host, self.build.reporter())?,
                Owner::Git => {
                    sources.push(output.relative);
                    continue;
                }
            }
            missing.push(output);
        }
        Ok(missing)
    }

    fn find(&self, output: &Output<'_>) -> Found {
        let (files, content, is_right) = (self.files, Content::of(output.entry), self.is_right(output));
        let written = files.owned.read().outputs.get(output.relative.as_bstr()).copied();
        // A build with nothing to write need not ask git.
        if is_right && written.is_some_and(|written| written.has(content)) {
            return Found::Output;
        }
        match files.owner(output.relative) {
            Owner::Nobody => Found::Nothing,
            Owner::Kbh => Found::OldOutput(files.content(output.relative)),
            Owner::Git if files.content(output.relative) == Some(content) => Found::EqualSource,
            Owner::Git => Found::Source,
            Owner::User if is_right => Found::UsersCopy,
            Owner::User => Found::UsersFile,
        }
    }

    /// Saves in the note that `outputs` are made by `goal`.
    fn note<'o>(
        &self,
        outputs: impl Iterator<Item = (&'o Output<'o>, Found)>,
        goal: Option<u32>,
    ) -> Result<()> {
        let mut owned = self.files.owned.write();
        for (output, found) in
            outputs.filter(|(_, found)| !matches!(found, Found::Source | Found::EqualSource))
        {
            let (path, content) = (output.relative.as_bstr(), Content::of(output.entry));
            if let Some(written) = owned
                .outputs
                .get_mut(path)
                .filter(|written| written.content == content && found == Found::Output)
            {
                written.goal = goal;
                continue;
            }
            let former = if let Found::OldOutput(former) = found { former } else { None };
            owned.outputs.insert(path.into(), Written { content, former, goal });
            owned.removable.remove(path);
            owned.needed.remove(path);
        }
        drop(owned);
        self.files.save()
    }

    /// Makes sure that the user's files in the places of `outputs` may be replaced. `copies` are the other outputs that kbh
    /// has not written.
    fn make_room<'o>(
        &self,
        outputs: &[&'o Output<'o>],
        copies: impl Iterator<Item = &'o Output<'o>>,
    ) -> Result<()> {
        let (build, files) = (self.build, self.files);
        let others = Vec::from_iter(outputs.iter().copied().chain(copies).map(|output| output.relative));
        let plain_make = PlainMake::find(build, files, &others);
        let fate = |output: &&Output<'_>| match files.content(output.relative) {
            Some(now) if now == Content::of(output.entry) => Fate::Discard,
            _ => plain_make.fate(output.relative, true),
        };
        let fates: Vec<_> = outputs.par_iter().map(fate).collect();
        let with_fate = |wanted| {
            outputs.iter().zip(&fates).filter(move |(_, fate)| **fate == wanted).map(|(output, _)| *output)
        };
        let (removable, others) = self.by_removability(with_fate(Fate::ArchiveIfRemovable).collect())?;
        let host = |output: &Output<'_>| files.host(output.relative);
        let not_archived =
            foreign::archive(build, with_fate(Fate::Archive).chain(removable).map(host).collect());
        for host in with_fate(Fate::Keep).chain(others).map(host).chain(not_archived) {
            // An empty directory is nobody's work.
            if fs::remove_dir(&host).is_err() {
                move_aside(&host, build.reporter())?;
            }
        }
        Ok(())
    }

    /// Splits `outputs` into those at whose paths `clean` or `mrproper` would remove the user's file, and the others.
    fn by_removability<'o>(
        &self,
        outputs: Vec<&'o Output<'o>>,
    ) -> Result<(Vec<&'o Output<'o>>, Vec<&'o Output<'o>>)> {
        let spec = self.build.spec();
        if outputs.iter().all(|output| spec.is_among_sources(output.path)) {
            let is_removable = |output: &&Output<'_>| {
                spec.first_leftovers.standing(output.path) == Some(Standing::Removable)
            };
            return Ok(outputs.into_iter().partition(is_removable));
        }
        let answer =
            stand_ins::ask_kernel(self.build, outputs.iter().map(|output| output.relative.into()).collect())?;
        Ok(outputs.into_iter().partition(|output| answer.removed.contains(output.path)))
    }

    /// Returns the stage's copy of `output`, if that has the right content and may be moved.
    fn staged(&self, output: &Output<'_>) -> Option<(PathBuf, Fingerprint)> {
        let stage = self.is_object_tree.then(|| self.build.view().stage())?;
        let has_content =
            || stage.entry(output.path).as_ref() == Some(output.entry) && !stage.is_hollow(output.path);
        stage.intact(output.path).filter(|_| has_content())
    }

    /// If the stage has borrowed the user's copy of `output`, returns the fingerprint that this had with its new link.
    fn lent(&self, output: &Output<'_>) -> Option<Fingerprint> {
        self.lent.get(output.path).filter(|(entry, _)| entry == output.entry).map(|&(_, print)| print)
    }

    /// Says whether the directory has `output` already.
    fn is_right(&self, output: &Output<'_>) -> bool {
        let host = || self.files.host(output.relative);
        let is_lent = || self.lent(output).is_some_and(|print| Fingerprint::at(&host()) == Some(print));
        match output.entry {
            Entry::Folder => host().symlink_metadata().is_ok_and(|meta| meta.is_dir()),
            Entry::Link(target) => {
                fs::read_link(host()).is_ok_and(|found| found.as_os_str().as_bytes() == *target)
            }
            Entry::File(file) => {
                let was_seen =
                    || !self.lent.contains_key(output.path) && self.delivered.get(output.path) == Some(file);
                is_lent() || was_seen() || self.files.holds(output.relative, file).is_some()
            }
        }
    }

    /// Puts a file or link in its place, where it appears whole.
    fn place<'o>(&self, output: &Output<'o>) -> Result<Option<Placed<'o>>> {
        let (out, host) = (self.build.out(), self.files.host(output.relative));
        let from = match (output.entry, self.staged(output)) {
            (Entry::File(_), Some((staged, _))) => staged,
            (Entry::File(file), None) => out.extract(self.build.store(), file)?,
            (Entry::Link(target), _) => {
                let link = out.temporary();
                symlink(OsStr::from_bytes(target), &link).map_err(Error::writing(&host))?;
                link
            }
            (Entry::Folder, _) => return Ok(None),
        };
        if !self.is_object_tree {
            return Replacement::with_copy(&host, &from)
                .and_then(Replacement::place)
                .map(|()| None)
                .map_err(Error::writing(&host));
        }
        let print = Fingerprint::at(&from);
        if print.is_some_and(|print| print.size >= LARGE_OUTPUT) {
            // Whatever keeps the old file from going will also fail the rename.
            let _ = fs::remove_file(&host);
        }
        fs::rename(from, &host).map_err(Error::writing(&host))?;
        Ok(print.zip(output.entry.file()).map(|(print, file)| (output.relative, print, file.digest)))
    }

    /// Remembers the digests of the files that were placed, so that the next build need not read them.
    fn learn(&self, known: &[Placed<'_>]) -> Result<()> {
        // Removing the stage's links moves the change times, so it must come first.
        self.build.view().stage().reset(&Tree::new())?;
        if !known.is_empty() {
            let tick = Tick::next();
            known.par_iter().for_each(|(path, then, digest)| {
                if let Some(now) =
                    Fingerprint::at(&self.files.host(path)).filter(|now| now.same_but_for_links(then))
                {
                    self.files.digests.learn(now, *digest, tick);
                }
            });
        }
        Ok(())
    }
}
