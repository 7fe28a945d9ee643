//! What a graph keeps of each sub-make, so that a later plan can take over its steps without starting it.

use kbh_store::Digest;
use serde::{Deserialize, Serialize};

use crate::model::id_set::IdSet;
use crate::model::log::Log;
use crate::model::path::ViewPath;
use crate::model::privacy::Privacy;
use crate::model::tables::{FactId, InputId, MakeId, PathId, SymbolId};

/// A recipe that does nothing but start make, with all that this make itself observed.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct SubMake {
    /// The digest of its command, directory and variables. It is `None` unless the make succeeded and only planned.
    pub(crate) key: Option<Digest>,
    /// The sub-make that started it, unless the pass's own make did.
    pub(crate) parent: Option<MakeId>,
    /// What it observed outside `/obj`.
    pub(crate) inputs: IdSet<InputId>,
    /// What it observed in `/obj`, apart from `symbols` and `listings`.
    pub(crate) facts: IdSet<FactId>,
    /// What it could use of `auto.conf`, if it does not depend on all of that.
    pub(crate) symbols: Option<NamedSymbols>,
    /// The files in `/obj` that it read.
    pub(crate) reads: IdSet<PathId>,
    /// The directories of `/obj` that it listed, each with the files and links that it found there.
    pub(crate) listings: Vec<(ViewPath, Vec<ViewPath>)>,
    /// The files that it found in `/obj` with their modification times, oldest first. Only their order matters.
    pub(crate) ages: Vec<(i64, ViewPath)>,
    pub(crate) log: Log,
    pub(crate) privacy: Privacy,
}

/// The part of a configuration file on which a command depends.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct NamedSymbols {
    /// The digest of the whole file, if that is known.
    pub(crate) file: Option<Digest>,
    pub(crate) names: IdSet<SymbolId>,
}
