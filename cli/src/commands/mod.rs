//! One module for each command, or for a few that belong together.

pub(crate) mod allow;
pub(crate) mod build;
pub(crate) mod check;
pub(crate) mod doctor;
pub(crate) mod install;
pub(crate) mod interactive;
pub(crate) mod keys;
pub(crate) mod make;
pub(crate) mod manual;
pub(crate) mod query;
pub(crate) mod release;
pub(crate) mod store;
pub(crate) mod test;
pub(crate) mod toolchain;
pub(crate) mod trees;
pub(crate) mod variants;
pub(crate) mod verify;
pub(crate) mod watch;
