//! What a build tells its user: while it runs, and about each action afterwards.

use std::borrow::Cow;

use bstr::{BString, ByteSlice};
use kbh_rules::command::Kind;
use kbh_rules::kbuild;
use kbh_sandbox::Stream;
use kbh_store::Digest;
use serde::{Deserialize, Serialize};

use crate::secrets::Secrets;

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

/// What a command printed, in order.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Log(Vec<(Stream, BString)>);

impl Log {
    /// With a mask over each secret; `None` if it holds none.
    pub(crate) fn scrubbed(&self, secrets: &Secrets) -> Option<Self> {
        let pieces: Vec<_> = self.pieces().map(|(stream, text)| (stream, secrets.scrub(text))).collect();
        let has_secret = pieces.iter().any(|(_, text)| matches!(text, Cow::Owned(_)));
        has_secret.then(|| {
            Self(pieces.into_iter().map(|(stream, text)| (stream, text.into_owned().into())).collect())
        })
    }

    pub(crate) fn push(&mut self, stream: Stream, text: &[u8]) {
        match self.0.last_mut() {
            _ if text.is_empty() => {}
            Some((last, before)) if *last == stream => before.extend_from_slice(text),
            _ => self.0.push((stream, text.into())),
        }
    }

    pub(crate) fn append(&mut self, other: &Self) {
        other.pieces().for_each(|(stream, text)| self.push(stream, text));
    }

    pub(crate) fn pieces(&self) -> impl Iterator<Item = (Stream, &[u8])> {
        self.0.iter().map(|(stream, text)| (*stream, &text[..]))
    }

    pub(crate) fn text(&self, wanted: Stream) -> Vec<u8> {
        self.pieces().filter(|(stream, _)| *stream == wanted).flat_map(|(_, text)| text).copied().collect()
    }

    pub(crate) fn contains(&self, needle: &str) -> bool {
        self.pieces().any(|(_, text)| text.contains_str(needle))
    }

    /// The part that the caller captures, and the part that the user sees.
    pub(crate) fn split(self, captured: [bool; 2]) -> (Self, Self) {
        let (taken, left) = self.0.into_iter().partition(|(stream, _)| captured[*stream as usize]);
        (Self(taken), Self(left))
    }

    /// What is worth showing when the command does not run again: all but Kbuild's `  CC  x.o`.
    pub(crate) fn lasting(&self) -> Self {
        let mut lasting = Self::default();
        for (stream, text) in self.pieces() {
            for line in text.lines_with_terminator() {
                if stream == Stream::Stderr || !kbuild::is_progress_line(line) {
                    lasting.push(stream, line);
                }
            }
        }
        lasting
    }

    pub(crate) fn show(&self, reporter: &dyn Reporter) {
        self.pieces().for_each(|(stream, text)| reporter.output(stream, text));
    }
}
