//! A client of the Remote Execution API, version 2: a cache behind the local store, and a cluster.
//!
//! Nothing here fails a build. The first fault of a server leaves one warning, and from then on it
//! answers as an empty one would.

mod cache;
mod cas;
mod cluster;
mod execution;
mod folder;
mod grpc;
mod keys;
mod server;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use sha2::Sha256;

use crate::Digest;

pub(crate) use cache::Cache;
pub use cache::{Offer, Parcel, Trust};
pub use cluster::{Cluster, Input, Job};
pub use execution::Ticket;
pub use keys::{PublicKey, SecretKey};
pub use server::{Access, Server, Traffic};

/// How many requests one transfer has in flight.
const LANES: usize = 8;
/// The slowest transfer, in bytes a second, that the deadlines allow for.
const SLOWEST_RATE: u64 = 256 << 10;

/// A blob's name on a server, which is its SHA-256 and its size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Name {
    #[serde(with = "serde_bytes")]
    pub(crate) sha256: [u8; 32],
    pub(crate) size: u64,
}

/// A blob's local digest together with its name on a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Alias(pub(crate) Digest, pub(crate) Name);

impl Name {
    fn of(bytes: &[u8]) -> Self {
        Self { sha256: <Sha256 as sha2::Digest>::digest(bytes).into(), size: bytes.len() as u64 }
    }

    fn hex(&self) -> String {
        Digest::from(self.sha256).to_string()
    }
}

/// Why a server is given up, as part of a sentence.
type Fault = String;

type Read<'a> = &'a (dyn Fn(&Name) -> Option<Vec<u8>> + Sync);
type Take<'a> = &'a (dyn Fn(&Name, Vec<u8>) -> Result<(), Fault> + Sync);

/// What a cache does, whether it is a server or a folder. Nothing that it returns is checked yet.
trait Backend: Send + Sync {
    fn entry(&self, key: &Digest) -> Result<Option<Vec<u8>>, Fault>;
    /// The blobs that must be there before `key` may be set.
    fn entry_blobs(&self, key: &Digest) -> Vec<Vec<u8>>;
    fn set_entry(&self, key: &Digest, value: Vec<u8>) -> Result<(), Fault>;
    fn missing(&self, names: &[Name]) -> Result<Vec<Name>, Fault>;
    /// Uploads the blobs `names`, without those that `read` can no longer provide.
    fn upload(&self, names: &[Name], read: Read<'_>) -> Result<(), Fault>;
    /// Downloads the blobs `names`, without those that the cache no longer has.
    fn download(&self, names: &[Name], take: Take<'_>) -> Result<(), Fault>;
}

/// How long a request that moves `bytes` may take.
fn deadline(timeout: Duration, bytes: u64) -> Duration {
    timeout + Duration::from_millis(bytes.min(1 << 40) * 1000 / SLOWEST_RATE)
}

/// Does `work` on each item in threads of its own, since they mostly wait. Stops at the first fault.
fn in_lanes<T: Sync>(items: &[T], work: impl Fn(&T) -> Result<(), Fault> + Sync) -> Result<(), Fault> {
    let next = AtomicUsize::new(0);
    let lane = || {
        let mut own = std::iter::from_fn(|| items.get(next.fetch_add(1, Relaxed)));
        own.try_for_each(&work).inspect_err(|_| next.store(items.len(), Relaxed))
    };
    std::thread::scope(|threads| {
        let others: Vec<_> = (1..items.len().min(LANES)).map(|_| threads.spawn(lane)).collect();
        let joined = others
            .into_iter()
            .map(|other| other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        std::iter::once(lane()).chain(joined).collect::<Vec<_>>().into_iter().collect()
    })
}
