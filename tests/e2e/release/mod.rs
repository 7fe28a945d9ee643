//! Releases and their secrets.

pub(crate) mod provenance;
pub(crate) mod releasing;
pub(crate) mod secrets;
