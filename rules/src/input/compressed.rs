//! Reads a file that may be compressed, as `/proc/config.gz` and the patches on kernel.org are.

use std::io::Read;
use std::path::Path;

use crate::Problem;
use crate::input::limits;

/// The suffixes of the formats that [`read`] unpacks. It knows a format by its first bytes, and not by these.
pub(crate) const SUFFIXES: [&str; 4] = [".gz", ".bz2", ".xz", ".zst"];

/// Reads a file, and unpacks it if it is compressed. The result has at most `limit` bytes.
pub(crate) fn read(path: &Path, limit: u64) -> Result<Vec<u8>, Problem> {
    let packed = limits::read(path, limit)?;
    let mut bytes = Vec::new();
    let decoder: Box<dyn Read> = match packed[..] {
        [0x1f, 0x8b, ..] => Box::new(flate2::read::MultiGzDecoder::new(&packed[..])),
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => Box::new(bzip2::read::MultiBzDecoder::new(&packed[..])),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Box::new(lzma_rust2::XzReader::new(&packed[..], true)),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => {
            Box::new(zstd::Decoder::new(&packed[..]).map_err(|error| Problem::unreadable(path, error))?)
        }
        _ => return Ok(packed),
    };
    match decoder.take(limit.saturating_add(1)).read_to_end(&mut bytes) {
        Ok(size) if size as u64 > limit => Err(limits::too_large(path, limit)),
        Ok(_) => Ok(bytes),
        Err(error) => Err(Problem::new(
            format_args!("cannot unpack {}", path.display()),
            error,
            "the file is damaged or cut short; get it again",
        )),
    }
}
