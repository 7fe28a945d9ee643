//! Host files that a build is to find in `/obj`, where it can only be given copies.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::{fs, io};

use kbh_rules::{Node, Problem};
use walkdir::WalkDir;

use crate::model::error::Result;
use crate::model::fact::{Entry, File, MODE_BITS, Tree};
use crate::model::path::ViewPath;

#[derive(Default)]
pub(crate) struct Copies {
    nodes: BTreeMap<ViewPath, Node>,
    /// Each file keeps its whole mode, as one for an initramfs must. Otherwise the mode says only whether the file is
    /// executable, so that the umask of a checkout changes no key.
    keeps_modes: bool,
}

impl Copies {
    pub(super) fn with_modes() -> Self {
        Self { keeps_modes: true, ..Self::default() }
    }

    pub(super) fn add(&mut self, path: ViewPath, node: Node) {
        self.nodes.insert(path, node);
    }

    /// Adds the host's file or folder `top` with all that it holds.
    pub(super) fn add_all(&mut self, path: &ViewPath, top: &Path) -> Result<()> {
        for entry in WalkDir::new(top) {
            let entry = entry.map_err(|error| Problem::unreadable(error.path().unwrap_or(top), &error))?;
            let node = match fs::read_link(entry.path()) {
                Ok(target) if entry.depth() > 0 => Node::Link(target),
                _ if entry.path().is_dir() => Node::Folder,
                _ if entry.path().is_file() => Node::Copy(entry.path().to_owned()),
                _ => return Err(Problem::unreadable(entry.path(), "it is no file, folder or link").into()),
            };
            let rest = entry.path().strip_prefix(top).unwrap_or(entry.path()).as_os_str().as_bytes();
            self.add(if rest.is_empty() { path.clone() } else { path.join(rest) }, node);
        }
        Ok(())
    }

    pub(crate) fn contains(&self, path: &ViewPath) -> bool {
        self.nodes.contains_key(path)
    }

    /// Adds the copies to `tree`. `store_file` puts a file's content and mode in the store.
    pub(crate) fn seed(
        &self,
        tree: &mut Tree,
        store_file: impl Fn(&[u8], u32) -> Result<File>,
    ) -> Result<()> {
        for (path, node) in &self.nodes {
            let entry = match node {
                Node::Copy(host) => {
                    let (content, mode) =
                        self.read(host).map_err(|error| Problem::unreadable(host, error))?;
                    Entry::File(store_file(&content, mode)?)
                }
                Node::Text { content, .. } => Entry::File(store_file(content, 0o644)?),
                Node::Link(target) => Entry::Link(target.as_os_str().as_bytes().into()),
                Node::Folder | Node::Hidden => Entry::Folder,
            };
            tree.extend(path.folders_above().map(|folder| (folder, Entry::Folder)));
            tree.insert(path.clone(), entry);
        }
        Ok(())
    }

    /// Takes the copied files out of a result. In the user's object tree, someone might edit them by mistake.
    pub(crate) fn remove_from(&self, tree: &mut Tree) {
        for (path, _) in self.nodes.iter().filter(|(_, node)| **node != Node::Folder) {
            tree.remove(path);
        }
    }

    fn read(&self, host: &Path) -> io::Result<(Vec<u8>, u32)> {
        let mode = fs::metadata(host)?.permissions().mode() & MODE_BITS;
        let plain = if mode & 0o111 != 0 { 0o755 } else { 0o644 };
        Ok((fs::read(host)?, if self.keeps_modes { mode } else { plain }))
    }
}
