//! Parts a `Makefile.in` into commands and plain make lines.

use bstr::ByteSlice;

use crate::makefile_in::fault::Fault;
use crate::makefile_in::vocabulary::{self, CONDITIONS};
use crate::shell::script::is_name_byte;

const MAKE_CONDITIONS: [&[u8]; 4] = [b"ifeq", b"ifneq", b"ifdef", b"ifndef"];

pub(super) struct Statement {
    pub(super) line: usize,
    /// It stands between an `if` and its `endif`.
    pub(super) is_conditional: bool,
    pub(super) item: Item,
}

pub(super) enum Item {
    Command {
        name: String,
        /// All that stands between the command's parentheses.
        arguments: Vec<u8>,
        /// It is a condition that follows an `else`.
        is_chained: bool,
    },
    Plain {
        /// The line, together with the lines that continue it.
        text: Vec<u8>,
        /// The line's targets, if it is a rule with a recipe.
        made: Option<Vec<u8>>,
        ends_recipe: bool,
    },
}

/// Whether a line is `NAME = @OTHER@` or a lone `@NAME@`, which mean nothing to make.
pub(super) fn is_autoconf(text: &[u8]) -> bool {
    text.lines().filter(|line| !line.starts_with(b"\t") && !line.starts_with(b"#")).any(|line| {
        let value = line.split_once_str("=").map_or(line, |(_, value)| value);
        let name = value.fields().next().and_then(|word| word.strip_prefix(b"@")?.split_once_str("@"));
        name.is_some_and(|(name, _)| !name.is_empty() && name.iter().all(|&byte| is_name_byte(byte)))
    })
}

pub(super) fn statements(text: &[u8]) -> Result<Vec<Statement>, Fault> {
    let (mut all, mut rest, mut line) = (Vec::<Statement>::new(), text, 1);
    let (mut open, mut definition) = (Vec::new(), None);
    // The rule that a line with a tab would belong to, and the last line of its recipe so far.
    let mut rule: Option<(usize, Option<usize>)> = None;
    while !rest.is_empty() {
        let is_recipe = rule.is_some() && rest.starts_with(b"\t");
        let command = if is_recipe || definition.is_some() { None } else { command(rest, line)? };
        let (item, length) = command.unwrap_or_else(|| {
            let length = logical_line(rest);
            (Item::Plain { text: rest[..length].into(), made: None, ends_recipe: false }, length)
        });
        let (source, is_conditional) = (&rest[..length], !open.is_empty());
        let words: Vec<_> =
            source.fields_with(|c| c.is_whitespace() || c == '(' || c == '#').take(2).collect();
        let first = if source.trim_ascii().starts_with(b"#") {
            &[][..]
        } else {
            words.first().copied().unwrap_or_default()
        };
        all.push(Statement { line, is_conditional, item });
        match first {
            b"endef" if definition.is_some() => definition = None,
            _ if definition.is_some() => {}
            _ if is_recipe => rule = rule.map(|(at, last)| continue_recipe(&mut all, at, last)),
            b"" => {}
            b"define" => definition = Some(line),
            b"export" | b"override" if words.get(1).is_some_and(|word| word == b"define") => {
                definition = Some(line)
            }
            b"else" | b"endif" if open.is_empty() => {
                return Err(Fault::new(
                    line,
                    format_args!("this {} has no condition in its file", first.as_bstr()),
                    "remove it, or add the ifsel() that is missing",
                ));
            }
            b"endif" => drop(open.pop()),
            b"else" => {}
            _ if MAKE_CONDITIONS.contains(&first)
                || CONDITIONS.iter().any(|(name, _)| name.as_bytes() == first) =>
            {
                open.push(line)
            }
            _ => {
                let at = all.len() - 1;
                rule = matches!(all[at].item, Item::Plain { .. })
                    .then(|| targets(source))
                    .flatten()
                    .map(|_| (at, None));
                if rule.is_some() && outside_parentheses(source).any(|(_, byte)| byte == b';') {
                    rule = Some(continue_recipe(&mut all, at, None));
                }
            }
        }
        line += 1 + source.find_iter("\n").count();
        rest = rest.get(length + 1..).unwrap_or_default();
    }
    match (open.pop(), definition) {
        (_, Some(line)) => Err(Fault::new(line, "this definition never ends", "add its endef")),
        (Some(line), _) => {
            Err(Fault::new(line, "this condition never ends", "add its endif in the same file"))
        }
        _ => Ok(all),
    }
}

/// Makes the newest statement the end of the recipe of the one at `rule`, in place of `last`.
fn continue_recipe(all: &mut [Statement], rule: usize, last: Option<usize>) -> (usize, Option<usize>) {
    let newest = all.len() - 1;
    for (at, ends) in last.map(|at| (at, false)).into_iter().chain([(newest, true)]) {
        if let Item::Plain { ends_recipe, .. } = &mut all[at].item {
            *ends_recipe = ends;
        }
    }
    if let Item::Plain { text, made, .. } = &mut all[rule].item {
        *made = targets(text).map(|targets| targets.replace("\\\n", " "));
    }
    (rule, Some(newest))
}

/// The length of a line with those that continue it, without the last newline.
fn logical_line(text: &[u8]) -> usize {
    let is_end = |&at: &usize| text[..at].iter().rev().take_while(|&&byte| byte == b'\\').count() % 2 == 0;
    text.find_iter("\n").find(is_end).unwrap_or(text.len())
}

fn outside_parentheses(text: &[u8]) -> impl Iterator<Item = (usize, u8)> {
    let mut depth = 0;
    let bytes = text.iter().copied().enumerate().filter(move |&(_, byte)| {
        depth += i64::from(b"({".contains(&byte)) - i64::from(b")}".contains(&byte));
        depth == 0
    });
    bytes.take_while(|&(_, byte)| byte != b'#')
}

/// Returns the targets of a rule, or `None` if the line is not a rule.
fn targets(line: &[u8]) -> Option<&[u8]> {
    let (at, _) =
        outside_parentheses(line).find(|(_, byte)| b":=".contains(byte)).filter(|&(_, byte)| byte == b':')?;
    (!line[at..].trim_start_with(|c| c == ':').starts_with(b"="))
        .then(|| line[..at].trim_end_with(|c| c == '&'))
}

/// The command that `text` begins with, if any, and its length up to the end of its last line.
fn command(text: &[u8], line: usize) -> Result<Option<(Item, usize)>, Fault> {
    let skip_blanks = |text: &'_ [u8]| text.iter().take_while(|byte| b" \t".contains(byte)).count();
    let mut start = skip_blanks(text);
    let is_chained = text[start..].starts_with(b"else ") || text[start..].starts_with(b"else\t");
    if is_chained {
        start += 4 + skip_blanks(&text[start + 4..]);
    }
    let end = start + text[start..].iter().take_while(|&&byte| is_name_byte(byte)).count();
    let (name, opening) = (text[start..end].to_str_lossy().into_owned(), end + skip_blanks(&text[end..]));
    let is_known = vocabulary::names().any(|known| known == name);
    let is_for_make = name.is_empty() || MAKE_CONDITIONS.contains(&name.as_bytes());
    if text.get(opening) != Some(&b'(') || is_for_make || !is_known && opening > end {
        return Ok(None);
    }
    if !is_known {
        // This is make's syntax for a member of an archive as a target, and no command.
        if targets(&text[..logical_line(text)]).is_some() {
            return Ok(None);
        }
        let help = crate::suggest(&name, vocabulary::names())
            .unwrap_or_else(|| "docs/makefile-in.md lists them".into());
        return Err(Fault::new(line, format_args!("{name}() is not a command"), help));
    }
    let with_rest = |closing: usize| {
        let after = &text[closing + 1..];
        let rest = &after[..after.find_byte(b'\n').unwrap_or(after.len())];
        rest.trim_ascii()
            .first()
            .is_none_or(|&byte| byte == b'#')
            .then_some((closing, closing + 1 + rest.len()))
    };
    let candidates =
        [false, true].map(|minds_quotes| closing(&text[opening..], minds_quotes).map(|at| opening + at));
    // The next command's parenthesis never closes this one.
    let swallows = |&(closing, _): &(usize, usize)| {
        let starts_command = |line: &[u8]| {
            vocabulary::names()
                .any(|name| line.strip_prefix(name.as_bytes()).is_some_and(|rest| rest.starts_with(b"(")))
        };
        text[opening..closing].lines().skip(1).any(starts_command)
    };
    match candidates.into_iter().flatten().filter_map(with_rest).find(|found| !swallows(found)) {
        Some((closing, length)) => Ok(Some((
            Item::Command { name, arguments: text[opening + 1..closing].into(), is_chained },
            length,
        ))),
        None if candidates[0].is_some_and(|closing| with_rest(closing).is_none()) => Err(Fault::new(
            line,
            format_args!("more follows the end of {name}() on its line"),
            "check its parentheses, and give each command a line",
        )),
        None => Err(Fault::new(line, format_args!("{name}( is never closed"), "add the ) that is missing")),
    }
}

/// Where the parenthesis that `text` begins with is closed. A comment hides one only at the outermost
/// level: deeper down, `#` is the shell's.
pub(super) fn closing(text: &[u8], minds_quotes: bool) -> Option<usize> {
    let (mut depth, mut quote, mut bytes) = (0, None, text.iter().enumerate());
    while let Some((at, &byte)) = bytes.next() {
        match (quote, byte) {
            (None | Some(b'"'), b'\\') if minds_quotes => drop(bytes.next()),
            (Some(open), _) => quote = quote.filter(|_| byte != open),
            (None, b'"' | b'\'') if minds_quotes => quote = Some(byte),
            (None, b'#')
                if depth == 1
                    && text[at - 1].is_ascii_whitespace()
                    && text[at..].contains(&b'\n')
                    && !is_quoted(&text[..at]) =>
            {
                bytes.find(|&(_, &byte)| byte == b'\n');
            }
            (None, b'(') => depth += 1,
            (None, b')') if depth <= 1 => return Some(at),
            (None, b')') => depth -= 1,
            _ => {}
        }
    }
    None
}

/// Whether the last line of `text` has an open quote.
fn is_quoted(text: &[u8]) -> bool {
    let line = text.rsplit_str("\n").next().unwrap_or_default();
    [b'"', b'\''].iter().any(|quote| line.iter().filter(|&byte| byte == quote).count() % 2 == 1)
}

/// Returns `text` on one line, without its comments.
pub(super) fn joined(text: &[u8]) -> Vec<u8> {
    let is_comment =
        |line: &[u8], at: usize| at == 0 || line[at - 1].is_ascii_whitespace() && !is_quoted(&line[..at]);
    let lines = text
        .lines()
        .map(|line| &line[..line.find_iter("#").find(|&at| is_comment(line, at)).unwrap_or(line.len())]);
    join_lines(lines)
}

pub(super) fn join_lines<'l>(lines: impl Iterator<Item = &'l [u8]>) -> Vec<u8> {
    let lines =
        lines.map(<[u8]>::trim_ascii).map(|line| line.strip_suffix(b"\\").unwrap_or(line).trim_ascii());
    bstr::join(" ", lines.filter(|line| !line.is_empty()))
}

/// The name and the groups of `name (a) (b) …`; `None` if the text is not that.
pub(super) fn groups(text: &[u8], count: usize) -> Option<(Vec<u8>, Vec<&[u8]>)> {
    [false, true].into_iter().find_map(|minds_quotes| {
        let (mut name, mut groups, mut rest) = (Vec::new(), Vec::new(), text);
        while let Some((&byte, after)) = rest.split_first() {
            rest = match byte {
                b'#' => after.find_byte(b'\n').map_or(&[][..], |at| &after[at..]),
                b'$' if groups.is_empty() && after.starts_with(b"(") => {
                    let (call, after) = rest.split_at(closing(after, false)? + 2);
                    name.extend(call);
                    after
                }
                b'(' => {
                    // Nothing in a group is a comment.
                    let end = closing(&rest.replace("#", "_"), minds_quotes)?;
                    groups.push(&rest[1..end]);
                    &rest[end + 1..]
                }
                _ if byte.is_ascii_whitespace() || byte == b'\\' => {
                    name.push(b' ');
                    after
                }
                _ if groups.is_empty() => {
                    name.push(byte);
                    after
                }
                _ => return None,
            };
        }
        (groups.len() == count && !name.trim_ascii().is_empty()).then(|| (name.trim_ascii().to_vec(), groups))
    })
}
