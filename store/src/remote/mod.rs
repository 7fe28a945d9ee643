//! A cache behind the local store, on a gRPC server, a web server, a bucket or a directory, and a cluster to compile on.
//!
//! Nothing here fails a build. The first fault of a server leaves one warning, and until it is back it answers as an
//! empty one would.

mod access;
mod action_cache;
mod aws_profile;
mod bundle;
pub(crate) mod cache;
mod cas;
pub(crate) mod catalog;
mod directory;
pub(crate) mod grpc;
mod keys;
mod link;
mod objects;
pub(crate) mod offer;
mod s3;
mod server;
mod tls;
mod web;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use serde::{Deserialize, Serialize};
use sha2::Sha256;

use crate::Digest;
pub use crate::cluster::execution::Ticket;
pub use crate::cluster::{Cluster, Input, Job};
pub use crate::local::share::Parcel;

pub use access::Access;
pub(crate) use bundle::FEWEST as FEWEST_BUNDLED;
pub(crate) use cache::Cache;
pub use cache::Trust;
pub use keys::{PublicKey, SecretKey};
pub use link::Traffic;
pub use offer::Offer;
pub use server::Server;

/// How many requests one transfer has in flight.
const LANES: usize = 16;
/// An entry that is larger than this is not one of kbh's.
const LARGEST_ENTRY: u64 = 1 << 20;

/// A blob's name on a server, which is its SHA-256 and its size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Name {
    #[serde(with = "serde_bytes")]
    pub(crate) sha256: [u8; 32],
    pub(crate) size: u64,
}

/// A blob's local digest together with its name on a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Alias(pub(crate) Digest, pub(crate) Name);

impl Name {
    pub(crate) fn of(bytes: &[u8]) -> Self {
        Self { sha256: <Sha256 as sha2::Digest>::digest(bytes).into(), size: bytes.len() as u64 }
    }

    pub(crate) fn hex(&self) -> String {
        Digest::from(self.sha256).to_string()
    }

    /// The most bytes that this blob can take when it is compressed.
    fn largest_frame(&self) -> u64 {
        2 * self.size + 1024
    }

    /// Returns the content of what a server has sent for this name, if it is the right content.
    fn unpack(&self, bytes: Vec<u8>, is_compressed: bool) -> Result<Vec<u8>, Fault> {
        let bytes = if is_compressed { crate::expand(&bytes, self.size) } else { Some(bytes) };
        bytes
            .filter(|bytes| Self::of(bytes) == *self)
            .ok_or_else(|| format!("it sent other bytes for the blob {}", self.hex()).into())
    }
}

/// Why a request has failed.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{text}")]
pub(crate) struct Fault {
    /// It is part of a sentence about the server.
    pub(crate) text: String,
    /// The same request may succeed later, as it does once a server has restarted.
    may_pass: bool,
}

impl From<String> for Fault {
    fn from(text: String) -> Self {
        Self { text, may_pass: false }
    }
}

impl From<&str> for Fault {
    fn from(text: &str) -> Self {
        text.to_owned().into()
    }
}

impl From<std::io::Error> for Fault {
    fn from(error: std::io::Error) -> Self {
        error.to_string().into()
    }
}

/// What is to be stored under a key.
pub(crate) struct Entry {
    key: Digest,
    value: Vec<u8>,
    /// The blobs that its new offers need. A server that knows of them keeps them as long as the entry.
    blobs: Vec<Name>,
}

pub(crate) type Read<'a> = &'a (dyn Fn(&Name) -> Option<Vec<u8>> + Sync);
pub(crate) type Take<'a> = &'a (dyn Fn(&Name, Vec<u8>) -> Result<(), Fault> + Sync);

/// What a cache does, whether it is a server or a directory. Nothing that it returns is checked yet.
pub(crate) trait Backend: Send + Sync {
    fn entry(&self, key: &Digest) -> Result<Option<Vec<u8>>, Fault>;
    fn set_entries(&self, entries: &[Entry]) -> Result<(), Fault>;
    fn missing(&self, names: &[Name]) -> Result<Vec<Name>, Fault>;
    /// Uploads the blobs `names`, without those that `read` can no longer provide.
    fn upload(&self, names: &[Name], read: Read<'_>) -> Result<(), Fault>;
    /// Downloads the blobs `names`, without those that the cache no longer has. Others may come along with them.
    fn download(&self, names: &[Name], take: Take<'_>) -> Result<(), Fault>;

    /// Says whether each blob and each entry takes a request of its own. The other methods matter only then.
    fn lacks_batches(&self) -> bool {
        false
    }

    /// Says whether the entry of `key` should be written again, before it is deleted for its age.
    fn is_entry_old(&self, _key: &Digest) -> Result<bool, Fault> {
        Ok(false)
    }

    /// Notes that the blobs `names` belong to one offer, and so may be in its bundles.
    fn note_group(&self, _names: &[Name]) {}

    /// Returns those of such a group that are in no bundle which the cache has.
    fn unbundled(&self, names: &[Name]) -> Result<Vec<Name>, Fault> {
        Ok(names.into())
    }

    /// Uploads the bundles of a group that the cache lacks, and returns the blobs that must also be there one by one.
    fn upload_group(&self, names: &[Name], _copies: Copies, _read: Read<'_>) -> Result<Vec<Name>, Fault> {
        Ok(names.into())
    }
}

/// Where the members of a bundle are kept.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Copies {
    OnlyInBundle,
    AlsoAlone,
}

/// Does `work` on each item in threads of its own, since they mostly wait. Stops at the first fault.
fn in_lanes<T: Sync>(items: &[T], work: impl Fn(&T) -> Result<(), Fault> + Sync) -> Result<(), Fault> {
    let next = AtomicUsize::new(0);
    let lane = || {
        let mut own = std::iter::from_fn(|| items.get(next.fetch_add(1, Relaxed)));
        own.try_for_each(&work).inspect_err(|_| next.store(items.len(), Relaxed))
    };
    std::thread::scope(|threads| {
        let start = |_| std::thread::Builder::new().spawn_scoped(threads, lane).ok();
        let others: Vec<_> = (1..items.len().min(LANES)).map_while(start).collect();
        let joined = others
            .into_iter()
            .map(|other| other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        std::iter::once(lane()).chain(joined).collect::<Vec<_>>().into_iter().collect()
    })
}
