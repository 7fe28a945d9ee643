//! Shell commands, and the programs that they start.

pub mod programs;
pub(crate) mod script;
pub mod stamps;
