//! Finds and keeps results: in the local store, and through it in a shared cache.

pub(crate) mod fetch;
mod legacy;
pub(crate) mod preload;
pub(crate) mod result;
pub(crate) mod servers;
pub(crate) mod upload;

use std::sync::atomic::Ordering::Relaxed;

use kbh_rules::make::Environment;
use kbh_store::{Digest, KeyHasher, ResultOrigin, Store};
use parking_lot::Mutex;
use rustc_hash::FxHashSet;

use crate::cache::result::ActionResult;
use crate::cache::servers::Servers;
use crate::cache::upload::Upload;
use crate::model::codec;
use crate::model::error::{Error, Result};
use crate::model::fact::File;
use crate::model::path::ViewPath;
use crate::model::privacy::Privacy;
use crate::model::record::Record;
use crate::model::report::Reporter;
use crate::model::request::{Given, Origin, Request, Task};
use crate::view::headers::Staleness;
use crate::view::{View, search_path};

/// How many results, each for another set of observations, the index keeps for one command.
pub(crate) const KEPT_RESULTS: u32 = 32;

/// So many of a command's results have their headers compared with today's, before it is executed.
const MOST_COMPARISONS: usize = 3;

/// One build's access to the store and the servers.
pub(crate) struct Cache<'a> {
    store: &'a Store,
    servers: &'a Servers,
    reporter: &'a dyn Reporter,
    /// The records that this build brought from the shared cache.
    fetched: Mutex<FxHashSet<Digest>>,
    /// The least trusted origin among the results and graphs that this build has used. Its own graphs inherit it.
    origin: Mutex<ResultOrigin>,
}

impl<'a> Cache<'a> {
    pub(crate) fn new(store: &'a Store, servers: &'a Servers, reporter: &'a dyn Reporter) -> Self {
        Self { store, servers, reporter, fetched: Mutex::default(), origin: Mutex::default() }
    }

    pub(crate) fn store(&self) -> &'a Store {
        self.store
    }

    /// Lists the blobs that the index has under `key`, newest first. An unreadable index has none. What an earlier build
    /// fetched unsigned is left out, if this one has trusted keys.
    pub(crate) fn candidates(&self, key: &Digest) -> Vec<Digest> {
        let mut all = self.store.candidates(key).unwrap_or_default();
        all.retain(|blob| self.store.is_trusted(blob));
        all
    }

    /// Notes that this build relies on the result or graph in `blob`.
    pub(crate) fn note_use(&self, blob: &Digest) {
        let (origin, mut so_far) = (self.store.origin(blob), self.origin.lock());
        *so_far = origin.max(*so_far);
    }

    /// Stores a record or a graph's head.
    pub(crate) fn put_result(&self, bytes: Vec<u8>, origin: ResultOrigin) -> Result<Digest> {
        let blob = self.store.put_behind(bytes).map_err(Error::writing(self.store.path()))?;
        self.store.set_origin(&blob, origin).map(|()| blob).map_err(Error::writing(self.store.path()))
    }

    /// Returns the origin of what this build has put together so far.
    pub(crate) fn origin(&self) -> ResultOrigin {
        *self.origin.lock()
    }

    /// Loads the newest record of a command, whether or not its observations still hold.
    pub(crate) fn newest_record(&self, task: Task<'_>) -> Option<Record> {
        Record::load(self.store, self.candidates(&task.digest).first()?)
    }

    /// Yields those of `candidates` that are results of `task` and whose observations hold in `view`, or that differ only
    /// in parts of headers, or in symbols, which the command cannot see.
    pub(crate) fn valid_results(
        &self,
        view: &View<'_>,
        task: Task<'_>,
        candidates: impl IntoIterator<Item = Digest>,
    ) -> impl Iterator<Item = ActionResult> {
        let mut comparisons = 0..MOST_COMPARISONS;
        let load = move |blob| {
            let record = Record::load(self.store, &blob).filter(|record| self.accepts(record.privacy))?;
            let stale = is_of_task(view, task, &record).then(|| Staleness::of(view, &record))??;
            if let Staleness::Current = stale {
                return legacy::is_trustworthy(view, task, &record)
                    .then(|| ActionResult::stored(record, blob));
            }
            comparisons.next()?;
            self.put_renewed(task, stale.renew(view, task.command, record)?, &blob)
        };
        // kallsyms prints megabytes, and Kconfig writes a file for each symbol. Each has such a record for every kernel that
        // was built lately.
        let may_be_large =
            task.request.origin == Origin::Tool && task.request.captured[0] || task.command.runs_kconfig();
        let is_ruled_out = move |blob: &Digest| {
            !Record::peek_observations(self.store, blob).iter().all(|seen| view.holds(seen))
        };
        candidates.into_iter().filter(move |blob| !(may_be_large && is_ruled_out(blob))).filter_map(load)
    }

    /// Stores `record`, which is the one in the blob `former` with newer headers.
    fn put_renewed(&self, task: Task<'_>, record: Record, former: &Digest) -> Option<ActionResult> {
        let blob = self.put_result(codec::encode(&record), self.store.origin(former)).ok()?;
        self.index(&task.digest, &blob, KEPT_RESULTS).ok()?;
        self.upload(Upload::Result(blob));
        tracing::debug!(target = %task.request.target, "the changes to its headers cannot reach the compile");
        Some(ActionResult::stored(record, blob))
    }

    /// Says whether this build can use a stored result or graph of this privacy. One that sends anything to
    /// a server cannot use those of unknown privacy, because all that is made from them would have to stay.
    pub(crate) fn accepts(&self, privacy: Privacy) -> bool {
        privacy != Privacy::Unknown || !self.servers.sends()
    }

    /// Remembers that the command with this digest ran something that may read a variable which it was not given.
    pub(crate) fn note_escape(&self, command: &Digest) -> Result<()> {
        self.index(&escape_key(command), &self.put(b"escaped")?, 1)
    }

    pub(crate) fn has_escaped(&self, command: &Digest) -> bool {
        !self.candidates(&escape_key(command)).is_empty()
    }

    /// Says whether `task`, which has no results yet, should be given all its variables without a try.
    pub(crate) fn needs_all_variables(&self, task: Task<'_>) -> bool {
        let is_listed = |key: Digest| !self.candidates(&key).is_empty();
        match task.given {
            Given::All => false,
            Given::Needed => self.has_escaped(&task.digest),
            // The first release gave every script the stamps, and its results stay in use.
            Given::Unstamped => {
                self.has_escaped(&task.digest) || is_listed(task.request.digest(&task.request.environment))
            }
        }
    }

    /// Returns the variables with which an earlier release has stored results of `request`, or else the `needed` ones.
    pub(crate) fn variables_in_use(&self, request: &Request, needed: Environment) -> Environment {
        let has_results = |variables: &Environment| {
            let key = request.digest(variables);
            !self.candidates(&key).is_empty() || !self.store.offers(&key).is_empty()
        };
        let former = legacy::former_variables(request, &needed);
        former.filter(has_results).unwrap_or(needed)
    }

    pub(crate) fn put(&self, bytes: &[u8]) -> Result<Digest> {
        self.store.put(bytes).map_err(Error::writing(self.store.path()))
    }

    /// Stores a file that no action made, such as the user's `.config`.
    pub(crate) fn put_file(&self, content: &[u8], mode: u32) -> Result<File> {
        // No action could make it again, so a damaged copy must go now. Reading it does that.
        self.store.get(&Digest::of(content));
        let privacy =
            if kbh_rules::secrets::has_private_key(content) { Privacy::Secret } else { Privacy::Open };
        Ok(File { digest: self.put(content)?, size: content.len() as u64, mode, privacy, time: None })
    }

    /// Makes `blob` the first of at most `keep` candidates for `key`, so that later builds find it.
    pub(crate) fn index(&self, key: &Digest, blob: &Digest, keep: u32) -> Result<()> {
        self.store.file_under(key, blob, keep).map_err(Error::writing(self.store.path()))
    }

    /// Queues `item` for the shared cache, if this build uploads.
    pub(crate) fn upload(&self, item: Upload) {
        if let Some(uploader) = &self.servers.uploader {
            uploader.send(item);
        }
    }

    /// Says whether this build brought the record in `blob` from the shared cache.
    pub(crate) fn has_fetched(&self, blob: &Digest) -> bool {
        self.fetched.lock().contains(blob)
    }

    pub(crate) fn may_note_other_toolchain(&self) -> bool {
        self.servers.has_cache && !self.servers.has_named_toolchain.load(Relaxed)
    }

    /// Tells the user, once, that the shared cache has a result for a toolchain in which `path` differs.
    pub(crate) fn note_other_toolchain(&self, path: &ViewPath) {
        if !self.servers.has_named_toolchain.swap(true, Relaxed) {
            self.reporter.note(&format!(
                "the shared cache misses, because its results are for another toolchain: {path:?} differs; pin one with --toolchain"
            ));
        }
    }

    /// Shows the user what has gone wrong with the servers since the last call.
    pub(crate) fn report_warnings(&self) {
        self.servers.warnings().iter().for_each(|warning| self.reporter.warning(warning));
    }
}

/// Says whether running `task` now would give the result in `record`.
fn is_valid(view: &View<'_>, task: Task<'_>, record: &Record) -> bool {
    is_of_task(view, task, record)
        && record.observations.iter().all(|seen| view.holds(seen))
        && legacy::is_trustworthy(view, task, record)
}

fn is_of_task(view: &View<'_>, task: Task<'_>, record: &Record) -> bool {
    record.command == task.digest && !misses_program(view, task, record)
}

/// Says whether the command has used a program that the user's `PATH` has in another directory, which `task` is not given.
fn misses_program(view: &View<'_>, task: Task<'_>, record: &Record) -> bool {
    record.observations.iter().any(|seen| search_path::is_missed_at(view, task.withheld, &seen.0))
}

fn escape_key(command: &Digest) -> Digest {
    KeyHasher::new("escape").digest(command).finish()
}
