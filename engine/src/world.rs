//! The whole view at one moment of a pass: the snapshot, with the stage at `/obj`.

use bstr::ByteSlice;
use kbh_store::Digest;

use crate::fact::{Depth, Fact, Node, Observation};
use crate::narrow::Symbols;
use crate::path::{self, OBJECTS, PathStep, ViewPath};
use crate::snapshot::Snapshot;
use crate::stage::Stage;

#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub(crate) snapshot: &'a Snapshot<'a>,
    pub(crate) stage: &'a Stage<'a>,
    pub(crate) symbols: &'a Symbols<'a>,
}

impl View<'_> {
    pub(crate) fn node(&self, path: &[u8]) -> Node {
        if path::within(path, OBJECTS) {
            self.stage.node(path).0
        } else {
            self.snapshot.get(path).node.clone()
        }
    }

    pub(crate) fn fact(&self, path: &[u8], depth: Depth) -> Option<Fact> {
        if path::within(path, OBJECTS) {
            let (node, file) = self.stage.node(path);
            return node.fact(depth, || Some(file?.digest));
        }
        let known = self.snapshot.get(path);
        known.node.fact(depth, || self.snapshot.digest(&known))
    }

    fn listing(&self, path: &[u8]) -> Option<Digest> {
        if path::within(path, OBJECTS) {
            return Some(self.stage.listing(path, |_| false));
        }
        self.snapshot.digest(&self.snapshot.get(path))
    }

    /// Whether a command would observe the same again.
    pub(crate) fn holds(&self, Observation(path, fact): &Observation) -> bool {
        let depth = match fact {
            Fact::FolderOrAbsent => return matches!(self.node(path), Node::Folder | Node::Absent),
            Fact::Listing(digest) => return self.listing(path) == Some(*digest),
            Fact::Symbols(names, digest) => {
                let Some(Fact::Content(header, _)) = self.fact(path, Depth::Content) else { return false };
                return self.symbols.digest(&header, names) == Some(*digest);
            }
            Fact::Content(..) | Fact::Opaque => Depth::Content,
            Fact::Size(..) => Depth::Size,
            Fact::Absent | Fact::Folder | Fact::Link(_) | Fact::Exists(_) => Depth::Existence,
        };
        self.fact(path, depth).as_ref() == Some(fact)
    }

    /// The executable file that a shell in `folder` would start for `word`.
    pub(crate) fn which(&self, word: &[u8], folder: &[u8], search_path: &[u8]) -> Option<ViewPath> {
        let starts = if word.contains(&b'/') { b"." } else { search_path };
        starts.split_str(":").find_map(|start| {
            let parts = [folder, start, word];
            let from = parts.iter().rposition(|part| part.starts_with(b"/")).unwrap_or(0);
            let link = |step: PathStep<'_>| match step {
                PathStep::Enter(path) => self.link(path),
                PathStep::Leave(_) => None,
            };
            let path = path::resolve(&parts[from..].join(&b'/'), true, link)?;
            matches!(self.node(&path), Node::File { executable: true, .. }).then(|| ViewPath::new(&path))
        })
    }

    pub(crate) fn link(&self, path: &[u8]) -> Option<Vec<u8>> {
        let node = if path::within(path, OBJECTS) { self.stage.entry(path)?.node() } else { self.node(path) };
        if let Node::Link(target) = node { Some(target.into()) } else { None }
    }
}
