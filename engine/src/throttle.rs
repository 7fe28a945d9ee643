//! Holds jobs back as make would: while the machine's load is high, or while the make that started kbh has no
//! token to spare.

use std::fs::File;
use std::io::{Read, Write};

/// What must allow each job but the first.
#[derive(Default)]
#[non_exhaustive]
pub struct Throttle {
    /// The load average from which no further job is started, as with `make -l`.
    pub load: Option<f64>,
    /// The pipe of a parent's jobserver, open for reading and writing. It must not block.
    pub job_server: Option<File>,
}

impl Throttle {
    /// Says whether there is anything to ask.
    pub(crate) fn is_active(&self) -> bool {
        self.load.is_some() || self.job_server.is_some()
    }

    /// Asks to start one more job. Returns the token that must be given back afterwards, or `None` for "not now".
    pub(crate) fn take(&self) -> Option<u8> {
        let load = || std::fs::read_to_string("/proc/loadavg").ok()?.split(' ').next()?.parse::<f64>().ok();
        if self.load.is_some_and(|limit| load().is_some_and(|now| now >= limit)) {
            return None;
        }
        let mut token = [0];
        self.job_server
            .as_ref()
            .is_none_or(|mut pipe| matches!(pipe.read(&mut token), Ok(1)))
            .then_some(token[0])
    }

    pub(crate) fn give_back(&self, token: u8) {
        // If the parent has gone, nobody misses the token.
        let _ = self.job_server.as_ref().map(|mut pipe| pipe.write_all(&[token]));
    }
}
