//! A source tree that kbh has built in, and where outputs therefore lie among the sources.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bstr::BString;
use kbh_rules::kbuild::{self, STATE_FOLDER};
use rayon::prelude::*;

use crate::disk::digests::Digests;
use crate::disk::directory::{OutputDirectory, Owner};
use crate::model::error::Result;
use crate::model::path::{CONFIG, FORMER_CONFIG, ViewPath};
use crate::settings::leftovers::{Leftovers, Standing};

pub(crate) struct BuiltSourceTree {
    pub(crate) files: Arc<OutputDirectory>,
    /// The paths at which kbh has written, each with whose it is now.
    written: Vec<(BString, Owner)>,
    /// The build that is about to start writes here too.
    is_object_tree: bool,
}

impl BuiltSourceTree {
    /// Returns `None` if kbh has not built in the canonical `source`. `digests` are those of the canonical object tree `out`.
    pub(crate) fn find(
        source: &Path,
        out: &Path,
        store: &Path,
        digests: &Arc<Digests>,
    ) -> Result<Option<Self>> {
        if !source.join(STATE_FOLDER).is_dir() {
            return Ok(None);
        }
        let is_object_tree = source == out;
        let digests = if is_object_tree { digests.clone() } else { Digests::of_object_tree(source) };
        let files = OutputDirectory::of_object_tree(source, Some(store), digests)?;
        Ok(Some(Self { written: files.written_files(), files: files.into(), is_object_tree }))
    }

    /// Lists the host paths that are never sources.
    pub(super) fn hidden(&self) -> Vec<PathBuf> {
        let own = self.written.iter().filter(|(_, owner)| *owner == Owner::Kbh);
        let mut own = BTreeSet::from_iter(own.map(|(path, _)| path.clone()));
        self.files.hide_emptied(&mut own, &self.files.made_directories(), |_| false);
        let root = &self.files.root;
        let mut hidden = self.files.real_paths(&own);
        hidden.extend([STATE_FOLDER, CONFIG, FORMER_CONFIG].map(|name| root.join(name)));
        if self.is_object_tree {
            // Kbuild believes that it builds with `O=`. A file of these that it needs is given to it in `/obj`.
            hidden.extend(kbuild::signs_of_build(root).iter().map(|sign| root.join(sign)));
        }
        hidden
    }

    /// Returns the files that a build in this tree starts without. `removable` are those that `mrproper` would remove.
    pub(crate) fn leftovers(&self, removable: &BTreeSet<BString>) -> Leftovers {
        let mut leftovers = Leftovers::default();
        for (path, _) in self.written.iter().filter(|(_, owner)| *owner == Owner::User) {
            leftovers.set(ViewPath::in_objects(path), Standing::InPlaceOfOutput);
        }
        let removable: Vec<_> =
            removable.par_iter().filter(|path| self.files.owner(path) == Owner::User).collect();
        removable.into_iter().for_each(|path| leftovers.set(ViewPath::in_objects(path), Standing::Removable));
        leftovers
    }
}
