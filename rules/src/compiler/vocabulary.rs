//! Which macros the inputs of a compile can name, directly, through other macros or by pasting.
//!
//! The preprocessor makes a word only by joining words that it has read. So a name that cannot be spelled with those is
//! never looked up, whatever the macros do. Words are kept as hashes, since a collision only makes more seem possible.

use std::ops::Range;
use std::sync::Arc;

use bstr::ByteSlice;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::compiler::condition::{BranchId, Branches, IsDefined};
use crate::compiler::lines::{self, Line, is_word};
use crate::compiler::options;
use crate::shell::script::is_name_byte;

/// The words to which a compiler's own macros expand, apart from numbers and reserved names.
const BUILT_IN_WORDS: [&str; 15] = [
    "_",
    "U",
    "L",
    "char",
    "short",
    "int",
    "long",
    "signed",
    "unsigned",
    "float",
    "double",
    "address_space",
    "struct",
    "const",
    "void",
];

/// The names without a leading underscore that a compiler may define, or that it refuses as macros.
#[rustfmt::skip]
const BUILT_IN_NAMES: [&str; 30] = [
    "defined", "linux", "unix", "i386", "sun", "sparc", "vax", "mips", "host_mips", "MIPSEB", "MIPSEL", "R3000", "R4000",
    "LANGUAGE_C", "LANGUAGE_ASSEMBLY", "PPC", "powerpc", "vector", "pixel", "bool", "true", "false", "mc68000", "mc68010",
    "mc68020", "mc68030", "mc68040", "mc68060", "mc68332", "mcpu32",
];

/// The pragmas that forbid words, or compare whole files or their times.
const PRAGMAS_OF_TEXT: [&str; 4] = ["GCC poison", "clang poison", "GCC dependency", "(\"once\")"];

/// The FNV-1a hash of a word, which can be extended byte by byte.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Word(u64);

impl Word {
    const EMPTY: Self = Self(0xcbf2_9ce4_8422_2325);

    pub(super) fn of(text: &[u8]) -> Self {
        text.iter().fold(Self::EMPTY, |word, &byte| word.and(byte))
    }

    fn and(self, byte: u8) -> Self {
        Self((self.0 ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3))
    }
}

/// The words and the macros of one input, in all its branches.
#[derive(Default)]
pub struct Vocabulary {
    /// Every word, with whether it stands outside the definitions of macros.
    words: FxHashMap<Word, bool>,
    macros: Vec<Macro>,
    branches: Branches,
    /// The macros' bodies, one after the other, without their parameters.
    bodies: Vec<Word>,
    /// How often each name is defined.
    defined: FxHashMap<Word, usize>,
    undefined: FxHashSet<Word>,
    /// It has something else than definitions.
    has_more: bool,
    pub(super) lines: usize,
}

struct Macro {
    name: Box<[u8]>,
    body: Range<usize>,
    branch: Option<BranchId>,
}

impl Vocabulary {
    /// Returns `None` if the source cannot be understood, or may make the compiler look at more than the tokens of another.
    pub fn of_source(text: &[u8]) -> Option<Self> {
        let (mut all, mut imports) = (Self::default(), false);
        lines::split(text, |line| {
            imports |= matches!(line.directive(), Some((b"import", _)));
            all.add(line);
        })?;
        let option =
            |at: usize| text[at + 1..].split(|byte| b"\"\n".contains(byte)).next().unwrap_or_default();
        let turns_on_warning = text.find_iter("\"-W").map(option).any(options::warns_of_text);
        let has_pragma = PRAGMAS_OF_TEXT.iter().any(|pragma| text.contains_str(pragma));
        (!(imports || turns_on_warning || has_pragma)).then_some(all)
    }

    /// Says whether `word` stands anywhere in the input.
    pub(super) fn has(&self, word: &[u8]) -> bool {
        self.words.contains_key(&Word::of(word))
    }

    /// Takes every word of a command for one that it may use, define or undefine.
    pub(super) fn of_command(arguments: &[&[u8]]) -> Self {
        let mut all = Self::default();
        for definition in arguments.iter().flat_map(|argument| definitions_in(argument)) {
            let (mut words, start) = (words_in(definition), all.bodies.len());
            let name = words.next().unwrap_or_default();
            all.bodies.extend(words.map(Word::of));
            all.macros.push(Macro { name: name.into(), body: start..all.bodies.len(), branch: None });
        }
        for word in arguments.iter().flat_map(|argument| words_in(argument)) {
            let after_option = word.strip_prefix(b"D").or(word.strip_prefix(b"U"));
            for word in after_option.into_iter().chain([word]).map(Word::of) {
                all.words.insert(word, true);
                all.defined.insert(word, 1);
                all.undefined.insert(word);
            }
        }
        all.words.extend(BUILT_IN_WORDS.map(|word| (Word::of(word.as_bytes()), true)));
        all
    }

    fn add(&mut self, line: &Line<'_>) {
        self.lines = line.number;
        if let Some(definition) = line.definition() {
            let (start, parameters) = (self.bodies.len(), definition.parameters.unwrap_or_default());
            for word in words_of(definition.body.iter().filter(|token| !parameters.contains(token))) {
                self.bodies.push(word);
                self.words.entry(word).or_insert(false);
            }
            let (body, branch) = (start..self.bodies.len(), self.branches.current);
            self.macros.push(Macro { name: definition.name.into(), body, branch });
            *self.defined.entry(Word::of(definition.name)).or_default() += 1;
            return;
        }
        match line.directive() {
            Some((b"undef", [name, ..])) => _ = self.undefined.insert(Word::of(name)),
            Some((directive, tokens)) => self.branches.follow(directive, tokens),
            None => {}
        }
        self.has_more |= !line.tokens.is_empty();
        self.words.extend(used_by(line).map(|word| (word, true)));
    }

    /// Returns how often the input defines `name`.
    pub(super) fn definitions(&self, name: Word) -> usize {
        self.defined.get(&name).copied().unwrap_or(0)
    }

    pub(super) fn undefines(&self, name: Word) -> bool {
        self.undefined.contains(&name)
    }

    /// Says whether `name` is defined once this input has been read, whatever came before.
    pub(super) fn always_defines(&self, name: Word) -> bool {
        !self.has_more && self.defined.contains_key(&name)
    }
}

/// Says whether the compiler may have a meaning of its own for `name`.
pub(super) fn is_built_in(name: &[u8]) -> bool {
    name.starts_with(b"_") || BUILT_IN_NAMES.iter().any(|known| known.as_bytes() == name)
}

/// Lists the words of a line that is no definition.
pub(super) fn used_by<'l>(line: &'l Line<'_>) -> impl Iterator<Item = Word> + 'l {
    words_of(line.directive().map_or(&line.tokens[..], |(_, rest)| rest).iter())
}

fn words_of<'l>(tokens: impl Iterator<Item = &'l &'l [u8]>) -> impl Iterator<Item = Word> {
    tokens
        .filter(|token| is_word(token) || lines::may_be_pragma(token))
        .flat_map(|token| words_in(token))
        .map(Word::of)
}

/// Lists the parts of an argument that may define a macro, each beginning with its name.
fn definitions_in(argument: &[u8]) -> impl Iterator<Item = &[u8]> {
    let after_options = argument.find_iter("-D").map(|at| &argument[at + 2..]);
    after_options.chain((!argument.starts_with(b"-")).then_some(argument))
}

fn words_in(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| !is_name_byte(byte)).filter(|word| !word.is_empty())
}

/// Says whether `name` is one or more words for which `is_known` is true, and numbers.
fn can_spell(name: &[u8], is_known: impl Fn(Word) -> bool) -> bool {
    // A bit for each length of a prefix that can be spelled.
    let mut spelled: u128 = 1;
    if name.len() >= u128::BITS as usize {
        return true;
    }
    for start in 0..name.len() {
        if spelled >> start & 1 == 0 {
            continue;
        }
        let (mut word, mut is_number) = (Word::EMPTY, name[start].is_ascii_digit());
        for (end, &byte) in (start + 1..).zip(&name[start..]) {
            word = word.and(byte);
            is_number &= matches!(byte, b'0'..=b'9' | b'a'..=b'f' | b'x');
            if spelled >> end & 1 == 0 && (is_number || is_known(word)) {
                spelled |= 1 << end;
            }
        }
    }
    spelled >> name.len() & 1 == 1
}

/// Says whether a compile of `inputs` may look up one of `names`.
pub(super) fn can_name(inputs: &[Arc<Vocabulary>], names: &[&[u8]], is_defined: IsDefined<'_>) -> bool {
    let is_anywhere = |word| inputs.iter().any(|input| input.words.contains_key(&word));
    let is_used = |word| inputs.iter().any(|input| input.words.get(&word) == Some(&true));
    let suspects = Vec::from_iter(names.iter().filter(|name| can_spell(name, is_anywhere)));
    if suspects.is_empty() {
        return false;
    } else if suspects.iter().any(|name| can_spell(name, is_used)) {
        return true;
    }
    let used = inputs.iter().flat_map(|input| &input.words).filter(|(_, is_used)| **is_used);
    let mut reach = Reach::from(used.map(|(&word, _)| word));
    reach.extend(inputs, is_defined);
    suspects.iter().any(|name| reach.spells(name))
}

/// The words to which some text may expand.
pub(super) struct Reach {
    words: FxHashSet<Word>,
    inputs: Vec<Arc<Vocabulary>>,
    /// The addresses of `inputs`.
    known: FxHashSet<usize>,
    /// The macros that have not been reached, by their names.
    unreached: FxHashMap<Word, Vec<MacroId>>,
    /// Those that have, and whose definitions every compile so far skips.
    ruled_out: Vec<MacroId>,
}

/// The position of an input, and that of a macro in it.
type MacroId = (usize, usize);

impl Reach {
    pub(super) fn from(words: impl Iterator<Item = Word>) -> Self {
        let words = words.chain(BUILT_IN_WORDS.map(|word| Word::of(word.as_bytes()))).collect();
        Self {
            words,
            inputs: Vec::new(),
            known: FxHashSet::default(),
            unreached: FxHashMap::default(),
            ruled_out: Vec::new(),
        }
    }

    pub(super) fn spells(&self, name: &[u8]) -> bool {
        can_spell(name, |word| self.words.contains(&word))
    }

    /// Lets the macros of one more compile take part, which has these `inputs`.
    pub(super) fn extend(&mut self, inputs: &[Arc<Vocabulary>], is_defined: IsDefined<'_>) {
        let mut reached = Vec::new();
        for (input, position) in std::mem::take(&mut self.ruled_out) {
            let name = Word::of(&self.inputs[input].macros[position].name);
            self.unreached.entry(name).or_default().push((input, position));
            reached.push(name);
        }
        for input in inputs {
            if !self.known.insert(Arc::as_ptr(input).addr()) {
                continue;
            }
            for (position, Macro { name, .. }) in input.macros.iter().enumerate() {
                self.unreached.entry(Word::of(name)).or_default().push((self.inputs.len(), position));
                reached.extend(self.spells(name).then(|| Word::of(name)));
            }
            self.inputs.push(input.clone());
        }
        while self.expand(reached, is_defined) {
            let is_spelled =
                |&(input, position): &MacroId| self.spells(&self.inputs[input].macros[position].name);
            let pasted = self.unreached.iter().filter(|(_, macros)| macros.iter().any(is_spelled));
            reached = pasted.map(|(&name, _)| name).collect();
        }
    }

    /// Adds the bodies of the macros with these `names`, and of those that they name. Returns whether a word was new.
    fn expand(&mut self, mut names: Vec<Word>, is_defined: IsDefined<'_>) -> bool {
        let before = self.words.len();
        while let Some(name) = names.pop() {
            for (input, position) in self.unreached.remove(&name).unwrap_or_default() {
                let Vocabulary { macros, branches, bodies, .. } = &*self.inputs[input];
                if branches.is_ruled_out(macros[position].branch, is_defined) {
                    self.ruled_out.push((input, position));
                    continue;
                }
                let body = &bodies[macros[position].body.clone()];
                names.extend(body.iter().filter(|&&word| self.words.insert(word)));
            }
        }
        self.words.len() > before
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names_new_id(source: &str) -> bool {
        let inputs = [Vocabulary::of_source(source.as_bytes()).unwrap(), Vocabulary::of_command(&[b"gcc"])];
        can_name(&inputs.map(Arc::new), &[b"ID_NEW_2"], &|name| (name == b"OFF").then_some(false))
    }

    #[test]
    fn a_name_is_reached_through_macros_and_by_pasting() {
        for source in [
            "#ifdef ID_NEW_2\n#endif",
            "#define A B\n#define B ID_NEW_2\nA",
            "#define ID(x) ID_##x##_2\nID(NEW)",
            "#define CAT(a, b) a##b\n#define XY ID_NEW_2\nCAT(X, Y)",
            "JOIN(ID, NEW, __LINE__)",
            "#ifdef OFF\n#if 1\n#endif\n#else\n#define A ID_NEW_2\n#endif\nA",
            "#ifdef OFF\n#elifdef MAYBE\n#define A ID_NEW_2\n#endif\nA",
            "#if 0\n#endif\n#if OFF\n#define A ID_NEW_2\n#endif\nA",
            "_Pragma(\"GCC unroll ID_NEW_2\")",
        ] {
            assert!(names_new_id(source), "{source}");
        }
    }

    #[test]
    fn comments_strings_parameters_and_unused_macros_name_nothing() {
        for source in [
            "/* ID_NEW_2 */ \"ID_NEW_2\" MY_ID_NEW_2 ID_NEW_2X",
            "#define A ID_NEW_2\n#define B A",
            "#ifdef OFF\n#ifdef MAYBE\n#else\n#define A ID_NEW_2\n#endif\n#endif\nA",
            "#ifndef OFF\n#elif MAYBE\n#else\n#define A ID_NEW_2\n#endif\nA",
            "#define F(ID_NEW_2) ID_NEW_2\nF(1)",
            "#define ID(x) ID_##x##_2\nID(OLD)",
        ] {
            assert!(!names_new_id(source), "{source}");
        }
    }
}
