//! Changes the registers of a process that stands still in a system call.
//!
//! seccomp can fail a system call but cannot change its arguments. So the tracer attaches with ptrace for a
//! moment, fails the call, and sets the registers for what the process is to do instead.

use std::io;

use crate::linux::listener::Listener;

/// The length of the instruction that makes a system call.
pub(crate) const CALL_LENGTH: u64 = if cfg!(target_arch = "x86_64") { 2 } else { 4 };

#[derive(Clone, Copy)]
pub(crate) struct Registers(libc::user_regs_struct);

#[cfg(target_arch = "x86_64")]
impl Registers {
    pub(crate) fn stack(&self) -> u64 {
        self.0.rsp
    }

    /// Has the process make a system call with the instruction `at` that address.
    pub(crate) fn set_call(&mut self, at: u64, number: libc::c_long, arguments: [u64; 6]) {
        self.set_result(at, number);
        let all = &mut self.0;
        [all.rdi, all.rsi, all.rdx, all.r10, all.r8, all.r9] = arguments;
    }

    /// Has the process go on `at` that address, as if a system call had returned `result`.
    pub(crate) fn set_result(&mut self, at: u64, result: i64) {
        // With no call in `orig_rax`, the kernel does not rewind the process to restart one.
        (self.0.rip, self.0.rax, self.0.orig_rax) = (at, result as u64, u64::MAX);
    }
}

#[cfg(target_arch = "aarch64")]
impl Registers {
    pub(crate) fn stack(&self) -> u64 {
        self.0.sp
    }

    pub(crate) fn set_call(&mut self, at: u64, number: libc::c_long, arguments: [u64; 6]) {
        (self.0.pc, self.0.regs[8]) = (at, number as u64);
        self.0.regs[..6].copy_from_slice(&arguments);
    }

    pub(crate) fn set_result(&mut self, at: u64, result: i64) {
        (self.0.pc, self.0.regs[0]) = (at, result as u64);
    }
}

/// Ends the `stopped` call, and has `change` set the registers with which its process goes on. Returns `None` if the
/// process has died, or if a signal has taken it out of the call. If ptrace is denied, the call is still stopped.
pub(crate) fn steer<T>(
    listener: &Listener,
    stopped: &libc::seccomp_notif,
    change: impl FnOnce(&mut Registers) -> io::Result<T>,
) -> io::Result<Option<T>> {
    let pid = stopped.pid as libc::pid_t;
    if let Err(error) = ptrace(libc::PTRACE_SEIZE, pid, 0, 0) {
        return if listener.is_waiting(stopped.id) { Err(error) } else { Ok(None) };
    }
    // From here on, the process cannot get to a signal's handler without stopping.
    let is_in_call = listener.is_waiting(stopped.id);
    let _ = ptrace(libc::PTRACE_INTERRUPT, pid, 0, 0);
    listener.fail(stopped.id, libc::EINTR);
    let status = wait(pid)?;
    if !libc::WIFSTOPPED(status) {
        return Ok(None);
    }
    let changed = is_in_call.then(|| {
        // SAFETY: the structure is plain numbers.
        let mut registers = Registers(unsafe { std::mem::zeroed() });
        transfer_registers(libc::PTRACE_GETREGSET, pid, &mut registers)?;
        let value = change(&mut registers)?;
        transfer_registers(libc::PTRACE_SETREGSET, pid, &mut registers).map(|()| value)
    });
    // A signal may have stopped the process before the interrupt did, and it must still get that.
    let signal = if status >> 16 == 0 { libc::WSTOPSIG(status) } else { 0 };
    if ptrace(libc::PTRACE_DETACH, pid, 0, signal as usize).is_err() {
        // It was killed meanwhile. Its parent learns of that only after its tracer has.
        let _ = wait(pid);
        return Ok(None);
    }
    changed.transpose()
}

fn wait(pid: libc::pid_t) -> io::Result<i32> {
    let mut status = 0;
    // SAFETY: the pointer outlives the call.
    while unsafe { libc::waitpid(pid, &mut status, libc::__WALL) } < 0 {
        Some(io::Error::last_os_error())
            .filter(|error| error.kind() != io::ErrorKind::Interrupted)
            .map_or(Ok(()), Err)?;
    }
    Ok(status)
}

fn transfer_registers(request: Request, pid: libc::pid_t, registers: &mut Registers) -> io::Result<()> {
    let mut vector =
        libc::iovec { iov_len: size_of_val(&registers.0), iov_base: (&raw mut registers.0).cast() };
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
