//! Reads a file that may be compressed, as `/proc/config.gz` and the patches on kernel.org are.

use std::io::{self, Write};
use std::path::Path;

use crate::Problem;
use crate::input::limits;

/// The suffixes of the formats that [`read`] unpacks. It knows a format by its first bytes, and not by these.
pub(crate) const SUFFIXES: [&str; 4] = [".gz", ".bz2", ".xz", ".zst"];

/// Reads a file, and unpacks it if it is compressed. The result has at most `limit` bytes.
pub(crate) fn read(path: &Path, limit: u64) -> Result<Vec<u8>, Problem> {
    let packed = limits::read(path, limit)?;
    let (mut from, mut to) = (&packed[..], Bounded { bytes: Vec::new(), limit, is_full: false });
    let unpacked = match from {
        [0x1f, 0x8b, ..] => io::copy(&mut flate2::read::MultiGzDecoder::new(from), &mut to).map(drop),
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => {
            io::copy(&mut bzip2::read::MultiBzDecoder::new(from), &mut to).map(drop)
        }
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
            lzma_rs::xz_decompress(&mut from, &mut to).map_err(io::Error::other)
        }
        [0x28, 0xb5, 0x2f, 0xfd, ..] => zstd::stream::copy_decode(from, &mut to),
        _ => return Ok(packed),
    };
    match unpacked {
        Ok(()) => Ok(to.bytes),
        Err(_) if to.is_full => Err(limits::too_large(path, limit)),
        Err(error) => Err(Problem::new(
            format_args!("cannot unpack {}", path.display()),
            error,
            "the file is damaged or cut short; get it again",
        )),
    }
}

/// Collects bytes, and fails once there are too many.
struct Bounded {
    bytes: Vec<u8>,
    limit: u64,
    is_full: bool,
}

impl Write for Bounded {
    fn write(&mut self, more: &[u8]) -> io::Result<usize> {
        self.is_full = (self.bytes.len() + more.len()) as u64 > self.limit;
        if self.is_full { Err(io::ErrorKind::FileTooLarge.into()) } else { self.bytes.write(more) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
