//! Remembers, for each stored graph that a build found out of date, one input that had changed.
//!
//! While that input still differs, the graph cannot be current, and a later build need not load it to learn so. The
//! note only saves time, so one that cannot be read or written does no harm.

use std::path::{Path, PathBuf};

use kbh_rules::kbuild::STATE_FOLDER;
use kbh_store::Digest;
use serde::{Deserialize, Serialize};

use crate::model::fact::Observation;
use crate::model::notes::{read_note, write_note};

const NOTE: &str = "outdated";
/// How many graphs are remembered, over all the passes of the object tree.
const KEPT: usize = 128;

#[derive(Serialize, Deserialize)]
pub(crate) struct ChangedInput {
    pub(crate) graph: Digest,
    pub(crate) input: Observation,
    /// make itself observed it, so the graph cannot even be replayed.
    pub(crate) is_of_make: bool,
}

pub(crate) struct OutdatedGraphs {
    file: PathBuf,
    /// The newest is last.
    inputs: Vec<ChangedInput>,
}

impl OutdatedGraphs {
    pub(crate) fn read(root: &Path) -> Self {
        let file = root.join(STATE_FOLDER).join(NOTE);
        Self { inputs: read_note(&file).ok().flatten().unwrap_or_default(), file }
    }

    pub(crate) fn find(&self, graph: &Digest) -> Option<&ChangedInput> {
        self.inputs.iter().find(|known| known.graph == *graph)
    }

    pub(crate) fn add(&mut self, changed: ChangedInput) {
        self.inputs.retain(|known| known.graph != changed.graph);
        self.inputs.push(changed);
        self.inputs.drain(..self.inputs.len().saturating_sub(KEPT));
        let _ = write_note(&self.file, &self.inputs);
    }
}
