//! The note of what kbh has made in an object tree.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use kbh_rules::kbuild::STATE_FOLDER;
use kbh_store::Digest;
use serde::{Deserialize, Serialize};

use crate::model::codec::packed;
use crate::model::error::Result;
use crate::model::notes::{read_note, write_note};
use crate::model::path::ViewPath;

const NOTE: &str = "owned";

/// What kbh made in the object tree, and so may replace or delete.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Owned {
    #[serde(with = "packed")]
    pub(crate) paths: BTreeSet<ViewPath>,
    /// The digest of the `.config` that kbh wrote. Once the file has other content, it is the user's.
    pub(crate) config: Option<Digest>,
    /// For each path that was last made by a build of only some targets, a hash of those targets.
    #[serde(default, with = "packed")]
    pub(crate) goals: BTreeMap<ViewPath, u32>,
}

impl Owned {
    /// Reads the note of the object tree `root`. Without one, kbh has made nothing there.
    pub(crate) fn read(root: &Path) -> Result<Self> {
        Ok(read_note(&root.join(STATE_FOLDER).join(NOTE))?.unwrap_or_default())
    }

    pub(crate) fn save(&self, root: &Path) -> Result<()> {
        write_note(&root.join(STATE_FOLDER).join(NOTE), self)
    }
}
