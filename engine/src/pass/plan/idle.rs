//! Keeps the threads that have done one task, so that the next task need not start a new one.

use std::sync::mpsc;

use parking_lot::Mutex;

/// The threads that wait for another task. The list is `None` once no more tasks can come.
pub(super) struct IdleThreads<T>(Mutex<Option<Vec<mpsc::Sender<T>>>>);

/// Ends the idle threads when it is dropped. They are joined even after a panic, and would otherwise wait for ever.
pub(super) struct Dismissal<'a, T>(&'a IdleThreads<T>);

impl<T> IdleThreads<T> {
    pub(super) fn new() -> Self {
        Self(Mutex::new(Some(Vec::new())))
    }

    /// Gives `task` to an idle thread, or returns it if there is none.
    pub(super) fn hand_over(&self, task: T) -> Result<(), T> {
        let idle = self.0.lock().as_mut().and_then(Vec::pop);
        let Some(thread) = idle else { return Err(task) };
        thread.send(task).map_err(|unsent| unsent.0)
    }

    /// Makes the calling thread idle until it gets a task. Returns `None` if it is dismissed instead.
    pub(super) fn wait(&self) -> Option<T> {
        let (sender, tasks) = mpsc::channel();
        self.0.lock().as_mut()?.push(sender);
        tasks.recv().ok()
    }

    pub(super) fn dismissal(&self) -> Dismissal<'_, T> {
        Dismissal(self)
    }
}

impl<T> Drop for Dismissal<'_, T> {
    fn drop(&mut self) {
        *self.0.0.lock() = None;
    }
}
