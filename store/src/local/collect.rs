//! Measuring the store, and shrinking it: in the order of `worth.rs`, and safely beside builds.
//!
//! A blob counts as used when a filed blob that refers to it is. So a build with nothing to do, which
//! touches only its graph, keeps all that it would need on another day.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};
use serde::Serialize;

use crate::local::blob_file::BLOCK;
use crate::local::blobs::Blob;
use crate::local::index;
use crate::local::unpacked::Unpacked;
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
        let (rows, blobs) = (self.index.rows()?, self.blobs());
        let filed: FxHashSet<_> = rows.iter().map(|row| row.blob).collect();
        let indexed = blobs.par_iter().filter(|blob| filed.contains(&blob.digest));
        let worths = indexed.map(|blob| (blob.digest, appraise(&blob.digest))).collect();
        let collection = Collection { store: self, worths, in_use };

        let (doomed, mut directories) = collection.beyond(limit, &blobs);
        directories.retain(|directory| directory.remove_if_unused_since(in_use));
        self.remove_unpacked_drafts();
        let removed = collection.remove_blobs(doomed);
        collection.remove_useless_rows(rows, &removed)?;
        if !removed.is_empty() {
            self.index.forget_descriptions(&Vec::from_iter(
                self.index.described()?.into_iter().filter(|blob| !self.has(blob)),
            ))?;
            self.index.shrink();
            (0..=u8::MAX).for_each(|first| drop(self.dir.remove_dir(format!("blobs/{first:02x}"))));
        }
        let bytes = self.stats()?.bytes;
        self.index.set_tally(bytes)?;
        let sizes =
            removed.iter().map(|blob| blob.bytes).chain(directories.iter().map(|directory| directory.bytes));
        Ok(Collected { removed_blobs: removed.len(), removed_bytes: sizes.sum(), bytes })
    }

    /// Starts a count of the store's size with all but the blobs: the index, the format's file and three
    /// directories.
    fn scale(&self) -> Scale {
        let index = self.dir.metadata(index::FILE).map_or(0, |meta| meta.len());
        Scale { bytes: index + 4 * BLOCK, has_directory: [false; 256] }
    }
}

/// One run of [`Store::shrink`].
struct Collection<'a> {
    store: &'a Store,
    /// It has each record and graph that the index lists.
    worths: FxHashMap<Digest, Worth>,
    /// What has been used since this time may be needed by a running build.
    in_use: SystemTime,
}

/// Blobs are removed in this order. So a graph or a record that a build has begun to use meanwhile can still keep all that
/// it needs.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum BlobRole {
    Graph,
    Record,
    File,
}

impl Collection<'_> {
    fn needs(&self, blob: &Digest) -> &[Digest] {
        self.worths.get(blob).map_or(&[], |worth| &worth.needs)
    }

    fn role(&self, blob: &Digest) -> BlobRole {
        match self.worths.get(blob) {
            Some(Worth { milliseconds: None, .. }) => BlobRole::Graph,
            Some(_) => BlobRole::Record,
            None => BlobRole::File,
        }
    }

    /// Returns those of `blobs`, and the unpacked directories, for which `limit` leaves no room.
    fn beyond<'b>(&self, limit: u64, blobs: &'b [Blob]) -> (Vec<&'b Blob>, Vec<Unpacked>) {
        let (times, in_use) = (worth::weighted_times(blobs, &self.worths), self.in_use);
        let mut best_first = Vec::from_iter(blobs);
        best_first.sort_by_cached_key(|blob| {
            Reverse((
                blob.used >= in_use,
                times[&blob.digest],
                blob.used,
                self.worths.contains_key(&blob.digest),
            ))
        });
        let mut left: FxHashMap<_, _> = blobs.iter().map(|blob| (blob.digest, blob)).collect();
        let mut scale = self.store.scale();
        let (mut unpacked, mut unfit) = (self.store.all_unpacked(), Vec::new());
        unpacked.sort_unstable_by_key(|directory| directory.used);
        // An unpacked directory has its turn among the blobs. If it does not fit, older blobs still may.
        let mut weigh_unpacked = |used_since: SystemTime, scale: &mut Scale| {
            while let Some(directory) = unpacked.pop_if(|directory| directory.used >= used_since) {
                if directory.used < in_use
                    && scale.bytes + directory.bytes > limit
                    && directory.is_removable()
                {
                    unfit.push(directory);
                } else {
                    scale.bytes += directory.bytes;
                }
            }
        };
        'keeping: for root in best_first {
            if root.used < in_use {
                weigh_unpacked(times[&root.digest], &mut scale);
            }
            let needs = |blob: &Digest| if left.contains_key(blob) { self.needs(blob) } else { &[] };
            // Each blob comes after those that it needs. So wherever the limit falls, all that stays can
            // be used.
            let order =
                Vec::from_iter(needs(&root.digest).iter().flat_map(|need| needs(need).iter().chain([need])));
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
        (left.into_values().collect(), unfit)
    }

    /// Removes those of `doomed` that no build has begun to use since they were listed, and returns them.
    fn remove_blobs<'b>(&self, mut doomed: Vec<&'b Blob>) -> Vec<&'b Blob> {
        let store = self.store;
        self.note_collected(&Vec::from_iter(doomed.iter().map(|blob| blob.digest)));
        doomed.sort_by_key(|blob| self.role(&blob.digest));
        let is_idle = |blob: &Blob| store.blob(blob.digest).is_some_and(|now| now.used < self.in_use);
        let (mut spared, mut removed) = (FxHashSet::<Digest>::default(), Vec::new());
        for blob in doomed {
            if !spared.contains(&blob.digest) && is_idle(blob) && store.remove(&blob.digest) {
                removed.push(blob);
            } else if store.blob(blob.digest).is_some() {
                spared.extend(self.needs(&blob.digest));
            }
        }
        // What a graph has kept in use stays as young as it was.
        for graph in removed.iter().filter(|blob| self.role(&blob.digest) == BlobRole::Graph) {
            self.worths[&graph.digest].referents().for_each(|kept| store.note_use_at(kept, graph.used));
        }
        removed
    }

    /// Takes those of `rows` out of the index that lack a blob which this collection or an earlier one has removed.
    fn remove_useless_rows(&self, mut rows: Vec<index::Row>, removed: &[&Blob]) -> Result<(), Error> {
        let (store, index) = (self.store, &self.store.index);
        let collected = FxHashSet::from_iter(index.collected()?);
        let mut gone = FxHashSet::from_iter(removed.iter().map(|blob| blob.digest));
        rows.retain(|row| {
            let is_gone = |need: &&Digest| collected.contains(need) && store.blob(**need).is_none();
            let lacking = Vec::from_iter(self.needs(&row.blob).iter().filter(is_gone));
            gone.extend(lacking.iter().copied());
            !lacking.is_empty() || store.blob(row.blob).is_none()
        });
        // Until the rows are gone, a build may read one, and then file a graph that lacks the same blobs. The notes must
        // outlast that build, and another collection must not forget them in between.
        let gone = Vec::from_iter(gone);
        self.note_collected(&gone);
        index.remove(&rows)?;
        self.note_collected(&gone);
        Ok(index.forget_collected_before(self.in_use)?)
    }

    /// Keeps `check` from taking the absence of `blobs` for damage. A full disk has no room for the note.
    fn note_collected(&self, blobs: &[Digest]) {
        let _ = self.store.index.note_collected(blobs);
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_graph_that_a_build_files_after_two_collections_have_taken_its_blob_is_no_damage() {
        let directory = tempfile::tempdir().unwrap();
        let open = || Store::open(directory.path()).unwrap();
        let (key, file) = (Digest::of(b"key"), Digest::of(b"file"));
        let needs = |blob: &Digest| if *blob == file { Vec::new() } else { vec![file] };
        let appraise = |blob: &Digest| Worth { needs: needs(blob), ..Worth::default() };
        let file_graph =
            |store: &Store, text: &[u8]| store.file_under(&key, &store.put(text).unwrap(), 2).unwrap();
        // The first collection has long since taken the file, from under a build that went on to file its graph.
        let first = open();
        first.index.note_collected(&[file]).unwrap();
        file_graph(&first, b"first graph");
        drop(first);
        let index = rusqlite::Connection::open(directory.path().join(index::FILE)).unwrap();
        index.execute("UPDATE collected SET time = 0", []).unwrap();

        let build = open();
        assert_eq!(open().shrink(u64::MAX, &appraise).unwrap().removed_blobs, 0);
        assert_eq!(build.candidates(&key).unwrap(), []);
        file_graph(&build, b"its replay");
        assert!(build.check(false, &needs).unwrap().is_none());
    }
}
