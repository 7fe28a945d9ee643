//! What a caller gives the sandbox, and what it is told.

pub(crate) mod access;
pub(crate) mod error;
pub(crate) mod layout;
pub(crate) mod own_paths;
pub(crate) mod stream;
