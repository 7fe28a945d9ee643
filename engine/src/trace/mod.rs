//! Turns what the sandbox reports about a running command into requests, observations and changes.

pub(crate) mod calls;
pub(crate) mod recorder;
pub(crate) mod taint;
