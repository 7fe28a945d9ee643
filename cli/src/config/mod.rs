//! Turns the arguments, the environment and `kbh.toml` into what the engine is given.

pub(crate) mod allowed;
mod credentials;
pub(crate) mod environment;
pub(crate) mod exported;
pub(crate) mod invocation;
pub(crate) mod keys;
pub(crate) mod lock;
pub(crate) mod project;
pub(crate) mod remote;
mod trees;
pub(crate) mod variant;
