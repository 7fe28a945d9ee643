//! The one rule for whose a file is. It holds alike in object trees, in source trees and beside a module's sources.
//!
//! A file that git tracks is a source. Any other is kbh's only while it holds what kbh wrote there. A directory is
//! nobody's: kbh removes one that it has made only when that is empty.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use bstr::{BString, ByteSlice};
use kbh_rules::external::OUTPUT_NOTE;
use kbh_rules::kbuild::{self, STATE_FOLDER};
use kbh_store::Digest;
use parking_lot::RwLock;
use rayon::prelude::*;
use rustc_hash::FxHashMap;

use crate::disk::digests::Digests;
use crate::disk::fingerprint::{Fingerprint, Tick};
use crate::disk::owned::{Content, Owned};
use crate::disk::tracked::Tracked;
use crate::disk::upgrade;
use crate::model::error::{Error, Result};
use crate::model::fact::{File, MODE_BITS};
use crate::model::notes::{read_note, write_lasting_note};

/// The note's name in an object tree's `.kbh`.
pub(crate) const NOTE: &str = "owned";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Owner {
    /// Nothing is there.
    Nobody,
    Kbh,
    Git,
    /// The user has put it there, or has had a program such as plain make do so.
    User,
}

/// A directory that kbh writes outputs into. All paths here are relative to it.
pub(crate) struct OutputDirectory {
    /// This path is canonical.
    pub(crate) root: PathBuf,
    pub(crate) owned: RwLock<Owned>,
    pub(crate) digests: Arc<Digests>,
    note: PathBuf,
    /// The note's fingerprint just before it was read.
    note_as_read: Option<Fingerprint>,
    tracked: Tracked,
}

impl OutputDirectory {
    /// Reads the note of an object tree. An old note needs a `store` if the ledger names none.
    pub(crate) fn of_object_tree(root: &Path, store: Option<&Path>, digests: Arc<Digests>) -> Result<Self> {
        let directory = Self::read(root, root.join(STATE_FOLDER).join(NOTE), digests)?;
        if !directory.owned.read().old_paths.is_empty() {
            let content = |path: &[u8]| directory.content(path);
            upgrade::add_digests(&mut directory.owned.write(), root, store, content);
        }
        Ok(directory)
    }

    /// Reads the note that lies among a module's outputs.
    pub(crate) fn of_module(root: &Path, digests: Arc<Digests>) -> Result<Self> {
        Self::read(root, root.join(OUTPUT_NOTE), digests)
    }

    fn read(root: &Path, note: PathBuf, digests: Arc<Digests>) -> Result<Self> {
        let note_as_read = Fingerprint::at(&note);
        let owned = read_note(&note)?.unwrap_or_else(|| Owned {
            // With a note that cannot be read, kbh has been here for an unknown time.
            since: if note_as_read.is_none() { Tick::now().nanoseconds() } else { 0 },
            ..Owned::default()
        });
        let (root, tracked) = (root.to_owned(), Tracked::new(root));
        Ok(Self { root, owned: RwLock::new(owned), digests, note, note_as_read, tracked })
    }

    /// Says whether another kbh has saved the note since this one read it.
    pub(crate) fn is_outdated(&self) -> bool {
        Fingerprint::at(&self.note) != self.note_as_read
    }

    /// Saves the note, and returns once it is on the disk.
    pub(crate) fn save(&self) -> Result<()> {
        fs::create_dir_all(&self.root).map_err(Error::writing(&self.root))?;
        write_lasting_note(&self.note, &*self.owned.read())
    }

    pub(crate) fn host(&self, path: &[u8]) -> PathBuf {
        self.root.join(OsStr::from_bytes(path))
    }

    /// Returns the path by which this directory knows the canonical `host`, which may lie outside it.
    pub(crate) fn relative(&self, host: &Path) -> BString {
        let mut above = self.root.ancestors().enumerate();
        let found = above.find_map(|(steps, above)| Some((steps, host.strip_prefix(above).ok()?)));
        let (steps, rest) = found.unwrap_or((0, host));
        [&b"../".repeat(steps)[..], rest.as_os_str().as_bytes()].concat().into()
    }

    /// Returns `None` if nothing is at `path`, or something that cannot be read.
    pub(crate) fn content(&self, path: &[u8]) -> Option<Content> {
        let host = self.host(path);
        let meta = host.symlink_metadata().ok()?;
        if meta.is_dir() {
            Some(Content::Directory)
        } else if meta.is_file() {
            self.digests.of(&host, &Fingerprint::of(&meta)).map(Content::File)
        } else {
            Some(Content::Link(Digest::of(host.read_link().ok()?.as_os_str().as_bytes())))
        }
    }

    /// Returns the fingerprint of `path`, if that has the content and the attributes of `file`.
    pub(crate) fn holds(&self, path: &[u8], file: &File) -> Option<Fingerprint> {
        let host = self.host(path);
        let meta = host.symlink_metadata().ok()?;
        let print = Fingerprint::of(&meta);
        let has_attributes = meta.mode() & MODE_BITS == file.mode & MODE_BITS
            && file.time.is_none_or(|time| time == print.modified);
        let fits = meta.is_file() && meta.len() == file.size && has_attributes;
        (fits && self.digests.of(&host, &print)? == file.digest).then_some(print)
    }

    /// Returns the host's paths for `paths`, with no `..` and no link on the way to any.
    pub(crate) fn real_paths<'p>(&self, paths: impl IntoIterator<Item = &'p BString>) -> Vec<PathBuf> {
        let mut directories = FxHashMap::<PathBuf, Option<PathBuf>>::default();
        let real = |path: &BString| {
            let host = self.host(path);
            let directory = directories
                .entry(host.parent()?.into())
                .or_insert_with_key(|above| above.canonicalize().ok());
            Some(directory.as_ref()?.join(host.file_name()?))
        };
        paths.into_iter().filter_map(real).collect()
    }

    pub(crate) fn owner(&self, path: &[u8]) -> Owner {
        if self.host(path).symlink_metadata().is_err() {
            Owner::Nobody
        } else if self.is_tracked(path) {
            Owner::Git
        } else if self.is_as_written(path) {
            Owner::Kbh
        } else {
            Owner::User
        }
    }

    pub(crate) fn is_tracked(&self, path: &[u8]) -> bool {
        self.tracked.has(&self.host(path)) == Some(true)
    }

    /// Like [`Self::is_tracked`], but also true if git refuses to tell, as it does in another user's checkout.
    pub(crate) fn may_be_tracked(&self, path: &[u8]) -> bool {
        self.tracked.has(&self.host(path)) != Some(false)
    }

    /// Says whether `path` is a file or a link that holds what kbh wrote, whether or not git tracks it.
    pub(crate) fn is_as_written(&self, path: &[u8]) -> bool {
        let Some(written) = self.owned.read().outputs.get(path.as_bstr()).copied() else { return false };
        self.content(path).is_some_and(|now| now != Content::Directory && written.has(now))
    }

    /// Lists the paths at which kbh has written a file or a link, each with whose it is now.
    pub(crate) fn written_files(&self) -> Vec<(BString, Owner)> {
        let paths = self.written_paths(|content| content != Content::Directory);
        paths.into_par_iter().map(|path| (path.clone(), self.owner(&path))).collect()
    }

    /// Lists the files and links that are kbh's.
    pub(crate) fn own_files(&self) -> Vec<BString> {
        let files = self.written_files().into_iter();
        files.filter(|(_, owner)| *owner == Owner::Kbh).map(|(path, _)| path).collect()
    }

    /// Says whether any file is left that a later build would misjudge without the note. That is so for one that has turned
    /// out to be an input only if `clean` would remove it, as `is_removable` says.
    pub(crate) fn needs_note(&self, is_removable: impl Fn(&BString) -> bool) -> bool {
        let mut paths = self.written_paths(|content| content != Content::Directory);
        let owned = self.owned.read();
        paths.extend(owned.removable.iter().chain(owned.needed.keys()).cloned());
        paths.retain(|path| !owned.needed.contains_key(path) || is_removable(path));
        drop(owned);
        paths.iter().any(|path| matches!(self.owner(path), Owner::Kbh | Owner::User))
    }

    pub(crate) fn has_made_directory(&self, path: &[u8]) -> bool {
        let written = self.owned.read().outputs.get(path.as_bstr()).copied();
        written.is_some_and(|written| written.content == Content::Directory)
            && self.content(path) == Some(Content::Directory)
    }

    /// Lists the directories that kbh has made, each before those in it.
    pub(crate) fn made_directories(&self) -> Vec<BString> {
        self.written_paths(|content| content == Content::Directory)
    }

    fn written_paths(&self, is_wanted: impl Fn(Content) -> bool) -> Vec<BString> {
        let owned = self.owned.read();
        let wanted = owned.outputs.iter().filter(|(_, written)| is_wanted(written.content));
        wanted.map(|(path, _)| path.clone()).collect()
    }

    /// Removes those of the sorted `paths` that are kbh's, and returns how many those were. The note goes on listing a path
    /// for as long as something is there, since a file in the place of an output is treated with care.
    pub(crate) fn remove_own(&self, paths: &[BString]) -> usize {
        let mut removed = 0;
        for path in paths.iter().rev() {
            let host = self.host(path);
            // A note may have come with an archive, so it is not trusted to name what lies elsewhere.
            let is_inside = Path::new(OsStr::from_bytes(path))
                .components()
                .all(|part| matches!(part, Component::Normal(_)));
            if is_inside && self.has_made_directory(path) {
                removed += usize::from(fs::remove_dir(&host).is_ok());
            } else if is_inside && self.owner(path) == Owner::Kbh {
                removed += usize::from(fs::remove_file(&host).is_ok());
            }
            if host.symlink_metadata().is_err() {
                self.owned.write().outputs.remove(path);
            }
        }
        removed
    }

    /// Lists the files, links and empty directories at and below `top`, of which `is_wanted` is true. Version control,
    /// stores and other object trees are passed over.
    pub(crate) fn find(&self, top: &[u8], is_wanted: &(impl Fn(&[u8]) -> bool + Sync)) -> Vec<BString> {
        let entries = Vec::from_iter(
            fs::read_dir(self.host(top))
                .into_iter()
                .flatten()
                .flatten()
                .map(|entry| (entry.file_name(), entry.file_type().is_ok_and(|kind| kind.is_dir()))),
        );
        let names = || entries.iter().map(|(name, _)| name.as_os_str());
        if !top.is_empty() && kbuild::is_kbhs_directory(names()) {
            return Vec::new();
        } else if !top.is_empty() && entries.is_empty() {
            return Vec::from_iter(is_wanted(top).then(|| top.into()));
        }
        let below = |(name, is_directory): &(std::ffi::OsString, bool)| {
            let path = [top, if top.is_empty() { b"" } else { b"/" }, name.as_bytes()].concat();
            match is_directory {
                _ if name == STATE_FOLDER || kbuild::is_version_control(name) => Vec::new(),
                true => self.find(&path, is_wanted),
                false => Vec::from_iter(is_wanted(&path).then(|| path.into())),
            }
        };
        entries.par_iter().flat_map_iter(below).collect()
    }

    /// Adds to `hidden` each of the sorted `directories` that has nothing else in it, and takes out what lies in those.
    /// `is_hidden` says what else does not count.
    pub(crate) fn hide_emptied(
        &self,
        hidden: &mut BTreeSet<BString>,
        directories: &[BString],
        is_hidden: impl Fn(&[u8]) -> bool,
    ) {
        for directory in directories.iter().rev() {
            let Ok(entries) = fs::read_dir(self.host(directory)) else { continue };
            let path_of =
                |entry: fs::DirEntry| BString::from([directory, entry.file_name().as_bytes()].join(&b'/'));
            let paths = Vec::from_iter(entries.flatten().map(path_of));
            if paths.iter().all(|path| hidden.contains(path) || is_hidden(path))
                && !self.host(directory).is_symlink()
            {
                paths.iter().for_each(|path| _ = hidden.remove(path));
                hidden.insert(directory.clone());
            }
        }
    }

    /// Returns what has gone wrong since the last call.
    pub(crate) fn take_warnings(&self) -> Vec<String> {
        self.tracked.take_warnings()
    }
}

/// Returns the first bytes of the regular file `host`, or nothing if there is none.
pub(crate) fn start_of(host: &Path) -> Vec<u8> {
    let mut start = Vec::new();
    if host.symlink_metadata().is_ok_and(|meta| meta.is_file()) {
        let _ = fs::File::open(host).and_then(|file| file.take(8192).read_to_end(&mut start));
    }
    start
}

/// Says whether a file that begins with `start` is no text, by the test that git and diff use.
pub(crate) fn is_binary(start: &[u8]) -> bool {
    start.contains(&0)
}
