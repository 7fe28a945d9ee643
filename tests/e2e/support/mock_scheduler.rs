//! A scheduler with the habits of other servers' workers, which gets into trouble on request. Like Buildbarn's, it has no
//! storage at its own address.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use bazel_remote_apis::build::bazel::remote::execution::v2::capabilities_server::{
    Capabilities, CapabilitiesServer,
};
use bazel_remote_apis::build::bazel::remote::execution::v2::execution_server::{Execution, ExecutionServer};
use bazel_remote_apis::build::bazel::remote::execution::v2::*;
use bazel_remote_apis::google::longrunning::{Operation, operation};
use bazel_remote_apis::google::{protobuf, rpc};
use futures_util::stream::{self, BoxStream, StreamExt};
use prost::Message;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Code, Request, Response, Status, async_trait};

use crate::harness::Space;
use crate::support::mock::{Answer, INSTANCE, Mock, State, sha256};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Habit {
    /// The input root is only the worker's working directory, as by default with Buildbarn and NativeLink.
    InDirectory,
    /// The input root is `/` and has no `/proc`, and the command is started through `env`, as with Buildbarn's chroot.
    Jailed,
    /// Every job is refused, since no worker has the platform.
    NoWorkers,
    /// Every job stays in the queue.
    Queued,
    /// The worker of the first job is lost, and the server says so.
    LosesFirst,
    /// Each job is run only when this machine has begun it too, which a process with this name shows.
    AwaitsRival(&'static str),
}

#[derive(Clone)]
struct Service {
    habit: Habit,
    storage: Arc<Mutex<State>>,
    directory: PathBuf,
    jobs: Arc<AtomicUsize>,
}

pub(crate) struct Scheduler {
    pub(crate) url: String,
    storage: Mock,
    jobs: Arc<AtomicUsize>,
    _runtime: tokio::runtime::Runtime,
}

impl Scheduler {
    pub(crate) fn start(space: &Space, habit: Habit) -> Self {
        let (runtime, storage, jobs) =
            (tokio::runtime::Runtime::new().unwrap(), Mock::start(None), Arc::default());
        let service = Service {
            habit,
            storage: storage.shared_state(),
            directory: space.path("workers"),
            jobs: Arc::clone(&jobs),
        };
        fs::create_dir_all(&service.directory).unwrap();
        let incoming = runtime.block_on(async { TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap() });
        let url = format!("grpc://{}", incoming.local_addr().unwrap());
        let router = Server::builder()
            .add_service(CapabilitiesServer::new(service.clone()))
            .add_service(ExecutionServer::new(service));
        runtime.spawn(router.serve_with_incoming(incoming));
        Self { url, storage, jobs, _runtime: runtime }
    }

    /// kbh's arguments for this cluster, then `more`.
    pub(crate) fn arguments<'a>(&'a self, more: &[&'a str]) -> Vec<&'a str> {
        [
            &["--remote-exec", &self.url, "--remote-cache", &self.storage.url, "--remote-instance", INSTANCE],
            more,
        ]
        .concat()
    }

    /// How many jobs have been submitted.
    pub(crate) fn jobs(&self) -> usize {
        self.jobs.load(SeqCst)
    }
}

impl Service {
    fn blob(&self, digest: &Option<Digest>) -> Vec<u8> {
        let digest = digest.as_ref().unwrap();
        if digest.size_bytes == 0 {
            Vec::new()
        } else {
            self.storage.lock().unwrap().blobs[&digest.hash].clone()
        }
    }

    fn keep(&self, bytes: Vec<u8>) -> Option<Digest> {
        let digest = Digest { hash: sha256(&bytes), size_bytes: bytes.len() as i64 };
        self.storage.lock().unwrap().blobs.insert(digest.hash.clone(), bytes);
        Some(digest)
    }

    /// As on a real worker, each input is a read-only hard link to a file in its cache.
    fn lay_out(&self, digest: &Option<Digest>, at: &Path) {
        static CACHING: Mutex<()> = Mutex::new(());
        let directory = Directory::decode(&self.blob(digest)[..]).unwrap();
        fs::create_dir(at).unwrap();
        for file in directory.files {
            let mode = if file.is_executable { 0o555 } else { 0o444 };
            let cached = self.directory.join(format!("{}-{mode:o}", file.digest.as_ref().unwrap().hash));
            let _caching = CACHING.lock().unwrap();
            if !cached.exists() {
                fs::write(&cached, self.blob(&file.digest)).unwrap();
                fs::set_permissions(&cached, fs::Permissions::from_mode(mode)).unwrap();
            }
            fs::hard_link(cached, at.join(file.name)).unwrap();
        }
        directory.symlinks.iter().for_each(|link| symlink(&link.target, at.join(&link.name)).unwrap());
        directory.directories.iter().for_each(|child| self.lay_out(&child.digest, &at.join(&child.name)));
    }

    fn work(&self, order: &ExecuteRequest, number: usize) -> ExecuteResponse {
        if self.habit == Habit::LosesFirst && number == 0 {
            let status = rpc::Status {
                code: Code::Unavailable.into(),
                message: "the worker has gone".into(),
                details: Vec::new(),
            };
            return ExecuteResponse { status: Some(status), ..Default::default() };
        }
        let action = Action::decode(&self.blob(&order.action_digest)[..]).unwrap();
        let (command, root) = (
            Command::decode(&self.blob(&action.command_digest)[..]).unwrap(),
            self.directory.join(number.to_string()),
        );
        assert!(action.timeout.is_some_and(|time| time.seconds <= 3600), "real servers limit a job's time");
        self.lay_out(&action.input_root_digest, &root);
        let rival;
        let before: &[&str] = match self.habit {
            Habit::Jailed => &[
                "bwrap",
                "--unshare-pid",
                "--bind",
                ".",
                "/",
                "--dev",
                "/dev",
                "--chdir",
                "/",
                "/usr/bin/env",
                "--",
            ],
            Habit::AwaitsRival(name) => {
                rival = format!(
                    "for try in $(seq 600); do grep -qsx {name} /proc/[0-9]*/comm && break; sleep .1; done; exec \"$@\""
                );
                &["sh", "-c", &rival, "sh"]
            }
            _ => &["env"],
        };
        let mut worker = std::process::Command::new(before[0]);
        let ran = worker.args(&before[1..]).args(&command.arguments).current_dir(&root).output().unwrap();
        let output = |path: String| {
            Some(OutputFile {
                digest: self.keep(fs::read(root.join(&path)).ok()?),
                path,
                ..Default::default()
            })
        };
        let result = ActionResult {
            exit_code: ran.status.code().unwrap_or(-1),
            stderr_digest: self.keep(ran.stderr),
            output_files: command.output_paths.into_iter().filter_map(output).collect(),
            ..Default::default()
        };
        ExecuteResponse { result: Some(result), ..Default::default() }
    }
}

fn packed(message: &impl Message) -> protobuf::Any {
    protobuf::Any { type_url: String::new(), value: message.encode_to_vec() }
}

#[async_trait]
impl Capabilities for Service {
    async fn get_capabilities(&self, _: Request<GetCapabilitiesRequest>) -> Answer<ServerCapabilities> {
        let execution = ExecutionCapabilities { exec_enabled: true, ..Default::default() };
        Ok(Response::new(ServerCapabilities {
            execution_capabilities: Some(execution),
            ..Default::default()
        }))
    }
}

#[async_trait]
impl Execution for Service {
    type ExecuteStream = BoxStream<'static, Result<Operation, Status>>;
    type WaitExecutionStream = Self::ExecuteStream;

    async fn execute(&self, request: Request<ExecuteRequest>) -> Answer<Self::ExecuteStream> {
        let (service, number) = (self.clone(), self.jobs.fetch_add(1, SeqCst));
        if self.habit == Habit::NoWorkers {
            return Err(Status::failed_precondition("No workers exist for this platform"));
        }
        let metadata =
            ExecuteOperationMetadata { stage: execution_stage::Value::Queued.into(), ..Default::default() };
        let queued =
            Operation { name: number.to_string(), metadata: Some(packed(&metadata)), ..Default::default() };
        let done = async move {
            if service.habit == Habit::Queued {
                std::future::pending::<()>().await;
            }
            let answer =
                tokio::task::spawn_blocking(move || service.work(request.get_ref(), number)).await.unwrap();
            Operation {
                done: true,
                result: Some(operation::Result::Response(packed(&answer))),
                ..Default::default()
            }
        };
        Ok(Response::new(stream::iter([queued]).chain(stream::once(done)).map(Ok).boxed()))
    }

    async fn wait_execution(&self, _: Request<WaitExecutionRequest>) -> Answer<Self::ExecuteStream> {
        Err(Status::not_found("no such job"))
    }
}
