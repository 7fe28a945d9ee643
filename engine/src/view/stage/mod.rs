//! The stage: the scratch directory that the sandbox sees at `/obj`, and a tree in memory that says what it
//! holds.
//!
//! Every pass starts it afresh. Lookups are answered from the tree. The directory is brought up to date with
//! the tree only before a command runs, so a build that runs nothing writes nothing there.

pub(crate) mod capture;
mod exposure;
pub(crate) mod presence;
mod remote;
mod sparse;
mod state;
mod untraced;

use std::fs::{self, Permissions};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicIsize};

use kbh_store::{Digest, Store};
use parking_lot::{Mutex, MutexGuard};
use rustc_hash::FxHashMap;

use crate::disk::fingerprint::{Fingerprint, Tick, set_time};
use crate::model::error::{Error, Result};
use crate::model::fact::{self, Attributes, Change, DIRECTORY_MODE, Entry, File, Node, Tree};
use crate::model::path::{self, OBJECTS, ViewPath};
use crate::objtree::ObjectTree;
use crate::settings::secrets::Secrets;
use crate::view::journal::{JournalEntry, JournalMark, WriterId};
use crate::view::stage::state::{Presence, StageState, without_superseded_files};

pub(crate) struct Stage<'a> {
    directory: PathBuf,
    store: &'a Store,
    out: &'a ObjectTree,
    secrets: &'a Secrets,
    /// The stage serves a guess beside the pass's own. It borrows no file, since each new link would make the other
    /// stage take its copy for changed.
    is_side_stage: bool,
    is_lazy: AtomicBool,
    is_sparse: AtomicBool,
    may_stay_sparse: AtomicBool,
    /// How many more lookups may miss before a sparse stage is filled.
    misses_left: AtomicIsize,
    /// Held by the one thread that is filling a sparse stage.
    filling: Mutex<()>,
    /// Every lookup takes this lock, so it is never held while content is read from the store or a server.
    state: Mutex<StageState>,
    /// Held by the one thread that is getting the content of the pending changes ready.
    settling: Mutex<()>,
    /// Files that the user's object tree has been seen to hold since this pass began.
    delivered: Mutex<FxHashMap<ViewPath, File>>,
}

/// A temporary file that is ready to be renamed to its path in the stage's directory.
struct Temporary {
    host: PathBuf,
    file: File,
    /// Tells what the file is, from its fingerprint once it is in place.
    presence: fn(Fingerprint) -> Presence,
}

/// The temporaries, by the paths that they are for.
type Ready = FxHashMap<ViewPath, Temporary>;

impl<'a> Stage<'a> {
    pub(crate) fn new(store: &'a Store, out: &'a ObjectTree, secrets: &'a Secrets) -> Self {
        Self {
            directory: out.stage_directory(),
            store,
            out,
            secrets,
            is_side_stage: false,
            is_lazy: false.into(),
            is_sparse: false.into(),
            may_stay_sparse: true.into(),
            misses_left: 0.into(),
            filling: Mutex::default(),
            state: Mutex::default(),
            settling: Mutex::default(),
            delivered: Mutex::default(),
        }
    }

    /// Makes an empty stage in one of this one's scratch directories.
    pub(super) fn side_stage(&self) -> Result<Self> {
        let directory = self.out.temporary();
        make_directory(&directory).map_err(Error::writing(&directory))?;
        let mut side = Self::new(self.store, self.out, self.secrets);
        (side.directory, side.is_side_stage) = (directory, true);
        Ok(side)
    }

    pub(crate) fn directory(&self) -> &Path {
        &self.directory
    }

    /// Returns the directory in which a sandbox around this stage may keep its own files.
    pub(crate) fn sandbox_directory(&self) -> PathBuf {
        self.out.sandbox_directory()
    }

    /// Empties the stage, and then puts `seed` in its tree.
    pub(crate) fn reset(&self, seed: &Tree) -> Result<()> {
        let former = std::mem::take(&mut *self.state.lock());
        // Freeing a kernel's tree takes a while, and nothing need wait for that.
        rayon::spawn(move || drop(former));
        self.delivered.lock().clear();
        self.is_sparse.store(false, Relaxed);
        if !self.is_side_stage {
            self.out.clear_scratch()?;
        }
        self.state.lock().start = self.out.now()?;
        self.note(&Vec::from_iter(seed.iter().map(|(path, entry)| (path.clone(), Some(entry.clone())))))
    }

    /// Fills the directory with `tree` for a command whose writes are not traced. Every file is a copy,
    /// because such a command could change the user's file through a hard link.
    pub(crate) fn hand_over(&self, tree: &Tree) -> Result<()> {
        self.reset(tree)?;
        let changes = std::mem::take(&mut self.state.lock().pending).concat();
        let mut ready = self.fetch(fact::files(&changes), false)?;
        self.install(&mut self.state.lock(), &changes, &mut ready)
    }

    pub(crate) fn tree(&self) -> Tree {
        self.state.lock().tree.clone()
    }

    pub(crate) fn entry(&self, path: &[u8]) -> Option<Entry> {
        if path == OBJECTS { Some(Entry::Folder) } else { self.state.lock().tree.get(path).cloned() }
    }

    pub(crate) fn node(&self, path: &[u8]) -> (Node, Option<File>) {
        let state = self.state.lock();
        if let Some(entry) = state.tree.get(path).or((path == OBJECTS).then_some(&Entry::Folder)) {
            return (entry.node(), entry.file().copied());
        }
        let is_beyond_link = state.links.iter().any(|link| path::within(path, link));
        (if is_beyond_link { Node::BeyondLink } else { Node::Absent }, None)
    }

    pub(crate) fn attributes(&self, path: &[u8]) -> Option<Attributes> {
        let usual = self.entry(path)?.attributes();
        Some(self.state.lock().unusual.get(path).copied().unwrap_or(usual))
    }

    pub(crate) fn descendants(&self, directory: &[u8]) -> Vec<ViewPath> {
        self.state.lock().tree.range(path::below(directory)).map(|(path, _)| path.clone()).collect()
    }

    /// Returns the digest of a directory's listing, without the paths for which `leave_out` is true.
    pub(crate) fn listing(&self, directory: &[u8], leave_out: impl Fn(&[u8]) -> bool) -> Digest {
        let state = self.state.lock();
        let children = state.children(directory).filter(|(path, _)| !leave_out(path));
        fact::listing(children.map(|(path, entry)| (&path[directory.len() + 1..], entry.node().letter())))
    }

    /// Lists the files and links that are directly in `directory`.
    pub(crate) fn files_in(&self, directory: &[u8]) -> Vec<ViewPath> {
        let state = self.state.lock();
        state
            .children(directory)
            .filter(|(_, entry)| **entry != Entry::Folder)
            .map(|(path, _)| path.clone())
            .collect()
    }

    /// Returns the modification time that commands see for a file.
    pub(crate) fn time(&self, path: &[u8]) -> Option<i64> {
        self.state.lock().time(path)
    }

    /// Applies changes to the tree. They reach the directory only when a command is about to run.
    pub(crate) fn note(&self, changes: &[Change]) -> Result<()> {
        if !changes.is_empty() {
            self.learn_secrets(changes);
            let (now, mut state) = (self.now_if_sparse()?, self.state.lock());
            let applied = state.apply_stored(&[changes.to_vec()], now);
            state.pending.extend(applied);
        }
        Ok(())
    }

    /// Applies changes to both the tree and the directory. If the store has lost their content, it changes
    /// neither.
    pub(crate) fn restore(&self, changes: &[Change]) -> Result<()> {
        self.learn_secrets(changes);
        let (actions, mut ready) = ([changes.to_vec()], Ready::default());
        let mut state = self.prepared(&mut ready, |state| exposed(state, &actions))?;
        let applied = state.apply_stored(&actions, self.now_if_sparse()?);
        applied.iter().try_for_each(|changes| self.install(&mut state, changes, &mut ready))
    }

    fn now_if_sparse(&self) -> Result<Option<i64>> {
        self.is_sparse().then(|| self.out.now()).transpose()
    }

    /// Marks the moment at which a lookup begins, for [`Self::reuse`].
    pub(crate) fn mark(&self) -> JournalMark {
        self.state.lock().journal.mark()
    }

    /// Applies, in order, the changes of stored results that were found valid after `mark`, for which `drivers` wait.
    /// Returns false, and changes nothing, if another job is writing one of those files or has just done so.
    /// Replacing the file would then lose what that job wrote, so the commands must run as they would under make.
    pub(crate) fn reuse(
        &self,
        actions: &[Vec<Change>],
        mark: JournalMark,
        drivers: &[WriterId],
    ) -> Result<bool> {
        let actions = without_superseded_files(actions);
        actions.iter().for_each(|changes| self.learn_secrets(changes));
        // With no driver waiting, no make is running that could read the files, so they need not be written yet.
        let mut ready = (!drivers.is_empty()).then(Ready::default);
        let mut state = match &mut ready {
            Some(ready) => self.prepared(ready, |state| exposed(state, &actions))?,
            None => self.state.lock(),
        };
        let contested = state.journal.contested(mark, drivers);
        if actions
            .iter()
            .flatten()
            .any(|(path, entry)| *entry != Some(Entry::Folder) && contested.contains(path))
        {
            return Ok(false);
        }
        for applied in state.apply_stored(&actions, self.now_if_sparse()?) {
            match &mut ready {
                Some(ready) => self.install(&mut state, &applied, ready)?,
                None => state.pending.push(applied),
            }
        }
        Ok(true)
    }

    /// Brings the directory up to date for a command that is about to run.
    pub(crate) fn begin(&self) -> Result<WriterId> {
        self.fill_in_if_due()?;
        Ok(self.settled()?.journal.begin())
    }

    /// Announces that `writer` is about to write `path`. A file that is to be changed `in_place` is copied
    /// first, if it is a hard link to the user's, and the store must have finished reading it. It stays [intact](Self::intact) until it really is changed.
    pub(crate) fn claim(&self, writer: WriterId, path: &ViewPath, in_place: bool) -> Result<()> {
        if in_place && let (_, Some(file)) = self.node(path) {
            self.store.wait_for(&file.digest);
        }
        let mut state = self.state.lock();
        state.journal.claim(writer, path.clone());
        if in_place {
            self.copy_if_borrowed(&mut state, path)?;
        }
        // A write within the tick of the file's last change would leave its fingerprint as it is. A file that is not
        // changed in place is about to be removed, and another may take its name.
        let is_settled = |print: Fingerprint| print.predates(Tick::now()) || print.predates(Tick::next());
        if state.presence(path).fingerprint().is_some_and(|print| !(in_place && is_settled(print))) {
            state.files.insert(path.clone(), Presence::Claimed);
        }
        Ok(())
    }

    /// Does the work of a `mkdir -p` at once, in the tree too, so that jobs which race to make a directory
    /// all see the same. Returns whether the directory is new, or `None` if it cannot be made.
    pub(crate) fn ensure_directory(&self, writer: WriterId, path: &ViewPath) -> Option<bool> {
        let mut state = self.state.lock();
        if let Some(entry) = state.tree.get(path) {
            return (*entry == Entry::Folder).then_some(false);
        }
        let (parent, _) = path::split(path)?;
        if parent != OBJECTS && state.tree.get(parent) != Some(&Entry::Folder) {
            return None;
        }
        make_directory(&self.host(path)).ok()?;
        state.apply(&[(path.clone(), Some(Entry::Folder))], Some(writer));
        Some(true)
    }

    pub(crate) fn end(&self, writer: WriterId) {
        self.state.lock().journal.end(writer);
    }

    /// Ends `writer`, and returns what others wrote while it ran.
    pub(crate) fn end_with_overlap(&self, writer: WriterId, drivers: &[WriterId]) -> Vec<JournalEntry> {
        let journal = &mut self.state.lock().journal;
        let overlapping = journal.overlapping(writer, drivers);
        journal.end(writer);
        overlapping
    }

    /// Returns the host path and the fingerprint of a file of the tree, if it is in the directory and has not
    /// been touched since it was put there.
    pub(crate) fn intact(&self, path: &ViewPath) -> Option<(PathBuf, Fingerprint)> {
        let print = self.state.lock().presence(path).fingerprint()?;
        let host = self.host(path);
        (Fingerprint::at(&host)? == print).then_some((host, print))
    }

    /// Returns the first `length` bytes of the file at `path`, if the directory has it with this `digest`. That spares expanding
    /// a blob which may be as large as the kernel.
    pub(crate) fn read_intact(&self, path: &ViewPath, digest: &Digest, length: u64) -> Option<Vec<u8>> {
        let print = {
            let state = self.state.lock();
            let (Presence::Own(print) | Presence::Borrowed(print)) = state.presence(path) else {
                return None;
            };
            Some(print).filter(|_| {
                state.tree.get(path).and_then(Entry::file).is_some_and(|file| file.digest == *digest)
            })?
        };
        let (host, mut bytes) = (self.host(path), Vec::with_capacity(print.size.min(length) as usize));
        let is_intact = || Fingerprint::at(&host) == Some(print);
        is_intact().then(|| fs::File::open(&host)?.take(length).read_to_end(&mut bytes))?.ok()?;
        is_intact().then_some(bytes)
    }

    fn learn_secrets(&self, changes: &[Change]) {
        self.secrets.learn_files(self.store, fact::files(changes).map(|(_, file)| file));
    }

    /// Returns the content of a file that a command has just written.
    pub(crate) fn read(&self, path: &ViewPath) -> Vec<u8> {
        fs::read(self.host(path)).unwrap_or_default()
    }

    fn host(&self, path: &ViewPath) -> PathBuf {
        self.directory.join(path.object().unwrap_or(Path::new("")))
    }

    /// Makes the directory hold what the tree says, and returns the state still locked. After an error the
    /// changes stay pending, so that nothing runs in a directory that is behind the tree.
    fn settled(&self) -> Result<MutexGuard<'_, StageState>> {
        if let Some(state) = Some(self.state.lock()).filter(|state| state.pending.is_empty()) {
            return Ok(state);
        }
        let (_turn, mut ready) = (self.settling.lock(), Ready::default());
        // More changes may be noted while the lock is released, so this repeats until nothing is missing.
        loop {
            let mut state = self.state.lock();
            let pending = without_superseded_files(&state.pending);
            let files = pending.iter().flat_map(|changes| fact::files(changes));
            let missing: Vec<_> = files.filter(|(path, file)| !is_ready(&ready, path, file)).collect();
            if missing.is_empty() {
                pending.iter().try_for_each(|changes| self.install(&mut state, changes, &mut ready))?;
                state.pending.clear();
                return Ok(state);
            }
            drop(state);
            ready.extend(self.fetch(missing.into_iter(), true)?);
        }
    }

    /// Like [`Self::settled`], but `ready` then has a temporary for each file among the changes that are `wanted` in
    /// that state.
    fn prepared(
        &self,
        ready: &mut Ready,
        wanted: impl Fn(&StageState) -> Vec<Change>,
    ) -> Result<MutexGuard<'_, StageState>> {
        loop {
            let state = self.settled()?;
            let wanted = wanted(&state);
            let missing =
                Vec::from_iter(fact::files(&wanted).filter(|(path, file)| !is_ready(ready, path, file)));
            if missing.is_empty() {
                return Ok(state);
            }
            drop(state);
            ready.extend(self.fetch(missing.into_iter(), true)?);
        }
    }

    /// Puts the content of each file in a temporary, and downloads what the store lacks in one go. With
    /// `may_borrow`, the temporary is a hard link to the user's copy if that has the right content.
    fn fetch<'f>(
        &self,
        files: impl Iterator<Item = (&'f ViewPath, &'f File)>,
        may_borrow: bool,
    ) -> Result<Ready> {
        let (mut ready, mut wanted) = (Ready::default(), Vec::new());
        let may_borrow = may_borrow && !self.is_side_stage && !self.state.lock().has_untraced_writer;
        for (path, &file) in files {
            let (host, presence): (_, fn(_) -> _) =
                match may_borrow.then(|| self.out.lend(path, &file)).flatten() {
                    Some(link) => (link, Presence::Borrowed),
                    None if may_borrow && self.is_lazy() && self.store.is_elsewhere(&file.digest) => {
                        (self.out.hollow(&file)?, Presence::Hollow)
                    }
                    None => {
                        wanted.push((path, file));
                        continue;
                    }
                };
            ready.insert(path.clone(), Temporary { host, file, presence });
        }
        self.store.prefetch(wanted.iter().map(|(_, file)| &file.digest));
        for (path, file) in wanted {
            let host = self.out.extract(self.store, &file)?;
            ready.insert(path.clone(), Temporary { host, file, presence: Presence::Own });
        }
        Ok(ready)
    }

    /// Makes the changes of one action in the directory. make compares times, so all its files get the same
    /// time, which is now, unless the recipe set another or a sparse stage has chosen one.
    fn install(&self, state: &mut StageState, changes: &[Change], ready: &mut Ready) -> Result<()> {
        let mut arrival = None;
        for (path, entry) in changes {
            let host = self.host(path);
            let mut place =
                || match (entry, entry.as_ref().and_then(Entry::file).and_then(|_| ready.remove(path))) {
                    (Some(Entry::Folder), _) if host.is_dir() && !host.is_symlink() => Ok(()),
                    (Some(Entry::Folder), _) => {
                        make_directory(&host).or_else(|_| remove(&host).and_then(|()| make_directory(&host)))
                    }
                    (Some(Entry::Link(target)), _) => remove(&host).and_then(|()| {
                        std::os::unix::fs::symlink(std::ffi::OsStr::from_bytes(target), &host)
                    }),
                    (Some(Entry::File(file)), Some(Temporary { host: temporary, presence, .. })) => {
                        fs::rename(&temporary, &host)
                            .or_else(|_| remove(&host).and_then(|()| fs::rename(&temporary, &host)))?;
                        let chosen = state.sparse.is_some().then(|| state.time(path)).flatten();
                        set_time(&host, file.time.or(chosen).or(arrival))?;
                        let print = Fingerprint::of(&host.symlink_metadata()?);
                        if file.time.is_none() {
                            arrival = arrival.or(Some(print.modified));
                            // A file system with coarse times rounds a chosen one down.
                            state.start = state.start.min(print.modified);
                        }
                        state.files.insert(path.clone(), presence(print));
                        Ok(())
                    }
                    _ => remove(&host),
                };
            place().map_err(Error::writing(&host))?;
        }
        Ok(())
    }
}

impl Drop for Stage<'_> {
    /// A side stage's files are removed while the pass goes on, and not at its end, when the user would wait for that.
    fn drop(&mut self) {
        if self.is_side_stage {
            let _ = fs::remove_dir_all(&self.directory);
        }
    }
}

fn is_ready(ready: &Ready, path: &ViewPath, file: &File) -> bool {
    ready.get(path).is_some_and(|temporary| temporary.file == *file)
}

/// Lists those changes of `actions` that the directory must follow.
fn exposed(state: &StageState, actions: &[Vec<Change>]) -> Vec<Change> {
    actions.iter().flatten().filter(|(path, _)| state.is_exposed(path)).cloned().collect()
}

/// Makes a directory with a mode that does not depend on the user's umask.
fn make_directory(host: &Path) -> io::Result<()> {
    fs::create_dir(host).and_then(|()| fs::set_permissions(host, Permissions::from_mode(DIRECTORY_MODE)))
}

fn remove(host: &Path) -> io::Result<()> {
    match host.symlink_metadata() {
        Ok(meta) if meta.is_dir() => fs::remove_dir_all(host),
        Ok(_) => fs::remove_file(host),
        Err(_) => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixListener;
    use std::sync::{Arc, mpsc};
    use std::time::Duration;

    use kbh_store::remote::{Access, Parcel, Server, Trust};

    use super::*;

    /// Opens a store with the shared cache at `url` behind it.
    fn connect(store: &Path, url: String) -> (Store, Arc<Server>) {
        let mut access = Access::default();
        access.timeout = Duration::from_secs(3600);
        let server = Arc::new(Server::new(url.as_ref(), access, Arc::default()).unwrap());
        let mut store = Store::open(store).unwrap();
        store.attach(server.clone(), Trust::default());
        (store, server)
    }

    #[test]
    fn lookups_go_on_while_a_file_is_being_downloaded() {
        let directory = tempfile::tempdir().unwrap();
        let [theirs, ours, shared, socket] =
            ["theirs", "ours", "shared", "socket"].map(|name| directory.path().join(name));
        // Our store learns that a shared cache has the file.
        fs::create_dir(&shared).unwrap();
        let [theirs, learner] =
            [&theirs, &ours].map(|store| connect(store, format!("file://{}", shared.display())).0);
        let [key, digest] = [b"record", b"output"].map(|content| theirs.put(content).unwrap());
        theirs
            .share(&[Parcel { offered: vec![(key, key)], parts: vec![digest], filed: Vec::new() }])
            .unwrap();
        let offer = &learner.offers(&key)[0];
        learner.inspect(offer).and_then(|_| learner.adopt(offer, 1)).unwrap();
        // From now on the cache accepts a connection, and never answers.
        let listener = UnixListener::bind(&socket).unwrap();
        let (store, server) = connect(&ours, format!("unix:{}", socket.display()));

        let out = ObjectTree::open(
            &directory.path().join("out"),
            None,
            crate::disk::digests::Digests::of_object_tree(directory.path()),
            &|| Ok(()),
            &crate::model::report::Unheard,
        )
        .unwrap();
        let secrets = Secrets::default();
        let (stage, path) = (Stage::new(&store, &out, &secrets), ViewPath::in_objects("a.o"));
        let entry =
            Entry::File(File { digest, size: 6, mode: 0o644, privacy: Default::default(), time: None });
        stage.note(&[(path.clone(), Some(entry.clone()))]).unwrap();
        let (sender, answer) = mpsc::channel();
        std::thread::scope(|threads| {
            let download = threads.spawn(|| stage.begin());
            let _connection = listener.accept().unwrap();
            threads.spawn(|| sender.send(stage.entry(&path)));
            // The deadline only turns a hang into a failure.
            let found = answer.recv_timeout(Duration::from_secs(60));
            server.stop();
            assert_eq!(found, Ok(Some(entry)));
            assert!(matches!(download.join().unwrap(), Err(Error::Lost)));
        });
    }
}
