//! Reads what `/proc` tells about a process that is standing still, and reads and writes its memory.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::sync::OnceLock;

use rustix::fs::{Mode, OFlags};
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags};

/// Says whether `/proc` is mounted, and shows the processes by the ids that they have here.
pub(crate) fn is_mounted() -> bool {
    std::fs::read_link("/proc/self").is_ok_and(|own| own.as_os_str() == &*std::process::id().to_string())
}

/// Returns `/proc`, opened once. The tracer goes there for nearly every stopped call, and in a container the way through
/// `/` may be a trip to a FUSE daemon.
fn directory() -> io::Result<&'static OwnedFd> {
    static FOLDER: OnceLock<OwnedFd> = OnceLock::new();
    if let Some(directory) = FOLDER.get() {
        return Ok(directory);
    }
    let opened = rustix::fs::open("/proc", OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    Ok(FOLDER.get_or_init(|| opened))
}

fn open(pid: u32, name: &str, access: OFlags) -> io::Result<File> {
    Ok(rustix::fs::openat(directory()?, format!("{pid}/{name}"), access | OFlags::CLOEXEC, Mode::empty())?
        .into())
}

/// Returns the target of the link `/proc/<pid>/<name>`.
pub(crate) fn proc_link(pid: u32, name: impl std::fmt::Display) -> std::io::Result<Vec<u8>> {
    Ok(rustix::fs::readlinkat(directory()?, format!("{pid}/{name}"), Vec::new())?.into_bytes())
}

/// Reads the NUL-terminated strings of `/proc/<pid>/<name>`.
pub(crate) fn strings(pid: u32, name: &str) -> io::Result<Vec<Vec<u8>>> {
    let mut bytes = Vec::with_capacity(16 << 10);
    // A bare file would first be asked for its size, which `/proc` does not know.
    open(pid, name, OFlags::RDONLY)?.take(u64::MAX).read_to_end(&mut bytes)?;
    Ok(split(&bytes))
}

/// Splits a run of NUL-terminated strings.
pub(crate) fn split(bytes: &[u8]) -> Vec<Vec<u8>> {
    let Some(bytes) = bytes.strip_suffix(b"\0") else { return Vec::new() };
    bytes.split(|&byte| byte == 0).map(<[u8]>::to_vec).collect()
}

/// The process that a thread belongs to, that process's parent, and the umask that it hands on.
#[derive(Clone, Copy)]
pub(crate) struct Family {
    pub(crate) process: u32,
    pub(crate) parent: u32,
    pub(crate) umask: Option<u32>,
}

pub(crate) fn family(thread: u32) -> Option<Family> {
    // These fields are among the first lines.
    let mut start = [0; 512];
    let length = open(thread, "status", OFlags::RDONLY).ok()?.read(&mut start).ok()?;
    let text = String::from_utf8_lossy(&start[..length]);
    let field = |name, radix| {
        text.lines().find_map(|line| u32::from_str_radix(line.strip_prefix(name)?.trim(), radix).ok())
    };
    Some(Family { process: field("Tgid:", 10)?, parent: field("PPid:", 10)?, umask: field("Umask:", 8) })
}

/// Returns the address of the strings that `environ` shows.
pub(crate) fn start_of_environment(pid: u32) -> Option<u64> {
    // That is field 50, and the program's name, which may hold anything, is field 2.
    let stat = std::fs::read(format!("/proc/{pid}/stat")).ok()?;
    let after_name = String::from_utf8_lossy(stat.rsplit(|&byte| byte == b')').next()?);
    after_name.split_whitespace().nth(50 - 3)?.parse().ok()
}

/// Returns the process that `thread` belongs to.
pub(crate) fn process_of(thread: u32) -> u32 {
    /// Without `/proc`, this many ids are tried. A process's id is a little lower than those of its other threads.
    const TRIES: usize = 1 << 16;
    // SAFETY: it takes numbers only, and sends no signal.
    let has_thread = |process: &u32| unsafe { libc::syscall(libc::SYS_tgkill, *process, thread, 0) } == 0;
    if has_thread(&thread) {
        return thread;
    }
    let search = || (!is_mounted()).then(|| (1..thread).rev().take(TRIES).find(has_thread))?;
    family(thread).map(|family| family.process).or_else(search).unwrap_or(thread)
}

/// Returns the session of the process `pid`. It has none if it is a kernel thread, or if the session's leader is outside
/// this PID namespace.
pub(crate) fn session_of(pid: u32) -> Option<i32> {
    // SAFETY: it takes a number only. rustix has the call too, but assumes that it never returns 0.
    (pid > 0).then(|| unsafe { libc::getsid(pid as i32) }).filter(|&session| session > 0)
}

/// Lists the children of this process.
pub(crate) fn children() -> Vec<Pid> {
    let names = std::fs::read_dir("/proc").into_iter().flatten().flatten().map(|entry| entry.file_name());
    let is_child = |pid: &u32| family(*pid).is_some_and(|family| family.parent == std::process::id());
    let pids = names.filter_map(|name| name.to_str()?.parse().ok()).filter(is_child);
    pids.filter_map(|pid| Pid::from_raw(pid as i32)).collect()
}

/// Returns a copy of one of a process's descriptors, which shares its offset.
pub(crate) fn duplicate(pid: u32, number: i32) -> io::Result<OwnedFd> {
    let pid = Pid::from_raw(pid as i32).ok_or(io::ErrorKind::NotFound)?;
    let process = rustix::process::pidfd_open(pid, PidfdFlags::empty())?;
    Ok(rustix::process::pidfd_getfd(process, number, PidfdGetfdFlags::empty())?)
}

/// Reads a C string, or its first `PATH_MAX` bytes.
pub(crate) fn read_string(pid: u32, mut address: u64) -> io::Result<Vec<u8>> {
    // Pieces end on a multiple of their size, so none reaches into a page that is not mapped.
    const PIECE: u64 = 256;
    let mut string = Vec::new();
    while string.len() < libc::PATH_MAX as usize {
        let mut buffer = [0; PIECE as usize];
        let piece = &mut buffer[..(PIECE - address % PIECE) as usize];
        read_memory(pid, address, piece)?;
        let end = piece.iter().position(|&byte| byte == 0);
        string.extend_from_slice(&piece[..end.unwrap_or(piece.len())]);
        if end.is_some() {
            break;
        }
        address = address.wrapping_add(piece.len() as u64);
    }
    Ok(string)
}

pub(crate) fn read_words<const N: usize>(pid: u32, address: u64) -> Option<[u64; N]> {
    let mut words = [[0; 8]; N];
    read_memory(pid, address, words.as_flattened_mut()).ok()?;
    Some(words.map(u64::from_ne_bytes))
}

pub(crate) fn read_memory(pid: u32, address: u64, bytes: &mut [u8]) -> io::Result<()> {
    let direct = transfer(libc::process_vm_readv, pid, address, bytes.as_mut_ptr(), bytes.len());
    or_through_proc(direct, pid, |memory| memory.read_at(bytes, address))
}

pub(crate) fn write_memory(pid: u32, address: u64, bytes: &[u8]) -> io::Result<()> {
    let direct = transfer(libc::process_vm_writev, pid, address, bytes.as_ptr().cast_mut(), bytes.len());
    or_through_proc(direct, pid, |memory| memory.write_at(bytes, address))
}

/// Makes a transfer again through `/proc`, with the same errors, if the `direct` one was denied. Docker 20.10 allows
/// ptrace, and yet denies those calls.
fn or_through_proc(
    direct: io::Result<()>,
    pid: u32,
    again: impl FnOnce(File) -> io::Result<usize>,
) -> io::Result<()> {
    if !direct.as_ref().is_err_and(|error| error.raw_os_error() == Some(libc::EPERM)) {
        return direct;
    }
    match open(pid, "mem", OFlags::RDWR) {
        Ok(memory) => again(memory).map(drop).map_err(|_| io::Error::from_raw_os_error(libc::EFAULT)),
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied || !is_mounted() => direct,
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            Err(io::Error::from_raw_os_error(libc::ESRCH))
        }
        Err(error) => Err(error),
    }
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
