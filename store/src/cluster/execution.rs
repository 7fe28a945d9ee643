//! Follows one job on a cluster's scheduler, from its submission to its result or its withdrawal.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bazel_remote_apis::google::longrunning::operations_client::OperationsClient;
use bazel_remote_apis::google::longrunning::{CancelOperationRequest, Operation, operation};
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::watch;
use tonic::transport::Channel;
use tonic::{Code, Status};

use crate::remote::Fault;
use crate::remote::grpc::api::capabilities_client::CapabilitiesClient;
use crate::remote::grpc::api::execution_client::ExecutionClient;
use crate::remote::grpc::api::execution_stage::Value as Stage;
use crate::remote::grpc::{Grpc, LARGEST_ANSWER, SHA256, api};

/// A job may wait and run for this many times the timeout, as long as the server shows that it is alive.
pub(super) const PATIENCE: u32 = 40;

/// The build waits no longer than this for the server to note that a job is withdrawn.
const CANCELLING: Duration = Duration::from_millis(200);

/// Lets another thread see how far a job has come, and withdraw it.
#[derive(Default)]
pub struct Ticket {
    /// When the job was submitted, and whether the server has last said that it waits for a worker.
    pub(super) submitted: Mutex<Option<(Instant, bool)>>,
    pub(super) is_withdrawn: watch::Sender<bool>,
}

/// How a job has ended, if the server as a whole is in order.
pub(super) enum Ending {
    /// A worker has run the command, which may have failed.
    Ran(Box<api::ActionResult>),
    /// The server says why the command has not run, or not to its end.
    Failed(Status),
    Withdrawn,
}

/// Submits a job and waits for it.
pub(super) fn execute(
    grpc: &Grpc,
    action: api::Digest,
    output: &str,
    ticket: &Ticket,
) -> Result<Ending, Fault> {
    let order = api::ExecuteRequest {
        instance_name: grpc.instance.clone(),
        action_digest: Some(action),
        skip_cache_lookup: true,
        digest_function: SHA256,
        inline_stderr: true,
        inline_output_files: vec![output.into()],
        ..Default::default()
    };
    let start = Instant::now();
    *ticket.submitted.lock() = Some((start, false));
    // Once the job has a name, a broken stream is taken up again rather than started over.
    let job: Mutex<Option<String>> = Mutex::default();
    let follow = async |channel| {
        let (mut client, name) =
            (ExecutionClient::new(channel).max_decoding_message_size(LARGEST_ANSWER), job.lock().clone());
        let mut updates = match name {
            Some(name) => {
                client.wait_execution(grpc.open_request(api::WaitExecutionRequest { name })).await?
            }
            None => client.execute(grpc.open_request(order.clone())).await?,
        };
        while let Some(update) = updates.get_mut().message().await? {
            *ticket.submitted.lock() = Some((start, is_queued(&update)));
            *job.lock() = Some(update.name).filter(|name| !update.done && !name.is_empty());
            if let Some(result) = update.result.filter(|_| update.done) {
                return ending(result);
            }
        }
        Err(Status::unavailable("its answer ended early"))
    };
    let ended = grpc.call_within(grpc.link.timeout * PATIENCE, 0, async |channel| {
        let mut is_withdrawn = ticket.is_withdrawn.subscribe();
        let result = tokio::select! {
            biased;
            _ = is_withdrawn.wait_for(|&is_withdrawn| is_withdrawn) => Ok(Ending::Withdrawn),
            result = follow(channel.clone()) => result,
            silence = watch(grpc, channel.clone()) => Err(silence),
        };
        let name = job.lock().clone();
        if let (Ok(Ending::Withdrawn), Some(name)) = (&result, name) {
            // Some servers keep a job in their queue although nobody waits for it. Others cannot cancel at all.
            let (mut client, request) =
                (OperationsClient::new(channel), grpc.request(CancelOperationRequest { name }));
            let _ = tokio::time::timeout(CANCELLING, client.cancel_operation(request)).await;
        }
        result.or_else(|status| match status.code() {
            Code::FailedPrecondition | Code::NotFound => Ok(Ending::Failed(status)),
            _ => Err(status),
        })
    });
    ended?.ok_or_else(|| "it does not know the instance".into())
}

fn is_queued(update: &Operation) -> bool {
    let metadata =
        update.metadata.as_ref().and_then(|any| api::ExecuteOperationMetadata::decode(&any.value[..]).ok());
    metadata.is_some_and(|metadata| metadata.stage() == Stage::Queued)
}

fn ending(result: operation::Result) -> Result<Ending, Status> {
    let answer = match result {
        operation::Result::Error(status) => {
            api::ExecuteResponse { status: Some(status), ..Default::default() }
        }
        operation::Result::Response(any) => api::ExecuteResponse::decode(&any.value[..])
            .map_err(|_| Status::data_loss("its answer is malformed"))?,
    };
    let status = answer.status.unwrap_or_default();
    Ok(match answer.result.filter(|_| status.code == 0) {
        Some(result) => Ending::Ran(Box::new(result)),
        None => Ending::Failed(Status::new(status.code.into(), status.message)),
    })
}

/// Returns when the server as a whole stops answering. A job's own stream may rightly be silent for a long
/// time.
async fn watch(grpc: &Grpc, channel: Channel) -> Status {
    let mut client = CapabilitiesClient::new(channel);
    loop {
        tokio::time::sleep(grpc.link.timeout.max(Duration::from_secs(1))).await;
        grpc.link.traffic.round_trips.fetch_add(1, Relaxed);
        let question = grpc.request(api::GetCapabilitiesRequest { instance_name: grpc.instance.clone() });
        if tokio::time::timeout(grpc.link.timeout, client.get_capabilities(question)).await.is_err() {
            return Status::deadline_exceeded("it has stopped answering");
        }
    }
}
