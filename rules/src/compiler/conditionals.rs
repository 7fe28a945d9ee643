//! Finds the lines that a change touches, and marks the conditionals around them, so that a compile says which it has come to.
//!
//! A mark is an `#error`. Every preprocessor reports one whatever its options are, and goes on.

use std::collections::BTreeSet;

use bstr::{BString, ByteSlice};

use crate::compiler::lines;
use crate::shell::script::is_name_byte;

const MARK: &str = "kbh_has_reached_";

/// A place in the new version of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct ChangedLine {
    pub number: usize,
    /// The line itself is as it was, and others were removed before it.
    pub follows_removal: bool,
}

/// A branch of a conditional, by its position in the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize)]
pub struct BranchId(usize);

impl BranchId {
    /// The file itself, which holds all its branches.
    pub const FILE: Self = Self(0);
}

/// The conditionals of one file.
pub struct Conditionals<'t> {
    text: &'t [u8],
    branches: Vec<Branch>,
    rows: Vec<Row>,
}

struct Branch {
    enclosing: BranchId,
    /// The directive that opens the whole conditional, and the one that opens this branch if that is another.
    opening: String,
    alternative: Option<String>,
    /// Where in the text its mark goes.
    offset: usize,
}

/// A line with tokens, together with those that are joined to it.
struct Row {
    first: usize,
    last: usize,
    /// The branch that it stands in. That of an `#if` or an `#endif` is the one around the conditional.
    own: BranchId,
    /// The branch that is open after it.
    next: BranchId,
}

impl<'t> Conditionals<'t> {
    pub fn of(text: &'t [u8]) -> Self {
        let mut all = Self::empty(text);
        // Blanks take the place of carriage returns and a byte order mark, so that every offset stays.
        let mut plain = text.replace("\\\r\n", " \\\n").replace("\r\n", " \n");
        if plain.starts_with("\u{feff}".as_bytes()) {
            plain[..3].fill(b' ');
        }
        let is_split = lines::split(&plain, |line| {
            let directive = line.directive().map(|(name, _)| name);
            all.add(line.number, &plain[line.span.start..line.end_of_tokens], directive, line.span.end + 1);
        });
        if is_split.is_none() {
            all = Self::empty(text);
            all.add_plain_lines(&plain);
        }
        all
    }

    fn empty(text: &'t [u8]) -> Self {
        // The file's mark comes last, so it also shows that the compiler has not given up before the others.
        let file = Branch {
            enclosing: BranchId::FILE,
            opening: String::new(),
            alternative: None,
            offset: text.len(),
        };
        Self { text, branches: vec![file], rows: Vec::new() }
    }

    /// Reads a text whose comments cannot be told for sure, such as assembly with an apostrophe in one.
    fn add_plain_lines(&mut self, text: &[u8]) {
        let (mut start, mut end, mut first) = (0, 0, 1);
        for (number, line) in (1..).zip(text.lines_with_terminator()) {
            end += line.len();
            if line.trim_ascii_end().ends_with(b"\\") {
                continue;
            }
            let row = text[start..end].trim_ascii_end();
            let directive = row.trim_ascii_start().strip_prefix(b"#").map(<[u8]>::trim_ascii_start);
            let name = directive.and_then(|rest| rest.split(|&byte| !is_name_byte(byte)).next());
            self.add(first, row, name, end);
            (start, first) = (end, number + 1);
        }
    }

    /// Adds the `row` that begins at line `first`. The next one begins at the offset `end`.
    fn add(&mut self, first: usize, row: &[u8], directive: Option<&[u8]>, end: usize) {
        if row.is_empty() {
            return;
        }
        let open = self.rows.last().map_or(BranchId::FILE, |row| row.next);
        let (around, new) = (self.branches[open.0].enclosing, BranchId(self.branches.len()));
        let words =
            || bstr::join(" ", row.fields().filter(|word| *word != b"\\")).to_str_lossy().into_owned();
        let offset = end.min(self.text.len());
        let (own, next) = match directive.unwrap_or_default() {
            b"if" | b"ifdef" | b"ifndef" => {
                self.branches.push(Branch { enclosing: open, opening: words(), alternative: None, offset });
                (open, new)
            }
            b"else" | b"elif" | b"elifdef" | b"elifndef" => {
                let opening = self.branches[open.0].opening.clone();
                self.branches.push(Branch { enclosing: around, opening, alternative: Some(words()), offset });
                (around, new)
            }
            b"endif" => (around, around),
            _ => (open, open),
        };
        self.rows.push(Row { first, last: first + memchr::memchr_iter(b'\n', row).count(), own, next });
    }

    fn row_at(&self, line: usize) -> Option<&Row> {
        self.rows.get(self.rows.partition_point(|row| row.last < line)).filter(|row| row.first <= line)
    }

    /// Returns the text with each line emptied that has no token. A line that is commented out or in thus differs.
    fn without_comment_lines(&self) -> Vec<u8> {
        let lines = (1..).zip(self.text.lines_with_terminator());
        bstr::concat(lines.map(|(number, line)| if self.row_at(number).is_some() { line } else { b"\n" }))
    }

    /// Lists the branches around a changed line, from the innermost outwards, without the file itself.
    pub fn around(&self, line: ChangedLine) -> impl Iterator<Item = BranchId> {
        let before = || {
            self.rows[..self.rows.partition_point(|row| row.first < line.number)].last().map(|row| row.next)
        };
        let innermost =
            self.row_at(line.number).filter(|_| !line.follows_removal).map(|row| row.own).or_else(before);
        std::iter::successors(innermost, |inner| Some(self.branches[inner.0].enclosing))
            .take_while(|&branch| branch != BranchId::FILE)
    }

    /// Returns the directive that decides about `branch`, as the file has it.
    pub fn condition(&self, branch: BranchId) -> String {
        let Branch { opening, alternative, .. } = &self.branches[branch.0];
        alternative.as_ref().map_or(opening.clone(), |own| format!("{own} of {opening}"))
    }

    /// Lists the names in the conditions of `branches`.
    pub fn names(&self, branches: &BTreeSet<BranchId>) -> BTreeSet<BString> {
        let directives = branches.iter().map(|branch| &self.branches[branch.0]);
        let directives = directives.flat_map(|branch| branch.alternative.iter().chain([&branch.opening]));
        let names = directives.flat_map(|text| words(text.as_bytes()).skip(1));
        names.filter(|name| *name != b"defined" && !name[0].is_ascii_digit()).map(BString::from).collect()
    }

    /// Returns the text with a mark in each of `branches`, and one for the file.
    pub fn marked(&self, branches: &BTreeSet<BranchId>) -> Vec<u8> {
        let (mut marked, mut copied) = (Vec::new(), 0);
        for BranchId(number) in branches.iter().chain([&BranchId::FILE]) {
            let (offset, mark) = (self.branches[*number].offset, format!("{MARK}{number}"));
            marked.extend(&self.text[copied..offset]);
            // A compiler gives up after some errors, and a header may be read many times.
            marked.extend(format!("\n#ifndef {mark}\n#define {mark}\n#error {mark}\n#endif\n").bytes());
            copied = offset;
        }
        marked
    }
}

fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| !is_name_byte(byte)).filter(|word| !word.is_empty())
}

/// Lists the branches whose marks a compiler has reported in `output`, which has no colours.
pub fn reached(output: &[u8]) -> BTreeSet<BranchId> {
    let number =
        |line: &[u8]| line.split_once_str(": error: ")?.1.split_once_str(MARK)?.1.to_str().ok()?.parse().ok();
    output.lines().filter_map(number).map(BranchId).collect()
}

/// Says whether a source defines or undefines one of `names`.
pub fn sets_any(text: &[u8], names: &BTreeSet<BString>) -> bool {
    text.lines().filter(|line| line.trim_ascii_start().starts_with(b"#")).any(|line| {
        let mut words = words(line);
        matches!(words.next(), Some(b"define" | b"undef"))
            && words.next().is_some_and(|name| names.contains(name.as_bstr()))
    })
}

/// The lines that only one of two versions of a file has.
struct Difference {
    /// Each comes with the number of the new version's line that follows its place.
    removed: Vec<(usize, usize)>,
    added: BTreeSet<usize>,
}

impl Difference {
    fn between(old: &[u8], new: &[u8]) -> Self {
        let (mut removed, mut added) = (Vec::new(), BTreeSet::new());
        for hunk in diffy::create_patch_bytes(old, new).hunks() {
            let [mut in_old, mut in_new] =
                [hunk.old_range(), hunk.new_range()].map(|range| range.start().max(1));
            for line in hunk.lines() {
                match line {
                    diffy::Line::Delete(_) => removed.push((in_old, in_new)),
                    diffy::Line::Insert(_) => drop(added.insert(in_new)),
                    diffy::Line::Context(_) => {}
                }
                in_old += usize::from(!matches!(line, diffy::Line::Insert(_)));
                in_new += usize::from(!matches!(line, diffy::Line::Delete(_)));
            }
        }
        Self { removed, added }
    }
}

/// Lists the places in which `new` differs from `old` by more than blank lines and comments.
pub fn changed_lines(old: &[u8], new: &[u8]) -> Vec<ChangedLine> {
    let (before, after) = (Conditionals::of(old), Conditionals::of(new));
    let Difference { removed, mut added } =
        Difference::between(&before.without_comment_lines(), &after.without_comment_lines());
    added.retain(|&line| after.row_at(line).is_some());
    let gaps =
        removed.into_iter().filter(|(line, next)| before.row_at(*line).is_some() && !added.contains(next));
    let gaps = gaps.map(|(_, number)| ChangedLine { number, follows_removal: true });
    let added = added.iter().map(|&number| ChangedLine { number, follows_removal: false });
    BTreeSet::from_iter(added.chain(gaps)).into_iter().collect()
}

/// Returns for each of the `lines` of `own` where it is in `patched`, if it is still there.
pub fn follow(lines: &[ChangedLine], own: &[u8], patched: &[u8]) -> Vec<Option<ChangedLine>> {
    let Difference { removed, added } = Difference::between(own, patched);
    let removed = Vec::from_iter(removed.into_iter().map(|(line, _)| line));
    let kept = Vec::from_iter((1..=patched.lines().count() + 1).filter(|line| !added.contains(line)));
    let follow = |line: &ChangedLine| {
        let removed_before = removed.binary_search(&line.number).err()?;
        Some(ChangedLine { number: *kept.get(line.number - removed_before - 1)?, ..*line })
    };
    lines.iter().map(follow).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns each changed line with the conditions around it.
    fn changes(old: &str, new: &str) -> Vec<String> {
        let conditionals = Conditionals::of(new.as_bytes());
        let describe = |line: ChangedLine| {
            let conditions =
                conditionals.around(line).map(|branch| format!(" ({})", conditionals.condition(branch)));
            format!("{}{}", line.number, String::from_iter(conditions))
        };
        changed_lines(old.as_bytes(), new.as_bytes()).into_iter().map(describe).collect()
    }

    #[test]
    fn a_line_has_the_conditions_around_it_and_a_comment_is_no_change() {
        let new =
            "a\n#if A && \\\n  B /* why */\n/*\n#endif\n*/\n# ifdef C\nb\n# else\nc\n# endif\n#endif\n\n";
        let outer = "(#if A && B)";
        let expected = [
            "1",
            "2",
            "3",
            "7 OUTER",
            "8 (# ifdef C) OUTER",
            "9 OUTER",
            "10 (# else of # ifdef C) OUTER",
            "11 OUTER",
            "12",
        ];
        assert_eq!(changes("", new), expected.map(|line| line.replace("OUTER", outer)));
        assert_eq!(changes("#if A\na\nb\n#endif\n/* c */\n", "#if A\na\n#endif\n"), ["3 (#if A)"]);
        assert_eq!(changes("#if A\r\na\r\n#endif\r\n", "#if A\r\nb\r\n#endif\r\n"), ["2 (#if A)"]);
    }

    #[test]
    fn a_line_that_is_commented_in_or_out_has_changed_and_odd_bytes_hide_no_directive() {
        let (commented, code) = ("#if A\n/*\na\n*/\n#endif\n", "#if A\na\n#endif\n");
        assert_eq!(changes(commented, code), ["2 (#if A)"]);
        assert!(matches!(&changes(code, commented)[..], [one] if one.ends_with("(#if A)")));
        assert_eq!(changes("", "\u{feff}#if A\r\n# /**/ if B\na\n")[2], "3 (# /**/ if B) (#if A)");
    }

    #[test]
    fn a_line_is_followed_through_a_patch() {
        let lines = changed_lines(b"", b"a\nb\nc\n");
        let followed = follow(&lines, b"a\nb\nc\n", b"new\nnew\na\nc\n");
        assert_eq!(
            Vec::from_iter(followed.iter().map(|line| line.map(|line| line.number))),
            [Some(3), None, Some(4)]
        );
    }
}
