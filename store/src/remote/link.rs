//! What all requests to one server share: deadlines, retries, the count of traffic, and the way to stop.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use serde::Serialize;
use tokio::runtime::Runtime;
use tokio::sync::watch;

use super::{Access, Fault};

/// The slowest link, in bytes a second, that the deadlines allow for. The requests in flight share it.
const SLOWEST_RATE: f64 = (256 << 10) as f64;
/// A request that moves fewer bytes than this gets no time for them.
const SMALL_REQUEST: u64 = 64 << 10;
/// How often a deadline is checked.
pub(crate) const GLANCE: Duration = Duration::from_millis(50);
const ATTEMPTS: u32 = 4;
const FIRST_PAUSE: Duration = Duration::from_millis(100);

#[derive(Debug, Default, Serialize)]
pub struct Traffic {
    pub round_trips: AtomicU64,
    /// Bytes are counted as they travel, so they are compressed where the server offers that.
    pub downloaded_bytes: AtomicU64,
    pub uploaded_bytes: AtomicU64,
    /// Results and graphs that no trusted key had signed.
    pub untrusted: AtomicU64,
}

pub(crate) struct Link {
    pub(crate) timeout: Duration,
    pub(crate) traffic: Arc<Traffic>,
    secrets: Vec<String>,
    /// How many requests that are not small are in flight.
    transfers: AtomicU32,
    has_answered: AtomicBool,
    stopped: watch::Sender<bool>,
    runtime: OnceLock<Result<Runtime, Fault>>,
}

/// The time that one request has: first what its bytes need at its share of the slowest link, and then its patience.
pub(crate) struct Deadline<'a> {
    /// It is present if the request counts among the link's transfers.
    transfers: Option<&'a AtomicU32>,
    bytes_left: f64,
    start: Instant,
    /// The time up to which the bytes have been counted off. Once none are left, the patience runs from here.
    counted: Instant,
    patience: Duration,
}

impl Link {
    pub(crate) fn new(access: &Access, traffic: Arc<Traffic>) -> Self {
        let (timeout, secrets) = (access.timeout, access.secrets());
        Self {
            timeout,
            traffic,
            secrets,
            transfers: Default::default(),
            has_answered: Default::default(),
            stopped: Default::default(),
            runtime: Default::default(),
        }
    }

    /// Ends the requests in flight, and makes all later ones fail.
    pub(crate) fn stop(&self) {
        self.stopped.send_replace(true);
    }

    pub(crate) fn is_stopped(&self) -> bool {
        *self.stopped.borrow()
    }

    /// Says whether a small request has the link to itself, so that its time tells of the server.
    pub(crate) fn is_idle(&self) -> bool {
        self.transfers.load(Relaxed) == 0
    }

    pub(crate) fn has_answered(&self) -> bool {
        self.has_answered.load(Relaxed)
    }

    /// Removes the credentials from a server's message, since a server may quote what it was sent.
    pub(crate) fn without_secrets(&self, text: &str) -> String {
        self.secrets.iter().fold(text.into(), |text, secret| text.replace(secret, "[secret]"))
    }

    /// Starts the clock for a request that moves `bytes`.
    pub(crate) fn deadline(&self, patience: Duration, bytes: u64) -> Deadline<'_> {
        let (transfers, start) = ((bytes >= SMALL_REQUEST).then_some(&self.transfers), Instant::now());
        transfers.inspect(|count| _ = count.fetch_add(1, Relaxed));
        Deadline { transfers, bytes_left: bytes as f64, start, counted: start, patience }
    }

    /// Makes a request that moves `bytes`, and again after a pause if its failure may pass.
    pub(crate) fn call<T>(
        &self,
        patience: Duration,
        bytes: u64,
        request: impl AsyncFn() -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let attempts = async {
            let mut attempt = 1;
            loop {
                self.traffic.round_trips.fetch_add(1, Relaxed);
                let answer = self.deadline(patience, bytes).limit(request()).await.flatten();
                if attempt == ATTEMPTS || !answer.as_ref().is_err_and(|fault| fault.may_pass) {
                    return answer.inspect(|_| self.has_answered.store(true, Relaxed));
                }
                // The pause is a little longer by a random amount, so that many clients do not all come
                // back at once.
                tokio::time::sleep((FIRST_PAUSE * (1 << (attempt - 1))).mul_f32(1.0 + fastrand::f32())).await;
                attempt += 1;
            }
        };
        let mut stopped = self.stopped.subscribe();
        self.runtime()?.block_on(async {
            tokio::select! {
                biased;
                _ = stopped.wait_for(|&stopped| stopped) => Err("it was given up".into()),
                result = attempts => result,
            }
        })
    }

    /// Waits for the next piece of a long download, which has at most `bytes`. That notices a dead server sooner than the
    /// deadline for the whole would.
    pub(crate) async fn unless_stalled<T>(
        &self,
        bytes: u64,
        piece: impl Future<Output = T>,
    ) -> Result<T, Fault> {
        self.deadline(self.timeout, bytes).limit(piece).await
    }

    fn runtime(&self) -> Result<&Runtime, Fault> {
        let start = || {
            let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build();
            runtime.map_err(|error| format!("no thread can be started for it: {error}").into())
        };
        self.runtime.get_or_init(start).as_ref().map_err(Fault::clone)
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        // Dropping the runtime would otherwise wait for a name lookup that may never end.
        self.runtime.take().into_iter().flatten().for_each(Runtime::shutdown_background);
    }
}

impl Deadline<'_> {
    /// Returns an error once the time is up. It must be called every [`GLANCE`], because the request's share of the link changes.
    pub(crate) fn check(&mut self) -> Result<(), Fault> {
        if let Some(transfers) = self.transfers.filter(|_| self.bytes_left > 0.0) {
            let seconds = std::mem::replace(&mut self.counted, Instant::now()).elapsed().as_secs_f64();
            self.bytes_left -= seconds * SLOWEST_RATE / f64::from(transfers.load(Relaxed));
        } else if self.counted.elapsed() >= self.patience {
            return Err(
                format!("it gave no answer in {:.0?}", self.counted - self.start + self.patience).into()
            );
        }
        Ok(())
    }

    async fn limit<T>(mut self, work: impl Future<Output = T>) -> Result<T, Fault> {
        let mut work = std::pin::pin!(work);
        loop {
            match tokio::time::timeout(GLANCE, &mut work).await {
                Ok(done) => return Ok(done),
                Err(_) => self.check()?,
            }
        }
    }
}

impl Drop for Deadline<'_> {
    fn drop(&mut self) {
        self.transfers.inspect(|count| _ = count.fetch_sub(1, Relaxed));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn transfers_share_the_slowest_link() {
        let link = Link::new(&Access::default(), Arc::default());
        let bytes_left_after_four_seconds = || {
            let mut deadline = link.deadline(Duration::ZERO, 1 << 20);
            deadline.counted -= Duration::from_secs(4);
            deadline.check().unwrap();
            deadline.bytes_left
        };
        assert!(bytes_left_after_four_seconds() <= 0.0);
        let others = [1 << 20; 7].map(|bytes| link.deadline(Duration::ZERO, bytes));
        assert!(bytes_left_after_four_seconds() > f64::from(1 << 19));
        drop(others);
        assert!(link.is_idle());
    }
}
