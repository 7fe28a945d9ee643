//! The tracer's side of what `guest/resident.rs` keeps in every process.

use std::fs::{File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;

use crate::linux::procfs;
use crate::resident::{
    ARGUMENTS, ORDER, OWNER, PRIVATE_SIZE, RETURNED, ROUTES, SHARED_SIZE, STUB, STUB_SIZE,
};

// The stub makes the call that its registers describe, and tells the tracer of the result. The tracer then puts the
// registers back, so the stub gets further only if a signal interrupts it, or if the tracer is gone.
#[cfg(target_arch = "x86_64")]
std::arch::global_asm!(
    ".pushsection .rodata", ".globl kbh_stub", "kbh_stub:",
    "syscall",
    "mov rsi, rax",
    "2: mov edi, {returned}", "mov eax, {getpriority}", "syscall",
    "cmp eax, -{interrupted}", "je 2b",
    "ud2",
    ".zero {size}", ".popsection",
    returned = const RETURNED, getpriority = const libc::SYS_getpriority, interrupted = const libc::EINTR,
    size = const STUB_SIZE,
);
#[cfg(target_arch = "aarch64")]
std::arch::global_asm!(
    ".pushsection .rodata", ".balign 4", ".globl kbh_stub", "kbh_stub:",
    "svc 0",
    "mov x1, x0",
    "2: movz x0, {low}", "movk x0, {high}, lsl 16", "mov x8, {getpriority}", "svc 0",
    "cmn x0, {interrupted}", "b.eq 2b",
    "brk 0",
    ".zero {size}", ".popsection",
    low = const RETURNED & 0xffff, high = const RETURNED >> 16, getpriority = const libc::SYS_getpriority,
    interrupted = const libc::EINTR, size = const STUB_SIZE,
);

// SAFETY: the assembly above defines it, and it is at least that long.
unsafe extern "C" {
    safe static kbh_stub: [u8; STUB_SIZE];
}

/// How long the table of routes may be, without the zero that ends it.
pub(crate) const ROUTES_SPACE: usize = STUB + SHARED_SIZE - ROUTES - 1;

const LOADER: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/loader"));
const _: () = assert!(LOADER.len() <= SHARED_SIZE, "the shared part would overwrite the loader");

/// Writes the loader to `path`, followed by the part of memory that all processes share.
pub(crate) fn write_loader(path: &Path, owner: [u32; 2], routes: &[u8]) -> io::Result<()> {
    let file = File::create(path)?;
    file.set_len(2 * SHARED_SIZE as u64)?;
    file.write_all_at(LOADER, 0)?;
    let ids = owner.map(u32::to_ne_bytes);
    for (address, bytes) in [(STUB, &kbh_stub[..]), (OWNER, ids.as_flattened()), (ROUTES, routes)] {
        file.write_all_at(bytes, (SHARED_SIZE + address - STUB) as u64)?;
    }
    file.set_permissions(Permissions::from_mode(0o755))
}

/// Maps into this process what the `loader` maps into the others, since a command begins as a fork of it.
pub(crate) fn map(loader: &Path) -> io::Result<()> {
    let (file, fixed) = (File::open(loader)?, libc::MAP_PRIVATE | libc::MAP_FIXED_NOREPLACE);
    for (address, size, access, flags, fd, offset) in [
        (STUB, SHARED_SIZE, libc::PROT_EXEC, fixed, file.as_raw_fd(), SHARED_SIZE as i64),
        (ARGUMENTS, PRIVATE_SIZE, libc::PROT_WRITE, fixed | libc::MAP_ANONYMOUS, -1, 0),
    ] {
        // SAFETY: it replaces no memory that is in use.
        if unsafe { libc::mmap(address as *mut _, size, libc::PROT_READ | access, flags, fd, offset) }
            == libc::MAP_FAILED
        {
            return Err(io::Error::last_os_error());
        }
    }
    Ok(())
}

/// Returns the view's path of the program that the loader has started in the process `pid`, or in its ancestor.
pub(crate) fn program_of(pid: u32) -> io::Result<Vec<u8>> {
    procfs::read_string(pid, ORDER as u64)
}

pub(crate) fn arguments_of(pid: u32) -> io::Result<Vec<Vec<u8>>> {
    /// Linux gives no program more than this.
    const MOST: u64 = 6 << 20;
    let [start, end] = procfs::read_words(pid, ARGUMENTS as u64).ok_or(io::ErrorKind::NotFound)?;
    let mut bytes = vec![0; end.saturating_sub(start).min(MOST) as usize];
    procfs::read_memory(pid, start, &mut bytes)?;
    Ok(procfs::split(&bytes))
}
