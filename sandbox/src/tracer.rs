//! Turns stopped system calls and the logger's messages into accesses.

use std::ffi::OsString;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use rustix::net::RecvFlags;

use crate::filter::Listener;
use crate::procfs::proc_link;
use crate::protocol::{ASK, LOG_FOLLOW, LOG_HEADER, LOG_READ};
use crate::syscalls::{self, ARCHITECTURE, FinalLink, Meaning, Place};
use crate::watcher::Identity;
use crate::{Access, Call, Caller, Flow, Use, Watcher, interpreter};

/// Linux follows at most this many interpreters for one program, counting the ELF loader at the end.
const INTERPRETER_DEPTH: usize = 6;

pub(crate) struct Tracer<'a> {
    pub(crate) listener: Arc<Listener>,
    pub(crate) watcher: &'a mut dyn Watcher,
    pub(crate) covered: &'a [OsString],
    /// The inode numbers of the pipes that are the command's standard output and error.
    pub(crate) pipes: [u64; 2],
    /// The command's `/`.
    pub(crate) root: OwnedFd,
    pub(crate) log: OwnedFd,
    /// The start of a message of the logger's whose rest has not arrived yet.
    pub(crate) unread: Vec<u8>,
}

impl Tracer<'_> {
    /// Reports what the logger has sent so far.
    pub(crate) fn drain_log(&mut self) {
        loop {
            self.unread.reserve(64 << 10);
            let room = self.unread.capacity() - self.unread.len();
            let spare = rustix::buffer::spare_capacity(&mut self.unread);
            let Ok((count @ 1.., _)) = rustix::net::recv(&self.log, spare, RecvFlags::DONTWAIT) else {
                return;
            };
            let mut rest = &self.unread[..];
            while let [low, high, flags, ..] = *rest {
                let length = usize::from(u16::from_le_bytes([low, high])).max(LOG_HEADER);
                let Some((message, after)) = rest.split_at_checked(length) else { break };
                let mut parts = message[LOG_HEADER..].splitn(2, |&byte| byte == 0);
                if let (Some(program), Some(path @ [b'/', ..])) = (parts.next(), parts.next()) {
                    let kind = if flags & LOG_READ == 0 { Use::Stat } else { Use::Read };
                    let caller = Caller { identity: Identity::Logged(program), root: self.root.as_fd() };
                    self.watcher.access(Access { kind, path, follow: flags & LOG_FOLLOW != 0 }, &caller);
                } else {
                    self.watcher.doubt("it wrote to the tracer's own descriptor".into());
                }
                rest = after;
            }
            let used = self.unread.len() - rest.len();
            self.unread.drain(..used);
            if count < room {
                return;
            }
        }
    }

    /// Reports one stopped call and, unless the watcher says stop, lets it go on.
    pub(crate) fn handle_next(&mut self) -> Flow {
        let Some(stopped) = self.listener.receive() else { return Flow::Continue };
        self.drain_log();
        let number = libc::c_long::from(stopped.data.nr);
        let mut flow = Flow::Continue;
        if stopped.data.arch != ARCHITECTURE {
            self.watcher.doubt("it ran a program of another architecture".into());
        } else if number == ASK as libc::c_long {
            if let Some(call) =
                Call::new(self.listener.clone(), stopped.id, stopped.pid, self.covered, self.pipes)
            {
                self.watcher.call(call);
                return flow;
            }
        } else if let Some(&(_, meaning)) = syscalls::all().find(|(known, _)| *known == number) {
            flow = self.report(&Process { pid: stopped.pid, arguments: stopped.data.args }, meaning);
        } else {
            self.watcher.doubt(format!("it made system call {number}, which the tracer does not know"));
        }
        if flow == Flow::Continue {
            self.listener.resume(stopped.id);
        }
        flow
    }

    fn report(&mut self, process: &Process, meaning: Meaning) -> Flow {
        match meaning {
            Meaning::Uses(uses) => {
                for &(place, kind, links) in uses {
                    let follow = match links {
                        FinalLink::Follow => true,
                        FinalLink::Keep => false,
                        FinalLink::ByFlags(at) => {
                            process.arguments[at] as i32 & libc::AT_SYMLINK_NOFOLLOW == 0
                        }
                    };
                    if self.report_use(process, place, kind, follow) == Flow::Stop {
                        return Flow::Stop;
                    }
                }
            }
            Meaning::Opens(place, at) => {
                return self.report_open(process, place, process.arguments[at] as i32);
            }
            Meaning::OpensHow => match process.read_words::<3>(process.arguments[2]) {
                Some([flags, _, resolve]) if resolve & libc::RESOLVE_IN_ROOT == 0 => {
                    return self.report_open(process, Place::At(0), flags as i32);
                }
                _ => self.watcher.doubt("it called openat2 in a way that the tracer does not model".into()),
            },
            Meaning::SetsSignalAction => process.restart_after_signal(),
            Meaning::Unmodelled(name) => {
                self.watcher.doubt(format!("it called {name}, which the tracer does not model"));
            }
        }
        Flow::Continue
    }

    fn report_open(&mut self, process: &Process, place: Place, flags: i32) -> Flow {
        let exclusive = libc::O_CREAT | libc::O_EXCL;
        let follow = flags & libc::O_NOFOLLOW == 0 && flags & exclusive != exclusive;
        let kind = if flags & (libc::O_PATH | libc::O_DIRECTORY) != 0 {
            Use::Stat
        } else if flags & (libc::O_ACCMODE | libc::O_CREAT | libc::O_TRUNC) != 0 {
            Use::Write
        } else {
            Use::Read
        };
        self.report_use(process, place, kind, follow)
    }

    fn report_use(&mut self, process: &Process, place: Place, kind: Use, follow: bool) -> Flow {
        let path = match process.path(place, follow) {
            Ok(Some(path)) => path,
            Ok(None) => return Flow::Continue,
            Err(error) => {
                self.watcher.doubt(format!("the tracer could not read a path from it: {error}"));
                return Flow::Continue;
            }
        };
        let caller = Caller { identity: Identity::Stopped(process.pid), root: self.root.as_fd() };
        let flow = self.watcher.access(Access { kind, path: &path, follow }, &caller);
        if kind == Use::Execute {
            // The kernel opens interpreters by itself, with no system call to see.
            let next =
                |path: &Vec<u8>| process.absolute(libc::AT_FDCWD, interpreter::of(&self.root, path)?).ok()?;
            for path in std::iter::successors(next(&path), next).take(INTERPRETER_DEPTH) {
                self.watcher.access(Access { kind: Use::Read, path: &path, follow: true }, &caller);
            }
        }
        flow
    }
}

/// A process stopped in a system call.
struct Process {
    pid: u32,
    arguments: [u64; 6],
}

impl Process {
    /// Returns the absolute path at `place`, or `None` if that names no file, as with a pipe or a bad
    /// pointer.
    fn path(&self, place: Place, follow: bool) -> std::io::Result<Option<Vec<u8>>> {
        let (folder, address) = match place {
            Place::Path(at) => (libc::AT_FDCWD, self.arguments[at]),
            Place::At(at) => (self.arguments[at] as i32, self.arguments[at + 1]),
            Place::Descriptor(at) => (self.arguments[at] as i32, 0),
        };
        let name = if address == 0 { Ok(Vec::new()) } else { self.read_string(address) };
        let path = name.and_then(|name| self.absolute(folder, name)).and_then(|path| match path {
            Some(path) => self.through_proc(path, follow),
            None => Ok(None),
        });
        // With any of these the call itself fails, or its process is gone.
        path.or_else(|error| match error.raw_os_error() {
            Some(libc::EFAULT | libc::ESRCH | libc::ENOENT) => Ok(None),
            _ => Err(error),
        })
    }

    fn absolute(&self, folder: i32, name: Vec<u8>) -> std::io::Result<Option<Vec<u8>>> {
        if name.starts_with(b"/") {
            return Ok(Some(name));
        }
        let mut path = match folder {
            libc::AT_FDCWD => proc_link(self.pid, "cwd")?,
            _ => proc_link(self.pid, format_args!("fd/{folder}"))?,
        };
        if !path.starts_with(b"/") || path.ends_with(b" (deleted)") {
            return Ok(None);
        }
        if !name.is_empty() {
            path.push(b'/');
            path.extend(name);
        }
        Ok(Some(path))
    }

    /// Rewrites a path that leads through the process's own descriptors or working folder.
    fn through_proc(&self, path: Vec<u8>, follow: bool) -> std::io::Result<Option<Vec<u8>>> {
        let Some(rest) = path.strip_prefix(b"/proc/self/").or_else(|| path.strip_prefix(b"/dev/")) else {
            return Ok(Some(path));
        };
        let mut parts = rest.strip_prefix(b"fd/").unwrap_or(rest).splitn(2, |&byte| byte == b'/');
        let (link, below) = (parts.next().unwrap_or_default(), parts.next());
        let folder = match std::str::from_utf8(link).unwrap_or_default() {
            "cwd" => Some(libc::AT_FDCWD),
            number => number.parse().ok(),
        };
        match folder {
            Some(folder) if follow || below.is_some() => {
                self.absolute(folder, below.map(|below| [b"./", below].concat()).unwrap_or_default())
            }
            _ => Ok(Some(path)),
        }
    }

    fn read_string(&self, mut address: u64) -> std::io::Result<Vec<u8>> {
        // Pieces end on a multiple of their size, so none reaches into a page that is not mapped.
        const PIECE: u64 = 256;
        let mut string = Vec::new();
        while string.len() < libc::PATH_MAX as usize {
            let mut buffer = [0; PIECE as usize];
            let piece = &mut buffer[..(PIECE - address % PIECE) as usize];
            self.transfer(libc::process_vm_readv, address, piece)?;
            let end = piece.iter().position(|&byte| byte == 0);
            string.extend_from_slice(&piece[..end.unwrap_or(piece.len())]);
            if end.is_some() {
                break;
            }
            address = address.wrapping_add(piece.len() as u64);
        }
        Ok(string)
    }

    fn read_words<const N: usize>(&self, address: u64) -> Option<[u64; N]> {
        let mut words = [[0; 8]; N];
        self.transfer(libc::process_vm_readv, address, words.as_flattened_mut()).ok()?;
        Some(words.map(u64::from_ne_bytes))
    }

    /// A signal that arrives while a call is stopped fails it with `EINTR`, which no program expects
    /// of `stat`. dash's handler for `SIGCHLD` would do so in any pipeline, so it gets `SA_RESTART`.
    fn restart_after_signal(&self) {
        let action = self.arguments[1];
        if let Some([handler, flags]) = self.read_words(action)
            && handler > libc::SIG_IGN as u64
        {
            let mut flags = (flags | libc::SA_RESTART as u64).to_ne_bytes();
            let _ = self.transfer(libc::process_vm_writev, action + 8, &mut flags);
        }
    }

    fn transfer(&self, function: Transfer, address: u64, bytes: &mut [u8]) -> std::io::Result<()> {
        let local = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: bytes.len() };
        let remote = libc::iovec { iov_base: address as *mut _, iov_len: bytes.len() };
        // SAFETY: `local` covers exactly `bytes`; the kernel checks the other process's address.
        let count = unsafe { function(self.pid as i32, &local, 1, &remote, 1, 0) };
        if count < 0 { Err(std::io::Error::last_os_error()) } else { Ok(()) }
    }
}

type Transfer = unsafe extern "C" fn(i32, *const libc::iovec, u64, *const libc::iovec, u64, u64) -> isize;
