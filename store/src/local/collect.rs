//! Measuring the store, and shrinking it: in the order of `worth.rs`, and safely beside builds.
//!
//! A blob counts as used when a filed blob that refers to it is. So a build with nothing to do, which
//! touches only its graph, keeps all that it would need on another day.

use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};
use serde::Serialize;

use crate::local::blob_file::BLOCK;
use crate::local::blobs::Blob;
use crate::local::index;
use crate::local::worth::{self, Worth};
use crate::{Digest, Error, Store};

/// Lists the blobs that an indexed record or graph needs. The store itself cannot read records, so its
/// user provides this.
pub type References<'a> = &'a (dyn Fn(&Digest) -> Vec<Digest> + Sync);

/// Like [`References`], with all else that decides how long a record or graph is kept.
pub type Appraiser<'a> = &'a (dyn Fn(&Digest) -> Worth + Sync);

#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Stats {
    /// The space that the store takes on the disk, with its index.
    pub bytes: u64,
    pub blobs: usize,
    /// How many results and graphs the index lists.
    pub entries: usize,
    /// How many commands and passes those are for.
    pub keys: usize,
}

#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Collected {
    pub removed_blobs: usize,
    pub removed_bytes: u64,
    /// The size that is left. It is more than was asked for if running builds use more.
    pub bytes: u64,
}

impl Store {
    pub fn stats(&self) -> Result<Stats, Error> {
        let store = self.lasting();
        let (blobs, rows) = (store.blobs(), store.index.rows()?);
        let mut scale = store.scale();
        blobs.iter().for_each(|blob| scale.add(blob));
        scale.bytes += store.all_unpacked().iter().map(|directory| directory.bytes).sum::<u64>();
        let keys = rows.iter().map(|row| row.key).collect::<FxHashSet<_>>().len();
        Ok(Stats { bytes: scale.bytes, blobs: blobs.len(), entries: rows.len(), keys })
    }

    /// Collects if the store may have grown past `limit`, and then leaves room for the next builds.
    pub fn shrink_if_above(&self, limit: u64, appraise: Appraiser<'_>) -> Result<Option<Collected>, Error> {
        self.finish_compaction();
        let bytes = match self.writable()?.index.tally(self.untallied.swap(0, Relaxed))? {
            Some(bytes) => bytes,
            None => {
                let bytes = self.stats()?.bytes;
                self.index.set_tally(bytes)?;
                bytes
            }
        };
        (bytes > limit).then(|| self.shrink(limit - limit / 5, appraise)).transpose()
    }

    /// Shrinks the store to `limit` bytes, but spares what the processes that have it open have used.
    pub fn shrink(&self, limit: u64, appraise: Appraiser<'_>) -> Result<Collected, Error> {
        let Some(presence) = &self.writable()?.presence else { return Err(Error::Foreign) };
        let in_use = presence.earliest(&self.path)?;
        // Rows first: a blob is written before its row, so one that the listing lacks is really gone.
        let (rows, mut blobs) = (self.index.rows()?, self.blobs());
        let filed: FxHashSet<_> = rows.iter().map(|row| row.blob).collect();
        let indexed = blobs.par_iter().filter(|blob| filed.contains(&blob.digest));
        let worths: FxHashMap<_, _> = indexed.map(|blob| (blob.digest, appraise(&blob.digest))).collect();
        let times = worth::weighted_times(&blobs, &worths);
        let rank =
            |blob: &Blob| (blob.used >= in_use, times[&blob.digest], blob.used, filed.contains(&blob.digest));
        blobs.sort_by_cached_key(|blob| std::cmp::Reverse(rank(blob)));
        let mut left: FxHashMap<_, _> = blobs.iter().map(|blob| (blob.digest, blob)).collect();
        let mut scale = self.scale();
        let (mut unpacked, mut unfit) = (self.all_unpacked(), Vec::new());
        unpacked.sort_unstable_by_key(|directory| directory.used);
        // An unpacked directory has its turn among the blobs. If it does not fit, older blobs still may.
        let mut weigh_unpacked = |used_since: SystemTime, scale: &mut Scale| {
            while let Some(directory) = unpacked.pop_if(|directory| directory.used >= used_since) {
                match directory.used < in_use
                    && scale.bytes + directory.bytes > limit
                    && directory.is_removable()
                {
                    true => unfit.push(directory),
                    false => scale.bytes += directory.bytes,
                }
            }
        };
        'keeping: for root in &blobs {
            if root.used < in_use {
                weigh_unpacked(times[&root.digest], &mut scale);
            }
            let needs = |blob: &Digest| {
                worths
                    .get(blob)
                    .filter(|_| left.contains_key(blob))
                    .into_iter()
                    .flat_map(|worth| &worth.needs)
            };
            // Each blob comes after those that it needs. So wherever the limit falls, all that stays can
            // be used.
            let order = Vec::from_iter(needs(&root.digest).flat_map(|need| needs(need).chain([need])));
            for digest in order.into_iter().chain([&root.digest]) {
                let Some(blob) = left.get(digest) else { continue };
                if root.used < in_use && scale.bytes + blob.bytes + BLOCK > limit {
                    break 'keeping;
                }
                scale.add(blob);
                left.remove(digest);
            }
        }
        weigh_unpacked(SystemTime::UNIX_EPOCH, &mut scale);
        unfit.retain(|directory| directory.remove_if_unused_since(in_use));
        self.remove_unpacked_drafts();
        let is_idle = |blob: &Blob| self.blob(blob.digest).is_some_and(|now| now.used < in_use);
        // A running build may still file an entry that needs one of them, and `check` must not take that for damage. A full
        // disk has no room for the note.
        let _ = self.index.note_collected(&Vec::from_iter(left.keys().copied()));
        // Graphs go first and files last. So one that a build has begun to use meanwhile can still keep all that it needs.
        let mut doomed = Vec::from_iter(left.into_values());
        doomed.sort_by_key(|blob| {
            worths.get(&blob.digest).map_or(2, |worth| u8::from(worth.milliseconds.is_some()))
        });
        let (mut spared, mut removed) = (FxHashSet::<Digest>::default(), Vec::new());
        for blob in doomed {
            if !spared.contains(&blob.digest) && is_idle(blob) && self.remove(&blob.digest) {
                removed.push(blob);
            } else if self.blob(blob.digest).is_some() {
                spared.extend(worths.get(&blob.digest).into_iter().flat_map(|worth| &worth.needs));
            }
        }
        // What a graph has kept in use stays as young as it was.
        for graph in &removed {
            let worth = worths.get(&graph.digest).filter(|worth| worth.milliseconds.is_none());
            worth.into_iter().flat_map(Worth::referents).for_each(|kept| self.note_use_at(kept, graph.used));
        }
        // The notes must outlast each build that has begun by now.
        let _ = self.index.note_collected(&Vec::from_iter(removed.iter().map(|blob| blob.digest)));
        let collected = FxHashSet::from_iter(self.index.collected()?);
        let is_of_no_use = |row: &index::Row| {
            let mut needs = worths.get(&row.blob).into_iter().flat_map(|worth| &worth.needs);
            let is_gone = |need: &Digest| collected.contains(need) && self.blob(*need).is_none();
            self.blob(row.blob).is_none() || needs.any(is_gone)
        };
        self.index.remove(&Vec::from_iter(rows.into_iter().filter(is_of_no_use)))?;
        self.index.forget_collected_before(in_use)?;
        if !removed.is_empty() {
            self.index.forget_descriptions(&Vec::from_iter(
                self.index.described()?.into_iter().filter(|blob| !self.has(blob)),
            ))?;
            self.index.shrink();
            (0..=u8::MAX).for_each(|first| drop(self.dir.remove_dir(format!("blobs/{first:02x}"))));
        }
        let bytes = self.stats()?.bytes;
        self.index.set_tally(bytes)?;
        Ok(Collected {
            removed_blobs: removed.len(),
            removed_bytes: removed
                .iter()
                .map(|blob| blob.bytes)
                .chain(unfit.iter().map(|directory| directory.bytes))
                .sum(),
            bytes,
        })
    }

    /// Starts a count of the store's size with all but the blobs: the index, the format's file and three
    /// directories.
    fn scale(&self) -> Scale {
        let index = self.dir.metadata(index::FILE).map_or(0, |meta| meta.len());
        Scale { bytes: index + 4 * BLOCK, has_directory: [false; 256] }
    }
}

struct Scale {
    bytes: u64,
    has_directory: [bool; 256],
}

impl Scale {
    fn add(&mut self, blob: &Blob) {
        let had_directory =
            std::mem::replace(&mut self.has_directory[usize::from(blob.digest.as_bytes()[0])], true);
        self.bytes += blob.bytes + if had_directory { 0 } else { BLOCK };
    }
}
