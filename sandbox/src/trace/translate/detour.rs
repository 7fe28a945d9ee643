//! Has a process make another system call than the one that it is stopped in.
//!
//! The process is sent to the stub, which makes the call and stops again. It then gets its registers back, with that
//! call's result. So the tracer never waits for a call that blocks, and signals work as always.

use std::io;

use libc::c_long;

use crate::linux::listener::Listener;
use crate::linux::procfs;
use crate::linux::ptrace::{self, Registers};
use crate::protocol::PATH_SPACE;
use crate::resident::{SLOT_COUNT, SLOT_SIZE, SLOTS, STUB};

/// A system call for a process to make.
pub(super) struct Detour {
    pub(super) number: c_long,
    pub(super) arguments: [u64; 6],
    /// At most two host paths, each with the position of the argument that is to point to it.
    pub(super) paths: Vec<(usize, Vec<u8>)>,
}

struct UnderWay {
    thread: u32,
    number: c_long,
    slot: usize,
    registers: Registers,
    /// The address of the instruction that follows the process's own call.
    after_call: u64,
}

/// The detours of one command, oldest first. A signal's handler may begin one while its thread is on another.
#[derive(Default)]
pub(super) struct Detours(Vec<UnderWay>);

impl Detours {
    /// Returns false if the process is no longer in the call. After an error the call has no answer yet.
    pub(super) fn begin(
        &mut self,
        listener: &Listener,
        stopped: &libc::seccomp_notif,
        detour: Detour,
    ) -> io::Result<bool> {
        let (thread, slot, mut arguments) = (stopped.pid, self.free_slot()?, detour.arguments);
        let (start, mut bytes) = (SLOTS + slot * SLOT_SIZE, Vec::new());
        for (position, path) in &detour.paths {
            if path.len() >= PATH_SPACE {
                return Err(io::Error::from_raw_os_error(libc::ENAMETOOLONG));
            }
            arguments[*position] = (start + bytes.len()) as u64;
            bytes.extend([path, &b"\0"[..]].concat());
        }
        procfs::write_memory(thread, start as u64, &bytes)?;
        let steered = ptrace::steer(listener, stopped, |registers| {
            let own = *registers;
            registers.set_call(STUB as u64, detour.number, arguments);
            Ok(own)
        })?;
        let after_call = stopped.data.instruction_pointer;
        self.0.extend(steered.map(|registers| UnderWay {
            thread,
            number: detour.number,
            slot,
            registers,
            after_call,
        }));
        Ok(steered.is_some())
    }

    /// No two detours have one slot, since the tracer does not know which threads share their memory.
    fn free_slot(&mut self) -> io::Result<usize> {
        if self.0.len() >= SLOT_COUNT {
            self.0.retain(|detour| procfs::read_words::<1>(detour.thread, STUB as u64).is_some());
        }
        let free = (0..SLOT_COUNT).find(|&slot| self.0.iter().all(|detour| detour.slot != slot));
        free.ok_or_else(|| io::Error::other("too many calls are under way at once"))
    }

    /// Lets a process that is stopped at the end of the stub return `result` from its own call. Returns the number of the call that it
    /// has made instead.
    pub(super) fn end(
        &mut self,
        listener: &Listener,
        stopped: &libc::seccomp_notif,
        result: i64,
    ) -> io::Result<c_long> {
        let index =
            self.0.iter().rposition(|detour| detour.thread == stopped.pid).ok_or(io::ErrorKind::NotFound)?;
        let steered = ptrace::steer(listener, stopped, |registers| {
            *registers = self.0[index].registers;
            registers.set_result(self.0[index].after_call, result);
            Ok(())
        })?;
        // If a signal has come between, the stub will stop again.
        Ok(if steered.is_some() { self.0.remove(index).number } else { self.0[index].number })
    }

    /// Forgets the detours of a thread whose `execve` has succeeded.
    pub(super) fn forget(&mut self, thread: u32) {
        self.0.retain(|detour| detour.thread != thread);
    }
}
