//! Narrower keys: giving a command fewer variables, and keying a compile by the symbols it names.

use std::sync::Arc;

use bstr::{BString, ByteSlice};
use kbh_rules::command::{Command, KnownProgram};
use kbh_rules::make::Environment;
use kbh_rules::symbols::{self, Definitions, Names};
use kbh_store::{Digest, Store};
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::fact::{Depth, Fact, Observation};
use crate::path::{self, ViewPath};
use crate::request::Request;
use crate::world::View;

const ELF: &[u8] = b"\x7fELF";

/// The variables that `request` needs; `None` if it must be given all.
pub(crate) fn environment(view: View<'_>, request: &Request, command: &Command) -> Option<Environment> {
    let given = &request.environment;
    // bash would run more than we have read.
    if given.keys().any(|name| name == "BASH_ENV" || name.starts_with(b"BASH_FUNC_")) {
        return None;
    }
    let is_what_it_seems = |program: &KnownProgram| {
        // A program that is not there reads nothing, and its absence is observed.
        let Some(path) = view.which(&program.word, &request.folder, request.search_path()) else {
            return true;
        };
        // A script by a compiler's name is a wrapper, and may read anything.
        (program.built || path::is_in_toolchain(&path)) && view.symbols.is_binary(view, &path)
    };
    command.known_programs()?.iter().all(is_what_it_seems).then(|| command.needed_from(given))
}

/// What has been read out of files, by their digests.
pub(crate) struct Symbols<'a> {
    store: &'a Store,
    binaries: Mutex<FxHashMap<Digest, bool>>,
    named: Mutex<FxHashMap<Digest, Arc<Names>>>,
    headers: Mutex<FxHashMap<Digest, Arc<Definitions>>>,
}

impl<'a> Symbols<'a> {
    pub(crate) fn new(store: &'a Store) -> Self {
        Self { store, binaries: Mutex::default(), named: Mutex::default(), headers: Mutex::default() }
    }

    /// Of what the configuration header with this digest says about `names`.
    pub(crate) fn digest(&self, header: &Digest, names: &[u8]) -> Option<Digest> {
        let definitions =
            remember(&self.headers, header, || Some(Definitions::parse(&self.store.get(header)?).into()))?;
        Some(Digest::of(&definitions.select(names.split_str(" "))))
    }

    /// Replaces the observation of the whole header, if there is one, with that of the symbols
    /// which `command` and the other inputs name.
    pub(crate) fn narrow(
        &self,
        view: View<'_>,
        command: &Command,
        observations: &mut [Observation],
    ) -> Option<()> {
        let header = ViewPath::in_objects(symbols::HEADER);
        let at = observations.iter().position(|Observation(path, _)| *path == header)?;
        let Fact::Content(whole, _) = observations[at].1 else { return None };
        let mut sets = vec![Arc::new(symbols::named_by_command(command.text()))];
        for Observation(path, fact) in observations.iter().filter(|Observation(path, _)| *path != header) {
            if let Fact::Content(digest, _) = fact {
                sets.push(remember(&self.named, digest, || self.scan(view, path, digest).map(Arc::new))?);
            }
        }
        let names: FxHashSet<&BString> = sets.iter().flat_map(|set| set.iter()).collect();
        let mut names = Vec::from_iter(names);
        names.sort_unstable();
        let names = BString::from(bstr::join(" ", names));
        let digest = self.digest(&whole, &names)?;
        observations[at].1 = Fact::Symbols(names, digest);
        Some(())
    }

    fn scan(&self, view: View<'_>, path: &ViewPath, digest: &Digest) -> Option<Names> {
        if self.head(view, path, digest)?.starts_with(ELF) {
            return Some(Names::new());
        }
        let text = match path.object() {
            Some(_) => self.store.get(digest)?,
            None => view.snapshot.read(&view.snapshot.get(path), u64::MAX)?,
        };
        // A precompiled header holds the macros of files that this run never opened.
        (Digest::of(&text) == *digest && !path.ends_with(b".gch")).then(|| symbols::named_by_source(&text))
    }

    fn is_binary(&self, view: View<'_>, path: &ViewPath) -> bool {
        let Some(Fact::Content(digest, _)) = view.fact(path, Depth::Content) else { return false };
        remember(&self.binaries, &digest, || Some(self.head(view, path, &digest)?.starts_with(ELF)))
            == Some(true)
    }

    /// At least the first bytes of a file.
    fn head(&self, view: View<'_>, path: &ViewPath, digest: &Digest) -> Option<Vec<u8>> {
        match path.object() {
            Some(_) => self.store.get(digest),
            None => view.snapshot.read(&view.snapshot.get(path), ELF.len() as u64),
        }
    }
}

fn remember<T: Clone>(
    memo: &Mutex<FxHashMap<Digest, T>>,
    key: &Digest,
    make: impl FnOnce() -> Option<T>,
) -> Option<T> {
    if let Some(known) = memo.lock().get(key) {
        return Some(known.clone());
    }
    let made = make()?;
    memo.lock().insert(*key, made.clone());
    Some(made)
}
