//! Works out where a source comes from that a compiler gets down a pipe.
//!
//! To version the exports of an assembly file, Kbuild pipes a few `#include` lines and one line for each symbol that
//! `nm` finds. Such a source names no `CONFIG_` symbol unless the command's text or the object does.

use bstr::ByteSlice;

use crate::shell::programs;
use crate::shell::script::{Word, is_name_byte};

/// If all that `commands` print is their own text and the names of some objects' symbols, returns those objects.
pub(crate) fn listed_objects<'a>(commands: impl Iterator<Item = &'a [Word]>) -> Option<Vec<&'a [u8]>> {
    let mut objects = Vec::new();
    for words in commands {
        let (program, arguments) = words.split_first()?;
        let is_literal = |word: &Word| {
            !word.expands && !word.text.starts_with(b"-") && word.text.find_byteset("\\*?[{~").is_none()
        };
        match (programs::name(&program.text), arguments) {
            (b"set" | b"rm" | b"kill" | b":", _)
                if !arguments.iter().any(|word| word.text.starts_with(b"-v")) => {}
            (b"grep", [option, ..]) if option.text == b"-q" => {}
            (b"echo", _) if arguments.iter().all(is_literal) => {}
            (b"nm", [object]) if is_literal(object) => objects.push(&object.text[..]),
            (b"sed", [option, script]) if option.text == b"-n" && wraps_match(script) => {}
            _ => return None,
        }
    }
    (!objects.is_empty()).then_some(objects)
}

/// Says whether a script for sed has the form `s/.*…/NAME(\1);/p`, which joins nothing to what it has matched.
fn wraps_match(script: &Word) -> bool {
    let parts = Vec::from_iter(script.text.split(|&byte| byte == b'/'));
    let [b"s", pattern, replacement, b"p"] = parts[..] else { return false };
    let name = replacement.strip_suffix(b"(\\1);");
    !script.expands
        && pattern.starts_with(b".*")
        && name.is_some_and(|name| name.iter().copied().all(is_name_byte))
}
