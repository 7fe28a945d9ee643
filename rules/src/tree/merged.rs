//! The merged source tree, held as its differences from the base tree.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use crate::Problem;
use crate::tree::base::{Base, Node, Overlay};
use crate::tree::lineage::Lineage;

/// What one tree does to a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Provides,
    Prepends,
    Appends,
    Patches,
    Deletes,
}

#[derive(Debug)]
pub struct Merged {
    pub(crate) base: Base,
    /// The base with all that is laid over it.
    pub(crate) tree: Overlay,
    /// The `.prepend` and `.append` files of each path, from the lowest tree up. They are applied last,
    /// because they extend the topmost copy.
    extensions: BTreeMap<PathBuf, Vec<(Role, PathBuf)>>,
    history: BTreeMap<PathBuf, Vec<(Role, PathBuf)>>,
    /// How each `Text` node was put together.
    pub(crate) lineages: BTreeMap<PathBuf, Lineage>,
    /// The canonical directories of the base and the shadow trees, bottom up.
    pub(crate) roots: Vec<PathBuf>,
    pub(crate) warnings: Vec<String>,
    generated: Option<Generated>,
}

/// A file that kbh wrote itself, with the source and the line that each of its lines stems from.
#[derive(Debug)]
struct Generated {
    path: PathBuf,
    sources: Vec<PathBuf>,
    lines: Vec<(usize, usize)>,
}

impl Merged {
    /// Makes the tree that is nothing but `base`.
    pub(crate) fn of_base(base: Base) -> Self {
        Self {
            roots: vec![base.source.clone()],
            tree: base.tree.clone(),
            warnings: base.warnings.clone(),
            base,
            extensions: BTreeMap::new(),
            history: BTreeMap::new(),
            lineages: BTreeMap::new(),
            generated: None,
        }
    }

    /// Leaves the canonical host path `host` out of the tree, if it lies in the base.
    pub(crate) fn hide(&mut self, host: &Path) {
        if let Ok(relative) = host.strip_prefix(self.base())
            && relative.file_name().is_some()
            && !relative.ancestors().any(|above| self.tree.nodes.get(above) == Some(&Node::Hidden))
        {
            self.put(relative, Node::Hidden);
        }
    }

    pub(crate) fn fold_all_extensions(&mut self) -> Result<(), Problem> {
        while let Some(path) = self.extensions.keys().next().cloned() {
            self.fold_extensions(&path)?;
        }
        Ok(())
    }

    /// Returns the host directory that [`Self::nodes`] are laid over.
    pub fn base(&self) -> &Path {
        &self.tree.directory
    }

    /// Returns the directory that the user has named as the source. For a git revision, that is not [`Self::base`].
    pub fn source(&self) -> &Path {
        &self.base.source
    }

    /// Says whether a plain make in [`Self::source`] would see other files than this tree has.
    pub fn differs_from_source(&self) -> bool {
        !self.history.is_empty() || !self.base.is_checkout()
    }

    /// The differences from [`Self::base`], each directory before what it holds.
    pub fn nodes(&self) -> impl Iterator<Item = (&Path, &Node)> {
        self.tree.nodes.iter().map(|(path, node)| (path.as_path(), node))
    }

    /// Each file that a shadow touches, with the trees that have a part in it, bottom up.
    pub fn history(&self) -> impl Iterator<Item = (&Path, &[(Role, PathBuf)])> {
        self.history.iter().map(|(path, parts)| (path.as_path(), parts.as_slice()))
    }

    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    pub fn exists(&self, path: impl AsRef<Path>) -> bool {
        self.node(path.as_ref()).is_some()
    }

    /// Says whether `path` is a file, or a link to one.
    pub fn is_file(&self, path: &Path) -> bool {
        matches!(self.tree.behind_links(path), Some(Node::Copy(_) | Node::Text { .. }))
    }

    /// The canonical directories of the trees, top down.
    pub fn roots(&self) -> impl Iterator<Item = &Path> {
        self.roots.iter().rev().map(PathBuf::as_path)
    }

    /// The host file that provides `path`, apart from extensions and patches. For a directory, or for
    /// nothing at all, it is the path in the highest tree that has one, or else in the base.
    pub fn real_path(&self, path: &Path) -> PathBuf {
        let in_trees = || self.roots().map(|root| root.join(path)).find(|host| host.exists());
        let found =
            match self.tree.nodes.get(path).filter(|node| self.base.tree.nodes.get(path) != Some(node)) {
                Some(Node::Copy(host)) => Some(host.clone()),
                Some(Node::Text { .. }) => {
                    self.lineages.get(path).and_then(Lineage::main_file).map(Path::to_owned)
                }
                Some(_) => in_trees(),
                None => None,
            };
        found.unwrap_or_else(|| self.source().join(path))
    }

    /// The trees and patches that `path` is made of, top down.
    pub fn contributors(&self, path: &Path) -> Vec<PathBuf> {
        let Some(parts) = self.history.get(path) else { return vec![self.source().into()] };
        let mut has_copy = false;
        let parts = parts.iter().rev().take_while(|(role, _)| *role != Role::Deletes).filter(|(role, _)| {
            let counts = !has_copy || matches!(role, Role::Prepends | Role::Appends);
            has_copy |= *role == Role::Provides;
            counts
        });
        parts.map(|(_, tree)| absolute(tree)).collect()
    }

    /// The host file that holds a line of `path`, and its number there.
    pub fn real_line(&self, path: &Path, line: usize) -> (PathBuf, usize) {
        if let Some(generated) = self.generated.as_ref().filter(|generated| generated.path == path)
            && let Some(&(source, line)) = generated.lines.get(line.wrapping_sub(1))
        {
            return self.real_line(&generated.sources[source], line);
        }
        let is_text = matches!(self.tree.nodes.get(path), Some(Node::Text { .. }));
        let found =
            self.lineages.get(path).filter(|_| is_text).and_then(|lineage| lineage.locate(path, line));
        found.map_or_else(|| (self.real_path(path), line), |(file, line)| (file.to_owned(), line))
    }

    /// Takes the lineage of the file at `path`, for a caller who is about to replace the file with a text
    /// made from it.
    pub(crate) fn take_lineage(&mut self, path: &Path) -> Lineage {
        let is_text = matches!(self.tree.nodes.get(path), Some(Node::Text { .. }));
        self.lineages.remove(path).filter(|_| is_text).unwrap_or_else(|| Lineage::File(self.real_path(path)))
    }

    /// Returns what the merged tree has at `path`. A hidden path gives `None`.
    pub(crate) fn node(&self, path: &Path) -> Option<Node> {
        self.tree.node(path)
    }

    pub(crate) fn base_node(&self, path: &Path) -> Option<Node> {
        self.base.tree.node(path)
    }

    /// The paths that the base has in a directory.
    pub(crate) fn base_children(&self, path: &Path) -> Vec<PathBuf> {
        self.base.tree.children(path).into_keys().collect()
    }

    /// The paths in a directory, sorted, each with whether it is a directory.
    pub(crate) fn children(&self, path: &Path) -> BTreeMap<PathBuf, bool> {
        self.tree.children(path)
    }

    /// Lists the directories in `path`, except those whose names begin with a dot.
    pub(crate) fn directories_in(&self, path: &Path) -> Vec<PathBuf> {
        let is_shown =
            |path: &Path| path.file_name().is_some_and(|name| !name.as_encoded_bytes().starts_with(b"."));
        self.children(path)
            .into_iter()
            .filter(|(path, is_directory)| *is_directory && is_shown(path))
            .map(|(path, _)| path)
            .collect()
    }

    /// Adds a file whose every line stems from a line of one of `sources`, known by its index.
    pub(crate) fn generate(
        &mut self,
        path: &Path,
        content: Vec<u8>,
        sources: Vec<PathBuf>,
        lines: Vec<(usize, usize)>,
    ) {
        self.put(path, Node::Text { content, executable: false });
        self.generated = Some(Generated { path: path.into(), sources, lines });
    }

    pub(crate) fn is_generated(&self, path: &Path) -> bool {
        self.generated.as_ref().is_some_and(|generated| generated.path == path)
    }

    /// Returns the content of the file at `path`, if there is one that can be read.
    pub fn text(&self, path: &Path) -> Option<Vec<u8>> {
        Some(self.read(path).ok()??.0)
    }

    /// Returns a file's content and whether it is executable, or `None` if there is no such file.
    pub(crate) fn read(&self, path: &Path) -> Result<Option<(Vec<u8>, bool)>, Problem> {
        match self.tree.behind_links(path) {
            Some(Node::Text { content, executable }) => Ok(Some((content, executable))),
            Some(Node::Copy(host)) => read_host(&host).map(Some),
            _ => Ok(None),
        }
    }

    /// Notes that `tree` has a part in `path`. Call it before the change is made.
    pub(crate) fn credit(&mut self, path: &Path, role: Role, tree: &Path) {
        let from_base = self.base_node(path).map(|_| (Role::Provides, self.source().to_owned()));
        let parts = self.history.entry(path.to_owned()).or_insert_with(|| Vec::from_iter(from_base));
        parts.push((role, tree.to_owned()));
    }

    pub(crate) fn put(&mut self, path: &Path, node: Node) {
        self.tree.put(path, node);
    }

    /// Hides `path` with what lower trees added to it. Says whether there was anything to hide.
    pub(crate) fn delete(&mut self, path: &Path) -> bool {
        self.extensions.retain(|other, _| !other.starts_with(path));
        let existed = self.exists(path);
        if existed {
            self.put(path, Node::Hidden);
        }
        existed
    }

    pub(crate) fn extend(&mut self, path: &Path, role: Role, part: PathBuf) {
        self.extensions.entry(path.to_owned()).or_default().push((role, part));
    }

    /// Joins a file and the extensions that wait for it into one text.
    pub(crate) fn fold_extensions(&mut self, path: &Path) -> Result<(), Problem> {
        let Some(parts) = self.extensions.remove(path) else { return Ok(()) };
        let Some((mut content, executable)) = self.read(path)? else {
            let part = &parts[0].1;
            let suffix = part.extension().unwrap_or_default().display();
            return Err(Problem::new(
                format_args!("{} has nothing to extend", part.display()),
                format_args!("no lower tree holds {}", path.display()),
                format_args!("check the spelling, or drop \".{suffix}\" to add it as a new file"),
            ));
        };
        let lines = |text: &[u8]| memchr::memchr_iter(b'\n', text).count();
        let mut joined = vec![(lines(&content), self.take_lineage(path))];
        for (role, part) in parts {
            let text = read_host(&part)?.0;
            let (at, turn) = if role == Role::Prepends { (0, 0) } else { (content.len(), joined.len()) };
            joined.insert(turn, (lines(&text), Lineage::File(absolute(&part))));
            content.splice(at..at, text);
        }
        self.lineages.insert(path.to_owned(), Lineage::Joined(joined));
        self.put(path, Node::Text { content, executable });
        Ok(())
    }
}

pub(crate) fn absolute(file: &Path) -> PathBuf {
    file.canonicalize().unwrap_or_else(|_| file.to_owned())
}

pub(crate) fn read_host(path: &Path) -> Result<(Vec<u8>, bool), Problem> {
    let read = || Ok((fs::read(path)?, fs::metadata(path)?.permissions().mode() & 0o111 != 0));
    read().map_err(|error: std::io::Error| Problem::unreadable(path, error))
}
