//! Runs one command on a cluster: sends its input tree, waits, and fetches the one file that it writes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bazel_remote_apis::google::longrunning::operation;
use bazel_remote_apis::google::protobuf;
use parking_lot::Mutex;
use prost::Message;
use rustc_hash::{FxHashMap, FxHashSet};
use tonic::{Code, Status};

use super::grpc::api::capabilities_client::CapabilitiesClient;
use super::grpc::api::execution_client::ExecutionClient;
use super::grpc::{Grpc, LARGEST_ANSWER, SHA256, api};
use super::{Fault, Name, Server};
use crate::{Digest, Store};

/// A job may wait and run for this many times the timeout, as long as the server shows that it is alive.
const PATIENCE: u32 = 40;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Input {
    Folder,
    /// A symbolic link. Its target must be relative, because some servers allow no other.
    Link(String),
    File {
        digest: Digest,
        executable: bool,
    },
}

pub struct Job<'a> {
    pub arguments: &'a [String],
    /// The inputs by their relative paths. Every folder on the way to one must be among them.
    pub inputs: &'a BTreeMap<String, Input>,
    /// Gives a file's content by its digest.
    pub read: &'a (dyn Fn(&Digest) -> Option<Vec<u8>> + Sync),
    pub output: &'a str,
}

pub struct Cluster {
    server: Arc<Server>,
    platform: api::Platform,
    /// What the server has been seen to hold. Its lock also keeps two jobs from sending one compiler.
    present: Mutex<FxHashSet<Name>>,
    names: Mutex<FxHashMap<Digest, Name>>,
    is_useless: AtomicBool,
}

impl Cluster {
    /// Returns `None` if `server` is a shared folder, which cannot execute anything.
    pub fn new(server: Arc<Server>, properties: BTreeMap<String, String>) -> Option<Self> {
        server.grpc()?;
        let properties =
            properties.into_iter().map(|(name, value)| api::platform::Property { name, value }).collect();
        let (present, names, is_useless) = Default::default();
        Some(Self { server, platform: api::Platform { properties }, present, names, is_useless })
    }

    pub fn is_up(&self) -> bool {
        self.server.is_up() && !self.is_useless.load(Relaxed)
    }

    /// Stops sending jobs to the cluster. The same server is still used as a cache.
    pub fn give_up(&self, why: &str) {
        self.is_useless.store(true, Relaxed);
        self.server.complain(why, "compiling locally");
    }

    /// Runs a job and returns the content of its output, or `None` if the job has to run elsewhere.
    pub fn run(&self, store: &Store, job: &Job<'_>) -> Option<Vec<u8>> {
        let grpc = self.server.grpc().filter(|_| self.is_up())?;
        let mut attempt = || self.attempt(grpc, store, job);
        // The server may have evicted an input since it was last seen there.
        let result = attempt().and_then(|output| output.map_or_else(&mut attempt, |output| Ok(Some(output))));
        result.map_err(|fault| self.give_up(&grpc.without_token(&fault))).ok()?
    }

    /// Runs a job once. Returns `None` if a blob was missing, here or on the server.
    fn attempt(&self, grpc: &Grpc, store: &Store, job: &Job<'_>) -> Result<Option<Vec<u8>>, Fault> {
        if !grpc.abilities()?.can_execute {
            return Err("it executes nothing".into());
        }
        let files = self.file_names(store, job);
        let mut made = FxHashMap::default();
        let Some(root) = folders(job.inputs, &files, &mut made) else { return Ok(None) };
        let mut keep = |bytes: Vec<u8>| {
            let name = Name::of(&bytes);
            made.insert(name, bytes);
            Some(api::Digest::from(name))
        };
        // Version 2.0 of the protocol has only the older of each pair of fields.
        #[allow(deprecated)]
        let command = api::Command {
            arguments: job.arguments.into(),
            output_paths: vec![job.output.into()],
            output_files: vec![job.output.into()],
            platform: Some(self.platform.clone()),
            ..Default::default()
        };
        let action = api::Action {
            command_digest: keep(command.encode_to_vec()),
            input_root_digest: Some(root.into()),
            timeout: Some(protobuf::Duration {
                seconds: (grpc.timeout * PATIENCE).as_secs() as i64,
                nanos: 0,
            }),
            // The server's own cache is not used. It would keep failures too, and kbh's keys are narrower.
            do_not_cache: true,
            platform: Some(self.platform.clone()),
            ..Default::default()
        };
        let action = keep(action.encode_to_vec());
        let digests: FxHashMap<_, _> = files.iter().map(|(digest, name)| (*name, digest)).collect();
        let read = |name: &Name| made.get(name).cloned().or_else(|| (job.read)(digests.get(name)?));
        let mut present = self.present.lock();
        let unknown: Vec<_> =
            made.keys().chain(digests.keys()).copied().filter(|name| !present.contains(name)).collect();
        // Only large files are worth making the other jobs wait.
        let has_large =
            unknown.iter().any(|name| name.size > grpc.abilities().map_or(0, |abilities| abilities.batch));
        let send = || grpc.write_blobs(&grpc.find_missing(&unknown)?, &read);
        if has_large {
            send()?
        } else {
            parking_lot::MutexGuard::unlocked(&mut present, send)?
        }
        present.extend(unknown);
        drop(present);

        let Some(result) = execute(grpc, action, job.output)? else {
            self.present.lock().clear();
            return Ok(None);
        };
        match result.output_files.into_iter().find(|file| file.path == job.output) {
            Some(file) if result.exit_code == 0 => grpc.inlined(file.contents, file.digest.as_ref()),
            _ => {
                let said =
                    grpc.inlined(result.stderr_raw, result.stderr_digest.as_ref())?.unwrap_or_default();
                Err(format!(
                    "its worker cannot run kbh's tracer (exit status {}): {}",
                    result.exit_code,
                    String::from_utf8_lossy(&said).trim()
                ))
            }
        }
    }

    fn file_names(&self, store: &Store, job: &Job<'_>) -> FxHashMap<Digest, Name> {
        let digests = job
            .inputs
            .values()
            .filter_map(|input| if let Input::File { digest, .. } = input { Some(*digest) } else { None });
        let mut names = self.names.lock();
        let unknown: Vec<_> = digests.clone().filter(|digest| !names.contains_key(digest)).collect();
        names.extend(store.names(&unknown, job.read));
        digests.filter_map(|digest| Some((digest, *names.get(&digest)?))).collect()
    }
}

/// Adds the message of each folder to `made`, and returns the root's name.
fn folders(
    inputs: &BTreeMap<String, Input>,
    files: &FxHashMap<Digest, Name>,
    made: &mut FxHashMap<Name, Vec<u8>>,
) -> Option<Name> {
    let mut open = FxHashMap::<&str, api::Directory>::default();
    let mut close = |mut folder: api::Directory| {
        folder.files.reverse();
        folder.directories.reverse();
        folder.symlinks.reverse();
        let bytes = folder.encode_to_vec();
        let name = Name::of(&bytes);
        made.insert(name, bytes);
        name
    };
    // In reverse order, a folder comes after all that it holds.
    for (path, input) in inputs.iter().rev() {
        let own = open.remove(path.as_str());
        let (parent, name) = path.rsplit_once('/').unwrap_or(("", path));
        let (parent, name) = (open.entry(parent).or_default(), name.to_owned());
        match input {
            Input::Folder => parent
                .directories
                .push(api::DirectoryNode { name, digest: Some(close(own.unwrap_or_default()).into()) }),
            Input::Link(target) => {
                parent.symlinks.push(api::SymlinkNode { name, target: target.clone(), ..Default::default() })
            }
            &Input::File { ref digest, executable } => {
                parent.files.push(api::FileNode {
                    name,
                    digest: Some((*files.get(digest)?).into()),
                    is_executable: executable,
                    ..Default::default()
                });
            }
        }
    }
    Some(close(open.remove("").unwrap_or_default()))
}

/// Submits a job and waits for it. Returns `None` if the server lacks an input, or has forgotten the job.
fn execute(
    grpc: &Grpc,
    action: Option<api::Digest>,
    output: &str,
) -> Result<Option<api::ActionResult>, Fault> {
    let order = api::ExecuteRequest {
        instance_name: grpc.instance.clone(),
        action_digest: action,
        skip_cache_lookup: true,
        digest_function: SHA256,
        inline_stderr: true,
        inline_output_files: vec![output.into()],
        ..Default::default()
    };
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
            *job.lock() = Some(update.name).filter(|name| !update.done && !name.is_empty());
            let answer = match update.result.filter(|_| update.done) {
                None => continue,
                Some(operation::Result::Error(status)) => {
                    api::ExecuteResponse { status: Some(status), ..Default::default() }
                }
                Some(operation::Result::Response(any)) => api::ExecuteResponse::decode(&any.value[..])
                    .map_err(|_| Status::data_loss("its answer is malformed"))?,
            };
            let status = answer.status.unwrap_or_default();
            return answer
                .result
                .filter(|_| status.code == 0)
                .ok_or_else(|| Status::new(status.code.into(), status.message));
        }
        Err(Status::unavailable("its answer ended early"))
    };
    grpc.call(grpc.timeout * PATIENCE, async |channel| {
        let result = tokio::select! {
            result = follow(channel.clone()) => result,
            silence = watch(grpc, channel) => Err(silence),
        };
        result.map_err(
            |status| if status.code() == Code::FailedPrecondition { Status::not_found("") } else { status },
        )
    })
}

/// Returns when the server as a whole stops answering. A job's own stream may rightly be silent for a long
/// time.
async fn watch(grpc: &Grpc, channel: tonic::transport::Channel) -> Status {
    let mut client = CapabilitiesClient::new(channel);
    loop {
        tokio::time::sleep(grpc.timeout.max(Duration::from_secs(1))).await;
        grpc.traffic.round_trips.fetch_add(1, Relaxed);
        let question = grpc.request(api::GetCapabilitiesRequest { instance_name: grpc.instance.clone() });
        if tokio::time::timeout(grpc.timeout, client.get_capabilities(question)).await.is_err() {
            return Status::deadline_exceeded("it has stopped answering");
        }
    }
}
