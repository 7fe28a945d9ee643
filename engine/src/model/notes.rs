//! Reads and writes kbh's notes in an object tree. Each note is CBOR, and begins with its format's number.

use std::fs;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::model::codec;
use crate::model::error::{Error, Result};

/// Format 2 has its long lists [packed](codec::packed). The same types read both.
const FORMAT: u32 = 2;

/// The outside of a note in every format, so that the format's number can be read before the rest.
#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    content: T,
}

pub(crate) fn write_note(path: &Path, content: &impl Serialize) -> Result<()> {
    codec::write_atomically(path, &codec::encode(&Versioned { format: FORMAT, content }))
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
                "upgrade kbh, or build into another folder",
            )),
            _ => Ok(None),
        },
    }
}
