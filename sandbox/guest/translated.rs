//! How the logger makes a lookup in the portable sandbox: on the host's path, if a route gives that and no link lies
//! on the way. Only the tracer can follow a link in the view's terms.

use crate::protocol::LOGGED;
use crate::resident::shown_id;
use crate::resident::{BOTH_WAYS, ITSELF_TO_TRACER, OWNER, ROUTE_HEADER, ROUTES, SHARED_SIZE, STUB, TO_HOST};
use crate::system::{AT_FDCWD, O_CLOEXEC, call, close, number};
use crate::text::Text;

const O_PATH: usize = 0o10000000;
const O_NOFOLLOW: usize = if cfg!(target_arch = "x86_64") { 0o400000 } else { 0o100000 };
const RESOLVE_NO_SYMLINKS: usize = 4;
const W_OK: usize = 2;
/// Where a `struct stat` has the user id and the group id.
const IDS: usize = if cfg!(target_arch = "x86_64") { 28 } else { 24 };
const NOT_FOUND: isize = -2;
const NOT_A_DIRECTORY: isize = -20;
const NOT_A_LINK: isize = -22;

/// Yields each route's kind, its path in the view, and its path on the host.
fn routes() -> impl Iterator<Item = (u8, &'static [u8], &'static [u8])> {
    // SAFETY: the loader has mapped the table, and it never changes.
    let mut table = unsafe { core::slice::from_raw_parts(ROUTES as *const u8, STUB + SHARED_SIZE - ROUTES) };
    core::iter::from_fn(move || {
        let (&[kind @ (1..), a, b, c, d], rest) = table.split_first_chunk::<ROUTE_HEADER>()? else {
            return None;
        };
        let (view, rest) = rest.split_at_checked(u16::from_le_bytes([a, b]).into())?;
        let (host, rest) = rest.split_at_checked(u16::from_le_bytes([c, d]).into())?;
        table = rest;
        Some((kind, view, host))
    })
}

/// Returns the rest of `path`, if that is `directory` or lies below it.
fn below<'a>(path: &'a [u8], directory: &[u8]) -> Option<&'a [u8]> {
    // Most routes are told apart by this first test, which is cheaper than comparing them.
    path.get(directory.len()).is_none_or(|&byte| byte == b'/').then(|| path.strip_prefix(directory))?
}

pub(crate) fn push_working_directory(text: &mut Text) -> Option<()> {
    let mut host = Text::new();
    host.push_working_directory()?;
    let host = &*host.bytes();
    let mut reversible = routes().filter(|route| route.0 == BOTH_WAYS);
    let (view, rest) = reversible.find_map(|(_, view, directory)| Some((view, below(host, directory)?)))?;
    text.push(view)?;
    text.push(rest)
}

/// Writes the host's path for the absolute `path` into `host`, as a C string.
fn translate(path: &[u8], host: &mut Text) -> Option<()> {
    let (mut plain, mut ends_in_name) = (Text::new(), false);
    for name in path.split(|&byte| byte == b'/') {
        ends_in_name = !matches!(name, [] | [b'.']);
        match name {
            [b'.', b'.'] => return None,
            _ if ends_in_name => plain.push(b"/").and_then(|()| plain.push(name))?,
            _ => {}
        }
    }
    let plain = &*ends_in_name.then(|| plain.bytes())?;
    let (kind, directory, rest) = routes().find_map(|(kind, view, directory)| {
        Some((
            kind,
            directory,
            below(plain, view).filter(|rest| kind != ITSELF_TO_TRACER || rest.is_empty())?,
        ))
    })?;
    matches!(kind, TO_HOST | BOTH_WAYS).then_some(())?;
    [directory, rest, b"\0"].iter().try_for_each(|part| host.push(part))
}

/// Does the work of the call `number` on the absolute `path`, provided that `announce` succeeds. Returns `None` if the
/// tracer has to do it.
pub(crate) unsafe fn look_up(
    number: usize,
    [_, _, third, fourth]: [usize; 4],
    path: &[u8],
    announce: impl FnOnce() -> Option<()>,
) -> Option<isize> {
    let flags = match number {
        number::OPENAT => third,
        number::FACCESSAT if third & W_OK != 0 => return None,
        number::FACCESSAT => O_PATH | O_CLOEXEC,
        number::NEWFSTATAT if fourth == 0 => O_PATH | O_CLOEXEC,
        _ => O_PATH | O_CLOEXEC | O_NOFOLLOW,
    };
    let mut host = Text::new();
    translate(path, &mut host)?;
    announce()?;
    let (host, how) = (host.bytes().as_ptr() as usize, [flags, 0, RESOLVE_NO_SYMLINKS]);
    // SAFETY: `host` is a C string, `how` is a `struct open_how`, and the other pointers are the program's own.
    unsafe {
        let fd =
            match call::<LOGGED>(number::OPENAT2, [AT_FDCWD, host, how.as_ptr() as usize, size_of_val(&how)])
            {
                error @ (NOT_FOUND | NOT_A_DIRECTORY) => return Some(error),
                fd @ 0.. if number == number::OPENAT => return Some(fd),
                result => usize::try_from(result).ok()?,
            };
        let result = match number {
            number::NEWFSTATAT => Some(fstat(fd, third)),
            number::FACCESSAT => {
                Some(call::<LOGGED>(number, [AT_FDCWD, host, third, 0])).filter(|&result| result == 0)
            }
            _ => match call::<LOGGED>(number, [fd, c"".as_ptr() as usize, third, fourth]) {
                NOT_FOUND => Some(NOT_A_LINK),
                result => Some(result),
            },
        };
        close(fd);
        result
    }
}

/// Fills the `struct stat` at `to`, with the owner that a user namespace would show.
pub(crate) unsafe fn fstat(fd: usize, to: usize) -> isize {
    // SAFETY: the structure is touched only after the kernel has filled it, and the loader has mapped the ids.
    unsafe {
        let result = call::<LOGGED>(number::FSTAT, [fd, to, 0, 0]);
        if result == 0 {
            let (ids, own) = ((to + IDS) as *mut [u32; 2], *(OWNER as *const [u32; 2]));
            let [user, group] = ids.read_unaligned();
            ids.write_unaligned([shown_id(own[0], user), shown_id(own[1], group)]);
        }
        result
    }
}
