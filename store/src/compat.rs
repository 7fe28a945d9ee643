//! Released functions that kbh itself no longer calls.

use crate::{Collected, Error, References, Store, Worth};

impl Store {
    /// Like [`Self::shrink_if_above`], without knowing what any result saves.
    pub fn keep_below(&self, limit: u64, references: References<'_>) -> Result<Option<Collected>, Error> {
        self.shrink_if_above(limit, &|blob| Worth { needs: references(blob), ..Worth::default() })
    }

    /// Like [`Self::shrink`], without knowing what any result saves.
    pub fn collect(&self, limit: u64, references: References<'_>) -> Result<Collected, Error> {
        self.shrink(limit, &|blob| Worth { needs: references(blob), ..Worth::default() })
    }
}
