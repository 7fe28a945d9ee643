//! What the portable sandbox keeps at fixed addresses in every process, and how it talks to its loader.
//!
//! ```text
//! STUB       code that makes a translated system call   \  mapped from the end
//! OWNER      kbh's user id and group id                  | of the loader's file
//! ROUTES     the logger's table of paths                /
//! ARGUMENTS  where the arguments begin and end          \
//! ORDER      the strings of the last order to the loader | the process's own
//! SLOTS      the host's paths for calls under way       /
//! ```

/// This is far above a program that is linked to a fixed address, and below the loader.
pub(crate) const STUB: usize = 0x2000_0000;
pub(crate) const STUB_SIZE: usize = 64;
pub(crate) const OWNER: usize = STUB + STUB_SIZE;
pub(crate) const ROUTES: usize = OWNER + 8;
/// The shared part is this long, and begins this far into the loader's file. It is a multiple of any page size.
pub(crate) const SHARED_SIZE: usize = 64 << 10;

pub(crate) const ARGUMENTS: usize = STUB + SHARED_SIZE;
pub(crate) const ORDER: usize = ARGUMENTS + 16;
pub(crate) const SLOTS: usize = ARGUMENTS + (32 << 10);
/// A slot has room for the two paths of a rename.
pub(crate) const SLOT_SIZE: usize = 8 << 10;
/// All the slots together are smaller than a huge page, which each new process would have to clear.
pub(crate) const SLOT_COUNT: usize = 224;
pub(crate) const PRIVATE_SIZE: usize = SLOTS - ARGUMENTS + SLOT_COUNT * SLOT_SIZE;

/// The stub passes this to `getpriority`, and the result of its call as the second argument.
pub(crate) const RETURNED: u32 = 0x6b62_0002;

/// The answers that only the loader gets have their kind above these bits, and a number in them.
pub(crate) const NUMBER: usize = (1 << 20) - 1;
/// Start a program. The order has its path in the view, the path that it was asked for by, its path on the host,
/// and the host's path of its ELF interpreter, which may be empty.
pub(crate) const LOAD: usize = 1 << 20;
/// Start again, with that number of the order's strings in place of the first argument. That is how a script starts.
pub(crate) const PREPEND: usize = 2 << 20;
/// Send [`HANDED`] down the socket of that number, with one byte whose bits say which of them are open. Then ask again.
pub(crate) const HAND_OVER: usize = 3 << 20;

/// The descriptors that the tracer needs of an intercepted process. A container does not let it take them itself.
pub(crate) const HANDED: [i32; 5] = [0, 1, 2, crate::protocol::TOKEN_PIPE[0], crate::protocol::TOKEN_PIPE[1]];

/// A route is its kind in one byte, two lengths in two bytes each, a path in the view and a path on the host. The
/// first route that matches counts, and a zero ends the table.
pub(crate) const ROUTE_HEADER: usize = 5;
/// The path and all below it are at the host's path.
pub(crate) const TO_HOST: u8 = 1;
/// The same, and the view has that host directory nowhere else, so a working directory can be translated back.
pub(crate) const BOTH_WAYS: u8 = 2;
/// The path and all below it are left to the tracer.
pub(crate) const TO_TRACER: u8 = 3;
/// Only the path itself is left to the tracer.
pub(crate) const ITSELF_TO_TRACER: u8 = 4;

/// Returns a user or group `id` as a user namespace shows it, if that was made by someone with the id `own`.
pub(crate) fn shown_id(own: u32, id: u32) -> u32 {
    const NOBODY: u32 = 65534;
    match own {
        0 => id,
        _ if id == own => 0,
        _ => NOBODY,
    }
}
