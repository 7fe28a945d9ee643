//! What a build has found on this machine by looking for it, as make would have: files, programs and variables.
//! `find/` works it out, and this is how it is kept and put into the view.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::{BString, ByteSlice};
use kbh_store::Digest;
use serde::{Deserialize, Serialize};

use crate::model::path::{self, ViewPath};

/// Where the view has the source tree's `.git`, or the part of it that was looked for. Nothing can be mounted within `/src`.
pub(crate) const SOURCE_REPOSITORY: &[u8] = b"/repository";

/// make gets this variable, and no action does. It changes with the names in the directories from the user's `PATH`, and
/// so keeps a graph from being used for commands that would now need one of those.
pub(crate) const LISTING_VARIABLE: &str = "KBH_PROGRAMS";

/// What a build has found on this machine, beyond what it was given.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Found {
    /// What has led to the rest. The next build follows these anew, since the machine may have changed.
    pub(crate) clues: Vec<Clue>,
    pub(crate) files: BTreeMap<ViewPath, Shown>,
    /// The host paths that an external module gets copies of.
    pub(crate) neighbours: BTreeSet<BString>,
    /// They are in the order in which they were found, which gives each its number in `/tools`.
    pub(crate) programs: Vec<ProgramDirectory>,
    /// The values of the variables that those programs read.
    pub(crate) for_programs: BTreeMap<BString, BString>,
    /// The exported variables that the tree names.
    pub(crate) variables: BTreeMap<BString, BString>,
    /// The compiler's specs read these variables, so no compile may be run without them.
    pub(crate) read_by_compiler: BTreeSet<BString>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Clue {
    /// A path, or the mark of a climb, that was looked for in vain.
    Path(ViewPath),
    Program(BString),
    Variable(BString),
    ReadByCompiler(BString),
}

/// What the view has at one path, for the sake of a file that was looked for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Shown {
    /// An empty directory on the way, which stands for this one of the host's.
    Way(BString),
    Link(BString),
    /// This file or directory of the host's. What is made from it may be shared only if it `is_named`.
    Whole {
        host: BString,
        is_named: bool,
    },
}

/// A directory of the user's `PATH`, from which the build has run a program.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ProgramDirectory {
    /// The canonical directory that the programs were installed into, with their libraries and their other parts.
    pub(crate) root: BString,
    /// The rest of the path, such as `/bin`.
    pub(crate) below_root: BString,
    /// How many of the system's directories come before it, and then its position on the user's `PATH`.
    pub(crate) rank: (usize, usize),
    /// The names of the exported variables that its programs read.
    pub(crate) variables: BTreeSet<BString>,
    /// The digest of the names in it.
    pub(crate) listing: Digest,
    /// The programs there that are really kbh, or a cache such as ccache.
    pub(crate) passed_over: Vec<BString>,
}

impl Found {
    /// Returns the part that `kbh build` takes over from a build that stood in for make.
    pub(crate) fn without_files(self) -> Self {
        Self { files: BTreeMap::new(), neighbours: BTreeSet::new(), ..self }
    }

    /// Lists what is added to make's environment.
    pub(crate) fn environment(&self) -> impl Iterator<Item = (BString, BString)> {
        let listings = self.programs.iter().map(|directory| format!("{:.16}", directory.listing.to_string()));
        let listings = (!self.programs.is_empty())
            .then(|| (LISTING_VARIABLE.into(), String::from_iter(listings).into()));
        self.for_programs.clone().into_iter().chain(self.variables.clone()).chain(listings)
    }

    pub(crate) fn add_clue(&mut self, clue: Clue) {
        if !self.clues.contains(&clue) {
            self.clues.push(clue);
        }
    }

    /// Says whether a build would see the same with `other`.
    pub(crate) fn gives_same_view(&self, other: &Self) -> bool {
        Self { clues: other.clues.clone(), ..self.clone() } == *other
    }

    /// Lists each directory or file of the view that stands for one of the host's, the lower ones first.
    pub(crate) fn places(&self) -> impl Iterator<Item = (&ViewPath, &Path)> {
        self.files.iter().rev().filter_map(|(view, shown)| match shown {
            Shown::Way(host) | Shown::Whole { host, .. } => Some((view, as_path(host))),
            Shown::Link(_) => None,
        })
    }

    /// Lists the directories of programs, each with its root in the view. `given` is the number of `--tools`.
    pub(crate) fn program_roots(&self, given: usize) -> impl Iterator<Item = (ViewPath, &ProgramDirectory)> {
        let numbered = (given + 1..).zip(&self.programs);
        numbered.map(|(number, directory)| (ViewPath::new(format!("/tools/{number}").as_bytes()), directory))
    }
}

impl ProgramDirectory {
    pub(crate) fn host(&self) -> PathBuf {
        as_path(&path::absolute(b"", &[self.root.as_bytes(), &self.below_root].concat())).to_owned()
    }
}

pub(crate) fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

pub(crate) fn as_bytes(path: &Path) -> BString {
    path.as_os_str().as_bytes().into()
}
