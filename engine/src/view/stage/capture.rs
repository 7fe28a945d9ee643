//! Reads what a command has left in the stage's directory into the store and the tree.

use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use kbh_store::Digest;

use crate::disk::fingerprint::Fingerprint;
use crate::model::error::{Error, Result};
use crate::model::fact::{Attributes, Change, Entry, File, MODE_BITS, Node};
use crate::model::path::{self, ViewPath};
use crate::model::privacy::Privacy;
use crate::view::journal::WriterId;
use crate::view::snapshot::node_of;
use crate::view::stage::Stage;
use crate::view::stage::state::Presence;

/// What a command left in the directory, once that has been read into the store.
#[derive(Default)]
pub(crate) struct Captured {
    pub(crate) changes: Vec<Change>,
    /// Why the changes do not tell all that the command left, if they do not.
    pub(crate) incomplete: Option<String>,
    prints: Vec<(ViewPath, Fingerprint)>,
    /// The store has been given an empty file, and need not be given the others.
    has_empty_file: bool,
    /// The directories and links whose attributes are not what they were.
    attributes: Vec<(ViewPath, Attributes)>,
}

impl Stage<'_> {
    /// Reads `paths` from the directory into the store. For a path that comes with `true`, all that is below it is
    /// read too. Of the existing `directories`, only the attributes are looked at.
    pub(crate) fn capture<'p>(
        &self,
        paths: impl Iterator<Item = (&'p ViewPath, bool)>,
        directories: impl Iterator<Item = &'p ViewPath>,
    ) -> Result<Captured> {
        let mut queue: Vec<_> = paths.map(|(path, deep)| (path.clone(), deep)).collect();
        let (mut changes, mut captured) = (BTreeMap::new(), Captured::default());
        for path in directories.filter(|path| path.is_reached_by_directories(&self.directory)) {
            if let Some(meta) = self.host(path).symlink_metadata().ok().filter(|meta| meta.is_dir()) {
                self.capture_entry(path, &meta, &mut captured).map_err(Error::writing(&self.host(path)))?;
            }
        }
        // Kconfig leaves ten thousand files in one directory, whose way from the top is checked only once.
        let mut reached = None;
        while let Some((path, deep)) = queue.pop() {
            let (host, directory) =
                (self.host(&path), path::split(&path).map(|(directory, _)| directory.to_vec()));
            let is_reached = reached == directory || path.is_reached_by_directories(&self.directory);
            reached = directory.filter(|_| is_reached);
            let entry = match host.symlink_metadata().ok().filter(|_| is_reached) {
                Some(meta) if meta.is_file() => {
                    Some(Entry::File(self.capture_file(&path, &meta, &mut captured)?))
                }
                Some(meta) => {
                    self.capture_entry(&path, &meta, &mut captured).map_err(Error::writing(&host))?
                }
                None => None,
            };
            if deep && entry == Some(Entry::Folder) {
                let children = fs::read_dir(&host).map_err(Error::writing(&host))?.flatten();
                queue.extend(children.map(|child| (path.join(child.file_name().as_bytes()), true)));
            }
            changes.insert(path, entry);
        }
        captured.changes = changes.into_iter().collect();
        Ok(captured)
    }

    fn capture_file(&self, path: &ViewPath, meta: &fs::Metadata, captured: &mut Captured) -> Result<File> {
        let (host, mode) = (self.host(path), meta.permissions().mode() & MODE_BITS);
        let open = || {
            let was_locked = allow(&host, mode, 0o400)? != mode;
            let file = fs::File::open(&host)?;
            if was_locked {
                file.set_permissions(Permissions::from_mode(mode))?;
            }
            Ok::<_, io::Error>((Fingerprint::of(&file.metadata()?), file))
        };
        let (print, (digest, size)) = if meta.len() == 0 && captured.has_empty_file {
            (Fingerprint::of(meta), (Digest::of(b""), 0))
        } else {
            let (print, file) = open().map_err(Error::writing(&host))?;
            (print, self.store.put_file_behind(file).map_err(Error::writing(self.store.path()))?)
        };
        captured.prints.push((path.clone(), print));
        captured.has_empty_file |= size == 0;
        Ok(File { digest, size, mode, privacy: Privacy::Unknown, time: self.time_set_by_recipe(meta) })
    }

    /// Describes what is not a file, and notes in `captured` whatever the entry cannot say about it.
    fn capture_entry(
        &self,
        path: &ViewPath,
        meta: &fs::Metadata,
        captured: &mut Captured,
    ) -> io::Result<Option<Entry>> {
        let (host, mode) = (self.host(path), meta.permissions().mode() & MODE_BITS);
        let (entry, mode) = match node_of(&host, meta) {
            Node::Link(target) => (Entry::Link(target), mode),
            Node::Folder => (Entry::Folder, allow(&host, mode, 0o700)?),
            _ => {
                captured.incomplete = Some(format!("it left {path:?}, which is no file, directory or link"));
                return Ok(None);
            }
        };
        let now = Attributes { mode, time: self.time_set_by_recipe(meta) };
        if now != self.state.lock().unusual.get(path).copied().unwrap_or(entry.attributes()) {
            captured.incomplete =
                Some(format!("it set the mode or the time of {path:?}, which is not a file"));
            captured.attributes.push((path.clone(), now));
        }
        Ok(Some(entry))
    }

    /// Returns the modification time, if no write during this pass can have given it.
    fn time_set_by_recipe(&self, meta: &fs::Metadata) -> Option<i64> {
        let Fingerprint { modified, changed, .. } = Fingerprint::of(meta);
        (!(self.state.lock().start..=changed).contains(&modified)).then_some(modified)
    }

    /// Puts what a running command has written into the tree.
    pub(crate) fn commit(&self, writer: WriterId, captured: &Captured) {
        self.learn_secrets(&captured.changes);
        let mut state = self.state.lock();
        // Two jobs may write one file. If the other has committed a later version meanwhile, that one stays.
        let is_superseded = |(path, print): &&(ViewPath, Fingerprint)| {
            let known = state.presence(path).fingerprint();
            known.is_some_and(|known| known != *print && Fingerprint::at(&self.host(path)) == Some(known))
        };
        let (superseded, current): (Vec<_>, Vec<_>) = captured.prints.iter().partition(is_superseded);
        let is_current = |(path, _): &&Change| superseded.iter().all(|(other, _)| other != path);
        state.apply(&Vec::from_iter(captured.changes.iter().filter(is_current).cloned()), Some(writer));
        if let Some(sparse) = &mut state.sparse {
            sparse.adopt(&captured.changes, captured.prints.iter().map(|(_, print)| print));
        }
        state.files.extend(current.into_iter().map(|(path, print)| (path.clone(), Presence::Own(*print))));
        state.unusual.extend(captured.attributes.iter().cloned());
    }
}

/// Adds `bits` to a path's `mode`, and returns the new mode. A command runs as root in the sandbox, and may leave
/// something that kbh could not read.
fn allow(host: &Path, mode: u32, bits: u32) -> io::Result<u32> {
    if mode & bits != bits {
        fs::set_permissions(host, Permissions::from_mode(mode | bits))?;
    }
    Ok(mode | bits)
}
