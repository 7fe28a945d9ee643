//! The user's object tree: locking it, lending its files to the stage, and keeping kbh's notes.
//!
//! ```text
//! .kbh/lock      held while a build runs, with its process id
//! .kbh/owned     what kbh has written, and so may replace or delete
//! .kbh/build     the ledger
//! .kbh/install/  what waits to be installed
//! .kbh/digests   digests of host files, by fingerprint
//! .kbh/outdated  for each graph that was out of date, an input that showed it
//! .kbh/view/     links to the sources and objects, for debuggers
//! .kbh/commands/ the compile commands, with paths into view/
//! .kbh/stage/    the sandbox's /obj, and tmp/ beside it; empty between builds
//! .kbh/sandbox/  the portable sandbox's own files; empty between builds
//! ```

pub(crate) mod ledger;
pub(crate) mod outdated;

use std::fs::{self, Permissions, TryLockError};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bstr::{BString, ByteSlice};
use kbh_rules::kbuild::{self, STATE_FOLDER};
use kbh_store::{Replacement, Store};
use parking_lot::Mutex;
use rayon::prelude::*;
use rustc_hash::FxHashMap;
use std::sync::Arc;

use crate::disk::digests::Digests;
use crate::disk::directory::OutputDirectory;
use crate::disk::fingerprint::{self, Fingerprint};
use crate::disk::owned::Content;
use crate::model::error::{Error, Result};
use crate::model::fact::{File, MODE_BITS};
use crate::model::path::ViewPath;
use crate::model::report::Reporter;

/// An object tree that this process has locked.
pub(crate) struct ObjectTree {
    pub(crate) root: PathBuf,
    state: PathBuf,
    pub(crate) files: OutputDirectory,
    /// The time that each command file had before it was lent, since the stage gives its files new times.
    times_before_lending: Mutex<FxHashMap<BString, i64>>,
    temporaries: AtomicU64,
    _lock: fs::File,
}

impl ObjectTree {
    /// Makes the directory if it is missing, and locks it. While another build holds the lock it waits, until
    /// `go_on` returns an error. `store` serves only to upgrade old notes.
    pub(crate) fn open(
        root: &Path,
        store: Option<&Path>,
        digests: Arc<Digests>,
        go_on: &dyn Fn() -> Result<()>,
        reporter: &dyn Reporter,
    ) -> Result<Self> {
        let state = root.join(STATE_FOLDER);
        let prepare = || {
            fs::create_dir_all(state.join("stage"))?;
            fs::set_permissions(state.join("stage"), Permissions::from_mode(0o755))?;
            fs::create_dir_all(state.join("tmp"))?;
            fs::create_dir_all(state.join("sandbox"))?;
            fs::File::options().write(true).create(true).truncate(false).open(state.join("lock"))
        };
        let lock = prepare().map_err(|error| {
            let what = format_args!("cannot use {} as an object tree", root.display());
            Error::input(what, error, "name a directory that you may write with -o DIR")
        })?;
        for attempt in 0.. {
            match lock.try_lock() {
                Ok(()) => {
                    // The process id only serves another kbh's message, so it does not matter if the disk
                    // is full.
                    let _ = lock.write_all_at(format!("{:<10}\n", std::process::id()).as_bytes(), 0);
                    break;
                }
                Err(TryLockError::Error(error)) => return Err(Error::writing(&state)(error)),
                Err(TryLockError::WouldBlock) if attempt > 0 => go_on()?,
                Err(TryLockError::WouldBlock) => {
                    let holder =
                        fs::read_to_string(state.join("lock")).ok().and_then(|text| text.trim().parse().ok());
                    let holder = holder.map(|id: u32| format!(" (process {id})")).unwrap_or_default();
                    reporter.warning(&format!(
                        "waiting for another kbh{holder} that is building in {}",
                        root.display()
                    ));
                }
            }
            std::thread::sleep(std::time::Duration::from_millis(50));
        }
        // A sandbox removes its own files, unless it was killed together with its kbh, as when a container is stopped.
        let _ = empty(&state.join("sandbox"));
        Replacement::remove_abandoned(&state);
        Ok(Self {
            root: root.to_owned(),
            files: OutputDirectory::of_object_tree(
                &root.canonicalize().unwrap_or(root.into()),
                store,
                digests,
            )?,
            times_before_lending: Mutex::default(),
            state,
            temporaries: AtomicU64::new(0),
            _lock: lock,
        })
    }

    pub(crate) fn stage_directory(&self) -> PathBuf {
        self.state.join("stage")
    }

    pub(crate) fn sandbox_directory(&self) -> PathBuf {
        self.state.join("sandbox")
    }

    /// Returns the time that a file would get if it were written now. The file system's own clock is asked, since
    /// that of a server may differ from this machine's.
    pub(crate) fn now(&self) -> Result<i64> {
        let directory = self.state.join("tmp");
        let touched = fingerprint::set_time(&directory, None).and_then(|()| directory.metadata());
        Ok(Fingerprint::of(&touched.map_err(Error::writing(&directory))?).modified)
    }

    /// Returns an unused path on the same file system as the stage and the object tree.
    pub(crate) fn temporary(&self) -> PathBuf {
        self.state.join(format!("tmp/{}", self.temporaries.fetch_add(1, Relaxed)))
    }

    /// Makes a scratch directory that lasts from one pass to the next. It is removed when it is dropped, or
    /// when the next one is made.
    pub(crate) fn draft_directory(&self) -> Result<tempfile::TempDir> {
        let _ = fs::remove_dir_all(self.state.join("draft"));
        tempfile::Builder::new()
            .prefix("draft")
            .rand_bytes(0)
            .tempdir_in(&self.state)
            .map_err(Error::writing(&self.state))
    }

    /// Empties the stage, but keeps its directory: a sandbox may have it mounted.
    pub(crate) fn clear_scratch(&self) -> Result<()> {
        [self.stage_directory(), self.state.join("tmp")]
            .iter()
            .try_for_each(|directory| empty(directory).map_err(Error::writing(directory)))
    }

    /// Returns where the user's object tree has `path`.
    pub(crate) fn host(&self, path: &ViewPath) -> PathBuf {
        self.root.join(path.object().unwrap_or(Path::new("")))
    }

    /// Returns the fingerprint of the user's copy of `path`, if that has the content and the mode of
    /// `file`.
    pub(crate) fn holds(&self, path: &ViewPath, file: &File) -> Option<Fingerprint> {
        self.files.holds(path.relative()?, file)
    }

    /// Says whether the user's copy of `path` has the content of `file`. Its mode does not matter, and it
    /// may be a link.
    pub(crate) fn has_content(&self, path: &ViewPath, file: &File) -> bool {
        let host = self.host(path);
        host.metadata()
            .is_ok_and(|meta| self.files.digests.of(&host, &Fingerprint::of(&meta)) == Some(file.digest))
    }

    /// Makes a temporary hard link to the user's copy of `path`, if kbh made that copy and it equals
    /// `file`.
    pub(crate) fn lend(&self, path: &ViewPath, file: &File) -> Option<PathBuf> {
        let relative = path.relative()?;
        if !self.files.owned.read().outputs.get(relative.as_bstr())?.has(Content::File(file.digest)) {
            return None;
        }
        let (print, link) = (self.holds(path, file)?, self.temporary());
        if kbuild::target_of_command_file(relative).is_some() {
            self.times_before_lending.lock().entry(relative.into()).or_insert(print.modified);
        }
        fs::hard_link(self.host(path), &link).ok()?;
        Fingerprint::at(&link)?.same_but_for_links(&print).then_some(link)
    }

    /// Returns the modification time that the command file `relative` had when this build began, if it has been lent.
    pub(crate) fn time_before_lending(&self, relative: &[u8]) -> Option<i64> {
        self.times_before_lending.lock().get(relative.as_bstr()).copied()
    }

    /// Says whether kbh has made any file here, which the stage could borrow.
    pub(crate) fn may_lend(&self) -> bool {
        !self.files.owned.read().outputs.is_empty()
    }

    /// Makes a temporary file with the content of `file`, from the store.
    pub(crate) fn extract(&self, store: &Store, file: &File) -> Result<PathBuf> {
        let path = self.temporary();
        let write = || {
            let mut to = fs::File::create_new(&path)?;
            let is_whole =
                store.copy_to(&file.digest, file.size, &mut to)? && to.metadata()?.len() == file.size;
            // The mode comes last, because writing clears the set-user-id bit.
            to.set_permissions(Permissions::from_mode(file.mode & MODE_BITS))?;
            file.time.map_or(Ok(()), |time| fingerprint::set_time(&path, Some(time))).map(|()| is_whole)
        };
        if write().map_err(Error::writing(&self.root))? { Ok(path) } else { Err(Error::Lost) }
    }

    /// Makes a temporary file with the size and the mode of `file`, and without its content.
    pub(crate) fn hollow(&self, file: &File) -> Result<PathBuf> {
        let path = self.temporary();
        let make = |made: fs::File| {
            made.set_len(file.size)
                .and_then(|()| made.set_permissions(Permissions::from_mode(file.mode & MODE_BITS)))
        };
        fs::File::create_new(&path).and_then(make).map_err(Error::writing(&self.root))?;
        Ok(path)
    }
}

impl Drop for ObjectTree {
    fn drop(&mut self) {
        // If this fails, the next build clears what is left.
        let _ = self.clear_scratch();
    }
}

/// Makes a directory in an object tree. It gets the owner of its parent, so that the user can still replace what one build under
/// `sudo` has made.
pub(crate) fn make_owned_directory(path: &Path) -> std::io::Result<()> {
    fs::create_dir(path)?;
    if rustix::process::geteuid().is_root() {
        let _ = chown(path, Some(path.parent().unwrap_or(path).metadata()?.uid()), None);
    }
    Ok(())
}

/// Renames a file of the user's that is in the way, and says so.
pub(crate) fn move_aside(host: &Path, reporter: &dyn Reporter) -> Result<()> {
    let free = free_name_beside(host);
    fs::rename(host, &free).map_err(Error::writing(host))?;
    reporter.warning(&format!("this build replaces {}; yours is kept as {}", host.display(), free.display()));
    Ok(())
}

/// Returns the first of `NAME.saved`, `NAME.saved-2` and so on that is not taken.
pub(crate) fn free_name_beside(host: &Path) -> PathBuf {
    let suffixes = ["saved".into()].into_iter().chain((2..).map(|number| format!("saved-{number}")));
    suffixes
        .map(|suffix| host.with_added_extension(suffix))
        .find(|name| name.symlink_metadata().is_err())
        .unwrap_or_default()
}

/// Removes all that is in `directory`. A killed command may have left directories there that even their owner
/// cannot enter.
fn empty(directory: &Path) -> std::io::Result<()> {
    let remove = |entry: std::io::Result<fs::DirEntry>| {
        let (path, is_directory) = entry.and_then(|entry| Ok((entry.path(), entry.file_type()?.is_dir())))?;
        if !is_directory {
            return fs::remove_file(path);
        }
        fs::remove_dir_all(&path).or_else(|_| {
            fs::set_permissions(&path, Permissions::from_mode(0o700))?;
            empty(&path).and_then(|()| fs::remove_dir(&path))
        })
    };
    Vec::from_iter(fs::read_dir(directory)?).into_par_iter().try_for_each(remove)
}
