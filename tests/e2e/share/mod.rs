//! Shared caches and clusters.

pub(crate) mod buildgrid;
pub(crate) mod cluster;
pub(crate) mod credentials;
pub(crate) mod origins;
pub(crate) mod protocol;
pub(crate) mod sharing;
pub(crate) mod users;
pub(crate) mod web_caches;
pub(crate) mod workers;
