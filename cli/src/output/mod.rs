//! All that reaches the user: the terminal, reports in files, the log that `KBH_LOG` turns on, and the exit code.

pub(crate) mod exit;
pub(crate) mod file;
pub(crate) mod junit;
pub(crate) mod log;
pub(crate) mod terminal;
pub(crate) mod tests;
pub(crate) mod text;
pub(crate) mod traffic;
