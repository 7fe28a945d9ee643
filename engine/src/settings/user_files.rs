//! Which of the user's files a build sees where it writes its outputs, and where each of those lies on the host.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::BString;
use kbh_rules::external;

use crate::disk::directory::OutputDirectory;
use crate::model::error::Result;
use crate::model::fact::Tree;
use crate::model::path::{self, SOURCES, ViewPath};
use crate::settings::leftovers::{Leftovers, Standing};
use crate::settings::source_tree::BuiltSourceTree;
use crate::settings::spec::BuildSpec;

impl BuildSpec {
    /// For a build in the source tree, hides the files that its note makes doubtful.
    pub(crate) fn withhold_noted(&mut self) {
        if let Some(tree) = self.source_tree.as_ref().filter(|_| self.is_in_tree()) {
            let leftovers = tree.leftovers(&tree.files.owned.read().removable);
            self.withhold(leftovers);
        }
    }

    /// Makes the view follow `leftovers`.
    pub(crate) fn withhold(&mut self, leftovers: Leftovers) {
        self.leftovers = leftovers;
        if let Some(mounts) = self.mounts_with_leftovers.take() {
            self.mounts = mounts;
        }
        let Some(BuiltSourceTree { files, .. }) = self.source_tree.as_ref().filter(|_| self.is_in_tree())
        else {
            return;
        };
        let hidden = self.leftovers.hidden().filter(|(path, _)| !self.is_in_module(path));
        let (directories, hidden): (Vec<_>, Vec<_>) = hidden
            .filter_map(|(path, _)| path.relative().map(BString::from))
            .partition(|path| files.host(path).symlink_metadata().is_ok_and(|meta| meta.is_dir()));
        let (mut hidden, in_view) =
            (BTreeSet::from_iter(hidden), |path: &[u8]| ViewPath::new(SOURCES).join(path));
        files.hide_emptied(&mut hidden, &directories, |path| self.mounts.is_hidden(&in_view(path)));
        for host in files.real_paths(&hidden) {
            if let Ok(relative) = host.strip_prefix(&files.root) {
                self.mounts_with_leftovers.get_or_insert_with(|| self.mounts.clone());
                self.mounts.hide_source(&in_view(relative.as_os_str().as_bytes()));
            }
        }
    }

    /// Shows the files that the object tree's last whole build has turned out to need, for a command that goes on from
    /// that build.
    pub(crate) fn show_needed_files(&mut self, store: &Path) -> Result<()> {
        let files = OutputDirectory::of_object_tree(self.root(), Some(store), self.digests.clone())?;
        let mut leftovers = self.leftovers.clone();
        for (path, &is_copied) in &files.owned.read().needed {
            leftovers.show(&ViewPath::new(&path::absolute(path::OBJECTS, path)), is_copied);
        }
        self.withhold(leftovers);
        Ok(())
    }

    /// Says whether the build finds a copy of a file of the user's at `path`, which is in `/obj`.
    pub(crate) fn is_copied(&self, path: &[u8]) -> bool {
        let is_of_module = self.external.as_ref().is_some_and(|module| module.copies.contains(path));
        // A file that a setting names is an input even if `mrproper` would remove it.
        let is_named =
            self.copies.contains(path) && !matches!(self.leftovers.standing(path), Some(Standing::Remade(_)));
        is_named || is_of_module && !self.leftovers.is_hidden(path) || self.leftovers.is_copied(path)
    }

    /// Says whether `path` lies in the copy of an external module's project.
    pub(crate) fn is_in_module(&self, path: &[u8]) -> bool {
        self.external.is_some()
            && path.strip_prefix(b"/obj/").is_some_and(|path| path::within(path, external::FOLDER.as_bytes()))
    }

    /// Says whether the user's file for `path`, which is in `/obj`, lies in a directory of sources.
    pub(crate) fn is_among_sources(&self, path: &[u8]) -> bool {
        self.is_in_tree() || self.is_in_module(path)
    }

    /// Returns where plain make would look for `path`, which is in `/obj`.
    pub(crate) fn host_of(&self, path: &ViewPath) -> PathBuf {
        let module = self.external.as_ref();
        let source = self
            .locator
            .in_project(path)
            .filter(|_| module.is_some_and(|module| module.copies.contains(path)));
        let in_module = source.or_else(|| module?.output_host(path));
        in_module.unwrap_or_else(|| self.root().join(path.object().unwrap_or(Path::new(""))))
    }

    /// Says whether a module is built against whatever the object tree holds.
    pub(crate) fn takes_kernel_as_it_is(&self) -> bool {
        self.external.is_some() && self.mode.as_make && self.prepared_kernel.is_none()
    }

    /// Numbers the files of `seed` from the oldest, if it has a module's. Those keep the order that they have on the host, so
    /// that make remakes one that is out of date. All others are newer.
    pub(crate) fn ages(&self, seed: &Tree) -> Vec<(ViewPath, usize)> {
        let Some(module) =
            self.external.as_ref().filter(|module| seed.contains_key(&module.placement.place()))
        else {
            return Vec::new();
        };
        let times = module.times.iter().filter(|(path, _)| seed.contains_key(path) && self.is_copied(path));
        let times = BTreeMap::from_iter(times.map(|(path, time)| (path, *time)));
        let order = Vec::from_iter(BTreeSet::from_iter(times.values().copied()));
        let age =
            |path| times.get(path).map_or(order.len(), |time| order.partition_point(|other| other < time));
        seed.iter()
            .filter(|(_, entry)| entry.file().is_some())
            .map(|(path, _)| (path.clone(), age(path)))
            .collect()
    }
}
