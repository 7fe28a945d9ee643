//! How the fetching of a toolchain goes, and why it fails.

use std::io;

/// Why a toolchain cannot be had. Each text is part of a sentence about it.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("its SHA-256 is {found}, and not {expected}")]
    Mismatch { expected: String, found: String },
    /// It is not there, or is no usable archive or image.
    #[error("{0}")]
    Unusable(String),
    /// Its server did not give it.
    #[error("{0}")]
    Unreachable(String),
    #[error(transparent)]
    Writing(#[from] io::Error),
    #[error("it was interrupted")]
    Interrupted,
}

/// Is told how many bytes of a file have been read, and of how many if that is known. Returns whether to go on.
pub type Progress<'a> = &'a dyn Fn(u64, Option<u64>) -> bool;
