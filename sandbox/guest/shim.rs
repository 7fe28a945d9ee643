//! Runs in place of an intercepted program: asks the tracer, then exits or becomes the real program.
//!
//! It sends nothing, as the tracer can read its arguments and environment, and it is static and
//! tiny because make starts it thousands of times.

#![no_std]
#![no_main]

#[allow(dead_code)]
mod protocol;
#[allow(dead_code)]
mod system;

use core::mem::MaybeUninit;

use protocol::{ASK, PATH_SPACE, RUN_REAL};
use system::{call, exit, number};

#[cfg(target_arch = "x86_64")]
core::arch::global_asm!(".globl _start", "_start:", "mov rdi, rsp", "call {}", sym start);
#[cfg(target_arch = "aarch64")]
core::arch::global_asm!(".globl _start", "_start:", "mov x0, sp", "bl {}", sym start);

/// `stack` is where the kernel left `argc`, the arguments, a null, and the environment.
unsafe extern "C" fn start(stack: *const usize) -> ! {
    let mut buffer = MaybeUninit::<[u8; PATH_SPACE]>::uninit();
    let path = buffer.as_mut_ptr() as usize;
    // SAFETY: the tracer writes no more than the buffer holds.
    let answer = unsafe { call::<0>(number::GETPRIORITY, [ASK as usize, path, 0, 0]) };
    let Ok(answer) = usize::try_from(answer) else { exit(126) };
    if answer < RUN_REAL {
        exit(answer);
    }
    // SAFETY: the tracer has written a path that ends in a NUL, and both lists are the kernel's own.
    unsafe {
        let (arguments, environment) = (stack.add(1), stack.add(*stack + 2));
        call::<0>(number::EXECVE, [path, arguments as usize, environment as usize, 0]);
    }
    exit(126)
}
