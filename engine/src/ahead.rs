//! Works ahead of make, which leaves cores idle while it starts.
//!
//! A plan mostly asks for the actions of the one before. All of a lookup that does not depend on
//! `/obj` can be done before make comes to it, and that is most of it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use kbh_store::Digest;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::action::{ActionResult, Task};
use crate::build::Build;
use crate::fact::{self, Observation};
use crate::graph::{Footprint, Table, Tables};
use crate::path::{self, OBJECTS};
use crate::record::Record;
use crate::secrets::Privacy;

#[derive(Default)]
pub(crate) struct Preloader {
    /// By blob; `None` once make has come to it.
    records: Mutex<FxHashMap<Digest, Option<Prepared>>>,
    /// Observations in `/obj`. Records share most of them, and together would not fit in memory.
    observations: Table<Observation>,
    is_over: AtomicBool,
}

/// A record whose observations outside `/obj` hold.
struct Prepared {
    /// Without its observations, or what it was given.
    record: Record,
    id: Digest,
    footprint: Footprint,
    /// The observations that are still to be checked.
    inside: Vec<u32>,
}

impl Preloader {
    /// Does `plan`, and meanwhile prepares the records that are `expected`, in their order.
    pub(crate) fn beside<T>(
        build: &Build<'_>,
        tables: &Tables,
        expected: impl FnOnce() -> Vec<Digest> + Send,
        plan: impl FnOnce(&Self) -> T,
    ) -> T {
        let ahead = Self::default();
        let work = || {
            for blob in expected().into_iter().take_while(|_| !ahead.is_over.load(Relaxed)) {
                if !ahead.records.lock().contains_key(&blob) {
                    let prepared = ahead.prepare(build, tables, &blob);
                    ahead.records.lock().entry(blob).or_insert(prepared);
                }
            }
        };
        std::thread::scope(|threads| {
            // Without the thread, each lookup does its own work.
            let _ = std::thread::Builder::new().spawn_scoped(threads, work);
            let planned = plan(&ahead);
            ahead.is_over.store(true, Relaxed);
            planned
        })
    }

    fn prepare(&self, build: &Build<'_>, tables: &Tables, blob: &Digest) -> Option<Prepared> {
        let store = &build.session.store;
        // A guess is not worth asking a server for.
        let mut record = store.has(blob).then(|| Record::load(store, blob))??;
        // An older kbh's record takes more than a check.
        (!record.given.is_empty() && record.privacy != Privacy::Unknown).then_some(())?;
        let observations = std::mem::take(&mut record.observations);
        let (inside, outside): (Vec<_>, Vec<_>) =
            observations.iter().partition(|Observation(path, _)| path::within(path, OBJECTS));
        outside.into_iter().all(|observation| build.view().holds(observation)).then(|| Prepared {
            id: fact::key(&record.command, &observations),
            footprint: tables.footprint(&observations),
            inside: self.observations.ids(inside),
            record: Record { given: Vec::new(), ..record },
        })
    }

    /// The result in `blob`, if it has been prepared and holds for `task`.
    pub(crate) fn take(&self, build: &Build<'_>, task: Task<'_>, blob: Digest) -> Option<ActionResult> {
        let Prepared { record, id, footprint, inside } = self.records.lock().insert(blob, None)??;
        let holds = |&observation: &u32| build.view().holds(&self.observations.get(observation));
        (record.command == task.digest && inside.iter().all(holds))
            .then(|| ActionResult { prepared: Some((id, footprint)), ..ActionResult::stored(record, blob) })
    }
}
