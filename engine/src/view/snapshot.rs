//! The snapshot: everything in the view outside `/obj`, as it was when this build first asked for it.
//!
//! The answers come from the host's files, without a sandbox, and each path is examined only once.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs;
use std::io::ErrorKind;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use kbh_sandbox::Mount;
use kbh_store::Digest;
use parking_lot::RwLock;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::disk::digests::Digests;
use crate::disk::fingerprint::{Fingerprint, Tick};
use crate::model::fact::{self, Attributes, DIRECTORY_MODE, MODE_BITS, Node};
use crate::model::path::{self, SOURCES, ViewPath};
use crate::settings::mounts::Mounts;

pub(crate) struct Snapshot<'a> {
    mounts: &'a Mounts,
    digests: &'a Digests,
    /// A time before the view was mounted. An overlay may go on showing a file that was replaced after it
    /// was mounted. So an input must be older than this time, and not only older than the action that read
    /// it.
    start: Tick,
    known: RwLock<FxHashMap<ViewPath, Arc<SnapshotEntry>>>,
    /// The base tree's directory on the host, and that directory opened.
    base: OnceLock<Option<(PathBuf, fs::File)>>,
}

/// What the snapshot found at one path.
pub(crate) struct SnapshotEntry {
    pub(crate) path: ViewPath,
    pub(crate) node: Node,
    /// The host file or directory that the view shows at this path, with its fingerprint at that time.
    host: Option<(PathBuf, Fingerprint)>,
    /// The permission bits that commands see.
    mode: u32,
    /// The digest of a file's content or of a directory's listing, once it has been asked for.
    digest: OnceLock<Option<Digest>>,
}

/// A host path, with what `stat` said of it.
type OnHost = Option<(PathBuf, fs::Metadata)>;

impl SnapshotEntry {
    /// Returns `None` unless a file or a directory is there.
    pub(crate) fn attributes(&self) -> Option<Attributes> {
        let time = self.host.as_ref().map(|(_, print)| print.modified);
        matches!(self.node, Node::File { .. } | Node::Folder).then_some(Attributes { mode: self.mode, time })
    }
}

impl<'a> Snapshot<'a> {
    pub(crate) fn new(mounts: &'a Mounts, digests: &'a Digests) -> Self {
        Self { mounts, digests, start: Tick::next(), known: RwLock::default(), base: OnceLock::new() }
    }

    pub(crate) fn get(&self, path: &[u8]) -> Arc<SnapshotEntry> {
        if let Some(known) = self.known.read().get(path) {
            return known.clone();
        }
        let (node, host) = self.look(path);
        let mode = match (&node, &host) {
            // The sandbox makes these directories itself, even where they merge with one of the host's.
            (Node::Folder, _)
                if matches!(self.mounts.by_path.get(path), Some(Mount::Folder | Mount::Overlay(_))) =>
            {
                DIRECTORY_MODE
            }
            (_, Some((_, meta))) => meta.permissions().mode() & MODE_BITS,
            (Node::File { executable: false, .. }, None) => 0o644,
            _ => 0o755,
        };
        let host = host.map(|(host, meta)| (host, Fingerprint::of(&meta)));
        let known = SnapshotEntry { path: ViewPath::new(path), node, host, mode, digest: OnceLock::new() };
        self.known.write().entry(known.path.clone()).or_insert(Arc::new(known)).clone()
    }

    /// Says whether `path` is one of the user's own files from outside the trees.
    pub(crate) fn is_input(&self, path: &[u8]) -> bool {
        self.mounts.inputs.iter().any(|input| path::within(path, input))
    }

    /// Says whether what is made from `path` must stay on this machine, since nothing has named it.
    pub(crate) fn is_private(&self, path: &[u8]) -> bool {
        self.mounts.is_private(path)
    }

    pub(crate) fn is_of_toolchain(&self, path: &[u8]) -> bool {
        self.mounts.is_of_root(path) || path::within(path, b"/tools")
    }

    fn look(&self, path: &[u8]) -> (Node, OnHost) {
        let Some((parent, name)) = path::split(path) else { return (Node::Folder, None) };
        // No system call takes a longer path, and one from a damaged record must not make this recurse
        // without end.
        if path.len() > 4096 {
            return (Node::Opaque, None);
        }
        let parent = self.get(parent);
        let inherited = || match &parent.host {
            Some((directory, _)) => look_on_host(directory.join(OsStr::from_bytes(name))),
            None => (Node::Absent, None),
        };
        match (&parent.node, self.mounts.by_path.get(path)) {
            (Node::Link(_) | Node::BeyondLink, _) => (Node::BeyondLink, None),
            (Node::Opaque, _) => (Node::Opaque, None),
            (Node::Absent | Node::File { .. }, _) | (_, Some(Mount::Hidden)) => (Node::Absent, None),
            (_, None) => inherited(),
            (_, Some(Mount::Folder)) => {
                let (below, host) = inherited();
                (Node::Folder, host.filter(|_| below == Node::Folder))
            }
            (_, Some(Mount::Link(target))) => (Node::Link(target.as_bytes().into()), None),
            (_, Some(Mount::File { content, executable })) => {
                (Node::File { size: content.len() as u64, executable: *executable }, None)
            }
            (
                _,
                Some(
                    Mount::Copy(host) | Mount::ReadOnly(host) | Mount::Writable(host) | Mount::Overlay(host),
                ),
            ) => look_on_host(host.into()),
        }
    }

    /// Returns the digest of a file's content or of a directory's listing, or `None` if that cannot be read.
    pub(crate) fn digest(&self, known: &SnapshotEntry) -> Option<Digest> {
        *known.digest.get_or_init(|| match (&known.node, &known.host) {
            // A listing can be remembered by fingerprint too, since any change to a directory's names moves
            // its times.
            (Node::Folder, Some((host, print)))
                if self.mounts.by_path.range(path::below(&known.path)).next().is_none() =>
            {
                let remembered = self.digests.remember(print, || self.list(known).zip(Fingerprint::at(host)));
                remembered.or_else(|| self.list(known))
            }
            (Node::Folder, _) => self.list(known),
            (Node::File { .. }, Some((host, print))) => self.digests.of(host, print),
            (Node::File { .. }, None) => self.read(known, u64::MAX).map(|content| Digest::of(&content)),
            _ => None,
        })
    }

    /// Reads at most the first `limit` bytes of a file, as it is now.
    pub(crate) fn read(&self, known: &SnapshotEntry, limit: u64) -> Option<Vec<u8>> {
        use std::io::Read;
        let mut bytes = Vec::new();
        match (&known.host, self.mounts.by_path.get(&known.path)) {
            (Some((host, _)), _) => fs::File::open(host).ok()?.take(limit).read_to_end(&mut bytes),
            (_, Some(Mount::File { content, .. })) => content.take(limit).read_to_end(&mut bytes),
            _ => return None,
        }
        .ok()?;
        Some(bytes)
    }

    fn list(&self, directory: &SnapshotEntry) -> Option<Digest> {
        Some(fact::listing(self.names(directory)?.iter().map(|(name, &letter)| (&name[..], letter))))
    }

    /// Lists the names in a directory, each with its [letter](Node::letter).
    pub(crate) fn names(&self, directory: &SnapshotEntry) -> Option<BTreeMap<Vec<u8>, u8>> {
        let mut names = BTreeMap::new();
        for entry in directory
            .host
            .as_ref()
            .map(|(host, _)| fs::read_dir(host))
            .transpose()
            .ok()?
            .into_iter()
            .flatten()
        {
            let entry = entry.ok()?;
            let node = match entry.file_type().ok()? {
                kind if kind.is_dir() => Node::Folder,
                kind if kind.is_symlink() => Node::Link(Default::default()),
                _ => Node::Opaque,
            };
            names.insert(entry.file_name().into_vec(), node.letter());
        }
        for (path, _) in self.mounts.by_path.range(path::below(&directory.path)) {
            if let Some((_, name)) = path::split(path).filter(|(parent, _)| *parent == &directory.path[..]) {
                match &self.get(path).node {
                    Node::Absent => names.remove(name),
                    node => names.insert(name.to_vec(), node.letter()),
                };
            }
        }
        Some(names)
    }

    /// Finds the first of `paths` that has changed during the build, so that a command may have seen
    /// something else than this snapshot has. Each path comes with whether the command listed it.
    pub(crate) fn first_changed<'p>(
        &self,
        paths: impl Iterator<Item = (&'p ViewPath, bool)>,
    ) -> Option<&'p ViewPath> {
        // A directory on the way is checked only for still being the same directory. A listed one is checked for
        // its entries too.
        let mut checked = FxHashSet::default();
        for (path, listed) in paths {
            let (mut at, mut with_entries) = (&path[..], listed);
            while checked.insert((at, with_entries)) {
                let known = self.get(at);
                if !self.is_unchanged(&known, with_entries) {
                    return Some(path);
                }
                let Some((parent, _)) = path::split(at) else { break };
                // If an absent path was there for a moment, only the times of its directory can show that.
                with_entries = known.node == Node::Absent && !self.mounts.by_path.contains_key(at);
                at = parent;
            }
        }
        None
    }

    fn is_unchanged(&self, known: &SnapshotEntry, with_entries: bool) -> bool {
        let Some((host, then)) = &known.host else { return true };
        let in_base = path::within(&known.path, SOURCES).then(|| self.fingerprint_in_base(host)).flatten();
        let Some(now) = in_base.or_else(|| Fingerprint::at(host)) else { return false };
        if known.node == Node::Folder && !with_entries {
            // A new entry moves both times; moving the directory itself moves only one.
            return now.inode == then.inode && (now.changed == now.modified || !now.is_since(self.start));
        }
        now == *then && !now.is_since(self.start)
    }

    /// Examines a `host` path below the base tree without walking the directories above that tree. Each compile has hundreds
    /// of such paths, and a container's root may be on FUSE. The tree's own directory is checked by its whole path, so it
    /// cannot be replaced unnoticed.
    fn fingerprint_in_base(&self, host: &Path) -> Option<Fingerprint> {
        let open = || {
            let (path, then) = self.get(SOURCES).host.clone()?;
            let directory = fs::File::open(&path).ok()?;
            (Fingerprint::within(&directory, b"")?.inode == then.inode).then_some((path, directory))
        };
        let (path, directory) = self.base.get_or_init(open).as_ref()?;
        let rest =
            host.as_os_str().as_bytes().strip_prefix(path.as_os_str().as_bytes())?.strip_prefix(b"/")?;
        Fingerprint::within(directory, Some(rest).filter(|rest| !rest.is_empty())?)
    }
}

impl Drop for Snapshot<'_> {
    fn drop(&mut self) {
        // Freeing the entries takes a twentieth of a build with nothing to do, so another thread does it.
        let known = std::mem::take(self.known.get_mut());
        rayon::spawn(move || drop(known));
    }
}

fn look_on_host(host: PathBuf) -> (Node, OnHost) {
    let meta = match host.symlink_metadata() {
        Ok(meta) => meta,
        Err(error) if error.kind() == ErrorKind::NotFound => return (Node::Absent, None),
        Err(_) => return (Node::Opaque, None),
    };
    (node_of(&host, &meta), Some((host, meta)))
}

pub(crate) fn node_of(host: &Path, meta: &fs::Metadata) -> Node {
    if meta.is_file() {
        Node::File { size: meta.len(), executable: meta.permissions().mode() & 0o111 != 0 }
    } else if meta.is_dir() {
        Node::Folder
    } else {
        fs::read_link(host)
            .map_or(Node::Opaque, |target| Node::Link(target.into_os_string().into_vec().into()))
    }
}
