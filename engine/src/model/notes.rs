//! Reads and writes kbh's notes on the directories that it builds in. Each note is CBOR, and begins with its format's number.

use std::fs;
use std::path::Path;

use kbh_store::Replacement;
use serde::{Deserialize, Serialize};

use crate::model::codec;
use crate::model::error::{Error, Result};

/// Format 2 has its long lists [packed](codec::packed), and format 3 has the digests of kbh's outputs. The same types
/// read all three.
const FORMAT: u32 = 3;

/// The outside of a note in every format, so that the format's number can be read before the rest.
#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    content: T,
}

pub(crate) fn write_note(path: &Path, content: &impl Serialize) -> Result<()> {
    codec::write_atomically(path, &codec::encode(&Versioned { format: FORMAT, content }))
}

/// Like [`write_note`], for a note that must be on the disk before the files that it speaks of are.
pub(crate) fn write_lasting_note(path: &Path, content: &impl Serialize) -> Result<()> {
    let bytes = codec::encode(&Versioned { format: FORMAT, content });
    if fs::read(path).is_ok_and(|old| old == bytes) {
        return Ok(());
    }
    Replacement::with_bytes(path, &bytes, None)
        .and_then(Replacement::place_durably)
        .map_err(Error::writing(path))
}

/// Returns `None` if the note is missing or damaged, and an error if a newer kbh wrote it.
pub(crate) fn read_note<T: serde::de::DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    let bytes = fs::read(path).unwrap_or_default();
    match codec::decode::<Versioned<T>>(&bytes) {
        Some(Versioned { format: 1..=FORMAT, content }) => Ok(Some(content)),
        _ => match codec::decode::<Versioned<serde::de::IgnoredAny>>(&bytes) {
            Some(Versioned { format, .. }) if format > FORMAT => Err(Error::input(
                format_args!("{} was written by a newer kbh", path.display()),
                format_args!("it has format {format}, and this kbh reads up to format {FORMAT}"),
                "upgrade kbh, or build into another directory",
            )),
            _ => Ok(None),
        },
    }
}
