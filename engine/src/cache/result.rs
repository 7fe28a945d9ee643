//! The result of an action, whether it was found in the cache or has just been executed.

use kbh_store::Digest;

use crate::model::error::Error;
use crate::model::record::Record;
use crate::model::tables::Footprint;

/// A record, with what is known of how this build came by it.
pub(crate) struct ActionResult {
    pub(crate) record: Record,
    /// The digest under which the store holds the record.
    pub(crate) blob: Digest,
    /// It is present if the command ran in this build, and absent if the result was found in the cache.
    pub(crate) run: Option<RunInfo>,
    /// The key and the footprint, if the preloader has worked them out. The record then lacks its observations.
    pub(crate) preloaded: Option<(Digest, Footprint)>,
}

/// Facts about a command that ran, as opposed to one found in the cache.
pub(crate) struct RunInfo {
    /// When it started, in milliseconds from the build's start.
    pub(crate) started: u32,
    /// Why its result must not be reused, if it must not.
    pub(crate) not_stored: Option<String>,
    /// That reason also keeps the graph of the whole pass from being reused.
    pub(crate) spoils_graph: bool,
    /// It opened `/dev/random` or `/dev/urandom`.
    pub(crate) is_random: bool,
    /// It ran on a cluster.
    pub(crate) is_remote: bool,
    /// The error to give if the command failed because the machine failed one of its processes.
    pub(crate) trouble: Option<Error>,
}

impl ActionResult {
    /// Wraps a record that was found in the store.
    pub(crate) fn stored(record: Record, blob: Digest) -> Self {
        Self { record, blob, run: None, preloaded: None }
    }
}
