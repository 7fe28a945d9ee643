//! Holds back a slow action that lists a directory of `/obj`, or the sub-make above it, until the listing is likely to be one
//! for which its result is stored.
//!
//! Its result is stored only if nothing is written there while it runs, and is found only if the listing is the same
//! again. When most sub-makes are taken from an earlier plan, the one listing that comes back is the one after all of
//! them. The wait changes only the order of jobs, within what make allows.

use std::fs::File;
use std::io::Write;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use kbh_store::Digest;

use crate::cache::Cache;
use crate::exec::executor::Executor;
use crate::model::fact::Observation;
use crate::model::graph::Step;
use crate::model::record::Record;

/// A quicker action is not worth the wait.
const SLOW: Duration = Duration::from_secs(2);
/// The other jobs count as done once they have neither run nor written anything for this long.
const LULL: Duration = Duration::from_millis(500);
/// If they take longer than this, they have real work, and the action should run beside that.
const LONGEST_WAIT: Duration = Duration::from_secs(4);

/// An action of the earlier plan that took long, and listed a directory in which other jobs write.
pub(super) struct SlowLister {
    step: Step,
    /// It has been waited for in vain, and is not held back again.
    is_given_up: AtomicBool,
}

impl SlowLister {
    pub(super) fn of(step: &Step) -> Option<Self> {
        let is_slow = u128::from(step.milliseconds) >= SLOW.as_millis();
        (is_slow && !step.lists.is_empty() && !step.is_driver)
            .then(|| Self { step: step.clone(), is_given_up: false.into() })
    }

    /// Waits until the listings are those of one of the action's stored results, or the other jobs have nothing more to do.
    /// `tokens` is the writing end of make's jobserver.
    pub(super) fn wait(&self, executor: &Executor<'_>, tokens: Option<&File>) {
        let (view, start, stored) = (executor.view(), Instant::now(), self.stored_listings(executor.cache()));
        let (mut mark, mut quiet_since) = (view.stage().mark(), start);
        let is_over = || {
            self.is_given_up.load(Relaxed)
                || stored.iter().any(|listings| listings.iter().all(|seen| view.holds(seen)))
        };
        if let Some(mut tokens) = tokens.filter(|_| !is_over()) {
            // The action has one of make's tokens, and would keep a core idle. The new one need not be taken back, since the
            // job slots limit what runs.
            let is_given = tokens.write_all(b"+").is_ok();
            tracing::debug!(is_given, "make gets another token while an action waits for its listing");
        }
        while !is_over() {
            std::thread::sleep(LULL / 50);
            let now = view.stage().mark();
            if now != mark || executor.session().is_executing() {
                (mark, quiet_since) = (now, Instant::now());
            }
            self.is_given_up
                .fetch_or(quiet_since.elapsed() >= LULL || start.elapsed() >= LONGEST_WAIT, Relaxed);
        }
    }

    /// Returns what the action found in the shared directories, for each result that the store has of it.
    fn stored_listings(&self, cache: &Cache<'_>) -> Vec<Vec<Observation>> {
        let load = |blob: Digest| Record::load(cache.store(), &blob);
        let own = self.step.actions.first().and_then(|action| load(action.record?));
        let records = own.into_iter().flat_map(|own| cache.candidates(&own.command)).filter_map(load);
        let listings =
            |record: Record| record.observations.into_iter().filter(|seen| self.step.is_shared_listing(seen));
        records
            .map(|record| Vec::from_iter(listings(record)))
            .filter(|listings| !listings.is_empty())
            .collect()
    }
}
