//! Fits kbh's own use of descriptors, memory and threads to what this machine allows.

use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use kbh_rules::Problem;
use kbh_rules::command::Kind;
use rustix::process::{Resource, getrlimit, setrlimit};
use rustix::thread::{disable_transparent_huge_pages, transparent_huge_pages_are_disabled};

use crate::model::error::{Error, Result};

/// What one job takes at most, with the make that asks for it and the processes that it starts.
const DESCRIPTORS_OF_JOB: u64 = 24;
const OTHER_DESCRIPTORS: u64 = 64;

/// The threads that hash and check files get at most one in this many of the processes that the user may have.
const SHARE_OF_PROCESSES: u64 = 8;

/// Raises the limit on descriptors as far as it goes, and returns how many jobs it then allows.
pub(crate) fn most_jobs() -> usize {
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.current.max(files.maximum.map(|most| most.min(1 << 16)));
    let _ = setrlimit(Resource::Nofile, files);
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    (limit.saturating_sub(OTHER_DESCRIPTORS) / DESCRIPTORS_OF_JOB).max(1).try_into().unwrap_or(usize::MAX)
}

/// It was kbh that turned huge pages off, and not whoever started it.
static AVOIDS_HUGE_PAGES: AtomicBool = AtomicBool::new(false);

/// Turns huge pages off for kbh and its commands where asking for them would cost time.
pub(crate) fn avoid_slow_huge_pages() {
    let read = |path| std::fs::read_to_string(path).unwrap_or_default();
    let policy = read("/sys/kernel/mm/transparent_hugepage/enabled");
    if are_huge_pages_slow(&policy, &read("/sys/module/page_reporting/parameters/page_reporting_order"))
        && transparent_huge_pages_are_disabled() == Ok(false)
    {
        AVOIDS_HUGE_PAGES.store(disable_transparent_huge_pages(true).is_ok(), Relaxed);
    }
}

/// Says whether a command of this `kind` is to get the huge pages that kbh otherwise avoids. Compiles run by the hundred, so
/// each takes those that the one before has just freed. A kernel's link needs so much that its small pages would come from the
/// host too.
pub(crate) fn restores_huge_pages(kind: impl FnOnce() -> Kind) -> bool {
    use Kind::{Assemble, Compile, Genksyms, HostCompile, Link};
    AVOIDS_HUGE_PAGES.load(Relaxed) && matches!(kind(), Compile | Assemble | HostCompile | Genksyms | Link)
}

/// Says whether the machine gives huge pages only on request, and hands the free ones back to its host. Small pages mostly
/// come from fragments that it has kept. A `reporting_order` of -1, or 11 before Linux 6.2, says that it reports no pages.
fn are_huge_pages_slow(policy: &str, reporting_order: &str) -> bool {
    const ORDER_OF_HUGE_PAGE: u32 = 9;
    policy.contains("[madvise]")
        && reporting_order.trim().parse().is_ok_and(|order: u32| order <= ORDER_OF_HUGE_PAGE)
}

/// Starts the threads that hash and check files. Left to their first use, a failure to start one would be a panic.
pub(crate) fn start_threads() -> Result<()> {
    static FAILURE: OnceLock<Option<String>> = OnceLock::new();
    let start = || {
        let of_container = std::fs::read_to_string("/sys/fs/cgroup/pids.max").ok();
        let of_container = of_container.and_then(|text| text.trim().parse().ok());
        let limit = getrlimit(Resource::Nproc).current.into_iter().chain(of_container).min();
        let allowed = limit.map_or(u64::MAX, |limit| limit / SHARE_OF_PROCESSES).max(1);
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let pool = rayon::ThreadPoolBuilder::new().num_threads(allowed.min(cores as u64) as usize);
        // An error without a cause says that they have been started already.
        Some(std::error::Error::source(&pool.build_global().err()?)?.to_string())
    };
    FAILURE.get_or_init(start).as_ref().map_or(Ok(()), |why| Err(no_thread(why)))
}

pub(crate) fn no_thread(why: impl std::fmt::Display) -> Error {
    let help = "end some processes, raise `ulimit -u` or the container's limit, or lower -j";
    Error::Machine(Problem::new("cannot start a thread", why, help))
}

/// Runs `side` on a thread of its own while this one runs `main`, and returns both results.
pub(crate) fn beside<S: Send, M>(
    side: impl FnOnce() -> S + Send,
    main: impl FnOnce() -> M,
) -> Result<(S, M)> {
    std::thread::scope(|threads| {
        let side = std::thread::Builder::new().spawn_scoped(threads, side).map_err(no_thread)?;
        let main = main();
        Ok((side.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), main))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn huge_pages_are_avoided_only_where_they_are_optional_and_go_back_to_a_host() {
        let on_request = "always [madvise] never\n";
        for (order, is_slow) in [("9\n", true), ("0\n", true), ("-1\n", false), ("11\n", false), ("", false)]
        {
            assert_eq!(are_huge_pages_slow(on_request, order), is_slow, "{order}");
        }
        assert!(!are_huge_pages_slow("[always] madvise never\n", "9\n"));
    }
}
