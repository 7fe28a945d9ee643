//! Carries out a stopped call in the portable sandbox.
//!
//! The tracer follows the call's path through the view, and either does the work itself or has the process make the call
//! again with the host's path.

mod detour;
mod emulate;
mod exec;
pub(crate) mod translator;
