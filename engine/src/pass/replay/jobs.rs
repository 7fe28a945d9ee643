//! Runs jobs on threads of their own, and hands their results to the one thread that waits for them.

use std::io;
use std::panic::{self, AssertUnwindSafe};
use std::sync::mpsc;
use std::thread;

pub(super) struct Jobs<'scope, 'env, T> {
    threads: &'scope thread::Scope<'scope, 'env>,
    sender: mpsc::Sender<thread::Result<T>>,
    results: mpsc::Receiver<thread::Result<T>>,
    running: usize,
}

impl<'scope, 'env, T: Send + 'scope> Jobs<'scope, 'env, T> {
    pub(super) fn new(threads: &'scope thread::Scope<'scope, 'env>) -> Self {
        let (sender, results) = mpsc::channel();
        Self { threads, sender, results, running: 0 }
    }

    /// Returns how many jobs have been started and not yet waited for.
    pub(super) fn running(&self) -> usize {
        self.running
    }

    pub(super) fn start(&mut self, job: impl FnOnce() -> T + Send + 'scope) -> io::Result<()> {
        let sender = self.sender.clone();
        // A panic must be sent too. `self.sender` keeps the channel open, so `wait` would never notice it.
        let work = move || drop(sender.send(panic::catch_unwind(AssertUnwindSafe(job))));
        thread::Builder::new().spawn_scoped(self.threads, work)?;
        self.running += 1;
        Ok(())
    }

    /// Waits for the next job to end, and returns `None` if none is running. If that job panicked, so does this.
    pub(super) fn wait(&mut self) -> Option<T> {
        self.running = self.running.checked_sub(1)?;
        Some(self.results.recv().ok()?.unwrap_or_else(|panic| panic::resume_unwind(panic)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_in_a_job_reaches_the_thread_that_waits() {
        let (sender, outcome) = mpsc::channel();
        thread::spawn(move || {
            let wait_for_all = || {
                thread::scope(|threads| {
                    let mut jobs = Jobs::new(threads);
                    jobs.start(|| ()).unwrap();
                    jobs.start(|| panic!("broken job")).unwrap();
                    while jobs.wait().is_some() {}
                })
            };
            sender.send(panic::catch_unwind(wait_for_all)).unwrap();
        });
        // The deadline only turns a hang into a failure.
        let panic = outcome.recv_timeout(std::time::Duration::from_secs(60)).expect("it hangs").unwrap_err();
        assert_eq!(panic.downcast_ref(), Some(&"broken job"));
    }
}
