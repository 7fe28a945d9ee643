//! Finds the files that a module outside the kernel tree needs: its own directory, and whatever it reaches for in the
//! project around it.
//!
//! Kbuild writes beside the sources, so the build gets copies, and they must be chosen before it starts. They are
//! found by reading: each `..` in a Makefile or an `#include`, and each link, brings in the neighbour that it names.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use bstr::ByteSlice;
use walkdir::WalkDir;

use crate::input::limits;
use crate::kernel::{external, kbuild, named};
use crate::tree::not_source::is_not_source;
use crate::{Node, Problem};

/// The most files that the neighbours of a module may add. More suggests a `..` that leads to a home directory.
const MOST_NEIGHBOURS: usize = 20_000;

#[derive(Default)]
pub struct Project {
    /// The canonical directory of the module.
    pub folder: PathBuf,
    /// What the build gets a copy of, by host path.
    pub files: BTreeMap<PathBuf, Node>,
    /// The absolute paths that its Makefiles and links name.
    pub absolute: BTreeSet<PathBuf>,
    /// The top of the git work tree that it lies in, if it runs git.
    pub work_tree: Option<PathBuf>,
    pub warnings: Vec<String>,
    /// Every name that occurs in its Makefiles.
    words: BTreeSet<Vec<u8>>,
}

impl Project {
    /// Reads the module in the canonical `directory`. The paths `wanted` are taken in as well, and none of which
    /// `is_hidden` is true. A `.git` among them stands for the whole work tree.
    pub fn scan_without(
        directory: &Path,
        wanted: &[PathBuf],
        is_hidden: &dyn Fn(&Path) -> bool,
    ) -> Result<Self, Problem> {
        external::check_directory(directory)?;
        let mut project = Self { folder: directory.to_owned(), ..Self::default() };
        let mut queue = project.take_in(directory, is_hidden, usize::MAX)?;
        queue.extend(wanted.iter().filter(|path| !path.ends_with(".git")).cloned());
        if project.mentions(b"git") || wanted.iter().any(|path| path.ends_with(".git")) {
            project.work_tree =
                directory.ancestors().find(|above| above.join(".git").exists()).map(Path::to_owned);
            queue.extend(project.work_tree.clone());
        }
        let (limit, mut tried) = (project.files.len() + MOST_NEIGHBOURS, BTreeSet::new());
        while let Some(next) = queue.pop() {
            let is_due = !project.files.contains_key(&next) && next.symlink_metadata().is_ok();
            // A module's Makefile often names the kernel as its neighbour, only to start make there.
            if is_due
                && tried.insert(next.clone())
                && (wanted.contains(&next) || !kbuild::is_kernel_directory(&next))
            {
                queue.extend(project.take_in(&next, is_hidden, limit)?);
            }
        }
        if let Some(top) = project.work_tree.take_if(|top| !project.files.contains_key(top)) {
            project.warnings.push(format!(
                "git finds no repository in this module's build: {} is too large to copy",
                top.display()
            ));
        }
        Ok(project)
    }

    /// Says whether a name, such as that of a variable, occurs in one of the project's Makefiles.
    pub fn mentions(&self, name: &[u8]) -> bool {
        self.words.contains(name)
    }

    /// Returns the lowest directory that holds all the files.
    pub fn root(&self) -> &Path {
        let holds_all = |above: &&Path| self.files.keys().all(|path| path.starts_with(above));
        self.folder.ancestors().find(holds_all).unwrap_or(&self.folder)
    }

    /// Adds `top` with all below it, unless the project would then have more than `limit` files. Returns the
    /// paths that the new files name.
    fn take_in(
        &mut self,
        top: &Path,
        is_hidden: &dyn Fn(&Path) -> bool,
        limit: usize,
    ) -> Result<Vec<PathBuf>, Problem> {
        let is_source = |path: &Path| {
            let is_apart = is_not_source(path) || path.is_dir() && kbuild::is_kernel_directory(path);
            path == top || !(self.files.contains_key(path) || is_apart || is_hidden(path))
        };
        let (walk, room) =
            (WalkDir::new(top).follow_root_links(false), limit.saturating_sub(self.files.len()));
        let mut entries = Vec::new();
        for entry in walk.into_iter().filter_entry(|entry| is_source(entry.path())) {
            match entry {
                Ok(_) if entries.len() >= room => {
                    let top = top.display();
                    self.warnings.push(format!("the module names {top}, which is too large to copy; give the parts that it needs with --input"));
                    return Ok(Vec::new());
                }
                Ok(entry) => entries.push(entry),
                Err(error) if top == self.folder => {
                    return Err(Problem::unreadable(error.path().unwrap_or(top), &error));
                }
                Err(_) => {}
            }
        }
        let mut named = Vec::new();
        for entry in entries {
            let (path, above) = (entry.path(), entry.path().parent().unwrap_or(top));
            let node = match fs::read_link(path) {
                Ok(target) if target.is_relative() => {
                    named.push(joined(above, &target));
                    Node::Link(target)
                }
                Ok(target) if !path.is_file() => {
                    self.absolute.insert(target.clone());
                    Node::Link(target)
                }
                _ if path.is_dir() => Node::Folder,
                _ if path.is_file() && (top == self.folder || fs::File::open(path).is_ok()) => {
                    self.read(path, &mut named);
                    Node::Copy(path.to_owned())
                }
                _ => continue,
            };
            self.files.insert(path.to_owned(), node);
        }
        Ok(named)
    }

    /// Reads a Makefile, a script or a source, and adds the neighbours that it names to `named`.
    fn read(&mut self, file: &Path, named: &mut Vec<PathBuf>) {
        let name = file.file_name().unwrap_or_default().as_bytes();
        let has_suffix = |suffixes: &[&str]| suffixes.iter().any(|suffix| name.ends_with_str(suffix));
        let is_makefile = name.starts_with(b"Kbuild")
            || name.contains_str("akefile")
            || has_suffix(&[".mk", ".mak", ".Kbuild"]);
        if !(is_makefile || has_suffix(&[".c", ".h", ".S", ".sh"])) {
            return;
        }
        let (text, own) =
            (limits::read(file, limits::TEXT).unwrap_or_default(), file.parent().unwrap_or(file));
        if is_makefile || has_suffix(&[".sh"]) {
            for line in text.lines().filter_map(|line| line.split_str("#").next()) {
                let names = line.fields_with(|c| !c.is_ascii_alphanumeric() && c != '_');
                self.words.extend(names.map(<[u8]>::to_vec));
                if is_makefile {
                    self.absolute.extend(named::absolute_in(line).map(|path| OsStr::from_bytes(path).into()));
                    let climbs = line
                        .fields_with(|c| c.is_whitespace() || "\"'=,;".contains(c))
                        .filter_map(climbing_part);
                    named.extend(
                        climbs.flat_map(|path| [own, &self.folder].map(|from| self.neighbour(from, path))),
                    );
                }
            }
        } else {
            let includes = text
                .lines()
                .filter(|line| line.contains_str("inc"))
                .filter_map(|line| line.split_str("\"").nth(1));
            named.extend(
                includes.filter(|path| path.starts_with(b"../")).map(|path| self.neighbour(own, path)),
            );
        }
    }

    /// Follows `path` from the directory `from`, as far as its first step off the line of directories above the module.
    fn neighbour(&self, from: &Path, path: &[u8]) -> PathBuf {
        let whole = joined(from, OsStr::from_bytes(path).as_ref());
        whole
            .ancestors()
            .take_while(|above| !self.folder.starts_with(above))
            .last()
            .unwrap_or(&whole)
            .to_owned()
    }
}

/// Returns the `../include` of a word such as `-I$(src)/../include/$(x)`.
fn climbing_part(word: &[u8]) -> Option<&[u8]> {
    let at = word.find("..").filter(|&at| matches!(word.get(at + 2), None | Some(b'/' | b')')))?;
    let start =
        word[..at].rfind_byteset(")}").map_or(if word.starts_with(b"-I") { 2 } else { 0 }, |end| end + 1);
    let path = word.get(start..)?.trim_start_with(|c| c == '/');
    // A bare `..` is more likely that of a `cd` in a recipe.
    (word != b"..").then(|| &path[..path.find_byteset("$*%)").unwrap_or(path.len())])
}

/// Joins two paths, and resolves each `..` without looking for links.
fn joined(directory: &Path, path: &Path) -> PathBuf {
    let mut whole = directory.to_owned();
    for part in path.components() {
        match part {
            Component::ParentDir => drop(whole.pop()),
            Component::CurDir => {}
            part => whole.push(part),
        }
    }
    whole
}
