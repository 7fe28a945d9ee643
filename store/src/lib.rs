//! Blobs by digest, and an index from a key to the blobs that may answer it.
//!
//! ```text
//! format         "kbh store 1\n"
//! blobs/ab/cd…   one zstd frame, named by the BLAKE3 digest of what it expands to
//! tmp/           blobs being written, and a locked file for each process that has the store open
//! toolchains/    unpacked archives and images
//! revisions/     the trees of git commits
//! index.sqlite   key -> candidate blobs, most recent first
//! ```
//!
//! No blob is synced to disk. Every read checks its digest instead, so a torn write is a miss. A
//! blob's modification time is that of its last use.
//!
//! The modules are layers: each imports only those that are declared before it.

mod digest;
mod error;
mod frames;
mod http;
mod replacement;

pub mod remote;

mod local;

mod cluster;
pub mod revisions;
pub mod toolchains;

mod compat;

#[cfg(test)]
#[path = "../../tests/mutate.rs"]
mod mutate;

pub use digest::{Digest, KeyHasher};
pub use error::Error;
pub use frames::{compress, expand};
pub use local::Store;
pub use local::check::Damage;
pub use local::collect::{Appraiser, Collected, References, Stats};
pub use local::locks::without_shared_locks;
pub use local::origin::ResultOrigin;
pub use local::worth::Worth;
pub use replacement::Replacement;
