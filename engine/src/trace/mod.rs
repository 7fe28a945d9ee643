//! Turns what the sandbox reports about a running command into requests, observations and changes.

pub(crate) mod calls;
mod escape;
pub(crate) mod prepare;
pub(crate) mod race;
pub(crate) mod recorder;
mod seen;
pub(crate) mod sub_make;
pub(crate) mod taint;
pub(crate) mod witness;
