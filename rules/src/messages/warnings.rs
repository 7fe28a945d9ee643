//! Works out which warnings of one tree are those of another, although their lines have moved.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::hash::Hash;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bstr::ByteSlice;

use crate::Base;
use crate::messages::diagnostics::{Diagnostic, without_temporary_names};
use crate::shell::script::is_name_byte;
use crate::tree::lineage;

/// A warning, with the tree whose build printed it. A relative file name is a path in that tree.
#[derive(Clone)]
pub struct Warning<'a> {
    pub diagnostic: Diagnostic,
    pub base: &'a Base,
}

/// Returns those of `before` that are gone, and those of `after` that are new. All of `after` are from the tree `now`.
pub fn compare<'a>(before: &[Warning<'a>], after: &[Warning<'a>], now: &Base) -> [Vec<Warning<'a>>; 2] {
    let mut sides = [before.to_vec(), after.to_vec()];
    // Of several like warnings without a place, the one that is left over should have the text of the new one.
    cancel(&mut sides, |warning| warning.file().is_none().then(|| warning.diagnostic.text.clone()));
    // The same line is followed through the changes to its file.
    cancel(&mut sides, |warning| {
        Some((warning.file().map(Path::to_owned), warning.line_in(now)?, warning.gist()))
    });
    // The line itself has been edited, and is in the same function.
    cancel(&mut sides, |warning| {
        Some((warning.file()?.to_owned(), warning.surroundings().unwrap_or_default().0, warning.gist()))
    });
    // The function has moved to another file.
    cancel(&mut sides, |warning| Some((warning.surroundings()?, warning.gist())));
    sides
}

/// Removes pairs of an old and a new warning that have the same key.
fn cancel<'a, K: Hash + Eq>([old, new]: &mut [Vec<Warning<'a>>; 2], key: impl Fn(&Warning<'a>) -> Option<K>) {
    if old.is_empty() || new.is_empty() {
        return;
    }
    let mut waiting = HashMap::<K, Vec<usize>>::new();
    for (position, key) in
        old.iter().enumerate().rev().filter_map(|(position, warning)| Some((position, key(warning)?)))
    {
        waiting.entry(key).or_default().push(position);
    }
    let mut is_paired = vec![false; old.len()];
    new.retain(|warning| {
        key(warning).and_then(|key| waiting.get_mut(&key)?.pop()).map(|at| is_paired[at] = true).is_none()
    });
    let mut is_paired = is_paired.into_iter();
    old.retain(|_| is_paired.next() == Some(false));
}

impl Warning<'_> {
    fn file(&self) -> Option<&Path> {
        Some(Path::new(OsStr::from_bytes(&self.diagnostic.place.as_ref()?.file)))
    }

    /// Returns the number that the warning's line has in `other`, or `None` if that line has been changed.
    fn line_in(&self, other: &Base) -> Option<usize> {
        let Some((file, place)) = self.file().zip(self.diagnostic.place.as_ref()) else { return Some(0) };
        if std::ptr::eq(self.base, other)
            || file.is_absolute()
            || self.base.tree.node(file) == other.tree.node(file)
        {
            return Some(place.line);
        }
        lineage::line_before(&other.text(file)?, &self.base.text(file)?, place.line)
    }

    /// Returns the name of the function or the definition around the warning, and the text of its line.
    fn surroundings(&self) -> Option<(Vec<u8>, Vec<u8>)> {
        let (text, line) = (
            self.base.text(self.file().filter(|file| file.is_relative())?)?,
            self.diagnostic.place.as_ref()?.line,
        );
        let above = Vec::from_iter(text.lines().take(line));
        // A label begins its line too.
        let is_heading =
            |line: &&&[u8]| line.first().is_some_and(|&first| is_name_byte(first)) && !line.ends_with(b":");
        let heading = above.iter().rev().find(is_heading).copied().unwrap_or_default();
        let before_arguments = &heading[..heading.find_byteset("(=[{;").unwrap_or(heading.len())];
        let name = before_arguments
            .rsplit(|&byte| !is_name_byte(byte))
            .find(|word| !word.is_empty())
            .unwrap_or_default();
        Some((name.to_vec(), above.last()?.trim_ascii().to_vec()))
    }

    /// Returns the message without the temporary names, offsets, sizes and serial numbers that any change nearby would move.
    fn gist(&self) -> Vec<u8> {
        let message = without_temporary_names(&self.diagnostic.message);
        let words = message.chunk_by(|&one, &next| is_name_byte(one) && is_name_byte(next));
        let lasting = |word: &[u8]| match word {
            [b'0'..=b'9', ..] => b"0".to_vec(),
            [b'_', b'_', ..] if word.len() > 8 => {
                word.trim_end_with(|letter| letter.is_ascii_digit()).to_vec()
            }
            _ => word.to_vec(),
        };
        words.flat_map(lasting).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Node, diagnostics};

    /// Each side is a file's name, its text, and what its build printed. Returns the first lines of what is gone and new.
    fn changes(sides: [(&str, &str, &str); 2]) -> [Vec<String>; 2] {
        let bases = sides.map(|(name, text, _)| {
            let file = (name.into(), Node::Text { content: text.into(), executable: false });
            Base::in_place_of("/nonexistent".into(), "/nonexistent".into(), [file])
        });
        let [before, after] = [0, 1].map(|side| {
            let found = diagnostics::find(sides[side].2.as_bytes()).into_iter();
            Vec::from_iter(found.map(|diagnostic| Warning { diagnostic, base: &bases[side] }))
        });
        compare(&before, &after, &bases[1])
            .map(|side| side.iter().map(|warning| warning.diagnostic.text.to_string()).collect())
    }

    const OLD: (&str, &str, &str) =
        ("a.c", "int f(void)\n{\n\tint x;\n}\nint g(void)\n{\n}\n", "a.c:3:6: warning: unused x");

    #[test]
    fn a_warning_that_moves_is_not_new() {
        for new in [
            ("a.c", "/* new */\nint f(void)\n{\n\tint x;\n}\n", "a.c:4:6: warning: unused x"),
            ("a.c", "long f(int a)\n{\nagain:\n\tlong x;\n}\n", "a.c:4:7: warning: unused x"),
            ("b.c", "\nint f(void)\n{\n\tint x;\n}\n", "b.c:4:6: warning: unused x"),
        ] {
            assert_eq!(changes([OLD, new]), [[""; 0]; 2], "{new:?}");
        }
        let of_objtool = |line| ("a.c", "", line);
        assert_eq!(
            changes(["a.o: warning: f+0x1a: dead", "a.o: warning: f+0x2b: dead"].map(of_objtool)),
            [[""; 0]; 2]
        );
    }

    #[test]
    fn a_temporary_name_does_not_make_a_warning_new_and_does_not_hide_a_second_one() {
        let printed = |text| ("a.c", "", text);
        let [old, new] = ["ld: /tmp/ccAb12Cd.o: warning: gap", "ld: /tmp/ccXy34Zw.o: warning: gap"];
        assert_eq!(changes([old, new].map(printed)), [[""; 0]; 2]);
        let line = "{standard input}:4: Warning: odd";
        let twice = [line, line].join("\n");
        assert_eq!(changes([printed(line), printed(&twice)]), [vec![], vec![line]]);
    }

    #[test]
    fn a_twin_is_new_and_is_found_at_its_own_line() {
        let text = "int e(void)\n{\n\tchar x;\n}\n".to_owned() + OLD.1;
        let new = ("a.c", &*text, "a.c:3:6: warning: unused x\na.c:7:6: warning: unused x");
        assert_eq!(changes([OLD, new]), [vec![], vec!["a.c:3:6: warning: unused x"]]);
    }

    #[test]
    fn a_mended_warning_does_not_hide_its_like_in_another_function() {
        let new = ("a.c", "int f(void)\n{\n}\nint g(void)\n{\n\tchar x;\n}\n", "a.c:6:6: warning: unused x");
        assert_eq!(changes([OLD, new]), [[OLD.2], [new.2]]);
    }
}
