//! Writes the merged tree out: whole, or as a patch against the base.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use bstr::ByteSlice;

use crate::tree::merged::read_host;
use crate::{Merged, Node, Problem};

impl Merged {
    /// Writes the whole tree into the empty directory `to`, and returns the number of files.
    pub fn write_tree(&self, to: &Path) -> Result<usize, Problem> {
        let mut paths = BTreeSet::new();
        self.collect_base(Path::new(""), &mut paths);
        paths.extend(self.nodes().map(|(path, _)| path.to_owned()));
        let mut files = 0;
        for (relative, node) in paths.iter().filter_map(|path| Some((path, self.node(path)?))) {
            files += usize::from(node != Node::Folder);
            let path = to.join(relative);
            self.write_one(relative, &path).map_err(|error| {
                Problem::new(
                    format_args!("cannot write {}", path.display()),
                    error,
                    "check space and permissions",
                )
            })?;
        }
        Ok(files)
    }

    /// Lists the paths of all files and links in the directory `top`, however deep.
    pub fn files_in(&self, top: &Path) -> Vec<PathBuf> {
        let below = |(path, is_directory): (PathBuf, bool)| {
            if is_directory { self.files_in(&path) } else { vec![path] }
        };
        self.children(top).into_iter().flat_map(below).collect()
    }

    /// Writes one file, link or directory of the tree to the host path `to`.
    pub fn write_one(&self, path: &Path, to: &Path) -> std::io::Result<()> {
        match self.node(path).unwrap_or(Node::Hidden) {
            Node::Folder | Node::Hidden => fs::create_dir(to),
            Node::Link(target) => symlink(target, to),
            Node::Copy(host) => fs::copy(host, to).map(drop),
            Node::Text { content, executable } => fs::write(to, content).and_then(|()| {
                fs::set_permissions(to, Permissions::from_mode(if executable { 0o755 } else { 0o644 }))
            }),
        }
    }

    /// A patch, in git's format, that turns the base into the merged tree.
    pub fn diff(&self) -> Result<Vec<u8>, Problem> {
        let mut paths = BTreeSet::new();
        for (path, _) in self.history() {
            paths.insert(path.to_owned());
            self.collect_base(path, &mut paths);
        }
        // Deletions first, in case a file takes the place of a directory.
        let mut sections = BTreeMap::new();
        for path in paths {
            let (mut old, new) = (side(self.base_node(&path))?, side(self.node(&path))?);
            if old.as_ref().zip(new.as_ref()).is_some_and(|(old, new)| (old.0 == LINK) != (new.0 == LINK)) {
                sections.insert((false, path.clone()), section(&path, old.take(), None));
            }
            if old != new {
                sections.insert((new.is_some(), path.clone()), section(&path, old, new));
            }
        }
        Ok(sections.into_values().flatten().collect())
    }

    fn collect_base(&self, directory: &Path, paths: &mut BTreeSet<PathBuf>) {
        for child in self.base_children(directory) {
            self.collect_base(&child, paths);
            paths.insert(child);
        }
    }
}

const LINK: &str = "120000";

/// A file's git mode and content.
type Side = Option<(&'static str, Vec<u8>)>;

fn side(node: Option<Node>) -> Result<Side, Problem> {
    let file = |(content, executable)| Some((if executable { "100755" } else { "100644" }, content));
    Ok(match node {
        Some(Node::Link(target)) => Some((LINK, target.as_os_str().as_bytes().to_vec())),
        Some(Node::Copy(host)) => file(read_host(&host)?),
        Some(Node::Text { content, executable }) => file((content, executable)),
        _ => None,
    })
}

fn section(path: &Path, old: Side, new: Side) -> Vec<u8> {
    let (a, b) = (quoted("a/", path), quoted("b/", path));
    let mut text = format!("diff --git {a} {b}\n");
    match (&old, &new) {
        (None, Some((mode, _))) => text += &format!("new file mode {mode}\n"),
        (Some((mode, _)), None) => text += &format!("deleted file mode {mode}\n"),
        (Some((from, _)), Some((to, _))) if from != to => {
            text += &format!("old mode {from}\nnew mode {to}\n")
        }
        _ => {}
    }
    let [(a, old), (b, new)] = [(a, old), (b, new)]
        .map(|(name, side)| side.map_or(("/dev/null".into(), Vec::new()), |side| (name, side.1)));
    if old == new {
        return text.into_bytes();
    }
    let patch = diffy::create_patch_bytes(&old, &new).to_bytes();
    let hunks = &patch[patch.find("@@ ").unwrap_or(patch.len())..];
    [format!("{text}--- {a}\n+++ {b}\n").as_bytes(), hunks].concat()
}

/// A name as git writes it: in C quotes unless it is plain.
fn quoted(prefix: &str, path: &Path) -> String {
    let bytes = path.as_os_str().as_bytes();
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"\\".contains(byte);
    let escape = |byte: &u8| if is_plain(byte) { char::from(*byte).into() } else { format!("\\{byte:03o}") };
    let name: String = bytes.iter().map(escape).collect();
    if bytes.iter().all(is_plain) { format!("{prefix}{name}") } else { format!("\"{prefix}{name}\"") }
}
