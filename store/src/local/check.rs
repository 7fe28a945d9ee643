//! Reading the whole store for damage.

use rayon::prelude::*;
use rustc_hash::FxHashSet;
use serde::Serialize;

use crate::{Error, References, Store};

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Damage {
    /// How many blobs were read.
    pub blobs: usize,
    /// The digests of the blobs that do not expand to what their names say.
    pub damaged_blobs: Vec<String>,
    /// Results and graphs that lack a blob, or are damaged themselves.
    pub broken_entries: usize,
    /// The index was damaged. It has then been replaced, as it would be by any other use of the store.
    pub damaged_index: bool,
}

impl Damage {
    pub fn is_none(&self) -> bool {
        self.damaged_blobs.is_empty() && self.broken_entries == 0 && !self.damaged_index
    }
}

impl Store {
    /// Reads every blob, and reports what is damaged. With `repair` it also removes that, so that builds
    /// make it again.
    pub fn check(&self, repair: bool, references: References<'_>) -> Result<Damage, Error> {
        let store = if repair { self.writable()? } else { self.lasting() };
        let damaged_index = store.index.check();
        let (rows, blobs) = (store.index.rows().unwrap_or_default(), store.blobs());
        let digests = blobs.par_iter().map(|blob| blob.digest);
        let damaged: FxHashSet<_> = digests
            .filter(|digest| matches!(store.expand(digest, u64::MAX, &mut std::io::sink()), Ok(Some(false))))
            .collect();
        // What has not been fetched from a shared cache yet is no damage.
        let elsewhere = FxHashSet::from_iter(store.index.aliased().unwrap_or_default());
        let is_whole =
            |digest: &_| !damaged.contains(digest) && (store.has(digest) || elsewhere.contains(digest));
        let is_broken = |blob: &_| !is_whole(blob) || !references(blob).iter().all(is_whole);
        let broken: Vec<_> = rows.into_par_iter().filter(|row| is_broken(&row.blob)).collect();
        if repair {
            store.index.remove(&broken)?;
            if !damaged.iter().all(|digest| store.remove(digest) || store.blob(*digest).is_none()) {
                return Err(std::io::Error::other("a damaged blob cannot be removed").into());
            }
        }
        let mut damaged_blobs = Vec::from_iter(damaged.iter().map(ToString::to_string));
        damaged_blobs.sort_unstable();
        Ok(Damage { blobs: blobs.len(), damaged_blobs, broken_entries: broken.len(), damaged_index })
    }
}
