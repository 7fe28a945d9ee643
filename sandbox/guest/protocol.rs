//! What the tracer and the two guest programs agree on.

/// The system call, unknown to Linux, by which the shim asks the tracer what to do.
pub(crate) const ASK: usize = 0x4b42;

/// An answer below this is an exit status; `RUN_REAL + n` means "become covered program n".
pub(crate) const RUN_REAL: usize = 256;

/// Covered program n stays reachable in this folder, under the letter `a + n`.
pub(crate) const REAL_FOLDER: &str = "/kbh/real/";

/// In the sixth argument of a system call, says that the logger has reported it already.
pub(crate) const LOGGED: u32 = 0x6b62_6821;

/// The stream socket that the logger writes to. A message is its length (two bytes, little
/// endian), its flags, the program's name, a NUL, and an absolute path.
pub(crate) const LOG_FD: i32 = 250;
pub(crate) const LOG_HEADER: usize = 3;
pub(crate) const LOG_READ: u8 = 1;
pub(crate) const LOG_FOLLOW: u8 = 2;
