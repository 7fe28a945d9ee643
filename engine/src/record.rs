//! The stored result of an action.

use std::sync::Arc;

use kbh_rules::make::Environment;
use kbh_store::{Digest, Store};
use serde::{Deserialize, Serialize};

use crate::codec;
use crate::fact::{Change, Observation};
use crate::report::Log;
use crate::request::Request;

/// What a command did, given what it observed. The first release wrote no field that has a default.
#[derive(Serialize, Deserialize)]
pub(crate) struct Record {
    /// The index is not trusted to have filed it under the right one.
    pub(crate) command: Digest,
    pub(crate) status: u8,
    pub(crate) observations: Vec<Observation>,
    pub(crate) changes: Vec<Change>,
    pub(crate) log: Log,
    pub(crate) milliseconds: u32,
    #[serde(default)]
    pub(crate) peak_kilobytes: Option<u64>,
    /// The `.config` that it ran under, by which a change of symbols is put into words.
    #[serde(default)]
    pub(crate) config: Option<Digest>,
    /// All that `command` is the digest of. It stays encoded, since a build never reads it.
    #[serde(default, with = "serde_bytes")]
    pub(crate) given: Vec<u8>,
}

impl Record {
    pub(crate) fn load(store: &Store, blob: &Digest) -> Option<Self> {
        codec::decode(&store.get(blob)?)
    }

    pub(crate) fn encode_given(request: &Request, environment: &Environment) -> Vec<u8> {
        codec::encode(&(request, environment))
    }

    /// The request, with only the variables that it was given.
    pub(crate) fn request(&self) -> Option<Request> {
        let (request, environment): (Request, Environment) = codec::decode(&self.given)?;
        Some(Request { environment: Arc::new(environment), ..request })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::graph::{Body, Head};

    #[test]
    fn every_record_and_graph_of_the_first_release_decodes() {
        let copy = tempfile::tempdir().unwrap();
        let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/format-1/store/.");
        assert!(
            std::process::Command::new("cp")
                .args(["-r", fixture])
                .arg(copy.path())
                .status()
                .unwrap()
                .success()
        );
        let store = Store::open(copy.path()).unwrap();
        let files = std::fs::read_dir(copy.path().join("blobs"))
            .unwrap()
            .flat_map(|folder| folder.unwrap().path().read_dir().unwrap());
        let blobs: Vec<Digest> = files
            .map(|file| {
                let path = file.unwrap().path().to_string_lossy().replace('/', "");
                let hex = &path[path.len() - 64..];
                std::array::from_fn(|at| u8::from_str_radix(&hex[2 * at..][..2], 16).unwrap()).into()
            })
            .collect();
        let records: Vec<_> =
            blobs.iter().filter_map(|blob| Some((*blob, Record::load(&store, blob)?))).collect();
        assert_eq!(records.len(), 2);
        assert!(records.iter().all(|(blob, record)| store.candidates(&record.command).unwrap() == [*blob]));
        let head = blobs.iter().find_map(|blob| Head::load(&store, blob)).unwrap();
        let body: Body = codec::decode(&store.get(&head.body.unwrap()).unwrap()).unwrap();
        assert_eq!(body.open(head.inputs).unwrap().0.actions().len(), 2);
    }
}
