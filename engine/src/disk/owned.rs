//! The note of what kbh has written in a directory, and of what it has learnt about the other files there.
//!
//! Its paths are relative to that directory. Those of a module may begin with `..`, since Kbuild puts an object beside
//! its source.

use std::collections::{BTreeMap, BTreeSet};

use bstr::BString;
use kbh_store::Digest;
use serde::{Deserialize, Serialize};

use crate::model::codec::packed;
use crate::model::fact::Entry;
use crate::model::path::ViewPath;

/// What is at a path, as far as that decides whose it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Content {
    Directory,
    File(Digest),
    /// A symbolic link, with the digest of its target.
    Link(Digest),
}

impl Content {
    pub(crate) fn of(entry: &Entry) -> Self {
        match entry {
            Entry::Folder => Self::Directory,
            Entry::File(file) => Self::File(file.digest),
            Entry::Link(target) => Self::Link(Digest::of(target)),
        }
    }
}

/// What kbh has written at one path. It is packed, so a new field needs a new format of the notes.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Written {
    pub(crate) content: Content,
    /// kbh's earlier output, which `content` replaces. The note is saved first, so after a kill the path may hold either.
    pub(crate) former: Option<Content>,
    /// A hash of the targets that last made the path, unless that was a whole build.
    pub(crate) goal: Option<u32>,
}

impl Written {
    pub(crate) fn has(&self, content: Content) -> bool {
        self.content == content || self.former == Some(content)
    }
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Owned {
    #[serde(with = "packed")]
    pub(crate) outputs: BTreeMap<BString, Written>,
    /// The digest of the `.config` that kbh wrote. Once the file has other content, it is the user's.
    pub(crate) config: Option<Digest>,
    /// When kbh first came to the directory, in nanoseconds. It is 0 if that is not known.
    pub(crate) since: i64,
    /// The time of the newest command file that plain make was found to have written here.
    pub(crate) plain_make_until: Option<i64>,
    /// In a source tree, the files that were not kbh's and that `mrproper` would have removed when it was last asked.
    #[serde(with = "packed")]
    pub(crate) removable: BTreeSet<BString>,
    /// When that was.
    pub(crate) asked_at: i64,
    /// The files that the last whole build tried to do without, and needed. Each comes with whether the build was given
    /// a copy of it in `/obj`.
    #[serde(with = "packed")]
    pub(crate) needed: BTreeMap<BString, bool>,
    /// Formats 1 and 2 have this list in place of `outputs`.
    #[serde(rename = "paths", with = "packed", skip_serializing)]
    pub(crate) old_paths: BTreeSet<ViewPath>,
    #[serde(rename = "goals", with = "packed", skip_serializing)]
    pub(super) old_goals: BTreeMap<ViewPath, u32>,
}
