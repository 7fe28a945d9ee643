//! Holds back a slow action that lists a folder of `/obj`, until the other jobs have nothing more to do.
//!
//! Its result is stored only if nothing is written there while it runs, and is found only if the listing is the same
//! again. When most sub-makes are taken from an earlier plan, the one listing that comes back is the one after all of
//! them. The wait changes only the order of jobs, within what make allows.

use std::time::{Duration, Instant};

use crate::exec::executor::Executor;

/// A quicker action is not worth the wait.
pub(super) const SLOW: Duration = Duration::from_secs(2);
/// The other jobs count as done once they have neither run nor written anything for this long.
const LULL: Duration = Duration::from_millis(500);
/// If they take longer than this, they have real work, and the action should run beside that.
const LONGEST_WAIT: Duration = Duration::from_secs(4);

pub(super) fn wait(executor: &Executor<'_>) {
    let (stage, start) = (executor.view().stage(), Instant::now());
    let (mut mark, mut quiet_since) = (stage.mark(), start);
    while quiet_since.elapsed() < LULL && start.elapsed() < LONGEST_WAIT {
        std::thread::sleep(LULL / 20);
        let now = stage.mark();
        if now != mark || executor.session().is_executing() {
            (mark, quiet_since) = (now, Instant::now());
        }
    }
}
