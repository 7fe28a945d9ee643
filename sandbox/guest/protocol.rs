//! What the tracer and the two guest programs agree on.

/// The system call, unknown to Linux, by which the shim asks the tracer what to do. Its argument is a buffer
/// of [`PATH_SPACE`] bytes.
pub(crate) const ASK: usize = 0x4b42;

/// This answer tells the shim to execute the program whose path the tracer has put in the buffer. Any lower
/// answer is an exit status.
pub(crate) const RUN_REAL: usize = 256;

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
