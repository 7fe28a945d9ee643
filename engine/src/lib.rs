//! Plans, looks up, executes, records and replays the actions of a kernel build.
//!
//! The modules below are layers, and each may use only those that are declared before it. `docs/design.md`
//! has a map of them, and follows one compile from make to the store.

mod model;

mod disk;

mod settings;

mod objtree;

mod view;

mod find;

mod trace;

mod machine;

mod cache;

mod throttle;

mod sandboxes;

mod session;

mod exec;

mod action;

mod pass;

mod build;

pub mod query;

mod commands;

mod requests;

mod compat;

#[cfg(any(test, fuzzing))]
pub mod fuzz;

#[cfg(test)]
mod properties;

pub use build::clean::{clean, clean_module, clean_with, forget};
pub use build::run::Outcome;
pub use commands::observed::Observed;
pub use commands::store as upkeep;
pub use commands::test::TestResult;
pub use commands::verify::{Finding, Verdict};
pub use compat::{LastBuild, Manner, Settings};
pub use kbh_rules::command::Kind;
pub use kbh_rules::kbuild::unwrapped;
pub use kbh_rules::{
    Assignment, Merged, Problem, Role, Variables, exported, goals, kbuild, limits, needs,
    programs::is_compiler_cache, read_text,
};
pub use kbh_sandbox::Stream;
pub use kbh_store::{Replacement, without_shared_locks};
pub use model::error::Error;
pub use model::report::{Action, Counts, Reporter, Status};
pub use requests::{last_actions, retain_users_paths};
pub use sandboxes::SandboxKind;
pub use session::{Options, Session};
pub use settings::canonical;
pub use settings::found::Found;
pub use settings::installation::Installation;
pub use settings::invocation::{Invocation, Versioning};
pub use settings::run_mode::RunMode;
pub use settings::saved::RecordedBuild;
pub use settings::test::Test;
pub use settings::toolchain::Toolchain;
pub use throttle::Throttle;

/// `kbh check`: builds each commit of a series for each variant, and reports what each commit does.
pub mod check {
    pub use crate::commands::check::*;
    pub use crate::compat::Request;
}

/// `kbh doctor`: tries out each thing that a build needs of this machine.
pub mod doctor {
    pub use crate::commands::doctor::*;
    pub use crate::compat::{examine, examine_with};
}

/// `kbh release`: a kernel's files with their provenance.
pub mod release {
    pub use crate::commands::release::*;
    pub use crate::compat::is_for_modules;
}

/// `kbh toolchain`: toolchains that are kept in the store.
pub mod toolchain {
    pub use crate::commands::toolchain::*;
    pub use crate::compat::parse;
}

/// A session's use of servers: a shared cache to read and upload to, and a cluster to compile on.
pub mod remote {
    pub use kbh_store::remote::{Access, PublicKey, SecretKey, Server, Traffic, Trust};

    pub use crate::cache::servers::{Remote, server};
    pub use crate::cache::upload::Pushed;
}

/// This must be the first thing that `main` does. If the process was started as a sandbox, or on a cluster's
/// worker, it does that job and never returns.
pub fn serve_if_asked() {
    kbh_sandbox::serve_if_asked();
    exec::cluster::worker::serve_if_asked();
}
