//! Uploads results and graphs: in the background during a build, or afterwards with `kbh store push`.
//!
//! This is the only way into a shared cache, and only what is [open](Privacy::Open) passes.

use std::path::Path;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use kbh_rules::goals;
use kbh_store::remote::Parcel;
use kbh_store::{Digest, Store};
use parking_lot::Mutex;
use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};
use serde::Serialize;

use crate::machine;
use crate::model::codec::REVISION;
use crate::model::error::Result;
use crate::model::fact::{self, File};
use crate::model::graph::Head;
use crate::model::path::ViewPath;
use crate::model::privacy::Privacy;
use crate::model::record::Record;
use crate::objtree::ledger::{self, Ledger};

/// The uploader waits this long for more results before it sends any, which makes for far fewer requests.
const GATHER: Duration = Duration::from_millis(500);
/// It waits this long before it tries a server again that was down.
const RETRY: Duration = Duration::from_secs(1);
/// It sends at most this many results at once, so that a try on a server that is still down costs little.
const AT_ONCE: usize = 512;
/// A cache that prefers packs gets this many results as they come, so that a refusal is reported early.
const FIRST_FEW: usize = 8;
/// The others wait for their pack to fill, unless nothing has come for this long.
const LULL: Duration = Duration::from_secs(20);
/// With more final outputs than this, most bundles would hold one, so copies of their own spare no download.
const MOST_FINAL_COPIES: usize = 128;

/// Something to upload, named by the digest of its blob.
pub(crate) enum Upload {
    Result(Digest),
    Graph(Digest),
}

/// The queue and the thread that upload during a build.
pub(crate) struct Uploader(Mutex<Option<(mpsc::Sender<Upload>, JoinHandle<usize>)>>);

/// What has been queued and is not in the shared cache yet.
#[derive(Default)]
struct Backlog {
    results: Vec<Digest>,
    graphs: Vec<Digest>,
    /// How many results have been uploaded.
    sent: usize,
    last_arrival: Option<Instant>,
}

/// How much `kbh store push` has shared.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Pushed {
    pub results: usize,
    pub graphs: usize,
    /// How many results stayed here, because they stem from a secret or from a kbh that kept track of fewer
    /// secrets.
    pub private: usize,
    /// How many results were not signed, because they came from a shared cache without a trusted signature.
    pub unsigned: usize,
}

impl Uploader {
    pub(crate) fn start(store: Arc<Store>) -> Result<Self> {
        let (sender, queue) = mpsc::channel();
        let thread = std::thread::Builder::new().spawn(move || upload_all(&store, &queue));
        Ok(Self(Mutex::new(Some((sender, thread.map_err(machine::no_thread)?)))))
    }

    pub(crate) fn send(&self, item: Upload) {
        // Sending cannot fail, because the thread ends only when the sender is dropped.
        let _ = self.0.lock().as_ref().map(|(sender, _)| sender.send(item));
    }

    /// Waits for the uploads, and returns how many results and graphs the shared cache did not take.
    pub(crate) fn finish(&self) -> usize {
        let Some((sender, thread)) = self.0.lock().take() else { return 0 };
        drop(sender);
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

/// Uploads what comes through `queue` until that is closed. Returns how many items are lost.
fn upload_all(store: &Store, queue: &mpsc::Receiver<Upload>) -> usize {
    let mut backlog = Backlog::default();
    loop {
        let pause = if backlog.len() == 0 { GATHER } else { RETRY };
        if backlog.len() == 0 {
            backlog.extend(queue.recv());
        }
        let until = Instant::now() + pause;
        let end = loop {
            match queue.recv_timeout(until.saturating_duration_since(Instant::now())) {
                Ok(item) => backlog.extend([item]),
                Err(end) => break end,
            }
        };
        if end == mpsc::RecvTimeoutError::Disconnected {
            break;
        }
        if !(store.prefers_packs() && backlog.waits_for_pack()) {
            backlog.send(store);
        }
    }
    let end = Instant::now();
    while backlog.send(store).is_none()
        && store.upload_patience().is_some_and(|patience| end.elapsed() < patience)
    {
        std::thread::sleep(RETRY);
    }
    backlog.len()
}

impl Backlog {
    fn len(&self) -> usize {
        self.results.len() + self.graphs.len()
    }

    fn extend(&mut self, items: impl IntoIterator<Item = Upload>) {
        for item in items {
            self.last_arrival = Some(Instant::now());
            match item {
                Upload::Result(blob) => self.results.push(blob),
                Upload::Graph(blob) => self.graphs.push(blob),
            }
        }
    }

    /// Each pack is at least as large as all before it, so that even a large build has few.
    fn waits_for_pack(&self) -> bool {
        let is_first_few = self.graphs.is_empty() && self.sent + self.results.len() <= FIRST_FEW;
        let is_full = self.results.len() >= AT_ONCE.max(self.sent);
        !is_first_few && !is_full && self.last_arrival.is_some_and(|time| time.elapsed() < LULL)
    }

    /// Uploads all that it can. Returns `None` if something is left.
    fn send(&mut self, store: &Store) -> Option<()> {
        while !self.results.is_empty() {
            store.upload_patience()?;
            let count = self.results.len().min(if store.prefers_packs() { usize::MAX } else { AT_ONCE });
            store.share_results(&Vec::from_iter(
                self.results[..count].iter().filter_map(|blob| result(store, blob)),
            ))?;
            self.results.drain(..count);
            self.sent += count;
        }
        if !self.graphs.is_empty() {
            store.upload_patience()?;
            let graphs = self.graphs.iter().map(|blob| graph(store, blob)).collect::<Option<_>>()?;
            share_graphs(store, graphs, false)?;
            self.graphs.clear();
        }
        Some(())
    }
}

/// Uploads the last build of the object tree `root`. Returns `None` if the cache did not take it.
pub(crate) fn push(store: &Store, root: &Path) -> Result<Option<Pushed>> {
    let ledger = Ledger::read(root)?;
    let run = ledger.last(root)?;
    let graphs = run.earlier_graphs.iter().chain(&run.graph).map(|blob| graph(store, blob));
    let graphs = graphs.collect::<Option<_>>().ok_or_else(|| ledger::lacks_records(root))?;
    Ok(share_graphs(store, graphs, true))
}

/// Says whether a record or a graph may leave this machine. An older revision knew of fewer secrets, so its word does not
/// count until a build has judged it again.
fn is_open(privacy: Privacy, revision: u32) -> bool {
    privacy == Privacy::Open && revision >= REVISION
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
/// one that failed, was uncacheable or has been evicted. Nor is a stranger's offered by anyone who signs.
fn result(store: &Store, blob: &Digest) -> Option<Parcel> {
    let record = Record::load(store, blob).filter(|record| is_open(record.privacy, record.revision))?;
    let mut parts = open_files(fact::files(&record.changes).map(|(_, file)| file))?;
    parts.extend(record.config.filter(|config| store.has(config)));
    let is_filed = store.candidates(&record.command).ok()?.contains(blob) && store.is_trusted(blob);
    Some(Parcel {
        offered: Vec::from_iter(is_filed.then_some((record.command, *blob))),
        parts,
        filed: Vec::new(),
    })
}

/// What is uploaded of one graph.
struct GraphParcels {
    whole: Parcel,
    /// The results that can also be offered by themselves, each with its record.
    results: Vec<(Digest, Parcel)>,
    /// The files that a build with `--outputs final` fetches.
    final_outputs: Vec<Digest>,
    counts: Pushed,
}

/// Uploads graphs with their results. With `again`, each result is also offered by itself, even if the
/// cache already has its record.
fn share_graphs(store: &Store, mut graphs: Vec<GraphParcels>, again: bool) -> Option<Pushed> {
    let mut singles = FxHashMap::default();
    for graph in &mut graphs {
        let records = Vec::from_iter(graph.results.iter().map(|&(record, _)| record));
        let new = FxHashSet::from_iter(if again { records } else { store.unshared(&records) });
        singles.extend(graph.results.drain(..).filter(|(record, _)| new.contains(record)));
    }
    store.share_results(&Vec::from_iter(singles.into_values()))?;

    let mut all = Pushed::default();
    for GraphParcels { whole, final_outputs, counts, .. } in graphs {
        if store.prefers_packs() && final_outputs.len() <= MOST_FINAL_COPIES {
            store.share(&[Parcel { parts: final_outputs, ..Parcel::default() }])?;
        }
        all.graphs += counts.graphs * store.share(&[whole])?;
        all.results += counts.results;
        all.private += counts.private;
        all.unsigned += counts.unsigned;
    }
    Some(all)
}

fn graph(store: &Store, blob: &Digest) -> Option<GraphParcels> {
    let head = Head::load(store, blob)?;
    let mut records: Vec<_> = head.actions.iter().filter_map(|action| action.record).collect();
    records.sort_unstable();
    records.dedup();
    store.prefetch(&records);
    let open: Vec<_> = records.par_iter().filter_map(|blob| Some((*blob, result(store, blob)?))).collect();
    let private = FxHashSet::from_iter(
        head.actions.iter().filter(|action| !is_open(action.privacy, head.revision)).map(|action| action.id),
    )
    .len();

    let unsigned = open.iter().filter(|(record, _)| !store.is_trusted(record)).count();

    let mut whole = Parcel::default();
    for (record, parcel) in &open {
        whole.parts.extend(parcel.parts.iter().chain([record]));
        whole.filed.extend(&parcel.offered);
    }
    let is_filed = store.candidates(&head.key).ok()?.contains(blob) && store.is_trusted(blob);
    let files = open_files(head.files()).filter(|_| is_filed && is_open(head.privacy, head.revision));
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

    let is_final = |path: &ViewPath| path.relative().is_some_and(goals::is_final);
    let outputs = head.tree.iter().filter(|(path, _)| is_final(path)).filter_map(|(_, entry)| entry.file());
    // Only what is a part of the whole may leave this machine.
    let final_outputs =
        outputs.map(|file| file.digest).filter(|file| whole.parts.binary_search(file).is_ok()).collect();
    let offerable = open.into_iter().filter(|(_, parcel)| !parcel.offered.is_empty()).collect();
    let counts = Pushed { results, graphs, private, unsigned };
    Some(GraphParcels { whole, results: offerable, final_outputs, counts })
}
