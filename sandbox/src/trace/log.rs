//! The tracer's end of the memory in which a command's loggers note their lookups. `guest/protocol.rs` has its layout.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use rustix::fs::{MemfdFlags, SealFlags};

use crate::protocol::{
    LOG_BUSY, LOG_CLOSED, LOG_FOLLOW, LOG_HEADER, LOG_READ, LOG_SEALS, LOG_SIZE, LogMemory,
};
use crate::{Access, Use};

pub(crate) struct Log {
    memory: *const LogMemory,
    /// How many bytes of the messages have been taken.
    taken: usize,
}

/// One logged lookup.
pub(crate) struct Message<'m> {
    pub(crate) program: &'m [u8],
    pub(crate) access: Access<'m>,
}

impl Log {
    /// Makes an empty log, and the descriptor that the command is to inherit.
    pub(crate) fn new() -> io::Result<(Self, OwnedFd)> {
        let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
        let mut file = File::from(rustix::fs::memfd_create("kbh-log", flags)?);
        file.set_len(LOG_SIZE as u64)?;
        file.seek(SeekFrom::End(0))?;
        rustix::fs::fcntl_add_seals(&file, SealFlags::from_bits_retain(LOG_SEALS))?;
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: the mapping is a new one, and the seals keep the file as long as that is.
        match unsafe {
            libc::mmap(std::ptr::null_mut(), LOG_SIZE, access, libc::MAP_SHARED, file.as_raw_fd(), 0)
        } {
            libc::MAP_FAILED => Err(io::Error::last_os_error()),
            memory => Ok((Self { memory: memory.cast(), taken: 0 }, file.into())),
        }
    }

    fn state(&self) -> &AtomicU32 {
        // SAFETY: the memory stays mapped for as long as `self` lives.
        unsafe { &(*self.memory).state }
    }

    /// Lets no further message begin.
    pub(crate) fn close(&self) {
        self.state().fetch_or(LOG_CLOSED, Relaxed);
    }

    /// Returns the messages that are new since the last call, or `None` if something other than a logger has written here.
    pub(crate) fn take(&mut self) -> Option<Vec<u8>> {
        let state = self.state().load(Acquire);
        let end = (state & !(LOG_BUSY | LOG_CLOSED)) as usize;
        // SAFETY: as in `state`.
        let all = unsafe { &(*self.memory).messages };
        let new = all.get(self.taken..end)?.iter().map(|byte| byte.load(Relaxed)).collect();
        // The log starts over only while nobody is adding to it.
        let is_emptied = state & LOG_BUSY == 0
            && self.state().compare_exchange(state, state & LOG_CLOSED, Release, Relaxed).is_ok();
        self.taken = if is_emptied { 0 } else { end };
        Some(new)
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        // SAFETY: no reference into the mapping outlives `self`.
        unsafe { libc::munmap(self.memory.cast_mut().cast(), LOG_SIZE) };
    }
}

impl<'m> Message<'m> {
    /// Takes the first message off `bytes`. Returns `None` if they begin with none.
    pub(crate) fn split_off(bytes: &mut &'m [u8]) -> Option<Self> {
        let &[low, high, flags] = bytes.first_chunk::<LOG_HEADER>()?;
        let (message, rest) = bytes.split_at_checked(u16::from_le_bytes([low, high]).into())?;
        let mut parts = message.get(LOG_HEADER..)?.splitn(2, |&byte| byte == 0);
        let (program, path) = (parts.next()?, parts.next()?);
        let kind = if flags & LOG_READ == 0 { Use::Stat } else { Use::Read };
        *bytes = rest;
        Some(Self { program, access: Access { kind, path, follow: flags & LOG_FOLLOW != 0 } })
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn add(log: &Log, message: &[u8]) -> bool {
        // SAFETY: the memory stays mapped for as long as `log` lives.
        unsafe { &*log.memory }.add(message).is_some()
    }

    #[test]
    fn a_full_log_refuses_messages_until_it_is_read_and_a_closed_one_for_good() {
        let (mut log, theirs) = Log::new().unwrap();
        let added = (0..).take_while(|_| add(&log, b"12345")).count();
        assert_eq!(added, (LOG_SIZE - 4) / 5);
        assert_eq!(log.take().unwrap(), b"12345".repeat(added));
        assert!(add(&log, b"last"));
        log.close();
        assert!(!add(&log, b"late"));
        assert_eq!(log.take().unwrap(), b"last");
        assert!(!add(&log, b"later"));
        assert!(File::from(theirs).write(b"by a recipe").is_err());
    }

    #[test]
    fn a_logger_that_dies_in_a_message_loses_no_other_and_has_the_rest_stopped() {
        let (mut log, _theirs) = Log::new().unwrap();
        assert!(add(&log, b"whole"));
        log.state().fetch_or(LOG_BUSY, Relaxed);
        assert_eq!(log.take().unwrap(), b"whole");
        assert!(!add(&log, b"next"));
        assert_eq!(log.take().unwrap(), b"");
        log.state().store(LOG_SIZE as u32, Relaxed);
        assert_eq!(log.take(), None);
    }

    #[test]
    fn each_message_of_many_threads_arrives_once_or_is_refused() {
        let (mut log, _theirs) = Log::new().unwrap();
        // SAFETY: the threads end before `log` does.
        let memory = unsafe { &*log.memory };
        let (mut added, mut arrived) = (Vec::new(), Vec::new());
        std::thread::scope(|threads| {
            let write = move |first: u32| {
                let numbers = (first..first + 100_000).map(u32::to_be_bytes);
                Vec::from_iter(numbers.filter(|number| memory.add(number).is_some()))
            };
            let writers = [0, 1 << 20, 2 << 20].map(|first| threads.spawn(move || write(first)));
            while !writers.iter().all(|writer| writer.is_finished()) {
                arrived.extend(log.take().unwrap());
            }
            added.extend(writers.into_iter().flat_map(|writer| writer.join().unwrap()));
        });
        arrived.extend(log.take().unwrap());
        let mut arrived = arrived.as_chunks::<4>().0.to_vec();
        arrived.sort_unstable();
        assert!(!added.is_empty() && arrived == added);
    }
}
