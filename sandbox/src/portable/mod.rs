//! The portable sandbox, which needs no namespace, mount or capability.
//!
//! Commands run in the host's file system, but no path of theirs ever reaches the kernel. Each call is reported as
//! always. The tracer then follows its path through the view, and either does the work itself or has the process make
//! the call again with the host's path. `docs/design.md` has the reasons.

pub(crate) mod calls;
mod detour;
mod emulate;
mod exec;
pub(crate) mod memory;
pub(crate) mod paths;
pub(crate) mod routes;
pub(crate) mod skeleton;
pub(crate) mod translator;
