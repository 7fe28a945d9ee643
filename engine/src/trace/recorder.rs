//! Turns the accesses of one running command into observations and changes.
//!
//! Every path that the command touches, to read or to write, is observed as it was *before* the
//! command. So the order of its own reads and writes never matters.

use std::collections::{BTreeMap, BTreeSet};

use bstr::ByteSlice;
use kbh_rules::{command, symbols};
use kbh_sandbox::{Access, Caller, OWN_PATHS, Use};
use kbh_store::Digest;
use rustc_hash::FxHashMap;

use crate::model::error::{Error, Result};
use crate::model::fact::{Change, Depth, Entry, Fact, Node, Observation};
use crate::model::path::{self, OBJECTS, PathStep, ViewPath};
use crate::model::privacy::Privacy;
use crate::model::record::Record;
use crate::trace::taint::Taint;
use crate::view::View;
use crate::view::journal::{JournalEntry, WriterId};

/// The process that makes an access, here or on a cluster.
pub(crate) trait Witness {
    fn program(&self) -> Vec<u8>;
    fn arguments(&self) -> Vec<Vec<u8>>;
    /// The target of the link that it would find at `path` now.
    fn read_link(&self, view: &View<'_>, path: &[u8]) -> Option<Vec<u8>>;
}

impl Witness for Caller<'_> {
    fn program(&self) -> Vec<u8> {
        self.program()
    }

    fn arguments(&self) -> Vec<Vec<u8>> {
        self.arguments()
    }

    fn read_link(&self, _: &View<'_>, path: &[u8]) -> Option<Vec<u8>> {
        self.read_link(path)
    }
}

/// Follows one command from its start to its end.
pub(crate) struct Recorder<'a> {
    view: &'a View<'a>,
    writer: WriterId,
    /// The Kconfig probes that ran as part of this command. What they wrote does not count as
    /// interference.
    helpers: Vec<WriterId>,
    seen: FxHashMap<ViewPath, Seen>,
    /// The paths that the command may have changed, each with whether all that is below it may have
    /// changed too.
    written: BTreeMap<ViewPath, bool>,
    /// The folders that the command tests for only in order to make them. A lookup of one is treated as
    /// `mkdir -p`.
    guarded: BTreeSet<Vec<u8>>,
    /// The command may have made or removed a link, so the stage's tree no longer tells where its paths
    /// lead.
    relinked: bool,
    /// The path of `autoconf.h`.
    header: ViewPath,
    /// Only the preprocessor has read `autoconf.h`, and on no source that the command generated. The
    /// symbols that the inputs name are then all that the command can have learnt from it.
    only_preprocessed: bool,
    /// Why the result must not be reused, if there is a reason.
    uncacheable: Option<String>,
    pub(crate) taint: Taint,
    /// The error of a file that the command wanted and that could not be fetched. Nothing that the command
    /// does then counts.
    pub(crate) failure: Option<Error>,
}

/// What was at a path when the command first touched it, and how closely the command has looked since.
struct Seen {
    node: Node,
    /// The digest of the content, for a file in `/obj`.
    digest: Option<Digest>,
    depth: Depth,
    /// It is `Some` if the command listed the folder, and holds `None` if the listing could not be read.
    listing: Option<Option<Digest>>,
    /// It is `Some` if the command's first use of the path was a `mkdir -p`, and holds whether that made
    /// the folder.
    ensured: Option<bool>,
}

/// What a command did.
pub(crate) struct Trace {
    /// The observations, sorted by path.
    pub(crate) observations: Vec<Observation>,
    pub(crate) changes: Vec<Change>,
    /// The paths in `/obj` that the command opened. They are listed apart from the observations, because a
    /// driver may open a file that was absent at its start.
    pub(crate) opened: Vec<ViewPath>,
    pub(crate) only_preprocessed: bool,
    /// Why the observations may not explain the changes, if they may not.
    pub(crate) uncacheable: Option<String>,
    pub(crate) race: Option<Race>,
    pub(crate) taint: Taint,
}

/// Something else wrote in `/obj` while the command ran.
pub(crate) enum Race {
    /// The command only listed the folder of this path, as any stray `*` does. What it made is as right as
    /// what any clean make gives, but no single listing explains it.
    Listed(ViewPath),
    /// The command read or wrote this path.
    Used(ViewPath),
}

impl<'a> Recorder<'a> {
    /// Starts to record a command that runs in `folder`. `privacy` is that of its text and its variables.
    pub(crate) fn begin(
        view: &'a View<'a>,
        folder: &ViewPath,
        guarded: &[Vec<u8>],
        privacy: Privacy,
    ) -> Result<Self> {
        let mut recorder = Self {
            view,
            writer: view.stage().begin()?,
            helpers: Vec::new(),
            seen: FxHashMap::default(),
            written: BTreeMap::new(),
            guarded: guarded.iter().map(|guarded| path::absolute(folder, guarded)).collect(),
            relinked: false,
            header: ViewPath::in_objects(symbols::HEADER),
            only_preprocessed: true,
            uncacheable: None,
            taint: Taint::new(privacy),
            failure: None,
        };
        recorder.see(folder, Depth::Size);
        Ok(recorder)
    }

    pub(crate) fn writer(&self) -> WriterId {
        self.writer
    }

    pub(crate) fn add_helper(&mut self, helper: WriterId) {
        self.helpers.push(helper);
    }

    /// Counts all that a Kconfig probe observed as observed by this command.
    pub(crate) fn adopt(&mut self, probe: &Record) {
        for Observation(path, fact) in &probe.observations {
            match fact {
                Fact::Listing(_) => self.list(path),
                Fact::Content(..) | Fact::Symbols(..) | Fact::Opaque => self.see(path, Depth::Content),
                _ => self.see(path, Depth::Size),
            }
        }
        self.only_preprocessed = false;
        self.taint.raise(probe.privacy);
        self.taint.draw = self.taint.draw.or(probe.draw);
        if let Some((path, _)) = probe.changes.first() {
            self.mark_uncacheable(format!("a probe in it changed {path:?}"));
        }
    }

    pub(crate) fn has_written(&self) -> bool {
        !self.written.is_empty()
    }

    pub(crate) fn has_written_to(&self, path: &ViewPath) -> bool {
        self.written.contains_key(path)
    }

    pub(crate) fn mark_uncacheable(&mut self, reason: String) {
        self.uncacheable.get_or_insert(reason);
    }

    /// Records one access, and returns the path that it led to once its links are resolved.
    pub(crate) fn access(&mut self, access: Access<'_>, caller: &dyn Witness) -> Option<Vec<u8>> {
        let path = self.resolve(access, caller)?;
        self.watch_preprocessor(&path, access.kind, caller);
        if !path::within(&path, OBJECTS) {
            if matches!(access.kind, Use::Read | Use::Execute) {
                self.taint.read(self.view, &path, || caller.program());
            }
            self.access_outside(&path, access.kind);
            return Some(path);
        }
        let is_ensuring = self.guarded.contains(&path)
            || access.kind == Use::MakeFolder && command::ensures_folders(&caller.arguments());
        if is_ensuring && self.ensure(&path) && access.kind == Use::MakeFolder {
            return Some(path);
        }
        match access.kind {
            Use::Stat => self.see(&path, Depth::Size),
            Use::Read | Use::Execute => self.read(&path),
            Use::List => self.list(&path),
            // A folder's mode and times are not kept.
            Use::Write | Use::MakeFolder if self.is_untouched_folder(&path) => self.see(&path, Depth::Size),
            Use::Write | Use::MakeFolder | Use::MakeLink | Use::Remove => self.write(&path, access.kind),
            Use::Move => {
                for below in self.view.stage().descendants(&path) {
                    self.write(&below, Use::Move);
                }
                self.write(&path, Use::Move);
            }
        }
        Some(path)
    }

    /// Resolves the path of an access. It observes the links on the way, and the folders that a `..`
    /// leaves.
    fn resolve(&mut self, access: Access<'_>, caller: &dyn Witness) -> Option<Vec<u8>> {
        // Most paths have no link and no `..`, and a single lookup then confirms that for all their
        // components.
        let mut climbs = false;
        let spelled = path::resolve(access.path, false, |step| {
            climbs |= matches!(step, PathStep::Leave(_));
            None
        })?;
        let is_direct =
            || matches!(self.view.node(&spelled), Node::Absent | Node::Folder | Node::File { .. });
        if !(climbs || self.relinked || is_sandbox_own(&spelled)) && is_direct() {
            return Some(spelled);
        }
        path::resolve(access.path, access.follow, |step| match step {
            PathStep::Enter(path) => self.link(path, caller),
            PathStep::Leave(path) => {
                self.see(path, Depth::Size);
                None
            }
        })
    }

    fn access_outside(&mut self, path: &[u8], kind: Use) {
        match kind {
            Use::List => self.list(path),
            Use::Read | Use::Execute => self.see(path, Depth::Content),
            Use::MakeLink => self.relinked = true,
            // A write outside `/obj` fails, but the error that the command gets depends on what is there.
            _ => self.see(path, Depth::Size),
        }
        let mut in_proc = path.strip_prefix(b"/proc/").unwrap_or_default().split_str("/").skip(1);
        if matches!(in_proc.next(), Some(b"cwd" | b"root")) && in_proc.next().is_some() {
            self.mark_uncacheable(format!("it reached a file through {}", path.as_bstr()));
        }
    }

    /// Clears `only_preprocessed` if this access shows that the command may learn more from `autoconf.h`.
    fn watch_preprocessor(&mut self, path: &[u8], kind: Use, caller: &dyn Witness) {
        let by_preprocessor = || symbols::is_preprocessor(&caller.program());
        // A source that the command generated is not among its inputs, so it is never searched for
        // symbols.
        let is_generated =
            || self.written.contains_key(path) || path::within(path, b"/tmp") && !path.ends_with(b".s");
        if path == &self.header[..] && !by_preprocessor()
            || kind == Use::Read && is_generated() && by_preprocessor()
        {
            self.only_preprocessed = false;
        }
    }

    /// Returns the target of `path` if it is a link now, and observes that link.
    fn link(&mut self, path: &[u8], caller: &dyn Witness) -> Option<Vec<u8>> {
        let target = if self.relinked && (path::within(path, OBJECTS) || path::within(path, b"/tmp")) {
            caller.read_link(self.view, path)?
        } else if is_sandbox_own(path) {
            return None;
        } else {
            self.view.link(path)?
        };
        self.see(path, Depth::Size);
        Some(target)
    }

    /// Notes that the command looked at `path` at least this closely.
    fn see(&mut self, path: &[u8], depth: Depth) {
        if let Some(seen) = self.seen.get_mut(path) {
            seen.depth = seen.depth.max(depth);
        } else if !is_sandbox_own(path) {
            let (path, node, digest) = if path::within(path, OBJECTS) {
                let (node, file) = self.view.stage().node(path);
                (ViewPath::new(path), node, file.map(|file| file.digest))
            } else {
                let known = self.view.snapshot().get(path);
                (known.path.clone(), known.node.clone(), None)
            };
            self.seen.insert(path, Seen { node, digest, depth, listing: None, ensured: None });
        }
    }

    /// Notes that the command read a file in `/obj`.
    fn read(&mut self, path: &[u8]) {
        self.see(path, Depth::Content);
        self.fill(path);
        // The privacy is that of the file as it is now. A driver's actions may have written it since the
        // driver first looked.
        if let (_, Some(now)) = self.view.stage().node(path) {
            self.taint.raise(now.privacy);
        }
    }

    fn fill(&mut self, path: &[u8]) {
        if let Err(error) = self.view.stage().fill(path) {
            self.failure.get_or_insert(error);
        }
    }

    fn list(&mut self, path: &[u8]) {
        self.see(path, Depth::Size);
        if self.seen.get(path).is_none_or(|seen| seen.listing.is_some()) {
            return;
        }
        let made_here = |child: &[u8]| self.seen.get(child).is_some_and(|seen| seen.ensured == Some(true));
        let listing = match path::within(path, OBJECTS) {
            true => Some(self.view.stage().listing(path, made_here)),
            false => self.view.snapshot().digest(&self.view.snapshot().get(path)),
        };
        self.seen.entry(ViewPath::new(path)).and_modify(|seen| seen.listing = Some(listing));
    }

    /// Does the work of `mkdir -p`, if the command has not yet looked at the path in another way. Returns
    /// whether it did.
    fn ensure(&mut self, path: &[u8]) -> bool {
        if let Some(seen) = self.seen.get(path) {
            return seen.ensured.is_some() && !self.written.contains_key(path);
        }
        let Some((parent, _)) = path::split(path).filter(|_| path != OBJECTS) else { return false };
        self.ensure(parent);
        let path = ViewPath::new(path);
        let Some(made) = self.view.stage().ensure_folder(self.writer, &path) else { return false };
        let seen =
            Seen { node: Node::Folder, digest: None, depth: Depth::Size, listing: None, ensured: Some(made) };
        self.seen.insert(path, seen);
        true
    }

    fn is_untouched_folder(&self, path: &[u8]) -> bool {
        self.view.stage().entry(path) == Some(Entry::Folder) && !self.written.contains_key(path)
    }

    fn write(&mut self, path: &[u8], kind: Use) {
        let Some((parent, _)) = path::split(path).filter(|_| path != OBJECTS) else { return };
        self.see(parent, Depth::Size);
        if kind == Use::Remove {
            // The removal may fail and leave the file to be stored, so the file must not be hollow.
            self.fill(path);
            self.see(path, Depth::Size);
        } else {
            self.read(path);
        }
        match self.view.stage().entry(path) {
            // Only an empty folder can be removed or replaced, so the outcome depends on its listing.
            Some(Entry::Folder) => self.list(path),
            Some(Entry::Link(_)) => self.relinked = true,
            _ => {}
        }
        self.relinked |= matches!(kind, Use::MakeLink | Use::Move);
        let path = ViewPath::new(path);
        if let Err(error) = self.view.stage().claim(self.writer, &path, kind != Use::Remove) {
            self.mark_uncacheable(format!("{path:?} could not be copied before a write: {error}"));
        }
        *self.written.entry(path).or_default() |= kind == Use::Move;
    }

    /// Puts what a driver has written so far into the stage's tree, for its actions to see. Returns the
    /// files that are new since the last call.
    pub(crate) fn publish(&mut self) -> Result<Vec<ViewPath>> {
        let stage = self.view.stage();
        let changed = self.written.iter().filter(|(path, _)| stage.intact(path).is_none());
        let mut captured = stage.capture(changed.map(|(path, &deep)| (path, deep)))?;
        self.taint.mark(self.view, &mut captured.changes);
        stage.commit(self.writer, &captured);
        let files = captured.changes.into_iter().filter(|(_, entry)| matches!(entry, Some(Entry::File(_))));
        Ok(files.map(|(path, _)| path).collect())
    }

    /// Stores the outputs, and returns what the command did. A file that it did not read is observed no
    /// more closely than `limit`.
    pub(crate) fn finish(mut self, drivers: &[WriterId], limit: Depth) -> Result<Trace> {
        self.failure.take().map_or(Ok(()), Err)?;
        let stage = self.view.stage();
        let mut captured = stage.capture(self.written.iter().map(|(path, &deep)| (path, deep)))?;
        self.taint.mark(self.view, &mut captured.changes);
        stage.commit(self.writer, &captured);
        let mut overlapping = stage.end(self.writer, drivers);
        overlapping.retain(|write| write.by.is_none_or(|writer| !self.helpers.contains(&writer)));
        if let Some(path) = captured.special.take() {
            self.mark_uncacheable(format!("it left {path:?}, which is no file, folder or link"));
        }
        let inputs = self.seen.iter().filter(|(path, _)| !path::within(path, OBJECTS));
        let observations = self.observations(limit);
        let changed =
            self.view.snapshot().first_changed(inputs.map(|(path, seen)| (path, seen.listing.is_some())));
        let uncacheable =
            self.uncacheable.take().or_else(|| Some(format!("{:?} changed during the build", changed?)));
        let (observations, uncacheable) = match observations {
            Some(observations) => (observations, uncacheable),
            None => (Vec::new(), uncacheable.or(Some("it used a path that could not be examined".into()))),
        };
        let race = self.race(&observations, &overlapping);
        let changes = self.changes(captured.changes);
        let opened =
            self.seen.iter().filter(|(path, seen)| seen.depth == Depth::Content && path.object().is_some());
        let opened = opened.map(|(path, _)| path.clone()).collect();
        let Self { only_preprocessed, taint, .. } = self;
        Ok(Trace { observations, changes, opened, only_preprocessed, uncacheable, race, taint })
    }

    /// Returns the command's changes. Scratch files that came and went are left out, and the folders of
    /// `mkdir -p` are added.
    fn changes(&self, captured: Vec<Change>) -> Vec<Change> {
        let mut changes = BTreeMap::from_iter(captured);
        changes.retain(|path, entry| entry.is_some() || self.seen.get(path).is_some_and(Seen::existed));
        for (path, seen) in &self.seen {
            if seen.ensured.is_some() && !self.written.contains_key(path) {
                changes.insert(path.clone(), Some(Entry::Folder));
            }
        }
        changes.into_iter().collect()
    }

    fn observations(&self, limit: Depth) -> Option<Vec<Observation>> {
        let mut observations = Vec::with_capacity(self.seen.len());
        for (path, seen) in &self.seen {
            let depth = if seen.depth == Depth::Content { Depth::Content } else { seen.depth.min(limit) };
            let digest =
                || seen.digest.or_else(|| self.view.snapshot().digest(&self.view.snapshot().get(path)));
            let fact = match seen.ensured {
                Some(_) if !self.written.contains_key(path) => Fact::FolderOrAbsent,
                Some(true) => Fact::Absent,
                // The path was reached through a link that the command replaced. That link is observed
                // itself.
                _ if seen.node == Node::BeyondLink && self.relinked => continue,
                _ => seen.node.fact(depth, digest)?,
            };
            observations.push(Observation(path.clone(), fact));
            if let Some(listing) = seen.listing {
                observations.push(Observation(path.clone(), Fact::Listing(listing?)));
            }
        }
        observations.sort_by(|a, b| a.0.cmp(&b.0));
        Some(observations)
    }

    /// Finds a write, among those of others that overlapped with the command, which may have affected it.
    fn race(&self, observations: &[Observation], overlapping: &[JournalEntry]) -> Option<Race> {
        let has_seen_below = |folder: &ViewPath| {
            let start = folder.join(b"");
            let next = observations.get(observations.partition_point(|Observation(path, _)| *path < start));
            next.is_some_and(|Observation(path, _)| path.starts_with(&start))
        };
        let is_listed = |path: &ViewPath| {
            path::split(path)
                .and_then(|(folder, _)| self.seen.get(folder))
                .is_some_and(|seen| seen.listing.is_some())
        };
        let is_used = |write: &&JournalEntry| match self.seen.get(&write.path) {
            Some(seen) if write.made_folder && seen.node == Node::Folder => false,
            // A shell that expands a `*` calls `stat` on each name that it finds, which is no real use of
            // that file.
            Some(seen) => {
                seen.depth == Depth::Content
                    || self.written.contains_key(&write.path)
                    || !is_listed(&write.path)
            }
            None => !write.made_folder && has_seen_below(&write.path),
        };
        // A staged file may be a link to the user's copy, which nothing stops them from editing.
        let is_edited = |(path, seen): &(&ViewPath, &Seen)| {
            seen.digest.is_some()
                && !self.written.contains_key(*path)
                && self.view.stage().intact(path).is_none()
        };
        let used = overlapping.iter().find(is_used).map(|write| &write.path);
        let used = used.or_else(|| Some(self.seen.iter().find(is_edited)?.0));
        let listed = || overlapping.iter().find(|write| is_listed(&write.path));
        used.cloned().map(Race::Used).or_else(|| Some(Race::Listed(listed()?.path.clone())))
    }
}

impl Seen {
    fn existed(&self) -> bool {
        self.node != Node::Absent && self.ensured != Some(true)
    }
}

/// Says whether the sandbox itself provides `path`, as it does `/tmp` and `/proc`. Such a path is not an
/// input.
pub(crate) fn is_sandbox_own(path: &[u8]) -> bool {
    OWN_PATHS.iter().any(|own| path::within(path, own.as_bytes()))
}
