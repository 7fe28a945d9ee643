//! Shows that a compile gives the same result with new versions of some headers.
//!
//! Each header must have the same lines as before, but for comments, for branches that are sure to be skipped, and for the
//! definitions of macros that no input can name. Lines may move only where nothing can see that. In doubt, the compile runs.

use std::sync::{Arc, Mutex, PoisonError};

use rustc_hash::FxHashMap;

use crate::compiler::options::{self, PositionUse};
pub use crate::compiler::outline::Outline;
use crate::compiler::symbols;
pub use crate::compiler::vocabulary::Vocabulary;
use crate::compiler::vocabulary::{self, Reach, Word};

/// GCC stops counting columns when it has read too many lines, and which tokens that hits depends on every comment.
const MOST_LINES: usize = 500_000;

/// The names that stand for the number of the line.
const LINE_NUMBERS: [&[u8]; 2] = [b"__LINE__", b"__builtin_LINE"];

/// With these, Clang describes a type that has no name by the line of its declaration.
const TYPE_NAMES: [&[u8]; 2] = [b"__builtin_dump_struct", b"__PRETTY_FUNCTION__"];

/// What a command can show of its headers beyond their tokens.
#[derive(Default)]
pub struct HeaderSight<'c> {
    /// The numbers of lines reach the output, as in debug information.
    shows_lines: bool,
    /// The files of assembly that it writes. Those may quote a header, and then have its name.
    pub listings: Vec<&'c [u8]>,
    /// The sources that it compiles, as it spells them. They are no headers.
    pub sources: Vec<&'c [u8]>,
    words: Vec<&'c [u8]>,
}

impl<'c> HeaderSight<'c> {
    /// Returns `None` if one of the `compilers`, each given by its arguments, may show or warn of anything in a header.
    pub(crate) fn of(compilers: impl Iterator<Item = Vec<&'c [u8]>>, is_clang: bool) -> Option<Self> {
        let mut sight = Self::default();
        for words in compilers {
            match options::position_use(&words, is_clang) {
                PositionUse::Nothing => {}
                PositionUse::Lines => sight.shows_lines = true,
                PositionUse::Text => return None,
            }
            let after =
                |options: &[&str], at: usize| options.iter().any(|option| option.as_bytes() == words[at - 1]);
            if words.contains(&&b"-S"[..]) {
                sight.listings.push(words[(1..words.len()).rfind(|&at| after(&["-o"], at))?]);
            }
            let is_source =
                |&at: &usize| !words[at].starts_with(b"-") && !after(&["-include", "-imacros"], at);
            sight.sources.extend((1..words.len()).filter(is_source).map(|at| words[at]));
            sight.words.extend(words);
        }
        Some(sight)
    }
}

/// A header that is not what it was.
pub struct ChangedHeader {
    pub old: Arc<Outline>,
    pub new: Arc<Outline>,
    /// The preprocessor has read `autoconf.h` before it.
    pub follows_config: bool,
}

/// All that the preprocessor of one command reads, with the new headers.
pub struct Inputs {
    pub sources: Vec<Arc<Vocabulary>>,
    /// The one of them that is `autoconf.h`.
    pub config: Option<Arc<Vocabulary>>,
}

/// Compares headers for the compiles of one build, which mostly ask the same.
#[derive(Default)]
pub struct HeaderJudge {
    /// What each run of moved words may expand to, with the macros of all compiles so far.
    moved: Mutex<FxHashMap<Vec<Word>, Reach>>,
}

impl HeaderJudge {
    /// Says whether a command that printed no message is sure to do the same after the `changes`. `inputs` is called only
    /// if the headers alone do not rule that out.
    pub fn is_unaffected(
        &self,
        sight: &HeaderSight<'_>,
        changes: &[ChangedHeader],
        inputs: impl FnOnce() -> Option<Inputs>,
    ) -> bool {
        if !changes.iter().all(|change| change.old.has_same_marks(&change.new)) {
            return false;
        }
        let Some(mut inputs) = inputs() else { return false };
        inputs.sources.push(Vocabulary::of_command(&sight.words).into());
        if inputs.sources.iter().map(|source| source.lines).sum::<usize>() > MOST_LINES {
            return false;
        }
        let shows_lines = sight.shows_lines
            || inputs.sources.iter().any(|source| TYPE_NAMES.iter().any(|name| source.has(name)));
        let holds = |uses_config: bool| {
            let (mut macros, mut moved_words) = (Vec::new(), Vec::new());
            for ChangedHeader { old, new, follows_config } in changes {
                let is_defined =
                    |name: &[u8]| uses_config.then(|| inputs.is_defined(name, *follows_config))?;
                match old.compare(new, &is_defined) {
                    Some(difference) if !(shows_lines && difference.has_moved_code) => {
                        macros.extend(difference.macros);
                        moved_words.extend(difference.moved_words);
                    }
                    _ => return false,
                }
            }
            !inputs.may_use(&macros) && !self.may_see_line(moved_words, &inputs)
        };
        holds(false) || holds(true)
    }

    fn may_see_line(&self, words: Vec<Word>, inputs: &Inputs) -> bool {
        if words.is_empty() {
            return false;
        }
        let mut moved = self.moved.lock().unwrap_or_else(PoisonError::into_inner);
        let reach = moved.entry(words).or_insert_with_key(|words| Reach::from(words.iter().copied()));
        reach.extend(&inputs.sources, &|name| inputs.is_defined(name, false));
        LINE_NUMBERS.iter().any(|name| reach.spells(name))
    }
}

impl Inputs {
    /// Says whether the preprocessor may look up one of `macros`, by its name or by pasting that together.
    pub fn can_name(mut self, sight: &HeaderSight<'_>, macros: &[Vec<u8>]) -> bool {
        self.sources.push(Vocabulary::of_command(&sight.words).into());
        self.reaches(&Vec::from_iter(macros.iter().map(Vec::as_slice)))
    }

    fn reaches(&self, macros: &[&[u8]]) -> bool {
        vocabulary::can_name(&self.sources, macros, &|name| self.is_defined(name, false))
    }

    fn definitions(&self, name: Word) -> usize {
        self.sources.iter().map(|source| source.definitions(name)).sum()
    }

    /// Says whether `name` is defined all through a header, or nowhere in it, if either is sure.
    fn is_defined(&self, name: &[u8], follows_config: bool) -> Option<bool> {
        let word = Word::of(name);
        if vocabulary::is_built_in(name) {
            return None;
        } else if self.definitions(word) == 0 {
            return Some(false);
        }
        let is_set = follows_config && self.config.as_ref().is_some_and(|config| config.always_defines(word));
        (is_set && !self.sources.iter().any(|source| source.undefines(word))).then_some(true)
    }

    /// Says whether it can matter how, or if, one of `macros` is defined. A second definition draws a warning.
    fn may_use(&self, macros: &[&[u8]]) -> bool {
        let is_taken = |name: &&[u8]| {
            vocabulary::is_built_in(name)
                || name.starts_with(symbols::PREFIX)
                || self.definitions(Word::of(name)) > 1
        };
        macros.iter().any(is_taken) || self.reaches(macros)
    }
}
