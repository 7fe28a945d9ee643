//! Lets an idle core here try a job that the cluster is slow with. The first result wins.

use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use kbh_store::remote::{Cluster, Ticket};

use crate::exec::cluster::worker::WorkerReport;
use crate::exec::executor::{Attempt, ExecContext};
use crate::exec::finish::Ended;
use crate::exec::local::{self, Takeover};
use crate::model::error::Result;
use crate::model::request::Task;

/// How often a job that waits for the cluster looks for an idle core.
const LOOK: Duration = Duration::from_millis(50);

pub(super) enum Winner<'a> {
    /// The cluster has answered, with a report or without one. Nothing remains of a try here.
    Cluster(Option<WorkerReport>),
    Here(Box<Attempt<Ended<'a>>>),
}

/// Has `send` run the task on the cluster. A try here is stopped only for a report of which `is_usable` holds.
pub(super) fn race<'a>(
    context: ExecContext<'a>,
    task: Task<'_>,
    cluster: &Cluster,
    send: impl Fn(&Ticket) -> Option<WorkerReport> + Sync,
    is_usable: impl Fn(&WorkerReport) -> bool + Sync,
) -> Result<Winner<'a>> {
    let (ticket, is_outrun, (sender, answers)) = (Ticket::default(), AtomicBool::new(false), mpsc::channel());
    let cancellation =
        rustix::event::eventfd(0, rustix::event::EventfdFlags::CLOEXEC).map_err(kbh_sandbox::Error::from)?;
    let ask = |sender: mpsc::Sender<_>| {
        let report = send(&ticket);
        if report.as_ref().is_some_and(&is_usable) {
            is_outrun.store(true, SeqCst);
            let _ = rustix::io::write(&cancellation, &1_u64.to_ne_bytes());
        }
        let _ = sender.send(report);
    };
    std::thread::scope(|threads| {
        std::thread::Builder::new()
            .spawn_scoped(threads, || ask(sender))
            .map_err(kbh_sandbox::Error::from)?;
        let slot = loop {
            match answers.recv_timeout(LOOK) {
                Err(RecvTimeoutError::Timeout) => {}
                answer => return Ok(Winner::Cluster(answer.ok().flatten())),
            }
            if let Some(slot) =
                cluster.is_overdue(&ticket).then(|| context.executor.session().idle_slot()).flatten()
            {
                break slot;
            }
        };
        tracing::debug!(target = %task.request.target, "the cluster is slow, so an idle core tries it too");
        match local::take_over(context, task, Takeover { slot, cancellation: Some(cancellation.as_fd()) }) {
            Ok(Attempt::Finished(ended)) if is_outrun.load(SeqCst) => {
                ended.recorder.abandon()?;
                Ok(Winner::Cluster(answers.recv().ok().flatten()))
            }
            here => {
                cluster.withdraw(&ticket);
                here.map(Box::new).map(Winner::Here)
            }
        }
    })
}
