//! All that reaches the user: the terminal, the log that `KBH_LOG` turns on, and the exit code.

pub(crate) mod exit;
pub(crate) mod log;
pub(crate) mod terminal;
pub(crate) mod traffic;
