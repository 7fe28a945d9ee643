//! Compresses large blobs in earnest, on a thread that gives way to other work.
//!
//! Such a blob is whole and in its place already, in a frame that is hardly compressed, so a kill costs only some space.

use std::io::{self, Read};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use cap_std::fs::Dir;
use parking_lot::RwLock;

use crate::Digest;
use crate::frames::LEVEL;
use crate::local::blob_file;
use crate::local::permissions::Permissions;

/// How much nicer than kbh the thread is. It still gets a fair part of a core on a busy machine, since kbh waits for it in
/// the end.
const NICENESS: i32 = 5;

/// Compaction pauses while anyone holds this for reading. Niceness is not enough: each command is a session of its own, and
/// Linux may share the processors out by session first.
pub(crate) type Brake = Arc<RwLock<()>>;

pub(crate) struct Compactor {
    queue: mpsc::Sender<Digest>,
    /// It returns the space that its blobs take.
    thread: JoinHandle<u64>,
}

impl Compactor {
    pub(crate) fn start(store: &Dir, permissions: Permissions, brake: Brake) -> io::Result<Self> {
        let (store, (queue, waiting)) = (store.try_clone()?, mpsc::channel());
        let thread = thread::Builder::new().spawn(move || {
            // On Linux this concerns only the calling thread.
            let _ = rustix::process::nice(NICENESS);
            waiting.iter().map(|digest| compact(&store, permissions, &digest, &brake)).sum()
        })?;
        Ok(Self { queue, thread })
    }

    pub(crate) fn add(&self, digest: Digest) {
        // Sending fails only if the thread has gone, and the blob is of use as it is.
        let _ = self.queue.send(digest);
    }

    /// Waits for the blobs that have been added, and returns the space that they take.
    pub(crate) fn finish(self) -> u64 {
        drop(self.queue);
        self.thread.join().unwrap_or(0)
    }
}

/// Replaces a blob by a smaller frame if it can, and returns the space that it takes.
fn compact(store: &Dir, permissions: Permissions, digest: &Digest, brake: &Brake) -> u64 {
    let Ok(loose) = blob_file::open(store, digest) else { return 0 };
    let bytes = loose.metadata().map_or(0, |meta| meta.len());
    let compress =
        |file: &mut _| zstd::stream::copy_encode(Braked(zstd::Decoder::new(loose)?, brake), file, LEVEL);
    blob_file::replace(store, permissions, digest, compress).unwrap_or(bytes)
}

struct Braked<'a, R>(R, &'a Brake);

impl<R: Read> Read for Braked<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        drop(self.1.write());
        self.0.read(buffer)
    }
}
