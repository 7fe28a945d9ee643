//! What the tracer and the guest programs agree on.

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

/// The stream socket that the logger writes to. A message is its length (two bytes, little
/// endian), its flags, the program's name, a NUL, and an absolute path.
pub(crate) const LOG_FD: i32 = 250;
pub(crate) const LOG_HEADER: usize = 3;
pub(crate) const LOG_READ: u8 = 1;
pub(crate) const LOG_FOLLOW: u8 = 2;

/// The descriptors at which a command reads and writes the pipe of [`Watcher::tokens`](crate::Watcher::tokens).
pub const TOKEN_PIPE: [i32; 2] = [248, 249];
