//! Why a pass started make, when it might have used a stored graph.

use std::fmt;

use bstr::{BString, ByteSlice};
use serde::{Deserialize, Serialize};

use crate::model::path::{self, ViewPath};

/// Why no stored graph could answer for a pass.
#[derive(Debug)]
pub(crate) enum PlanReason {
    /// The user gave `--replan`.
    Requested,
    /// The user gave `make -B`.
    AlwaysMake,
    Verifying,
    NoGraph,
    /// The last build had the same command line and configuration. The text says what kept its graph
    /// out of the store's index.
    NotStored(String),
    /// Something that make itself read or looked for, at this path, is different now.
    MakeInputChanged(ViewPath),
    /// The graph may stem from a secret, and this build shares its results.
    Private,
    /// Some step must run again, but the graph has no body to replay.
    NotReplayable,
    /// The store or the shared cache lacks a part of the graph, or a file that it promises.
    Lost,
    /// A replay was given up at the step with this name.
    Diverged {
        step: String,
        how: Divergence,
    },
}

/// What a step did, when it ran again, that the rest of the recorded plan does not allow for.
#[derive(Debug)]
pub(crate) enum Divergence {
    /// It used this path before an earlier step had written it, or while a later step did.
    OutOfTurn(ViewPath),
    /// It listed this directory of `/obj`, which it did not do when it was recorded.
    NewListing(ViewPath),
    Failed,
    /// Its result could not be stored, for this reason.
    Uncacheable(String),
    /// Its exit status, or the output that make captures, is different.
    OtherAnswer,
    /// It wrote other paths, or left another kind of thing or another mode at one.
    OtherOutputs,
    /// It changed this file, which make reads.
    ChangedMakeInput(ViewPath),
}

/// One start of make in a build, with the reason why no stored graph was used.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Planning {
    /// make's targets, separated by spaces. It is empty for the default target.
    pub targets: String,
    /// One of `requested`, `verifying`, `no-graph`, `not-stored`, `make-input-changed`, `private`,
    /// `not-replayable`, `lost` and `replay-given-up`.
    pub reason: String,
    /// The reason as a clause that can follow "because".
    pub text: String,
}

impl Planning {
    /// `words` are make's targets and variables. The variables are left out, since one may be a passphrase.
    pub(crate) fn new(words: &[BString], reason: &PlanReason) -> Self {
        let targets = bstr::join(" ", words.iter().filter(|word| !word.contains(&b'=')));
        Self {
            targets: targets.as_bstr().to_string(),
            reason: reason.name().into(),
            text: reason.to_string(),
        }
    }
}

impl fmt::Display for Planning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let targets = if self.targets.is_empty() { "the default target" } else { &self.targets };
        write!(f, "make plans {targets} because {}", self.text)
    }
}

impl PlanReason {
    fn name(&self) -> &'static str {
        match self {
            Self::Requested => "requested",
            Self::AlwaysMake => "always_make",
            Self::Verifying => "verifying",
            Self::NoGraph => "no-graph",
            Self::NotStored(_) => "not-stored",
            Self::MakeInputChanged(_) => "make-input-changed",
            Self::Private => "private",
            Self::NotReplayable => "not-replayable",
            Self::Lost => "lost",
            Self::Diverged { .. } => "replay-given-up",
        }
    }
}

impl fmt::Display for PlanReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Requested => f.write_str("--replan was given"),
            Self::AlwaysMake => f.write_str("-B was given"),
            Self::Verifying => f.write_str("the build is being verified"),
            Self::NoGraph => f.write_str("the store has no graph for this command line and this .config"),
            Self::NotStored(why) => write!(f, "the last build's graph was not stored: {why}"),
            Self::MakeInputChanged(path) => write!(f, "{} changed, and make itself looks at it", path::short(path)),
            Self::Private => f.write_str("the stored graph may stem from a secret, and this build uses a server"),
            Self::NotReplayable => f.write_str(
                "an input changed, and the graph cannot be replayed: make wrote a file or ran a program by itself",
            ),
            Self::Lost => f.write_str("the store has lost a part of the graph, or one of its files"),
            Self::Diverged { step, how } => write!(f, "the replay was given up: {step} {how}"),
        }
    }
}

impl fmt::Display for Divergence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OutOfTurn(path) => {
                write!(f, "used {} out of turn with the step that writes it", path::short(path))
            }
            Self::NewListing(directory) => write!(f, "now lists {directory:?}"),
            Self::Failed => f.write_str("failed"),
            Self::Uncacheable(why) => write!(f, "could not be stored: {why}"),
            Self::OtherAnswer => f.write_str("gave make another answer"),
            Self::OtherOutputs => f.write_str("wrote other files than before"),
            Self::ChangedMakeInput(path) => write!(f, "changed {}, which make reads", path::short(path)),
        }
    }
}
