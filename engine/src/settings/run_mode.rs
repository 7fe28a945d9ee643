//! How one run goes about a build. Unlike the rest of an invocation, none of this is remembered for the next command.

use std::ffi::OsString;

use kbh_store::Digest;

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RunMode {
    /// The run stands in for make. Outputs go where make puts them, and stay until `clean` removes them. With
    /// `M=`, the kernel is taken as it is.
    pub as_make: bool,
    /// Only what `make -s` prints is shown.
    pub is_silent: bool,
    /// Every action is executed, whatever the store holds, as with `make -B`.
    pub executes_all: bool,
    /// Nothing reaches the object tree, and its ledger is left as it is.
    pub keeps_nothing: bool,
    /// Options, such as `-n`, that make itself is given for the user's targets.
    pub options: Vec<OsString>,
    /// What the build looks for in vain is taken from this machine: files, programs on `PATH`, and exported variables.
    /// Otherwise a warning names the files and the variables.
    pub follows_machine: bool,
    /// The user's environment.
    pub exported: Vec<(OsString, OsString)>,
    /// In a series, this stands for the change that led to the source tree. The index lists the build's graphs under it
    /// too, since a long series has more of them than are kept for one command line. A failure is remembered only so.
    pub(crate) change: Option<Digest>,
    /// make is started even where a graph could be replayed.
    pub(crate) replans: bool,
}
