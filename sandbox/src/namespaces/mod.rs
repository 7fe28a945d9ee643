//! The sandbox whose view is mounted in namespaces.

pub(crate) mod mounts;
pub(crate) mod redirect;
