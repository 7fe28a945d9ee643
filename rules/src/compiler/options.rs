//! The compiler options that are known to keep the unused parts of `autoconf.h` out of the output.
//!
//! A compile with any other option depends on the whole header. That is always right, and only costs sharing.
//! `tests/e2e/exact/known_options.rs` compiles with each entry under two configurations, and compares.

use bstr::ByteSlice;

use crate::shell::programs;

/// How much of `autoconf.h` can reach the output of a compile.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum HeaderUse {
    /// Only the definitions of the symbols that the sources name can.
    Symbols,
    /// Those can, and so can their byte offsets and the header's size. Clang's bitcode has such offsets for
    /// every piece of inline assembly.
    SymbolsAndLayout,
    Whole,
}

/// The safe options, each as one example. If the example has a `*`, the text before that is a prefix for which
/// any ending is safe, and the text after it is one such ending. A space comes before a separate argument.
#[rustfmt::skip]
pub const SAFE: &[&str] = &[
    // What to make, and from what.
    "-c", "-S", "-E", "-P", "-o /dev/null", "-x*c", "-x c", "-pipe", "-std=*gnu11", "-ansi", "-w", "-pedantic", "-pthread",
    "-O*2", "-pg", "-p", "-static", "-shared", "-nostdlib", "-undef", "-traditional-cpp", "-Qunused-arguments",
    // The preprocessor, and its dependency files.
    "-D*X=1", "-D X", "-U*X", "-U X", "-I*/usr", "-I /usr", "-nostdinc", "-include /dev/null", "-imacros /dev/null",
    "-isystem /usr", "-iquote /usr", "-idirafter /usr", "-iwithprefix include", "-MD", "-MMD", "-MP", "-MF /dev/null", "-MT x",
    "-fmacro-prefix-map=*/a=", "-ffile-prefix-map=*/a=", "-fdebug-prefix-map=*/a=", "-fdollars-in-identifiers",
    // The target, the code generator and the assembler.
    "-m*no-red-zone", "-mllvm -inline-threshold=5", "--target=*x86_64-linux-gnu", "--prefix=*/usr/bin/",
    "--param=*ssp-buffer-size=4", "--param ssp-buffer-size=4", "-G0", "-G 0", "-EB", "-EL", "-fintegrated-as", "-fno-*common",
    // Debug information, short of macros.
    "-g", "-g0", "-g1", "-g2", "-gdwarf*-5", "-gz*=zlib", "-gsplit-dwarf", "-ggdb", "-femit-struct-debug-*baseonly",
    // Dialects.
    "-ffreestanding", "-fbuiltin", "-fshort-wchar", "-funsigned-char", "-fsigned-char", "-fms-extensions", "-fwrapv",
    "-fms-anonymous-structs", "-fcommon", "-fstrict-*aliasing", "-fvisibility=*hidden", "-fexceptions",
    "-fdiagnostics-*show-option", "-fexperimental-late-parse-attributes", "-fverbose-asm",
    // Code generation.
    "-fPIC", "-fPIE", "-fpic", "-fpie", "-fplt", "-falign-*jumps=1", "-fmin-function-alignment=*4", "-ffixed-*r10",
    "-fcall-*used-r10", "-fdata-sections", "-ffunction-sections", "-fsection-anchors", "-fconserve-stack",
    "-fomit-frame-pointer", "-foptimize-sibling-calls", "-funroll-*loops", "-ftree-vectorize", "-finline*-functions",
    "-freg-struct-return", "-funwind-tables", "-fasynchronous-unwind-tables", "-fdirect-access-external-data",
    "-fpatchable-function-entry=*2", "-fsplit-lto-unit",
    // Hardening and sanitizers.
    "-fstack-*protector-strong", "-fcf-protection*=branch", "-ftrivial-auto-var-init=*pattern",
    "-enable-trivial-auto-var-init-zero-knowing-it-will-be-removed-from-clang", "-fzero-*call-used-regs=used-gpr",
    "-fsanitize*=shift", "-fasan-shadow-offset=*0",
];

/// Says how much of the header can reach the output of a compiler that is run with these words.
pub(crate) fn header_use(words: &[&[u8]]) -> HeaderUse {
    let Some((compiler, options)) = words.split_first() else { return HeaderUse::Whole };
    let (mut options, mut makes_bitcode, mut only_preprocesses) = (options.iter().copied(), false, false);
    while let Some(word) = options.next() {
        only_preprocesses |= word == b"-E";
        match word {
            b"-fno-lto" => makes_bitcode = false,
            b"-flto" | b"-flto=thin" | b"-flto=full" if programs::name(compiler).starts_with(b"clang") => {
                makes_bitcode = true;
            }
            _ if shows_everything(word) => return HeaderUse::Whole,
            [b'-', b'W', b'p', b',', rest @ ..] => {
                // Kbuild names the dependency file this way.
                let is_safe = |part: &[u8]| {
                    !part.starts_with(b"-")
                        || [&b"-MD"[..], b"-MMD", b"-MT"].contains(&part)
                        || part.starts_with(b"-D")
                };
                if !rest.split_str(",").all(is_safe) {
                    return HeaderUse::Whole;
                }
            }
            // Warnings, and options for the assembler or the linker, which never see the header.
            [b'-', b'W', ..] => {}
            // A source that comes down a pipe cannot be searched for symbols.
            _ if word == b"-" || word == b"/dev/stdin" || word.contains_str("/fd/") => {
                return HeaderUse::Whole;
            }
            [b'-', ..] => match SAFE.iter().find_map(|entry| arguments_of(entry, word)) {
                Some(0) => {}
                Some(_) if options.next().is_some_and(|argument| !shows_everything(argument)) => {}
                _ => return HeaderUse::Whole,
            },
            _ => {}
        }
    }
    if makes_bitcode && !only_preprocesses { HeaderUse::SymbolsAndLayout } else { HeaderUse::Symbols }
}

/// How much a compile with safe options can see of a header, beyond its tokens.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum PositionUse {
    Nothing,
    /// The line of each token may reach the output.
    Lines,
    /// The whole text may, or a comment or an unused macro may draw a warning.
    Text,
}

/// Parts of the names of the warnings about comments, blanks and the definitions of macros. `-Wcomment`,
/// `-Wmisleading-indentation` and the other levels of `-Wimplicit-fallthrough` are provided for in `outline.rs`.
#[rustfmt::skip]
const WARNINGS_OF_TEXT: [&str; 13] = [
    "documentation", "pedantic", "traditional", "-compat", "whitespace", "macro", "newline", "directive", "gnu",
    "extensions", "reserved", "fallthrough=1", "everything",
];

pub(super) fn warns_of_text(option: &[u8]) -> bool {
    WARNINGS_OF_TEXT.iter().any(|part| option.contains_str(part))
}

pub(super) fn position_use(words: &[&[u8]], is_clang: bool) -> PositionUse {
    let of_word = |&word: &&[u8]| match word {
        // The rules for comments, strings and names are those of GNU C.
        b"-ansi" | b"-pedantic" | b"-traditional-cpp" => PositionUse::Text,
        _ if word.starts_with(b"-std=") && !word.starts_with(b"-std=gnu") => PositionUse::Text,
        _ if is_of_other_language(word) => PositionUse::Text,
        // Clang's debug information has a checksum of each file.
        [b'-', b'g', ..] if is_clang => PositionUse::Text,
        [b'-', b'g', ..] | b"-E" => PositionUse::Lines,
        b"-fstack-usage" | b"-mllvm" => PositionUse::Lines,
        _ if word.starts_with(b"-fsanitize") => PositionUse::Lines,
        _ if word.starts_with(b"-fdiagnostics-") && word.contains(&b'=') && !word.contains_str("color") => {
            PositionUse::Text
        }
        [b'-', b'W', b'a', b',', ..] if word.contains_str(",-a") => PositionUse::Text,
        [b'-', b'W', b'a', b',', ..] if word.contains_str("-g") && is_clang => PositionUse::Text,
        [b'-', b'W', b'a', b',', ..] if word.contains_str("-g") => PositionUse::Lines,
        [b'-', b'W', _, b',', ..] | [b'-', b'W', b'n', b'o', b'-', ..] => PositionUse::Nothing,
        [b'-', b'W', ..] if warns_of_text(word) => PositionUse::Text,
        _ => PositionUse::Nothing,
    };
    words.iter().map(of_word).max().unwrap_or(PositionUse::Text)
}

/// Says whether a compiler's name, an option or a source is for C++ or Objective-C.
fn is_of_other_language(word: &[u8]) -> bool {
    let suffixes = [".cc", ".cp", ".cpp", ".cxx", ".C", ".CPP", ".m", ".mm", ".M"];
    word.contains_str("++")
        || word.contains_str("objective-")
        || suffixes.iter().any(|suffix| word.ends_with_str(suffix))
}

/// Finds the exceptions to the prefixes in [`SAFE`]: precompiled headers, response files and unused macros.
fn shows_everything(word: &[u8]) -> bool {
    word.starts_with(b"@")
        || word.ends_with(b".gch")
        || word.ends_with(b".pch")
        || word.ends_with(b"-header")
        || [&b"-Wunused-macros"[..], b"-Werror=unused-macros", b"-Weverything"].contains(&word)
}

/// If `word` is the option of `entry`, returns how many separate arguments it takes.
fn arguments_of(entry: &str, word: &[u8]) -> Option<usize> {
    match (entry.split_once('*'), entry.split_once(' ')) {
        // An option that also takes a separate argument has an entry of its own for that.
        (Some((prefix, _)), _) => {
            let has_own_entry = || {
                SAFE.iter()
                    .any(|other| other.split_once(' ').is_some_and(|(option, _)| option.as_bytes() == word))
            };
            (word.starts_with(prefix.as_bytes()) && !has_own_entry()).then_some(0)
        }
        (_, Some((option, _))) => (word == option.as_bytes()).then_some(1),
        _ => (word == entry.as_bytes()).then_some(0),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_option_is_safe_only_if_it_is_listed() {
        for (line, expected) in [
            (
                "gcc -Wp,-MMD,.a.d -nostdinc -I /src -include x.h -O2 -Wall -Wa,--gdwarf-5 -c -o a.o a.c",
                HeaderUse::Symbols,
            ),
            ("clang -flto=thin -c a.c", HeaderUse::SymbolsAndLayout),
            ("clang -flto=thin -fno-lto -S a.c", HeaderUse::Symbols),
            ("clang -flto=thin -E a.c", HeaderUse::Symbols),
            ("gcc -flto -c a.c", HeaderUse::Whole),
            ("clang -fprofile-instr-generate -fcoverage-mapping -c a.c", HeaderUse::Whole),
            ("clang -emit-llvm -c a.c", HeaderUse::Whole),
            ("clang -Xclang -emit-llvm-bc -c a.c", HeaderUse::Whole),
            ("gcc -xc -c -", HeaderUse::Whole),
            ("gcc -g3 -c a.c", HeaderUse::Whole),
            ("gcc -Wp,-dD -E a.c", HeaderUse::Whole),
            ("gcc -x c-header a.h", HeaderUse::Whole),
            ("gcc -fnot-invented-yet -c a.c", HeaderUse::Whole),
        ] {
            assert_eq!(header_use(&Vec::from_iter(line.as_bytes().fields())), expected, "{line}");
        }
    }
}
