//! Descriptions of a sandbox's file system and of a command to run in it.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};

/// What stands at one path of the view.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Mount {
    Folder,
    Link(OsString),
    File {
        #[serde(with = "serde_bytes")]
        content: Vec<u8>,
        executable: bool,
    },
    /// A copy of this host file.
    Copy(OsString),
    /// This host file or directory, read-only.
    ReadOnly(OsString),
    Writable(OsString),
    /// This host directory, read-only. The entries that the layout has below this path are laid over it.
    Overlay(OsString),
    /// Hides what an overlay's host directory has here.
    Hidden,
}

/// Absolute paths of the view with what stands there, each directory before what it holds.
pub type Layout = Vec<(OsString, Mount)>;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Command {
    pub program: OsString,
    /// The arguments, with the program's own name first.
    pub arguments: Vec<OsString>,
    /// The variables, each as `NAME=value`.
    pub environment: Vec<OsString>,
    pub folder: OsString,
    /// The content of standard input. If it is empty, the command gets `/dev/null`.
    #[serde(with = "serde_bytes")]
    pub input: Vec<u8>,
    /// Programs that do not start, but make a [`Call`](crate::Call). Their paths must have no links.
    pub covered: Vec<OsString>,
}

/// Every command starts with this umask, whatever the user's is.
pub(crate) const UMASK: u32 = 0o022;
