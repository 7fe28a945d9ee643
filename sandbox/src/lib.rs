//! Runs one command in a view and reports what it touched. It knows no kernel and no cache.
//!
//! A [`Sandbox`] is a set of namespaces whose first process, a second copy of this program, forks
//! every command. A seccomp filter stops each path-taking system call until the [`Watcher`] has
//! been told of it.

#![allow(unsafe_code)]

mod call;
mod channel;
mod filter;
mod init;
mod launch;
mod layout;
mod mounts;
#[path = "../guest/protocol.rs"]
mod protocol;
mod run;
mod syscalls;
mod terminal;
mod tracer;
mod watcher;

use std::io;

pub use call::Call;
pub use init::serve_if_asked;
pub use layout::{Command, Layout, Mount};
pub use run::Sandbox;
pub use watcher::{Access, Caller, Flow, Stream, Use, Watcher};

/// Folders that the sandbox fills itself. Nothing in them comes from the [`Layout`].
pub const OWN_PATHS: [&str; 5] = ["/tmp", "/dev", "/proc", "/kbh", mounts::PRELOAD];

#[derive(Debug, thiserror::Error, serde::Serialize, serde::Deserialize)]
pub enum Error {
    #[error("user namespaces are not allowed: {0}")]
    Namespaces(String),
    #[error("{0}")]
    Mount(String),
    #[error("{0} has another file system mounted inside it, and an overlay cannot span two")]
    Submount(String),
    #[error("the system call tracer cannot start: {0}")]
    Tracer(String),
    #[error("{0}")]
    Other(String),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Other(error.to_string())
    }
}

impl From<rustix::io::Errno> for Error {
    fn from(error: rustix::io::Errno) -> Self {
        io::Error::from(error).into()
    }
}
