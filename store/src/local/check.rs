//! Reading the whole store for damage.

use rayon::prelude::*;
use rustc_hash::FxHashSet;
use serde::Serialize;

use crate::local::index::Row;
use crate::local::unpacked::Unpacked;
use crate::{Error, References, Store};

#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Damage {
    /// How many blobs were read.
    pub blobs: usize,
    /// The digests of the blobs that do not expand to what their names say.
    pub damaged_blobs: Vec<String>,
    /// The toolchains and the trees of commits whose files have changed, by their paths in the store.
    pub damaged_directories: Vec<String>,
    /// Results and graphs that lack a blob, or are damaged themselves.
    pub broken_entries: usize,
    /// The index was damaged. It has then been replaced, as it would be by any other use of the store.
    pub damaged_index: bool,
}

impl Damage {
    pub fn is_none(&self) -> bool {
        self.damaged_blobs.is_empty()
            && self.damaged_directories.is_empty()
            && self.broken_entries == 0
            && !self.damaged_index
    }
}

impl Store {
    /// Reads every blob, toolchain and commit, and reports what is damaged. With `repair` it also removes that, so that builds
    /// make it again.
    pub fn check(&self, repair: bool, references: References<'_>) -> Result<Damage, Error> {
        let store = if repair { self.writable()? } else { self.lasting() };
        let damaged_index = store.index.check();
        let mut collected = FxHashSet::from_iter(store.index.collected().unwrap_or_default());
        let (rows, blobs) = (store.index.rows().unwrap_or_default(), store.blobs());
        let digests = blobs.par_iter().map(|blob| blob.digest);
        let damaged: FxHashSet<_> = digests
            .filter(|digest| matches!(store.expand(digest, u64::MAX, &mut std::io::sink()), Ok(Some(false))))
            .collect();
        // What has not been fetched from a shared cache yet is no damage.
        let elsewhere = FxHashSet::from_iter(store.index.aliased().unwrap_or_default());
        let is_whole =
            |digest: &_| !damaged.contains(digest) && (store.has(digest) || elsewhere.contains(digest));
        let with_lacking = |row: Row| {
            let needs = references(&row.blob).into_iter().chain([row.blob]);
            let lacking = Vec::from_iter(needs.filter(|need| !is_whole(need)));
            (!lacking.is_empty()).then_some((row, lacking))
        };
        let suspects: Vec<_> = rows.into_par_iter().filter_map(with_lacking).collect();
        // Neither is what was collected. A collection notes each blob before it removes it, and forgets the note after
        // the entries that need the blob. So the notes are read both before and after the rest.
        collected.extend(store.index.collected().unwrap_or_default());
        let is_lost = |need: &_| damaged.contains(need) || !collected.contains(need);
        let broken = Vec::from_iter(
            suspects.into_iter().filter(|(_, lacking)| lacking.iter().any(is_lost)).map(|(row, _)| row),
        );
        let mut directories = store.all_unpacked();
        directories.retain(Unpacked::is_damaged);
        if repair {
            directories.iter().try_for_each(Unpacked::remove)?;
            store.index.remove(&broken)?;
            if !damaged.iter().all(|digest| store.remove(digest) || store.blob(*digest).is_none()) {
                return Err(std::io::Error::other("a damaged blob cannot be removed").into());
            }
        }
        let mut damaged_blobs = Vec::from_iter(damaged.iter().map(ToString::to_string));
        damaged_blobs.sort_unstable();
        let name = |unpacked: &Unpacked| {
            Some(unpacked.directory.strip_prefix(&store.path).ok()?.display().to_string())
        };
        let damaged_directories = directories.iter().filter_map(name).collect();
        Ok(Damage {
            blobs: blobs.len(),
            damaged_blobs,
            damaged_directories,
            broken_entries: broken.len(),
            damaged_index,
        })
    }
}
