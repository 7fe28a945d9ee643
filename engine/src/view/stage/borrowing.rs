//! Ends the sharing of a file between the stage and the user's object tree.
//!
//! The stage borrows the user's files as hard links, which is much faster than copying them. That must not
//! show: a write must not reach the user's copy, and gzip refuses a file that has two links.

use std::{fs, io};

use crate::disk::fingerprint::{Fingerprint, set_time};
use crate::view::stage::Stage;
use crate::view::stage::state::StageState;

impl Stage<'_> {
    /// Says whether the stage may hold files that it shares with the user's object tree.
    pub(crate) fn may_borrow(&self) -> bool {
        self.out.may_lend()
    }

    pub(crate) fn is_borrowed(&self, path: &[u8]) -> bool {
        self.state.lock().borrowed.contains(path)
    }

    /// Gives `path` an inode of its own, with the same content, mode and time.
    pub(crate) fn unshare(&self, path: &[u8]) -> io::Result<()> {
        self.unshare_in(&mut self.state.lock(), path)
    }

    pub(super) fn unshare_in(&self, state: &mut StageState, path: &[u8]) -> io::Result<()> {
        let Some(path) = state.borrowed.get(path).cloned() else { return Ok(()) };
        let (host, copy) = (self.host(&path), self.out.temporary());
        let meta = host.symlink_metadata()?;
        fs::copy(&host, &copy)?;
        fs::set_permissions(&copy, meta.permissions())?;
        set_time(&copy, Some(Fingerprint::of(&meta).modified))?;
        fs::rename(&copy, &host)?;
        state.borrowed.remove(&path);
        // If the user has edited the file meanwhile, it must go on counting as changed.
        if let Some(print) = state.on_disk.get_mut(&path).filter(|print| **print == Fingerprint::of(&meta)) {
            *print = Fingerprint::of(&host.symlink_metadata()?);
        }
        Ok(())
    }
}
