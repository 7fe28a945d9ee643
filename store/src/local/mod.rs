//! The store on this machine, which fetches from a shared cache and uploads to it.

mod backlog;
pub(crate) mod blob_file;
pub(crate) mod blobs;
pub(crate) mod check;
pub(crate) mod checksums;
pub(crate) mod collect;
mod compaction;
mod fetch;
mod index;
pub(crate) mod locks;
pub(crate) mod origin;
mod packs;
mod permissions;
mod presence;
pub(crate) mod share;
pub(crate) mod unpacked;
pub(crate) mod worth;

use std::io::{self, ErrorKind::PermissionDenied, ErrorKind::ReadOnlyFilesystem};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use cap_std::fs::Dir;
use rayon::prelude::*;

use crate::Digest;
use crate::error::{Error, FORMAT};
use crate::remote::Cache;
use backlog::Backlog;
use index::Index;
use permissions::Permissions;
use presence::Presence;

const FORMAT_FILE: &str = "format";
const FORMAT_PREFIX: &str = "kbh store ";

/// A local store. Any number of threads and processes may share one.
pub struct Store {
    pub(crate) path: PathBuf,
    dir: Dir,
    permissions: Permissions,
    index: Arc<Index>,
    /// Bytes of new blobs that the index's tally lacks.
    untallied: AtomicU64,
    /// A damaged blob has been found. From then on, a blob that exists is no longer assumed to be whole.
    is_suspect: AtomicBool,
    backlog: Backlog,
    presence: Option<Presence>,
    cache: Option<Cache>,
    /// If the user's store is read-only, this is that store, together with the scratch directory in which
    /// this one stands in for it.
    below: Option<(Box<Store>, tempfile::TempDir)>,
}

impl Store {
    /// Opens the store at `path`, making it if the directory is missing or empty. If it is read-only,
    /// what is put in it lasts until it is dropped.
    pub fn open(path: &Path) -> Result<Self, Error> {
        std::fs::create_dir_all(path)?;
        let path = path.canonicalize()?;
        let dir = Dir::open_ambient_dir(&path, cap_std::ambient_authority())?;
        // Two first builds must not both set the directory up.
        let (_holding, setup) = (locks::holding_shared_lock(), std::fs::File::open(&path)?);
        setup.lock()?;
        let (permissions, index) = (Permissions::of(&setup.metadata()?), path.join(index::FILE));
        claim(&dir, permissions)?;
        let presence = index::check_writable(&index)
            .and_then(|()| blob_file::make_directory(&dir, permissions, presence::TEMPORARY))
            .and_then(|()| Presence::announce(&path));
        match presence {
            Ok(presence) => {
                let index = Index::open(&index, permissions)?;
                Ok(Self::of(path, dir, permissions, index, Some(presence)))
            }
            Err(error) if matches!(error.kind(), PermissionDenied | ReadOnlyFilesystem) => {
                let below = Self::of(path.clone(), dir, permissions, Index::open_to_read(&index)?, None);
                let scratch = tempfile::tempdir()?;
                let mut store = Self::open(scratch.path())?;
                (store.path, store.below) = (path, Some((Box::new(below), scratch)));
                Ok(store)
            }
            Err(error) => Err(error.into()),
        }
    }

    fn of(
        path: PathBuf,
        dir: Dir,
        permissions: Permissions,
        index: Index,
        presence: Option<Presence>,
    ) -> Self {
        Self {
            path,
            dir,
            permissions,
            index: index.into(),
            untallied: Default::default(),
            is_suspect: Default::default(),
            backlog: Default::default(),
            presence,
            cache: None,
            below: None,
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Makes a directory at the relative `path` for files of the caller's own, which the store's other users can write too.
    pub fn make_directory(&self, path: &str) -> io::Result<PathBuf> {
        let store = self.writable()?;
        for end in path.match_indices('/').map(|(at, _)| at).chain([path.len()]) {
            blob_file::make_directory(&store.dir, store.permissions, &path[..end])?;
        }
        Ok(store.path.join(path))
    }

    pub fn is_read_only(&self) -> bool {
        self.below.is_some()
    }

    /// Returns the store that is really at [`Self::path`], and not the scratch store that may stand in for
    /// it.
    fn lasting(&self) -> &Self {
        self.below.as_ref().map_or(self, |(below, _)| below)
    }

    fn writable(&self) -> io::Result<&Self> {
        if self.is_read_only() { Err(ReadOnlyFilesystem.into()) } else { Ok(self) }
    }

    /// The blobs filed under `key`, most recently filed first.
    pub fn candidates(&self, key: &Digest) -> Result<Vec<Digest>, Error> {
        self.backlog.wait_for(key);
        let mut found = self.index.candidates(key)?;
        if let Some((below, _)) = &self.below {
            found.extend(below.candidates(key).unwrap_or_default());
        }
        Ok(found)
    }

    /// Makes `blob` the first candidate of `key`, and forgets all but the first `keep`. Other processes see that only once the
    /// blobs that this one has [put behind](Self::put_behind) are written.
    pub fn file_under(&self, key: &Digest, blob: &Digest, keep: u32) -> Result<(), Error> {
        let (index, row, grown) = (self.index.clone(), (*key, *blob), self.untallied.swap(0, Relaxed));
        let file = move || index.insert(&[row], keep, grown);
        if self.backlog.is_empty() {
            return Ok(file()?);
        }
        Ok(self
            .backlog
            .add_row(&self.dir, self.permissions, *key, move || file().map_err(io::Error::other))?)
    }

    /// Takes each blob that `is_wrong` from the candidates of its key. Returns how many those were.
    pub fn forget(&self, is_wrong: impl Fn(&Digest, &Digest) -> bool + Sync) -> Result<usize, Error> {
        let rows = self.writable()?.index.rows()?;
        let wrong: Vec<_> = rows.into_par_iter().filter(|row| is_wrong(&row.key, &row.blob)).collect();
        self.index.remove(&wrong)?;
        Ok(wrong.len())
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.finish_compaction();
    }
}

/// Checks the format of an existing store, or marks a new one.
fn claim(dir: &Dir, permissions: Permissions) -> Result<(), Error> {
    let text = match dir.read(FORMAT_FILE) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        other => other?,
    };
    let text = String::from_utf8_lossy(&text);
    match text.strip_prefix(FORMAT_PREFIX).and_then(|number| number.trim().parse().ok()) {
        Some(FORMAT) => return Ok(()),
        Some(newer) if newer > FORMAT => return Err(Error::Newer(newer)),
        _ => {}
    }
    let is_damaged_store = dir.exists(index::FILE);
    for entry in dir.entries()? {
        let name = entry?.file_name();
        let is_torn_mark = name == FORMAT_FILE && text.is_empty();
        if !(is_damaged_store || is_torn_mark || name == "lost+found") {
            return Err(Error::Foreign);
        }
    }
    dir.write(FORMAT_FILE, format!("{FORMAT_PREFIX}{FORMAT}\n"))?;
    permissions.give_to_file(dir.open(FORMAT_FILE)?);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn refuses_a_newer_format_and_a_foreign_directory() {
        let dir = tempfile::tempdir().unwrap();
        std::fs::write(dir.path().join("notes"), "mine").unwrap();
        assert!(matches!(Store::open(dir.path()), Err(Error::Foreign)));
        std::fs::write(dir.path().join("format"), "kbh store 2\n").unwrap();
        assert!(matches!(Store::open(dir.path()), Err(Error::Newer(2))));
    }

    #[test]
    fn candidates_are_recent_first_and_bounded() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(dir.path()).unwrap();
        let [key, a, b, c] = [b"k", b"a", b"b", b"c"].map(|bytes| Digest::of(bytes));
        for blob in [a, b, a, c] {
            store.file_under(&key, &blob, 2).unwrap();
        }
        assert_eq!(store.candidates(&key).unwrap(), [c, a]);
        assert_eq!(store.candidates(&a).unwrap(), []);
    }

    #[test]
    fn a_damaged_index_starts_again_empty() {
        let dir = tempfile::tempdir().unwrap();
        drop(Store::open(dir.path()).unwrap());
        std::fs::write(dir.path().join(index::FILE), [7; 8192]).unwrap();
        let store = Store::open(dir.path()).unwrap();
        assert_eq!(store.candidates(&Digest::of(b"k")).unwrap(), []);
    }
}
