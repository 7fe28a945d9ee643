//! Runs one command in a view and reports what it touched. It knows no kernel and no cache.
//!
//! A [`Sandbox`] is a set of namespaces whose first process, a second copy of this program, forks
//! every command. A seccomp filter stops each path-taking system call until the [`Watcher`] has
//! been told of it.

#![allow(unsafe_code)]

mod access;
mod call;
mod channel;
mod error;
mod filter;
mod init;
mod interpreter;
mod launch;
mod layout;
mod mounts;
mod process;
mod procfs;
#[path = "../guest/protocol.rs"]
mod protocol;
mod redirect;
mod run;
mod stream;
mod syscalls;
mod temporaries;
mod terminal;
mod tracer;
mod trouble;
mod watcher;

pub use access::{Access, Use};
pub use call::Call;
pub use error::Error;
pub use init::serve_if_asked;
pub use launch::TOKEN_PIPE;
pub use layout::{Command, Layout, Mount};
pub use mounts::{PRELOAD, SHOWN_TMP};
pub use run::Sandbox;
pub use stream::Stream;
pub use temporaries::Temporaries;
pub use trouble::Trouble;
pub use watcher::{Caller, Flow, Watcher};

/// Folders that the sandbox fills itself. Nothing in them comes from the [`Layout`].
pub const OWN_PATHS: [&str; 5] = ["/tmp", "/dev", "/proc", "/kbh", mounts::PRELOAD];
