//! Cuts a patch into sections, one for each file. Sections of git and of plain `diff -u` may alternate, with mail
//! headers and other text between them.
//!
//! GNU patch skips whatever it does not understand. Here, text that looks like part of a hunk and belongs to none
//! is an error, because skipping it would give a kernel that lacks a change.

use bstr::ByteSlice;

use crate::tree::patch::hunk::{Hunk, Mark};
use crate::tree::patch::names;

/// What a patch does to one file.
#[derive(Default)]
pub(super) struct Section {
    /// The file before the change, and after it.
    pub(super) sides: [Side; 2],
    pub(super) relation: Relation,
    pub(super) hunks: Vec<Hunk>,
    /// The text of a `GIT binary patch`, from that line on.
    pub(super) binary: Option<Vec<u8>>,
    /// The headers end in CRLF, so the carriage returns in the hunks may not be meant.
    pub(super) has_crlf: bool,
    /// The number of the mail that it stands in. Renames and copies read a file as it was before that mail.
    pub(super) mail: usize,
}

#[derive(Default)]
pub(super) struct Side {
    pub(super) name: Option<Vec<u8>>,
    /// The patch says that there is no such file on this side.
    pub(super) is_missing: bool,
    /// The mode that git gives, such as `100755`.
    pub(super) mode: Option<Vec<u8>>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Relation {
    #[default]
    SameFile,
    Rename,
    Copy,
}

/// Why a patch cannot be read.
pub(super) struct Fault {
    pub(super) line: usize,
    pub(super) why: &'static str,
    pub(super) help: &'static str,
}

const MAKE_AGAIN: &str = "make the patch again with `git diff` or `diff -u`, or mend it with `recountdiff`";

pub(super) fn parse(text: &[u8]) -> Result<Vec<Section>, Fault> {
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
    let mut reader = Reader { lines: text.lines_with_terminator().collect(), at: 0 };
    let (mut sections, mut mail, mut is_in_message) = (Vec::new(), 0, true);
    while let Some(line) = reader.peek(0) {
        if line.starts_with(b"diff --git ") || reader.is_at_names() {
            sections.push(Section { mail, ..reader.section()? });
            is_in_message = false;
            continue;
        }
        let is_followed_by = |start: &[u8]| reader.peek(1).is_some_and(|next| next.starts_with(start));
        if line.starts_with(b"From ") {
            (mail, is_in_message) = (mail + 1, true);
        } else if ranges(if is_in_message { line } else { line.trim_ascii_start() }).is_some() {
            // A commit message may quote a hunk, if it indents that.
            return Err(
                reader.fault("this hunk follows neither a file's header nor another hunk", MAKE_AGAIN)
            );
        } else if line.starts_with(b"***************") && is_followed_by(b"*** ")
            || is_normal_range(line) && (is_followed_by(b"< ") || is_followed_by(b"> "))
            || line.starts_with(b"@@@ -")
        {
            return Err(
                reader.fault("this is not a unified diff", "make it again with `diff -u` or `git diff`")
            );
        } else if line.starts_with(b"Binary files ") && line.ends_with(b" differ") && !is_in_message {
            return Err(reader.lacks_binary());
        } else if line.ends_with(b":") && line.first().is_some_and(|first| !first.is_ascii_whitespace()) {
            // Such a heading begins a quotation, as that of git's `--interdiff`.
            is_in_message = true;
        }
        reader.at += 1;
    }
    Ok(sections)
}

struct Reader<'a> {
    lines: Vec<&'a [u8]>,
    at: usize,
}

impl<'a> Reader<'a> {
    /// Returns a line that is still to come, without its line end.
    fn peek(&self, ahead: usize) -> Option<&'a [u8]> {
        self.lines.get(self.at + ahead).map(|line| line.trim_end_with(|c| c == '\n' || c == '\r'))
    }

    fn fault(&self, why: &'static str, help: &'static str) -> Fault {
        Fault { line: self.lines.len().min(self.at + 1), why, help }
    }

    fn lacks_binary(&self) -> Fault {
        self.fault(
            "it says that a binary file differs, but not how",
            "make it again with `git diff --binary`",
        )
    }

    fn is_at_names(&self) -> bool {
        let starts = |ahead, start: &[u8]| self.peek(ahead).is_some_and(|line| line.starts_with(start));
        starts(0, b"--- ") && starts(1, b"+++ ") && starts(2, b"@@ -")
    }

    fn section(&mut self) -> Result<Section, Fault> {
        let mut section = Section { has_crlf: self.lines[self.at].ends_with(b"\r\n"), ..Section::default() };
        if let Some(both) = self.peek(0).and_then(|line| line.strip_prefix(b"diff --git ")) {
            self.git_header(both, &mut section)?;
        }
        if !self.is_at_names() {
            return Ok(section);
        }
        let named = [0, 1].map(|ahead| names::name_and_date(&self.peek(ahead).unwrap_or_default()[4..]));
        // A section of git's that only renames, or changes a mode, may be followed at once by a plain one.
        let is_other =
            |(side, (name, _)): (&Side, &(Vec<u8>, _))| side.name.as_ref().is_some_and(|own| own != name);
        if section.sides.iter().zip(&named).all(is_other) {
            return Ok(section);
        }
        self.at += 2;
        while let Some(ranges) = self.peek(0).and_then(ranges) {
            self.at += 1;
            section.hunks.push(self.hunk(ranges)?);
            // Editors and mail programs leave blank lines between hunks.
            let blanks = (0..).take_while(|&ahead| self.peek(ahead) == Some(b"")).count();
            self.at +=
                if self.peek(blanks).is_some_and(|line| line.starts_with(b"@@ -")) { blanks } else { 0 };
        }
        let is_leftover = |line: &[u8]| {
            let is_separator =
                line.iter().all(|&byte| byte == b'-' || byte == b' ') && line.starts_with(b"--");
            (line.starts_with(b"+") || line.starts_with(b"-") || line.starts_with(b"@@ -"))
                && !(is_separator || line.starts_with(b"--- ") || line.starts_with(b"-----"))
        };
        // Too small a count can also leave some context before the changes that it cuts off.
        let context =
            (0..).take_while(|&ahead| self.peek(ahead).is_some_and(|line| line.starts_with(b" "))).count();
        if self.peek(context).is_some_and(is_leftover) {
            self.at += context;
            return Err(self.fault("this line lies beyond the size that its hunk's header gives", MAKE_AGAIN));
        }
        for (index, (name, date)) in named.into_iter().enumerate() {
            // `diff -N` gives a missing file the date of the epoch.
            let is_empty = section.hunks.first().is_some_and(|hunk| hunk.starts[index] == 0);
            let is_epoch = is_empty && (date.contains_str("1970") || date.contains_str("1969"));
            let side = &mut section.sides[index];
            side.is_missing |= name == b"/dev/null" || is_epoch;
            side.name = Some(name).filter(|name| name != b"/dev/null").or(side.name.take());
        }
        Ok(section)
    }

    /// Reads the line `diff --git`, which has `both` names, and the lines that git puts after it.
    fn git_header(&mut self, both: &[u8], section: &mut Section) -> Result<(), Fault> {
        let mut renamed = [None, None];
        loop {
            self.at += 1;
            let line = self.peek(0).unwrap_or_default();
            let words: Vec<_> = line.splitn_str(3, " ").collect();
            match words[..] {
                [side @ (b"old" | b"new"), b"mode", mode] => {
                    section.sides[usize::from(side == b"new")].mode = Some(mode.to_vec());
                }
                [change @ (b"new" | b"deleted"), b"file", [b'm', b'o', b'd', b'e', b' ', mode @ ..]] => {
                    section.sides[usize::from(change == b"deleted")].is_missing = true;
                    section.sides[usize::from(change == b"new")].mode = Some(mode.to_vec());
                }
                [relation @ (b"rename" | b"copy"), side @ (b"from" | b"to"), name] => {
                    section.relation = if relation == b"copy" { Relation::Copy } else { Relation::Rename };
                    renamed[usize::from(side == b"to")] = Some(names::unquoted(name));
                }
                [b"index", ..] | [b"similarity" | b"dissimilarity", b"index", _] => {}
                [b"Binary", b"files", _] if section.sides[1].is_missing => section.binary = Some(Vec::new()),
                [b"Binary", b"files", _] => return Err(self.lacks_binary()),
                [b"GIT", b"binary", b"patch"] => {
                    section.binary = Some(self.binary());
                    break;
                }
                _ => break,
            }
        }
        for (side, name) in
            section.sides.iter_mut().zip(names::of_git_line(both, &renamed).into_iter().flatten())
        {
            side.name = Some(name);
        }
        Ok(())
    }

    /// Takes a binary patch: its first line, and up to two blocks that each end in a blank line.
    fn binary(&mut self) -> Vec<u8> {
        let mut length = 1;
        while self
            .peek(length)
            .is_some_and(|line| line.starts_with(b"literal ") || line.starts_with(b"delta "))
        {
            length +=
                1 + (length..).take_while(|&ahead| !self.peek(ahead).unwrap_or_default().is_empty()).count();
        }
        let text = (0..length).flat_map(|ahead| [self.peek(ahead).unwrap_or_default(), b"\n"]).flatten();
        let text = text.copied().collect();
        self.at += length;
        text
    }

    fn hunk(&mut self, [old, new]: [(usize, usize); 2]) -> Result<Hunk, Fault> {
        // GNU patch makes up for this many blank lines that an editor has trimmed from the end of the patch.
        const TRIMMED: usize = 3;
        let (mut lines, mut left) = (Vec::<(Mark, Vec<u8>)>::new(), [old.1, new.1]);
        loop {
            let (mark, text): (_, &[u8]) = match self.lines.get(self.at).copied() {
                Some([b'\\', ..]) => {
                    lines.last_mut().and_then(|(_, text)| text.pop_if(|last| *last == b'\n'));
                    self.at += 1;
                    continue;
                }
                _ if left == [0, 0] => return Ok(Hunk { starts: [old.0, new.0], lines }),
                Some([b' ', text @ ..]) => (Mark::Context, text),
                Some([b'-', text @ ..]) => (Mark::Removed, text),
                Some([b'+', text @ ..]) => (Mark::Added, text),
                // The space before a blank or indented line of context is easily lost.
                Some(text @ (b"\n" | b"\r\n" | [b'\t', ..])) => (Mark::Context, text),
                None if left[0] == left[1] && left[0] <= TRIMMED => (Mark::Context, b"\n"),
                _ => {
                    return Err(
                        self.fault("the hunk ends here, before the size that its header gives", MAKE_AGAIN)
                    );
                }
            };
            for (count, other) in left.iter_mut().zip([Mark::Added, Mark::Removed]) {
                *count = count.checked_sub(usize::from(mark != other)).ok_or_else(|| {
                    self.fault(
                        "the hunk's lines do not add up to the sizes that its header gives",
                        MAKE_AGAIN,
                    )
                })?;
            }
            lines.push((mark, [text.strip_suffix(b"\n").unwrap_or(text), b"\n"].concat()));
            self.at += 1;
        }
    }
}

/// Reads a hunk's header, such as `@@ -5,6 +5,7 @@`. Returns the start and the size on each side.
fn ranges(line: &[u8]) -> Option<[(usize, usize); 2]> {
    let range = |text: &[u8]| {
        let text = text.to_str().ok()?;
        let (start, size) = text.split_once(',').unwrap_or((text, "1"));
        Some((start.parse::<u32>().ok()? as usize, size.parse::<u32>().ok()? as usize))
    };
    let (old, rest) = line.strip_prefix(b"@@ -")?.split_once_str(" +")?;
    Some([range(old)?, range(rest.split_once_str(" @@")?.0)?])
}

/// Says whether a line is like `5,6c7`, which begins a hunk of `diff` without options.
fn is_normal_range(line: &[u8]) -> bool {
    let is_range =
        |text: &[u8]| !text.is_empty() && text.iter().all(|byte| byte.is_ascii_digit() || *byte == b',');
    line.find_byteset("acd").is_some_and(|at| is_range(&line[..at]) && is_range(&line[at + 1..]))
}
