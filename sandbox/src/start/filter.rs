//! The seccomp filter, which stops the system calls that the tracer must see.

use std::io;
use std::mem::offset_of;
use std::os::fd::{FromRawFd, OwnedFd};

use libc::{
    BPF_ABS, BPF_JEQ, BPF_JGT, BPF_JMP, BPF_JSET, BPF_K, BPF_LD, BPF_RET, BPF_W, seccomp_data, sock_filter,
};

use crate::linux::syscalls::{self, ARCHITECTURE, LOGGABLE, NEWEST};
use crate::portable::calls::{self, Machine};
use crate::protocol::{ASK, LOGGED, MISSED};
use crate::resident::{RETURNED, STUB, STUB_SIZE};

const fn statement(code: u32, k: u32) -> sock_filter {
    sock_filter { code: code as u16, jt: 0, jf: 0, k }
}

const fn jump(test: u32, k: u32, jt: u8, jf: u8) -> sock_filter {
    sock_filter { code: (BPF_JMP | test | BPF_K) as u16, jt, jf, k }
}

const fn load(offset: usize) -> sock_filter {
    statement(BPF_LD | BPF_W | BPF_ABS, offset as u32)
}

/// Loads the low half of an argument.
const fn argument(index: usize) -> sock_filter {
    load(offset_of!(seccomp_data, args) + 8 * index)
}

/// A jump can skip 255 instructions at most, and the longest rule has 16.
const RULES_IN_GROUP: usize = 10;

const ALLOW: sock_filter = statement(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW);
const STOP: sock_filter = statement(BPF_RET | BPF_K, libc::SECCOMP_RET_USER_NOTIF);

/// With `portable`, the filter is that of the portable sandbox on such a machine.
fn program(portable: Option<Machine>) -> Vec<sock_filter> {
    let mut program = vec![
        load(offset_of!(seccomp_data, arch)),
        jump(BPF_JEQ, ARCHITECTURE, 1, 0),
        STOP,
        load(offset_of!(seccomp_data, nr)),
        jump(BPF_JGT, NEWEST, 0, 1),
        STOP,
    ];
    let mut rules = rules(portable);
    rules.sort_by_key(|&(number, _)| number);
    // Linux runs a new filter once for every system call, so it pays to skip the rules in groups.
    for group in rules.chunks(RULES_IN_GROUP) {
        let test = |(number, body): &(u32, Vec<_>)| {
            [&[jump(BPF_JEQ, *number, 0, body.len() as u8)], &body[..]].concat()
        };
        let tests = Vec::from_iter(group.iter().flat_map(test));
        program.push(jump(BPF_JGT, group[group.len() - 1].0, tests.len() as u8, 0));
        program.extend(tests);
    }
    program.push(ALLOW);
    program
}

/// Lists the system calls that are not simply allowed, each with the instructions that decide about it.
fn rules(portable: Option<Machine>) -> Vec<(u32, Vec<sock_filter>)> {
    let traced = syscalls::all().chain(portable.into_iter().flat_map(calls::unreported));
    let traced = traced.map(|&(number, _)| (number, [exceptions(number, portable), vec![STOP]].concat()));
    let is_own = [jump(BPF_JEQ, ASK, 2, 0), jump(BPF_JEQ, MISSED, 1, 0), jump(BPF_JEQ, RETURNED, 0, 1)];
    let own = (libc::SYS_getpriority, [&[argument(0)], &is_own[..], &[STOP, ALLOW]].concat());
    let answer = |errno| vec![statement(BPF_RET | BPF_K, libc::SECCOMP_RET_ERRNO | errno as u32)];
    let answered = calls::ANSWERED.iter().filter(|_| portable.is_some());
    let answered = answered.map(|&(number, errno)| (number, answer(errno)));
    traced.chain([own]).chain(answered).map(|(number, body)| (number as u32, body)).collect()
}

/// Returns the instructions that let some calls of this `number` pass, although the others are stopped.
fn exceptions(number: libc::c_long, portable: Option<Machine>) -> Vec<sock_filter> {
    let mut body = Vec::new();
    if LOGGABLE.contains(&number) {
        body.extend([argument(5), jump(BPF_JEQ, LOGGED, 0, 1), ALLOW]);
    }
    if portable.is_some() {
        // The stub makes only calls that have been translated.
        let address = offset_of!(seccomp_data, instruction_pointer);
        body.extend([load(address + 4), jump(BPF_JEQ, 0, 0, 4), load(address)]);
        body.extend([
            jump(BPF_JGT, STUB as u32, 0, 2),
            jump(BPF_JGT, (STUB + STUB_SIZE) as u32, 1, 0),
            ALLOW,
        ]);
    }
    if let Some(flags) = syscalls::fstat_flags(number).filter(|_| !portable.is_some_and(Machine::maps_owners))
    {
        let is_cwd = jump(BPF_JEQ, libc::AT_FDCWD as u32, 3, 0);
        body.extend([
            argument(0),
            is_cwd,
            argument(flags),
            jump(BPF_JSET, libc::AT_EMPTY_PATH as u32, 0, 1),
            ALLOW,
        ]);
    }
    match number {
        libc::SYS_rt_sigaction => {
            body.extend([argument(0), jump(BPF_JEQ, libc::SIGCHLD as u32, 1, 0), ALLOW])
        }
        libc::SYS_write | libc::SYS_writev => {
            body.extend([argument(0), jump(BPF_JEQ, libc::STDERR_FILENO as u32, 1, 0), ALLOW])
        }
        // Allocators, hash tables and the C library's names for scratch files do not wait for good numbers.
        libc::SYS_getrandom => {
            body.extend([argument(2), jump(BPF_JSET, libc::GRND_NONBLOCK | libc::GRND_INSECURE, 0, 1), ALLOW])
        }
        _ => {}
    }
    body
}

/// Puts this process, and all that it starts, under the filter.
pub(crate) fn install(portable: Option<Machine>) -> io::Result<OwnedFd> {
    rustix::thread::set_no_new_privs(true)?;
    let mut program = program(portable);
    let program = libc::sock_fprog { len: program.len() as u16, filter: program.as_mut_ptr() };
    let flags = libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW;
    // The second flag, which keeps signals from repeating a call, came with Linux 5.19.
    for flags in [flags | libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV, flags] {
        // SAFETY: `program` and the instructions that it points to outlive the call.
        let fd = unsafe { libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, flags, &program) };
        if fd >= 0 {
            // SAFETY: the kernel has just made this descriptor for us.
            return Ok(unsafe { OwnedFd::from_raw_fd(fd as i32) });
        }
    }
    Err(io::Error::last_os_error())
}
