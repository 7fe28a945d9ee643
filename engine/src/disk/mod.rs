//! The files on the user's disk as they lie there: what each holds, and whose it is.

pub(crate) mod commit;
pub(crate) mod digests;
pub(crate) mod directory;
pub(crate) mod fingerprint;
pub(crate) mod git;
pub(crate) mod owned;
mod tracked;
mod upgrade;
