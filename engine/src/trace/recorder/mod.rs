//! Turns the accesses of one running command into observations and changes.
//!
//! Every path that the command touches, to read or to write, is observed as it was *before* the
//! command. So the order of its own reads and writes never matters.

mod outcome;

use std::collections::{BTreeMap, BTreeSet};

use bstr::{BString, ByteSlice};
use kbh_rules::programs::{self, Sight};
use kbh_rules::{command, symbols};
use kbh_sandbox::{Access, DEVICE_LINKS, Use};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::disk::fingerprint::Fingerprint;
use crate::model::error::Result;
use crate::model::fact::{Depth, Entry, Fact, Node, Observation};
use crate::model::mark::{Climbs, Mark, PRIVATE_FILES};
use crate::model::path::{self, OBJECTS, PathStep, SOURCES, ViewPath, is_sandbox_own};
use crate::model::privacy::Privacy;
use crate::model::record::Record;
use crate::model::request::{Given, Task};
use crate::trace::escape::{EscapeWatch, Resolved};
use crate::trace::prepare::Preparer;
use crate::trace::seen::{self, Listing, Seen};
use crate::trace::taint::{self, Taint};
use crate::trace::witness::Witness;
use crate::view::journal::WriterId;
use crate::view::stage::presence::Need;
use crate::view::{View, processor, search_path};

pub(crate) use outcome::Trace;

const REPOSITORY: &[u8] = b"/src/.git";
/// kbh answers for this script's questions to git, as `settings/version.rs` tells.
const VERSION_SCRIPT: &[u8] = b"/src/scripts/setlocalversion";

/// Follows one command from its start to its end.
pub(crate) struct Recorder<'a> {
    view: &'a View<'a>,
    writer: WriterId,
    escape: EscapeWatch,
    /// The directories of the user's `PATH` that the command was not given.
    withheld: Vec<BString>,
    /// It has looked for a program that one of those has.
    lacks_program: bool,
    /// It is known that none of its programs can learn the mode or the time of a file.
    ignores_attributes: bool,
    /// One of the programs that have started so far may learn how many links a file has.
    may_count_links: bool,
    /// The command builds for the processor that it runs on.
    is_native: bool,
    /// The command has done something that the tracer cannot follow, and so may write anywhere in `/obj`.
    is_untraced: bool,
    /// The existing directories whose mode or time the command may have set.
    retouched: BTreeSet<ViewPath>,
    /// The Kconfig probes that ran as part of this command. What they wrote does not count as
    /// interference.
    helpers: Vec<WriterId>,
    seen: FxHashMap<ViewPath, Seen>,
    /// The paths that the command may have changed, each with whether all that is below it may have
    /// changed too.
    written: BTreeMap<ViewPath, bool>,
    /// The existing files that the command has opened for writing, each with its fingerprint at that time.
    opened_to_write: Vec<(ViewPath, Fingerprint)>,
    /// The directories that the command tests for only in order to make them. A lookup of one is treated as
    /// `mkdir -p`.
    guarded: BTreeSet<Vec<u8>>,
    /// The command may have made or removed a link, so the stage's tree no longer tells where its paths
    /// lead.
    relinked: bool,
    /// The names at the top of `/tmp` that the command has made. Any other might be a file of the host's.
    temporaries: FxHashSet<Vec<u8>>,
    /// The directories above a tree that the command has reached by `..`, each with the mark for listing it.
    climbed_to: FxHashMap<Vec<u8>, Vec<u8>>,
    /// The path of `autoconf.h`.
    header: ViewPath,
    /// Only the preprocessor has read `autoconf.h`, and on no source that the command generated. The
    /// symbols that the inputs name are then all that the command can have learnt from it.
    only_preprocessed: bool,
    /// How many preprocessors it has started, and whether one has read `autoconf.h`.
    preprocessors: usize,
    has_read_config: bool,
    /// Why the result must not be reused, if there is a reason.
    uncacheable: Option<String>,
    pub(crate) taint: Taint,
    pub(crate) preparer: Preparer<'a>,
}

impl<'a> Recorder<'a> {
    /// Starts to record a driver that runs in `directory`. `privacy` is that of its text and its variables.
    pub(crate) fn begin(view: &'a View<'a>, directory: &ViewPath, privacy: Privacy) -> Result<Self> {
        let mut recorder = Self {
            view,
            writer: view.stage().begin()?,
            escape: EscapeWatch::new(Given::All),
            withheld: Vec::new(),
            lacks_program: false,
            ignores_attributes: false,
            may_count_links: false,
            is_native: false,
            is_untraced: false,
            retouched: BTreeSet::new(),
            helpers: Vec::new(),
            seen: FxHashMap::default(),
            written: BTreeMap::new(),
            opened_to_write: Vec::new(),
            guarded: BTreeSet::new(),
            relinked: false,
            temporaries: FxHashSet::default(),
            climbed_to: FxHashMap::default(),
            header: ViewPath::in_objects(symbols::HEADER),
            only_preprocessed: true,
            preprocessors: 0,
            has_read_config: false,
            uncacheable: None,
            taint: Taint::new(privacy),
            preparer: Preparer::new(view),
        };
        recorder.see(directory, Depth::Size);
        Ok(recorder)
    }

    /// Starts to record an action, of which its text tells some things in advance.
    pub(crate) fn begin_action(view: &'a View<'a>, task: Task<'_>, privacy: Privacy) -> Result<Self> {
        let directory = &task.request.directory;
        let mut taint = Taint::new(privacy);
        taint.ignores_randomness = task.request.is_test();
        Ok(Self {
            taint,
            escape: EscapeWatch::new(task.given),
            withheld: task.withheld.to_vec(),
            ignores_attributes: task.ignores_attributes(),
            is_native: task.asks_for_native(),
            guarded: task
                .command
                .guarded_folders()
                .iter()
                .map(|guarded| path::absolute(directory, guarded))
                .collect(),
            ..Self::begin(view, directory, privacy)?
        })
    }

    /// Says whether the command's lookups must from now on be recorded before they take effect. A hollow file must get its
    /// content first, and a borrowed one must be copied before a program can count its links.
    pub(crate) fn must_precede_lookups(&self) -> bool {
        self.view.stage().is_lazy() || self.may_count_links && self.view.stage().may_borrow()
    }

    /// Has a driver run again once no file is private any more. A replay would keep the privacy that its steps have now.
    pub(crate) fn depend_on_private_files(&mut self) {
        if self.view.node(PRIVATE_FILES.as_bytes()) != Node::Absent {
            self.see(PRIVATE_FILES.as_bytes(), Depth::Size);
        }
    }

    /// Returns the description of the processor, if that is among the command's inputs.
    pub(crate) fn cpuinfo(&self) -> Option<&'static [u8]> {
        self.is_native.then(processor::description)
    }

    pub(crate) fn has_escaped(&self) -> bool {
        self.escape.has_escaped() || self.lacks_program
    }

    /// Like [`Self::has_escaped`], for a command that has ended.
    pub(crate) fn has_escaped_by_the_end(&mut self) -> bool {
        self.escape.end();
        self.has_escaped()
    }

    pub(crate) fn lacks_program(&self) -> bool {
        self.lacks_program
    }

    /// Notes that the command is about to do something that the tracer cannot follow.
    pub(crate) fn mark_untraced(&mut self, reason: String) {
        self.mark_uncacheable(reason);
        self.escape.lose_sight();
        if !std::mem::replace(&mut self.is_untraced, true) {
            self.preparer.admit_untraced_writer();
        }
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
                Fact::Processor(_) => self.is_native = true,
                Fact::Mode { .. } | Fact::Time(_) => self.see_attributes(path, seen::sight_for(fact)),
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
        let path = self.shown_in_tmp(&path).unwrap_or(path);
        let resolved = Resolved { access, path: &path, is_own: self.written.contains_key(&path[..]) };
        self.escape.check(self.view, resolved, caller);
        if resolved.is_start_of_program() {
            self.note_start(caller);
        }
        self.record(&path, access.kind, caller);
        self.watch_preprocessor(&path, access.kind, caller);
        if !self.ignores_attributes && !matches!(access.kind, Use::Execute | Use::Remove) {
            self.watch_attributes(&path, access.kind, caller);
        }
        Some(path)
    }

    /// Notes a program that is being loaded, and has not made a lookup of its own yet.
    fn note_start(&mut self, caller: &dyn Witness) {
        if !self.escape.is_narrowed() {
            self.is_native |= caller.arguments().iter().any(|word| command::asks_for_native(word));
        }
        if !self.ignores_attributes {
            self.may_count_links |= programs::may_count_links(&caller.program());
        }
    }

    fn record(&mut self, path: &[u8], kind: Use, caller: &dyn Witness) {
        if !path::within(path, OBJECTS) {
            if matches!(kind, Use::Read | Use::Execute) {
                self.taint.read(self.view, path, caller);
            }
            self.mark_attempt(path, kind, caller);
            return self.access_outside(path, kind);
        }
        let is_ensuring = self.guarded.contains(path)
            || kind == Use::MakeFolder && command::ensures_folders(&caller.arguments());
        if is_ensuring && self.ensure(path) && kind == Use::MakeFolder {
            return;
        }
        match kind {
            Use::Stat => self.see(path, Depth::Size),
            Use::Read if programs::is_known_shell(&caller.program()) => {
                self.read(path);
                // Whatever program gets the descriptor may count the file's links, or write to it through `/dev/fd`.
                self.preparer.raise(path, Need::Inode);
            }
            Use::Read | Use::Execute => self.read(path),
            Use::List => self.list(path),
            Use::Write | Use::MakeFolder if self.is_untouched_directory(path) => {
                self.see(path, Depth::Size);
                self.retouched.extend((kind == Use::Write && path != OBJECTS).then(|| ViewPath::new(path)));
            }
            Use::Write | Use::MakeFolder | Use::MakeLink | Use::Remove => self.write(path, kind),
            Use::Move => {
                for below in self.view.stage().descendants(path) {
                    self.write(&below, Use::Move);
                }
                self.write(path, Use::Move);
            }
        }
    }

    /// Notes as much of the attributes of `path` as the calling program can see.
    fn watch_attributes(&mut self, path: &[u8], kind: Use, caller: &dyn Witness) {
        let is_in_objects = path::within(path, OBJECTS);
        if is_in_objects && programs::may_count_links(&caller.program()) {
            if kind == Use::Read && self.view.node(path) == Node::Folder {
                self.preparer.settle_directory(path);
            }
            if self.seen.get(path).is_some_and(Seen::existed) {
                self.preparer.correct_link_count(path);
            }
        }
        if !self.seen.get(path).is_some_and(|seen| seen.existed() && seen.sight < Sight::Everything) {
            return;
        }
        let sight = programs::sight(&caller.program());
        self.see_attributes(path, sight);
        // It may take a source's time to stand for its content, as Python does before it trusts bytecode.
        if sight == Sight::Everything && !is_in_objects && matches!(self.view.node(path), Node::File { .. }) {
            self.see(path, Depth::Content);
        }
    }

    fn see_attributes(&mut self, path: &[u8], sight: Sight) {
        // Which job made a directory with `mkdir -p` is left open, and all of them give it the same mode.
        if let Some(seen) = self
            .seen
            .get_mut(path)
            .filter(|seen| sight > seen.sight && seen.existed() && seen.ensured.is_none())
        {
            seen.sight = sight;
            seen.attributes = seen.attributes.or_else(|| self.view.attributes(path));
        }
    }

    /// Resolves the path of an access. It observes the links on the way, and the directories that a `..`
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
        let mut climbs = Climbs::default();
        let resolved = path::resolve(access.path, access.follow, |step| {
            let target = match step {
                PathStep::Enter(path) => self.link(path, caller),
                PathStep::Leave(path) => {
                    self.see(path, Depth::Size);
                    None
                }
            };
            climbs.step(&step, target.is_some());
            target
        })?;
        let ends_in_name = !matches!(access.path.rsplit_str("/").next(), Some(b"" | b"." | b".."));
        if !ends_in_name && let Some(mark) = climbs.if_listed() {
            self.climbed_to.insert(resolved.clone(), mark);
        }
        for mark in climbs.finish((!access.follow && ends_in_name).then_some(&resolved)) {
            self.see(&mark, Depth::Size);
        }
        Some(resolved)
    }

    /// If `path` is in `/tmp` only because the build was given it as an input, returns where the view has it.
    fn shown_in_tmp(&self, path: &[u8]) -> Option<Vec<u8>> {
        let (top, shown) = (path::shown_in_tmp(path::top_of_tmp(path)?)?, path::shown_in_tmp(path)?);
        (self.view.node(&top) != Node::Absent).then_some(shown)
    }

    /// Notes a lookup in `/tmp` of something that the command has not made. It would find that if it were an input.
    fn access_tmp(&mut self, path: &[u8], kind: Use) {
        let Some(top) = path::top_of_tmp(path).filter(|top| !self.temporaries.contains(*top)) else { return };
        match kind {
            Use::Stat | Use::Read | Use::Execute | Use::List => {
                path::shown_in_tmp(path).inspect(|shown| self.see(shown, Depth::Size));
            }
            _ => {
                // A program that looks before it writes has no use for the host's file of that name.
                path::shown_in_tmp(path).inspect(|shown| drop(self.seen.remove(&shown[..])));
                self.temporaries.insert(top.to_vec());
            }
        }
    }

    /// Notes what a command has tried on the sources, and would have achieved under plain make.
    fn mark_attempt(&mut self, path: &[u8], kind: Use, caller: &dyn Witness) {
        if path == REPOSITORY && caller.program() == b"git" && !self.seen.contains_key(VERSION_SCRIPT) {
            self.see(&Mark::Climb { top: SOURCES, steps: 0, rest: b"/.git" }.path(), Depth::Size);
        } else if !matches!(kind, Use::Stat | Use::Read | Use::Execute | Use::List)
            && path::within(path, SOURCES)
        {
            // Python and git try to keep caches, and do without them.
            let is_cache = path.contains_str("/__pycache__") || path.contains_str("/.git/");
            match self.view.node(path) {
                _ if is_cache => {}
                Node::Folder if kind == Use::MakeFolder => {}
                // A new file often has a random name.
                Node::Absent => {
                    self.see(&Mark::Write(path::split(path).unwrap_or_default().0).path(), Depth::Size)
                }
                _ => self.see(&Mark::Write(path).path(), Depth::Size),
            }
        }
    }

    fn access_outside(&mut self, path: &[u8], kind: Use) {
        self.access_tmp(path, kind);
        match kind {
            Use::List => self.list(path),
            Use::Read | Use::Execute => self.see(path, Depth::Content),
            Use::MakeLink => self.relinked = true,
            // A write outside `/obj` fails, but the error that the command gets depends on what is there.
            _ => self.see(path, Depth::Size),
        }
        let mut in_proc =
            path.strip_prefix(b"/proc/").unwrap_or_default().split(|&byte| byte == b'/').skip(1);
        if matches!(in_proc.next(), Some(b"cwd" | b"root")) && in_proc.next().is_some() {
            self.mark_uncacheable(format!("it reached a file through {}", path.as_bstr()));
        }
    }

    /// Clears `only_preprocessed` if this access shows that the command may learn more from `autoconf.h`.
    fn watch_preprocessor(&mut self, path: &[u8], kind: Use, caller: &dyn Witness) {
        if !(self.escape.is_narrowed() && self.only_preprocessed) {
            return;
        }
        let program = caller.program();
        let by_preprocessor = symbols::is_preprocessor(&program);
        let is_preprocessed = kind == Use::Read && by_preprocessor;
        self.has_read_config |= is_preprocessed && path == &self.header[..];
        if let Some(seen) = self.seen.get_mut(path) {
            // Clang opens a header once. Its assembler may open it again, to embed it.
            seen.is_seen_whole |= is_preprocessed && seen.is_preprocessed && symbols::is_clang(&program);
            seen.is_preprocessed |= is_preprocessed;
            seen.precedes_config |= is_preprocessed && !self.has_read_config;
            seen.is_seen_whole |= !(by_preprocessor || symbols::lists_config_words(&program));
            self.preprocessors +=
                usize::from(kind == Use::Execute && seen.existed() && symbols::is_preprocessor(path));
        }
        // A source that the command generated is not among its inputs, so it is never searched for
        // symbols.
        let is_generated =
            || self.written.contains_key(path) || path::within(path, b"/tmp") && !path.ends_with(b".s");
        if path == &self.header[..] && !by_preprocessor || is_preprocessed && is_generated() {
            self.only_preprocessed = false;
        }
    }

    /// Returns the target of `path` if it is a link now, and observes that link.
    fn link(&mut self, path: &[u8], caller: &dyn Witness) -> Option<Vec<u8>> {
        if let Some(shown) = self.shown_in_tmp(path) {
            return Some(shown);
        }
        let target = if self.relinked && (path::within(path, OBJECTS) || path::within(path, b"/tmp")) {
            self.preparer.raise(path, Need::Name);
            caller.read_link(self.view, path)?
        } else if is_sandbox_own(path) {
            DEVICE_LINKS.iter().find(|(link, _)| link.as_bytes() == path)?.1.into()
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
            let (path, node, entry) = if path::within(path, OBJECTS) {
                self.preparer.raise(path, Need::Name);
                let entry = self.view.stage().entry(path);
                (ViewPath::new(path), entry.as_ref().map_or_else(|| self.view.node(path), Entry::node), entry)
            } else {
                let known = self.view.snapshot().get(path);
                (known.path.clone(), known.node.clone(), None)
            };
            if matches!(entry, Some(Entry::Link(_))) && self.view.secrets().is_private_name(&path) {
                self.taint.raise(Privacy::Derived);
            }
            self.lacks_program |= search_path::is_missed_at(self.view, &self.withheld, &path);
            if self.view.snapshot().is_private(&path) {
                self.taint.raise(Privacy::Derived);
                self.see(PRIVATE_FILES.as_bytes(), Depth::Size);
            }
            self.seen.insert(path, Seen::new(node, entry, depth));
        }
    }

    /// Notes that the command read a file in `/obj`.
    fn read(&mut self, path: &[u8]) {
        self.see(path, Depth::Content);
        self.preparer.raise(path, Need::Content);
        // The privacy is that of the file as it is now. A driver's actions may have written it since the
        // driver first looked.
        if let (_, Some(now)) = self.view.stage().node(path) {
            self.taint.raise(now.privacy);
        }
    }

    fn list(&mut self, path: &[u8]) {
        if let Some(mark) = self.climbed_to.remove(path) {
            self.see(&mark, Depth::Size);
        }
        self.see(path, Depth::Size);
        if taint::lists_private_name(self.view, path) {
            self.taint.raise(Privacy::Derived);
        }
        if self.seen.get(path).is_none_or(|seen| seen.listing.is_some()) {
            return;
        }
        self.preparer.raise(path, Need::Listing);
        let made_here = |child: &[u8]| self.seen.get(child).is_some_and(|seen| seen.ensured == Some(true));
        let listing = match path::within(path, OBJECTS) {
            true => Listing::Read(self.view.stage().listing(path, made_here)),
            false => self
                .view
                .snapshot()
                .digest(&self.view.snapshot().get(path))
                .map_or(Listing::Unreadable, Listing::Read),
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
        self.preparer.raise(path, Need::Name);
        let path = ViewPath::new(path);
        let Some(made) = self.view.stage().ensure_directory(self.writer, &path) else { return false };
        let seen = Seen { ensured: Some(made), ..Seen::new(Node::Folder, Some(Entry::Folder), Depth::Size) };
        self.seen.insert(path, seen);
        true
    }

    fn is_untouched_directory(&self, path: &[u8]) -> bool {
        self.view.stage().entry(path) == Some(Entry::Folder) && !self.written.contains_key(path)
    }

    fn write(&mut self, path: &[u8], kind: Use) {
        let Some((parent, _)) = path::split(path).filter(|_| path != OBJECTS) else { return };
        self.see(parent, Depth::Size);
        if kind == Use::Remove {
            // The removal may fail and leave the file to be stored, so the file must not be hollow.
            self.preparer.raise(path, Need::Content);
            self.see(path, Depth::Size);
        } else {
            self.read(path);
            // What is changed in place, or renamed, keeps its mode.
            self.see_attributes(path, Sight::Everything);
        }
        match self.view.stage().entry(path) {
            // Only an empty directory can be removed or replaced, so the outcome depends on its listing.
            Some(Entry::Folder) => self.list(path),
            Some(Entry::Link(_)) => self.relinked = true,
            _ => {}
        }
        self.relinked |= kind == Use::MakeLink;
        let path = ViewPath::new(path);
        self.preparer.claim(self.writer, &path, kind != Use::Remove);
        if kind == Use::Write && !self.written.contains_key(&path) {
            self.opened_to_write
                .extend(self.view.stage().intact(&path).map(|(_, print)| (path.clone(), print)));
        }
        *self.written.entry(path).or_default() |= kind == Use::Move;
    }
}
