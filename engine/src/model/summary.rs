//! The short account of one action that graphs and ledgers hold, and that `kbh query` starts from.

use bstr::BString;
use kbh_rules::command::Kind;
use kbh_rules::secrets::Draw;
use kbh_store::Digest;
use serde::{Deserialize, Serialize};

use crate::model::path::ViewPath;
use crate::model::privacy::Privacy;
use crate::model::report::{Action, Status};

/// An action as graphs and ledgers hold it. The first release wrote no field that has a default.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ActionSummary {
    pub(crate) id: Digest,
    pub(crate) kind: Kind,
    pub(crate) target: BString,
    pub(crate) status: Status,
    pub(crate) milliseconds: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) not_stored: Option<String>,
    #[serde(default)]
    pub(crate) record: Option<Digest>,
    /// A hash of its command line, by which it is known again when all else has changed.
    #[serde(default, rename = "text")]
    pub(crate) command_hash: u32,
    /// The files that its driver wrote after it, and before the next action.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) derived: Vec<ViewPath>,
    /// If this build executed it: when, in milliseconds from the build's start.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) started: Option<u32>,
    /// The record whose place it took.
    #[serde(default, rename = "forerunner", skip_serializing_if = "Option::is_none")]
    pub(crate) previous_record: Option<Digest>,
    #[serde(default, rename = "p")]
    pub(crate) privacy: Privacy,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) draw: Option<Draw>,
    /// This build had it executed by a cluster, or got it from a shared cache.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) is_remote: bool,
}

impl ActionSummary {
    pub(crate) fn label(&self) -> String {
        label(&self.target.to_string(), self.kind, &self.id.to_string())
    }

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

/// An action's target, or for want of one its kind and id.
pub(crate) fn label(target: &str, kind: Kind, id: &str) -> String {
    if target.is_empty() { format!("{} {id:.12}", kind.name()) } else { target.into() }
}
