//! Writing blobs atomically, and reading them back checked.

use std::cell::Cell;
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Read, Seek, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use cap_std::fs::{MetadataExt, OpenOptions};
use rustix::fs::{AtFlags, OFlags, Timespec, Timestamps, UTIME_NOW};
use zstd::zstd_safe::{DCtx, ResetDirective};

use crate::frames::{LEVEL, MEMORY_LIMIT, compress};
use crate::local::presence::TEMPORARY;
use crate::{Digest, Store};

/// How many bytes a small file or directory takes on most file systems.
pub(crate) const BLOCK: u64 = 4096;

/// Files up to this size are read once, into memory.
const SMALL_FILE: u64 = 8 << 20;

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
        self.write_blob(&digest, |file| file.write_all(&compress(bytes)?))?;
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
        self.write_blob(&digest, |file| zstd::stream::copy_encode(&source, file, LEVEL))?;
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
        use cap_std::fs::OpenOptionsExt;
        // A pipe in a blob's place must not stop the build.
        let flags = OFlags::NONBLOCK.bits() as i32;
        let file =
            match self.dir.open_with(blob_path(digest), OpenOptions::new().read(true).custom_flags(flags)) {
                Err(error) => return Ok((error.kind() == io::ErrorKind::PermissionDenied).then_some(false)),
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
            used: meta.modified().ok()?.into_std(),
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

    fn write_blob(&self, digest: &Digest, fill: impl FnOnce(&mut File) -> io::Result<()>) -> io::Result<()> {
        if !self.is_suspect.load(Relaxed) && self.touch(digest) {
            return Ok(());
        }
        let path = blob_path(digest);
        let temporary = format!("{TEMPORARY}/{:016x}", RandomState::new().hash_one(digest));
        let mut file =
            self.dir.open_with(&temporary, OpenOptions::new().write(true).create_new(true))?.into_std();
        let rename = || self.dir.rename(&temporary, &self.dir, &path);
        // A collection removes the directories that it has emptied.
        let make_directory = |_| {
            self.untallied.fetch_add(BLOCK, Relaxed);
            self.dir.create_dir_all(&path[.."blobs/ab".len()]).and_then(|()| rename())
        };
        match fill(&mut file).and_then(|()| rename().or_else(make_directory).or_else(make_directory)) {
            Ok(()) => {
                self.untallied.fetch_add(file.stream_position()?.next_multiple_of(BLOCK), Relaxed);
            }
            Err(error) => {
                let _ = self.dir.remove_file(&temporary);
                return Err(error);
            }
        }
        Ok(())
    }
}

fn blob_path(digest: &Digest) -> String {
    let hex = digest.to_string();
    format!("blobs/{}/{}", &hex[..2], &hex[2..])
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
        let (digest, size) = store.put_file(File::open(dir.path().join("big")).unwrap()).unwrap();
        let mut copy = Vec::new();
        assert!(store.copy_to(&digest, size, &mut copy).unwrap());
        assert!(copy == content);
        copy.clear();
        assert!(!store.copy_to(&digest, 10, &mut copy).unwrap());
        assert_eq!(copy.len(), 10);
    }
}
