//! Blobs by digest, and an index from a key to the blobs that may answer it.
//!
//! ```text
//! format         "kbh store 1\n"
//! blobs/ab/cd…   one zstd frame, named by the BLAKE3 digest of what it expands to
//! tmp/           blobs being written; renamed into place when whole
//! index.sqlite   key -> candidate blobs, most recent first
//! ```
//!
//! Nothing is synced to disk. Every read checks its digest instead, so a torn write is a miss.

mod blobs;
mod digest;
mod index;

use std::io;
use std::path::{Path, PathBuf};

use cap_std::fs::Dir;

pub use digest::{Digest, KeyHasher};

const FORMAT: u32 = 1;
const FORMAT_FILE: &str = "format";
const FORMAT_PREFIX: &str = "kbh store ";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("it has format {0}, and this kbh reads up to format {FORMAT}")]
    Newer(u32),
    #[error("the folder holds other files and is not a kbh store")]
    Foreign,
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("its index failed: {0}")]
    Index(#[from] rusqlite::Error),
}

/// A local store. Any number of threads and processes may share one.
pub struct Store {
    path: PathBuf,
    dir: Dir,
    index: index::Index,
}

impl Store {
    /// Opens the store at `path`, making it if the folder is missing or empty.
    pub fn open(path: &Path) -> Result<Self, Error> {
        std::fs::create_dir_all(path)?;
        let path = path.canonicalize()?;
        let dir = Dir::open_ambient_dir(&path, cap_std::ambient_authority())?;
        // Two first builds must not both set the folder up.
        let setup = std::fs::File::open(&path)?;
        setup.lock()?;
        claim(&dir)?;
        dir.create_dir_all(blobs::TEMPORARY)?;
        let index = index::Index::open(&path.join(index::FILE))?;
        Ok(Self { path, dir, index })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The blobs filed under `key`, most recently filed first.
    pub fn candidates(&self, key: &Digest) -> Result<Vec<Digest>, Error> {
        Ok(self.index.candidates(key)?)
    }

    /// Makes `blob` the first candidate of `key`, and forgets all but the first `keep`.
    pub fn file_under(&self, key: &Digest, blob: &Digest, keep: u32) -> Result<(), Error> {
        Ok(self.index.insert(key, blob, keep)?)
    }
}

/// Checks the format of an existing store, or marks a new one.
fn claim(dir: &Dir) -> Result<(), Error> {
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
    Ok(dir.write(FORMAT_FILE, format!("{FORMAT_PREFIX}{FORMAT}\n"))?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn refuses_a_newer_format_and_a_foreign_folder() {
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
