//! The part of kbh that runs on a cluster's worker. It traces one command in a file system that consists
//! of the inputs that were sent, and reports what the command did and what it found at each path.
//!
//! The input root is this process's working directory. Some workers make it `/` too, and others do not.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs;
use std::hash::Hash;
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use bstr::BString;
use kbh_sandbox::{Access, Caller, Command, Flow, Layout, Mount, Sandbox, Stream, Use, Watcher};
use kbh_store::Digest;
use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};

use crate::model::codec;
use crate::model::fact::{self, Depth, Fact, Node, Observation};
use crate::model::log::Log;
use crate::model::path::{self, OBJECTS, PathStep, ViewPath, is_sandbox_own};
use crate::view::snapshot::node_of;

pub(super) const FLAG: &str = "--as-worker";
/// The input file that holds the command to run.
pub(super) const ORDER: &str = "kbh/order";
/// The output file that holds the [`WorkerReport`].
pub(super) const REPORT: &str = "kbh/report";
/// The directories of the input root that are not the view's. The first is kbh's, and a worker may mount something on the others.
pub(super) const OWN_DIRECTORIES: [&str; 4] = ["kbh", "tmp", "dev", "proc"];

const LARGEST_REPORT: u64 = 1 << 30;

#[derive(Default, Serialize, Deserialize)]
pub(super) struct WorkerReport {
    pub(super) status: u8,
    pub(super) log: Log,
    pub(super) milliseconds: u32,
    pub(super) peak_kilobytes: Option<u64>,
    /// Why the result must not be accepted, if there is a reason.
    pub(super) doubt: Option<String>,
    pub(super) accesses: Vec<NotedAccess>,
    /// What was at each path before the command changed it.
    pub(super) observations: Vec<Observation>,
    /// What the command left at each path that it wrote. A directory comes before what it holds.
    pub(super) outputs: Vec<(ViewPath, WorkerOutput)>,
}

/// One access, with as much about its process as the recorder will ask for.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct NotedAccess {
    pub(super) kind: Use,
    pub(super) path: BString,
    pub(super) follow: bool,
    pub(super) program: BString,
    pub(super) arguments: Vec<BString>,
}

#[derive(Serialize, Deserialize)]
pub(super) enum WorkerOutput {
    Nothing,
    Folder,
    File { mode: u32, content: BString },
}

impl WorkerReport {
    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let report: Self = codec::decode(&kbh_store::expand(bytes, LARGEST_REPORT)?)?;
        let is_sound = report.outputs.iter().all(|(path, _)| fact::is_possible(path, None))
            && report.accesses.iter().all(|noted| noted.path.len() <= 8192 && !noted.path.contains(&0));
        is_sound.then_some(report)
    }
}

pub(crate) fn serve_if_asked() {
    if std::env::args_os().nth(1).is_some_and(|word| word == FLAG) {
        let result = serve().inspect_err(|error| eprintln!("{error}"));
        std::process::exit(result.is_err().into());
    }
}

fn serve() -> Result<(), Box<dyn std::error::Error>> {
    let command: Command = codec::decode(&fs::read(ORDER)?).ok_or("the order is malformed")?;
    let (mut observer, start) = (Observer::default(), std::time::Instant::now());
    observer.see(&path::absolute(b"", command.folder.as_bytes()), Depth::Size);
    let status = sandbox()?.run(&command, &mut observer)?;
    let Observer { mut report, written, .. } = observer;
    (report.status, report.milliseconds) = (status, start.elapsed().as_millis() as u32);
    for path in written.into_keys() {
        let output = match host(&path).symlink_metadata() {
            Err(_) => WorkerOutput::Nothing,
            Ok(meta) if meta.is_dir() => WorkerOutput::Folder,
            Ok(meta) if meta.is_file() => WorkerOutput::File {
                mode: meta.permissions().mode() & 0o777,
                content: fs::read(host(&path))?.into(),
            },
            Ok(_) => {
                report.doubt = Some(format!("it left {path:?}, which is no file or directory"));
                continue;
            }
        };
        report.outputs.push((path, output));
    }
    Ok(fs::write(REPORT, kbh_store::compress(&codec::encode(&report))?)?)
}

/// Returns a sandbox whose view is the input root.
fn sandbox() -> Result<Sandbox, kbh_sandbox::Error> {
    if std::env::current_dir()? == Path::new("/") && Path::new("/proc/self").exists() {
        return Sandbox::in_place();
    }
    let mut layout = Layout::new();
    for entry in fs::read_dir(".")? {
        let (name, file) = entry.map(|entry| (entry.file_name(), entry.path()))?;
        let path = Path::new("/").join(&name).into_os_string();
        let mount = match fs::read_link(&file) {
            _ if OWN_DIRECTORIES.iter().any(|own| name == *own) => continue,
            Ok(target) => Mount::Link(target.into()),
            _ if path.as_bytes() == OBJECTS => Mount::Writable(file.into()),
            // The sandbox adds a file of its own there.
            _ if path == "/etc" => Mount::Overlay(file.into()),
            _ => Mount::ReadOnly(file.into()),
        };
        layout.push((path, mount));
    }
    Sandbox::fork_portable(&layout, Path::new(OWN_DIRECTORIES[0]))
}

/// Replaces an input by a copy that a command may change. The worker chooses an input's mode, and may have linked it to
/// a file in its cache.
fn make_private(file: &Path) -> io::Result<()> {
    let (content, is_executable) = (fs::read(file)?, file.metadata()?.permissions().mode() & 0o111 != 0);
    fs::remove_file(file)?;
    fs::write(file, content)?;
    fs::set_permissions(file, fs::Permissions::from_mode(if is_executable { 0o755 } else { 0o644 }))
}

#[derive(Default)]
struct Observer {
    report: WorkerReport,
    seen: BTreeMap<ViewPath, Depth>,
    /// The paths that the command may have changed, each with what was there before.
    written: BTreeMap<ViewPath, Node>,
    /// The lookups since the last write, which need not be noted again.
    recent: FxHashSet<NotedAccess>,
}

/// Returns where the input root has the view's `path`.
fn host(path: &[u8]) -> PathBuf {
    OsStr::from_bytes(&[b".", path].concat()).into()
}

fn node(path: &[u8]) -> Node {
    let host = host(path);
    host.symlink_metadata().map_or(Node::Absent, |meta| node_of(&host, &meta))
}

impl Observer {
    fn see(&mut self, path: &[u8], depth: Depth) {
        if is_sandbox_own(path)
            || self.written.contains_key(path)
            || self.seen.get(path).is_some_and(|&known| known >= depth)
        {
            return;
        }
        let (path, node) = (ViewPath::new(path), node(path));
        let fact = node.fact(depth, || fs::File::open(host(&path)).and_then(Digest::of_reader).ok());
        self.report.observations.extend(fact.map(|fact| Observation(path.clone(), fact)));
        self.seen.insert(path, depth);
    }

    /// Observes the names that a directory had before the command. rustc lists directories in which it has written.
    fn list(&mut self, path: &[u8]) {
        let entries = fs::read_dir(host(path)).into_iter().flatten().flatten();
        let child = |name: Vec<u8>| (name.clone(), node(&[path, &name].join(&b'/')));
        let mut nodes = BTreeMap::from_iter(entries.map(|entry| child(entry.file_name().into_vec())));
        nodes.extend(self.written.iter().filter_map(|(written, before)| {
            let (_, name) = path::split(written).filter(|(directory, _)| *directory == path)?;
            Some((name.to_vec(), before.clone()))
        }));
        nodes.retain(|_, node| *node != Node::Absent);
        let listing = fact::listing(nodes.iter().map(|(name, node)| (&name[..], node.letter())));
        self.report.observations.push(Observation(ViewPath::new(path), Fact::Listing(listing)));
    }

    /// Notes a write, or refuses the result. A worker may let a command write where the sandbox would not,
    /// and the recorder cannot follow links that exist only on the worker.
    fn write(&mut self, path: &[u8], kind: Use) {
        if kind == Use::MakeLink
            || kind == Use::Move && !matches!(node(path), Node::Absent | Node::File { .. })
        {
            self.doubt("it made a link, or moved one or a directory".into());
        } else if path::within(path, OBJECTS) && path != OBJECTS {
            self.see(path::split(path).unwrap_or_default().0, Depth::Size);
            self.see(path, if kind == Use::Remove { Depth::Size } else { Depth::Content });
            let is_input = !self.written.contains_key(path) && matches!(node(path), Node::File { .. });
            if is_input && kind != Use::Remove && make_private(&host(path)).is_err() {
                self.doubt("it changed an input that could not be copied".into());
            }
            self.written.entry(ViewPath::new(path)).or_insert_with(|| node(path));
        } else if !(is_sandbox_own(path) || kind == Use::MakeFolder && node(path) == Node::Folder) {
            self.doubt("it wrote outside the object tree".into());
        }
    }
}

impl Watcher for Observer {
    fn access(&mut self, access: Access<'_>, caller: &Caller<'_>) -> Flow {
        let Access { kind, follow, .. } = access;
        let resolved = path::resolve(access.path, follow, |step| match step {
            PathStep::Enter(path) if is_sandbox_own(path) => None,
            PathStep::Enter(path) => fs::read_link(host(path)).ok().map(|target| {
                self.see(path, Depth::Size);
                target.into_os_string().into_vec()
            }),
            PathStep::Leave(path) => {
                self.see(path, Depth::Size);
                None
            }
        });
        let Some(path) = resolved else { return Flow::Continue };
        match kind {
            Use::Stat => self.see(&path, Depth::Size),
            Use::Read | Use::Execute => self.see(&path, Depth::Content),
            Use::List if is_sandbox_own(&path) => {}
            Use::List => self.list(&path),
            Use::Write | Use::MakeFolder | Use::MakeLink | Use::Remove | Use::Move => {
                self.write(&path, kind);
                self.recent.clear();
            }
        }
        let program = caller.program();
        let arguments = if kind == Use::MakeFolder { caller.arguments() } else { Vec::new() };
        let arguments = arguments.into_iter().map(BString::from).collect();
        let noted =
            NotedAccess { kind, path: access.path.into(), follow, program: program.into(), arguments };
        if self.recent.insert(noted.clone()) {
            self.report.accesses.push(noted);
        }
        Flow::Continue
    }

    fn doubt(&mut self, reason: String) {
        self.report.doubt.get_or_insert(reason);
    }

    fn output(&mut self, stream: Stream, bytes: &[u8]) {
        self.report.log.push(stream, bytes);
    }

    fn trouble(&mut self, trouble: kbh_sandbox::Trouble) {
        self.doubt(format!("{trouble:?}"));
    }

    fn peak_memory(&mut self, kilobytes: u64) {
        self.report.peak_kilobytes = Some(kilobytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_report_has_an_output_outside_the_object_tree() {
        let outputs =
            vec![(ViewPath::in_objects("a/b.o"), WorkerOutput::File { mode: 0o644, content: "x".into() })];
        let sample = codec::encode(&WorkerReport { outputs, ..WorkerReport::default() });
        let decode = |bytes: Vec<u8>| WorkerReport::decode(&kbh_store::compress(&bytes).unwrap());
        let paths: Vec<_> = crate::properties::mutants(&[sample], 3000)
            .filter_map(decode)
            .flat_map(|report| report.outputs)
            .collect();
        assert!(
            !paths.is_empty()
                && paths
                    .iter()
                    .all(|(path, _)| path.starts_with(b"/obj/") && path::absolute(b"", path) == path[..])
        );
    }
}
