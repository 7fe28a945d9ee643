//! Copes with a command that reads and writes where the tracer cannot see, such as a 32-bit program or one that
//! uses io_uring.

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;

use walkdir::WalkDir;

use crate::disk::fingerprint::Fingerprint;
use crate::model::error::{Error, Result};
use crate::model::fact::Entry;
use crate::model::path::{OBJECTS, ViewPath};
use crate::view::snapshot::node_of;
use crate::view::stage::Stage;
use crate::view::stage::presence::Need;

impl Stage<'_> {
    /// Makes every file safe to read and to write unannounced: none stays hidden, hollow or borrowed.
    pub(crate) fn admit_untraced_writer(&self) -> Result<()> {
        self.state.lock().has_untraced_writer = true;
        self.store.flush().map_err(Error::writing(self.store.path()))?;
        self.fill_in()?;
        let paths = Vec::from_iter(self.settled()?.files.keys().cloned());
        for path in paths {
            self.raise(&path, Need::Content)?;
            self.raise(&path, Need::Inode)?;
        }
        Ok(())
    }

    /// Compares the whole directory with the tree. Returns the paths that differ and that no running command has
    /// claimed, which only an untraced write can explain.
    pub(crate) fn unannounced_writes(&self) -> Result<Vec<ViewPath>> {
        let state = self.settled()?;
        let (mut missing, mut differing) = (BTreeSet::from_iter(state.tree.keys()), Vec::new());
        // What another job removes in the middle of the walk is claimed, and is no concern here.
        for entry in WalkDir::new(&self.directory).min_depth(1).into_iter().flatten() {
            let relative = entry.path().strip_prefix(&self.directory).unwrap_or(entry.path());
            let path = ViewPath::new(OBJECTS).join(relative.as_os_str().as_bytes());
            let Ok(meta) = entry.metadata() else { continue };
            let is_same = match state.tree.get(&path) {
                Some(Entry::File(_)) => state.presence(&path).fingerprint() == Some(Fingerprint::of(&meta)),
                known => known.is_some_and(|known| known.node() == node_of(entry.path(), &meta)),
            };
            missing.remove(&path);
            differing.extend((!is_same).then_some(path));
        }
        let all = differing.into_iter().chain(missing.into_iter().cloned());
        let claimed = state.journal.contested(state.journal.mark(), &[]);
        Ok(all.filter(|path| !claimed.contains(path)).collect())
    }
}
