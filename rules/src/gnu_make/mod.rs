//! GNU make: its variables, its environment, and the commands that it starts.

pub mod command;
pub mod make;
pub mod make_symbols;
pub mod references;
pub(crate) mod variables;
