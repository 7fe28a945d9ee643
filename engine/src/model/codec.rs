//! Encodes records as CBOR, both for the store and for the notes in an object tree.

use std::collections::BTreeMap;
use std::hash::Hash;
use std::path::Path;

use indexmap::IndexMap;
use rustc_hash::FxBuildHasher;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};

use crate::model::error::{Error, Result};

/// This number is part of every key. Raise it when a record, or the meaning of an observation, changes.
/// Older records then stay whole, but are no longer found.
pub(crate) const EDITION: u64 = 1;

/// Raise this number when a fault is mended that may have falsified some stored results. Every graph is then
/// planned again, and `cache/legacy.rs` says which of the older records stay in use.
pub(crate) const REVISION: u32 = 1;

pub(crate) fn encode(record: &impl Serialize) -> Vec<u8> {
    serde_cbor_2::to_vec(record).expect("records are plain data")
}

/// Returns `None` unless `bytes` are a whole record of this type.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    serde_cbor_2::from_slice(bytes).ok()
}

/// Decodes a `BTreeMap`, for serde's `deserialize_with`. Collecting the sorted keys in one go takes one
/// comparison for each, where inserting them one by one would search the tree every time.
pub(crate) fn sorted_map<'de, D, K, V>(from: D) -> std::result::Result<BTreeMap<K, V>, D::Error>
where
    D: Deserializer<'de>,
    K: Deserialize<'de> + Ord + Hash,
    V: Deserialize<'de>,
{
    Ok(IndexMap::<K, V, FxBuildHasher>::deserialize(from)?.into_iter().collect())
}

/// Replaces a file in one step, unless it has these bytes already.
pub(crate) fn write_atomically(path: &Path, bytes: &[u8]) -> Result<()> {
    if std::fs::read(path).is_ok_and(|old| old == bytes) {
        return Ok(());
    }
    let temporary = path.with_extension("new");
    std::fs::write(&temporary, bytes)
        .and_then(|()| std::fs::rename(&temporary, path))
        .map_err(Error::writing(path))
}
