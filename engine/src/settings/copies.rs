//! Host files that a build is to find in `/obj`, where it can only be given copies.

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::{fs, io};

use kbh_rules::{Node, Problem};
use walkdir::WalkDir;

use crate::model::error::Result;
use crate::model::fact::{self, Entry, File, MODE_BITS, Tree};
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

    /// Adds the host's file or directory `top` with all that it holds, except the paths of which `is_left_out` is true.
    pub(super) fn add_all(
        &mut self,
        path: &ViewPath,
        top: &Path,
        is_left_out: impl Fn(&ViewPath) -> bool,
    ) -> Result<()> {
        for entry in WalkDir::new(top) {
            let entry = entry.map_err(|error| Problem::unreadable(error.path().unwrap_or(top), &error))?;
            let node = match fs::read_link(entry.path()) {
                Ok(target) if entry.depth() > 0 => Node::Link(target),
                _ if entry.path().is_dir() => Node::Folder,
                _ if entry.path().is_file() => Node::Copy(entry.path().to_owned()),
                _ => return Err(Problem::unreadable(entry.path(), "it is no file, directory or link").into()),
            };
            let rest = entry.path().strip_prefix(top).unwrap_or(entry.path()).as_os_str().as_bytes();
            let path = if rest.is_empty() { path.clone() } else { path.join(rest) };
            if !is_left_out(&path) {
                self.add(path, node);
            }
        }
        Ok(())
    }

    pub(crate) fn contains(&self, path: &[u8]) -> bool {
        self.nodes.contains_key(path)
    }

    pub(crate) fn is_directory(&self, path: &[u8]) -> bool {
        self.nodes.get(path) == Some(&Node::Folder)
    }

    /// Lists the copies of files, each with the host file that it is made from.
    pub(crate) fn host_files(&self) -> impl Iterator<Item = (&ViewPath, &Path)> {
        self.nodes.iter().filter_map(|(path, node)| match node {
            Node::Copy(host) => Some((path, host.as_path())),
            _ => None,
        })
    }

    /// Adds the copies of which `is_wanted` is true to `tree`. `store_file` puts a file's content and mode in the store.
    pub(crate) fn seed(
        &self,
        tree: &mut Tree,
        is_wanted: impl Fn(&ViewPath) -> bool,
        store_file: impl Fn(&[u8], u32) -> Result<File>,
    ) -> Result<()> {
        for (path, node) in self.nodes.iter().filter(|(path, _)| is_wanted(path)) {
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
            fact::insert(tree, path.clone(), entry);
        }
        Ok(())
    }

    fn read(&self, host: &Path) -> io::Result<(Vec<u8>, u32)> {
        let mode = fs::metadata(host)?.permissions().mode() & MODE_BITS;
        let plain = if mode & 0o111 != 0 { 0o755 } else { 0o644 };
        Ok((fs::read(host)?, if self.keeps_modes { mode } else { plain }))
    }
}
