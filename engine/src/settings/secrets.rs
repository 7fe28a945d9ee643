//! Knows a build's secrets, so that a copy of one is recognized when it is printed or released.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::io::Read;
use std::sync::OnceLock;

use aho_corasick::{AhoCorasick, MatchKind};
use bstr::{BString, ByteSlice};
use kbh_rules::{Assignment, Variables, limits, secrets};
use kbh_store::Store;
use parking_lot::RwLock;

use crate::model::error::{Error, Result};
use crate::model::fact::{Change, Entry, File, Tree};
use crate::model::graph::Head;
use crate::model::log::Log;
use crate::model::path::{self, ViewPath};
use crate::model::privacy::Privacy;
use crate::settings::invocation::Invocation;

const MASK: &[u8] = b"[secret]";

/// Says whether `assignment` gives the passphrase of a signing key.
pub(crate) fn is_passphrase(assignment: &Assignment) -> bool {
    assignment.name == secrets::PASSPHRASE
}

/// The secrets that a build was given, and those that it has made so far.
#[derive(Default)]
pub(crate) struct Secrets {
    /// The name and the content of each `--secret` file.
    pub(crate) given: Vec<(BString, Vec<u8>)>,
    telltales: RwLock<Telltales>,
    /// The paths in `/obj` whose last name, or whose target if they are links, may have been made from a secret.
    private_names: RwLock<BTreeSet<ViewPath>>,
}

/// The pieces by which a copy of a secret is recognized.
#[derive(Default)]
struct Telltales {
    pieces: BTreeSet<Vec<u8>>,
    /// A searcher for all of them at once. It is made only when it is needed, since a command may leave thousands of secrets.
    searcher: OnceLock<Option<AhoCorasick>>,
}

impl Telltales {
    fn searcher(&self) -> Option<&AhoCorasick> {
        let make = || (!self.pieces.is_empty()).then(|| AhoCorasick::new(&self.pieces).ok()).flatten();
        self.searcher.get_or_init(make).as_ref()
    }
}

impl Secrets {
    pub(crate) fn read(invocation: &Invocation) -> Result<Self> {
        let mut all = Self::default();
        for (name, file) in invocation.secrets_by_name() {
            if name.is_empty() {
                let what = format_args!("the secret {} is no file", file.display());
                return Err(Error::input(what, "its path has no last part", "name one file with --secret"));
            }
            let content = limits::read(file, limits::SECRET)?;
            all.learn(&content);
            all.given.push((name, content));
        }
        all.learn_variables(&invocation.variables);
        Ok(all)
    }

    pub(crate) fn learn_variables(&self, variables: &Variables) {
        variables
            .iter()
            .filter(|assignment| is_passphrase(assignment))
            .for_each(|assignment| self.learn(&assignment.value));
    }

    pub(crate) fn learn_files<'f>(&self, store: &Store, files: impl IntoIterator<Item = &'f File>) {
        for file in
            files.into_iter().filter(|file| file.privacy == Privacy::Secret && file.size <= limits::SECRET)
        {
            self.learn(&store.get(&file.digest).unwrap_or_default());
        }
    }

    /// Learns the secret files and the private names in the tree of a stored graph.
    pub(crate) fn learn_graph(&self, store: &Store, head: &Head) {
        self.learn_files(store, head.files());
        self.private_names.write().extend(head.private_names.iter().cloned());
    }

    /// Learns the names among the `changes` of a command that is not open. Those that `open_text` spells are no secret.
    pub(crate) fn learn_names(&self, changes: &[Change], open_text: &[u8]) {
        let is_private = |(path, entry): &&Change| match (path::split(path), entry) {
            (_, Some(Entry::Link(target))) if !open_text.contains_str(target) => true,
            (Some((_, name)), Some(_)) => !open_text.contains_str(name),
            _ => false,
        };
        self.private_names.write().extend(changes.iter().filter(is_private).map(|(path, _)| path.clone()));
    }

    pub(crate) fn is_private_name(&self, path: &[u8]) -> bool {
        self.private_names.read().contains(path)
    }

    /// Says whether a listing of `directory` shows a private name. `exists` says whether a path is there now.
    pub(crate) fn has_private_name_in(&self, directory: &[u8], exists: impl Fn(&[u8]) -> bool) -> bool {
        let is_child = |path: &&ViewPath| path::split(path).is_some_and(|(parent, _)| parent == directory);
        let children =
            Vec::from_iter(self.private_names.read().range(path::below(directory)).filter(is_child).cloned());
        children.iter().any(|child| exists(child))
    }

    pub(crate) fn private_names_in(&self, tree: &Tree) -> Vec<ViewPath> {
        self.private_names.read().iter().filter(|path| tree.contains_key(*path)).cloned().collect()
    }

    pub(crate) fn learn(&self, secret: &[u8]) {
        let mut known = self.telltales.write();
        let count = known.pieces.len();
        known.pieces.extend(secrets::telltales(secret).into_iter().map(<[u8]>::to_vec));
        if known.pieces.len() > count {
            known.searcher.take();
        }
    }

    /// Returns `text` with a mask over every piece of a secret.
    pub(crate) fn scrub<'t>(&self, text: &'t [u8]) -> Cow<'t, [u8]> {
        let telltales = self.telltales.read();
        let known = &telltales.pieces;
        if text.is_empty() || !telltales.searcher().is_some_and(|searcher| searcher.is_match(text)) {
            return text.into();
        }
        // One piece may be the start of another, and then the longer one must be masked whole.
        let longest = AhoCorasick::builder().match_kind(MatchKind::LeftmostLongest).build(known);
        longest
            .map_or(MASK.into(), |searcher| searcher.replace_all_bytes(text, &vec![MASK; known.len()]).into())
    }

    /// Returns `log` with a mask over each secret, or `None` if it holds none.
    pub(crate) fn scrub_log(&self, log: &Log) -> Option<Log> {
        let (mut scrubbed, mut has_secret) = (Log::default(), false);
        for (stream, text) in log.pieces() {
            let text = self.scrub(text);
            has_secret |= matches!(text, Cow::Owned(_));
            scrubbed.push(stream, &text);
        }
        has_secret.then_some(scrubbed)
    }

    /// Says whether `content` holds a copy of a secret.
    pub(crate) fn is_in(&self, content: impl Read) -> std::io::Result<bool> {
        let telltales = self.telltales.read();
        let Some(searcher) = telltales.searcher() else { return Ok(false) };
        Ok(searcher.stream_find_iter(content).next().transpose()?.is_some())
    }
}
