//! Raw system calls, for programs that have no C library of their own.

use core::arch::asm;

pub(crate) mod number {
    const fn on(x86_64: usize, arm64: usize) -> usize {
        if cfg!(target_arch = "x86_64") { x86_64 } else { arm64 }
    }

    pub(crate) const CLOSE: usize = on(3, 57);
    pub(crate) const EXECVE: usize = on(59, 221);
    pub(crate) const EXIT_GROUP: usize = on(231, 94);
    pub(crate) const FACCESSAT: usize = on(269, 48);
    pub(crate) const FCNTL: usize = on(72, 25);
    pub(crate) const FSTAT: usize = on(5, 80);
    pub(crate) const GETCWD: usize = on(79, 17);
    pub(crate) const GETPRIORITY: usize = on(140, 141);
    pub(crate) const LSEEK: usize = on(8, 62);
    pub(crate) const MADVISE: usize = on(28, 233);
    pub(crate) const MMAP: usize = on(9, 222);
    pub(crate) const MPROTECT: usize = on(10, 226);
    pub(crate) const MUNMAP: usize = on(11, 215);
    pub(crate) const NEWFSTATAT: usize = on(262, 79);
    pub(crate) const OPENAT: usize = on(257, 56);
    pub(crate) const OPENAT2: usize = on(437, 437);
    pub(crate) const PRCTL: usize = on(157, 167);
    pub(crate) const PREAD: usize = on(17, 67);
    pub(crate) const READLINKAT: usize = on(267, 78);
    pub(crate) const SENDMSG: usize = on(46, 211);
    pub(crate) const WRITE: usize = on(1, 64);
}

pub(crate) const AT_FDCWD: usize = -100_isize as usize;
pub(crate) const O_CLOEXEC: usize = 0o2000000;
pub(crate) const PROT_READ_WRITE: usize = 3;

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

/// Calls `mmap`, which is the only call here that has six arguments of its own.
///
/// # Safety
/// A fixed mapping must not replace memory that is in use.
pub(crate) unsafe fn mmap(arguments: [usize; 6]) -> isize {
    let [a, b, c, d, e, f] = arguments;
    let result;
    // SAFETY: this is the kernel's calling convention; the caller vouches for the arguments.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        asm!("syscall", inlateout("rax") number::MMAP => result, in("rdi") a, in("rsi") b, in("rdx") c,
            in("r10") d, in("r8") e, in("r9") f, out("rcx") _, out("r11") _, options(nostack));
        #[cfg(target_arch = "aarch64")]
        asm!("svc 0", in("x8") number::MMAP, inlateout("x0") a => result, in("x1") b, in("x2") c, in("x3") d,
            in("x4") e, in("x5") f, options(nostack));
    }
    result
}

pub(crate) fn close(fd: usize) {
    // SAFETY: it takes no pointer.
    unsafe { call::<0>(number::CLOSE, [fd, 0, 0, 0]) };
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
