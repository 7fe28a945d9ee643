//! Prepares lookups before make asks for them, on a core that make leaves idle while it starts.
//!
//! A plan mostly asks for the actions of the plan before it. Most of the work of a lookup does not depend
//! on `/obj`, and so can be done early: loading the record, checking its other observations and computing
//! its key.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use bstr::BString;
use kbh_store::{Digest, Store};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::cache::result::ActionResult;
use crate::model::codec::REVISION;
use crate::model::fact::{self, Observation};
use crate::model::path::{self, OBJECTS};
use crate::model::privacy::Privacy;
use crate::model::record::Record;
use crate::model::request::Task;
use crate::model::tables::{Footprint, InputId, Table, Tables};
use crate::view::{View, search_path};

#[derive(Default)]
pub(crate) struct Preloader {
    /// The prepared records by their blobs. An entry is `None` if its record does not hold, or once make
    /// has come to it.
    records: Mutex<FxHashMap<Digest, Option<Prepared>>>,
    /// The records' observations in `/obj`. Records share most of them, and separate copies would not fit
    /// in memory.
    observations: Table<InputId, Observation>,
    is_over: AtomicBool,
}

/// A record whose observations outside `/obj` hold.
struct Prepared {
    /// The record without its observations and without its encoded request.
    record: Record,
    id: Digest,
    footprint: Footprint,
    /// The directories of the build's `PATH` that have a program which the command has looked for.
    providers: Vec<BString>,
    /// The observations that are still to be checked.
    inside: Vec<InputId>,
}

impl Preloader {
    /// Calls `plan`, and meanwhile prepares the records that are `expected`, in their order. If there is time left, it
    /// starts `spare_work`, which must end once its flag is set.
    pub(crate) fn beside<T>(
        store: &Store,
        view: &View<'_>,
        tables: &Tables,
        expected: impl FnOnce() -> Vec<Digest> + Send,
        spare_work: impl FnOnce(&AtomicBool) + Send,
        plan: impl FnOnce(&Self) -> T,
    ) -> T {
        let preloader = Self::default();
        let work = || {
            for blob in expected().into_iter().take_while(|_| !preloader.is_over.load(Relaxed)) {
                if !preloader.records.lock().contains_key(&blob) {
                    let prepared = preloader.prepare(store, view, tables, &blob);
                    preloader.records.lock().entry(blob).or_insert(prepared);
                }
            }
            spare_work(&preloader.is_over);
        };
        std::thread::scope(|threads| {
            // If the thread cannot be started, each lookup does its own work.
            let _ = std::thread::Builder::new().spawn_scoped(threads, work);
            let planned = plan(&preloader);
            preloader.is_over.store(true, Relaxed);
            planned
        })
    }

    fn prepare(&self, store: &Store, view: &View<'_>, tables: &Tables, blob: &Digest) -> Option<Prepared> {
        // The record may never be wanted, so it is not worth a request to a server.
        let mut record = store.has(blob).then(|| Record::load(store, blob))??;
        // Older records must be upgraded or refused, which an ordinary lookup does.
        if record.revision != REVISION || record.privacy == Privacy::Unknown {
            return None;
        }
        let observations = std::mem::take(&mut record.observations);
        let (inside, outside): (Vec<_>, Vec<_>) =
            observations.iter().partition(|Observation(path, _)| path::within(path, OBJECTS));
        outside.into_iter().all(|observation| view.holds(observation)).then(|| Prepared {
            id: fact::key(&record.command, &observations),
            footprint: tables.footprint(&observations),
            providers: match view.spec().found.programs[..] {
                [] => Vec::new(),
                _ => observations
                    .iter()
                    .filter_map(|seen| search_path::provider_for(view, &seen.0))
                    .map(BString::from)
                    .collect(),
            },
            inside: self.observations.ids(inside),
            record: Record { given: Vec::new(), ..record },
        })
    }

    /// Returns the result in `blob`, if it has been prepared and holds for `task`.
    pub(crate) fn take(&self, view: &View<'_>, task: Task<'_>, blob: Digest) -> Option<ActionResult> {
        let Prepared { record, id, footprint, inside, providers } =
            self.records.lock().insert(blob, None)??;
        let holds = |&observation: &InputId| view.holds(&self.observations.get(observation));
        let misses_program = providers.iter().any(|directory| task.withheld.contains(directory));
        (record.command == task.digest && !misses_program && inside.iter().all(holds))
            .then(|| ActionResult { preloaded: Some((id, footprint)), ..ActionResult::stored(record, blob) })
    }
}
