//! Reads what `/proc` tells about a process that is standing still, and reads and writes its memory.

use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStringExt;

/// Returns the target of the link `/proc/<pid>/<name>`.
pub(crate) fn proc_link(pid: u32, name: impl std::fmt::Display) -> std::io::Result<Vec<u8>> {
    Ok(std::fs::read_link(format!("/proc/{pid}/{name}"))?.into_os_string().into_vec())
}

/// Reads the NUL-terminated strings of `/proc/<pid>/<name>`.
pub(crate) fn strings(pid: u32, name: &str) -> io::Result<Vec<Vec<u8>>> {
    let mut bytes = Vec::with_capacity(16 << 10);
    io::Read::read_to_end(&mut File::open(format!("/proc/{pid}/{name}"))?, &mut bytes)?;
    let Some(bytes) = bytes.strip_suffix(b"\0") else { return Ok(Vec::new()) };
    Ok(bytes.split(|&byte| byte == 0).map(<[u8]>::to_vec).collect())
}

/// The process that a thread belongs to, and that process's parent.
#[derive(Clone, Copy)]
pub(crate) struct Family {
    pub(crate) process: u32,
    pub(crate) parent: u32,
}

pub(crate) fn family(thread: u32) -> Option<Family> {
    // Both fields are among the first lines.
    let mut start = [0; 512];
    let length = io::Read::read(&mut File::open(format!("/proc/{thread}/status")).ok()?, &mut start).ok()?;
    let text = String::from_utf8_lossy(&start[..length]);
    let field = |name| text.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok());
    Some(Family { process: field("Tgid:")?, parent: field("PPid:")? })
}

pub(crate) fn read_memory(pid: u32, address: u64, bytes: &mut [u8]) -> io::Result<()> {
    transfer(libc::process_vm_readv, pid, address, bytes.as_mut_ptr(), bytes.len())
}

pub(crate) fn write_memory(pid: u32, address: u64, bytes: &[u8]) -> io::Result<()> {
    transfer(libc::process_vm_writev, pid, address, bytes.as_ptr().cast_mut(), bytes.len())
}

type Transfer = unsafe extern "C" fn(i32, *const libc::iovec, u64, *const libc::iovec, u64, u64) -> isize;

fn transfer(function: Transfer, pid: u32, address: u64, bytes: *mut u8, length: usize) -> io::Result<()> {
    let local = libc::iovec { iov_base: bytes.cast(), iov_len: length };
    let remote = libc::iovec { iov_base: address as *mut _, iov_len: length };
    // SAFETY: both callers pass a live slice, and a mutable one if it is written. The kernel checks the other
    // process's address.
    let count = unsafe { function(pid as i32, &local, 1, &remote, 1, 0) };
    if count < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
