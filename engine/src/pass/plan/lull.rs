//! Holds back a slow action that lists a directory of `/obj`, until that listing is likely to be found in the store.
//!
//! Its result is stored only if nothing is written there while it runs, and is found only if the listing is the same
//! again. When most sub-makes are taken from an earlier plan, the one listing that comes back is the one after all of
//! them. The wait changes only the order of jobs, within what make allows.

use std::fs::File;
use std::io::Write;
use std::time::{Duration, Instant};

use crate::exec::executor::Executor;
use crate::model::fact::Observation;

/// A quicker action is not worth the wait.
pub(super) const SLOW: Duration = Duration::from_secs(2);
/// The other jobs count as done once they have neither run nor written anything for this long.
const LULL: Duration = Duration::from_millis(500);
/// If they take longer than this, they have real work, and the action should run beside that.
const LONGEST_WAIT: Duration = Duration::from_secs(4);

/// Waits until the `listings` of the action's stored result hold again, or the other jobs have nothing more to do.
/// `tokens` is the writing end of make's jobserver.
pub(super) fn wait(executor: &Executor<'_>, listings: &[&Observation], tokens: Option<&File>) {
    let (view, start) = (executor.view(), Instant::now());
    let (mut mark, mut quiet_since) = (view.stage().mark(), start);
    let is_as_before = || !listings.is_empty() && listings.iter().all(|listing| view.holds(listing));
    if let Some(mut tokens) = tokens.filter(|_| !is_as_before()) {
        // The action has one of make's tokens, and would keep a core idle. The new one need not be taken back, since the
        // job slots limit what runs.
        let is_given = tokens.write_all(b"+").is_ok();
        tracing::debug!(is_given, "make gets another token while an action waits for its listing");
    }
    while !is_as_before() && quiet_since.elapsed() < LULL && start.elapsed() < LONGEST_WAIT {
        std::thread::sleep(LULL / 50);
        let now = view.stage().mark();
        if now != mark || executor.session().is_executing() {
            (mark, quiet_since) = (now, Instant::now());
        }
    }
}
