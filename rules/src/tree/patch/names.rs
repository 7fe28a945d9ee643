//! Reads the file names in the headers of a patch.

use bstr::ByteSlice;

/// Splits what follows `--- ` or `+++ ` into the name and the date.
pub(super) fn name_and_date(text: &[u8]) -> (Vec<u8>, &[u8]) {
    let text = text.trim_ascii();
    let begins_date = |rest: &[u8]| {
        let rest = rest.trim_ascii_start();
        let is_day = |day: &&str| rest.starts_with(day.as_bytes());
        rest.starts_with(b"(")
            || matches!(rest, [b'1' | b'2', _, _, _, b'-' | b'/', ..])
            || ["Mon ", "Tue ", "Wed ", "Thu ", "Fri ", "Sat ", "Sun "].iter().any(is_day)
    };
    // A tab ends the name, but mail programs turn it into spaces.
    let end = text.find_byte(b'\t').or_else(|| text.find_iter(" ").find(|&at| begins_date(&text[at..])));
    let (name, date) = text.split_at(end.unwrap_or(text.len()));
    (unquoted(name.trim_ascii_end()), date)
}

/// Splits what follows `diff --git ` into its two names, which may hold spaces. `renamed` has the names of the
/// `rename` or `copy` lines, if there are such.
pub(super) fn of_git_line(text: &[u8], renamed: &[Option<Vec<u8>>; 2]) -> Option<[Vec<u8>; 2]> {
    let without_prefix = |name: &[u8]| name.split_once_str("/").map(|(_, rest)| rest.to_vec());
    let belong_together = |[old, new]: &[Vec<u8>; 2]| match renamed {
        [Some(from), Some(to)] => old.ends_with(from) && new.ends_with(to),
        _ => old == new || without_prefix(old).is_some_and(|rest| Some(rest) == without_prefix(new)),
    };
    text.find_iter(" ").map(|at| [unquoted(&text[..at]), unquoted(&text[at + 1..])]).find(belong_together)
}

/// Undoes the C quotes that git and diff put around an unusual name.
pub(super) fn unquoted(name: &[u8]) -> Vec<u8> {
    let [b'"', rest @ .., b'"'] = name else { return name.to_vec() };
    let (mut plain, mut rest) = (Vec::new(), rest);
    loop {
        let (byte, after) = match rest {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', after @ ..] => {
                ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), after)
            }
            [b'\\', letter, after @ ..] => {
                (b"abtnvfr".find_byte(*letter).map_or(*letter, |index| 7 + index as u8), after)
            }
            [byte, after @ ..] => (*byte, after),
            [] => return plain,
        };
        plain.push(byte);
        rest = after;
    }
}
