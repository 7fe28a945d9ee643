//! The one description of what commands see. The sandbox mounts it, and the snapshot answers lookups from
//! it.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use kbh_rules::{Merged, Node, Problem, make};
use kbh_sandbox::{Layout, Mount};

use crate::model::error::{Error, Result};
use crate::model::mark::PRIVATE_FILES;
use crate::model::path::{self, OBJECTS, SOURCES, ViewPath};
use crate::settings::found::{Found, Shown, as_path};
use crate::settings::invocation::Invocation;
use crate::settings::loader_cache;
use crate::settings::secrets::Secrets;
use crate::settings::test::Test;
use crate::settings::toolchain::OwnPath;

/// The directory of the view that has a test's own files.
const TEST_FILES: &[u8] = b"/test";
const KVM: &str = "/dev/kvm";

/// The parts of the toolchain's root that commands see. Of `/etc`, that is what compilers, linkers and
/// OpenSSL read.
const TOOLCHAIN: [&str; 15] = [
    "usr",
    "bin",
    "sbin",
    "lib",
    "lib32",
    "lib64",
    "libx32",
    "etc/alternatives",
    "etc/clang",
    "etc/crypto-policies",
    "etc/ld.so.conf",
    "etc/ld.so.conf.d",
    "etc/os-release",
    "etc/pki/tls/openssl.cnf",
    "etc/ssl/openssl.cnf",
];

#[derive(Clone, Default)]
pub(crate) struct Mounts {
    /// What stands at each path. Below a host directory, only the exceptions are listed.
    pub(crate) by_path: BTreeMap<ViewPath, Mount>,
    /// The build's `PATH`.
    pub(crate) search_path: String,
    /// The host directory that the toolchain is taken from.
    pub(crate) toolchain_root: PathBuf,
    /// What the toolchain adds to `PATH`.
    pub(crate) toolchain_path: OwnPath,
    /// The parts of its root that are shown beside the usual ones.
    more_of_root: Vec<String>,
    /// The paths that show files of the user's from outside the trees.
    pub(crate) inputs: Vec<ViewPath>,
    /// Those of them that nothing has named.
    private: Vec<ViewPath>,
}

impl Mounts {
    /// The toolchain of `invocation` takes the place of the host's root, and each of its tools is mounted at `/tools/<n>`.
    pub(crate) fn new(sources: &Merged, invocation: &Invocation, store: &Path) -> Result<Self> {
        let root = invocation.toolchain.as_ref();
        let toolchain_root =
            root.map_or(Ok("/".into()), |root| directory("--toolchain", &root.directory(store)))?;
        let mut all = Self { toolchain_root, ..Self::default() };
        if root.is_some() {
            all.toolchain_path = OwnPath::of(&all.toolchain_root);
            all.more_of_root = parts_with_programs(&all.toolchain_path);
        }
        all.add_toolchain(&all.toolchain_root.clone());
        for (number, tools) in (1..).zip(&invocation.tools) {
            let host = directory("--tools", &tools.directory(store))?;
            let bin = ["/bin", "/usr/bin"]
                .into_iter()
                .find(|bin| host.join(&bin[1..]).is_dir())
                .unwrap_or_default();
            for directory in OwnPath::of(&host).around(bin) {
                all.search_path += &format!("/tools/{number}{directory}:");
            }
            all.add(format!("/tools/{number}").as_bytes(), Mount::ReadOnly(host.into()));
        }
        all.add_program_directories(invocation);
        all.add_file("/etc/passwd", "root:x:0:0::/tmp:/bin/sh\n");
        all.add_file("/etc/group", "root:x:0:\n");
        all.add_file(make::PRELUDE_PATH, make::PRELUDE);
        all.add(OBJECTS, Mount::Folder);
        all.add(SOURCES, Mount::Overlay(sources.base().into()));
        for (path, node) in sources.nodes() {
            let mount = match node.clone() {
                Node::Folder => Mount::Folder,
                Node::Link(target) => Mount::Link(target.into()),
                Node::Copy(host) => Mount::Copy(host.into()),
                Node::Text { content, executable } => Mount::File { content, executable },
                Node::Hidden => Mount::Hidden,
            };
            all.by_path.insert(ViewPath::new(SOURCES).join(path.as_os_str().as_bytes()), mount);
        }
        Ok(all)
    }

    /// Completes the build's `PATH` with the system's directories and those that were found, in the user's order.
    fn add_program_directories(&mut self, invocation: &Invocation) {
        let system = make::PATH.split(':').enumerate();
        let mut ranked =
            Vec::from_iter(system.map(|(at, directory)| ((at, usize::MAX), directory.to_owned())));
        for (root, found) in invocation.found.program_roots(invocation.tools.len()) {
            let (host, directory) = (as_path(&found.root), [&root[..], &found.below_root].concat());
            let mount = if found.passed_over.is_empty() { Mount::ReadOnly } else { Mount::Overlay };
            self.add(&root, mount(host.into()));
            for name in &found.passed_over {
                self.add(&path::absolute(&directory, name), Mount::Hidden);
            }
            ranked.push((found.rank, String::from_utf8_lossy(&directory).into_owned()));
        }
        ranked.sort();
        let usual = Vec::from_iter(ranked.into_iter().map(|(_, directory)| directory)).join(":");
        self.search_path += &self.toolchain_path.around(&usual).join(":");
    }

    /// Adds the files that were found, wherever the view has room for them.
    pub(super) fn add_found_files(&mut self, found: &Found) {
        for (path, shown) in &found.files {
            if !path::within(path, SOURCES) && (self.by_path.contains_key(path) || self.is_below_mount(path))
            {
                continue;
            }
            match shown {
                Shown::Way(_) => self.add(path, Mount::Folder),
                Shown::Link(target) => self.add(path, Mount::Link(as_path(target).into())),
                Shown::Whole { host, .. } if !as_path(host).exists() => {}
                Shown::Whole { host, is_named } => {
                    self.add(path, Mount::ReadOnly(as_path(host).into()));
                    self.inputs.push(path.clone());
                    self.private.extend((!is_named).then(|| path.clone()));
                }
            }
        }
        if !self.private.is_empty() {
            self.add_file(PRIVATE_FILES, "");
        }
    }

    /// Says whether something above `path` is more than a plain directory of the view, and so decides what is there.
    pub(crate) fn is_below_mount(&self, path: &[u8]) -> bool {
        let mut ends = (1..path.len()).filter(|&end| path[end] == b'/');
        ends.any(|end| !matches!(self.by_path.get(&path[..end]), None | Some(Mount::Folder)))
    }

    pub(crate) fn is_private(&self, path: &[u8]) -> bool {
        self.private.iter().any(|private| path::within(path, private))
    }

    /// Adds the `--secret` files. Their content reaches the sandbox through its socket, so it is never
    /// written to a disk.
    pub(crate) fn add_secrets(&mut self, secrets: &Secrets) {
        for (name, content) in &secrets.given {
            let path = ViewPath::new(kbh_rules::secrets::FOLDER.as_bytes()).join(name);
            self.add(&path, Mount::File { content: content.clone(), executable: false });
        }
    }

    /// Shows the canonical `host` path at `path`, read-only. Returns false if the view has something else there.
    pub(crate) fn show(&mut self, path: &[u8], host: &Path) -> bool {
        let path = &path::shown_in_tmp(path).unwrap_or_else(|| path.to_vec())[..];
        let ends = path.iter().enumerate().filter(|&(at, byte)| *byte == b'/' && at > 0).map(|(at, _)| at);
        let mut along =
            ends.chain([path.len()]).filter_map(|end| Some((end, self.by_path.get(&path[..end])?)));
        match along.find(|(end, mount)| !matches!(mount, Mount::Folder) || *end == path.len()) {
            _ if is_reserved(path) => false,
            Some((end, Mount::ReadOnly(above))) => {
                let shown = OsString::from_iter([above.as_ref(), OsStr::from_bytes(&path[end..])]);
                Path::new(&shown).canonicalize().is_ok_and(|shown| shown == host)
            }
            // Such a link is one of the toolchain's, as `/lib` is.
            Some((_, Mount::Link(_))) => self.toolchain_root == Path::new("/"),
            Some(_) => false,
            None => {
                self.add(path, Mount::ReadOnly(host.into()));
                self.inputs.push(ViewPath::new(path));
                true
            }
        }
    }

    /// Hides what the base tree has at `path`, unless a shadow has something there or below.
    pub(super) fn hide_source(&mut self, path: &ViewPath) {
        let ends = path.iter().enumerate().filter(|&(at, byte)| *byte == b'/' && at > SOURCES.len());
        let above = Vec::from_iter(ends.map(|(end, _)| ViewPath::new(&path[..end])));
        let is_directory = |path: &ViewPath| matches!(self.by_path.get(path), None | Some(Mount::Folder));
        let below = Vec::from_iter(self.by_path.range(path::below(path)).map(|(path, _)| path.clone()));
        let is_of_base = |path: &ViewPath| is_directory(path) || self.is_hidden(path);
        if above.iter().chain([path]).all(is_directory) && below.iter().all(is_of_base) {
            below.iter().for_each(|path| drop(self.by_path.remove(path)));
            self.by_path.extend(above.into_iter().map(|path| (path, Mount::Folder)));
            self.by_path.insert(path.clone(), Mount::Hidden);
        }
    }

    pub(super) fn is_hidden(&self, path: &[u8]) -> bool {
        matches!(self.by_path.get(path), Some(Mount::Hidden))
    }

    /// Says whether `path` is taken from the toolchain's root file system.
    pub(crate) fn is_of_root(&self, path: &[u8]) -> bool {
        let is_within =
            |name: &str| path.strip_prefix(b"/").is_some_and(|path| path::within(path, name.as_bytes()));
        TOOLCHAIN
            .into_iter()
            .chain(["opt", "etc/ld.so.cache"])
            .chain(self.more_of_root.iter().map(|part| &**part))
            .any(is_within)
            && !self.inputs.iter().any(|input| path::within(path, input))
    }

    /// Returns the mounts in the sandbox's form, with the host directory `stage` at `/obj`.
    pub(crate) fn layout(&self, stage: &Path) -> Layout {
        let mount = |path: &[u8], mount: &Mount| {
            if path == OBJECTS { Mount::Writable(stage.into()) } else { mount.clone() }
        };
        self.by_path.iter().map(|(path, given)| (path.to_os_string(), mount(path, given))).collect()
    }

    fn add_toolchain(&mut self, root: &Path) {
        for name in TOOLCHAIN.map(String::from).into_iter().chain(self.more_of_root.clone()) {
            let host = root.join(&name);
            // The sandbox reaches host paths from another root, where an absolute link would lead to the
            // wrong place.
            let mount = match (fs::read_link(&host), host.canonicalize()) {
                (Ok(target), _) => Mount::Link(target.into()),
                (_, Ok(host)) if host.starts_with(root) => Mount::ReadOnly(host.into()),
                _ => continue,
            };
            self.add(format!("/{name}").as_bytes(), mount);
        }
        if let Some(cache) =
            fs::read(root.join("etc/ld.so.cache")).ok().and_then(|host| loader_cache::trim(&host))
        {
            self.add_file("/etc/ld.so.cache", cache);
        }
    }

    /// Adds what `test` has beside the view of its build.
    pub(crate) fn add_test(&mut self, test: &Test) -> Result<()> {
        for file in &test.files {
            let host = file.canonicalize().map_err(|error| Problem::unreadable(file, error))?;
            let name = file.file_name().or(host.file_name()).unwrap_or_default();
            if !self.show(&ViewPath::new(TEST_FILES).join(name.as_bytes()), &host) {
                return Err(Error::input(
                    format_args!("the test {} cannot be given {}", test.name, file.display()),
                    format_args!("/test has another file named {name:?}"),
                    "rename one, or name the directory that holds it",
                ));
            }
        }
        if fs::OpenOptions::new().read(true).write(true).open(KVM).is_ok() {
            self.by_path.insert(ViewPath::new(KVM.as_bytes()), Mount::Writable(KVM.into()));
        }
        Ok(())
    }

    pub(crate) fn add_file(&mut self, path: impl AsRef<[u8]>, content: impl Into<Vec<u8>>) {
        self.add(path.as_ref(), Mount::File { content: content.into(), executable: false });
    }

    fn add(&mut self, path: &[u8], mount: Mount) {
        if let Some((parent @ [_, ..], _)) = path::split(path)
            && !self.by_path.contains_key(parent)
        {
            self.add(parent, Mount::Folder);
        }
        self.by_path.insert(ViewPath::new(path), mount);
    }
}

fn is_reserved(path: &[u8]) -> bool {
    path.is_empty()
        || path::is_sandbox_own(path)
        || [SOURCES, OBJECTS, b"/sys", b"/tools"].iter().any(|own| path::within(path, own))
}

/// Lists what must be shown of a given root beside the usual parts: `opt`, and each directory on its `PATH` with its siblings.
fn parts_with_programs(own: &OwnPath) -> Vec<String> {
    let with_siblings = |directory: &str| match directory.rsplit_once('/') {
        Some((parent, _)) if !parent.is_empty() => parent.to_owned(),
        _ => directory.to_owned(),
    };
    let mut candidates = Vec::from_iter(own.directories().map(with_siblings));
    candidates.sort();
    let mut parts = vec!["opt".to_owned()];
    for candidate in candidates.iter().filter(|candidate| !is_reserved(candidate.as_bytes())) {
        let name = &candidate[1..];
        let overlaps = |part: &str| Path::new(name).starts_with(part) || Path::new(part).starts_with(name);
        if !TOOLCHAIN.into_iter().chain(parts.iter().map(|part| &**part)).any(overlaps) {
            parts.push(name.into());
        }
    }
    parts
}

fn directory(option: &str, path: &Path) -> Result<PathBuf> {
    fs::read_dir(path).and_then(|_| path.canonicalize()).map_err(|error| {
        Error::input(
            format_args!("{option} {} is not a directory that kbh can read", path.display()),
            error,
            "check the path",
        )
    })
}
