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

/// Beyond this many unwritten blobs, each caller writes its own. A build with debug information may make large objects on many
/// cores at once, and each that waits holds a descriptor.
const MOST_UNWRITTEN: usize = 4;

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
    /// A blob comes without its content if it is written already, and only needs compacting.
    queue: mpsc::Sender<(Digest, Option<Content>)>,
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
        let mut digests = self.unwritten.digests.lock();
        if digests.len() < MOST_UNWRITTEN {
            // The lock is held so that the thread cannot strike the digest off before it is there.
            self.send(store, permissions, digest, Some(content))?;
            digests.insert(digest);
            return Ok(());
        }
        drop(digests);
        write_loosely(store, permissions, &digest, content)?;
        self.send(store, permissions, digest, None)
    }

    fn send(
        &self,
        store: &Dir,
        permissions: Permissions,
        digest: Digest,
        content: Option<Content>,
    ) -> io::Result<()> {
        let mut slot = self.writer.lock();
        let writer = slot.take().map_or_else(|| self.start(store, permissions), Ok)?;
        Ok(slot.insert(writer).queue.send((digest, content)).map_err(|_| io::ErrorKind::BrokenPipe)?)
    }

    fn start(&self, store: &Dir, permissions: Permissions) -> io::Result<Writer> {
        let compactor = Compactor::start(store, permissions, self.brake.clone())?;
        let (store, unwritten, (queue, waiting)) =
            (store.try_clone()?, self.unwritten.clone(), mpsc::channel());
        let thread = thread::Builder::new().spawn(move || {
            for (digest, content) in waiting {
                if let Some(content) = content {
                    if let Err(error) = write_loosely(&store, permissions, &digest, content) {
                        unwritten.error.lock().get_or_insert(error);
                    }
                    unwritten.digests.lock().remove(&digest);
                    unwritten.progress.notify_all();
                }
                compactor.add(digest);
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

/// Writes the blob `digest`, unless `content` turns out to have another.
fn write_loosely(
    store: &Dir,
    permissions: Permissions,
    digest: &Digest,
    mut content: Content,
) -> io::Result<()> {
    /// No system call gives an error of this kind.
    const HAS_CHANGED: io::ErrorKind = io::ErrorKind::InvalidData;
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
    match blob_file::write(store, permissions, digest, fill) {
        Err(error) if error.kind() != HAS_CHANGED => Err(error),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Store;

    #[test]
    fn a_caller_writes_its_own_blob_while_too_many_wait() {
        let directory = tempfile::tempdir().unwrap();
        let store = Store::open(directory.path()).unwrap();
        let add = |text: &[u8], content: Content| {
            store.backlog.add(&store.dir, store.permissions, Digest::of(text), content).unwrap();
            Digest::of(text)
        };
        // The thread is stuck at this content until the pipe is closed.
        let (stuck, gate) = io::pipe().unwrap();
        let mut digests = vec![add(b"", Box::new(stuck))];
        digests.extend((0..MOST_UNWRITTEN as u8).map(|byte| add(&[byte], Box::new(io::Cursor::new([byte])))));
        let is_written = |digest: &Digest| store.blob(*digest).is_some();
        let written = Vec::from_iter(digests.iter().map(is_written));
        drop(gate);
        assert_eq!(written, [false, false, false, false, true]);
        store.flush().unwrap();
        assert!(digests.iter().all(is_written));
    }
}
