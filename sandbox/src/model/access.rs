//! What a system call does with a path.

/// What a system call does with a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
pub enum Use {
    /// The call learns the path's kind, its size, or a link's target.
    Stat,
    Read,
    Execute,
    List,
    /// The call creates the file, or changes its content or its metadata.
    Write,
    MakeFolder,
    /// The call makes a symbolic link at the path.
    MakeLink,
    Remove,
    /// The path is the old or the new name of a rename.
    Move,
}

/// One use of a path. A change is reported before it takes effect, and after all earlier lookups.
#[derive(Clone, Copy, Debug)]
pub struct Access<'a> {
    pub kind: Use,
    /// The path, made absolute but otherwise as the program spelled it.
    pub path: &'a [u8],
    /// Whether a link in the last component is followed.
    pub follow: bool,
}
