//! Why the tree of a commit cannot be had.

use std::io;

/// Each text is part of a sentence about the tree.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("{0}")]
    Unreadable(String),
    #[error(transparent)]
    Writing(#[from] io::Error),
    #[error("it was interrupted")]
    Interrupted,
}
