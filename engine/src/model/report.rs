//! What a build tells its user: while it runs, and about each action afterwards.

use bstr::BString;
use kbh_rules::command::Kind;
use kbh_sandbox::Stream;
use kbh_store::Digest;
use serde::{Deserialize, Serialize};

/// Called from many threads.
pub trait Reporter: Sync {
    /// What make or a command printed.
    fn output(&self, stream: Stream, text: &[u8]);
    fn warning(&self, text: &str);
    /// About this many actions are to come.
    fn expect(&self, actions: usize);
    /// A command is about to be executed.
    fn executing(&self, command: &[u8]);
    fn finished(&self, actions: usize);
    /// Receives a sentence that says why make is started, or why the next build will start it again.
    fn explain(&self, _text: &str) {}
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Executed,
    Cached,
    Failed,
}

impl Status {
    /// As JSON and the command line spell it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Executed => "executed",
            Self::Cached => "cached",
            Self::Failed => "failed",
        }
    }
}

/// One action of a build. A command that is asked for twice with the same inputs is one action.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Action {
    /// Its key.
    pub id: Digest,
    pub kind: Kind,
    /// Empty for a probe.
    pub target: BString,
    pub status: Status,
    /// How long it took when it was executed, in this build or an earlier one.
    pub milliseconds: u32,
    /// Why its result was not stored, though it succeeded.
    pub not_stored: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Counts {
    pub total: usize,
    pub executed: usize,
    pub cached: usize,
    pub remote_cached: usize,
    pub remote_executed: usize,
    pub failed: usize,
}

impl Counts {
    pub fn of<'a>(actions: impl IntoIterator<Item = &'a Action>) -> Self {
        let mut counts = Self::default();
        for action in actions {
            counts.total += 1;
            *match action.status {
                Status::Executed => &mut counts.executed,
                Status::Cached => &mut counts.cached,
                Status::Failed => &mut counts.failed,
            } += 1;
        }
        counts
    }
}
