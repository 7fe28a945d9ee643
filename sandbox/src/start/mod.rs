//! The sandbox's first process, and how it starts each command.

pub(crate) mod filter;
pub(crate) mod helper;
pub(crate) mod init;
pub(crate) mod launch;
