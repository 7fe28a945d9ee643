//! The stored result of an action.

use std::sync::Arc;

use kbh_rules::make::Environment;
use kbh_store::{Digest, Store};
use serde::{Deserialize, Serialize};

use crate::model::codec;
use crate::model::fact::{self, Change, Observation};
use crate::model::log::Log;
use crate::model::privacy::Privacy;
use crate::model::randomness::Randomness;
use crate::model::request::Request;

/// What a command did, given what it observed. The earliest records lack the fields that have a default.
#[derive(Serialize, Deserialize)]
pub(crate) struct Record {
    /// The digest of the command. It is checked on every lookup, because the index is not trusted.
    pub(crate) command: Digest,
    pub(crate) status: u8,
    pub(crate) observations: Vec<Observation>,
    pub(crate) changes: Vec<Change>,
    pub(crate) log: Log,
    pub(crate) milliseconds: u32,
    #[serde(default)]
    pub(crate) peak_kilobytes: Option<u64>,
    /// The `.config` that the command ran under. `kbh query why` uses it to name the symbols that changed.
    #[serde(default)]
    pub(crate) config: Option<Digest>,
    /// The request and its variables, which `command` is the digest of. They stay encoded, since only
    /// queries read them.
    #[serde(default, with = "serde_bytes")]
    pub(crate) given: Vec<u8>,
    #[serde(default)]
    pub(crate) privacy: Privacy,
    /// What the command was seen to draw from the random source for its output, if anything.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) draw: Option<Randomness>,
    /// The [`REVISION`](codec::REVISION) of the rules under which the command was recorded.
    #[serde(default)]
    pub(crate) revision: u32,
    /// The command left files in `/tmp`, which the record does not hold.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) left_temporaries: bool,
    /// How the path of each observation was read. It is empty unless the result may outlast a change to a header.
    #[serde(default, with = "codec::packed", skip_serializing_if = "Vec::is_empty")]
    pub(crate) readings: Vec<Reading>,
    /// If there are `readings`, the whole `autoconf.h` that the command's symbols were taken from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) config_header: Option<Digest>,
}

/// What the preprocessor had to do with a path that a compile observed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Reading {
    Unread,
    /// It read the file, whose every byte counts.
    Source,
    /// It included the file, and no other program but fixdep looked at that.
    Header {
        follows_config: bool,
    },
}

impl Record {
    pub(crate) fn load(store: &Store, blob: &Digest) -> Option<Self> {
        Self::decode(&store.get(blob)?)
    }

    /// Returns the first of a record's observations, unchecked, without reading all of a large record.
    pub(crate) fn peek_observations(store: &Store, blob: &Digest) -> Vec<Observation> {
        codec::decode_start_of_list(&store.peek(blob, 64 << 10), "observations")
    }

    /// Returns `None` if the bytes are no record, or if the record would write outside `/obj`.
    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let is_possible = |(path, entry): &Change| fact::is_possible(path, entry.as_ref());
        codec::decode(bytes).filter(|record: &Self| record.changes.iter().all(is_possible))
    }

    pub(crate) fn encode_given(request: &Request, environment: &Environment) -> Vec<u8> {
        codec::encode(&(request, environment))
    }

    /// Decodes the request, with only the variables that the command was given.
    pub(crate) fn request(&self) -> Option<Request> {
        let (request, environment): (Request, Environment) = codec::decode(&self.given)?;
        Some(Request { environment: Arc::new(environment), ..request })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::graph::Head;

    #[test]
    fn the_first_observations_are_read_without_the_rest_of_a_large_record() {
        let (_directory, store, blobs) = crate::properties::first_store();
        let mut record = blobs.iter().find_map(|blob| Record::load(&store, blob)).unwrap();
        record.observations.truncate(5);
        record.log.push(kbh_sandbox::Stream::Stdout, &vec![b'a'; 1 << 20]);
        let blob = store.put(&codec::encode(&record)).unwrap();
        assert_eq!(Record::peek_observations(&store, &blob), record.observations);
        assert!(Record::load(&store, &blob).is_some());
        assert_eq!(Record::peek_observations(&store, &Digest::of(b"absent")), []);

        record.observations = record.observations.iter().cycle().take(20_000).cloned().collect();
        let first = Record::peek_observations(&store, &store.put(&codec::encode(&record)).unwrap());
        assert!((100..20_000).contains(&first.len()) && record.observations.starts_with(&first));
    }

    #[test]
    fn every_record_and_graph_of_the_first_release_decodes() {
        let (_directory, store, blobs) = crate::properties::first_store();
        let records: Vec<_> =
            blobs.iter().filter_map(|blob| Some((*blob, Record::load(&store, blob)?))).collect();
        assert_eq!(records.len(), 2);
        assert!(records.iter().all(|(blob, record)| store.candidates(&record.command).unwrap() == [*blob]));
        let head = blobs.iter().find_map(|blob| Head::load(&store, blob)).unwrap();
        assert_eq!((head.actions.len(), head.files().count()), (2, 2));
    }
}
