//! Splits C or assembly source into the lines and tokens that the preprocessor sees.
//!
//! Text that two dialects or two compilers could split differently is refused.

use std::ops::Range;

use bstr::ByteSlice;

use crate::shell::script::is_name_byte;

/// A line, with those that a backslash or a comment joins to it.
pub(super) struct Line<'t> {
    /// The number of its first physical line.
    pub(super) number: usize,
    /// Where it lies in the text, without its newline.
    pub(super) span: Range<usize>,
    /// Where its last token ends. Only blanks and comments follow.
    pub(super) end_of_tokens: usize,
    /// Each is a word, a quoted text or one punctuation mark.
    pub(super) tokens: Vec<&'t [u8]>,
    /// It has a comment or a quotation mark of which a compiler may warn.
    pub(super) is_odd: bool,
}

impl<'t> Line<'t> {
    /// If the line is a directive, returns its name and the tokens after that.
    pub(super) fn directive(&self) -> Option<(&'t [u8], &[&'t [u8]])> {
        match &self.tokens[..] {
            [b"#"] => Some((b"", &[])),
            [b"#", name, rest @ ..] => Some((name, rest)),
            _ => None,
        }
    }

    pub(super) fn definition(&self) -> Option<Definition<'_, 't>> {
        let (b"define", [name, rest @ ..]) = self.directive()? else { return None };
        let (parameters, body) = match rest.first() {
            Some(&open) if open == b"(" && is_joined(name, open) => {
                let close = rest.iter().position(|&token| token == b")")?;
                (Some(&rest[1..close]), &rest[close + 1..])
            }
            _ => (None, rest),
        };
        is_word(name).then_some(Definition { name, parameters, body })
    }
}

/// A `#define`.
pub(super) struct Definition<'l, 't> {
    pub(super) name: &'t [u8],
    /// The tokens between the parentheses of a function-like macro.
    pub(super) parameters: Option<&'l [&'t [u8]]>,
    pub(super) body: &'l [&'t [u8]],
}

/// The pragmas in which macros are expanded. `_Pragma` takes them from strings.
const EXPANDING_PRAGMAS: [&str; 9] =
    ["GCC", "clang", "omp", "acc", "pack", "message", "unroll", "weak", "redefine_extname"];

/// Says whether `token` is a string in which macros would be expanded, were it handed to `_Pragma`.
pub(super) fn may_be_pragma(token: &[u8]) -> bool {
    let mut words = token.split(|&byte| !is_name_byte(byte)).filter(|word| !word.is_empty());
    token.starts_with(b"\"")
        && words.next().is_some_and(|first| EXPANDING_PRAGMAS.iter().any(|pragma| pragma.as_bytes() == first))
}

pub(super) fn is_word(token: &[u8]) -> bool {
    token.first().is_some_and(|&byte| is_name_byte(byte))
}

/// Says whether nothing stands between two tokens of one text.
pub(super) fn is_joined(first: &[u8], second: &[u8]) -> bool {
    first.as_ptr_range().end == second.as_ptr()
}

/// Calls `visit` for each line of `text`. Returns `None` if the text is refused.
pub(super) fn split<'t>(text: &'t [u8], mut visit: impl FnMut(&Line<'t>)) -> Option<()> {
    if depends_on_dialect(text) {
        return None;
    }
    let mut line = Line { number: 1, span: 0..0, end_of_tokens: 0, tokens: Vec::new(), is_odd: false };
    let mut at = 0;
    while line.span.start < text.len() {
        let rest = &text[at..];
        at += match rest {
            [] | [b'\n', ..] => {
                line.span.end = at;
                visit(&line);
                line.number += 1 + memchr::memchr_iter(b'\n', &text[line.span.clone()]).count();
                (line.span, line.end_of_tokens, line.is_odd) = (at + 1..at + 1, at + 1, false);
                line.tokens.clear();
                1
            }
            [b' ' | b'\t' | b'\x0b' | b'\x0c', ..] => 1,
            [b'\\', b'\n', ..] => 2,
            [b'/', b'*', inside @ ..] => {
                let length = inside.find("*/")?;
                line.is_odd |= inside[..length + 1].contains_str("/*");
                length + 4
            }
            [b'/', b'/', ..] => {
                let mut ends = memchr::memchr_iter(b'\n', rest);
                let length = ends.find(|&end| rest[end - 1] != b'\\').unwrap_or(rest.len());
                line.is_odd |= rest[..length].contains(&b'\n');
                length
            }
            _ => {
                let length = token_length(rest, &mut line)?;
                line.tokens.push(&rest[..length]);
                line.end_of_tokens = at + length;
                length
            }
        };
    }
    Some(())
}

fn token_length(rest: &[u8], line: &mut Line<'_>) -> Option<usize> {
    let joined = line.tokens.last().filter(|last| is_joined(last, rest));
    match rest {
        [byte, ..] if is_name_byte(*byte) => {
            Some(rest.iter().take_while(|&&byte| is_name_byte(byte)).count())
        }
        // A raw string, the digraph for `#`, or a trigraph that bears on directives or quotes.
        [b'?', b'?', b'=' | b'/' | b'\'', ..] => None,
        [b'"', ..] if joined.is_some_and(|word| word.ends_with(b"R")) => None,
        [b'%', b':', ..] => None,
        [b'"' | b'\'', ..] => {
            // An apostrophe may also separate digits.
            let is_in_number = joined.is_some_and(|word| word[0].is_ascii_digit());
            let length = quoted_length(rest).filter(|_| !is_in_number);
            // Compilers differ on whether a comment can begin after a quotation mark that is not closed.
            let after = rest.lines().next().unwrap_or_default();
            if length.is_none()
                && (after.contains_str("/*") || after.contains_str("//") || after.ends_with(b"\\"))
            {
                return None;
            }
            let quoted = length.map_or(after, |length| &rest[..length]);
            if quoted.contains_str("??/") || quoted.contains_str("??'") {
                return None;
            }
            line.is_odd |= length.is_none();
            Some(length.unwrap_or(1))
        }
        [b'<', ..] if matches!(line.directive(), Some((b"include" | b"include_next", []))) => {
            rest.find_byteset(">\n").filter(|&end| rest[end] == b'>').map(|end| end + 1)
        }
        _ => Some(1),
    }
}

/// Returns the length of the quoted text at the start of `rest`, if it is closed in its line.
fn quoted_length(rest: &[u8]) -> Option<usize> {
    let mut at = 1;
    loop {
        match rest.get(at..)? {
            [] | [b'\n', ..] | [b'\\', b'\\', b'\n', ..] => return None,
            [b'\\', ..] => at += 2,
            [byte, ..] if *byte == rest[0] => return Some(at + 1),
            _ => at += 1,
        }
    }
}

/// Finds what may be a header's name in angle brackets, as after `#include` or `__has_include(`, and would begin a comment or
/// a quoted text anywhere else. Compilers differ on where they take it for a name.
pub(super) fn has_ambiguous_header_name(text: &[u8]) -> bool {
    let is_ambiguous = |at: usize| {
        let before = text[..at].trim_end_with(|letter| letter.is_ascii_whitespace() || letter == '\\');
        if !["(", "*/", "include", "include_next", "import", "embed"]
            .iter()
            .any(|end| before.ends_with_str(end))
        {
            return false;
        }
        let Some(end) = text[at..].find_byteset(">\n") else { return false };
        let name = &text[at..at + end];
        match text[at + end] {
            b'>' => ["/*", "//", "'", "\""].iter().any(|start| name.contains_str(start)),
            _ => name.ends_with(b"\\"),
        }
    };
    memchr::memchr_iter(b'<', text).any(is_ambiguous)
}

/// Finds carriage returns, trigraphs that may join lines, backslashes that may join two halves of a token, and ambiguous names.
fn depends_on_dialect(text: &[u8]) -> bool {
    let joins_halves = |at: usize| {
        let (mut before, mut after) = (&text[..at], &text[at + 1..]);
        let blanks = after.iter().take_while(|byte| b" \t\x0b\x0c".contains(byte)).count();
        if after.get(blanks) != Some(&b'\n') {
            return false;
        }
        after = &text[at..];
        while let Some(shorter) = before.strip_suffix(b"\\\n") {
            before = shorter;
        }
        while let Some(shorter) = after.strip_prefix(b"\\\n") {
            after = shorter;
        }
        let pair = [before.last(), after.first()].map(|byte| byte.copied().unwrap_or(b' '));
        blanks > 0
            || is_name_byte(pair[0]) && (is_name_byte(pair[1]) || b"(\"'".contains(&pair[1]))
            || matches!(&pair, b"/*" | b"*/" | b"//" | b"##" | b"%:" | b"??" | b"..")
    };
    memchr::memchr2(b'\r', 0, text).is_some()
        || text.starts_with(b"\xef\xbb\xbf")
        || text
            .find_iter("??/")
            .any(|at| text[at + 3..].lines().next().is_none_or(|rest| rest.trim().is_empty()))
        || memchr::memchr_iter(b'\\', text).any(joins_halves)
        || has_ambiguous_header_name(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(text: &str) -> Option<Vec<String>> {
        let mut all = Vec::new();
        split(text.as_bytes(), |line| {
            all.push(format!("{} {}", line.number, bstr::join("|", &line.tokens).as_bstr()));
        })?;
        Some(all)
    }

    #[test]
    fn comments_and_backslashes_join_lines() {
        let text = "a /* ??/1\n2 */ b // c \\\nd\n#define X \\\n\t\"/*\" '\\''\n\n\x0c#include <x/y.h>\nz";
        let expected = ["1 a|b", "4 #|define|X|\"/*\"|'\\''", "6 ", "7 #|include|<x/y.h>", "8 z"];
        assert_eq!(lines(text).unwrap(), expected);
    }

    #[test]
    fn what_compilers_may_split_otherwise_is_refused() {
        for text in [
            "AB\\\nC",
            "/\\\n\\\n* a */",
            "a \\ \nb",
            "??=define A",
            "// a ??/\nb",
            "\"??/\" /* \" */",
            "%:define A",
            "R\"(/*)\"",
            "don't /* a\n*/",
            "1'0 /* ' */",
            "a\r\n",
            "/* open",
            "#include <a/*b>\n*/",
            "#import <a//b>",
            "#if A && \\\n HAS( <a/*b>)\n*/",
            "#if __has_include(/**/<a/\\\n\\\nb/*c>)\n*/",
        ] {
            assert_eq!(lines(text), None, "{text}");
        }
    }
}
