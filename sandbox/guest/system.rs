//! Raw system calls, for programs that have no C library of their own.

use core::arch::asm;

#[cfg(target_arch = "x86_64")]
pub(crate) mod number {
    pub(crate) const EXECVE: usize = 59;
    pub(crate) const EXIT_GROUP: usize = 231;
    pub(crate) const FACCESSAT: usize = 269;
    pub(crate) const GETCWD: usize = 79;
    pub(crate) const NEWFSTATAT: usize = 262;
    pub(crate) const OPENAT: usize = 257;
    pub(crate) const READLINKAT: usize = 267;
    pub(crate) const SENDTO: usize = 44;
}

#[cfg(target_arch = "aarch64")]
pub(crate) mod number {
    pub(crate) const EXECVE: usize = 221;
    pub(crate) const EXIT_GROUP: usize = 94;
    pub(crate) const FACCESSAT: usize = 48;
    pub(crate) const GETCWD: usize = 17;
    pub(crate) const NEWFSTATAT: usize = 79;
    pub(crate) const OPENAT: usize = 56;
    pub(crate) const READLINKAT: usize = 78;
    pub(crate) const SENDTO: usize = 206;
}

/// Makes a system call with `SIXTH` as its sixth argument. The constant exists in a register only
/// for the call: left there, it would let a later, unlogged call past the filter.
///
/// # Safety
/// The arguments must be valid for the call.
#[inline(always)]
pub(crate) unsafe fn call<const SIXTH: u32>(number: usize, arguments: [usize; 4]) -> isize {
    let [a, b, c, d] = arguments;
    let result;
    // SAFETY: this is the kernel's calling convention; the caller vouches for the arguments.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        asm!("mov r9d, {sixth}", "syscall", "xor r9d, r9d", sixth = const SIXTH,
            inlateout("rax") number => result, in("rdi") a, in("rsi") b, in("rdx") c, in("r10") d,
            in("r8") 0usize, out("r9") _, out("rcx") _, out("r11") _, options(nostack));
        #[cfg(target_arch = "aarch64")]
        asm!("movz x5, {low}", "movk x5, {high}, lsl 16", "svc 0", "mov x5, xzr",
            low = const SIXTH & 0xffff, high = const SIXTH >> 16,
            in("x8") number, inlateout("x0") a => result, in("x1") b, in("x2") c, in("x3") d,
            in("x4") 0usize, out("x5") _, options(nostack));
    }
    result
}

pub(crate) fn exit(status: usize) -> ! {
    loop {
        // SAFETY: it takes no pointer.
        unsafe { call::<0>(number::EXIT_GROUP, [status, 0, 0, 0]) };
    }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    exit(125)
}
