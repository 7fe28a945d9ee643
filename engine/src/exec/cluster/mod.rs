//! Compiles on a cluster.
//!
//! The Remote Execution API wants the inputs declared in advance, but kbh learns them only by observing.
//! So the inputs are guessed, and the command is traced on the worker. If all that it observed there holds
//! here, its accesses go through the recorder as those of a local command would. A wrong guess costs
//! another attempt, and never gives a wrong result.

mod guess;
mod program;
mod takeover;
pub(crate) mod worker;

use std::time::Instant;

use bstr::BString;
use kbh_rules::command::Kind;
use kbh_rules::limits;
use kbh_sandbox::Access;
use kbh_store::Digest;
use kbh_store::remote::{Cluster, Input, Job, Ticket};

use crate::exec::cluster::guess::Guess;
use crate::exec::cluster::takeover::Winner;
use crate::exec::cluster::worker::{NotedAccess, WorkerReport};
use crate::exec::executor::{Attempt, ExecContext};
use crate::exec::finish::Ended;
use crate::exec::local::{self, Takeover};
use crate::model::codec;
use crate::model::error::Result;
use crate::model::fact::{Fact, Node, Observation};
use crate::model::path::ViewPath;
use crate::model::privacy::Privacy;
use crate::model::request::{Origin, Task};
use crate::trace::recorder::Recorder;
use crate::trace::witness::Witness;
use crate::view::View;

const ATTEMPTS: usize = 3;

/// What became of a command that was offered to the cluster.
pub(super) enum RemoteRun<'a> {
    Accepted(Box<Ended<'a>>),
    /// The cluster was slow, and an idle core here has done the work.
    TakenOver(Box<Attempt<Ended<'a>>>),
    /// There is no cluster, the command is no compile, it failed there, or its inputs could not be sent.
    RunHere,
}

pub(super) fn run<'a>(context: ExecContext<'a>, task: Task<'_>) -> Result<RemoteRun<'a>> {
    let (executor, view) = (context.executor, context.executor.view());
    let Some(cluster) = executor.session().servers.cluster.as_ref().filter(|cluster| cluster.is_up()) else {
        return Ok(RemoteRun::RunHere);
    };
    if !may_send(context, task) {
        return Ok(RemoteRun::RunHere);
    }
    if let Some(slot) = cluster.is_congested().then(|| executor.session().idle_slot()).flatten() {
        let attempt = local::take_over(context, task, Takeover { slot, cancellation: None })?;
        return Ok(RemoteRun::TakenOver(Box::new(attempt)));
    }
    let mut guess = Guess::new(context, task)?;
    let _slot = executor.session().remote_slot();
    for _ in 0..ATTEMPTS {
        // To begin brings the stage's directory up to date, and the inputs are read from there.
        let start = Instant::now();
        context.begin(task)?.finish(context.drivers)?;
        let send = |ticket: &Ticket| send(context, task, cluster, &guess, ticket);
        let winner = takeover::race(context, task, cluster, send, |report| is_usable(view, report));
        executor.cache().report_warnings();
        let report = match winner? {
            Winner::Here(attempt) => return Ok(RemoteRun::TakenOver(attempt)),
            Winner::Cluster(None) => break,
            Winner::Cluster(Some(report)) => report,
        };
        // The report is checked only now, so that the recorder sees any write that comes after the check.
        let recorder = context.begin(task)?;
        if is_usable(view, &report) {
            executor.reporter().executing(task.command.text());
            return accept(view, report, recorder, start).map(|ended| RemoteRun::Accepted(Box::new(ended)));
        }
        recorder.finish(context.drivers)?;
        let wrong = Vec::from_iter(report.observations.into_iter().filter(|seen| !holds(view, seen)));
        tracing::debug!(
            target = %task.request.target, status = report.status, doubt = report.doubt, wrong_inputs = wrong.len(),
            first = ?wrong.first().map(|seen| &seen.0), "the cluster's result was refused"
        );
        if wrong.is_empty() || !guess.learn(&wrong) {
            break;
        }
    }
    Ok(RemoteRun::RunHere)
}

/// Says whether the task is a compile that would come out on a worker as it does here.
fn may_send(context: ExecContext<'_>, task: Task<'_>) -> bool {
    matches!(task.request.describe(task.command).0, Kind::Compile | Kind::Assemble | Kind::Genksyms)
        && task.request.origin == Origin::Recipe
        && context.privacy_of(task.environment) == Privacy::Open
        // A worker has its own processor and its own `/tmp`, and gives the inputs modes of its own.
        && (task.ignores_attributes() || task.command.is_plain_rustc())
        && !task.asks_for_native()
        && !kbh_rules::command::names_private_folder(task.command.text())
        && context.executor.view().node(kbh_sandbox::SHOWN_TMP.as_bytes()) == Node::Absent
}

/// Says whether a worker's result is the one that the command would have here and now.
fn is_usable(view: &View<'_>, report: &WorkerReport) -> bool {
    // A file that the command appends to keeps its mode, of which the worker knows only whether it is executable.
    let has_usual_mode = |path: &ViewPath| {
        view.stage().node(path).1.is_none_or(|file| matches!(file.mode & 0o7777, 0o644 | 0o755))
    };
    report.status == 0
        && report.doubt.is_none()
        && report.outputs.iter().all(|(path, _)| has_usual_mode(path))
        && report.observations.iter().all(|seen| holds(view, seen))
}

fn send(
    context: ExecContext<'_>,
    task: Task<'_>,
    cluster: &Cluster,
    guess: &Guess<'_>,
    ticket: &Ticket,
) -> Option<WorkerReport> {
    let store = context.executor.cache().store();
    let own = program::own().map_err(|why| cluster.give_up(why)).ok()?;
    let order = codec::encode(&task.request.for_sandbox(task.environment, &[]));
    let (mut inputs, order_digest) = (guess.inputs(), Digest::of(&order));
    inputs.extend(own.inputs.iter().cloned());
    inputs.insert(worker::ORDER.into(), Input::File { digest: order_digest, executable: false });
    let read = |digest: &Digest| {
        if *digest == order_digest {
            Some(order.clone())
        } else {
            own.read(digest).or_else(|| guess.read(digest))
        }
    };
    let job = Job { arguments: &own.arguments, inputs: &inputs, read: &read, output: worker::REPORT };
    let bytes = cluster.run_with(store, &job, ticket)?;
    let report = WorkerReport::decode(&bytes)
        .filter(|report| report.log.pieces().map(|(_, text)| text.len()).sum::<usize>() <= limits::OUTPUT);
    report.ok_or_else(|| cluster.give_up("its worker's report is malformed")).ok()
}

/// Says whether an observation from the worker holds here. Links were sent with relative targets, so they
/// are compared in that form.
fn holds(view: &View<'_>, seen: &Observation) -> bool {
    match (&seen.1, view.node(&seen.0)) {
        (Fact::Link(there), Node::Link(here)) => *there == guess::relative(&seen.0, &here),
        _ => view.holds(seen),
    }
}

/// Records the worker's accesses as if they had been made here, and puts its outputs in the stage.
fn accept<'a>(
    view: &'a View<'a>,
    report: WorkerReport,
    mut recorder: Recorder<'a>,
    start: Instant,
) -> Result<Ended<'a>> {
    for noted in &report.accesses {
        recorder.access(Access { kind: noted.kind, path: &noted.path, follow: noted.follow }, noted);
    }
    // An output is taken only at a path where the command was seen to write, since the recorder looks
    // nowhere else.
    let outputs = report.outputs.iter().filter(|(path, _)| recorder.has_written_to(path));
    outputs.into_iter().try_for_each(|(path, output)| place(view, path, output))?;
    let WorkerReport { status, log, milliseconds, peak_kilobytes, .. } = report;
    Ok(Ended {
        recorder,
        status,
        log,
        start,
        milliseconds,
        peak_kilobytes,
        is_remote: true,
        trouble: None,
        left_temporaries: false,
    })
}

fn place(view: &View<'_>, path: &ViewPath, output: &worker::WorkerOutput) -> Result<()> {
    match output {
        worker::WorkerOutput::Nothing => view.stage().write(path, None),
        worker::WorkerOutput::Folder => view.stage().write_directory(path),
        worker::WorkerOutput::File { mode, content } => view.stage().write(path, Some((content, *mode))),
    }
}

impl Witness for NotedAccess {
    fn program(&self) -> Vec<u8> {
        self.program.to_vec()
    }

    fn arguments(&self) -> Vec<Vec<u8>> {
        self.arguments.iter().map(|word: &BString| word.to_vec()).collect()
    }

    /// A command that makes a link is not accepted from a worker, so the links that it finds are those of
    /// the view.
    fn read_link(&self, view: &View<'_>, path: &[u8]) -> Option<Vec<u8>> {
        view.link(path)
    }
}
