//! Released functions that kbh itself no longer calls.

use std::fs::File;
use std::io;

use crate::{Collected, Digest, Error, References, Store, Worth};

impl Store {
    /// Like [`Self::shrink_if_above`], without knowing what any result saves.
    pub fn keep_below(&self, limit: u64, references: References<'_>) -> Result<Option<Collected>, Error> {
        self.shrink_if_above(limit, &|blob| Worth { needs: references(blob), ..Worth::default() })
    }

    /// Like [`Self::shrink`], without knowing what any result saves.
    pub fn collect(&self, limit: u64, references: References<'_>) -> Result<Collected, Error> {
        self.shrink(limit, &|blob| Worth { needs: references(blob), ..Worth::default() })
    }

    /// Stores a file's content, and returns its digest and size.
    pub fn put_file(&self, source: File) -> io::Result<(Digest, u64)> {
        let stored = self.put_file_behind(source)?;
        self.flush().map(|()| stored)
    }
}
