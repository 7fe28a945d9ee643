//! Notices when a process of a command runs into the machine's trouble, even if the command hides that.
//!
//! A probe sends its compiler's errors to `/dev/null` and turns any failure into "not supported". The tracer
//! does not see what system calls return. But it sees what each process writes to its standard error, wherever
//! that leads, and it sees which processes end without calling `exit`.

use std::collections::HashMap;
use std::fs::File;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;

use rustix::fs::StatVfsMountFlags;
use rustix::process::{Pid, PidfdFlags};

use crate::linux::procfs;

/// Something that happened to a process and may not happen the next time.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Trouble {
    /// A process died of a signal that may be the command's own doing: it crashed, or the command killed it.
    Signal(String),
    /// The machine failed a process: it lacked space, memory or descriptors, or was killed from outside.
    Machine(String),
}

/// The C library's texts for the errors that come from the machine's state, and not from a command's inputs.
const ERRORS: [&str; 8] = [
    "No space left on device",
    "Disk quota exceeded",
    "Cannot allocate memory",
    "Too many open files",
    "Too many open files in system",
    "Input/output error",
    "File too large",
    "Resource temporarily unavailable",
];

/// What compilers, shells and the loader say in their own words. A warning may quote a line of source with such
/// words, so they count only if the process then fails.
const COMPLAINTS: [&str; 8] = [
    "out of memory",
    "Out of memory",
    "memory exhausted",
    "MemoryError",
    "bad_alloc",
    "failed to map segment",
    "Cannot fork",
    "Resource temporarily unavailable",
];

/// Follows the processes of one command from their `execve` to their `exit`.
#[derive(Default)]
pub(crate) struct Health {
    running: HashMap<u32, Running>,
    complaints: HashMap<u32, &'static str>,
    /// A process has sent a signal, so a death by one may be intended.
    pub(crate) has_signalled: bool,
    /// A process has opened `/dev/full`, so a lack of space may be intended.
    pub(crate) has_opened_full: bool,
    worst: Option<Trouble>,
}

struct Running {
    name: String,
    pidfd: Option<OwnedFd>,
    /// Its output goes to another process of the command, so it may rightly die of `SIGPIPE`.
    is_piped: bool,
}

impl Health {
    /// Notes that `pid` executes `path`. `stdout` is the inode of the whole command's standard output.
    pub(crate) fn executes(&mut self, pid: u32, path: &[u8], stdout: u64) {
        let name =
            String::from_utf8_lossy(path.rsplit(|&byte| byte == b'/').next().unwrap_or(path)).into_owned();
        let start = || {
            let pidfd = Pid::from_raw(pid as i32)
                .and_then(|pid| rustix::process::pidfd_open(pid, PidfdFlags::empty()).ok());
            let is_inner_pipe =
                |to: Vec<u8>| to.starts_with(b"pipe:") && to != format!("pipe:[{stdout}]").as_bytes();
            Running {
                name: String::new(),
                pidfd,
                is_piped: procfs::proc_link(pid, "fd/1").is_ok_and(is_inner_pipe),
            }
        };
        self.running.entry(pid).or_insert_with(start).name = name;
    }

    /// Checks the file at `path`, which a process is about to execute.
    pub(crate) fn check_program(&mut self, file: &File, path: &[u8]) {
        let is_forbidden =
            rustix::fs::fstatvfs(file).is_ok_and(|disk| disk.f_flag.contains(StatVfsMountFlags::NOEXEC));
        if is_forbidden && file.metadata().is_ok_and(|meta| meta.is_file() && meta.mode() & 0o111 != 0) {
            let path = String::from_utf8_lossy(path);
            self.note(Trouble::Machine(format!("{path} is on a file system that is mounted noexec")));
        }
    }

    /// Notes that `pid` has written `text` to its standard error.
    pub(crate) fn prints(&mut self, pid: u32, text: &[u8]) {
        for line in String::from_utf8_lossy(text).lines().map(str::trim_end) {
            // GCC and Clang put " | " between a line's number and its source.
            if line.contains(" | ") {
                continue;
            }
            let is_error = |error: &&&str| line.trim_end_matches(['\'', '"', '.']).ends_with(**error);
            match ERRORS.iter().find(is_error) {
                Some(&error) if error == ERRORS[0] && self.has_opened_full => {}
                Some(error) => {
                    self.note(Trouble::Machine(format!("{} reported \"{error}\"", self.name(pid))))
                }
                None => self
                    .complaints
                    .extend(COMPLAINTS.iter().find(|text| line.contains(*text)).map(|&text| (pid, text))),
            }
        }
    }

    /// Notes that the thread `pid` ends its process with `status`.
    pub(crate) fn exits(&mut self, pid: u32, status: u8) {
        if let Some(complaint) = self.complaints.remove(&pid).filter(|_| status != 0) {
            self.note(Trouble::Machine(format!("{} reported \"{complaint}\"", self.name(pid))));
        }
        if self.running.remove(&pid).is_none() {
            self.running.remove(&procfs::process_of(pid));
        }
    }

    /// Notes that the thread `pid` ends by itself. A program without a C library ends that way.
    pub(crate) fn thread_exits(&mut self, pid: u32) {
        self.running.remove(&pid);
    }

    /// Returns the worst that happened, once every process is gone.
    pub(crate) fn finish(mut self) -> Option<Trouble> {
        for (pid, Running { name, pidfd, is_piped }) in std::mem::take(&mut self.running) {
            let crashes =
                [libc::SIGSEGV, libc::SIGABRT, libc::SIGILL, libc::SIGFPE, libc::SIGTRAP, libc::SIGALRM];
            let trouble = match (
                pidfd.as_ref().and_then(wait_status).map(|status| status & 0x7f),
                self.complaints.get(&pid),
            ) {
                (_, Some(complaint)) => Trouble::Machine(format!("{name} reported \"{complaint}\"")),
                (Some(0 | libc::SIGPIPE), _) => continue,
                (None, _) if is_piped => continue,
                (None, _) => Trouble::Signal(format!("{name} was killed")),
                (Some(signal), _) if self.has_signalled || crashes.contains(&signal) => {
                    Trouble::Signal(format!("{name} was killed by signal {signal}"))
                }
                (Some(signal), _) => {
                    Trouble::Machine(format!("{name} was killed from outside, by signal {signal}"))
                }
            };
            self.note(trouble);
        }
        self.worst
    }

    fn name(&self, pid: u32) -> &str {
        self.running.get(&pid).map_or("a process", |running| &running.name)
    }

    /// Keeps the first trouble of the worse kind, since later ones mostly follow from it.
    fn note(&mut self, trouble: Trouble) {
        if matches!((&self.worst, &trouble), (None, _) | (Some(Trouble::Signal(_)), Trouble::Machine(_))) {
            self.worst = Some(trouble);
        }
    }
}

/// Returns how a process ended, as `wait` gives it. Linux tells that to others than the parent since 6.15.
fn wait_status(pidfd: &OwnedFd) -> Option<i32> {
    /// The first version of the kernel's `struct pidfd_info`.
    #[repr(C)]
    struct Info {
        mask: u64,
        _ids: [u32; 13],
        exit_code: i32,
    }
    const PIDFD_GET_INFO: u32 = 0xc040_ff0b;
    const PIDFD_INFO_EXIT: u64 = 1 << 3;
    let mut info = Info { mask: PIDFD_INFO_EXIT, _ids: [0; 13], exit_code: 0 };
    // SAFETY: the request's number holds the structure's size, and the kernel writes no more than that.
    let result = unsafe { libc::ioctl(pidfd.as_raw_fd(), PIDFD_GET_INFO as _, &mut info) };
    (result == 0 && info.mask & PIDFD_INFO_EXIT != 0).then_some(info.exit_code)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(text: &str, status: u8) -> Option<Trouble> {
        let mut health = Health::default();
        health.prints(u32::MAX, text.as_bytes());
        health.exits(u32::MAX, status);
        health.finish()
    }

    #[test]
    fn the_machines_errors_are_told_from_a_commands_own() {
        for (text, status) in [
            ("as: a.o: Fatal error: can't write 4 bytes to section .text: 'No space left on device'\n", 1),
            ("sh: 1: cannot create x: Disk quota exceeded\n", 0),
            ("\ncc1: out of memory allocating 65536 bytes after a total of 0 bytes\n", 1),
            ("make: fork: Resource temporarily unavailable\n", 0),
            ("LLVM ERROR: out of memory\n", 70),
        ] {
            assert!(matches!(after(text, status), Some(Trouble::Machine(_))), "{text}");
        }
        for (text, status) in [
            ("gcc: error: unrecognized command-line option '-fx'\n", 1),
            ("   12 |  pr_err(\"out of memory\"); // Input/output error\n", 1),
            ("note: in expansion of \"out of memory\"\n", 0),
        ] {
            assert_eq!(after(text, status), None, "{text}");
        }
    }
}
