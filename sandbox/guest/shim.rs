//! Stands in for a covered program: asks the tracer, then exits or becomes the real program.
//!
//! It sends nothing, as the tracer can read its arguments and environment, and it is static and
//! tiny because make starts it thousands of times.

#![no_std]
#![no_main]

#[allow(dead_code)]
mod protocol;
#[allow(dead_code)]
mod system;

use protocol::{ASK, REAL_FOLDER, RUN_REAL};
use system::{call, exit, number};

#[cfg(target_arch = "x86_64")]
core::arch::global_asm!(".globl _start", "_start:", "mov rdi, rsp", "call {}", sym start);
#[cfg(target_arch = "aarch64")]
core::arch::global_asm!(".globl _start", "_start:", "mov x0, sp", "bl {}", sym start);

/// `stack` is where the kernel left `argc`, the arguments, a null, and the environment.
unsafe extern "C" fn start(stack: *const usize) -> ! {
    // SAFETY: it takes no pointer.
    let answer = unsafe { call::<0>(ASK, [0; 4]) };
    let Ok(answer) = usize::try_from(answer) else { exit(126) };
    if answer < RUN_REAL {
        exit(answer);
    }
    let mut path = [0; REAL_FOLDER.len() + 2];
    path[..REAL_FOLDER.len()].copy_from_slice(REAL_FOLDER.as_bytes());
    path[REAL_FOLDER.len()] = b'a' + (answer - RUN_REAL) as u8;
    // SAFETY: the path ends in a NUL, and both lists are the kernel's own.
    unsafe {
        let (arguments, environment) = (stack.add(1), stack.add(*stack + 2));
        call::<0>(number::EXECVE, [path.as_ptr() as usize, arguments as usize, environment as usize, 0]);
    }
    exit(126)
}
