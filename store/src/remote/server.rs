//! A server's address and credentials, and whether it is still worth asking.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::Serialize;

use super::folder::Folder;
use super::grpc::Grpc;
use super::{Backend, Fault};

/// Lookups that take longer than this on average cost more than most actions do.
const SLOW: Duration = Duration::from_millis(500);

/// How to talk to a server. It does not implement `Debug`, so that the token cannot be printed by
/// accident.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Access {
    pub instance: String,
    pub token: Option<String>,
    /// The certificate of the authority that signed the server's, as PEM. Without it, the system's
    /// authorities are used.
    pub authority: Option<Vec<u8>>,
    /// A certificate and its key, as PEM.
    pub identity: Option<(Vec<u8>, Vec<u8>)>,
    /// How long one request may take, apart from the time for its bytes.
    pub timeout: Duration,
}

#[derive(Debug, Default, Serialize)]
pub struct Traffic {
    pub round_trips: AtomicU64,
    /// Bytes are counted as they travel, so they are compressed where the server offers that.
    pub downloaded_bytes: AtomicU64,
    pub uploaded_bytes: AtomicU64,
    /// Results and graphs that no trusted key had signed.
    pub untrusted: AtomicU64,
}

pub struct Server {
    url: String,
    transport: Transport,
    pub(super) traffic: Arc<Traffic>,
    timeout: Duration,
    is_down: AtomicBool,
    has_warned: AtomicBool,
    warnings: Mutex<Vec<String>>,
    /// How many lookups there were, and how long they took.
    lookups: Mutex<(u32, Duration)>,
}

enum Transport {
    Grpc(Box<Grpc>),
    Folder(Folder),
}

impl Server {
    /// Checks the arguments, and says in the error what is wrong with them. It connects only when it is
    /// first asked something.
    pub fn new(url: &OsStr, access: Access, traffic: Arc<Traffic>) -> Result<Self, String> {
        let timeout = access.timeout;
        let transport = match url.as_bytes().strip_prefix(b"file://") {
            Some(path) => {
                Transport::Folder(Folder::new(Path::new(OsStr::from_bytes(path)), &access, traffic.clone())?)
            }
            None => Transport::Grpc(
                Grpc::new(url.to_str().ok_or("it is not UTF-8")?, access, traffic.clone())?.into(),
            ),
        };
        let (is_down, has_warned, warnings, lookups) = Default::default();
        Ok(Self {
            url: url.display().to_string(),
            transport,
            traffic,
            timeout,
            is_down,
            has_warned,
            warnings,
            lookups,
        })
    }

    pub fn is_up(&self) -> bool {
        !self.is_down.load(Relaxed)
    }

    /// Takes the warnings that have not been taken yet.
    pub fn warnings(&self) -> Vec<String> {
        std::mem::take(&mut self.warnings.lock())
    }

    /// Ends the requests in flight, without a warning.
    pub fn stop(&self) {
        self.has_warned.store(true, Relaxed);
        self.is_down.store(true, Relaxed);
        match &self.transport {
            Transport::Grpc(grpc) => grpc.stop(),
            Transport::Folder(folder) => folder.stop(),
        }
    }

    pub(super) fn backend(&self) -> &dyn Backend {
        match &self.transport {
            Transport::Grpc(grpc) => &**grpc,
            Transport::Folder(folder) => folder,
        }
    }

    pub(super) fn grpc(&self) -> Option<&Grpc> {
        if let Transport::Grpc(grpc) = &self.transport { Some(grpc) } else { None }
    }

    /// Does `work` with the server. Returns `None` if the server has been given up, now or before.
    pub(super) fn ask<T>(&self, work: impl FnOnce(&dyn Backend) -> Result<T, Fault>) -> Option<T> {
        let answer = self.is_up().then(|| work(self.backend()))?;
        answer.map_err(|fault| (self.complain(&fault, "going on without it"), self.stop())).ok()
    }

    /// Gives up a server that stays within each deadline, and is still too slow to be of use.
    pub(super) fn timed<T>(&self, lookup: impl FnOnce() -> Result<T, Fault>) -> Result<T, Fault> {
        let start = Instant::now();
        let answer = lookup()?;
        let (count, total) = &mut *self.lookups.lock();
        (*count, *total) = (count.saturating_add(1), *total + start.elapsed());
        if *total > self.timeout && *total / *count > SLOW {
            return Err(format!("it is too slow, at {:.1?} for a lookup", *total / *count));
        }
        Ok(answer)
    }

    /// Adds a warning. Only the first fault is reported, since the rest mostly follow from it.
    pub(super) fn complain(&self, fault: &str, consequence: &str) {
        if !self.has_warned.swap(true, Relaxed) {
            self.warn(&format!("{fault}; {consequence}"));
        }
    }

    pub(super) fn warn(&self, text: &str) {
        // Part of it is the server's own text, which must not reach the terminal's controls.
        let text: String = text.chars().map(|c| if c.is_control() { ' ' } else { c }).take(1000).collect();
        self.warnings.lock().push(format!("{}: {text}", self.url));
    }
}
