//! The outputs are those of a clean make, whatever a command does and whatever happens to it.

pub(crate) mod attributes;
pub(crate) mod failed_calls;
mod faults;
pub(crate) mod headers;
pub(crate) mod inputs;
pub(crate) mod known_options;
pub(crate) mod known_programs;
pub(crate) mod narrowing;
pub(crate) mod portable;
pub(crate) mod property;
pub(crate) mod races;
pub(crate) mod sandbox;
pub(crate) mod size;
pub(crate) mod transparency;
pub(crate) mod trouble;
pub(crate) mod verify;
