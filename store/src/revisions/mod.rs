//! The trees of git commits, in a form that a sandbox can show.
//!
//! One tree is written out whole, as an *anchor*. Every tree near it is then given as its differences from that anchor,
//! at a cost that follows their size. An anchor is named by the id of its tree, and never changes. It has its own copy of
//! git's listings, so it serves every repository, also one that has lost the anchor's commit in a rebase.
//!
//! ```text
//! revisions/TREE/root/            the files
//! revisions/TREE/folders/ID       git's tree object for each directory
//! revisions/TREE/attributes       the paths of the `.gitattributes` files, with a NUL after each
//! revisions/TREE/changed/ID.MODE  each file that a tree near it has in place of the anchor's
//! revisions/TREE/outgrown         is there once those take more space than the rest. Other trees then get a new anchor
//! ```

mod error;
mod tree;

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use rayon::prelude::*;

use crate::Store;
use crate::local::blob_file::BLOCK;
use crate::local::unpacked::{self, REVISIONS, ROOT, ShelfLock};
pub use error::Error;
use tree::{Difference, Entry, EntryKind};

const DIRECTORIES: &str = "folders";
const ATTRIBUTES: &str = "attributes";
const CHANGED: &str = "changed";
const OUTGROWN: &str = "outgrown";
/// Changed files of less than this size are not worth a new anchor, however small that is.
const LEAST_GROWTH: u64 = 1 << 20;
/// A tree with more differences from every anchor becomes an anchor itself. Each sandbox copies the files that differ.
const MOST_CHANGES: usize = 5_000;
/// A tree with more paths is refused. A few objects can describe billions.
const MOST_PATHS: usize = 5_000_000;

/// Where git's objects come from, and who waits for them.
pub trait Objects: Sync {
    /// Returns the content of the object with this hexadecimal id.
    fn read(&self, id: &str) -> Result<Vec<u8>, Error>;
    fn goes_on(&self) -> bool;
    /// Is told that a whole tree with this many paths is about to be written.
    fn announce_anchor(&self, paths: usize);
    /// Is told that another process, whose id may be known, is writing a tree and must be waited for.
    fn announce_wait(&self, _process: Option<u32>) {}
}

/// What a tree has at a path where it differs from its anchor.
pub enum Change {
    Removed,
    Folder,
    Link(PathBuf),
    /// The content and the mode are those of this file of the store.
    File(PathBuf),
}

/// The tree of one commit.
pub struct Revision {
    /// The directory with the anchor's files.
    pub anchor: PathBuf,
    /// The changes are to be made in this order.
    pub changes: Vec<(PathBuf, Change)>,
    /// The paths at which the tree may have a `.gitattributes` file.
    pub attributes: Vec<PathBuf>,
}

impl Store {
    /// Makes sure that the store has all of the git tree with the hexadecimal id `tree`.
    pub fn revision(&self, tree: &str, objects: &dyn Objects) -> Result<Revision, Error> {
        let (anchor, differences) = match self.near_anchor(tree, objects)? {
            Some(found) => found,
            None => {
                let shelf = self.lock_revisions(objects)?;
                // Another build may have written one while this one waited.
                let written =
                    || write_anchor(&shelf, tree, objects).map(|()| self.path.join(REVISIONS).join(tree));
                self.near_anchor(tree, objects)?
                    .map_or_else(|| written().map(|anchor| (anchor, Vec::new())), Ok)?
            }
        };
        self.add_changed_files(&anchor, &differences, objects)?;
        let noted = fs::read(anchor.join(ATTRIBUTES))?;
        let noted = noted.split(|&byte| byte == 0).filter(|path| !path.is_empty());
        let attributes =
            noted.map(|path| Path::new(OsStr::from_bytes(path))).chain(attribute_files(&differences));
        let attributes = attributes.map(Path::to_owned).collect();
        let change = |(path, entry): Difference| {
            let change = match entry {
                None => Change::Removed,
                Some(Entry { kind: EntryKind::Folder | EntryKind::Submodule, .. }) => Change::Folder,
                Some(Entry { kind: EntryKind::Link, id }) => {
                    Change::Link(OsString::from_vec(objects.read(&id)?).into())
                }
                Some(Entry { kind: EntryKind::File { executable }, id }) => {
                    Change::File(changed_file(&anchor, &id, executable))
                }
            };
            Ok((path, change))
        };
        let changes = differences.into_iter().map(change).collect::<Result<_, Error>>()?;
        Ok(Revision { anchor: anchor.join(ROOT), changes, attributes })
    }

    fn lock_revisions(&self, objects: &dyn Objects) -> Result<ShelfLock<'_>, Error> {
        self.lock_shelf(REVISIONS, &|| objects.goes_on(), |process| objects.announce_wait(process))?
            .ok_or(Error::Interrupted)
    }

    /// Finds an anchor that is near `tree`, with the differences from it. The one that was used last is preferred, because
    /// the object trees remember the digests of its files.
    fn near_anchor(
        &self,
        tree: &str,
        objects: &dyn Objects,
    ) -> Result<Option<(PathBuf, Vec<Difference>)>, Error> {
        let mut anchors = self.unpacked_on(REVISIONS);
        // An anchor is collected only as a whole, so one that is used for ever would keep the files of all commits.
        anchors
            .retain(|anchor| anchor.directory.ends_with(tree) || !anchor.directory.join(OUTGROWN).exists());
        anchors.sort_unstable_by_key(|anchor| {
            std::cmp::Reverse((anchor.directory.ends_with(tree), anchor.used))
        });
        for anchor in anchors.into_iter().map(|anchor| anchor.directory) {
            let Some(name) =
                anchor.file_name().and_then(OsStr::to_str).filter(|name| name.len() == tree.len())
            else {
                continue;
            };
            let of_anchor =
                |id: &str, path: &Path| tree::parse(&fs::read(anchor.join(DIRECTORIES).join(id))?, id, path);
            let of_tree = |id: &str, path: &Path| tree::parse(&objects.read(id)?, id, path);
            match tree::differences((Some(name), &of_anchor), (tree, &of_tree), MOST_CHANGES) {
                Ok(Some(differences)) if unpacked::touch(&anchor) => return Ok(Some((anchor, differences))),
                // An anchor whose listings cannot be read is being collected.
                Ok(_) | Err(Error::Writing(_)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    /// Writes those files among `differences` that `anchor` lacks. None is ever replaced, since a build may be reading it.
    fn add_changed_files(
        &self,
        anchor: &Path,
        differences: &[Difference],
        objects: &dyn Objects,
    ) -> Result<(), Error> {
        let place = |(_, entry): &Difference| match entry.clone()? {
            Entry { kind: EntryKind::File { executable }, id } => {
                Some((changed_file(anchor, &id, executable), (id, executable)))
            }
            _ => None,
        };
        let mut missing =
            BTreeMap::from_iter(differences.iter().filter_map(place).filter(|(file, _)| !file.exists()));
        if missing.is_empty() {
            return Ok(());
        }
        let shelf = self.lock_revisions(objects)?;
        missing.retain(|file, _| !file.exists());
        let draft = shelf.draft()?;
        let add = |(file, (id, executable)): (&PathBuf, &(String, bool))| {
            let new = draft.path().join(file.file_name().unwrap_or_default());
            let written = write_file(&new, id, *executable, objects)?;
            written.sync_data()?;
            fs::rename(new, file)?;
            Ok(written.metadata()?.len().next_multiple_of(BLOCK))
        };
        let bytes = missing.par_iter().map(add).sum::<Result<u64, Error>>()?;
        let whole = shelf.note_growth(anchor, bytes)?;
        let parts = missing.keys().filter_map(|file| Some(file.strip_prefix(anchor).ok()?.to_owned()));
        shelf.note_checksums(anchor, &Vec::from_iter(parts))?;
        let files = fs::read_dir(anchor.join(CHANGED))?.flatten().filter_map(|entry| entry.metadata().ok());
        if files.map(|meta| meta.len()).sum::<u64>() > LEAST_GROWTH.max(whole / 2) {
            File::create(anchor.join(OUTGROWN))?;
        }
        Ok(())
    }
}

fn changed_file(anchor: &Path, id: &str, executable: bool) -> PathBuf {
    anchor.join(CHANGED).join(format!("{id}.{:o}", mode_of(executable)))
}

/// Returns the mode that a checkout under the usual umask gives.
fn mode_of(executable: bool) -> u32 {
    if executable { 0o755 } else { 0o644 }
}

fn attribute_files(differences: &[Difference]) -> impl Iterator<Item = &Path> {
    differences.iter().map(|(path, _)| path.as_path()).filter(|path| path.ends_with(".gitattributes"))
}

fn write_file(path: &Path, id: &str, executable: bool, objects: &dyn Objects) -> Result<File, Error> {
    let content = objects.goes_on().then(|| objects.read(id)).ok_or(Error::Interrupted)??;
    let mut file = File::create_new(path)?;
    file.write_all(&content)?;
    file.set_permissions(Permissions::from_mode(mode_of(executable)))?;
    Ok(file)
}

fn write_anchor(shelf: &ShelfLock<'_>, tree: &str, objects: &dyn Objects) -> Result<(), Error> {
    let draft = shelf.draft()?;
    let new = draft.path().join("new");
    let make_directory = |path: PathBuf| {
        fs::create_dir(&path).and_then(|()| fs::set_permissions(path, Permissions::from_mode(0o755)))
    };
    [new.clone(), new.join(ROOT), new.join(DIRECTORIES)].into_iter().try_for_each(make_directory)?;
    fs::create_dir(new.join(CHANGED))?;
    let list = |id: &str, path: &Path| {
        let bytes = objects.goes_on().then(|| objects.read(id)).ok_or(Error::Interrupted)??;
        fs::write(new.join(DIRECTORIES).join(id), &bytes)?;
        tree::parse(&bytes, id, path)
    };
    let all = tree::differences((None, &list), (tree, &list), MOST_PATHS)?
        .ok_or_else(|| Error::Unreadable(format!("it has more than {MOST_PATHS} paths")))?;
    objects.announce_anchor(all.len());
    let entries = Vec::from_iter(
        all.iter().filter_map(|(path, entry)| Some((new.join(ROOT).join(path), entry.as_ref()?))),
    );
    let mut directories =
        entries.iter().filter(|(_, entry)| matches!(entry.kind, EntryKind::Folder | EntryKind::Submodule));
    directories.try_for_each(|(path, _)| make_directory(path.clone()))?;
    entries.par_iter().try_for_each(|(path, Entry { kind, id })| match *kind {
        EntryKind::File { executable } => write_file(path, id, executable, objects).map(drop),
        EntryKind::Link => Ok(symlink(OsStr::from_bytes(&objects.read(id)?), path)?),
        EntryKind::Folder | EntryKind::Submodule => Ok(()),
    })?;
    let attributes = attribute_files(&all).flat_map(|path| [path.as_os_str().as_bytes(), b"\0"].concat());
    fs::write(new.join(ATTRIBUTES), Vec::from_iter(attributes))?;
    Ok(shelf.place(&new, tree)?)
}
