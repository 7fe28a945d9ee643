//! Uploads results and graphs: in the background during a build, or afterwards with `kbh store push`.
//!
//! This is the only way into a shared cache, and only what is [open](Privacy::Open) passes.

use std::path::Path;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use kbh_store::remote::Parcel;
use kbh_store::{Digest, Store};
use parking_lot::Mutex;
use rayon::prelude::*;
use rustc_hash::FxHashSet;
use serde::Serialize;

use crate::model::error::Result;
use crate::model::fact::{self, File};
use crate::model::graph::Head;
use crate::model::privacy::Privacy;
use crate::model::record::Record;
use crate::objtree::ledger::{self, Ledger};

/// The uploader waits this long for more results before it sends any, which makes for far fewer requests.
const GATHER: std::time::Duration = std::time::Duration::from_millis(500);

/// Something to upload, named by the digest of its blob.
pub(crate) enum Upload {
    Result(Digest),
    Graph(Digest),
}

/// The queue and the thread that upload during a build.
pub(crate) struct Uploader(Mutex<Option<(mpsc::Sender<Upload>, JoinHandle<()>)>>);

/// How much `kbh store push` has shared.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Pushed {
    pub results: usize,
    pub graphs: usize,
    /// How many results stayed here, because they stem from a secret or from a kbh that did not keep track
    /// of secrets.
    pub private: usize,
}

impl Uploader {
    pub(crate) fn start(store: Arc<Store>) -> Self {
        let (sender, queue) = mpsc::channel();
        let work = move || {
            while let Ok(first) = queue.recv() {
                let until = std::time::Instant::now() + GATHER;
                let more = std::iter::from_fn(|| {
                    queue.recv_timeout(until.saturating_duration_since(std::time::Instant::now())).ok()
                });
                let (mut results, mut graphs) = (Vec::new(), Vec::new());
                for item in std::iter::once(first).chain(more) {
                    match item {
                        Upload::Result(blob) => results.push(blob),
                        Upload::Graph(blob) => graphs.push(blob),
                    }
                }
                store.share(&Vec::from_iter(results.iter().filter_map(|blob| result(&store, blob))));
                for blob in &graphs {
                    share_graph(&store, blob, false);
                }
            }
        };
        Self(Mutex::new(Some((sender, std::thread::spawn(work)))))
    }

    pub(crate) fn send(&self, item: Upload) {
        // Sending cannot fail, because the thread ends only when the sender is dropped.
        let _ = self.0.lock().as_ref().map(|(sender, _)| sender.send(item));
    }

    pub(crate) fn finish(&self) {
        if let Some((sender, thread)) = self.0.lock().take() {
            drop(sender);
            thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        }
    }
}

/// Uploads the last build of the object tree `root`. Returns `None` if the cache did not take it.
pub(crate) fn push(store: &Store, root: &Path) -> Result<Option<Pushed>> {
    let ledger = Ledger::read(root)?;
    let (run, mut all) = (ledger.last(root)?, Pushed::default());
    for graph in run.earlier_graphs.iter().chain(&run.graph) {
        Head::load(store, graph).ok_or_else(|| ledger::lacks_records(root))?;
        let Some(Pushed { results, graphs, private }) = share_graph(store, graph, true) else {
            return Ok(None);
        };
        all = Pushed {
            results: all.results + results,
            graphs: all.graphs + graphs,
            private: all.private + private,
        };
    }
    Ok(Some(all))
}

/// Returns the digests of the files that are not empty, or `None` if one of them may not leave this
/// machine.
fn open_files<'f>(files: impl Iterator<Item = &'f File>) -> Option<Vec<Digest>> {
    files
        .filter(|file| file.size > 0)
        .map(|file| (file.privacy == Privacy::Open).then_some(file.digest))
        .collect()
}

/// Packs a record with its files. The record is offered only if the local index lists it, which rules out
/// one that failed, was uncacheable or has been evicted.
fn result(store: &Store, blob: &Digest) -> Option<Parcel> {
    let record = Record::load(store, blob).filter(|record| record.privacy == Privacy::Open)?;
    let mut parts = open_files(fact::files(&record.changes).map(|(_, file)| file))?;
    parts.extend(record.config.filter(|config| store.has(config)));
    let is_filed = store.candidates(&record.command).ok()?.contains(blob);
    Some(Parcel {
        offered: Vec::from_iter(is_filed.then_some((record.command, *blob))),
        parts,
        filed: Vec::new(),
    })
}

/// Uploads a graph with its results. With `again`, each result is also offered by itself, even if the
/// cache already has its record.
fn share_graph(store: &Store, blob: &Digest, again: bool) -> Option<Pushed> {
    let head = Head::load(store, blob)?;
    let mut records: Vec<_> = head.actions.iter().filter_map(|action| action.record).collect();
    records.sort_unstable();
    records.dedup();
    store.prefetch(&records);
    let open: Vec<_> = records.par_iter().filter_map(|blob| Some((*blob, result(store, blob)?))).collect();
    let private = FxHashSet::from_iter(
        head.actions.iter().filter(|action| action.privacy != Privacy::Open).map(|action| action.id),
    )
    .len();

    let mut whole = Parcel::default();
    for (record, parcel) in &open {
        whole.parts.extend(parcel.parts.iter().chain([record]));
        whole.filed.extend(&parcel.offered);
    }
    let is_filed = store.candidates(&head.key).ok()?.contains(blob);
    let files = open_files(head.files()).filter(|_| is_filed && head.privacy == Privacy::Open);
    whole.offered.extend(files.is_some().then_some((head.key, *blob)));
    whole
        .parts
        .extend(files.into_iter().flat_map(|files| files.into_iter().chain(head.body_blobs().copied())));
    whole.parts.sort_unstable();
    whole.parts.dedup();
    let (results, graphs) = (whole.filed.len(), whole.offered.len());
    // Under the bulk key, only the offer's list of parts matters. Its blob just tells one such offer from
    // another.
    whole.offered.extend(head.bulk_key.zip(store.put(blob.as_bytes()).ok()));

    let new = FxHashSet::from_iter(store.unshared(&Vec::from_iter(open.iter().map(|(record, _)| *record))));
    let singles = open
        .into_iter()
        .filter(|(record, parcel)| !parcel.offered.is_empty() && (again || new.contains(record)));
    store.share(&Vec::from_iter(singles.map(|(_, parcel)| parcel)))?;
    Some(Pushed { results, graphs: graphs * store.share(&[whole])?, private })
}
