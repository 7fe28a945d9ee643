//! What can be at a path, and what an action can learn about it.

use std::collections::BTreeMap;
use std::hash::Hash;

use bstr::BString;
use kbh_store::{Digest, KeyHasher};
use serde::{Deserialize, Serialize};

use crate::model::path::{self, OBJECTS, ViewPath};
use crate::model::privacy::Privacy;

/// What is at a path, short of its content.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Node {
    Absent,
    Folder,
    Link(BString),
    File {
        size: u64,
        executable: bool,
    },
    /// A device, a socket, or something that we may not look at.
    Opaque,
    /// A folder on the way is a link, so this is not the path by which anything is known.
    BeyondLink,
}

/// How closely a path was looked at.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Depth {
    Existence,
    Size,
    Content,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Fact {
    /// Creating the path later, say earlier on the include path, must invalidate the result.
    Absent,
    Folder,
    /// All that `mkdir -p` needs. Which of the two it found depends on the order of parallel jobs.
    FolderOrAbsent,
    /// The names and kinds in a folder; none, if there is no folder.
    Listing(Digest),
    Link(BString),
    /// A file, and whether it is executable. It is all that make learns from `stat`.
    Exists(bool),
    Size(u64, bool),
    Content(Digest, bool),
    /// The definitions, in the configuration header, of these space-separated names.
    Symbols(BString, Digest),
    Opaque,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Observation(pub(crate) ViewPath, pub(crate) Fact);

/// A file, folder or link of the object tree.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Entry {
    Folder,
    Link(BString),
    File(File),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct File {
    pub(crate) digest: Digest,
    pub(crate) size: u64,
    pub(crate) mode: u32,
    #[serde(default, rename = "p")]
    pub(crate) privacy: Privacy,
}

/// An object tree. Every parent of a path, but for `/obj` itself, is in it as a folder.
pub(crate) type Tree = BTreeMap<ViewPath, Entry>;

/// What an action left at a path; `None` if it removed it.
pub(crate) type Change = (ViewPath, Option<Entry>);

impl Node {
    /// `digest` is asked for only when a file's content matters.
    pub(crate) fn fact(&self, depth: Depth, digest: impl FnOnce() -> Option<Digest>) -> Option<Fact> {
        Some(match (self, depth) {
            (Self::Absent, _) => Fact::Absent,
            (Self::Folder, _) => Fact::Folder,
            (Self::Link(target), _) => Fact::Link(target.clone()),
            (&Self::File { executable, .. }, Depth::Existence) => Fact::Exists(executable),
            (&Self::File { size, executable }, Depth::Size) => Fact::Size(size, executable),
            (&Self::File { executable, .. }, Depth::Content) => {
                digest().map_or(Fact::Opaque, |digest| Fact::Content(digest, executable))
            }
            (Self::Opaque, _) => Fact::Opaque,
            (Self::BeyondLink, _) => return None,
        })
    }

    /// How it shows in a listing.
    pub(crate) fn letter(&self) -> u8 {
        match self {
            Self::Folder => b'd',
            Self::Link(_) => b'l',
            _ => b'f',
        }
    }
}

impl Entry {
    pub(crate) fn node(&self) -> Node {
        match self {
            Self::Folder => Node::Folder,
            Self::Link(target) => Node::Link(target.clone()),
            Self::File(file) => Node::File { size: file.size, executable: file.mode & 0o111 != 0 },
        }
    }

    pub(crate) fn file(&self) -> Option<&File> {
        if let Self::File(file) = self { Some(file) } else { None }
    }
}

/// Whether a stored change can be made: it stays in `/obj`, and Linux takes its names.
pub(crate) fn is_possible(path: &ViewPath, entry: Option<&Entry>) -> bool {
    let fits = |text: &[u8]| (1..4096).contains(&text.len()) && !text.contains(&0);
    let has_fit_target = !matches!(entry, Some(Entry::Link(target)) if !fits(target));
    let has_fit_names = path.split(|&byte| byte == b'/').all(|name| name.len() <= 255);
    path.object().is_some() && fits(path) && has_fit_names && has_fit_target
}

/// Whether a stored tree is one: nothing in it lies outside `/obj`, or beyond a link or a file.
pub(crate) fn is_well_formed(tree: &Tree) -> bool {
    // Most paths share their folder with the one before.
    let mut known = OBJECTS;
    tree.iter().all(|(path, entry)| {
        let Some((folder, _)) = path::split(path) else { return false };
        let has_folder = folder == known || folder == OBJECTS || tree.get(folder) == Some(&Entry::Folder);
        known = folder;
        has_folder && is_possible(path, Some(entry))
    })
}

/// Each file that `changes` leave.
pub(crate) fn files(changes: &[Change]) -> impl Iterator<Item = (&ViewPath, &File)> {
    changes.iter().filter_map(|(path, entry)| Some((path, entry.as_ref()?.file()?)))
}

/// The digest of a folder's names with their [letters](Node::letter), which must come sorted.
pub(crate) fn listing<'a>(names: impl IntoIterator<Item = (&'a [u8], u8)>) -> Digest {
    let mut hasher = KeyHasher::new("listing");
    for (name, letter) in names {
        hasher.bytes(name).bytes(&[letter]);
    }
    hasher.finish()
}

/// The key of a result: its command, and everything that the command observed.
pub(crate) fn key(command: &Digest, observations: &[Observation]) -> Digest {
    let mut hasher = KeyHasher::new("key");
    hasher.digest(command);
    for Observation(path, fact) in observations {
        hasher.bytes(path);
        match fact {
            Fact::Absent => hasher.number(0),
            Fact::Folder => hasher.number(1),
            Fact::FolderOrAbsent => hasher.number(2),
            Fact::Listing(digest) => hasher.number(3).digest(digest),
            Fact::Link(target) => hasher.number(4).bytes(target),
            Fact::Exists(executable) => hasher.number(5).number((*executable).into()),
            Fact::Size(size, executable) => hasher.number(6).number(*size).number((*executable).into()),
            Fact::Content(digest, executable) => hasher.number(7).digest(digest).number((*executable).into()),
            Fact::Symbols(names, digest) => hasher.number(8).bytes(names).digest(digest),
            Fact::Opaque => hasher.number(9),
        };
    }
    hasher.finish()
}
