//! Remembers the digests of host files, and of the listings of host directories, from one build to the next.
//!
//! The file begins with a digest of the rest. Then come records of five little-endian numbers, which are a
//! fingerprint, and a digest. The file only saves time, so a damaged one is treated as empty.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use kbh_rules::kbuild::STATE_FOLDER;
use kbh_store::Digest;
use parking_lot::RwLock;
use rustc_hash::FxHashMap;

use crate::disk::fingerprint::{Fingerprint, Tick};
use crate::model::error::Result;

pub(crate) const NOTE: &str = "digests";
const RECORD: usize = 5 * 8 + 32;

/// The digest for each fingerprint, with a flag that says whether this build has asked for it.
type DigestTable = RwLock<FxHashMap<Fingerprint, (Digest, AtomicBool)>>;

pub(crate) struct Digests {
    file: PathBuf,
    known: OnceLock<DigestTable>,
    grew: AtomicBool,
}

impl Digests {
    pub(crate) fn new(file: PathBuf) -> Self {
        Self { file, known: OnceLock::new(), grew: AtomicBool::new(false) }
    }

    /// Returns the digests that the object tree `root` remembers.
    pub(crate) fn of_object_tree(root: &Path) -> Arc<Self> {
        Arc::new(Self::new(root.join(STATE_FOLDER).join(NOTE)))
    }

    /// Reads the file, if that has not been done. The first lookup would do it, but an idle thread can do
    /// it sooner.
    pub(crate) fn load(&self) -> &DigestTable {
        self.known.get_or_init(|| self.read())
    }

    fn read(&self) -> DigestTable {
        let bytes = std::fs::read(&self.file).unwrap_or_default();
        let sound = bytes.split_first_chunk().filter(|(sum, rest)| Digest::of(rest).as_bytes() == *sum);
        let records = sound.map_or(&[][..], |(_, rest)| rest.as_chunks::<RECORD>().0);
        let known = records.iter().filter_map(|record| {
            let (numbers, digest) = record.split_last_chunk::<32>()?;
            let numbers: [[u8; 8]; 5] = numbers.as_chunks().0.try_into().ok()?;
            let [device, inode, size, modified, changed] = numbers.map(u64::from_le_bytes);
            let print =
                Fingerprint { device, inode, size, modified: modified as i64, changed: changed as i64 };
            Some((print, (Digest::from(*digest), AtomicBool::new(false))))
        });
        RwLock::new(known.collect())
    }

    /// Returns the digest of the file at `path`, or `None` if it is unreadable or no longer has this
    /// fingerprint.
    pub(crate) fn of(&self, path: &Path, print: &Fingerprint) -> Option<Digest> {
        self.remember(print, || {
            let file = File::open(path).ok()?;
            Some((Digest::of_reader(&file).ok()?, Fingerprint::of(&file.metadata().ok()?)))
        })
    }

    /// Returns the digest for `print`. If it is not known, `read` must give it, together with the
    /// fingerprint after the reading.
    pub(crate) fn remember(
        &self,
        print: &Fingerprint,
        read: impl FnOnce() -> Option<(Digest, Fingerprint)>,
    ) -> Option<Digest> {
        if let Some((digest, used)) = self.load().read().get(print) {
            used.store(true, Relaxed);
            return Some(*digest);
        }
        let tick = Tick::now();
        let (digest, after) = read()?;
        (after == *print).then(|| {
            self.learn(*print, digest, tick);
            digest
        })
    }

    /// Notes that the file with this fingerprint had this digest at some time after `tick`.
    pub(crate) fn learn(&self, print: Fingerprint, digest: Digest, tick: Tick) {
        if print.predates(tick) {
            self.load().write().insert(print, (digest, AtomicBool::new(true)));
            self.grew.store(true, Relaxed);
        }
    }

    pub(crate) fn save(&self) -> Result<()> {
        if !self.grew.load(Relaxed) {
            return Ok(());
        }
        let known = self.load().read();
        let used = known.values().filter(|(_, used)| used.load(Relaxed)).count();
        // The digests that this build did not use may serve another target or configuration. They stay
        // until they outnumber the used ones.
        let keep_all = known.len() <= 2 * used.max(10_000);
        let mut records = Vec::with_capacity(known.len() * RECORD);
        for (print, (digest, _)) in known.iter().filter(|(_, (_, used))| keep_all || used.load(Relaxed)) {
            let numbers =
                [print.device, print.inode, print.size, print.modified as u64, print.changed as u64];
            records.extend(numbers.into_iter().flat_map(u64::to_le_bytes).chain(*digest.as_bytes()));
        }
        crate::model::codec::write_atomically(
            &self.file,
            &[&Digest::of(&records).as_bytes()[..], &records].concat(),
        )
    }
}
