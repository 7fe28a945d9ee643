//! The catalog of a cache that has no batches, where an entry for each of thousands of results would take too many requests.
//!
//! Many results go there as one *pack*: an offer whose manifest lists them all, and whose own blob is a short table of
//! contents. The catalog is the entry that has the offers of all packs.

use std::sync::OnceLock;

use rustc_hash::FxHashMap;

use super::Alias;
use super::offer::Offer;
use crate::{Digest, KeyHasher};

pub(crate) const MOST_PACKS: usize = 512;

/// The table of contents has this many bytes of each key. A match by chance only costs the download of a manifest.
const OF_KEY: usize = 4;
/// It has this many of the digest of each record, by which an uploader tells what the cache has.
const OF_RECORD: usize = 8;

pub(crate) type RecordPrefix = [u8; OF_RECORD];

pub(crate) fn key() -> Digest {
    KeyHasher::new("catalog").finish()
}

pub(crate) struct Pack {
    pub(crate) offer: Offer,
    /// The rows are sorted.
    contents: Vec<[u8; OF_KEY + OF_RECORD]>,
    /// The records under each key, once the manifest has been read.
    pub(crate) records: OnceLock<FxHashMap<Digest, Vec<Alias>>>,
}

/// Returns the table of contents for `results`, each of which is a pair of a key and a record.
pub(crate) fn table_of_contents(results: &[(Digest, Digest)]) -> Vec<u8> {
    let row = |(key, record): &(Digest, Digest)| [&key.as_bytes()[..OF_KEY], &prefix_of(record)].concat();
    let mut rows = Vec::from_iter(results.iter().map(row));
    rows.sort_unstable();
    rows.concat()
}

pub(crate) fn prefix_of(record: &Digest) -> RecordPrefix {
    std::array::from_fn(|at| record.as_bytes()[at])
}

impl Pack {
    pub(crate) fn new(offer: Offer, table_of_contents: &[u8]) -> Self {
        Self { offer, contents: table_of_contents.as_chunks().0.into(), records: OnceLock::new() }
    }

    pub(crate) fn may_have(&self, key: &Digest) -> bool {
        self.contents.binary_search_by(|row| row[..OF_KEY].cmp(&key.as_bytes()[..OF_KEY])).is_ok()
    }

    pub(crate) fn record_prefixes(&self) -> impl Iterator<Item = &RecordPrefix> {
        self.contents.iter().filter_map(|row| row.last_chunk())
    }
}
