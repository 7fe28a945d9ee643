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
use crate::local::compaction::{self, Brake, Compactor};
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
        if bytes.len() as u64 > SMALL_FILE {
            self.write_large(&digest, bytes)?;
        } else if !self.reuses(&digest) {
            let written = blob_file::write(&self.dir, self.permissions, &digest, |file| {
                file.write_all(&compress(bytes)?)
            })?;
            self.untallied.fetch_add(written, Relaxed);
        }
        Ok(digest)
    }

    /// Stores a file's content, and returns its digest and size.
    pub fn put_file(&self, mut source: File) -> io::Result<(Digest, u64)> {
        let size = source.metadata()?.len();
        if size <= SMALL_FILE {
            let mut bytes = Vec::new();
            source.read_to_end(&mut bytes)?;
            return Ok((self.put(&bytes)?, bytes.len() as u64));
        }
        let digest = Digest::of_reader(&source)?;
        source.rewind()?;
        self.write_large(&digest, io::BufReader::with_capacity(128 << 10, source))?;
        Ok((digest, size))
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
        self.dir.exists(&path) || self.is_read_only() && self.lasting().dir.exists(&path)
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

    fn write_large(&self, digest: &Digest, content: impl Read) -> io::Result<()> {
        if self.reuses(digest) {
            return Ok(());
        }
        let fastest = zstd::zstd_safe::min_c_level();
        blob_file::write(&self.dir, self.permissions, digest, |file| {
            zstd::stream::copy_encode(content, file, fastest)
        })?;
        let mut compactor = self.compactor.lock();
        *compactor = compactor
            .take()
            .or_else(|| Compactor::start(&self.dir, self.permissions, self.brake.clone()).ok());
        match &*compactor {
            Some(compactor) => compactor.add(*digest),
            None => {
                // The caller itself may be holding the store's brake.
                let bytes = compaction::compact(&self.dir, self.permissions, digest, &Brake::default());
                self.untallied.fetch_add(bytes, Relaxed);
            }
        }
        Ok(())
    }

    /// Runs `work`, which has a better use for an idle core than the compressing of large blobs. That goes on afterwards.
    pub fn without_compaction<T>(&self, work: impl FnOnce() -> T) -> T {
        let _pause = self.brake.read_recursive();
        work()
    }

    /// Waits until the large blobs that this process has stored are compressed.
    pub(crate) fn finish_compaction(&self) {
        let compactor = self.compactor.lock().take();
        self.untallied.fetch_add(compactor.map_or(0, Compactor::finish), Relaxed);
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
            let (digest, size) = store.put_file(File::open(dir.path().join("big")).unwrap()).unwrap();
            assert!(store.copy_to(&digest, size, &mut copy).unwrap());
            digest
        });
        assert!(copy == content);
        store.finish_compaction();
        assert!(store.blob(digest).unwrap().bytes < SMALL_FILE / 100);
        assert!(store.get(&digest) == Some(content));
        copy.clear();
        assert!(!store.copy_to(&digest, 10, &mut copy).unwrap());
        assert_eq!(copy.len(), 10);
    }
}
