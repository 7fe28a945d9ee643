//! Writes large blobs on a thread of its own, so that the next tool of a link chain waits only for their digests.
//!
//! Each is written as a frame that is hardly compressed, which is quick, and then handed on to be compacted. A new row of the
//! index waits its turn behind them, so that a kill leaves no result that lacks its output.

use std::io::{self, Read};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use cap_std::fs::Dir;
use parking_lot::{Condvar, Mutex};

use crate::Digest;
use crate::local::blob_file;
use crate::local::compaction::{Brake, Compactor};
use crate::local::permissions::Permissions;

type Content = Box<dyn Read + Send>;

enum Job {
    /// A blob comes without its content if it is written already, and only needs compacting.
    Blob(Digest, Option<Content>),
    /// This files something under the key.
    Row(Digest, Box<dyn FnOnce() -> io::Result<()> + Send>),
}

/// Beyond this many jobs, each caller writes its own blob. A build with debug information may make large objects on many
/// cores at once, and each that waits holds a descriptor.
const MOST_UNWRITTEN: usize = 8;

/// The large blobs of one store that this process has not finished with.
#[derive(Default)]
pub(crate) struct Backlog {
    unwritten: Arc<Unwritten>,
    writer: Mutex<Option<Writer>>,
    pub(crate) brake: Brake,
}

#[derive(Default)]
struct Unwritten {
    /// The digest of each blob and the key of each row, once for each job.
    digests: Mutex<Vec<Digest>>,
    /// It is notified whenever `digests` loses one.
    progress: Condvar,
    /// The first error that has not been reported yet.
    error: Mutex<Option<io::Error>>,
}

struct Writer {
    queue: mpsc::Sender<Job>,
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
            self.send(store, permissions, Job::Blob(digest, Some(content)))?;
            digests.push(digest);
            return Ok(());
        }
        drop(digests);
        write_loosely(store, permissions, &digest, content)?;
        self.send(store, permissions, Job::Blob(digest, None))
    }

    /// Says whether a row could be filed at once.
    pub(crate) fn is_empty(&self) -> bool {
        self.unwritten.digests.lock().is_empty()
    }

    /// Has `file` add a row for `key` to the index, once all that has been added here is written.
    pub(crate) fn add_row(
        &self,
        store: &Dir,
        permissions: Permissions,
        key: Digest,
        file: impl FnOnce() -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let mut digests = self.unwritten.digests.lock();
        self.send(store, permissions, Job::Row(key, Box::new(file))).map(|()| digests.push(key))
    }

    fn send(&self, store: &Dir, permissions: Permissions, job: Job) -> io::Result<()> {
        let mut slot = self.writer.lock();
        let writer = slot.take().map_or_else(|| self.start(store, permissions), Ok)?;
        Ok(slot.insert(writer).queue.send(job).map_err(|_| io::ErrorKind::BrokenPipe)?)
    }

    fn start(&self, store: &Dir, permissions: Permissions) -> io::Result<Writer> {
        let compactor = Compactor::start(store, permissions, self.brake.clone())?;
        let (store, unwritten, (queue, waiting)) =
            (store.try_clone()?, self.unwritten.clone(), mpsc::channel());
        let thread = thread::Builder::new().spawn(move || {
            for job in waiting {
                match job {
                    Job::Blob(digest, content) => {
                        if let Some(content) = content {
                            unwritten
                                .strike_off(&digest, write_loosely(&store, permissions, &digest, content));
                        }
                        compactor.add(digest);
                    }
                    Job::Row(key, file) => unwritten.strike_off(&key, file()),
                }
            }
            compactor.finish()
        })?;
        Ok(Writer { queue, thread })
    }

    /// Says whether a blob is still to be written.
    pub(crate) fn has(&self, digest: &Digest) -> bool {
        self.unwritten.digests.lock().contains(digest)
    }

    /// Waits until the blob with this digest is written, or the rows for this key.
    pub(crate) fn wait_for(&self, digest: &Digest) {
        self.unwritten.progress.wait_while(&mut self.unwritten.digests.lock(), |left| left.contains(digest));
    }

    /// Waits until all that has been added is written, and fails if something could not be.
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

impl Unwritten {
    fn strike_off(&self, digest: &Digest, outcome: io::Result<()>) {
        if let Err(error) = outcome {
            self.error.lock().get_or_insert(error);
        }
        let mut digests = self.digests.lock();
        if let Some(at) = digests.iter().position(|other| other == digest) {
            digests.remove(at);
        }
        self.progress.notify_all();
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
        assert_eq!(written, [&[false; MOST_UNWRITTEN][..], &[true]].concat());
        store.flush().unwrap();
        assert!(digests.iter().all(is_written));
    }

    #[test]
    fn another_process_sees_no_row_before_the_blobs_that_preceded_it() {
        let directory = tempfile::tempdir().unwrap();
        let [store, other] = [(); 2].map(|()| Store::open(directory.path()).unwrap());
        let (key, output) = (Digest::of(b"key"), Digest::of(b""));
        let (stuck, gate) = io::pipe().unwrap();
        store.backlog.add(&store.dir, store.permissions, output, Box::new(stuck)).unwrap();
        let records = [b"older", b"newer"].map(|record| store.put(record).unwrap());
        records.iter().for_each(|record| store.file_under(&key, record, 2).unwrap());
        let early = other.candidates(&key).unwrap();
        drop(gate);
        assert_eq!(early, []);
        assert_eq!(store.candidates(&key).unwrap(), [records[1], records[0]]);
        assert!(other.has(&output) && other.candidates(&key).unwrap().len() == 2);
    }
}
