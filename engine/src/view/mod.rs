//! The view: the file system that commands see, at one moment of a pass. It is the snapshot, with the
//! stage at `/obj`.

mod content;
pub(crate) mod headers;
pub(crate) mod journal;
pub(crate) mod narrow;
pub(crate) mod processor;
pub(crate) mod search_path;
pub(crate) mod snapshot;
pub(crate) mod stage;

use std::sync::Arc;

use bstr::ByteSlice;
use kbh_store::{Digest, Store};
use rayon::prelude::*;

use crate::model::error::Result;
use crate::model::fact::{Attributes, Depth, Fact, Node, Observation};
use crate::model::path::{self, CONFIG, OBJECTS, PathStep, ViewPath};
use crate::objtree::ObjectTree;
use crate::settings::secrets::Secrets;
use crate::settings::spec::BuildSpec;
use crate::view::content::ContentCache;
use crate::view::snapshot::Snapshot;
use crate::view::stage::Stage;

/// Answers questions about the file system that commands see, without mounting it.
pub(crate) struct View<'a> {
    store: &'a Store,
    snapshot: Arc<Snapshot<'a>>,
    stage: Stage<'a>,
    content: ContentCache<'a>,
    spec: &'a BuildSpec,
}

impl<'a> View<'a> {
    pub(crate) fn new(store: &'a Store, spec: &'a BuildSpec, out: &'a ObjectTree) -> Self {
        Self {
            store,
            snapshot: Snapshot::new(&spec.mounts, &out.files.digests).into(),
            stage: Stage::new(store, out, &spec.secrets),
            content: ContentCache::new(store),
            spec,
        }
    }

    /// Returns a view of the same sources and toolchain, with another `/obj`. It lasts until this one's stage is reset.
    pub(crate) fn with_side_stage(&self) -> Result<Self> {
        let (store, snapshot) = (self.store, self.snapshot.clone());
        Ok(Self {
            store,
            snapshot,
            stage: self.stage.side_stage()?,
            content: ContentCache::new(store),
            spec: self.spec,
        })
    }

    /// Returns the part of the view outside `/obj`.
    pub(crate) fn snapshot(&self) -> &Snapshot<'a> {
        &self.snapshot
    }

    /// Returns the part of the view that is `/obj`.
    pub(crate) fn stage(&self) -> &Stage<'a> {
        &self.stage
    }

    pub(crate) fn content(&self) -> &ContentCache<'a> {
        &self.content
    }

    pub(crate) fn secrets(&self) -> &'a Secrets {
        &self.spec.secrets
    }

    pub(crate) fn spec(&self) -> &'a BuildSpec {
        self.spec
    }

    /// Returns the digest of the `.config` that `/obj` holds now.
    pub(crate) fn current_config(&self) -> Option<Digest> {
        self.object_digest(CONFIG)
    }

    /// Returns the digest of the file that `/obj` holds now at this relative path.
    pub(crate) fn object_digest(&self, relative: &str) -> Option<Digest> {
        Some(self.stage.entry(&ViewPath::in_objects(relative))?.file()?.digest)
    }

    /// Reads at least the first `length` bytes of a file that was observed to have this digest. A file
    /// outside `/obj` is read as it is now, so the caller must check that it has not changed.
    pub(crate) fn read(&self, path: &ViewPath, digest: &Digest, length: u64) -> Option<Vec<u8>> {
        match path.object() {
            Some(_) => self.stage.read_intact(path, digest, length).or_else(|| self.store.get(digest)),
            None => self.snapshot.read(&self.snapshot.get(path), length),
        }
    }

    pub(crate) fn node(&self, path: &[u8]) -> Node {
        if path::within(path, OBJECTS) {
            self.stage.node(path).0
        } else {
            self.snapshot.get(path).node.clone()
        }
    }

    /// Returns what a command that looks this closely at `path` would learn now.
    pub(crate) fn fact(&self, path: &[u8], depth: Depth) -> Option<Fact> {
        if path::within(path, OBJECTS) {
            let (node, file) = self.stage.node(path);
            return node.fact(depth, || Some(file?.digest));
        }
        let known = self.snapshot.get(path);
        known.node.fact(depth, || self.snapshot.digest(&known))
    }

    pub(crate) fn attributes(&self, path: &[u8]) -> Option<Attributes> {
        if path::within(path, OBJECTS) {
            self.stage.attributes(path)
        } else {
            self.snapshot.get(path).attributes()
        }
    }

    /// Says whether `path` is an ELF file, as opposed to a script or nothing.
    pub(crate) fn is_binary(&self, path: &ViewPath) -> bool {
        const ELF: &[u8] = b"\x7fELF";
        let Some(Fact::Content(digest, _)) = self.fact(path, Depth::Content) else { return false };
        let examine = || Some(self.read(path, &digest, ELF.len() as u64)?.starts_with(ELF));
        self.content.is_binary(&digest, examine) == Some(true)
    }

    fn listing(&self, path: &[u8]) -> Option<Digest> {
        if path::within(path, OBJECTS) {
            return Some(self.stage.listing(path, |_| false));
        }
        self.snapshot.digest(&self.snapshot.get(path))
    }

    /// Says whether a command would make the same observation now.
    pub(crate) fn holds(&self, Observation(path, fact): &Observation) -> bool {
        let depth = match fact {
            Fact::DirectoryOrAbsent => return matches!(self.node(path), Node::Folder | Node::Absent),
            Fact::Listing(digest) => return self.listing(path) == Some(*digest),
            Fact::Symbols(names, digest) => {
                let Some(Fact::Content(header, _)) = self.fact(path, Depth::Content) else { return false };
                return self.content.symbols_digest(&header, names) == Some(*digest);
            }
            Fact::Mode { bits, mask } => {
                return self.attributes(path).is_some_and(|now| now.mode & mask == *bits);
            }
            Fact::Time(time) => return self.attributes(path).is_some_and(|now| now.time == *time),
            Fact::Processor(digest) => return processor::digest() == *digest,
            Fact::Content(..) | Fact::Opaque => Depth::Content,
            Fact::Size(..) => Depth::Size,
            Fact::Absent | Fact::Folder | Fact::Link(_) | Fact::Exists(_) => Depth::Existence,
        };
        self.fact(path, depth).as_ref() == Some(fact)
    }

    /// Yields the position of each of `observations` that no longer holds.
    pub(crate) fn broken(&self, observations: &[Observation]) -> impl Iterator<Item = usize> + use<> {
        Vec::from_par_iter(observations.par_iter().positions(|seen| !self.holds(seen))).into_iter()
    }

    /// Finds the first of `observations` that no longer holds. A listing is returned only if nothing else
    /// has changed, because the name of a file tells the user more than that of its directory.
    pub(crate) fn first_broken<'o>(&self, observations: &'o [Observation]) -> Option<&'o Observation> {
        let is_listing = |seen: &Observation| matches!(seen.1, Fact::Listing(_));
        let first = observations.par_iter().find_first(|seen| !self.holds(seen))?;
        let other = || observations.par_iter().find_first(|seen| !is_listing(seen) && !self.holds(seen));
        is_listing(first).then(other).flatten().or(Some(first))
    }

    /// Finds the executable file that a shell in `directory` would start for `word`.
    pub(crate) fn which(&self, word: &[u8], directory: &[u8], search_path: &[u8]) -> Option<ViewPath> {
        let starts = if word.contains(&b'/') { b"." } else { search_path };
        starts.split_str(":").find_map(|start| {
            let parts = [directory, start, word];
            let from = parts.iter().rposition(|part| part.starts_with(b"/")).unwrap_or(0);
            let link = |step: PathStep<'_>| match step {
                PathStep::Enter(path) => self.link(path),
                PathStep::Leave(_) => None,
            };
            let path = path::resolve(&parts[from..].join(&b'/'), true, link)?;
            matches!(self.node(&path), Node::File { executable: true, .. }).then(|| ViewPath::new(&path))
        })
    }

    /// Returns the target of `path`, if it is a link.
    pub(crate) fn link(&self, path: &[u8]) -> Option<Vec<u8>> {
        let node = if path::within(path, OBJECTS) { self.stage.entry(path)?.node() } else { self.node(path) };
        if let Node::Link(target) = node { Some(target.into()) } else { None }
    }
}
