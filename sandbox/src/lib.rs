//! Runs one command in a view and reports what it touched. It knows no kernel and no cache.
//!
//! A [`Sandbox`] has a first process, a second copy of this program, which forks every command. A seccomp
//! filter stops each path-taking system call until the [`Watcher`] has been told of it. The view is either
//! mounted in namespaces, or not there at all: the portable sandbox translates each path as it is traced.
//!
//! The modules are layers: each imports only those that are declared before it.

#![allow(unsafe_code)]

#[path = "../guest/protocol.rs"]
mod protocol;
#[path = "../guest/resident.rs"]
mod resident;

mod model;

mod linux;

mod namespaces;

mod portable;

mod watch;

mod trace;

mod start;

mod run;

pub use linux::interpreter::is_foreign_program;
pub use linux::temporaries::Temporaries;
pub use model::access::{Access, Use};
pub use model::error::Error;
pub use model::layout::{Command, Layout, Mount};
pub use model::own_paths::{DEVICE_LINKS, GETRANDOM, OWN_PATHS, PRELOAD, SHOWN_TMP};
pub use model::stream::Stream;
pub use protocol::TOKEN_PIPE;
pub use run::Sandbox;
pub use start::init::serve_if_asked;
pub use watch::call::Call;
pub use watch::trouble::Trouble;
pub use watch::watcher::{CPUINFO, Caller, Flow, Watcher};
