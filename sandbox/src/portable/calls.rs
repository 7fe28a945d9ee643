//! What the portable sandbox does about each system call, beyond what the table in `syscalls.rs` says.

use libc::c_long;
use serde::{Deserialize, Serialize};

use crate::Use;
use crate::linux::procfs;
use crate::linux::syscalls;
use crate::linux::syscalls::FinalLink::Follow;
use crate::linux::syscalls::Meaning::{self, Uses};
use crate::linux::syscalls::Place::Descriptor;

/// What the portable sandbox has to make up for on this machine.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Machine {
    /// The user id and the group id that are shown as root's.
    pub(crate) owner: [u32; 2],
    /// A cluster's worker may have no `/proc`.
    pub(crate) has_proc: bool,
}

impl Machine {
    pub(crate) fn this() -> Self {
        let has_proc = procfs::is_mounted();
        let own = [rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw()];
        // Without `/proc` the tracer cannot answer `fstat`. No command that looks at owners is sent to a worker.
        Self { owner: if has_proc { own } else { [0, 0] }, has_proc }
    }

    pub(crate) fn maps_owners(self) -> bool {
        self.owner != [0, 0]
    }
}

/// The calls that the filter answers by itself, each with its error number. With none, a call returns 0, which is also
/// root's id and the number of its further groups.
pub(crate) const ANSWERED: [(c_long, i32); 13] = [
    (libc::SYS_socket, libc::ENETUNREACH),
    (libc::SYS_getuid, 0),
    (libc::SYS_geteuid, 0),
    (libc::SYS_getgid, 0),
    (libc::SYS_getegid, 0),
    (libc::SYS_getgroups, 0),
    (libc::SYS_setuid, 0),
    (libc::SYS_setgid, 0),
    (libc::SYS_setreuid, 0),
    (libc::SYS_setregid, 0),
    (libc::SYS_setresuid, 0),
    (libc::SYS_setresgid, 0),
    (libc::SYS_setgroups, libc::EPERM),
];

const CHANGES_OPEN_FILE: Meaning = Uses(&[(Descriptor(0), Use::Write, Follow)]);

/// Lists the calls that only the portable sandbox stops. The watcher is not told of them, so that it sees the same in
/// both kinds of sandbox.
pub(crate) fn unreported(machine: Machine) -> impl Iterator<Item = &'static (c_long, Meaning)> {
    const ALL: &[(c_long, Meaning)] = &[
        (libc::SYS_fstat, Uses(&[(Descriptor(0), Use::Stat, Follow)])),
        (libc::SYS_fchdir, Uses(&[(Descriptor(0), Use::Stat, Follow)])),
        (libc::SYS_fchown, CHANGES_OPEN_FILE),
        (libc::SYS_fsetxattr, CHANGES_OPEN_FILE),
        (libc::SYS_fremovexattr, CHANGES_OPEN_FILE),
        (libc::SYS_getcwd, Uses(&[])),
        (libc::SYS_uname, Uses(&[])),
        (libc::SYS_getresuid, Uses(&[])),
        (libc::SYS_getresgid, Uses(&[])),
    ];
    ALL.iter().filter(move |(number, _)| match *number {
        libc::SYS_fstat => machine.maps_owners(),
        libc::SYS_fchdir => !machine.has_proc,
        _ => true,
    })
}

/// Returns the meaning of a stopped call that is not to be reported.
pub(crate) fn unreported_meaning(machine: Machine, number: c_long, arguments: &[u64; 6]) -> Option<Meaning> {
    let is_fstat = arguments[0] as i32 != libc::AT_FDCWD && has_empty_path_flag(number, arguments);
    let mut known = unreported(machine).chain(syscalls::all().filter(|_| is_fstat));
    known.find(|(known, _)| *known == number).map(|&(_, meaning)| meaning)
}

pub(crate) fn has_empty_path_flag(number: c_long, arguments: &[u64; 6]) -> bool {
    syscalls::fstat_flags(number).is_some_and(|at| arguments[at] as i32 & libc::AT_EMPTY_PATH != 0)
}

/// How a call that uses paths is carried out. A number is the position of an argument.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Service {
    Stat {
        to: usize,
    },
    Access {
        mode: usize,
    },
    ReadLink {
        to: usize,
    },
    Execute {
        arguments: usize,
    },
    /// The call is `creat`, which opens a file but has no flags.
    #[cfg_attr(not(target_arch = "x86_64"), expect(dead_code))]
    Create,
    ChangeDirectory,
    /// The call has a user id and a group id, one after the other.
    ChangeOwner {
        ids: usize,
    },
    HardLink,
    MakeNode,
    GetDirectory,
    GetNames,
    GetIds,
    /// The call needs only its paths translated.
    Plain,
}

pub(crate) fn service(number: c_long) -> Service {
    match number {
        libc::SYS_fstat => Service::Stat { to: 1 },
        libc::SYS_newfstatat => Service::Stat { to: 2 },
        libc::SYS_statx => Service::Stat { to: 4 },
        libc::SYS_faccessat | libc::SYS_faccessat2 => Service::Access { mode: 2 },
        libc::SYS_readlinkat => Service::ReadLink { to: 2 },
        libc::SYS_execve => Service::Execute { arguments: 1 },
        libc::SYS_execveat => Service::Execute { arguments: 2 },
        libc::SYS_chdir | libc::SYS_fchdir => Service::ChangeDirectory,
        libc::SYS_fchown => Service::ChangeOwner { ids: 1 },
        libc::SYS_fchownat => Service::ChangeOwner { ids: 2 },
        libc::SYS_linkat => Service::HardLink,
        libc::SYS_mknodat => Service::MakeNode,
        libc::SYS_getcwd => Service::GetDirectory,
        libc::SYS_uname => Service::GetNames,
        libc::SYS_getresuid | libc::SYS_getresgid => Service::GetIds,
        _ => legacy_service(number),
    }
}

#[cfg(target_arch = "x86_64")]
fn legacy_service(number: c_long) -> Service {
    match number {
        libc::SYS_stat | libc::SYS_lstat => Service::Stat { to: 1 },
        libc::SYS_access => Service::Access { mode: 1 },
        libc::SYS_readlink => Service::ReadLink { to: 1 },
        libc::SYS_creat => Service::Create,
        libc::SYS_chown | libc::SYS_lchown => Service::ChangeOwner { ids: 1 },
        libc::SYS_link => Service::HardLink,
        libc::SYS_mknod => Service::MakeNode,
        _ => Service::Plain,
    }
}

#[cfg(not(target_arch = "x86_64"))]
fn legacy_service(_: c_long) -> Service {
    Service::Plain
}
