//! Makes a process that is stopped in `execve` execute the shim instead, where the view is mounted.
//!
//! No file is replaced, so a command that reads or copies the program still gets the real one.

use std::io;

use crate::linux::listener::Listener;
use crate::linux::procfs;
use crate::linux::ptrace::{self, CALL_LENGTH};
use crate::model::own_paths::SHIM;
use crate::protocol::LOGGED;

/// The path is written this far below the stack pointer, which is beyond x86-64's red zone.
const BELOW_STACK: u64 = 256;

/// Has the process make its call again with another path, and with the mark that the filter lets pass. Returns false if
/// it is no longer in the call. After an error the call is still stopped, unless its process has died.
pub(crate) fn to_shim(listener: &Listener, stopped: &libc::seccomp_notif) -> io::Result<bool> {
    let steered = ptrace::steer(listener, stopped, |registers| {
        let (path, mut arguments) = (registers.stack() - BELOW_STACK, stopped.data.args);
        (arguments[0], arguments[5]) = (path, LOGGED.into());
        registers.set_call(stopped.data.instruction_pointer - CALL_LENGTH, libc::SYS_execve, arguments);
        procfs::write_memory(stopped.pid, path, &[SHIM.as_bytes(), b"\0"].concat())
    });
    Ok(steered?.is_some())
}
