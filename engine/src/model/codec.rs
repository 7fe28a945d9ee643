//! Encodes records, both for the store and for the notes in an object tree.
//!
//! They are CBOR, whose named fields let a later kbh add more. What has an item for each action or file of a kernel is
//! *packed* with postcard instead, which is several times as fast and has no names.

use std::fmt;
use std::path::Path;

use kbh_store::Replacement;
use serde::de::{DeserializeOwned, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde::{Deserializer, Serialize};

use crate::model::error::{Error, Result};

/// This number is part of every key. Raise it when a record, or the meaning of an observation, changes.
/// Older records then stay whole, but are no longer found.
pub(crate) const EDITION: u64 = 1;

/// Raise this number when a fault is mended that may have falsified some stored results. Every graph is then
/// planned again, and `cache/legacy.rs` says which of the older records stay in use.
pub(crate) const REVISION: u32 = 2;

/// Raise this number when anything that a graph has [packed](pack) changes its fields. Graphs of another layout are
/// then not found, so kbh of different ages can share a cache.
pub(crate) const GRAPH_LAYOUT: u64 = 2;

pub(crate) fn encode(record: &impl Serialize) -> Vec<u8> {
    serde_cbor_2::to_vec(record).expect("records are plain data")
}

/// Returns `None` unless `bytes` are a whole record of this type.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    serde_cbor_2::from_slice(bytes).ok()
}

/// Returns those items of the list `name` that are whole in `start`, which is the first part of a record.
pub(crate) fn decode_start_of_list<T: DeserializeOwned>(start: &[u8], name: &str) -> Vec<T> {
    struct Finder<'a, T>(&'a str, &'a mut Vec<T>);

    impl<'de, T: DeserializeOwned> Visitor<'de> for Finder<'_, T> {
        type Value = ();

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a record with a list")
        }

        fn visit_map<A: MapAccess<'de>>(self, mut fields: A) -> std::result::Result<(), A::Error> {
            while let Some(name) = fields.next_key::<&str>()? {
                if name == self.0 {
                    return fields.next_value_seed(self);
                }
                fields.next_value::<IgnoredAny>()?;
            }
            Ok(())
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> std::result::Result<(), A::Error> {
            while let Some(item) = items.next_element()? {
                self.1.push(item);
            }
            Ok(())
        }
    }

    impl<'de, T: DeserializeOwned> DeserializeSeed<'de> for Finder<'_, T> {
        type Value = ();

        fn deserialize<D: Deserializer<'de>>(self, list: D) -> std::result::Result<(), D::Error> {
            list.deserialize_seq(self)
        }
    }

    let mut found = Vec::new();
    // The decoder objects to the end of the bytes, or to the fields that were left unread.
    let _ = serde_cbor_2::Deserializer::from_slice(start).deserialize_map(Finder(name, &mut found));
    found
}

pub(crate) fn pack(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("records are plain data")
}

pub(crate) fn unpack<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    postcard::take_from_bytes(bytes).ok().filter(|(_, rest)| rest.is_empty()).map(|(value, _)| value)
}

/// For serde's `with`: a long list, set or map, as one string of packed bytes in a CBOR record. The plain form that
/// the first release wrote is read too.
pub(crate) mod packed {
    use std::fmt;
    use std::marker::PhantomData;

    use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
    use serde::de::{self, DeserializeOwned, MapAccess, SeqAccess, Visitor};
    use serde::{Deserializer, Serialize, Serializer};

    pub(crate) trait Collection:
        DeserializeOwned + IntoIterator<Item: DeserializeOwned> + FromIterator<Self::Item>
    {
    }

    impl<C: DeserializeOwned + IntoIterator<Item: DeserializeOwned> + FromIterator<C::Item>> Collection for C {}

    pub(crate) fn serialize<S: Serializer>(items: &impl Serialize, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_bytes(&super::pack(items))
    }

    pub(crate) fn deserialize<'de, D: Deserializer<'de>, C: Collection>(from: D) -> Result<C, D::Error> {
        from.deserialize_any(Decoder(PhantomData))
    }

    struct Decoder<C>(PhantomData<C>);

    impl<'de, C: Collection> Visitor<'de> for Decoder<C> {
        type Value = C;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a collection")
        }

        /// Collecting sorted keys in one go takes one comparison for each, where inserting them one by one would
        /// search the tree every time.
        fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<C, E> {
            let items: Vec<C::Item> = super::unpack(bytes).ok_or_else(|| E::custom("a list is damaged"))?;
            Ok(items.into_iter().collect())
        }

        fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<C, A::Error> {
            C::deserialize(SeqAccessDeserializer::new(items))
        }

        fn visit_map<A: MapAccess<'de>>(self, items: A) -> Result<C, A::Error> {
            C::deserialize(MapAccessDeserializer::new(items))
        }
    }
}

/// Replaces a file in one step, unless it has these bytes already.
pub(crate) fn write_atomically(path: &Path, bytes: &[u8]) -> Result<()> {
    if std::fs::read(path).is_ok_and(|old| old == bytes) {
        return Ok(());
    }
    Replacement::with_bytes(path, bytes, None).and_then(Replacement::place).map_err(Error::writing(path))
}
