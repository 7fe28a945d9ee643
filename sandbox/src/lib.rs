//! Runs one command in a view and reports what it touched. It knows no kernel and no cache.
//!
//! A [`Sandbox`] has a first process, a second copy of this program, which forks every command. A seccomp
//! filter stops each path-taking system call until the [`Watcher`] has been told of it. The view is either
//! mounted in namespaces, or not there at all: the portable sandbox translates each path as it is traced.

#![allow(unsafe_code)]

mod access;
mod call;
mod channel;
mod error;
mod filter;
mod helper;
mod init;
mod interpreter;
mod launch;
mod layout;
mod memory_file;
mod mounts;
mod portable;
mod process;
mod procfs;
#[path = "../guest/protocol.rs"]
mod protocol;
mod ptrace;
mod redirect;
#[path = "../guest/resident.rs"]
mod resident;
mod root;
mod run;
mod scratch;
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
pub use interpreter::is_foreign_program;
pub use layout::{Command, Layout, Mount};
pub use mounts::{PRELOAD, SHOWN_TMP};
pub use protocol::TOKEN_PIPE;
pub use run::Sandbox;
pub use stream::Stream;
pub use temporaries::Temporaries;
pub use trouble::Trouble;
pub use watcher::{CPUINFO, Caller, Flow, Watcher};

/// Folders that the sandbox fills itself. Nothing in them comes from the [`Layout`].
pub const OWN_PATHS: [&str; 5] = ["/tmp", "/dev", "/proc", "/kbh", mounts::PRELOAD];
