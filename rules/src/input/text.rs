//! Reads the files that people type, whichever editor saved them.

use std::path::Path;

use crate::Problem;
use crate::input::limits;

/// Reads a file that people type, without its byte-order mark.
pub fn read_text(path: &Path) -> Result<Vec<u8>, Problem> {
    plain_text(path, limits::read(path, limits::TEXT)?)
}

pub(crate) fn plain_text(path: &Path, bytes: Vec<u8>) -> Result<Vec<u8>, Problem> {
    if bytes.contains(&0) {
        return Err(Problem::new(
            format_args!("{} is not plain text", path.display()),
            "it holds NUL bytes, as a file saved as UTF-16 does",
            "save it as UTF-8",
        ));
    }
    // All of it would be one line, and so be passed over if it begins with a comment.
    if !bytes.trim_ascii_end().contains(&b'\n') && bytes.trim_ascii_end().contains(&b'\r') {
        return Err(Problem::new(
            format_args!("{} cannot be split into lines", path.display()),
            "its lines end with a carriage return alone",
            "convert it, as with: tr '\\r' '\\n'",
        ));
    }
    Ok(bytes.strip_prefix("\u{feff}".as_bytes()).map(<[u8]>::to_vec).unwrap_or(bytes))
}
