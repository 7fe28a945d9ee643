//! A test that the user has named for a variant.

use std::num::NonZeroU32;
use std::path::PathBuf;

/// A command that says by its exit status whether a finished build works.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Test {
    pub name: String,
    /// A line for the shell, which runs in `/obj`.
    pub command: String,
    /// The files and directories that it finds in `/test`, each under its own name.
    pub files: Vec<PathBuf>,
    /// It is killed, and fails, after this many seconds.
    pub time_limit: NonZeroU32,
}

impl Test {
    pub fn new(name: String, command: String, time_limit: NonZeroU32) -> Self {
        Self { name, command, files: Vec::new(), time_limit }
    }
}
