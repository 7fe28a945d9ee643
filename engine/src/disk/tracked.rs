//! Finds out which files git tracks. A file belongs to the nearest work tree above it, so submodules and clones within
//! a checkout count too.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::disk::git;

/// Starts git only when a file in a work tree is asked about, and only once for each work tree.
pub(super) struct Tracked {
    /// The canonical directory that most questions are about. It may be a small part of a large work tree.
    root: PathBuf,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// For each directory that was asked about, the list that covers it and its own path in that list.
    directories: FxHashMap<PathBuf, Option<(Arc<FileList>, PathBuf)>>,
    /// The lists by the canonical directories in which git made them.
    lists: FxHashMap<PathBuf, Arc<FileList>>,
    warnings: Vec<String>,
}

/// It is `None` if git has failed.
type FileList = Option<FxHashSet<Box<[u8]>>>;

impl Tracked {
    pub(super) fn new(root: &Path) -> Self {
        Self { root: root.to_owned(), state: Mutex::default() }
    }

    /// Returns `None` if `file` lies in a work tree about which git gives no answer.
    pub(super) fn has(&self, file: &Path) -> Option<bool> {
        let Some((directory, name)) = file.parent().zip(file.file_name()) else { return Some(false) };
        let mut state = self.state.lock();
        if !state.directories.contains_key(directory) {
            let found = self.list_for(&mut state, directory);
            state.directories.insert(directory.to_owned(), found);
        }
        let Some((list, prefix)) = &state.directories[directory] else { return Some(false) };
        Some(list.as_ref().as_ref()?.contains(prefix.join(name).as_os_str().as_bytes()))
    }

    /// Returns what has gone wrong with git since the last call.
    pub(super) fn take_warnings(&self) -> Vec<String> {
        std::mem::take(&mut self.state.lock().warnings)
    }

    fn list_for(&self, state: &mut State, directory: &Path) -> Option<(Arc<FileList>, PathBuf)> {
        let directory = directory.canonicalize().ok()?;
        let work_tree = directory.ancestors().find(|above| above.join(".git").exists())?;
        let is_root_enough = directory.starts_with(&self.root) && self.root.starts_with(work_tree);
        let top = if is_root_enough { &self.root } else { work_tree };
        let list = state.lists.entry(top.to_owned()).or_insert_with(|| {
            Arc::new(list(top).unwrap_or_else(|why| {
                state.warnings.push(format!(
                    "git cannot list the files that it tracks in {}, so kbh removes only its own there: {why}",
                    top.display()
                ));
                None
            }))
        });
        Some((list.clone(), directory.strip_prefix(top).ok()?.to_owned()))
    }
}

fn list(directory: &Path) -> Result<FileList, String> {
    let mut command = git::command_with_index(directory);
    // A file system monitor is a program that the repository names, and a list of the index has no use for it.
    command.args(["-c", "core.fsmonitor=", "ls-files", "-z", "--cached"]);
    let names = git::run(&mut command).map_err(|_| "git is not installed")??;
    Ok(Some(names.split(|&byte| byte == 0).map(Box::from).collect()))
}
