//! Why a store cannot be used.

use std::io;

/// The format that this kbh writes, and the newest that it reads.
pub(crate) const FORMAT: u32 = 1;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("it has format {0}, and this kbh reads up to format {FORMAT}")]
    Newer(u32),
    #[error("the directory holds other files and is not a kbh store")]
    Foreign,
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("its index failed: {0}")]
    Index(#[from] rusqlite::Error),
}
