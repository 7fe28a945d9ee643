//! The table of system calls that the tracer stops, and what each means.

use libc::c_long;

use crate::Use;

#[cfg(target_arch = "x86_64")]
pub(crate) const ARCHITECTURE: u32 = 0xc000_003e;
#[cfg(target_arch = "aarch64")]
pub(crate) const ARCHITECTURE: u32 = 0xc000_00b7;

/// The number of the newest system call that this table was checked against, `mseal`. A command that makes
/// a later one is not cached.
pub(crate) const NEWEST: u32 = 462;

const SYS_FCHMODAT2: c_long = 452;

/// Which arguments of a system call say what file it is about.
#[derive(Clone, Copy)]
pub(crate) enum Place {
    Path(usize),
    /// This argument is a directory's descriptor, and the next one is a path relative to that.
    At(usize),
    Descriptor(usize),
}

/// Whether a system call follows a link in the last component of its path.
#[derive(Clone, Copy)]
pub(crate) enum FinalLink {
    Follow,
    Keep,
    /// The link is followed unless this argument has `AT_SYMLINK_NOFOLLOW`.
    ByFlags(usize),
}

impl FinalLink {
    pub(crate) fn is_followed(self, arguments: &[u64; 6]) -> bool {
        match self {
            Self::Follow => true,
            Self::Keep => false,
            Self::ByFlags(at) => arguments[at] as i32 & libc::AT_SYMLINK_NOFOLLOW == 0,
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Meaning {
    Uses(&'static [(Place, Use, FinalLink)]),
    /// The call opens a file, and the open flags in this argument say what for.
    Opens(Place, usize),
    /// The call opens a file, and has its flags in a `struct open_how`.
    OpensHow,
    SetsSignalAction,
    SendsSignal,
    /// The call is stopped only if it waits for good random numbers.
    DrawsRandom,
    /// The call writes, and is stopped only if that is to standard error.
    PrintsError {
        is_vector: bool,
    },
    /// The call ends its thread, or with `is_group` the whole process.
    Exits {
        is_group: bool,
    },
    /// The tracer cannot tell what this call reads or changes.
    Unmodelled(&'static str),
}

use FinalLink::{ByFlags, Follow, Keep};
use Meaning::{Opens, Unmodelled, Uses};
use Place::{At, Descriptor, Path};
use Use::{Execute, List, MakeFolder, MakeLink, Move, Read, Remove, Stat, Write};

/// The calls that pass the filter if they are marked as known: the logger's, and those that start the shim or the loader.
pub(crate) const LOGGABLE: [c_long; 8] = [
    libc::SYS_openat,
    libc::SYS_openat2,
    libc::SYS_newfstatat,
    libc::SYS_fstat,
    libc::SYS_faccessat,
    libc::SYS_readlinkat,
    libc::SYS_getcwd,
    libc::SYS_execve,
];

/// Returns which argument has the flags, for the calls with which the C library makes `fstat`. It then sets
/// `AT_EMPTY_PATH`. Such a call is not reported, because the file's open was.
pub(crate) fn fstat_flags(number: c_long) -> Option<usize> {
    match number {
        libc::SYS_newfstatat => Some(3),
        libc::SYS_statx => Some(2),
        _ => None,
    }
}

const COMMON: &[(c_long, Meaning)] = &[
    (libc::SYS_write, Meaning::PrintsError { is_vector: false }),
    (libc::SYS_openat, Opens(At(0), 2)),
    (libc::SYS_newfstatat, Uses(&[(At(0), Stat, ByFlags(3))])),
    (libc::SYS_faccessat, Uses(&[(At(0), Stat, Follow)])),
    (libc::SYS_readlinkat, Uses(&[(At(0), Stat, Keep)])),
    (libc::SYS_statx, Uses(&[(At(0), Stat, ByFlags(2))])),
    (libc::SYS_rt_sigaction, Meaning::SetsSignalAction),
    (libc::SYS_exit_group, Meaning::Exits { is_group: true }),
    (libc::SYS_exit, Meaning::Exits { is_group: false }),
    (libc::SYS_writev, Meaning::PrintsError { is_vector: true }),
    (libc::SYS_kill, Meaning::SendsSignal),
    (libc::SYS_tkill, Meaning::SendsSignal),
    (libc::SYS_tgkill, Meaning::SendsSignal),
    (libc::SYS_pidfd_send_signal, Meaning::SendsSignal),
    (libc::SYS_getrandom, Meaning::DrawsRandom),
    (libc::SYS_openat2, Meaning::OpensHow),
    (libc::SYS_faccessat2, Uses(&[(At(0), Stat, ByFlags(3))])),
    (libc::SYS_statfs, Uses(&[(Path(0), Stat, Follow)])),
    (libc::SYS_chdir, Uses(&[(Path(0), Stat, Follow)])),
    (libc::SYS_getxattr, Uses(&[(Path(0), Stat, Follow)])),
    (libc::SYS_lgetxattr, Uses(&[(Path(0), Stat, Keep)])),
    (libc::SYS_listxattr, Uses(&[(Path(0), Stat, Follow)])),
    (libc::SYS_llistxattr, Uses(&[(Path(0), Stat, Keep)])),
    (libc::SYS_execve, Uses(&[(Path(0), Execute, Follow)])),
    (libc::SYS_execveat, Uses(&[(At(0), Execute, ByFlags(4))])),
    (libc::SYS_getdents64, Uses(&[(Descriptor(0), List, Follow)])),
    (libc::SYS_truncate, Uses(&[(Path(0), Write, Follow)])),
    (libc::SYS_fchmod, Uses(&[(Descriptor(0), Write, Follow)])),
    (libc::SYS_fchmodat, Uses(&[(At(0), Write, Follow)])),
    (SYS_FCHMODAT2, Uses(&[(At(0), Write, ByFlags(3))])),
    (libc::SYS_fchownat, Uses(&[(At(0), Write, ByFlags(4))])),
    (libc::SYS_utimensat, Uses(&[(At(0), Write, ByFlags(3))])),
    (libc::SYS_setxattr, Uses(&[(Path(0), Write, Follow)])),
    (libc::SYS_lsetxattr, Uses(&[(Path(0), Write, Keep)])),
    (libc::SYS_removexattr, Uses(&[(Path(0), Write, Follow)])),
    (libc::SYS_lremovexattr, Uses(&[(Path(0), Write, Keep)])),
    (libc::SYS_mknodat, Uses(&[(At(0), Write, Keep)])),
    (libc::SYS_mkdirat, Uses(&[(At(0), MakeFolder, Keep)])),
    (libc::SYS_symlinkat, Uses(&[(At(1), MakeLink, Keep)])),
    (libc::SYS_linkat, Uses(&[(At(0), Read, Follow), (At(0), Write, Keep), (At(2), Write, Keep)])),
    (libc::SYS_unlinkat, Uses(&[(At(0), Remove, Keep)])),
    (libc::SYS_renameat, Uses(&[(At(0), Move, Keep), (At(2), Move, Keep)])),
    (libc::SYS_renameat2, Uses(&[(At(0), Move, Keep), (At(2), Move, Keep)])),
    (libc::SYS_chroot, Unmodelled("chroot")),
    (libc::SYS_pivot_root, Unmodelled("pivot_root")),
    (libc::SYS_mount, Unmodelled("mount")),
    (libc::SYS_umount2, Unmodelled("umount2")),
    (libc::SYS_open_tree, Unmodelled("open_tree")),
    (libc::SYS_move_mount, Unmodelled("move_mount")),
    (libc::SYS_fsopen, Unmodelled("fsopen")),
    (libc::SYS_fspick, Unmodelled("fspick")),
    (libc::SYS_mount_setattr, Unmodelled("mount_setattr")),
    (libc::SYS_name_to_handle_at, Unmodelled("name_to_handle_at")),
    (libc::SYS_open_by_handle_at, Unmodelled("open_by_handle_at")),
    (libc::SYS_inotify_add_watch, Unmodelled("inotify_add_watch")),
    (libc::SYS_fanotify_mark, Unmodelled("fanotify_mark")),
    (libc::SYS_io_uring_setup, Unmodelled("io_uring_setup")),
    (libc::SYS_bind, Unmodelled("bind")),
    (libc::SYS_acct, Unmodelled("acct")),
    (libc::SYS_quotactl, Unmodelled("quotactl")),
];

#[cfg(target_arch = "x86_64")]
const LEGACY: &[(c_long, Meaning)] = &[
    (libc::SYS_open, Opens(Path(0), 1)),
    (libc::SYS_creat, Uses(&[(Path(0), Write, Follow)])),
    (libc::SYS_stat, Uses(&[(Path(0), Stat, Follow)])),
    (libc::SYS_lstat, Uses(&[(Path(0), Stat, Keep)])),
    (libc::SYS_access, Uses(&[(Path(0), Stat, Follow)])),
    (libc::SYS_readlink, Uses(&[(Path(0), Stat, Keep)])),
    (libc::SYS_getdents, Uses(&[(Descriptor(0), List, Follow)])),
    (libc::SYS_chmod, Uses(&[(Path(0), Write, Follow)])),
    (libc::SYS_chown, Uses(&[(Path(0), Write, Follow)])),
    (libc::SYS_lchown, Uses(&[(Path(0), Write, Keep)])),
    (libc::SYS_utime, Uses(&[(Path(0), Write, Follow)])),
    (libc::SYS_utimes, Uses(&[(Path(0), Write, Follow)])),
    (libc::SYS_futimesat, Uses(&[(At(0), Write, Follow)])),
    (libc::SYS_mknod, Uses(&[(Path(0), Write, Keep)])),
    (libc::SYS_mkdir, Uses(&[(Path(0), MakeFolder, Keep)])),
    (libc::SYS_symlink, Uses(&[(Path(1), MakeLink, Keep)])),
    (libc::SYS_link, Uses(&[(Path(0), Write, Keep), (Path(1), Write, Keep)])),
    (libc::SYS_unlink, Uses(&[(Path(0), Remove, Keep)])),
    (libc::SYS_rmdir, Uses(&[(Path(0), Remove, Keep)])),
    (libc::SYS_rename, Uses(&[(Path(0), Move, Keep), (Path(1), Move, Keep)])),
    (libc::SYS_uselib, Unmodelled("uselib")),
];
#[cfg(not(target_arch = "x86_64"))]
const LEGACY: &[(c_long, Meaning)] = &[];

pub(crate) fn all() -> impl Iterator<Item = &'static (c_long, Meaning)> {
    COMMON.iter().chain(LEGACY)
}
