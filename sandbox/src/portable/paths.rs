//! Follows a path through one command's view as Linux would, and translates what the host says of its processes.

use std::collections::HashMap;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rustix::fs::{FileType, Mode, OFlags};
use rustix::io::Errno;

use crate::Temporaries;
use crate::linux::procfs::{self, proc_link};
use crate::linux::scratch::Scratch;
use crate::model::own_paths::SHOWN_TMP;
use crate::portable::calls::Machine;
use crate::portable::memory;
use crate::portable::routes::{Location, below};
use crate::portable::skeleton::{Skeleton, as_path};

const MOST_LINKS: usize = 40;
const TMP_MOUNT: usize = usize::MAX;

/// What a call does with the last component of its path, if that is a link.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Last {
    Follow,
    /// The link is followed only if a slash comes after it.
    Keep,
    /// The call makes or removes that very name.
    Entry,
}

/// Where a path leads. There may be nothing there, but the directory that it would be in exists.
pub(crate) struct Found {
    /// The path in the view, without links. The root is the empty string.
    pub(crate) view: Vec<u8>,
    pub(crate) location: Location,
    /// Its type and permissions, if it exists.
    mode: Option<u32>,
    /// The `/` or `/.` at the end of the path, which Linux gives a meaning.
    ending: &'static [u8],
}

impl Found {
    pub(crate) fn kind(&self) -> Option<FileType> {
        self.mode.map(FileType::from_raw_mode)
    }

    pub(crate) fn is_executable(&self) -> bool {
        self.kind() == Some(FileType::RegularFile)
            && self.ending.is_empty()
            && self.mode.unwrap_or(0) & 0o111 != 0
    }

    /// Says whether the path ends in `.` or `..`. Linux neither removes nor renames such a path.
    pub(crate) fn ends_in_dots(&self) -> bool {
        self.ending == b"/."
    }

    /// Returns the path to give to the kernel.
    pub(crate) fn host(&self) -> Vec<u8> {
        [as_path(&self.location.host).as_os_str().as_bytes(), self.ending].concat()
    }

    pub(crate) fn open(&self, mut flags: OFlags) -> Result<OwnedFd, Errno> {
        flags.set(OFlags::NOFOLLOW, !self.location.is_behind_link);
        rustix::fs::open(self.host(), flags | OFlags::CLOEXEC, Mode::empty())
    }
}

/// What a link says.
pub(crate) enum Target {
    Path(Vec<u8>),
    /// The link is in `/proc`, and this names something that the view has no path for, such as a pipe.
    Elsewhere(Vec<u8>),
}

/// The view of one command.
pub(crate) struct Paths {
    pub(crate) skeleton: Arc<Skeleton>,
    tmp: Arc<Scratch>,
    /// The sandbox's first process, from which all of its others descend.
    ancestor: u32,
    entered: Mutex<Entered>,
    /// The modes of the read-only directories and links that the command has passed, by their paths in the view. Nearly all its
    /// paths lead through the same few, and on a container's FUSE overlay each lookup is a trip to a daemon.
    passed: Mutex<HashMap<Vec<u8>, u32>>,
}

#[derive(Default)]
struct Entered {
    /// The view's path by which each host directory was opened or entered. The view may show one directory in two places.
    directories: HashMap<Vec<u8>, Vec<u8>>,
    /// Without `/proc`, the same for each file that was opened for writing.
    files: HashMap<Vec<u8>, Vec<u8>>,
    /// Without `/proc`, this is taken for the working directory of every process.
    working: Option<Vec<u8>>,
}

impl Paths {
    pub(crate) fn new(skeleton: Arc<Skeleton>, ancestor: u32) -> io::Result<Self> {
        Ok(Self {
            tmp: Arc::new(skeleton.new_tmp()?),
            skeleton,
            ancestor,
            entered: Default::default(),
            passed: Default::default(),
        })
    }

    pub(crate) fn machine(&self) -> Machine {
        self.skeleton.machine
    }

    pub(crate) fn temporaries(&self) -> Temporaries {
        Temporaries::on_host(self.tmp.clone(), self.skeleton.shown.clone())
    }

    /// Follows the absolute `path` for `thread`. Without one, there is nothing in `/proc`.
    pub(crate) fn find(&self, thread: Option<u32>, path: &[u8], last: Last) -> Result<Found, Errno> {
        let (mut view, mut rest, mut start, mut links) = (Vec::new(), path.to_vec(), 0, 0);
        loop {
            start += rest[start..].iter().take_while(|&&byte| byte == b'/').count();
            let end = start + rest[start..].iter().take_while(|&&byte| byte != b'/').count();
            let (name, after, directory) = (&rest[start..end], &rest[end..], view.len());
            match name {
                b"" | b"." => {}
                b".." => view.truncate(view.iter().rposition(|&byte| byte == b'/').unwrap_or(0)),
                _ => view.extend([b"/", name].concat()),
            }
            let (mut found, is_last) = (self.look(thread, &view)?, after.iter().all(|&byte| byte == b'/'));
            let follows = !is_last || last == Last::Follow || last == Last::Keep && !after.is_empty();
            if follows && found.kind() == Some(FileType::Symlink) {
                links = Some(links + 1).filter(|&links| links <= MOST_LINKS).ok_or(Errno::LOOP)?;
                match self.target(thread, &found)? {
                    Target::Path(target) => {
                        view.truncate(if target.starts_with(b"/") { 0 } else { directory });
                        (rest, start) = ([&target, after].concat(), 0);
                        continue;
                    }
                    Target::Elsewhere(_) if after.is_empty() => {
                        found.location.is_behind_link = true;
                        found.mode = Some(rustix::fs::stat(found.host())?.st_mode);
                    }
                    Target::Elsewhere(_) => return Err(Errno::NOENT),
                }
            }
            match found.kind() {
                _ if is_last => {
                    found.ending =
                        if matches!(name, b"." | b"..") { b"/." } else { &b"/"[..after.len().min(1)] };
                    return Ok(found);
                }
                Some(FileType::Directory) => start = end,
                Some(_) => return Err(Errno::NOTDIR),
                None => return Err(Errno::NOENT),
            }
        }
    }

    /// Says what is at `view`, which has no links but in its last component.
    fn look(&self, thread: Option<u32>, view: &[u8]) -> Result<Found, Errno> {
        let location = self.locate(view);
        let made_up = match *in_proc(view) {
            [] => None,
            [b"self" | b"thread-self"] | [_, .., b"exe" | b"cwd" | b"root"] => Some(libc::S_IFLNK | 0o777),
            // The rest of /proc describes the machine.
            [name] => match thread.zip(number(name)).is_some_and(|(thread, pid)| self.is_member(thread, pid))
            {
                true => Some(libc::S_IFDIR | 0o555),
                false => return Err(Errno::NOENT),
            },
            _ => None,
        };
        let mode = match made_up.map_or_else(|| self.mode(view, &location), Ok) {
            Err(Errno::NOENT) => None,
            mode => Some(mode?),
        };
        Ok(Found { view: view.to_vec(), location, mode, ending: b"" })
    }

    fn mode(&self, view: &[u8], location: &Location) -> Result<u32, Errno> {
        let passed = || self.passed.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(&mode) = passed().get(view) {
            return Ok(mode);
        }
        let mode = match location.is_behind_link {
            true => rustix::fs::stat(as_path(&location.host))?.st_mode,
            false => rustix::fs::lstat(as_path(&location.host))?.st_mode,
        };
        if !location.is_writable
            && matches!(FileType::from_raw_mode(mode), FileType::Directory | FileType::Symlink)
        {
            passed().insert(view.to_vec(), mode);
        }
        Ok(mode)
    }

    fn locate(&self, view: &[u8]) -> Location {
        let Some(rest) = below(view, b"/tmp") else { return self.skeleton.routes.locate(view) };
        let top = rest.split(|&byte| byte == b'/').nth(1).unwrap_or_default();
        if self.skeleton.shown.iter().any(|name| name.as_bytes() == top) {
            return self.skeleton.routes.locate(&[SHOWN_TMP.as_bytes(), rest].concat());
        }
        Location {
            host: [self.tmp.path().as_os_str().as_bytes(), rest].concat(),
            mount: TMP_MOUNT,
            is_writable: true,
            is_mount_point: rest.is_empty(),
            is_behind_link: false,
        }
    }

    /// Reads the `link` for `thread`.
    pub(crate) fn target(&self, thread: Option<u32>, link: &Found) -> Result<Target, Errno> {
        let read = || rustix::fs::readlink(link.host(), Vec::new()).map(|target| target.into_bytes());
        let names = in_proc(&link.view);
        let of_process = |read: &dyn Fn(u32) -> io::Result<Vec<u8>>| {
            number(names[0]).and_then(|pid| read(pid).ok()).ok_or(Errno::NOENT)
        };
        Ok(Target::Path(match *names {
            [] => read()?,
            [b"self"] => procfs::process_of(thread.ok_or(Errno::NOENT)?).to_string().into(),
            [_] => thread.ok_or(Errno::NOENT)?.to_string().into(),
            [.., b"exe"] => of_process(&memory::program_of)?,
            [.., b"cwd"] => of_process(&|pid| self.directory_of(pid))?,
            [.., b"root"] => b"/".into(),
            _ => {
                let host = read()?;
                match self.to_view(&host) {
                    Some(view) if !view.ends_with(b" (deleted)") => view,
                    view => return Ok(Target::Elsewhere(view.unwrap_or(host))),
                }
            }
        }))
    }

    /// Says whether the process `pid` is in the sandbox, as `thread` is.
    pub(crate) fn is_member(&self, thread: u32, pid: u32) -> bool {
        let parent = |pid: &u32| procfs::family(*pid).map(|family| family.parent);
        procfs::session_of(pid).is_some_and(|theirs| Some(theirs) == procfs::session_of(thread))
            || std::iter::successors(parent(&pid), parent).any(|above| above == self.ancestor)
    }

    fn entered(&self) -> MutexGuard<'_, Entered> {
        self.entered.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Notes that a process opens the `directory`, or with `is_working` that it makes that its working directory. Returns
    /// false if the tracer can then no longer be sure where a relative path leads.
    pub(crate) fn enter(&self, directory: &Found, is_working: bool) -> bool {
        let (mut entered, view) = (self.entered(), &directory.view);
        let mut former = [entered.directories.insert(directory.location.host.clone(), view.clone()), None];
        if is_working && !self.machine().has_proc {
            former[1] = entered.working.replace(view.clone());
        }
        former.iter().flatten().all(|former| former == view)
    }

    /// Notes that a process opens `file` for writing, after which it may set the mode through the descriptor.
    pub(crate) fn open_to_write(&self, file: &Found) {
        if !self.machine().has_proc {
            self.entered().files.insert(file.location.host.clone(), file.view.clone());
        }
    }

    fn to_view(&self, host: &[u8]) -> Option<Vec<u8>> {
        let in_tmp = || Some([b"/tmp", below(host, self.tmp.path().as_os_str().as_bytes())?].concat());
        let known = self.entered().directories.get(host).cloned();
        known.or_else(in_tmp).or_else(|| self.skeleton.routes.to_view(host)).map(spelled)
    }

    pub(crate) fn directory_of(&self, pid: u32) -> io::Result<Vec<u8>> {
        if !self.machine().has_proc {
            return Ok(spelled(self.entered().working.clone().unwrap_or_default()));
        }
        proc_link(pid, "cwd").map(|host| self.to_view(&host).unwrap_or(host))
    }

    pub(crate) fn descriptor_of(&self, pid: u32, number: i32) -> io::Result<Vec<u8>> {
        if self.machine().has_proc {
            return proc_link(pid, format_args!("fd/{number}"))
                .map(|host| self.to_view(&host).unwrap_or(host));
        }
        let inode = |status: rustix::fs::Stat| (status.st_dev, status.st_ino);
        let open = procfs::duplicate(procfs::process_of(pid), number)
            .ok()
            .and_then(|fd| rustix::fs::fstat(fd).ok())
            .map(inode);
        let is_open = |host: &[u8]| open.is_some() && rustix::fs::stat(as_path(host)).ok().map(inode) == open;
        let entered = self.entered();
        let known = entered.directories.iter().chain(&entered.files).find(|(host, _)| is_open(host));
        known
            .map(|(_, view)| spelled(view.clone()))
            .ok_or_else(|| io::Error::other("without /proc, it cannot tell what a descriptor is open on"))
    }
}

/// Returns the components of `view` that follow `/proc`, if it lies there.
fn in_proc(view: &[u8]) -> Vec<&[u8]> {
    view.strip_prefix(b"/proc/").map(|rest| rest.split(|&byte| byte == b'/').collect()).unwrap_or_default()
}

fn number(name: &[u8]) -> Option<u32> {
    std::str::from_utf8(name).ok()?.parse::<i32>().ok()?.try_into().ok()
}

/// Spells the root as Linux does.
fn spelled(view: Vec<u8>) -> Vec<u8> {
    if view.is_empty() { b"/".into() } else { view }
}
