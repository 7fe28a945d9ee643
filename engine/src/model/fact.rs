//! What can be at a path, and what an action can learn about it.

use std::collections::BTreeMap;
use std::hash::Hash;

use bstr::BString;
use kbh_store::{Digest, KeyHasher};
use serde::{Deserialize, Serialize};

use crate::model::path::{self, OBJECTS, ViewPath};
use crate::model::privacy::Privacy;

/// What is at a path, without a file's content.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Node {
    Absent,
    Folder,
    Link(BString),
    File {
        size: u64,
        executable: bool,
    },
    /// A device, a socket, or something that kbh has no permission to examine.
    Opaque,
    /// A directory on the way is a link. Observations name paths with their links resolved, so none is about
    /// this one.
    BeyondLink,
}

/// How closely a command looked at a file, and so how much of it the result depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Depth {
    Existence,
    Size,
    Content,
}

/// What a command learnt about one path. Each `bool` says whether the file is executable.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Fact {
    /// The command looked for the path and did not find it. Creating it later, say earlier on the include
    /// path, must invalidate the result.
    Absent,
    Folder,
    /// The command ran `mkdir -p` on the path. That ends the same whether or not the directory was there,
    /// which depends on the order of parallel jobs.
    #[serde(rename = "FolderOrAbsent")]
    DirectoryOrAbsent,
    /// The command listed the directory. This is the digest of the names and their kinds, and a missing
    /// directory has no names.
    Listing(Digest),
    Link(BString),
    /// There is a file. make learns no more than this from `stat`, since it does not use the size.
    Exists(bool),
    /// The command called `stat` on the file, and did not read it.
    Size(u64, bool),
    Content(Digest, bool),
    /// The preprocessor read `autoconf.h`. These are the space-separated names of the symbols that it
    /// could use, and the digest of their definitions.
    Symbols(BString, Digest),
    Opaque,
    /// The command could see the permission bits in `mask`, and those were `bits`.
    Mode {
        bits: u32,
        mask: u32,
    },
    /// In `/obj`, this is the modification time that a recipe gave the path, if one did. Elsewhere it is the
    /// time of a file that the command copied to an output.
    Time(Option<i64>),
    /// The command built for the processor that it ran on, whose description has this digest.
    Processor(Digest),
}

/// The mode and the modification time of a path, in nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Attributes {
    pub(crate) mode: u32,
    /// In `/obj`, it is `None` unless a recipe set the time. An ordinary time is just the clock's.
    pub(crate) time: Option<i64>,
}

/// The bits of a mode that `chmod` sets.
pub(crate) const MODE_BITS: u32 = 0o7777;
/// The mode of a directory that is made under the sandbox's umask.
pub(crate) const DIRECTORY_MODE: u32 = 0o755;

impl Fact {
    /// Numbers the separate things that can be observed of one path. Only facts of one aspect can contradict
    /// each other.
    pub(crate) fn aspect(&self) -> u32 {
        match self {
            Self::Listing(_) => 1,
            Self::Time(_) => 2,
            Self::Mode { mask, .. } => *mask,
            _ => 0,
        }
    }
}

/// A path of the view, and what a command found there before it changed anything.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Observation(pub(crate) ViewPath, pub(crate) Fact);

/// A file, directory or link of the object tree.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Entry {
    Folder,
    Link(BString),
    File(File),
}

/// A file of the object tree. Its content is the blob with this digest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct File {
    pub(crate) digest: Digest,
    pub(crate) size: u64,
    pub(crate) mode: u32,
    #[serde(default, rename = "p")]
    pub(crate) privacy: Privacy,
    /// The modification time in nanoseconds, if a recipe set one, as `touch -d` and `cp -p` do.
    #[serde(default, rename = "t")]
    pub(crate) time: Option<i64>,
}

/// The content of an object tree. Every directory on the way to a path is in it too, except `/obj` itself.
pub(crate) type Tree = BTreeMap<ViewPath, Entry>;

/// What an action left at a path. The entry is `None` if the action removed what was there.
pub(crate) type Change = (ViewPath, Option<Entry>);

impl Node {
    /// Returns what a command that looks this closely would learn. `digest` is called only if a file's
    /// content matters.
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

    /// Returns the letter that stands for this kind of node in the digest of a listing.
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

    /// Returns the attributes that the tree records. For a directory or a link, those are always the usual ones.
    pub(crate) fn attributes(&self) -> Attributes {
        match self {
            Self::Folder => Attributes { mode: DIRECTORY_MODE, time: None },
            Self::Link(_) => Attributes { mode: 0o777, time: None },
            Self::File(file) => Attributes { mode: file.mode, time: file.time },
        }
    }

    pub(crate) fn file(&self) -> Option<&File> {
        if let Self::File(file) = self { Some(file) } else { None }
    }
}

/// Says whether a stored change can be made: it must stay in `/obj`, and Linux must accept its names.
pub(crate) fn is_possible(path: &ViewPath, entry: Option<&Entry>) -> bool {
    let fits = |text: &[u8]| (1..4096).contains(&text.len()) && !text.contains(&0);
    let has_fit_target = !matches!(entry, Some(Entry::Link(target)) if !fits(target));
    let has_fit_names = path.split(|&byte| byte == b'/').all(|name| name.len() <= 255);
    path.object().is_some() && fits(path) && has_fit_names && has_fit_target
}

/// Says whether a stored tree is safe to write: nothing in it lies outside `/obj`, or below a link or a
/// file.
pub(crate) fn is_well_formed(tree: &Tree) -> bool {
    // Most paths are in the same directory as the one before, which then need not be looked up again.
    let mut known = OBJECTS;
    tree.iter().all(|(path, entry)| {
        let Some((directory, _)) = path::split(path) else { return false };
        let has_directory =
            directory == known || directory == OBJECTS || tree.get(directory) == Some(&Entry::Folder);
        known = directory;
        has_directory && is_possible(path, Some(entry))
    })
}

/// Puts `entry` into `tree`, together with the directories on the way there.
pub(crate) fn insert(tree: &mut Tree, path: ViewPath, entry: Entry) {
    tree.extend(path.directories_above().map(|directory| (directory, Entry::Folder)));
    tree.insert(path, entry);
}

/// Lists the files that `changes` write.
pub(crate) fn files(changes: &[Change]) -> impl Iterator<Item = (&ViewPath, &File)> {
    changes.iter().filter_map(|(path, entry)| Some((path, entry.as_ref()?.file()?)))
}

/// Returns the digest of a directory's names, each with its [letter](Node::letter). The names must be sorted.
pub(crate) fn listing<'a>(names: impl IntoIterator<Item = (&'a [u8], u8)>) -> Digest {
    let mut hasher = KeyHasher::new("listing");
    for (name, letter) in names {
        hasher.bytes(name).bytes(&[letter]);
    }
    hasher.finish()
}

/// Returns the key of a result, which is the digest of its command and of everything that the command
/// observed.
pub(crate) fn key(command: &Digest, observations: &[Observation]) -> Digest {
    let mut hasher = KeyHasher::new("key");
    hasher.digest(command);
    for Observation(path, fact) in observations {
        hasher.bytes(path);
        match fact {
            Fact::Absent => hasher.number(0),
            Fact::Folder => hasher.number(1),
            Fact::DirectoryOrAbsent => hasher.number(2),
            Fact::Listing(digest) => hasher.number(3).digest(digest),
            Fact::Link(target) => hasher.number(4).bytes(target),
            Fact::Exists(executable) => hasher.number(5).number((*executable).into()),
            Fact::Size(size, executable) => hasher.number(6).number(*size).number((*executable).into()),
            Fact::Content(digest, executable) => hasher.number(7).digest(digest).number((*executable).into()),
            Fact::Symbols(names, digest) => hasher.number(8).bytes(names).digest(digest),
            Fact::Opaque => hasher.number(9),
            Fact::Mode { bits, mask } => hasher.number(10).number((*bits).into()).number((*mask).into()),
            Fact::Time(time) => {
                hasher.number(11).number(time.is_some().into()).number(time.unwrap_or(0) as u64)
            }
            Fact::Processor(digest) => hasher.number(12).digest(digest),
        };
    }
    hasher.finish()
}
