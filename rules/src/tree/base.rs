//! The base tree, which lies below all shadows: a directory as it is, or a directory with the changes that make it another
//! commit's tree.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Component, Path, PathBuf};

use crate::Problem;

/// Linux gives up on a path after this many links.
const MOST_LINKS: usize = 40;

/// What a tree has at one path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Node {
    /// A directory. It also has the entries of the base's directory, if the base has one.
    Folder,
    Link(PathBuf),
    /// A file that is the same as this host file.
    Copy(PathBuf),
    Text {
        content: Vec<u8>,
        executable: bool,
    },
    Hidden,
}

/// A tree, held as its differences from a directory of the host.
#[derive(Clone, Debug)]
pub(crate) struct Overlay {
    /// This path is canonical.
    pub(crate) directory: PathBuf,
    /// The differences by their relative paths. Every parent of a path is here too, as a `Directory`.
    pub(crate) nodes: BTreeMap<PathBuf, Node>,
}

/// The tree that the user's shadows are laid over.
#[derive(Clone, Debug)]
pub struct Base {
    pub(crate) tree: Overlay,
    /// The canonical directory that the user has named. Messages give the tree's files as if they were there.
    pub(crate) source: PathBuf,
    pub(crate) warnings: Vec<String>,
}

impl Base {
    /// Makes the base that is nothing but the directory `source`.
    pub fn of_folder(source: &Path) -> Result<Self, Problem> {
        let directory = source
            .canonicalize()
            .and_then(|directory| fs::read_dir(&directory).map(|_| directory))
            .map_err(|error| {
                Problem::new(format_args!("no source tree at {}", source.display()), error, "check the path")
            })?;
        Ok(Self {
            source: directory.clone(),
            tree: Overlay { directory, nodes: BTreeMap::new() },
            warnings: Vec::new(),
        })
    }

    /// Makes the base that stands in for the checkout `source`, and that is the canonical `directory` with `changes` made.
    pub fn in_place_of(
        source: PathBuf,
        directory: PathBuf,
        changes: impl IntoIterator<Item = (PathBuf, Node)>,
    ) -> Self {
        let mut tree = Overlay { directory, nodes: BTreeMap::new() };
        changes.into_iter().for_each(|(path, node)| tree.put(&path, node));
        Self { tree, source, warnings: Vec::new() }
    }

    /// Adds something that every build on this base must tell the user.
    pub fn warn(&mut self, text: String) {
        self.warnings.push(text);
    }

    /// Says whether the base is the user's directory as it is.
    pub(crate) fn is_checkout(&self) -> bool {
        self.tree.directory == self.source && self.tree.nodes.is_empty()
    }

    /// Says whether there is a file or a link at `path`.
    pub fn has_file(&self, path: &Path) -> bool {
        self.tree.node(path).is_some_and(|node| node != Node::Folder)
    }

    /// Returns the content of the file at `path`, if there is one that can be read.
    pub fn text(&self, path: &Path) -> Option<Vec<u8>> {
        match self.tree.node(path)? {
            Node::Text { content, .. } => Some(content),
            Node::Copy(host) => fs::read(host).ok(),
            _ => None,
        }
    }
}

impl Overlay {
    /// Returns what the tree has at `path`. A hidden path gives `None`.
    pub(crate) fn node(&self, path: &Path) -> Option<Node> {
        let blocked = |parent| self.nodes.get(parent).is_some_and(|node| *node != Node::Folder);
        match self.nodes.get(path) {
            Some(Node::Hidden) => None,
            Some(node) => Some(node.clone()),
            None if path.ancestors().any(blocked) => None,
            None => self.on_disk(path),
        }
    }

    /// Returns what `path` leads to if its last name is a link. A link that leaves the tree is followed on the host.
    pub(crate) fn behind_links(&self, path: &Path) -> Option<Node> {
        let mut path = path.to_owned();
        for _ in 0..MOST_LINKS {
            let target = match self.node(&path)? {
                Node::Link(target) => target,
                node => return Some(node),
            };
            let mut next = path.parent()?.to_owned();
            let stays = |part| match part {
                Component::Normal(name) => {
                    next.push(name);
                    true
                }
                Component::ParentDir => next.pop(),
                other => other == Component::CurDir,
            };
            if !target.components().all(stays) || self.node(&next).is_none() {
                return Some(self.directory.join(path)).filter(|host| host.is_file()).map(Node::Copy);
            }
            path = next;
        }
        None
    }

    fn on_disk(&self, path: &Path) -> Option<Node> {
        let kind =
            |path: &Path| fs::symlink_metadata(self.directory.join(path)).ok().map(|meta| meta.file_type());
        if !path.ancestors().skip(1).all(|parent| kind(parent).is_some_and(|kind| kind.is_dir())) {
            return None;
        }
        match kind(path)? {
            kind if kind.is_dir() => Some(Node::Folder),
            kind if kind.is_symlink() => fs::read_link(self.directory.join(path)).ok().map(Node::Link),
            _ => Some(Node::Copy(self.directory.join(path))),
        }
    }

    /// Lists the paths that the host's directory has in `path`, each with whether it is a directory.
    fn children_on_disk(&self, path: &Path) -> BTreeMap<PathBuf, bool> {
        let entries =
            (self.on_disk(path) == Some(Node::Folder)).then(|| fs::read_dir(self.directory.join(path)));
        let entries = entries.into_iter().flatten().flatten().flatten();
        entries
            .map(|entry| (path.join(entry.file_name()), entry.file_type().is_ok_and(|kind| kind.is_dir())))
            .collect()
    }

    /// Lists the paths in a directory, each with whether it is a directory.
    pub(crate) fn children(&self, path: &Path) -> BTreeMap<PathBuf, bool> {
        let is_directory = self.node(path) == Some(Node::Folder);
        let mut all = if is_directory { self.children_on_disk(path) } else { BTreeMap::new() };
        let below = self.nodes.range(path.to_owned()..).take_while(|(other, _)| other.starts_with(path));
        for (child, node) in below.filter(|(other, _)| other.parent() == Some(path)) {
            match node {
                Node::Hidden => all.remove(child),
                _ => all.insert(child.clone(), *node == Node::Folder),
            };
        }
        all
    }

    pub(crate) fn put(&mut self, path: &Path, node: Node) {
        if let Some(parent) = path.parent().filter(|parent| !parent.as_os_str().is_empty())
            && self.nodes.get(parent) != Some(&Node::Folder)
        {
            self.put(parent, Node::Folder);
        }
        let is_directory = node == Node::Folder;
        match self.nodes.insert(path.to_owned(), node) {
            Some(Node::Folder) if !is_directory => {
                self.nodes.retain(|other, _| !other.starts_with(path) || other == path)
            }
            // What was hidden must not come back with the new directory.
            Some(old) if is_directory && old != Node::Folder => {
                self.nodes.extend(self.children_on_disk(path).into_keys().map(|child| (child, Node::Hidden)));
            }
            _ => {}
        }
    }
}
