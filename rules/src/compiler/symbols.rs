//! Which `CONFIG_` symbols a run of the C preprocessor can depend on.
//!
//! An action is keyed here by less than it was given, so every doubt is resolved towards more symbols.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use bstr::{BString, ByteSlice};

use crate::compiler::lines;
use crate::shell::programs;
use crate::shell::script::is_name_byte;

/// The header that defines every symbol, in the object tree.
pub const HEADER: &str = "include/generated/autoconf.h";

pub(crate) const PREFIX: &[u8] = b"CONFIG_";

/// Ends a name that stands for every symbol with that prefix.
pub(crate) const ANY: u8 = b'*';

/// Among the names, this one stands for the header's size and the offsets of the selected lines.
pub const LAYOUT: &str = "#layout";

/// The macros and directives that are known to paste nothing to a symbol but `_MODULE`.
const WHOLE_NAME_TAKERS: [&[u8]; 8] =
    [b"defined", b"IS_ENABLED", b"IS_BUILTIN", b"IS_MODULE", b"IS_REACHABLE", b"if", b"elif", b""];

/// Names of symbols, without their `CONFIG_`. One that ends in `*` stands for every symbol with that
/// prefix.
pub type Names = BTreeSet<BString>;

/// Whether `program`, reading the header, does so as a preprocessor.
pub fn is_preprocessor(program: &[u8]) -> bool {
    matches!(programs::name(program), b"cc1" | b"cc1plus" | b"clang" | b"clang++")
}

/// Says whether `program` reads sources only to list the `CONFIG_` words in them.
pub fn lists_config_words(program: &[u8]) -> bool {
    programs::name(program) == b"fixdep"
}

/// Says whether a program, given by its name or its path, is Clang.
pub fn is_clang(program: &[u8]) -> bool {
    programs::name(program).starts_with(b"clang")
}

/// The symbols that some text names.
#[derive(Default)]
pub struct SymbolScan {
    pub names: Names,
    /// Further names and prefixes, which the preprocessor comes to only in roundabout ways: by a pragma in a string, or by
    /// pasting to what a macro leaves last. They are kept apart because the records of the first releases lack them.
    pub indirect: Names,
}

impl SymbolScan {
    /// Nothing in a command line is taken for a comment or a string.
    pub fn of_command(text: &[u8]) -> Self {
        scan(text, false)
    }

    /// `text` is C or assembly.
    pub fn of_source(text: &[u8]) -> Self {
        // A generated source may be as large as the kernel, so it is copied only if it has lines to join.
        let mut text = Cow::from(text);
        for continuation in ["\\\r\n", "\\\n"] {
            if text.contains_str(continuation) {
                text = text.replace(continuation, "").into();
            }
        }
        if !text.contains_str("CONFIG") {
            return Self::default();
        }
        // A raw string or a header's name can hold what looks like the start of a comment.
        let has_raw_string = text.find_iter("R\"").any(|at| text[at..].get(2) == Some(&b'('));
        scan(&text, !(has_raw_string || lines::has_ambiguous_header_name(&text)))
    }

    fn all(mut self) -> Names {
        self.names.append(&mut self.indirect);
        self.names
    }
}

/// The symbols that a command line names.
pub fn named_by_command(text: &[u8]) -> Names {
    SymbolScan::of_command(text).all()
}

/// The symbols that C or assembly source names.
pub fn named_by_source(text: &[u8]) -> Names {
    SymbolScan::of_source(text).all()
}

/// Whether one of the space-separated `names` stands for `symbol`, which has its `CONFIG_`.
pub fn is_named(names: &[u8], symbol: &str) -> bool {
    let Some(symbol) = symbol.as_bytes().strip_prefix(PREFIX) else { return false };
    let twin = [symbol, b"_MODULE"].concat();
    names.split_str(" ").any(|name| match name.strip_suffix(&[ANY]) {
        Some(prefix) => twin.starts_with(prefix),
        None => name == symbol || name == twin,
    })
}

/// Says whether a source may have the preprocessor's own process read a file as data, and not as source. That
/// file could be the header. With `is_assembler`, the same process also assembles, as Clang's does.
pub fn reads_data(text: &[u8], is_assembler: bool) -> bool {
    let is_embed = |at: usize| text[..at].trim_ascii_end().ends_with(b"#") || text[..at].ends_with(b"__has_");
    text.find_iter("embed").any(is_embed) || is_assembler && has_data_directive(text)
}

/// Says whether `text` has, outside its comments, a directive with which the assembler reads a file.
fn has_data_directive(text: &[u8]) -> bool {
    let has_one =
        |text: &[u8]| [".incbin", ".INCBIN", ".include "].iter().any(|name| text.contains_str(name));
    if !has_one(text) {
        return false;
    }
    let mut is_in_code = false;
    let split = lines::split(text, |line| is_in_code |= has_one(&text[line.span.start..line.end_of_tokens]));
    split.is_none() || is_in_code
}

fn scan(text: &[u8], skip_prose: bool) -> SymbolScan {
    let mut found = SymbolScan::default();
    // This has the word before each parenthesis that is still open, which is the macro that gets the arguments.
    let mut takers: Vec<&[u8]> = Vec::new();
    let can_take = |token: &&[u8]| token.iter().all(|&byte| is_name_byte(byte) || byte == b')');
    let mut directive = None;
    // Only five tokens are held at once. A list of them all would take twenty times the size of the source.
    let mut window = [Token::END; 5];
    for token in tokens(text, skip_prose).chain([Token::END; 2]) {
        window.rotate_left(1);
        window[4] = token;
        let [second_before, before, word, next, second_next] = window.map(|token| token.text);
        if window[2].starts_line {
            directive =
                (word == b"#").then_some(next).or((word == b"%" && next == b":").then_some(second_next));
        }
        match word {
            b"(" => takers.push(Some(before).filter(can_take).unwrap_or(b"")),
            b")" => drop(takers.pop()),
            [b'"', _, ..] => found.indirect.extend(scan(word, false).all()),
            _ => {}
        }
        // In a command the name follows `-D` with nothing between.
        let start = if skip_prose { word.starts_with(b"CONFIG").then_some(0) } else { word.find("CONFIG") };
        let Some(word) = start.map(|start| &word[start..]) else { continue };
        let Some(name) = word.strip_prefix(PREFIX).or((word == b"CONFIG").then_some(b"")) else { continue };
        let is_in_argument = takers.last().is_some_and(|taker| !WHOLE_NAME_TAKERS.contains(taker));
        let is_pasted = next == b"#" && second_next == b"#";
        // In `#define ALIAS CONFIG_X`, a macro that is handed the alias may paste to what it expands to.
        let is_alias = second_before == b"define";
        if is_pasted || is_in_argument && matches!(next, b"," | b")") || is_alias || word.ends_with(b"_") {
            found.names.insert([name, &[ANY]].concat().into());
            continue;
        }
        found.names.extend((!name.is_empty()).then(|| name.into()));

        // What follows the name may vanish, if it is a macro or a directive.
        let (ends_line, precedes_word) = (window[3].starts_line, lines::is_word(next));
        let may_end_argument = match directive {
            Some(b"define") => before != b"define" && (ends_line || precedes_word || next == b","),
            Some(_) => is_in_argument && precedes_word && !ends_line,
            None => is_in_argument && (ends_line || precedes_word),
        };
        let has_odd_paste = matches!((next, second_next), (b"%", b":") | (b"?", b"?"));
        // Where comments and options are not understood, any name may be the body of a macro.
        if may_end_argument || has_odd_paste || !skip_prose && start == Some(0) {
            found.indirect.insert([name, &[ANY]].concat().into());
        }
    }
    found
}

#[derive(Clone, Copy)]
struct Token<'t> {
    text: &'t [u8],
    starts_line: bool,
}

impl Token<'_> {
    const END: Self = Self { text: b"", starts_line: true };
}

/// Splits `text` into words and single punctuation marks. With `skip_prose`, comments, strings and character
/// constants are left out, but for a string that may be a pragma with a symbol in it.
fn tokens(text: &[u8], skip_prose: bool) -> impl Iterator<Item = Token<'_>> {
    let (mut rest, mut starts_line) = (text, true);
    std::iter::from_fn(move || {
        loop {
            let first = *rest.first()?;
            let prose = match rest {
                _ if !skip_prose => None,
                [b'/', b'*', after @ ..] => after.find("*/").map(|end| end + 4),
                [b'/', b'/', ..] => Some(rest.find_byte(b'\n').unwrap_or(rest.len())),
                [b'"' | b'\'', ..] => quoted_length(rest),
                _ => None,
            };
            let length =
                prose.unwrap_or_else(|| rest.iter().take_while(|&&byte| is_name_byte(byte)).count().max(1));
            let text = rest.split_off(..length)?;
            starts_line |= first == b'\n';
            let is_pragma = || lines::may_be_pragma(text) && text.contains_str("CONFIG");
            if prose.is_none() && !first.is_ascii_whitespace() || is_pragma() {
                return Some(Token { text, starts_line: std::mem::take(&mut starts_line) });
            }
        }
    })
}

/// Returns the length of the string at the start of `text`, or `None` if it does not close on its line.
fn quoted_length(text: &[u8]) -> Option<usize> {
    let mut at = 1;
    loop {
        match *text.get(at)? {
            b'\n' => return None,
            b'\\' => at += 2,
            // An apostrophe in an assembly comment must not swallow the code up to the next one.
            _ if text[0] == b'\'' && at > 5 => return None,
            byte if byte == text[0] => return Some(at + 1),
            _ => at += 1,
        }
    }
}

/// The lines of `autoconf.h`, by the symbols that they define.
pub struct Definitions {
    /// Each line comes with its offset in the header.
    lines: BTreeMap<BString, (BString, usize)>,
    size: usize,
    /// Every line that is neither a definition nor the opening comment.
    other: BString,
}

impl Definitions {
    pub fn parse(header: &[u8]) -> Self {
        let comment = header.starts_with(b"/*").then(|| header.find("*/")).flatten();
        let mut all = Self { lines: BTreeMap::new(), size: header.len(), other: BString::default() };
        let mut end = comment.map_or(0, |end| end + 2);
        for line in header[end..].lines_with_terminator() {
            end += line.len();
            match line.strip_prefix(b"#define CONFIG_").and_then(|rest| rest.split_once_str(" ")) {
                Some((name, value))
                    if is_literal(value.trim_ascii()) && name.iter().all(|&b| is_name_byte(b)) =>
                {
                    let (lines, offset) = all.lines.entry(name.into()).or_default();
                    lines.extend_from_slice(line);
                    *offset = end - line.len();
                }
                _ => all.other.extend_from_slice(line),
            }
        }
        // Anything else may refer to any symbol, so it makes all of them count.
        if !all.other.trim_ascii().is_empty() {
            all.other = header.into();
        }
        all
    }

    /// Says whether [`Self::select`] may give something else for `other`, a different header, because of this name.
    pub fn differs_in(&self, other: &Self, name: &[u8]) -> bool {
        name == LAYOUT.as_bytes() || self.other != other.other || self.select([name]) != other.select([name])
    }

    /// Lists the macros that `other` defines differently, and that a source with these `names` could come to only by pasting.
    /// Returns `None` if anything else that it may use differs.
    pub fn changes_behind_prefixes(&self, other: &Self, names: &[&[u8]]) -> Option<Vec<Vec<u8>>> {
        let stems = names.iter().map(|name| name.strip_suffix(&[ANY]).unwrap_or(name));
        let has_only_literals = [self, other].iter().all(|header| header.other.trim_ascii().is_empty());
        if !has_only_literals
            || names.contains(&LAYOUT.as_bytes())
            || self.select(stems.clone()) != other.select(stems)
        {
            return None;
        }
        let prefixes = Vec::from_iter(names.iter().filter_map(|name| name.strip_suffix(&[ANY])));
        let differs = |symbol: &&BString| {
            let [old, new] = [self, other].map(|header| header.lines.get(*symbol).map(|(line, _)| line));
            old != new
        };
        let changed = BTreeSet::from_iter(self.lines.keys().chain(other.lines.keys()).filter(differs));
        let selected =
            changed.into_iter().filter(|symbol| prefixes.iter().any(|prefix| symbol.starts_with(prefix)));
        Some(selected.map(|symbol| [PREFIX, symbol].concat()).collect())
    }

    /// Returns the part of the header that can affect a source which names just `names`.
    pub fn select<'a>(&self, names: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
        let mut selected = self.other.trim_ascii().to_vec();
        let (mut layout, mut has_layout) = (self.size.to_le_bytes().to_vec(), false);
        for name in names {
            has_layout |= name == LAYOUT.as_bytes();
            let (name, is_prefix) = name.strip_suffix(&[ANY]).map_or((name, false), |prefix| (prefix, true));
            let bounds = (std::ops::Bound::Included(name.as_bstr()), std::ops::Bound::Unbounded);
            let longer = self
                .lines
                .range::<bstr::BStr, _>(bounds)
                .map_while(|(other, line)| Some((other.strip_prefix(name)?, line)));
            let is_selected = |(rest, _): &(&[u8], _)| is_prefix || rest.is_empty() || *rest == b"_MODULE";
            for (_, (line, offset)) in longer.filter(is_selected) {
                selected.extend_from_slice(line);
                layout.extend(offset.to_le_bytes());
            }
        }
        selected.extend(layout.into_iter().filter(|_| has_layout));
        selected
    }
}

fn is_literal(value: &[u8]) -> bool {
    match value {
        [b'"', ..] => quoted_length(value) == Some(value.len()),
        [b'-' | b'0'..=b'9', rest @ ..] => rest.iter().all(u8::is_ascii_alphanumeric),
        _ => value.is_empty(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn named(source: &str) -> String {
        String::from_utf8(bstr::join(" ", named_by_source(source.as_bytes()))).unwrap()
    }

    #[test]
    fn names_and_prefixes() {
        for (source, expected) in [
            ("#ifdef CONFIG_A\n#if defined(CONFIG_B) || IS_ENABLED(CONFIG_C) && (1 + CONFIG_D)", "A B C D"),
            ("/* CONFIG_ */ \"CONFIG_S\" // CONFIG_L\n '\"' CONFIG_A \"\\\"\" MY_CONFIG_X", "A"),
            ("IS_ENABLED(CONFIG_DVB_ ## fe) CONFIG_X/**/##y", "DVB_* X*"),
            ("PASTE(CONFIG_SERIAL, _MID) f(1, CONFIG_N + 1)", "N SERIAL*"),
            ("PASTE(CONFIG, _X)", "*"),
            ("#define STEM CONFIG_A\n#define CONFIG_B 1\nPICK(1)(CONFIG_C, _X)", "A* B C*"),
            ("#define W() CONFIG_A\n#define V -CONFIG_B\n#define U 1 + CONFIG_C + 1\nint x;", "A A* B B* C"),
            ("#define C(x) CONFIG_A %:%: x;\n%:define D 1 + CONFIG_B", "A A* B B*"),
            (
                "J(\n#ifdef CONFIG_A\nCONFIG_B\n#endif\n, X) J(CONFIG_C EMPTY, X)\n.long CONFIG_D\nnop",
                "A B B* C C* D",
            ),
            ("_Pragma(\"pack(CONFIG_A)\") \"packing CONFIG_B\"", "A*"),
            ("#if __has_include(<a/*b>)\n#elif CONFIG_A\n#endif /* */", "A A*"),
            ("CONFIG_SPL\\\nIT", "SPLIT"),
            ("# don't\n mov $CONFIG_A, x # isn't CONFIG_B 'c'", "A B"),
        ] {
            assert_eq!(named(source), expected, "{source}");
        }
        assert_eq!(
            named_by_command(b"gcc '-DX=CONFIG_A' -UCONFIG_B"),
            Names::from(["A", "A*", "B"].map(BString::from))
        );
    }

    #[test]
    fn selection_takes_twins_and_prefixes_only() {
        let header = b"/* v1 */\n#define CONFIG_A_MODULE 1\n#define CONFIG_A_B 1\n#define CONFIG_C_D \"x\"\n";
        let select = |header: &[u8], name: &str| Definitions::parse(header).select([name.as_bytes()]);
        assert_eq!(select(header, "A"), b"#define CONFIG_A_MODULE 1\n");
        assert_eq!(select(header, "C_*"), b"#define CONFIG_C_D \"x\"\n");
        assert_eq!(select(header, "C"), b"");
        assert!(select(b"#define CONFIG_A CONFIG_B\n#define CONFIG_B 2\n", "A").contains_str("CONFIG_B 2"));
    }
}
