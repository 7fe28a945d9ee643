//! Serves the system calls that the filter has stopped.

pub(crate) mod log;
pub(crate) mod tracer;
pub(crate) mod translate;
