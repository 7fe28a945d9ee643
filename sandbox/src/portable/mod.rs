//! The view of the portable sandbox, which needs no namespace, mount or capability.
//!
//! Commands run in the host's file system, but no path of theirs ever reaches the kernel: the tracer translates each one.
//! `docs/design.md` has the reasons.

pub(crate) mod calls;
pub(crate) mod memory;
pub(crate) mod paths;
pub(crate) mod routes;
pub(crate) mod skeleton;
