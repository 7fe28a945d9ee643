//! What a build tells its user: while it runs, and about each action afterwards.

use bstr::BString;
use kbh_rules::command::Kind;
use kbh_sandbox::Stream;
use kbh_store::Digest;
use serde::{Deserialize, Serialize};

/// Receives a build's output and progress. It is called from many threads.
pub trait Reporter: Sync {
    /// Receives what make or a command printed.
    fn output(&self, stream: Stream, text: &[u8]);
    fn warning(&self, text: &str);
    /// Announces that about this many actions are to come.
    fn expect(&self, actions: usize);
    /// Announces a command that is about to be executed.
    fn executing(&self, command: &[u8]);
    /// Announces that this many more actions have their results.
    fn finished(&self, actions: usize);
    /// Receives a sentence that says why make is started, or why the next build will start it again.
    fn explain(&self, _text: &str) {}
    /// Receives a sentence about a choice that kbh has made by itself, and that the user should know of.
    fn note(&self, _text: &str) {}
    /// Announces that the output which comes next tells of a failure.
    fn failing(&self) {}
    /// Announces how many bytes of a toolchain's file have been fetched or unpacked, and of how many if that is known.
    fn fetching(&self, _bytes: u64, _total: Option<u64>) {}
    /// Announces that the fetching of a toolchain has ended.
    fn fetched(&self) {}
}

/// The reporter of a command that has none.
pub(crate) struct Unheard;

impl Reporter for Unheard {
    fn output(&self, _: Stream, _: &[u8]) {}
    fn warning(&self, _: &str) {}
    fn expect(&self, _: usize) {}
    fn executing(&self, _: &[u8]) {}
    fn finished(&self, _: usize) {}
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Executed,
    Cached,
    Failed,
}

impl Status {
    /// Returns the status as JSON and the command line spell it.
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
    /// The action's key: the digest of its command and of all that it observed.
    pub id: Digest,
    pub kind: Kind,
    /// The target of the action's rule. A probe has none, so this is then empty.
    pub target: BString,
    pub status: Status,
    /// How long the action took when it was executed, in this build or an earlier one.
    pub milliseconds: u32,
    /// Why the action's result was not stored, if it succeeded and still was not.
    pub not_stored: Option<String>,
}

/// How many actions a build had, by where their results came from.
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
