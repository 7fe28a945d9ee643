//! Who has a store open, and since when. A collection spares all that they may have used.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::SystemTime;

use tempfile::NamedTempFile;

use crate::local::locks;

/// The directory of the store that holds unfinished blobs, and the file of each process.
pub(crate) const TEMPORARY: &str = "tmp";

const PREFIX: &str = "open-";

/// A file that is locked for as long as its process lives.
pub(crate) struct Presence(NamedTempFile);

impl Presence {
    /// Marks the store as open by this process. The caller must hold the lock on the store's directory.
    pub(crate) fn announce(store: &Path) -> io::Result<Self> {
        let file = tempfile::Builder::new().prefix(PREFIX).tempfile_in(store.join(TEMPORARY))?;
        // Whoever collects must be able to try the lock, whatever the umask.
        let _ = file.as_file().set_permissions(fs::Permissions::from_mode(0o644));
        file.as_file().lock()?;
        Ok(Self(file))
    }

    /// Returns the earliest time at which a process that still has the store open, this one included,
    /// opened it. It also removes what killed processes have left.
    pub(crate) fn earliest(&self, store: &Path) -> io::Result<SystemTime> {
        let (_holding, setup) = (locks::holding_shared_lock(), File::open(store)?);
        setup.lock()?;
        let mut earliest = self.0.as_file().metadata()?.modified()?;
        let mut others = Vec::new();
        for entry in fs::read_dir(store.join(TEMPORARY))?.flatten() {
            let Ok(time) = entry.metadata().and_then(|meta| meta.modified()) else { continue };
            let is_held = || !File::open(entry.path()).is_ok_and(|file| file.try_lock().is_ok());
            if entry.file_name().as_encoded_bytes().starts_with(PREFIX.as_bytes()) && is_held() {
                earliest = earliest.min(time);
            } else {
                others.push((time, entry.path()));
            }
        }
        for (_, path) in others.into_iter().filter(|(time, _)| *time < earliest) {
            let _ = fs::remove_file(&path).or_else(|_| fs::remove_dir(&path));
        }
        Ok(earliest)
    }
}
