//! The sizes beyond which input is refused. Each is far above real use.

use std::io::Read;
use std::path::Path;

use crate::Problem;

/// The most shadow trees and patches that one build may have.
pub const SHADOWS: usize = 1000;
/// The most bytes in a configuration, a fragment, `kbh.toml` or a patch series.
pub const TEXT: u64 = 16 << 20;
/// The most bytes in a patch.
pub(crate) const PATCH: u64 = 1 << 30;
/// The most bytes in a secret, a key or a certificate.
pub const SECRET: u64 = 1 << 20;
/// The most bytes in a release's provenance.
pub const PROVENANCE: u64 = 256 << 20;
/// The most bytes that one command may print.
pub const OUTPUT: usize = 64 << 20;
/// The most bytes that a tool of `link-vmlinux.sh`, such as kallsyms, may write to a file by way of its output.
pub const REDIRECTED_OUTPUT: usize = 960 << 20;

/// Reads a file of at most `limit` bytes, and no further even if it has no end.
pub fn read(path: &Path, limit: u64) -> Result<Vec<u8>, Problem> {
    if path.metadata().is_ok_and(|meta| meta.len() > limit) {
        return Err(too_large(path, limit));
    }
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes));
    if read.map_err(|error| Problem::unreadable(path, error))? as u64 > limit {
        return Err(too_large(path, limit));
    }
    Ok(bytes)
}

pub(crate) fn too_large(path: &Path, limit: u64) -> Problem {
    Problem::new(
        format_args!("{} is too large", path.display()),
        format_args!("the limit for such a file is {} MiB", limit >> 20),
        "check that it is the file that you meant",
    )
}
