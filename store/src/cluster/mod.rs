//! Runs one command on a cluster: sends its input tree, waits, and fetches the one file that it writes.

pub(crate) mod execution;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use bazel_remote_apis::google::protobuf;
use parking_lot::Mutex;
use prost::Message;
use rustc_hash::{FxHashMap, FxHashSet};
use tonic::{Code, Status};

use crate::remote::grpc::{Grpc, api};
use crate::remote::{Fault, Name, Server};
use crate::{Digest, Store};
use execution::{Ending, PATIENCE, Ticket};

/// The cluster is given up when this many jobs in a row have failed. A worker that is lost takes all of its own with it.
const MOST_FAILURES: u32 = 64;
/// Servers refuse a job that asks for more time than they allow, as BuildGrid does with a long timeout.
const LONGEST_JOB_SECONDS: u64 = 3600;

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
    /// The inputs by their relative paths. Every directory on the way to one must be among them.
    pub inputs: &'a BTreeMap<String, Input>,
    /// Gives a file's content by its digest.
    pub read: &'a (dyn Fn(&Digest) -> Option<Vec<u8>> + Sync),
    pub output: &'a str,
}

pub struct Cluster {
    server: Arc<Server>,
    /// The server that holds the inputs and outputs, if the scheduler's address has no storage.
    other_storage: Option<Arc<Server>>,
    has_own_storage: OnceLock<Result<bool, Fault>>,
    platform: api::Platform,
    /// What the server has been seen to hold. Its lock also keeps two jobs from sending one compiler.
    present: Mutex<FxHashSet<Name>>,
    names: Mutex<FxHashMap<Digest, Name>>,
    standing: Standing,
}

/// What the jobs so far have shown of the cluster.
#[derive(Default)]
struct Standing {
    is_useless: AtomicBool,
    has_worked: AtomicBool,
    /// A job has been withdrawn, and no result has come since.
    is_congested: AtomicBool,
    failures_in_a_row: AtomicU32,
    has_warned: AtomicBool,
}

/// What one submission of a job has come to, if the cluster is still of use.
enum Attempt {
    Output(Vec<u8>),
    /// A blob was missing, here or on the server, or the server has forgotten the job.
    Lost,
    /// The job has failed or was withdrawn, and has to run elsewhere.
    Over,
}

impl Cluster {
    /// Returns `None` if `server` does not speak gRPC, and so cannot execute anything.
    pub fn new(server: Arc<Server>, properties: BTreeMap<String, String>) -> Option<Self> {
        server.grpc()?;
        let properties =
            properties.into_iter().map(|(name, value)| api::platform::Property { name, value }).collect();
        let platform = api::Platform { properties };
        Some(Self {
            server,
            other_storage: Default::default(),
            has_own_storage: Default::default(),
            platform,
            present: Default::default(),
            names: Default::default(),
            standing: Default::default(),
        })
    }

    /// Names the server that holds the cluster's blobs, in case the scheduler turns out to have no storage.
    pub fn or_storage(self, storage: Option<Arc<Server>>) -> Self {
        Self { other_storage: storage, ..self }
    }

    pub fn is_up(&self) -> bool {
        self.server.is_up() && !self.standing.is_useless.load(Relaxed)
    }

    /// Says whether the last job to end was done sooner elsewhere.
    pub fn is_congested(&self) -> bool {
        self.standing.is_congested.load(Relaxed)
    }

    /// Says whether a job has waited so long that an idle core should try it too.
    pub fn is_overdue(&self, ticket: &Ticket) -> bool {
        let (Some(grpc), Some((start, is_queued))) = (self.server.grpc(), *ticket.submitted.lock()) else {
            return false;
        };
        // A job whose worker is lost seems to be running until the server notices, which may take minutes.
        self.is_congested()
            || start.elapsed() > if is_queued { grpc.link.timeout / 3 } else { grpc.link.timeout }
    }

    /// Ends the wait for a job that has been done elsewhere.
    pub fn withdraw(&self, ticket: &Ticket) {
        ticket.is_withdrawn.send_replace(true);
        self.standing.is_congested.store(true, Relaxed);
        if !self.standing.has_worked.load(Relaxed) {
            self.warn_once("no job has finished there yet, so idle cores here take them over; check that it has workers for this platform");
        }
    }

    fn warn_once(&self, text: &str) {
        if !self.standing.has_warned.swap(true, Relaxed) {
            self.server.warn(text);
        }
    }

    /// Stops sending jobs to the cluster. The same server is still used as a cache.
    pub fn give_up(&self, why: &str) {
        self.standing.is_useless.store(true, Relaxed);
        self.server.complain(why, "compiling locally");
    }

    /// Runs a job and returns the content of its output, or `None` if the job has to run elsewhere.
    pub fn run(&self, store: &Store, job: &Job<'_>) -> Option<Vec<u8>> {
        self.run_with(store, job, &Ticket::default())
    }

    /// Like [`Self::run`], with a `ticket` by which another thread can follow the job.
    pub fn run_with(&self, store: &Store, job: &Job<'_>, ticket: &Ticket) -> Option<Vec<u8>> {
        let grpc = self.server.grpc().filter(|_| self.is_up())?;
        // The server may have evicted an input since it was last seen there.
        for _ in 0..2 {
            match self.attempt(grpc, store, job, ticket).map_err(|fault| self.give_up(&fault.text)).ok()? {
                Attempt::Output(output) => {
                    self.standing.has_worked.store(true, Relaxed);
                    self.standing.is_congested.store(false, Relaxed);
                    self.standing.failures_in_a_row.store(0, Relaxed);
                    return Some(output);
                }
                Attempt::Lost => self.present.lock().clear(),
                Attempt::Over => break,
            }
        }
        None
    }

    /// Returns the connection on which the cluster's blobs travel.
    fn storage<'a>(&'a self, scheduler: &'a Grpc) -> Result<&'a Grpc, Fault> {
        if self.has_own_storage.get_or_init(|| scheduler.has_storage()).clone()? {
            return Ok(scheduler);
        }
        let other = self.other_storage.as_ref().and_then(|server| server.grpc());
        other.ok_or_else(|| {
            "it has no storage; give the address of the cluster's storage with --remote-cache".into()
        })
    }

    /// Runs a job once.
    fn attempt(&self, grpc: &Grpc, store: &Store, job: &Job<'_>, ticket: &Ticket) -> Result<Attempt, Fault> {
        if !grpc.can_execute()? {
            return Err("it executes nothing".into());
        }
        let (storage, files) = (self.storage(grpc)?, self.file_names(store, job));
        let mut made = FxHashMap::default();
        let Some(root) = directories(job.inputs, &files, &mut made) else { return Ok(Attempt::Lost) };
        let mut keep = |bytes: Vec<u8>| {
            let name = Name::of(&bytes);
            made.insert(name, bytes);
            api::Digest::from(name)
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
            command_digest: Some(keep(command.encode_to_vec())),
            input_root_digest: Some(root.into()),
            timeout: Some(protobuf::Duration {
                seconds: (grpc.link.timeout * PATIENCE).as_secs().min(LONGEST_JOB_SECONDS) as i64,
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
        let all = Vec::from_iter(made.keys().chain(digests.keys()).copied());
        self.upload(storage, &all, &read)?;
        match execution::execute(grpc, action, job.output, ticket)? {
            Ending::Ran(result) => self.fetch(storage, *result, job.output),
            Ending::Withdrawn => Ok(Attempt::Over),
            Ending::Failed(status) if status.code() == Code::NotFound => Ok(Attempt::Lost),
            // This code stands for a missing input, but also for a platform that no worker has.
            Ending::Failed(status)
                if status.code() == Code::FailedPrecondition && !storage.find_missing(&all)?.is_empty() =>
            {
                Ok(Attempt::Lost)
            }
            Ending::Failed(status) => self.note_failure(Fault::from(&status), is_lasting(&status)),
        }
    }

    /// Sends those of the blobs `names` that the server lacks.
    fn upload(&self, storage: &Grpc, names: &[Name], read: crate::remote::Read<'_>) -> Result<(), Fault> {
        let (batch, mut present) = (storage.abilities()?.batch, self.present.lock());
        let unknown = Vec::from_iter(names.iter().copied().filter(|name| !present.contains(name)));
        let send = || storage.write_blobs(&storage.find_missing(&unknown)?, read);
        // Only large files are worth making the other jobs wait.
        if unknown.iter().any(|name| name.size > batch) {
            send()?
        } else {
            parking_lot::MutexGuard::unlocked(&mut present, send)?
        }
        present.extend(unknown);
        Ok(())
    }

    /// Gets the file `output` of a job that has run.
    fn fetch(&self, storage: &Grpc, result: api::ActionResult, output: &str) -> Result<Attempt, Fault> {
        let status = result.exit_code;
        if let Some(file) = result.output_files.into_iter().find(|file| file.path == output && status == 0) {
            return Ok(storage
                .inlined(file.contents, file.digest.as_ref())?
                .map_or(Attempt::Lost, Attempt::Output));
        }
        let said = storage.inlined(result.stderr_raw, result.stderr_digest.as_ref())?.unwrap_or_default();
        let why = format!(
            "its worker cannot run kbh's tracer (exit status {status}): {}",
            String::from_utf8_lossy(&said).trim()
        );
        let was_killed = !(0..128).contains(&status);
        self.note_failure(why.into(), !was_killed && !self.standing.has_worked.load(Relaxed))
    }

    /// Counts a job that has failed for the reason `why`. Returns an error if further jobs would fail too.
    fn note_failure(&self, why: Fault, is_lasting: bool) -> Result<Attempt, Fault> {
        if is_lasting || self.standing.failures_in_a_row.fetch_add(1, Relaxed) >= MOST_FAILURES {
            return Err(why);
        }
        self.warn_once(&format!("a job has failed there: {why}; such jobs are compiled locally"));
        Ok(Attempt::Over)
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

/// Adds the message of each directory to `made`, and returns the root's name.
fn directories(
    inputs: &BTreeMap<String, Input>,
    files: &FxHashMap<Digest, Name>,
    made: &mut FxHashMap<Name, Vec<u8>>,
) -> Option<Name> {
    let mut open = FxHashMap::<&str, api::Directory>::default();
    let mut close = |mut directory: api::Directory| {
        directory.files.reverse();
        directory.directories.reverse();
        directory.symlinks.reverse();
        let bytes = directory.encode_to_vec();
        let name = Name::of(&bytes);
        made.insert(name, bytes);
        name
    };
    // In reverse order, a directory comes after all that it holds.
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

/// Says whether a job's failure has a cause that the next job would meet too, unlike a worker that is lost.
fn is_lasting(status: &Status) -> bool {
    use Code::{FailedPrecondition, InvalidArgument, PermissionDenied, Unauthenticated, Unimplemented};
    matches!(
        status.code(),
        FailedPrecondition | InvalidArgument | PermissionDenied | Unauthenticated | Unimplemented
    )
}
