//! Thin layers over Linux's interfaces.

pub(crate) mod channel;
pub(crate) mod interpreter;
pub(crate) mod listener;
pub(crate) mod memory_file;
pub(crate) mod procfs;
pub(crate) mod ptrace;
pub(crate) mod scratch;
pub(crate) mod syscalls;
pub(crate) mod temporaries;
pub(crate) mod terminal;
