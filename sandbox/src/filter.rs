//! The seccomp filter, and the descriptor on which it reports the calls that it stops.

use std::io;
use std::mem::offset_of;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use libc::{
    BPF_ABS, BPF_JEQ, BPF_JGT, BPF_JMP, BPF_JSET, BPF_K, BPF_LD, BPF_RET, BPF_W, seccomp_data, sock_filter,
};

use crate::protocol::LOGGED;
use crate::syscalls::{self, ARCHITECTURE, LOGGABLE, NEWEST};

const SYNC_WAKE_UP: libc::c_ulong = 1;

const fn statement(code: u32, k: u32) -> sock_filter {
    sock_filter { code: code as u16, jt: 0, jf: 0, k }
}

const fn jump(test: u32, k: u32, jt: u8, jf: u8) -> sock_filter {
    sock_filter { code: (BPF_JMP | test | BPF_K) as u16, jt, jf, k }
}

const fn load(offset: usize) -> sock_filter {
    statement(BPF_LD | BPF_W | BPF_ABS, offset as u32)
}

/// Loads the low half of an argument.
const fn argument(index: usize) -> sock_filter {
    load(offset_of!(seccomp_data, args) + 8 * index)
}

const ALLOW: sock_filter = statement(BPF_RET | BPF_K, libc::SECCOMP_RET_ALLOW);
const STOP: sock_filter = statement(BPF_RET | BPF_K, libc::SECCOMP_RET_USER_NOTIF);

fn program() -> Vec<sock_filter> {
    let mut program = vec![
        load(offset_of!(seccomp_data, arch)),
        jump(BPF_JEQ, ARCHITECTURE, 1, 0),
        STOP,
        load(offset_of!(seccomp_data, nr)),
        jump(BPF_JGT, NEWEST, 0, 1),
        STOP,
    ];
    for &(number, _) in syscalls::all() {
        let mut body = Vec::new();
        if LOGGABLE.contains(&number) {
            body.extend([argument(5), jump(BPF_JEQ, LOGGED, 0, 1), ALLOW]);
        }
        // The C library makes `fstat` with these calls. They need not be stopped, because the file's open
        // was reported.
        let on_open_file = |flags| {
            let is_cwd = jump(BPF_JEQ, libc::AT_FDCWD as u32, 3, 0);
            [argument(0), is_cwd, argument(flags), jump(BPF_JSET, libc::AT_EMPTY_PATH as u32, 0, 1), ALLOW]
        };
        match number {
            libc::SYS_newfstatat => body.extend(on_open_file(3)),
            libc::SYS_statx => body.extend(on_open_file(2)),
            libc::SYS_rt_sigaction => {
                body.extend([argument(0), jump(BPF_JEQ, libc::SIGCHLD as u32, 1, 0), ALLOW])
            }
            libc::SYS_write | libc::SYS_writev => {
                body.extend([argument(0), jump(BPF_JEQ, libc::STDERR_FILENO as u32, 1, 0), ALLOW])
            }
            _ => {}
        }
        body.push(STOP);
        program.push(jump(BPF_JEQ, number as u32, 0, body.len() as u8));
        program.extend(body);
    }
    program.push(ALLOW);
    program
}

/// Puts this process, and all that it starts, under the filter.
pub(crate) fn install() -> io::Result<OwnedFd> {
    rustix::thread::set_no_new_privs(true)?;
    let mut program = program();
    let program = libc::sock_fprog { len: program.len() as u16, filter: program.as_mut_ptr() };
    let flags = libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW;
    // The second flag, which keeps signals from repeating a call, came with Linux 5.19.
    for flags in [flags | libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV, flags] {
        // SAFETY: `program` and the instructions that it points to outlive the call.
        let fd = unsafe { libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, flags, &program) };
        if fd >= 0 {
            // SAFETY: the kernel has just made this descriptor for us.
            return Ok(unsafe { OwnedFd::from_raw_fd(fd as i32) });
        }
    }
    Err(io::Error::last_os_error())
}

/// The descriptor from which stopped system calls are read, and on which they are answered.
pub(crate) struct Listener(OwnedFd);

impl Listener {
    pub(crate) fn new(fd: OwnedFd) -> Self {
        // This flag makes the kernel switch straight between the stopped process and the tracer. Before
        // Linux 6.6 the request fails, which does no harm.
        // SAFETY: this request takes its argument by value.
        unsafe { libc::ioctl(fd.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_SET_FLAGS, SYNC_WAKE_UP) };
        Self(fd)
    }

    /// Takes the next stopped call. Returns `None` if its process has died meanwhile.
    pub(crate) fn receive(&self) -> Option<libc::seccomp_notif> {
        // SAFETY: the structure is plain numbers, and the kernel wants it zeroed.
        let mut stopped: libc::seccomp_notif = unsafe { std::mem::zeroed() };
        // SAFETY: this request fills a `seccomp_notif`.
        let result = unsafe { libc::ioctl(self.0.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_RECV, &mut stopped) };
        (result == 0).then_some(stopped)
    }

    pub(crate) fn resume(&self, id: u64) {
        let flags = libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32;
        self.send(libc::seccomp_notif_resp { id, val: 0, error: 0, flags });
    }

    /// Makes the call return `val` without running it.
    pub(crate) fn answer(&self, id: u64, val: i64) {
        self.send(libc::seccomp_notif_resp { id, val, error: 0, flags: 0 });
    }

    /// Makes the call fail with the error number `errno` without running it.
    pub(crate) fn fail(&self, id: u64, errno: i32) {
        self.send(libc::seccomp_notif_resp { id, val: 0, error: -errno, flags: 0 });
    }

    fn send(&self, mut response: libc::seccomp_notif_resp) {
        loop {
            // SAFETY: this request reads a `seccomp_notif_resp`.
            let result =
                unsafe { libc::ioctl(self.0.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_SEND, &mut response) };
            // Any other failure means that the caller is gone.
            if result == 0 || io::Error::last_os_error().kind() != io::ErrorKind::Interrupted {
                return;
            }
        }
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
