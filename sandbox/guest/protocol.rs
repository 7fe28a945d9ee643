//! What the tracer and the guest programs agree on.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU8, AtomicU32};

/// A guest asks the tracer what to do by calling `getpriority` with this as the first argument, and with a buffer of
/// at least [`PATH_SPACE`] bytes as the second. A system call of kbh's own would not get past a container's filter.
pub(crate) const ASK: u32 = 0x6b62_0001;

/// This answer tells the shim to execute the program whose path the tracer has put in the buffer. Any lower
/// answer is an exit status.
pub(crate) const RUN_REAL: usize = 256;

/// With this as the first argument, the logger says that a lookup has found nothing, and waits until the tracer has read the log.
/// The answer is 1 if it must do so after the next miss too, and otherwise 0.
pub(crate) const MISSED: u32 = 0x6b62_0003;

/// Linux takes no longer path, with its NUL.
pub(crate) const PATH_SPACE: usize = 4096;

/// In the sixth argument of a system call, says that the tracer knows of it already.
pub(crate) const LOGGED: u32 = 0x6b62_6821;

/// The descriptor of the memory file that holds the log. It has [`LOG_SEALS`], and its offset is at its end. So a logger
/// can tell it from any other, and a stray write to it fails.
pub(crate) const LOG_FD: i32 = 250;
pub(crate) const LOG_SIZE: usize = 64 << 10;
/// `F_SEAL_SEAL`, `F_SEAL_SHRINK` and `F_SEAL_GROW`.
pub(crate) const LOG_SEALS: u32 = 7;

/// A message is its length (two bytes, little endian), its flags, the program's name, a NUL, and an absolute path.
pub(crate) const LOG_HEADER: usize = 3;
pub(crate) const LOG_READ: u8 = 1;
pub(crate) const LOG_FOLLOW: u8 = 2;

/// A logger is adding a message.
pub(crate) const LOG_BUSY: u32 = 1 << 30;
/// The tracer wants every further lookup stopped.
pub(crate) const LOG_CLOSED: u32 = 1 << 31;

/// The log, which all the processes of a command share with the tracer.
#[repr(C)]
pub(crate) struct LogMemory {
    /// How many bytes the whole messages take, plus [`LOG_BUSY`] and [`LOG_CLOSED`] where they apply.
    pub(crate) state: AtomicU32,
    pub(crate) messages: [AtomicU8; LOG_SIZE - size_of::<AtomicU32>()],
}

impl LogMemory {
    /// Returns `None` if the log is full, busy or closed. It never waits, since a logger may be killed while the log is busy.
    #[allow(dead_code)] // The tracer only reads.
    pub(crate) fn add(&self, message: &[u8]) -> Option<()> {
        let end = self.state.load(Relaxed);
        // Either flag puts the end beyond the room that there is.
        let room = self.messages.get(end as usize..)?.get(..message.len())?;
        self.state.compare_exchange(end, end | LOG_BUSY, Acquire, Relaxed).ok()?;
        room.iter().zip(message).for_each(|(place, &byte)| place.store(byte, Relaxed));
        // The tracer may have closed the log meanwhile, so the state is not simply replaced.
        self.state.fetch_sub(LOG_BUSY - message.len() as u32, Release);
        Some(())
    }
}

/// The descriptors at which a command reads and writes the pipe of [`Watcher::tokens`](crate::Watcher::tokens).
pub const TOKEN_PIPE: [i32; 2] = [248, 249];
