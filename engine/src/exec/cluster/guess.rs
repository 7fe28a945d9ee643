//! Guesses the inputs of a compile, so that they can be sent to the cluster.
//!
//! The guess comes from the command's last record, or else from its words and a scan of its sources. The
//! toolchain's files come from a rehearsal of each program. Nothing private is ever among them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bstr::{BString, ByteSlice};
use kbh_rules::command::KnownProgram;
use kbh_rules::includes;
use kbh_store::Digest;
use kbh_store::remote::Input;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::exec::executor::ExecContext;
use crate::exec::local;
use crate::model::error::Result;
use crate::model::fact::{Depth, Fact, Node, Observation};
use crate::model::path::{self, OBJECTS, PathStep, ViewPath, is_in_toolchain, is_sandbox_own};
use crate::model::privacy::Privacy;
use crate::model::request::{Given, Origin, Request, Task};
use crate::trace::taint::is_secret_input;
use crate::view::View;

/// A directory with more entries than this is not sent, so a command that lists one runs on this machine.
const LARGEST_LISTING: usize = 200;

pub(super) struct Guess<'a> {
    context: ExecContext<'a>,
    task: Task<'a>,
    inputs: BTreeMap<ViewPath, Input>,
    files: FxHashMap<Digest, ViewPath>,
    has_scanned: bool,
}

/// Spells the target of the link at `path` relative to the link's directory.
pub(super) fn relative(path: &[u8], target: &[u8]) -> BString {
    let Some(below_root) = target.strip_prefix(b"/") else { return target.into() };
    let depth = path.iter().filter(|&&byte| byte == b'/').count().saturating_sub(1);
    [&b"../".repeat(depth)[..], if below_root.is_empty() { b"." } else { below_root }].concat().into()
}

impl<'a> Guess<'a> {
    pub(super) fn new(context: ExecContext<'a>, task: Task<'a>) -> Result<Self> {
        let (executor, request) = (context.executor, task.request);
        let mut guess =
            Self { context, task, inputs: BTreeMap::new(), files: FxHashMap::default(), has_scanned: false };
        // Some workers start every command through `env`, after they have made the input root `/`.
        for word in task.command.program_words().chain([&b"/usr/bin/env"[..]]) {
            guess.rehearse(&KnownProgram { word: word.into(), built: false })?;
        }
        if let Some(spelled) = &request.spelled_program {
            guess.add(&path::absolute(&request.directory, spelled));
        }
        for path in
            executor.hints().toolchain.lock().clone().iter().chain([&request.directory, &request.program])
        {
            guess.add(path);
        }
        match executor.cache().newest_record(task) {
            Some(record) => record.observations.iter().for_each(|seen| guess.add_observed(seen)),
            None => guess.scan(),
        }
        Ok(guess)
    }

    fn view(&self) -> &'a View<'a> {
        self.context.executor.view()
    }

    /// Runs a program here on no input, once, to see which files it loads.
    fn rehearse(&self, program: &KnownProgram) -> Result<()> {
        let hints = self.context.executor.hints();
        // The lock is held throughout, so that no other compile goes ahead with half of the toolchain.
        let mut rehearsed = hints.rehearsed.lock();
        if rehearsed.insert(program.word.clone()) {
            let words = ["sh", "-c", "\"$@\"", "sh"]
                .map(BString::from)
                .into_iter()
                .chain([program.word.clone().into()]);
            let arguments = words.chain(program.rehearsal().iter().map(|&word| word.into())).collect();
            let (origin, spelled_program) = (Origin::Tool, Some("/bin/sh".into()));
            let request = Request { arguments, origin, spelled_program, ..self.task.request.clone() };
            // Nothing of this run is stored, so it need not be stopped for a program that may read any variable.
            let task = Task { request: &request, given: Given::All, ..self.task };
            let observations = local::rehearse(self.context, task)?;
            let found =
                observations.into_iter().filter(|seen| seen.1 != Fact::Absent && is_in_toolchain(&seen.0));
            hints.toolchain.lock().extend(found.map(|seen| seen.0));
        }
        Ok(())
    }

    /// Adds the paths at which the worker found something else than is here. Returns whether that changed
    /// the guess.
    pub(super) fn learn(&mut self, wrong: &[Observation]) -> bool {
        let before = self.inputs.clone();
        for path in before.keys().filter(|path| path::within(path, OBJECTS)) {
            self.inputs.remove(path);
        }
        // Other jobs may have written in `/obj` meanwhile, so its files are looked up again.
        before.keys().for_each(|path| drop(self.add(path)));
        wrong.iter().for_each(|seen| self.add_observed(seen));
        let is_shared = |path: &&ViewPath| is_in_toolchain(path) && !before.contains_key(*path);
        self.context.executor.hints().toolchain.lock().extend(self.inputs.keys().filter(is_shared).cloned());
        // A compile stops at the first header that it misses, so there may be more.
        if !self.has_scanned || wrong.iter().any(|seen| seen.0.contains_str("include")) {
            self.scan();
        }
        self.inputs != before
    }

    fn add_observed(&mut self, Observation(path, fact): &Observation) {
        self.add(path);
        if matches!(fact, Fact::Listing(_)) {
            self.add_entries(path);
        }
    }

    /// Adds all that is directly in `directory`, unless that is too much.
    fn add_entries(&mut self, directory: &ViewPath) {
        let view = self.view();
        let entries = if path::within(directory, OBJECTS) {
            let is_child =
                |path: &ViewPath| path::split(path).is_some_and(|(parent, _)| parent == &directory[..]);
            Vec::from_iter(view.stage().descendants(directory).into_iter().filter(is_child))
        } else {
            let names = view.snapshot().names(&view.snapshot().get(directory)).unwrap_or_default();
            names.keys().map(|name| directory.join(name)).collect()
        };
        entries.iter().filter(|_| entries.len() <= LARGEST_LISTING).for_each(|entry| drop(self.add(entry)));
    }

    /// Adds what is at `path`, with the links and directories on the way. For a file, it returns the resolved
    /// path and the digest.
    fn add(&mut self, path: &[u8]) -> Option<(ViewPath, Digest)> {
        let (view, mut passed) = (self.view(), Vec::new());
        let resolved = path::resolve(path, true, |step| match step {
            PathStep::Enter(path) => view.link(path).inspect(|_| passed.push(path.to_vec())),
            PathStep::Leave(path) => {
                passed.push(path.to_vec());
                None
            }
        })?;
        passed.iter().for_each(|path| drop(self.add_one(path)));
        self.add_one(&resolved)
    }

    fn add_one(&mut self, path: &[u8]) -> Option<(ViewPath, Digest)> {
        if !self.inputs.contains_key(path) {
            let input = self.input(path)?;
            self.add_one(path::split(path)?.0);
            self.inputs.insert(ViewPath::new(path), input);
        }
        let (path, &Input::File { digest, .. }) = self.inputs.get_key_value(path)? else { return None };
        self.files.insert(digest, path.clone());
        Some((path.clone(), digest))
    }

    /// Describes `path` for the cluster. Returns `None` if it is absent or private, or if the protocol
    /// cannot spell its name.
    fn input(&self, path: &[u8]) -> Option<Input> {
        let view = self.view();
        let input = match view.node(path) {
            Node::Folder => Input::Folder,
            Node::Link(target) => Input::Link(relative(path, &target).to_str().ok()?.into()),
            Node::File { .. } => {
                let is_private = match view.stage().node(path).1 {
                    Some(file) => file.privacy != Privacy::Open,
                    None => is_secret_input(view, path),
                };
                let Fact::Content(digest, executable) =
                    view.fact(path, Depth::Content).filter(|_| !is_private)?
                else {
                    return None;
                };
                Input::File { digest, executable }
            }
            _ => return None,
        };
        (!path.is_empty() && !is_sandbox_own(path) && path.is_utf8()).then_some(input)
    }

    /// Adds each path that the command spells, and all that those files may include.
    fn scan(&mut self) {
        self.has_scanned = true;
        let (directory, words) = (&self.task.request.directory, self.task.command.words());
        let spell = |directory: &[u8], name: &[u8]| {
            if name.starts_with(b"/") { name.to_vec() } else { [directory, name].join(&b'/') }
        };
        let mut search: Vec<_> =
            includes::folders(&words).into_iter().map(|name| spell(directory, name)).collect();
        search.iter().for_each(|path| drop(self.add(path)));
        if !words.contains(&&b"-nostdinc"[..]) {
            let is_header_directory = |(path, input): &(&ViewPath, &Input)| {
                **input == Input::Folder
                    && is_in_toolchain(path)
                    && path
                        .split_str("/")
                        .collect::<Vec<_>>()
                        .iter()
                        .rev()
                        .take(2)
                        .any(|name| name == b"include")
            };
            search.extend(self.inputs.iter().filter(is_header_directory).map(|(path, _)| path.to_vec()));
        }
        search.push(directory.to_vec());
        // rustc lists each directory in which it is to find crates.
        for pair in words.windows(2).filter(|pair| pair[0] == b"-L") {
            self.add_entries(&ViewPath::new(&path::absolute(directory, pair[1])));
        }
        let mut queue = Vec::new();
        for word in words.iter().flat_map(|word| includes::paths_in(word)).collect::<BTreeSet<_>>() {
            // If the word names an output, its directories must exist.
            let spelled = spell(directory, word);
            spelled.find_iter("/").for_each(|end| drop(self.add(&spelled[..end])));
            queue.extend(self.add(&spelled));
            if word.ends_with(b".h") {
                queue.extend(search.iter().filter_map(|directory| self.add(&spell(directory, word))));
            }
        }
        let (mut scanned, mut searched) = (FxHashSet::default(), FxHashSet::default());
        while let Some((file, digest)) = queue.pop() {
            let names = scanned.insert(file.clone()).then(|| self.includes(&file, &digest));
            for name in names.iter().flat_map(|names| names.iter()) {
                queue.extend(self.add(&spell(path::split(&file).unwrap_or_default().0, name)));
                // The modules of `a.rs` may be in the directory `a`.
                queue.extend(file.strip_suffix(b".rs").and_then(|stem| self.add(&spell(stem, name))));
                if searched.insert(name.clone()) {
                    queue.extend(search.iter().filter_map(|directory| self.add(&spell(directory, name))));
                }
            }
        }
    }

    fn includes(&self, file: &ViewPath, digest: &Digest) -> Arc<[BString]> {
        let known = &self.context.executor.hints().includes;
        let found = known.lock().get(digest).cloned();
        found.unwrap_or_else(|| {
            let text = self.read(digest).filter(|text| !text.contains(&0)).unwrap_or_default();
            let modules = if file.ends_with(b".rs") { includes::rust_modules(&text) } else { Vec::new() };
            let included = includes::named_by(&text).into_iter().map(BString::from);
            let names: Arc<[_]> = included.chain(modules.into_iter().map(BString::from)).collect();
            known.lock().insert(*digest, names.clone());
            names
        })
    }

    pub(super) fn inputs(&self) -> BTreeMap<String, Input> {
        self.inputs
            .iter()
            .map(|(path, input)| (path[1..].to_str_lossy().into_owned(), input.clone()))
            .collect()
    }

    /// Returns the content of one of the guessed files, provided that it still has this digest.
    pub(super) fn read(&self, digest: &Digest) -> Option<Vec<u8>> {
        let path = self.files.get(digest)?;
        let is_unchanged = |bytes: &Vec<u8>| path.object().is_some() || Digest::of(bytes) == *digest;
        self.view().read(path, digest, u64::MAX).filter(is_unchanged)
    }
}
