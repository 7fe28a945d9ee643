//! Tells from `stat` alone whether a file can have changed.

use std::fs::Metadata;
use std::hash::Hash;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use rustix::fs::{AtFlags, StatxFlags, StatxTimestamp};
use rustix::time::{ClockId, clock_gettime};

const SECOND: i64 = 1_000_000_000;

/// What `stat` says of a file, with times in nanoseconds. It has the change time because, unlike the
/// modification time, that cannot be set back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Fingerprint {
    pub(crate) device: u64,
    pub(crate) inode: u64,
    pub(crate) size: u64,
    pub(crate) modified: i64,
    pub(crate) changed: i64,
}

impl Fingerprint {
    pub(crate) fn of(meta: &Metadata) -> Self {
        Self {
            device: meta.dev(),
            inode: meta.ino(),
            size: meta.size(),
            modified: nanoseconds(meta.mtime(), meta.mtime_nsec()),
            changed: nanoseconds(meta.ctime(), meta.ctime_nsec()),
        }
    }

    pub(crate) fn at(path: &Path) -> Option<Self> {
        path.symlink_metadata().ok().as_ref().map(Self::of)
    }

    /// Is like [`Self::at`], for a `path` that is relative to the open `directory`.
    pub(crate) fn within(directory: impl AsFd, path: &[u8]) -> Option<Self> {
        let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::EMPTY_PATH;
        let status = rustix::fs::statx(directory, path, flags, StatxFlags::BASIC_STATS).ok()?;
        let time = |time: StatxTimestamp| nanoseconds(time.tv_sec, time.tv_nsec.into());
        Some(Self {
            device: rustix::fs::makedev(status.stx_dev_major, status.stx_dev_minor),
            inode: status.stx_ino,
            size: status.stx_size,
            modified: time(status.stx_mtime),
            changed: time(status.stx_ctime),
        })
    }

    /// Says whether the two are equal except for the change time, which moves when a hard link is made or
    /// removed.
    pub(crate) fn same_but_for_links(&self, other: &Self) -> bool {
        *self == Self { changed: self.changed, ..*other }
    }

    /// Says whether the file is old enough that any change from `tick` on is sure to give another
    /// fingerprint.
    pub(crate) fn predates(&self, tick: Tick) -> bool {
        // A time in whole seconds suggests a file system that keeps nothing finer, and FAT keeps only
        // every second one.
        let granularity = if self.changed % SECOND == 0 { 2 * SECOND } else { 0 };
        self.changed.saturating_add(granularity) < tick.0
    }

    /// Says whether the file may have changed since `tick`. A time that is far in the future comes from
    /// another machine's clock, and does not count.
    pub(crate) fn is_since(&self, tick: Tick) -> bool {
        !self.predates(tick) && self.changed < Tick::now().0 + 60 * SECOND
    }
}

/// A reading of the coarse clock that file times come from.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tick(i64);

impl Tick {
    pub(crate) fn now() -> Self {
        Self(read(ClockId::RealtimeCoarse))
    }

    pub(crate) fn nanoseconds(self) -> i64 {
        self.0
    }

    /// Waits, a few milliseconds at most, for a tick that is later than the time of every file written so
    /// far.
    pub(crate) fn next() -> Self {
        let start = read(ClockId::Realtime);
        for _ in 0..100 {
            if Self::now().0 > start {
                break;
            }
            std::thread::sleep(Duration::from_micros(500));
        }
        Self::now()
    }
}

/// Sets the modification time of `host`, and not of a link's target, in nanoseconds. `None` means now.
pub(crate) fn set_time(host: &Path, time: Option<i64>) -> std::io::Result<()> {
    use rustix::fs::{CWD, Timespec, Timestamps, UTIME_NOW};
    let exact = |time: i64| Timespec { tv_sec: time.div_euclid(SECOND), tv_nsec: time.rem_euclid(SECOND) };
    let time = time.map_or(Timespec { tv_sec: 0, tv_nsec: UTIME_NOW }, exact);
    let times = Timestamps { last_access: time, last_modification: time };
    Ok(rustix::fs::utimensat(CWD, host, &times, AtFlags::SYMLINK_NOFOLLOW)?)
}

fn read(clock: ClockId) -> i64 {
    let time = clock_gettime(clock);
    nanoseconds(time.tv_sec, time.tv_nsec)
}

fn nanoseconds(seconds: i64, rest: i64) -> i64 {
    seconds.wrapping_mul(SECOND).wrapping_add(rest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_in_whole_seconds_may_have_been_rounded_down_by_two() {
        let predates = |changed, tick| {
            Fingerprint { device: 1, inode: 1, size: 1, modified: 0, changed }.predates(Tick(tick))
        };
        assert!(!predates(10 * SECOND + 1, 10 * SECOND + 1));
        assert!(predates(10 * SECOND + 1, 10 * SECOND + 2));
        assert!(!predates(10 * SECOND, 12 * SECOND));
        assert!(predates(10 * SECOND, 12 * SECOND + 1));
    }
}
