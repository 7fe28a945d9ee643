//! Keeps one process from holding up the others that use a store.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use parking_lot::RwLock;

/// Each thread that has a lock which all builds need, such as the index's, reads this one.
static SHARED_LOCKS: RwLock<()> = RwLock::new(());

/// Such a lock is held for a moment. A thread that takes longer is itself waiting for another process.
const PATIENCE: Duration = Duration::from_secs(2);

/// Keeps [`without_shared_locks`] waiting until the result is dropped.
pub(crate) fn holding_shared_lock() -> impl Sized {
    SHARED_LOCKS.read_recursive()
}

/// Calls `pause` at a moment when this process has no lock that every other user of a store would wait for.
pub fn without_shared_locks(pause: impl FnOnce()) {
    let _none_is_held = SHARED_LOCKS.try_write_for(PATIENCE);
    pause();
}

/// Returns the id of the process that has locked `file`, if this one can see it.
pub(crate) fn holder_of(file: &File) -> Option<u32> {
    let inode = format!(":{}", file.metadata().ok()?.ino());
    let locks = std::fs::read_to_string("/proc/locks").ok()?;
    locks.lines().find_map(|line| match Vec::from_iter(line.split_whitespace())[..] {
        [_, "FLOCK", _, _, process, file, ..] if file.ends_with(&inode) => process.parse().ok(),
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_shared_lock_can_be_taken_during_a_pause() {
        let mut is_free = true;
        without_shared_locks(|| is_free = SHARED_LOCKS.try_read_recursive().is_some());
        assert!(!is_free);
    }
}
