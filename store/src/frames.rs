//! The zstd frames in which blobs are stored and sent.

use std::io::{self, Read};

/// The level of compression. Object files shrink little more at higher levels, and every action waits for
/// it.
pub(crate) const LEVEL: i32 = 1;

/// The most that the store holds in memory. Larger content goes through `put_file_behind` and `copy_to`.
pub(crate) const MEMORY_LIMIT: u64 = 1 << 30;

/// Compresses `bytes` into one zstd frame, which is how blobs are stored.
pub fn compress(bytes: &[u8]) -> io::Result<Vec<u8>> {
    zstd::bulk::compress(bytes, LEVEL)
}

/// `None` if the frame is damaged, or holds more than `limit` bytes.
pub fn expand(frame: &[u8], limit: u64) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    let count = zstd::Decoder::with_buffer(frame).ok()?.take(limit + 1).read_to_end(&mut bytes).ok()?;
    (count as u64 <= limit).then_some(bytes)
}
