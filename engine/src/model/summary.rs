//! The short account of one action that graphs and ledgers hold, and that `kbh query` starts from.

use bstr::BString;
use kbh_rules::command::Kind;
use kbh_store::{Digest, Store};
use serde::{Deserialize, Serialize};

use crate::model::path::ViewPath;
use crate::model::privacy::Privacy;
use crate::model::randomness::Randomness;
use crate::model::record::Record;
use crate::model::report::{Action, Status};

/// One action of a pass. The earliest graphs and ledgers lack the fields that have a default.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ActionSummary {
    pub(crate) id: Digest,
    pub(crate) kind: Kind,
    pub(crate) target: BString,
    pub(crate) status: Status,
    pub(crate) milliseconds: u32,
    #[serde(default)]
    pub(crate) not_stored: Option<String>,
    /// The blob that holds the action's full record.
    #[serde(default)]
    pub(crate) record: Option<Digest>,
    /// A short hash of the command line alone. It recognizes the action in a later build, when its inputs
    /// have changed.
    #[serde(default, rename = "text")]
    pub(crate) command_hash: u32,
    /// The files that the action's driver wrote by itself, after this action and before the next one.
    #[serde(default)]
    pub(crate) derived: Vec<ViewPath>,
    /// When the action started, in milliseconds from the build's start. It is set only if this build
    /// executed it.
    #[serde(default)]
    pub(crate) started: Option<u32>,
    /// The record that did the same job before, which `kbh query why` compares this one with.
    #[serde(default, rename = "forerunner")]
    pub(crate) previous_record: Option<Digest>,
    #[serde(default, rename = "p")]
    pub(crate) privacy: Privacy,
    #[serde(default)]
    pub(crate) draw: Option<Randomness>,
    /// This build had the action executed by a cluster, or got its result from a shared cache.
    #[serde(default)]
    pub(crate) is_remote: bool,
}

impl ActionSummary {
    pub(crate) fn label(&self) -> String {
        label(&self.target.to_string(), self.kind, &self.id.to_string())
    }

    /// Returns what the action has drawn that can reach the kernel. A probe that tries out a plugin throws the compiler's
    /// output away.
    pub(crate) fn lasting_randomness(&self) -> Option<Randomness> {
        self.draw.filter(|draw| draw.is_secret() || self.kind != Kind::Probe)
    }

    pub(crate) fn load_record(&self, store: &Store) -> Option<Record> {
        Record::load(store, &self.record?)
    }

    /// Converts to the type that the engine's users see.
    pub(crate) fn public(&self) -> Action {
        let Self { id, kind, status, milliseconds, .. } = *self;
        Action {
            id,
            kind,
            target: self.target.clone(),
            status,
            milliseconds,
            not_stored: self.not_stored.clone(),
        }
    }
}

/// Names an action in a message: by its target, or if it has none, by its kind and the start of its id.
pub(crate) fn label(target: &str, kind: Kind, id: &str) -> String {
    if target.is_empty() { format!("{} {id:.12}", kind.name()) } else { target.into() }
}
