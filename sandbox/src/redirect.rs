//! Makes a process that is stopped in `execve` execute the shim instead.
//!
//! seccomp can fail a system call but cannot change its arguments. So the tracer attaches with ptrace for a
//! moment, fails the call, and sets the registers for the process to make it again with another path. No file
//! is replaced, so a command that reads or copies the program still gets the real one.

use std::io;

use crate::filter::Listener;
use crate::mounts::SHIM;
use crate::procfs;
use crate::protocol::LOGGED;

/// The path is written this far below the stack pointer, which is beyond x86-64's red zone.
const BELOW_STACK: u64 = 256;

/// After an error the call is still stopped, unless its process has died.
pub(crate) fn to_shim(listener: &Listener, stopped: &libc::seccomp_notif) -> io::Result<()> {
    let pid = stopped.pid as libc::pid_t;
    ptrace(libc::PTRACE_SEIZE, pid, 0, 0)?;
    ptrace(libc::PTRACE_INTERRUPT, pid, 0, 0)?;
    listener.fail(stopped.id, libc::EINTR);
    let mut status = 0;
    // SAFETY: the pointer outlives the call.
    while unsafe { libc::waitpid(pid, &mut status, libc::__WALL) } < 0 {
        Some(io::Error::last_os_error())
            .filter(|error| error.kind() != io::ErrorKind::Interrupted)
            .map_or(Ok(()), Err)?;
    }
    if !libc::WIFSTOPPED(status) {
        return Ok(());
    }
    let repeated = repeat_with_shim(pid, stopped.data.instruction_pointer);
    // A signal may have stopped the process before the interrupt did, and it must still get that.
    let signal = if status >> 16 == 0 { libc::WSTOPSIG(status) } else { 0 };
    if ptrace(libc::PTRACE_DETACH, pid, 0, signal as usize).is_err() {
        // It was killed meanwhile. Its parent learns of that only after its tracer has.
        // SAFETY: the pointer outlives the call.
        unsafe { libc::waitpid(pid, &mut status, libc::__WALL) };
        return Ok(());
    }
    repeated
}

/// `after_call` is the address of the instruction that follows the system call.
fn repeat_with_shim(pid: libc::pid_t, after_call: u64) -> io::Result<()> {
    // SAFETY: the structure is plain numbers.
    let mut registers: libc::user_regs_struct = unsafe { std::mem::zeroed() };
    transfer_registers(libc::PTRACE_GETREGSET, pid, &mut registers)?;
    let path = rewind(&mut registers, after_call);
    procfs::write_memory(pid as u32, path, &[SHIM.as_bytes(), b"\0"].concat())?;
    transfer_registers(libc::PTRACE_SETREGSET, pid, &mut registers)
}

/// Sets the registers for another `execve`, which the filter lets pass. Returns the address for its path.
#[cfg(target_arch = "x86_64")]
fn rewind(registers: &mut libc::user_regs_struct, after_call: u64) -> u64 {
    // With no call in `orig_rax`, the kernel does not rewind a second time to restart it.
    (registers.rip, registers.rax, registers.orig_rax) = (after_call - 2, libc::SYS_execve as u64, u64::MAX);
    (registers.rdi, registers.r9) = (registers.rsp - BELOW_STACK, LOGGED.into());
    registers.rdi
}

#[cfg(target_arch = "aarch64")]
fn rewind(registers: &mut libc::user_regs_struct, after_call: u64) -> u64 {
    (registers.pc, registers.regs[8]) = (after_call - 4, libc::SYS_execve as u64);
    (registers.regs[0], registers.regs[5]) = (registers.sp - BELOW_STACK, LOGGED.into());
    registers.regs[0]
}

fn transfer_registers(
    request: Request,
    pid: libc::pid_t,
    registers: &mut libc::user_regs_struct,
) -> io::Result<()> {
    let mut vector =
        libc::iovec { iov_len: size_of_val(registers), iov_base: std::ptr::from_mut(registers).cast() };
    ptrace(request, pid, libc::NT_PRSTATUS as usize, &raw mut vector as usize)
}

#[cfg(not(target_env = "musl"))]
type Request = libc::c_uint;
#[cfg(target_env = "musl")]
type Request = libc::c_int;

fn ptrace(request: Request, pid: libc::pid_t, address: usize, data: usize) -> io::Result<()> {
    // SAFETY: the only requests here that take a pointer get one to a live `iovec` over a live structure.
    if unsafe { libc::ptrace(request, pid, address, data) } < 0 {
        Err(io::Error::last_os_error())
    } else {
        Ok(())
    }
}
