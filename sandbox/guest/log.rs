//! The logger's end of the log.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use crate::protocol::{LOG_FD, LOG_SEALS, LOG_SIZE, LogMemory};
use crate::system::{PROT_READ_WRITE, call, mmap, number};

const F_GET_SEALS: usize = 1034;
const SEEK_CUR: usize = 1;
const MAP_SHARED: usize = 1;

const UNTRIED: usize = 0;
const MISSING: usize = 1;

/// The address of the log. It is mapped at the first lookup, since many programs make none.
static ADDRESS: AtomicUsize = AtomicUsize::new(UNTRIED);

/// Returns `None` if this process has no log.
pub(crate) fn memory() -> Option<&'static LogMemory> {
    if ADDRESS.load(Relaxed) == UNTRIED {
        let _ = ADDRESS.compare_exchange(UNTRIED, map().unwrap_or(MISSING), Relaxed, Relaxed);
    }
    let address = ADDRESS.load(Relaxed);
    // SAFETY: the whole log is mapped there, and is never unmapped.
    (address != MISSING).then(|| unsafe { &*(address as *const LogMemory) })
}

/// Maps the log, unless the program or a parent has closed its descriptor, or has opened a file of its own under that number.
fn map() -> Option<usize> {
    let fd = LOG_FD as usize;
    // SAFETY: the calls take numbers only, and the mapping is a new one.
    unsafe {
        let seals = u32::try_from(call::<0>(number::FCNTL, [fd, F_GET_SEALS, 0, 0])).ok()?;
        if seals & LOG_SEALS != LOG_SEALS
            || call::<0>(number::LSEEK, [fd, 0, SEEK_CUR, 0]) != LOG_SIZE as isize
        {
            return None;
        }
        usize::try_from(mmap([0, LOG_SIZE, PROT_READ_WRITE, MAP_SHARED, fd, 0])).ok()
    }
}
