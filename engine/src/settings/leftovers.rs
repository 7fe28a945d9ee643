//! The files that may be left over from an earlier build, and how the build that is under way treats each.
//!
//! Such a file is a leftover only if the build makes that very path, and is otherwise an input. So the build is tried
//! without it, and `build/trial.rs` learns from each try. A file's standing only moves on, so the tries come to an end.

use std::collections::{BTreeMap, BTreeSet};

use crate::disk::owned::Content;
use crate::model::path::ViewPath;

/// The paths are those in `/obj`, where the build would make the files. In the source tree, each also stands for the
/// same path in `/src`.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct Leftovers {
    standings: BTreeMap<ViewPath, Standing>,
    /// The files of the object tree that the build has looked for, and of which it gets copies.
    copied: BTreeSet<ViewPath>,
    /// The build has failed for a reason that no hidden file was seen to explain, and has been shown all that it
    /// may have looked for.
    pub(crate) has_shown_all: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    /// The tree's own `clean` would remove it, or another build has made it. It is hidden until the build looks for it.
    Removable,
    /// It has taken the place of one of kbh's outputs. It is hidden, and shown if the build does not make that path.
    InPlaceOfOutput,
    /// It was hidden, and the build has needed it.
    Shown,
    /// The build made this path although it could see the file. It is hidden now, and the build must make it again:
    /// with this content, if it could have edited the file.
    Remade(Option<Content>),
    /// The build does not make it from nothing.
    Source,
}

impl Standing {
    fn is_hidden(self) -> bool {
        matches!(self, Self::Removable | Self::InPlaceOfOutput | Self::Remade(_))
    }
}

impl Leftovers {
    pub(crate) fn standing(&self, path: &[u8]) -> Option<Standing> {
        self.standings.get(path).copied()
    }

    pub(crate) fn set(&mut self, path: ViewPath, standing: Standing) {
        self.standings.insert(path, standing);
    }

    /// Has the build see `path`. With `is_copied`, it gets a copy from the object tree.
    pub(crate) fn show(&mut self, path: &ViewPath, is_copied: bool) {
        let is_final = matches!(self.standing(path), Some(Standing::Remade(_) | Standing::Source));
        self.set(path.clone(), if is_final { Standing::Source } else { Standing::Shown });
        self.copied.extend(is_copied.then(|| path.clone()));
    }

    pub(crate) fn is_hidden(&self, path: &[u8]) -> bool {
        self.standing(path).is_some_and(Standing::is_hidden)
    }

    pub(crate) fn hidden(&self) -> impl Iterator<Item = (&ViewPath, Standing)> {
        self.standings
            .iter()
            .map(|(path, &standing)| (path, standing))
            .filter(|(_, standing)| standing.is_hidden())
    }

    /// Lists the files that have turned out to be inputs, each with whether the build gets a copy from the object tree.
    pub(crate) fn needed(&self) -> impl Iterator<Item = (&ViewPath, bool)> {
        let shown = self.standings.iter().filter(|(_, standing)| !standing.is_hidden());
        shown.map(|(path, _)| (path, self.copied.contains(path)))
    }

    pub(crate) fn is_copied(&self, path: &[u8]) -> bool {
        self.copied.contains(path) && !self.is_hidden(path)
    }
}
