//! Decides how one stopped system call gets the result that it would have where the view is mounted.

use std::ffi::CString;
use std::mem::offset_of;
use std::os::fd::OwnedFd;

use libc::c_long;
use rustix::fs::{AtFlags, CWD, FileType, OFlags};
use rustix::io::Errno;

use crate::linux::procfs;
use crate::linux::syscalls::{FinalLink, Meaning, Place};
use crate::portable::calls::{self, Service};
use crate::portable::paths::{Found, Last, Paths, Target};
use crate::protocol::PATH_SPACE;
use crate::resident::shown_id;
use crate::trace::translate::detour::Detour;
use crate::trace::translate::exec::{self, Refusal, Start};
use crate::watch::process::Process;
use crate::{Stream, Use, Watcher};

pub(super) enum Reply {
    /// The call has no path, and goes on as it is.
    Resume,
    Value(usize),
    /// The call fails with `EACCES`, as it would in a user namespace too.
    Denied,
    /// The call returns a copy of this descriptor, which is closed on `execve` if the flag is set.
    Descriptor(OwnedFd, bool),
    Detour(Detour),
    /// The process executes the loader, with the arguments and the variables at these addresses.
    Execute(Start, [u64; 2]),
}

/// What a call is about.
enum Subject {
    Path(Found),
    /// The call has an empty path or none, and is about what this descriptor is open on.
    Open(i32),
}

/// What a call does to one of its paths.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Effect {
    Looks,
    Changes,
    Makes,
    /// It removes the name, or gives it to another file.
    Unlinks,
}

pub(super) struct Emulator<'a> {
    pub(super) number: c_long,
    pub(super) process: &'a Process<'a>,
    pub(super) paths: &'a Paths,
    pub(super) watcher: &'a mut dyn Watcher,
}

pub(super) fn errno(error: &std::io::Error) -> Errno {
    Errno::from_io_error(error).unwrap_or(Errno::NOSYS)
}

impl Emulator<'_> {
    pub(super) fn reply(&mut self, meaning: Meaning) -> Result<Reply, Errno> {
        let arguments = self.process.arguments;
        match meaning {
            Meaning::Uses(uses) => self.serve(uses),
            Meaning::Opens(place, flags) => self.open(place, arguments[flags] as i32),
            Meaning::OpensHow => match self.process.read_words(arguments[2]).ok_or(Errno::FAULT)? {
                [flags, _, 0] => self.open(Place::At(0), flags as i32),
                _ => Err(self.give_up("it called openat2 in a way that the portable sandbox does not model")),
            },
            Meaning::SendsSignal => self.signal(),
            Meaning::Unmodelled(_) => Err(Errno::PERM),
            Meaning::SetsSignalAction
            | Meaning::DrawsRandom
            | Meaning::PrintsError { .. }
            | Meaning::Exits { .. } => Ok(Reply::Resume),
        }
    }

    fn give_up(&mut self, reason: &str) -> Errno {
        self.watcher.doubt(reason.into());
        Errno::NOSYS
    }

    fn serve(&mut self, uses: &[(Place, Use, FinalLink)]) -> Result<Reply, Errno> {
        let (arguments, service) = (self.process.arguments, calls::service(self.number));
        let first = || {
            let &(place, _, link) = uses.first().ok_or(Errno::INVAL)?;
            self.subject(place, if link.is_followed(&arguments) { Last::Follow } else { Last::Keep })
        };
        match service {
            Service::Stat { to } => self.stat(first()?, arguments[to]),
            Service::Access { mode } => self.access(first()?, arguments[mode] as u32),
            Service::ReadLink { to } => self.read_link(first()?, arguments[to], arguments[to + 1] as i32),
            Service::Execute { arguments: at } => {
                self.execute(first()?, uses[0].0, [arguments[at], arguments[at + 1]])
            }
            Service::ChangeDirectory => self.change_directory(first()?),
            Service::Create => self.open(Place::Path(0), libc::O_WRONLY | libc::O_CREAT | libc::O_TRUNC),
            Service::GetDirectory => self.get_directory(),
            Service::GetNames => self.get_names(),
            Service::GetIds => {
                arguments[..3].iter().try_fold(Reply::Resume, |_, &to| self.give(to, &[0; 4], 0))
            }
            // The table has the old name of `linkat` twice, since it is both read and changed.
            Service::HardLink => self.translate(service, &uses[uses.len() - 2..]),
            Service::ChangeOwner { .. } | Service::MakeNode | Service::Plain => self.translate(service, uses),
        }
    }

    fn subject(&self, place: Place, last: Last) -> Result<Subject, Errno> {
        let (directory, name) = self.process.spelled(place);
        match name.map_err(|error| errno(&error))? {
            name if name.is_empty() && matches!(place, Place::Path(_)) => Err(Errno::NOENT),
            name if name.is_empty() => Ok(Subject::Open(directory)),
            name if name.len() >= PATH_SPACE => Err(Errno::NAMETOOLONG),
            name => {
                let path = self.process.absolute(directory, name).map_err(|error| errno(&error))?;
                self.paths.find(Some(self.process.pid), &path.ok_or(Errno::NOENT)?, last).map(Subject::Path)
            }
        }
    }

    /// Returns the link in `/proc` for one of the process's descriptors.
    fn link_for(&self, fd: i32) -> String {
        let pid = self.process.pid;
        if fd == libc::AT_FDCWD { format!("/proc/{pid}/cwd") } else { format!("/proc/{pid}/fd/{fd}") }
    }

    fn open_file(&self, fd: i32) -> Result<Found, Errno> {
        self.paths.find(Some(self.process.pid), self.link_for(fd).as_bytes(), Last::Follow)
    }

    /// Writes `bytes` to the process's memory, and has the call return `value`.
    fn give(&self, to: u64, bytes: &[u8], value: usize) -> Result<Reply, Errno> {
        procfs::write_memory(self.process.pid, to, bytes).map_err(|error| errno(&error))?;
        Ok(Reply::Value(value))
    }

    fn detour(&self, arguments: [u64; 6], paths: impl IntoIterator<Item = (Place, Vec<u8>)>) -> Reply {
        let position = |place| match place {
            Place::Path(at) | Place::Descriptor(at) => at,
            Place::At(at) => at + 1,
        };
        let paths = paths.into_iter().map(|(place, path)| (position(place), path)).collect();
        Reply::Detour(Detour { number: self.number, arguments, paths })
    }

    /// Gets a directory ready to be opened, or with `is_working` to become the working directory.
    fn enter(&mut self, directory: &Found, is_working: bool) -> Result<(), Errno> {
        if !self.paths.enter(directory, is_working) {
            self.watcher.doubt("the portable sandbox lost track of the directory that it was in".into());
        }
        self.paths.skeleton.complete(&directory.view).map_err(errno)
    }

    fn open(&mut self, place: Place, flags: i32) -> Result<Reply, Errno> {
        let has = |wanted: i32| flags & wanted == wanted;
        let (creates, writes) = match has(libc::O_PATH) {
            true => (false, false),
            false => (has(libc::O_CREAT), flags & (libc::O_ACCMODE | libc::O_TRUNC) != 0),
        };
        let last = if creates && has(libc::O_EXCL) {
            Last::Entry
        } else if has(libc::O_NOFOLLOW) {
            Last::Keep
        } else {
            Last::Follow
        };
        let Subject::Path(found) = self.subject(place, last)? else { return Ok(Reply::Resume) };
        let is_read_only = !found.location.is_writable;
        let is_simple = match found.kind() {
            None if !creates => return Err(Errno::NOENT),
            Some(_) if last == Last::Entry => return Err(Errno::EXIST),
            None if is_read_only => return Err(Errno::ROFS),
            Some(FileType::RegularFile) if writes && is_read_only => return Err(Errno::ROFS),
            Some(FileType::Directory) if has(libc::O_TMPFILE) && is_read_only => return Err(Errno::ROFS),
            Some(FileType::Directory) => self.enter(&found, false).map(|()| !creates && !writes)?,
            Some(FileType::RegularFile) => true,
            Some(FileType::CharacterDevice) => !found.location.is_behind_link,
            // A new file needs the process's umask, and a named pipe may block.
            _ => false,
        };
        if writes {
            self.paths.open_to_write(&found);
        }
        // seccomp cannot pass on a descriptor that is only a path.
        if is_simple && !has(libc::O_PATH) {
            let fd = found.open(OFlags::from_bits_retain((flags & !libc::O_CREAT) as u32))?;
            return Ok(Reply::Descriptor(fd, has(libc::O_CLOEXEC)));
        }
        Ok(self.detour(self.process.arguments, [(place, found.host())]))
    }

    fn stat(&self, subject: Subject, to: u64) -> Result<Reply, Errno> {
        let (arguments, machine) = (self.process.arguments, self.paths.machine());
        let may_be_open =
            self.number == libc::SYS_fstat || calls::has_empty_path_flag(self.number, &arguments);
        let (host, is_behind_link) = match &subject {
            Subject::Open(fd) if may_be_open && machine.maps_owners() => (self.link_for(*fd).into(), true),
            Subject::Open(_) => return Ok(Reply::Resume),
            Subject::Path(found) => {
                found.kind().ok_or(Errno::NOENT)?;
                // Completing a directory changes its time, which a program must not see happen.
                self.paths.skeleton.complete(&found.view).map_err(errno)?;
                (found.host(), found.location.is_behind_link)
            }
        };
        let mask = (self.number == libc::SYS_statx).then_some(arguments[3]);
        let (mut status, ids) = match (raw_status(host, is_behind_link, mask), subject) {
            (Err(Errno::NOENT), Subject::Open(_)) => return Err(Errno::BADF),
            (result, _) => result?,
        };
        for (id, own) in status[ids..].as_chunks_mut().0.iter_mut().zip(machine.owner) {
            *id = shown_id(own, u32::from_ne_bytes(*id)).to_ne_bytes();
        }
        self.give(to, &status, 0)
    }

    fn access(&self, subject: Subject, mode: u32) -> Result<Reply, Errno> {
        let Subject::Path(found) = subject else { return Ok(Reply::Resume) };
        let (kind, wanted) =
            (found.kind().ok_or(Errno::NOENT)?, rustix::fs::Access::from_bits_retain(mode as _));
        if wanted.contains(rustix::fs::Access::WRITE_OK) && !found.location.is_writable {
            return Err(Errno::ROFS);
        }
        // In a user namespace, the user may do with their own files what root may.
        let is_own = || {
            rustix::fs::stat(found.host()).is_ok_and(|status| status.st_uid == self.paths.machine().owner[0])
        };
        let is_runnable = kind == FileType::Directory || found.is_executable();
        let root_may = is_runnable || !wanted.contains(rustix::fs::Access::EXEC_OK);
        match rustix::fs::accessat(CWD, found.host(), wanted, AtFlags::empty()) {
            _ if kind == FileType::Symlink => {}
            Err(Errno::ACCESS) if root_may && is_own() => {}
            Err(Errno::ACCESS) => return Ok(Reply::Denied),
            answer => answer?,
        }
        Ok(Reply::Value(0))
    }

    fn read_link(&self, subject: Subject, to: u64, room: i32) -> Result<Reply, Errno> {
        let Subject::Path(found) = subject else { return Ok(Reply::Resume) };
        if found.kind().ok_or(Errno::NOENT)? != FileType::Symlink || room <= 0 {
            // A slash after the name of a file is another error.
            return Err(rustix::fs::lstat(found.host())
                .err()
                .filter(|&error| error == Errno::NOTDIR)
                .unwrap_or(Errno::INVAL));
        }
        let (Target::Path(mut text) | Target::Elsewhere(mut text)) =
            self.paths.target(Some(self.process.pid), &found)?;
        text.truncate(room as usize);
        self.give(to, &text, text.len())
    }

    fn execute(&mut self, subject: Subject, place: Place, lists: [u64; 2]) -> Result<Reply, Errno> {
        let (directory, name) = self.process.spelled(place);
        let mut spelled = name.map_err(|error| errno(&error))?;
        if directory != libc::AT_FDCWD && !spelled.starts_with(b"/") {
            let slash = if spelled.is_empty() { "" } else { "/" };
            spelled.splice(0..0, format!("/dev/fd/{directory}{slash}").into_bytes());
        }
        let file = match subject {
            Subject::Path(found) => found,
            Subject::Open(fd) => self.open_file(fd)?,
        };
        match exec::plan(self.paths, self.process, spelled, file) {
            Ok(start) => Ok(Reply::Execute(start, lists)),
            Err(Refusal::Error(error)) => Err(error),
            Err(Refusal::NotExecutable) => Ok(Reply::Denied),
            Err(Refusal::Foreign(path)) => {
                let why = b" is no 64-bit program for this processor, and the portable sandbox can start no other\n";
                self.watcher.output(Stream::Stderr, &[b"kbh: ", &path[..], why].concat());
                self.watcher.doubt("it tried to run a program of another architecture".into());
                // After `ENOEXEC`, a shell would take the file for a script.
                Err(Errno::LIBBAD)
            }
        }
    }

    fn change_directory(&mut self, subject: Subject) -> Result<Reply, Errno> {
        let Subject::Path(found) = subject else {
            return Err(self.give_up("it called fchdir where there is no /proc"));
        };
        if found.kind().ok_or(Errno::NOENT)? != FileType::Directory {
            return Err(Errno::NOTDIR);
        }
        self.enter(&found, true)?;
        Ok(self.detour(self.process.arguments, [(Place::Path(0), found.host())]))
    }

    fn get_directory(&self) -> Result<Reply, Errno> {
        let [to, room, ..] = self.process.arguments;
        let directory =
            self.process.absolute(libc::AT_FDCWD, Vec::new()).ok().flatten().ok_or(Errno::NOENT)?;
        let text = [&directory[..], b"\0"].concat();
        if text.len() as u64 > room { Err(Errno::RANGE) } else { self.give(to, &text, text.len()) }
    }

    fn get_names(&self) -> Result<Reply, Errno> {
        const FIELD: usize = 65;
        let host = rustix::system::uname();
        let fields =
            [host.sysname(), c"kbh", host.release(), host.version(), host.machine(), host.domainname()];
        let mut names = [[0; FIELD]; 6];
        for (name, field) in names.iter_mut().zip(fields) {
            name.iter_mut().zip(field.to_bytes()).for_each(|(place, byte)| *place = *byte);
        }
        self.give(self.process.arguments[0], names.as_flattened(), 0)
    }

    /// Lets a signal reach only the sandbox's processes, as a PID namespace would.
    fn signal(&self) -> Result<Reply, Errno> {
        let is_inside = match self.process.arguments[0] as i32 {
            _ if self.number == libc::SYS_pidfd_send_signal => true,
            0 => true,
            -1 | i32::MIN => false,
            target => self.paths.is_member(self.process.pid, target.unsigned_abs()),
        };
        if is_inside { Ok(Reply::Resume) } else { Err(Errno::SRCH) }
    }

    /// Has the process make its own call with the host's paths, unless a mount would refuse it.
    fn translate(&self, service: Service, uses: &[(Place, Use, FinalLink)]) -> Result<Reply, Errno> {
        let (mut arguments, mut paths, mut used) = (self.process.arguments, Vec::new(), Vec::new());
        for (index, &(place, kind, link)) in uses.iter().enumerate() {
            let effect = match (service, kind) {
                (Service::HardLink, _) if index == 0 => Effect::Looks,
                (Service::HardLink | Service::MakeNode, _) | (_, Use::MakeFolder | Use::MakeLink) => {
                    Effect::Makes
                }
                (_, Use::Remove | Use::Move) => Effect::Unlinks,
                (_, Use::Write) => Effect::Changes,
                (_, Use::Stat | Use::Read | Use::Execute | Use::List) => Effect::Looks,
            };
            let links_target =
                self.number == libc::SYS_linkat && arguments[4] as i32 & libc::AT_SYMLINK_FOLLOW != 0;
            let last = match effect {
                Effect::Makes | Effect::Unlinks => Last::Entry,
                _ if link.is_followed(&arguments) || links_target => Last::Follow,
                _ => Last::Keep,
            };
            match self.subject(place, last)? {
                Subject::Path(found) => {
                    paths.push((place, found.host()));
                    used.push((effect, found));
                }
                Subject::Open(_) if kind == Use::List => {}
                Subject::Open(fd) => used.extend(self.open_file(fd).ok().map(|found| (effect, found))),
            }
        }
        check_mounts(&used)?;
        if let Service::ChangeOwner { ids } = service {
            for (id, own) in arguments[ids..].iter_mut().zip(self.paths.machine().owner) {
                match *id as u32 {
                    0 => *id = own.into(),
                    u32::MAX => {}
                    _ if own != 0 => return Err(Errno::INVAL),
                    _ => {}
                }
            }
        }
        let is_unchanged = paths.is_empty() && arguments == self.process.arguments;
        Ok(if is_unchanged { Reply::Resume } else { self.detour(arguments, paths) })
    }
}

/// Returns the error that read-only mounts, and the borders between mounts, would give a call with these effects.
fn check_mounts(used: &[(Effect, Found)]) -> Result<(), Errno> {
    // A file that has no name is behind a link, and only the kernel knows where it is.
    let crosses = matches!(used, [(_, from), (_, to)]
        if from.location.mount != to.location.mount && !from.location.is_behind_link);
    for (effect, found) in used {
        let (exists, location) = (found.kind().is_some(), &found.location);
        match effect {
            Effect::Looks | Effect::Changes if !exists => return Err(Errno::NOENT),
            Effect::Looks => {}
            Effect::Makes if exists => return Err(Errno::EXIST),
            Effect::Unlinks if crosses => return Err(Errno::XDEV),
            Effect::Unlinks if found.ends_in_dots() => {}
            Effect::Unlinks if location.is_mount_point => return Err(Errno::ROFS),
            _ if !location.is_writable => return Err(Errno::ROFS),
            _ => {}
        }
    }
    if crosses { Err(Errno::XDEV) } else { Ok(()) }
}

/// Returns the bytes of a `struct stat`, or with a `mask` those of a `struct statx`, and where its owner's ids begin.
fn raw_status(host: Vec<u8>, follows: bool, mask: Option<u64>) -> Result<(Vec<u8>, usize), Errno> {
    const STATX_SIZE: usize = 256;
    const STATX_IDS: usize = 20;
    let host = CString::new(host).map_err(|_| Errno::INVAL)?;
    let (mut status, flags) = (vec![0_u8; STATX_SIZE], if follows { 0 } else { libc::AT_SYMLINK_NOFOLLOW });
    let (path, to) = (host.as_ptr(), status.as_mut_ptr());
    // SAFETY: the path is a C string, and the buffer has room for either structure.
    let result = unsafe {
        match mask {
            Some(mask) => libc::syscall(libc::SYS_statx, libc::AT_FDCWD, path, flags, mask, to),
            None => libc::syscall(libc::SYS_newfstatat, libc::AT_FDCWD, path, to, flags),
        }
    };
    if result < 0 {
        return Err(errno(&std::io::Error::last_os_error()));
    } else if mask.is_some() {
        return Ok((status, STATX_IDS));
    }
    status.truncate(size_of::<libc::stat>());
    Ok((status, offset_of!(libc::stat, st_uid)))
}
