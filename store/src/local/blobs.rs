//! Writing blobs atomically, and reading them back checked.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use cap_std::fs::MetadataExt;
use rustix::fs::{AtFlags, Timespec, Timestamps, UTIME_NOW};
use zstd::zstd_safe::{DCtx, ResetDirective};

use crate::frames::{MEMORY_LIMIT, compress};
use crate::local::blob_file::{self, blob_path};
use crate::{Digest, Store};

/// Content up to this size is read into memory, and compressed at once.
const SMALL_FILE: u64 = 4 << 20;

/// A blob's file.
pub(crate) struct Blob {
    pub(crate) digest: Digest,
    /// The space that the file takes on the disk.
    pub(crate) bytes: u64,
    pub(crate) used: SystemTime,
}

thread_local! {
    /// Each thread keeps its decompressor, because setting one up costs more than expanding a small blob.
    static CONTEXT: Cell<Option<DCtx<'static>>> = const { Cell::new(None) };
}

impl Store {
    pub fn put(&self, bytes: &[u8]) -> io::Result<Digest> {
        let digest = Digest::of(bytes);
        if !self.reuses(&digest) {
            let fill = |file: &mut File| file.write_all(&compress(bytes)?);
            self.untallied.fetch_add(blob_file::write(&self.dir, self.permissions, &digest, fill)?, Relaxed);
        }
        Ok(digest)
    }

    /// Is like [`Self::put`], but large content is written after the call. This process can use the blob at once, and
    /// [`Self::flush`] tells of any error.
    pub fn put_behind(&self, bytes: Vec<u8>) -> io::Result<Digest> {
        if bytes.len() as u64 <= SMALL_FILE {
            return self.put(&bytes);
        }
        let digest = Digest::of(&bytes);
        self.write_behind(digest, io::Cursor::new(bytes)).map(|()| digest)
    }

    /// Is like [`Self::put_behind`] for a file, and returns its size too. It may be renamed or removed at once. But if it is changed before
    /// [`Self::wait_for`] has returned, the blob will be missing.
    pub fn put_file_behind(&self, mut source: File) -> io::Result<(Digest, u64)> {
        let size = source.metadata()?.len();
        if size <= SMALL_FILE {
            let mut bytes = Vec::new();
            source.read_to_end(&mut bytes)?;
            return Ok((self.put(&bytes)?, bytes.len() as u64));
        }
        // It is no error if something cuts the file short meanwhile.
        let digest = Digest::of_large_file(&source, size).or_else(|_| Digest::of_reader(&source))?;
        source.rewind()?;
        self.write_behind(digest, source.take(size)).map(|()| (digest, size))
    }

    /// Waits until this blob is written, if that is being done behind.
    pub fn wait_for(&self, digest: &Digest) {
        self.backlog.wait_for(digest);
    }

    /// Waits for all the blobs that are being written behind, and fails if one could not be written.
    pub fn flush(&self) -> io::Result<()> {
        self.backlog.flush()
    }

    /// Returns a blob's content, or `None` if it is missing or damaged.
    pub fn get(&self, digest: &Digest) -> Option<Vec<u8>> {
        let mut bytes = Vec::new();
        self.copy_to(digest, MEMORY_LIMIT, &mut bytes).ok()?.then_some(bytes)
    }

    /// Returns at most the first `limit` bytes of a blob, and none if it is not here. They are not checked, so they may
    /// only decide that the blob is not worth getting.
    pub fn peek(&self, digest: &Digest, limit: u64) -> Vec<u8> {
        let mut bytes = Vec::new();
        // Writing to memory cannot fail.
        let _ = self.expand(digest, limit, &mut bytes);
        bytes
    }

    /// Expands a blob of at most `limit` bytes. `Ok(false)` says that it is missing or damaged, and
    /// that what was written must be thrown away; an error is the writer's.
    pub fn copy_to(&self, digest: &Digest, limit: u64, to: &mut impl Write) -> io::Result<bool> {
        if limit == 0 {
            return Ok(*digest == Digest::of(b""));
        }
        self.prefetch([digest]);
        self.wait_for(digest);
        let holder =
            if self.is_read_only() && !self.dir.exists(blob_path(digest)) { self.lasting() } else { self };
        let found = holder.expand(digest, limit, to)?;
        if found == Some(false) {
            self.is_suspect.store(true, Relaxed);
            holder.remove(digest);
        }
        Ok(found == Some(true))
    }

    /// Expands a blob into `to`. Returns whether it was whole, or `None` if it is missing.
    pub(crate) fn expand(
        &self,
        digest: &Digest,
        limit: u64,
        to: &mut impl Write,
    ) -> io::Result<Option<bool>> {
        self.wait_for(digest);
        let file = match blob_file::open(&self.dir, digest) {
            // A blob that this user may not read is missing, and not damaged.
            Err(error) => {
                self.is_suspect.fetch_or(error.kind() == io::ErrorKind::PermissionDenied, Relaxed);
                return Ok(None);
            }
            Ok(file) => io::BufReader::with_capacity(64 << 10, file),
        };
        let (mut context, mut hasher) = (CONTEXT.take().unwrap_or_default(), blake3::Hasher::new());
        let _ = context.reset(ResetDirective::SessionOnly);
        let mut decoder = zstd::Decoder::with_context(file, &mut context).take(limit);
        let mut buffer = vec![0; limit.min(128 << 10) as usize];
        while let Ok(count @ 1..) = decoder.read(&mut buffer) {
            hasher.update(&buffer[..count]);
            to.write_all(&buffer[..count])?;
        }
        drop(decoder);
        CONTEXT.set(Some(context));
        Ok(Some(hasher.finalize().as_bytes() == digest.as_bytes()))
    }

    /// Notes that a blob is in use, so that it is among the last to be collected. Says whether it is there.
    pub fn touch(&self, digest: &Digest) -> bool {
        if self.backlog.has(digest) {
            return true;
        }
        let (path, now) = (blob_path(digest), Timespec { tv_sec: 0, tv_nsec: UTIME_NOW });
        let times = Timestamps { last_access: now, last_modification: now };
        match rustix::fs::utimensat(&self.dir, &path, &times, AtFlags::SYMLINK_NOFOLLOW) {
            Ok(()) => true,
            Err(rustix::io::Errno::NOENT) => self.is_read_only() && self.lasting().dir.exists(&path),
            Err(_) => self.dir.exists(&path),
        }
    }

    /// Notes that a blob was used at `time`, unless it has been since.
    pub(crate) fn note_use_at(&self, digest: &Digest, time: SystemTime) {
        let since_1970 = time.duration_since(SystemTime::UNIX_EPOCH).ok();
        if let Some(then) = since_1970.and_then(|since| Timespec::try_from(since).ok())
            && self.blob(*digest).is_some_and(|blob| blob.used < time)
        {
            let times = Timestamps { last_access: then, last_modification: then };
            let _ = rustix::fs::utimensat(&self.dir, blob_path(digest), &times, AtFlags::SYMLINK_NOFOLLOW);
        }
    }

    /// Whether a blob is here, whole or not.
    pub fn has(&self, digest: &Digest) -> bool {
        let path = blob_path(digest);
        self.backlog.has(digest)
            || self.dir.exists(&path)
            || self.is_read_only() && self.lasting().dir.exists(&path)
    }

    pub(crate) fn remove(&self, digest: &Digest) -> bool {
        let path = blob_path(digest);
        self.dir.remove_file(&path).or_else(|_| self.dir.remove_dir(&path)).is_ok()
    }

    pub(crate) fn blob(&self, digest: Digest) -> Option<Blob> {
        let meta = self.dir.symlink_metadata(blob_path(&digest)).ok()?;
        Some(Blob {
            digest,
            bytes: meta.len().max(meta.blocks() * 512),
            used: blob_file::last_use(meta.modified().ok()?.into_std()),
        })
    }

    pub(crate) fn blobs(&self) -> Vec<Blob> {
        use rayon::prelude::*;
        let in_directory = |first: u8| {
            let entries = self.dir.read_dir(format!("blobs/{first:02x}")).into_iter().flatten().flatten();
            entries.filter_map(move |entry| {
                let hash = blake3::Hash::from_hex(format!("{first:02x}{}", entry.file_name().to_str()?));
                self.blob(Digest::from(*hash.ok()?.as_bytes()))
            })
        };
        (0..=u8::MAX).into_par_iter().flat_map_iter(in_directory).collect()
    }

    /// Says whether a blob that is being stored is here already, and notes its use if so.
    fn reuses(&self, digest: &Digest) -> bool {
        !self.is_suspect.load(Relaxed) && self.touch(digest)
    }

    fn write_behind(&self, digest: Digest, content: impl Read + Send + 'static) -> io::Result<()> {
        if self.reuses(&digest) {
            return Ok(());
        }
        self.backlog.add(&self.dir, self.permissions, digest, Box::new(content))
    }

    /// Runs `work`, which has a better use for an idle core than the compressing of large blobs. That goes on afterwards.
    pub fn without_compaction<T>(&self, work: impl FnOnce() -> T) -> T {
        let _pause = self.backlog.brake.read_recursive();
        work()
    }

    /// Waits until the large blobs that this process has stored are compressed.
    pub(crate) fn finish_compaction(&self) {
        self.untallied.fetch_add(self.backlog.finish(), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_blob_cut_or_flipped_at_any_byte_is_never_wrong_and_heals() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(dir.path()).unwrap();
        let content = b"some content, some content, some more content".to_vec();
        let digest = store.put(&content).unwrap();
        let path = dir.path().join(blob_path(&digest));
        let whole = std::fs::read(&path).unwrap();
        for at in 0..whole.len() {
            let mut flipped = whole.clone();
            flipped[at] ^= 0x10;
            for damaged in [&whole[..at], &flipped] {
                std::fs::write(&path, damaged).unwrap();
                assert!(store.get(&digest).is_none_or(|bytes| bytes == content));
                store.put(&content).unwrap();
                assert_eq!(store.get(&digest).as_ref(), Some(&content));
            }
        }
    }

    #[test]
    fn a_large_file_comes_back_whole_and_cannot_pass_its_limit() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(&dir.path().join("store")).unwrap();
        let content: Vec<u8> = (0..SMALL_FILE + 5).map(|n| (n % 251) as u8).collect();
        std::fs::write(dir.path().join("big"), &content).unwrap();
        let mut copy = Vec::new();
        let digest = store.without_compaction(|| {
            let (digest, size) = store.put_file_behind(File::open(dir.path().join("big")).unwrap()).unwrap();
            assert!(store.copy_to(&digest, size, &mut copy).unwrap());
            digest
        });
        assert!(copy == content);
        store.finish_compaction();
        assert!(store.blob(digest).unwrap().bytes < SMALL_FILE / 100);
        let mut temporaries = store.dir.read_dir(crate::local::presence::TEMPORARY).unwrap();
        assert!(temporaries.all(|left| left.unwrap().metadata().unwrap().len() == 0));
        assert!(store.get(&digest) == Some(content));
        copy.clear();
        assert!(!store.copy_to(&digest, 10, &mut copy).unwrap());
        assert_eq!(copy.len(), 10);
    }

    #[test]
    fn what_is_written_behind_can_be_used_at_once_and_outlives_its_file() {
        let dir = tempfile::tempdir().unwrap();
        let (store, path) = (Store::open(&dir.path().join("store")).unwrap(), dir.path().join("big"));
        let [content, other] = [1, 2].map(|byte| vec![byte; SMALL_FILE as usize + 1]);
        std::fs::write(&path, &content).unwrap();
        let (of_file, _) = store.put_file_behind(File::open(&path).unwrap()).unwrap();
        std::fs::remove_file(&path).unwrap();
        let of_bytes = store.put_behind(other.clone()).unwrap();
        assert!(store.has(&of_bytes) && store.touch(&of_bytes));
        assert!(store.get(&of_bytes) == Some(other) && store.get(&of_file) == Some(content));
    }

    #[test]
    fn content_that_changes_before_it_is_written_is_missing_and_a_failed_write_is_reported() {
        let dir = tempfile::tempdir().unwrap();
        let (store, digest) = (Store::open(dir.path()).unwrap(), Digest::of(b"before"));
        store.write_behind(digest, &b"after"[..]).unwrap();
        store.flush().unwrap();
        assert!(!store.has(&digest));
        // A directory cannot be read as a file.
        store.write_behind(digest, File::open(dir.path()).unwrap()).unwrap();
        assert_eq!(store.flush().unwrap_err().kind(), io::ErrorKind::IsADirectory);
        assert!(!store.has(&digest));
    }
}
