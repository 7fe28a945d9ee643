//! The seam between a command that runs here and one that a cluster's worker reports on.

use kbh_sandbox::Caller;

use crate::view::View;

/// The process that makes an access, here or on a cluster.
pub(crate) trait Witness {
    fn program(&self) -> Vec<u8>;
    fn arguments(&self) -> Vec<Vec<u8>>;
    /// The target of the link that it would find at `path` now.
    fn read_link(&self, view: &View<'_>, path: &[u8]) -> Option<Vec<u8>>;
}

impl Witness for Caller<'_> {
    fn program(&self) -> Vec<u8> {
        self.program()
    }

    fn arguments(&self) -> Vec<Vec<u8>> {
        self.arguments()
    }

    fn read_link(&self, _: &View<'_>, path: &[u8]) -> Option<Vec<u8>> {
        self.read_link(path)
    }
}
