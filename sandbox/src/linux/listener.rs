//! The descriptor on which the seccomp filter reports the calls that it stops.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

const SYNC_WAKE_UP: libc::c_ulong = 1;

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

    /// Says whether the call still waits for its answer.
    pub(crate) fn is_waiting(&self, id: u64) -> bool {
        loop {
            // SAFETY: this request reads an id.
            if unsafe { libc::ioctl(self.0.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_ID_VALID, &id) } == 0 {
                return true;
            } else if io::Error::last_os_error().kind() != io::ErrorKind::Interrupted {
                return false;
            }
        }
    }

    /// Gives the process of a stopped call a copy of `fd`, and returns the number that it has there.
    pub(crate) fn add_descriptor(
        &self,
        id: u64,
        fd: BorrowedFd<'_>,
        closes_on_exec: bool,
    ) -> io::Result<i32> {
        self.add_with_flags(id, fd, closes_on_exec, 0)
    }

    /// Makes the call return a copy of `fd`. After an error it has no answer yet.
    pub(crate) fn answer_with_descriptor(
        &self,
        id: u64,
        fd: BorrowedFd<'_>,
        closes_on_exec: bool,
    ) -> io::Result<()> {
        match self.add_with_flags(id, fd, closes_on_exec, libc::SECCOMP_ADDFD_FLAG_SEND as u32) {
            // Before Linux 5.14 it takes two steps.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
                self.add_descriptor(id, fd, closes_on_exec).map(|number| self.answer(id, number.into()))
            }
            added => added.map(drop),
        }
    }

    fn add_with_flags(
        &self,
        id: u64,
        fd: BorrowedFd<'_>,
        closes_on_exec: bool,
        flags: u32,
    ) -> io::Result<i32> {
        let newfd_flags = if closes_on_exec { libc::O_CLOEXEC as u32 } else { 0 };
        let request =
            libc::seccomp_notif_addfd { id, flags, srcfd: fd.as_raw_fd() as u32, newfd: 0, newfd_flags };
        // SAFETY: this request reads a `seccomp_notif_addfd`.
        match unsafe { libc::ioctl(self.0.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_ADDFD, &request) } {
            -1 => Err(io::Error::last_os_error()),
            number => Ok(number),
        }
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
