//! Plans, looks up, executes, records and replays actions.
//!
//! From the outside in: a [`Session`] runs builds; a build is a few passes of make; a pass is
//! replayed from a graph or planned by a driver; both turn requests into results through
//! `action::perform`.

mod action;
mod ahead;
mod attend;
mod audit;
mod build;
mod calls;
mod cluster;
mod codec;
mod configure;
mod contrast;
mod deliver;
mod diagnose;
mod digests;
pub mod doctor;
mod driver;
mod error;
mod execute;
mod external;
mod fact;
mod fingerprint;
mod goal;
mod graph;
mod inner;
mod install;
mod journal;
mod kernel;
mod ledger;
mod loader_cache;
mod locate;
mod narrow;
mod object_tree;
mod pass;
mod path;
#[cfg(test)]
mod properties;
pub mod query;
mod record;
mod recorder;
pub mod release;
pub mod remote;
mod replay;
mod report;
mod request;
mod secrets;
mod session;
mod site;
mod snapshot;
mod stage;
mod taint;
pub mod upkeep;
mod view;
mod world;

pub use audit::{Finding, Verdict};
pub use deliver::clean;
pub use error::Error;
pub use goal::Outcome;
pub use install::Installation;
pub use kbh_rules::command::Kind;
pub use kbh_rules::kbuild::unwrapped;
pub use kbh_rules::{Merged, Problem, Role, limits, read_text};
pub use kbh_sandbox::Stream;
pub use ledger::{LastBuild, last_actions};
pub use report::{Action, Counts, Reporter, Status};
pub use session::{Options, Session};
pub use site::Settings;

/// Must be the first thing that `main` does. If this process was started as a sandbox, or on a
/// cluster's worker, it never returns.
pub fn serve_if_asked() {
    kbh_sandbox::serve_if_asked();
    cluster::worker::serve_if_asked();
}
