//! Writes large blobs on a thread of its own, so that the next tool of a link chain waits only for their digests.
//!
//! Each is written as a frame that is hardly compressed, which is quick, and then handed on to be compacted. A blob that a kill
//! leaves unwritten is missing, as one that has been collected is, and its command runs again.

use std::io::{self, Read};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use cap_std::fs::Dir;
use parking_lot::{Condvar, Mutex};
use rustc_hash::FxHashSet;

use crate::Digest;
use crate::local::blob_file;
use crate::local::compaction::{Brake, Compactor};
use crate::local::permissions::Permissions;

type Content = Box<dyn Read + Send>;

/// The large blobs of one store that this process has not finished with.
#[derive(Default)]
pub(crate) struct Backlog {
    unwritten: Arc<Unwritten>,
    writer: Mutex<Option<Writer>>,
    pub(crate) brake: Brake,
}

#[derive(Default)]
struct Unwritten {
    digests: Mutex<FxHashSet<Digest>>,
    /// It is notified whenever `digests` loses one.
    progress: Condvar,
    /// The first error that has not been reported yet.
    error: Mutex<Option<io::Error>>,
}

struct Writer {
    queue: mpsc::Sender<(Digest, Content)>,
    /// It returns the space that its blobs take, once they are compacted.
    thread: JoinHandle<u64>,
}

impl Backlog {
    /// Has `content` written as the blob `digest`. It is dropped if it no longer has that digest by then.
    pub(crate) fn add(
        &self,
        store: &Dir,
        permissions: Permissions,
        digest: Digest,
        content: Content,
    ) -> io::Result<()> {
        let mut slot = self.writer.lock();
        let writer = match slot.take() {
            Some(writer) => writer,
            None => self.start(store, permissions)?,
        };
        // The lock is held so that the thread cannot strike the digest off before it is there.
        let mut digests = self.unwritten.digests.lock();
        slot.insert(writer).queue.send((digest, content)).map_err(|_| io::ErrorKind::BrokenPipe)?;
        digests.insert(digest);
        Ok(())
    }

    fn start(&self, store: &Dir, permissions: Permissions) -> io::Result<Writer> {
        let compactor = Compactor::start(store, permissions, self.brake.clone())?;
        let (store, unwritten, (queue, waiting)) =
            (store.try_clone()?, self.unwritten.clone(), mpsc::channel());
        let thread = thread::Builder::new().spawn(move || {
            for (digest, content) in waiting {
                match write_loosely(&store, permissions, &digest, content) {
                    Ok(()) => compactor.add(digest),
                    Err(error) if error.kind() == HAS_CHANGED => {}
                    Err(error) => _ = unwritten.error.lock().get_or_insert(error),
                }
                unwritten.digests.lock().remove(&digest);
                unwritten.progress.notify_all();
            }
            compactor.finish()
        })?;
        Ok(Writer { queue, thread })
    }

    /// Says whether a blob is still to be written.
    pub(crate) fn has(&self, digest: &Digest) -> bool {
        self.unwritten.digests.lock().contains(digest)
    }

    pub(crate) fn wait_for(&self, digest: &Digest) {
        self.unwritten.progress.wait_while(&mut self.unwritten.digests.lock(), |left| left.contains(digest));
    }

    /// Waits until every blob that has been added is written, and fails if one could not be.
    pub(crate) fn flush(&self) -> io::Result<()> {
        let added = self.unwritten.digests.lock().clone();
        added.iter().for_each(|digest| self.wait_for(digest));
        self.unwritten.error.lock().take().map_or(Ok(()), Err)
    }

    /// Waits until the blobs are compacted too, and returns the space that they take.
    pub(crate) fn finish(&self) -> u64 {
        let Some(Writer { queue, thread }) = self.writer.lock().take() else { return 0 };
        drop(queue);
        thread.join().unwrap_or(0)
    }
}

/// The kind of error for content that does not have its digest. No system call gives it.
const HAS_CHANGED: io::ErrorKind = io::ErrorKind::InvalidData;

fn write_loosely(
    store: &Dir,
    permissions: Permissions,
    digest: &Digest,
    mut content: Content,
) -> io::Result<()> {
    let fill = |file: &mut std::fs::File| {
        let mut encoder = zstd::Encoder::new(file, zstd::zstd_safe::min_c_level())?;
        let (mut buffer, mut hasher) = (vec![0; 128 << 10], blake3::Hasher::new());
        while let count @ 1.. = content.read(&mut buffer)? {
            hasher.update(&buffer[..count]);
            io::Write::write_all(&mut encoder, &buffer[..count])?;
        }
        encoder.finish()?;
        if hasher.finalize().as_bytes() == digest.as_bytes() { Ok(()) } else { Err(HAS_CHANGED.into()) }
    };
    blob_file::write(store, permissions, digest, fill).map(drop)
}
