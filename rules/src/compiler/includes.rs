//! A quick guess at the files that a compile will want. It may name too many, and need not be complete:
//! what the compile really reads is traced.

use bstr::ByteSlice;

/// The compiler's options that add a directory to a search path.
pub const FOLDER_OPTIONS: [&str; 4] = ["-I", "-iquote", "-isystem", "-idirafter"];

/// The names that `text` includes under any condition, and those that its assembler code pulls in.
pub fn named_by(text: &[u8]) -> Vec<&[u8]> {
    let after_each = |word| memchr::memmem::find_iter(text, word).map(|at| &text[at..]);
    let name = |rest: &'_ [u8]| {
        let start =
            rest.iter().position(|byte| !(byte.is_ascii_alphabetic() || b"_ \t(\\".contains(byte)))?;
        let length = rest[start + 1..].iter().take(256).position(|byte| b">\"\\\n".contains(byte))?;
        (b"<\"".contains(&rest[start]) && length > 0).then_some(start + 1..start + 1 + length)
    };
    after_each("include").chain(after_each("incbin")).filter_map(|rest| Some(&rest[name(rest)?])).collect()
}

/// The files that may hold the modules which the Rust source `text` declares.
pub fn rust_modules(text: &[u8]) -> Vec<Vec<u8>> {
    let declared =
        text.lines().filter_map(|line| line.trim_ascii_end().strip_suffix(b";")?.rsplit_once_str("mod "));
    let names = declared.map(|(_, name)| name.strip_prefix(b"r#").unwrap_or(name));
    names.flat_map(|name| [[name, b".rs"].concat(), [name, b"/mod.rs"].concat()]).collect()
}

/// The directories that a compiler with these words searches, apart from its own.
pub fn folders<'w>(words: &[&'w [u8]]) -> Vec<&'w [u8]> {
    let value = |at: usize| {
        let rest = FOLDER_OPTIONS.iter().find_map(|option| words[at].strip_prefix(option.as_bytes()))?;
        if rest.is_empty() { words.get(at + 1).copied() } else { Some(rest) }
    };
    (0..words.len()).filter_map(value).collect()
}

/// The parts of a command's word that may be paths, as in `-Wp,-MMD,dir/.x.d` and `@options`.
pub fn paths_in(word: &[u8]) -> impl Iterator<Item = &[u8]> {
    word.fields_with(|c| c == ',' || c == '=' || c == '@' || c.is_whitespace())
        .filter(|part| !part.starts_with(b"-"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_names_whatever_the_directive() {
        let text = b"#include <a/b.h>\n # include_next \"c.h\"\n#include X\n#if __has_include(<d>)\nasm(\".incbin \\\"e\\\"\");";
        assert_eq!(named_by(text), [&b"a/b.h"[..], b"c.h", b"d", b"e"]);
        assert_eq!(rust_modules(b"pub(crate) mod r#box;\nmod inline {}\n"), [&b"box.rs"[..], b"box/mod.rs"]);
        for text in crate::properties::mutants(&[text], 3000) {
            assert!(named_by(&text).iter().all(|name| !name.is_empty() && !name.contains(&b'\n')));
        }
    }
}
