//! A header as a list of lines, and what is left of the difference between two versions once comments, blank lines,
//! branches that are ruled out and some definitions are taken away.

use std::collections::BTreeSet;
use std::ops::Range;

use bstr::ByteSlice;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::compiler::condition::{Condition, IsDefined};
use crate::compiler::lines::{self, Definition, Line, is_joined, is_word};
use crate::compiler::vocabulary::{self, Word};

/// One version of a header.
pub struct Outline {
    text: Vec<u8>,
    lines: Vec<OutlineLine>,
    /// One conditional encloses all of it, so a compiler may spare itself a second reading.
    is_guarded: bool,
    /// What fixdep copies from it, also from comments.
    config_words: Vec<Vec<u8>>,
    /// Its parentheses match, so it can be told where no macro's arguments are open.
    is_balanced: bool,
}

struct OutlineLine {
    number: usize,
    kind: LineKind,
    /// The text that must stay the same, unless the whole line may go.
    compared: Range<usize>,
    /// The column in which it begins.
    indent: usize,
    /// The least indentation of the rest of it, which is a comment of several lines.
    comment_indent: usize,
    /// A compiler may warn of it wherever it stands, so it never counts as taken away.
    is_odd: bool,
    /// The words that the preprocessor looks up in it.
    words: Vec<Word>,
    /// It ends a statement or a declaration, outside all parentheses.
    ends_statement: bool,
}

enum LineKind {
    Empty,
    Code,
    Definition { name: Box<[u8]>, is_flawless: bool },
    If(Option<Condition>),
    Else(Option<Condition>),
    EndIf,
    OtherDirective,
}

/// What two versions differ in, if they have the same lines otherwise.
#[derive(Default)]
pub(super) struct Difference<'o> {
    /// The macros whose definitions are not the same.
    pub(super) macros: Vec<&'o [u8]>,
    /// Code, or a directive that the compiler passes on, is at another line.
    pub(super) has_moved_code: bool,
    /// The words that are expanded at another line than before.
    pub(super) moved_words: Vec<Word>,
}

/// A line that counts, with what was taken away before it.
struct Kept<'o> {
    line: &'o OutlineLine,
    gap_indent: usize,
    gap_has_directive: bool,
}

impl Outline {
    /// Returns `None` if a compiler may tell the header from one that differs only in comments.
    pub fn of(text: Vec<u8>) -> Option<Self> {
        let (mut lines, mut parentheses, mut is_balanced) = (Vec::new(), 0_isize, true);
        let (mut has_fixed_text, mut lines_with_tokens) = (false, 0);
        lines::split(&text, |line| {
            if line.directive().is_none() {
                for &token in &line.tokens {
                    parentheses += isize::from(token == b"(") - isize::from(token == b")");
                    is_balanced &= parentheses >= 0;
                }
            }
            let is_renumbering =
                |name: &[u8]| name == b"line" || name.first().is_some_and(u8::is_ascii_digit);
            // GCC compares the whole text of files that are to be read once.
            has_fixed_text |= line.directive().is_some_and(|(name, rest)| {
                matches!((name, rest), (b"import" | b"elifdef" | b"elifndef", _) | (b"pragma", [b"once", ..]))
                    || is_renumbering(name)
            });
            has_fixed_text |= may_mark_fall_through(&text[line.end_of_tokens..line.span.end]);
            has_fixed_text |= line.tokens.first().is_some_and(|first| {
                let inside = &text[line.span.start..line.end_of_tokens];
                *first != b"#" && inside.contains_str("/*") && may_mark_fall_through(inside)
            });
            lines_with_tokens += usize::from(!line.tokens.is_empty());
            // Compilers check that the second line defines what the first one tests.
            let is_guard = lines_with_tokens == 2 && !line.tokens.is_empty() && follows_condition(&lines);
            lines.push(OutlineLine::of(&text, line, is_guard, parentheses == 0));
        })?;
        let is_guarded = is_guarded(&lines)?;
        let config_words = config_words(&text);
        let is_ended = text.is_empty() || text.ends_with(b"\n") && !text.ends_with(b"\\\n");
        (is_ended && !has_fixed_text).then_some(Self { text, lines, is_guarded, config_words, is_balanced })
    }

    /// Says whether fixdep finds the same words in both versions, and a compiler the same guard.
    pub(super) fn has_same_marks(&self, new: &Self) -> bool {
        self.config_words == new.config_words && self.is_guarded == new.is_guarded
    }

    /// Compares this version with a `new` one that has the same marks. Returns `None` if they differ in more than a
    /// [`Difference`] can tell.
    pub(super) fn compare<'o>(&'o self, new: &'o Self, is_defined: IsDefined<'_>) -> Option<Difference<'o>> {
        let (old_skipped, new_skipped) = (self.ruled_out(is_defined), new.ruled_out(is_defined));
        let (before, after) = (self.definitions(&old_skipped), new.definitions(&new_skipped));
        let changed = before.keys().chain(after.keys()).filter(|name| before.get(*name) != after.get(*name));
        let macros = BTreeSet::from_iter(changed.copied());
        let (old_lines, new_lines) = (self.kept(&old_skipped, &macros), new.kept(&new_skipped, &macros));
        let is_same = |(old, kept): (&Kept<'_>, &Kept<'_>)| {
            let text = new.compared(kept.line);
            self.compared(old.line) == text && old.allows_gap_of(kept, text)
        };
        if old_lines.len() != new_lines.len() || !old_lines.iter().zip(&new_lines).all(is_same) {
            return None;
        }

        let mut difference = Difference { macros: macros.into_iter().collect(), ..Difference::default() };
        // A macro's arguments may span lines, so all of a statement counts as moved if a part of it has.
        let (mut statement, mut has_moved) = (Vec::new(), false);
        for (old, Kept { line, .. }) in old_lines.iter().zip(&new_lines) {
            let is_moved = old.line.number != line.number;
            let is_code = matches!(line.kind, LineKind::Code | LineKind::OtherDirective);
            difference.has_moved_code |= is_moved && is_code;
            match is_code {
                true => statement.extend(&line.words),
                false if is_moved => difference.moved_words.extend(&line.words),
                false => {}
            }
            has_moved |= is_moved && is_code;
            if has_moved {
                difference.moved_words.append(&mut statement);
            }
            if line.ends_statement && self.is_balanced && new.is_balanced {
                (statement, has_moved) = (Vec::new(), false);
            }
        }
        Some(difference)
    }

    fn compared(&self, line: &OutlineLine) -> &[u8] {
        &self.text[line.compared.clone()]
    }

    /// Says for each line whether the preprocessor is sure to skip it.
    fn ruled_out(&self, is_defined: IsDefined<'_>) -> Vec<bool> {
        struct Group {
            is_skipped: bool,
            /// The whole group is skipped, or one of its branches so far is sure to be taken.
            is_settled: bool,
        }
        let mut open: Vec<Group> = Vec::new();
        let is_skipped = |line: &OutlineLine| {
            let is_skipped = open.last().is_some_and(|group| group.is_skipped);
            let (condition, is_settled) = match &line.kind {
                LineKind::If(condition) => (condition, is_skipped),
                LineKind::Else(condition) => (condition, open.pop().is_some_and(|group| group.is_settled)),
                LineKind::EndIf => return open.pop().is_none(),
                _ => return is_skipped,
            };
            let value = condition.as_ref().filter(|_| !is_settled).and_then(|known| known.value(is_defined));
            open.push(Group {
                is_skipped: is_settled || value == Some(false),
                is_settled: is_settled || value == Some(true),
            });
            false
        };
        self.lines.iter().map(is_skipped).collect()
    }

    /// Lists the definitions of each macro that are not `skipped`.
    fn definitions(&self, skipped: &[bool]) -> FxHashMap<&[u8], Vec<&[u8]>> {
        let mut all = FxHashMap::<_, Vec<_>>::default();
        for (line, _) in self.lines.iter().zip(skipped).filter(|(_, is_skipped)| !**is_skipped) {
            if let LineKind::Definition { name, .. } = &line.kind {
                all.entry(&name[..]).or_default().push(self.compared(line));
            }
        }
        all
    }

    /// Takes away what has no tokens, what is `skipped`, and the definitions of `macros`.
    fn kept(&self, skipped: &[bool], macros: &BTreeSet<&[u8]>) -> Vec<Kept<'_>> {
        let (mut kept, mut gap_indent, mut gap_has_directive) = (Vec::new(), usize::MAX, false);
        for (line, &is_skipped) in self.lines.iter().zip(skipped) {
            let is_idle = match &line.kind {
                LineKind::Empty => true,
                LineKind::Definition { name, is_flawless } => {
                    is_skipped || *is_flawless && macros.contains(&name[..])
                }
                _ => is_skipped,
            };
            gap_indent = gap_indent.min(line.indent);
            if is_idle && !line.is_odd {
                gap_indent = gap_indent.min(line.comment_indent);
                gap_has_directive |= !is_skipped && !matches!(line.kind, LineKind::Empty);
            } else {
                kept.push(Kept { line, gap_indent, gap_has_directive });
                (gap_indent, gap_has_directive) = (line.comment_indent, false);
            }
        }
        kept
    }
}

impl Kept<'_> {
    /// Says whether the gap before `new`, a line with this `text`, has the same effect as the one before this line.
    fn allows_gap_of(&self, new: &Self, text: &[u8]) -> bool {
        // A directive, or any text further left, keeps `-Wmisleading-indentation` quiet about the next statement.
        let is_code = matches!(new.line.kind, LineKind::Code);
        let loses_directive = self.gap_has_directive && !new.gap_has_directive;
        let may_warn = new.gap_indent > self.gap_indent || loses_directive && is_code && new.line.indent > 0;
        // A directive parts a macro's name from the parenthesis of its arguments.
        let may_open_arguments = is_code && matches!(text.trim_ascii_start(), [b'(' | b'/' | b'\\', ..]);
        !(may_warn || may_open_arguments && self.gap_has_directive != new.gap_has_directive)
    }
}

impl OutlineLine {
    fn of(text: &[u8], line: &Line<'_>, is_guard: bool, is_outside_parentheses: bool) -> Self {
        let whole = &text[line.span.clone()];
        let mut is_odd = is_guard
            || line.is_odd
            || ["??", "\\u", "\\U"].iter().any(|escape| whole.contains_str(escape))
            || !whole.iter().all(|byte| matches!(byte, b' '..=b'~' | b'\t' | b'\n'));
        let kind = match (line.definition(), line.directive()) {
            (Some(definition), _) => {
                LineKind::Definition { name: definition.name.into(), is_flawless: is_flawless(&definition) }
            }
            (_, Some((name @ (b"if" | b"ifdef" | b"ifndef"), rest))) => {
                LineKind::If(Condition::parse(name, rest))
            }
            (_, Some((name @ (b"elif" | b"else"), rest))) => LineKind::Else(Condition::parse(name, rest)),
            (_, Some((b"endif", _))) => LineKind::EndIf,
            (_, Some((name, _))) => {
                // Clang warns of a misspelt directive even where it skips it.
                is_odd |= !matches!(name, b"include" | b"undef" | b"error" | b"warning" | b"pragma");
                LineKind::OtherDirective
            }
            _ if line.tokens.is_empty() => LineKind::Empty,
            _ => LineKind::Code,
        };
        let is_definition = matches!(kind, LineKind::Definition { .. });
        let after = text[line.end_of_tokens..line.span.end].lines().skip(1);
        Self {
            number: line.number,
            compared: if is_odd { line.span.clone() } else { line.span.start..line.end_of_tokens },
            indent: indent(whole),
            comment_indent: after.map(indent).min().unwrap_or(usize::MAX),
            is_odd,
            words: if is_definition { Vec::new() } else { vocabulary::used_by(line).collect() },
            ends_statement: matches!(kind, LineKind::Code)
                && is_outside_parentheses
                && matches!(line.tokens.last(), Some(&(b";" | b"}"))),
            kind,
        }
    }
}

/// Returns the column of the first character of a line that is no blank, or the largest number if there is none.
fn indent(line: &[u8]) -> usize {
    let mut column = 0;
    for &byte in line {
        match byte {
            b' ' => column += 1,
            b'\t' => column += 8 - column % 8,
            _ => return column,
        }
    }
    usize::MAX
}

fn follows_condition(lines: &[OutlineLine]) -> bool {
    lines.iter().any(|line| matches!(line.kind, LineKind::If(_)))
}

/// `-Wimplicit-fallthrough` reads such comments.
fn may_mark_fall_through(comment: &[u8]) -> bool {
    let comment = comment.to_ascii_lowercase();
    comment
        .find_iter("fall")
        .any(|at| comment[at + 4..].trim_start_with(|c| "s- \t".contains(c)).starts_with(b"thr"))
}

/// Says whether the first and the last line with tokens are the two ends of one conditional. Returns `None` if the
/// conditionals do not match.
fn is_guarded(lines: &[OutlineLine]) -> Option<bool> {
    let (mut depth, mut outermost) = (0_usize, 0);
    for line in lines.iter().filter(|line| !matches!(line.kind, LineKind::Empty)) {
        outermost += usize::from(depth == 0);
        match line.kind {
            LineKind::If(_) => depth += 1,
            LineKind::EndIf => depth = depth.checked_sub(1)?,
            _ => {}
        }
    }
    (depth == 0).then_some(outermost == 1 && follows_condition(lines))
}

/// Lists each distinct word that begins with `CONFIG_`, in order, with all around it that some version of fixdep looks at.
fn config_words(text: &[u8]) -> Vec<Vec<u8>> {
    let word = |at: usize| {
        let length = text[at..].iter().take_while(|byte| is_word(&[**byte])).count();
        let after = &text[at + length..];
        // U-Boot's has macros such as `CONFIG_IS_ENABLED(NAME)`.
        let arguments =
            if after.starts_with(b"(") { after.find_byte(b')').unwrap_or(after.len()) } else { 0 };
        let start = at - usize::from(at > 0 && is_word(&text[at - 1..]));
        &text[start..at + length + arguments]
    };
    let mut seen = FxHashSet::default();
    text.find_iter("CONFIG_").map(word).filter(|word| seen.insert(*word)).map(<[u8]>::to_vec).collect()
}

/// Says whether every compiler takes the definition without a message, if the macro is new and never used.
fn is_flawless(Definition { name, parameters, body }: &Definition<'_, '_>) -> bool {
    let is_name = |token: &[u8]| is_word(token) && !token[0].is_ascii_digit();
    let is_special = |token: &[u8]| token.starts_with(b"__VA_") || token.starts_with(b"__has_");
    let (mut names, mut list) = (Vec::new(), parameters.unwrap_or_default());
    while !list.is_empty() {
        let (name, rest): (&[u8], _) = match list {
            [b".", b".", b"."] if is_joined(list[0], list[1]) && is_joined(list[1], list[2]) => {
                (b"__VA_ARGS__", &[][..])
            }
            [name] if is_name(name) && !is_special(name) => (name, &[]),
            [name, b",", _, ..] if is_name(name) && !is_special(name) => (name, &list[2..]),
            _ => return false,
        };
        if names.contains(&name) {
            return false;
        }
        names.push(name);
        list = rest;
    }
    let is_paste = |at: usize| matches!(body.get(at..), Some([first @ b"#", second @ b"#", ..]) if is_joined(first, second));
    let mut at = 0;
    while let Some(&token) = body.get(at) {
        let is_right = match token {
            _ if is_paste(at) => at > 0 && body.get(at + 2).is_some_and(|&next| next != b"#"),
            b"#" => body.get(at + 1).is_some_and(|next| names.contains(next)),
            b"$" | b"@" | b"`" | b"\\" | b"''" => false,
            _ => !is_special(token) || names.contains(&token),
        };
        if !is_right {
            return false;
        }
        at += if is_paste(at) { 2 } else { 1 };
    }
    is_name(name) && (parameters.is_some() || body.first().is_none_or(|first| !is_joined(name, first)))
}
