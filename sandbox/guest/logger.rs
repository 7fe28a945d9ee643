//! Preloaded into dynamic programs to report their commonest lookups without stopping them.
//!
//! It is only a short cut. A call that it does not see, or fails to log, goes out unmarked, and
//! the filter traps it like any other. It is compiled once for each kind of sandbox.

#![no_std]
#![allow(clippy::missing_safety_doc)] // Each function has the contract of its C library namesake.

mod huge_pages;
mod log;
#[allow(dead_code)]
mod protocol;
#[cfg(portable)]
#[allow(dead_code)]
mod resident;
#[allow(dead_code)]
mod system;
mod text;
#[cfg_attr(portable, path = "translated.rs")]
#[cfg_attr(not(portable), path = "mounted.rs")]
mod view;

use core::ffi::{CStr, c_int, c_void};
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use protocol::{LOG_FOLLOW, LOG_HEADER, LOG_READ, MISSED};
use system::{AT_FDCWD, call, number};
use text::Text;

const AT_SYMLINK_NOFOLLOW: usize = 0x100;
/// `O_RDONLY` with any of `O_NOCTTY`, `O_NONBLOCK` and `O_CLOEXEC`.
const PLAIN_READ: c_int = 0o400 | 0o4000 | 0o2000000;
const EINVAL: c_int = 22;
const NOT_FOUND: isize = -2;
const INTERRUPTED: isize = -4;
const PATH_MAX: usize = 4096;

/// The tracer has said that it will supply no file that a lookup misses.
static ARE_MISSES_FINAL: AtomicBool = AtomicBool::new(false);

unsafe extern "C" {
    fn __errno_location() -> *mut c_int;
    fn close(fd: c_int) -> c_int;
    fn fdopen(fd: c_int, mode: *const u8) -> *mut c_void;
    /// glibc's own `fopen`.
    fn _IO_fopen(path: *const u8, mode: *const u8) -> *mut c_void;
    /// glibc's own `realpath`.
    fn __realpath_chk(path: *const u8, to: *mut u8, room: usize) -> *mut u8;
    fn strcpy(to: *mut u8, from: *const u8) -> *mut u8;
    fn strdup(string: *const u8) -> *mut u8;
    static program_invocation_short_name: *const u8;
}

/// Logs a lookup of `path` with `flags`, and makes it. Returns `None` if it has to go to the tracer instead.
unsafe fn logged(number: usize, arguments: [usize; 4], flags: u8) -> Option<isize> {
    let (path, mut message) = (arguments[1] as *const u8, Text::new());
    message.push(&[0; LOG_HEADER])?;
    // SAFETY: both are C strings or null, and each byte is read only if the one before is no NUL. The arguments are
    // the program's own.
    unsafe {
        message.push_string(program_invocation_short_name)?;
        message.push(b"\0")?;
        let start = message.bytes().len();
        match *path.as_ref()? {
            0 => return None,
            // What /proc and /dev lead to can be told only while the caller stands still.
            b'/' if matches!(*path.add(1), b'p' | b'd') => return None,
            b'/' => {}
            _ => view::push_working_directory(&mut message).and_then(|()| message.push(b"/"))?,
        }
        message.push_string(path)?;
        let (length, message) = (message.bytes().len(), message.bytes());
        *message.first_chunk_mut()? = [length as u8, (length >> 8) as u8, flags];
        let log = || log::memory()?.add(message);
        let (path, is_miss_final) = (message.get(start..)?, ARE_MISSES_FINAL.load(Relaxed));
        match view::look_up(number, arguments, path, log)? {
            NOT_FOUND if !is_miss_final => view::look_up(number, arguments, path, report_miss),
            result => Some(result),
        }
    }
}

/// Waits until the tracer has read the log, and so has had the chance to supply the file of the last lookup.
fn report_miss() -> Option<()> {
    loop {
        // SAFETY: it takes no pointer.
        match unsafe { call::<0>(number::GETPRIORITY, [MISSED as usize, 0, 0, 0]) } {
            INTERRUPTED => continue,
            0 => ARE_MISSES_FINAL.store(true, Relaxed),
            1 => {}
            _ => return None,
        }
        return Some(());
    }
}

/// Makes the `*at` call `number` on `path`, logged with `flags` if it has any.
unsafe fn lookup(number: usize, path: *const u8, flags: Option<u8>, third: usize, fourth: usize) -> isize {
    let arguments = [AT_FDCWD, path as usize, third, fourth];
    // SAFETY: the arguments are the program's own, for the same call.
    let result = flags.and_then(|flags| unsafe { logged(number, arguments, flags) });
    // SAFETY: the same.
    with_errno(result.unwrap_or_else(|| unsafe { call::<0>(number, arguments) }))
}

/// A shell opens files for other programs, so the tracer must be able to get one ready for any use before it is open.
fn may_be_shell() -> bool {
    program_name().ends_with(b"sh")
}

fn program_name() -> &'static [u8] {
    // SAFETY: the C library keeps a C string there, or null.
    unsafe {
        let name = program_invocation_short_name;
        if name.is_null() { b"" } else { CStr::from_ptr(name.cast()).to_bytes() }
    }
}

/// Turns the kernel's `result` into the C library's.
fn with_errno(result: isize) -> isize {
    if result < 0 {
        // SAFETY: the C library gives each thread such a place.
        unsafe { *__errno_location() = -result as c_int };
    }
    result.max(-1)
}

/// The C library's `fopen` does not go through `open`.
unsafe fn open_stream(path: *const u8, mode: *const u8) -> *mut c_void {
    // SAFETY: both are C strings, and each byte is read only if the one before is no NUL.
    unsafe {
        if !(*mode == b'r' && (*mode.add(1) == 0 || *mode.add(1) == b'b' && *mode.add(2) == 0)) {
            return _IO_fopen(path, mode);
        }
        let fd = lookup(number::OPENAT, path, Some(LOG_READ | LOG_FOLLOW), 0, 0) as c_int;
        let stream = if fd < 0 { core::ptr::null_mut() } else { fdopen(fd, mode) };
        if fd >= 0 && stream.is_null() {
            close(fd);
        }
        stream
    }
}

/// The C library's `realpath` calls `readlink` for each component, and those calls cannot be replaced. `ar` resolves
/// two paths for each member of a thin archive, and would be stopped thousands of times.
unsafe fn resolve(path: *const u8, to: *mut u8) -> *mut u8 {
    let mut resolved = Text::new();
    // SAFETY: `path` is a C string or null, `to` is null or has room for any path, and the walk leaves a C string.
    unsafe {
        match walk_without_links(path, &mut resolved) {
            None => __realpath_chk(path, to, PATH_MAX),
            Some(()) if to.is_null() => strdup(resolved.bytes().as_ptr()),
            Some(()) => strcpy(to, resolved.bytes().as_ptr()),
        }
    }
}

/// Makes the same lookups as the C library would, so that a command is observed alike with and without the logger.
/// Returns `None` at a link, a `..`, a missing name, or an ending that demands a directory.
unsafe fn walk_without_links(mut path: *const u8, resolved: &mut Text) -> Option<()> {
    // SAFETY: `path` is a C string or null, and each byte is read only if the one before is no NUL.
    unsafe {
        if *path.as_ref()? != b'/' {
            view::push_working_directory(resolved)?;
            // The root's name ends in a slash already, and that of a directory which cannot be reached has none in front.
            matches!(resolved.bytes(), [b'/', _, ..]).then_some(())?;
        }
        resolved.push(b"/")?;
        loop {
            let length = (0..).take_while(|&at| !matches!(*path.add(at), 0 | b'/')).count();
            let (name, is_last) = (core::slice::from_raw_parts(path, length), *path.add(length) == 0);
            path = path.wrapping_add(length + 1);
            match name {
                [] | [b'.'] if !is_last => continue,
                [] | [b'.'] | [b'.', b'.'] => return None,
                _ => resolved.push(name)?,
            }
            resolved.push(b"\0")?;
            let mut target = 0_u8;
            let found =
                lookup(number::READLINKAT, resolved.bytes().as_ptr(), Some(0), &raw mut target as usize, 1);
            (found < 0 && *__errno_location() == EINVAL).then_some(())?;
            if is_last {
                return Some(());
            }
            resolved.pop();
            resolved.push(b"/")?;
        }
    }
}

macro_rules! replace {
    ($($name:ident),+ => $parameters:tt -> $result:ty = $body:expr) => {
        $(replace!(@one $name $parameters $result, $body);)+
    };
    (@one $name:ident ($($parameter:ident: $type:ty),+) $result:ty, $body:expr) => {
        #[unsafe(no_mangle)]
        pub unsafe extern "C" fn $name($($parameter: $type),+) -> $result {
            // SAFETY: the program keeps the C library's contract, which is the system call's.
            (unsafe { $body }) as $result
        }
    };
}

replace!(open, open64 => (path: *const u8, flags: c_int, mode: c_int) -> c_int = {
    let logged = (flags & !PLAIN_READ == 0 && !may_be_shell()).then_some(LOG_READ | LOG_FOLLOW);
    lookup(number::OPENAT, path, logged, flags as usize, mode as usize)
});
replace!(fopen, fopen64 => (path: *const u8, mode: *const u8) -> *mut c_void = open_stream(path, mode));
replace!(stat, stat64 => (path: *const u8, to: usize) -> c_int =
    lookup(number::NEWFSTATAT, path, Some(LOG_FOLLOW), to, 0));
replace!(lstat, lstat64 => (path: *const u8, to: usize) -> c_int =
    lookup(number::NEWFSTATAT, path, Some(0), to, AT_SYMLINK_NOFOLLOW));
// No program here is set-id, so the effective ids are the real ones.
replace!(access, eaccess, euidaccess => (path: *const u8, mode: c_int) -> c_int =
    lookup(number::FACCESSAT, path, Some(LOG_FOLLOW), mode as usize, 0));
replace!(readlink => (path: *const u8, to: usize, size: usize) -> isize =
    lookup(number::READLINKAT, path, Some(0), to, size));
replace!(realpath => (path: *const u8, to: *mut u8) -> *mut u8 = resolve(path, to));
replace!(mmap, mmap64 => (at: usize, size: usize, access: c_int, flags: c_int, fd: c_int, offset: usize) -> isize =
    with_errno(huge_pages::map([at, size, access as usize, flags as usize, fd as usize, offset])));
// Programs built against a glibc before 2.33, Debian's make among them, pass a layout's number
// first. On a 64-bit machine every layout is the kernel's.
replace!(__xstat, __xstat64 => (_layout: c_int, path: *const u8, to: usize) -> c_int =
    lookup(number::NEWFSTATAT, path, Some(LOG_FOLLOW), to, 0));
replace!(__lxstat, __lxstat64 => (_layout: c_int, path: *const u8, to: usize) -> c_int =
    lookup(number::NEWFSTATAT, path, Some(0), to, AT_SYMLINK_NOFOLLOW));
// For an ordinary user the filter stops `fstat`, to put the owner right.
#[cfg(portable)]
replace!(fstat, fstat64 => (fd: c_int, to: usize) -> c_int = with_errno(view::fstat(fd as usize, to)));
#[cfg(portable)]
replace!(__fxstat, __fxstat64 => (_layout: c_int, fd: c_int, to: usize) -> c_int =
    with_errno(view::fstat(fd as usize, to)));
