//! Gives a command a terminal of its own, and joins that to the user's.
//!
//! The user's terminal belongs to another session. Handed over as it is, it would give the command
//! no job control, no Ctrl-C and no word of a new size.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::pty::OpenptFlags;
use rustix::stdio::stdin;
use rustix::termios::{self, OptionalActions, Termios};

/// How often the user's terminal is asked for its size. Polling saves having a handler for `SIGWINCH`.
const LOOK: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };

/// A pseudo-terminal for one command. The user's terminal is in raw mode for as long as this lives.
pub(crate) struct Terminal {
    outer: File,
    inner: OwnedFd,
    settings: Termios,
}

impl Terminal {
    /// Returns `None` if the user is not at a terminal.
    pub(crate) fn open() -> io::Result<Option<Self>> {
        if !(io::stdin().is_terminal() && io::stdout().is_terminal()) {
            return Ok(None);
        }
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let outer = rustix::pty::openpt(flags)?;
        rustix::pty::unlockpt(&outer)?;
        rustix::io::ioctl_fionbio(&outer, true)?;
        let inner = rustix::pty::ioctl_tiocgptpeer(&outer, flags)?;
        let settings = termios::tcgetattr(stdin())?;
        termios::tcsetattr(&inner, OptionalActions::Now, &settings)?;
        let terminal = Self { outer: outer.into(), inner, settings };
        terminal.copy_size();
        let mut raw = terminal.settings.clone();
        raw.make_raw();
        termios::tcsetattr(stdin(), OptionalActions::Drain, &raw)?;
        Ok(Some(terminal))
    }

    /// Returns the side of the terminal that the command gets.
    pub(crate) fn inner(&self) -> BorrowedFd<'_> {
        self.inner.as_fd()
    }

    /// Copies in both directions until `end` becomes readable and all output has been shown.
    pub(crate) fn relay(mut self, end: BorrowedFd<'_>) -> io::Result<()> {
        let (mut buffer, mut typed) = ([0; 4096], Vec::new());
        loop {
            // Input is never written with a blocking call. That would stop the copying of output, and a
            // command that echoes would then never read.
            let room = if typed.is_empty() { PollFlags::empty() } else { PollFlags::OUT };
            let wanted =
                [(self.outer.as_fd(), room), (stdin(), PollFlags::empty()), (end, PollFlags::empty())];
            let mut waits = wanted.map(|(fd, more)| PollFd::from_borrowed_fd(fd, PollFlags::IN | more));
            rustix::io::retry_on_intr(|| rustix::event::poll(&mut waits, Some(&LOOK)))?;
            let [_, has_input, has_ended] = waits.map(|wait| !wait.revents().is_empty());
            self.copy_size();
            while let Ok(count @ 1..) = self.outer.read(&mut buffer) {
                io::stdout().write_all(&buffer[..count])?;
                io::stdout().flush()?;
                if !has_ended {
                    break;
                }
            }
            if has_ended {
                return Ok(());
            }
            if has_input {
                match rustix::io::read(stdin(), &mut buffer)? {
                    0 => return Err(io::Error::other("the terminal was closed")),
                    count => typed.extend_from_slice(&buffer[..count]),
                }
            }
            typed.drain(..self.outer.write(&typed).unwrap_or(0));
        }
    }

    /// Gives the command's terminal the size of the user's. The kernel signals the command if that is a
    /// change.
    fn copy_size(&self) {
        let _ = termios::tcgetwinsize(stdin()).and_then(|size| termios::tcsetwinsize(&self.outer, size));
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = termios::tcsetattr(stdin(), OptionalActions::Drain, &self.settings);
    }
}
