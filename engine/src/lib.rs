//! Plans, looks up, executes, records and replays actions.
//!
//! From the outside in: a [`Session`] runs builds; a build is a few passes of make; a pass is
//! replayed from a graph or planned by a driver; both turn requests into results through
//! `action::perform`.

mod action;
mod build;
mod codec;
mod configure;
mod deliver;
mod diagnose;
mod digests;
mod driver;
mod error;
mod fact;
mod fingerprint;
mod graph;
mod journal;
mod loader_cache;
mod narrow;
mod object_tree;
mod pass;
mod path;
mod recorder;
mod replay;
mod report;
mod request;
mod session;
mod snapshot;
mod stage;
mod view;
mod world;

pub use build::{Outcome, Settings};
pub use error::Error;
pub use kbh_rules::command::Kind;
pub use kbh_rules::{Merged, Problem, Role, read_text};
pub use kbh_sandbox::{Stream, serve_if_asked};
pub use object_tree::last_actions;
pub use report::{Action, Counts, Reporter, Status};
pub use session::{Options, Session};
