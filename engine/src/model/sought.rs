//! The paths in `/obj` that a pass looked for and did not make. If the user has a file at one of them, plain make would
//! have used it.

use std::collections::{BTreeMap, BTreeSet};

use bstr::BString;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::model::codec::packed;
use crate::model::fact::Tree;
use crate::model::path::{self, OBJECTS, ViewPath};

/// The paths are grouped by directory, since one listing of the user's directory then answers for all of a group.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Sought(#[serde(with = "packed")] BTreeMap<ViewPath, InDirectory>);

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct InDirectory {
    /// The names, with a slash between each two.
    names: BString,
    pub(crate) was_listed: bool,
}

impl InDirectory {
    pub(crate) fn names(&self) -> impl Iterator<Item = &[u8]> {
        self.names.split(|&byte| byte == b'/').filter(|name| !name.is_empty())
    }
}

impl Sought {
    /// Adds those of `paths` that lie in `/obj`, and that the pass's final `tree` lacks.
    pub(crate) fn add<'p>(&mut self, paths: impl IntoIterator<Item = &'p ViewPath>, tree: &Tree) {
        let is_missing = |path: &&ViewPath| path.object().is_some() && !tree.contains_key(*path);
        let missing: Vec<_> = Vec::from_iter(paths).into_par_iter().filter(is_missing).collect();
        let mut groups = BTreeMap::<_, BTreeSet<_>>::new();
        for (directory, name) in missing.into_iter().filter_map(|path| path::split(path)) {
            groups.entry(directory).or_default().insert(name);
        }
        for (directory, new) in groups {
            let group = self.0.entry(ViewPath::new(directory)).or_default();
            group.names = bstr::join("/", BTreeSet::from_iter(group.names().chain(new))).into();
        }
    }

    pub(crate) fn add_listed<'p>(&mut self, directories: impl IntoIterator<Item = &'p ViewPath>) {
        for directory in directories.into_iter().filter(|directory| path::within(directory, OBJECTS)) {
            self.0.entry(directory.clone()).or_default().was_listed = true;
        }
    }

    /// Lists the paths among the files of an external module.
    pub(crate) fn in_module(&self) -> impl Iterator<Item = ViewPath> {
        let top = ViewPath::in_objects(kbh_rules::external::FOLDER);
        let groups = self.0.iter().filter(move |(directory, _)| path::within(directory, &top));
        groups.flat_map(|(directory, group)| group.names().map(|name| directory.join(name)))
    }

    pub(crate) fn directories(&self) -> &BTreeMap<ViewPath, InDirectory> {
        &self.0
    }
}
