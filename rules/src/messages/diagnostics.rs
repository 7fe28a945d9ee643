//! Finds the warnings and errors in what a build printed. It knows the forms of GCC, Clang, rustc, the binutils, LLD, make,
//! and the kernel's own tools: Kconfig, sparse, smatch, kernel-doc, objtool, modpost and dtc.

use bstr::{BStr, BString, ByteSlice};

use crate::shell::programs;

/// A diagnostic keeps this many of the lines that follow its first.
const MOST_DETAILS: usize = 40;

/// This begins a message about the compiler's output, whose name and line tell the user nothing.
const OF_ASSEMBLER: &str = "assembler: ";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Severity {
    Warning,
    Error,
}

/// A line of a file.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Place {
    pub file: BString,
    pub line: usize,
}

#[derive(Clone, Debug)]
pub struct Diagnostic {
    pub severity: Severity,
    /// Where the code is that caused it. For a macro or an inlined function, that is the outermost use.
    pub place: Option<Place>,
    pub message: BString,
    /// All its lines, as they were printed.
    pub text: BString,
}

/// Returns each distinct diagnostic in `output` once. A warning in a header is printed for each file that includes it.
pub fn find(output: &[u8]) -> Vec<Diagnostic> {
    let (mut found, mut inlined_at) = (Vec::<Diagnostic>::new(), None);
    // This counts the lines that the last diagnostic has taken, while more may follow.
    let mut details = None;
    for line in output.lines() {
        let indented = line.trim_ascii_start();
        if indented.starts_with(b"inlined from ") {
            inlined_at = line.rsplit_once_str(" at ").and_then(|(_, place)| Some(split_place(place)?.0));
        } else if let Some(mut new) = first_line(line) {
            new.place = inlined_at.take().or(new.place);
            found.push(new);
            details = Some(0);
        } else if let (Some(last), Some(count)) = (found.last_mut(), details.filter(|_| is_detail(line))) {
            let is_use = line.contains_str(": note: in expansion of macro ");
            let pointed =
                [&b"--> "[..], b">>> referenced by "].iter().find_map(|mark| indented.strip_prefix(*mark));
            let place = if is_use { Some(line) } else { pointed.filter(|_| last.place.is_none()) };
            // With debug information, LLD gives the whole path in brackets.
            let place = place
                .map(|text| text.split_once_str(" (").filter(|_| !is_use).map_or(text, |(_, whole)| whole));
            // Later notes point at declarations, and the macros that follow those are no longer the cause.
            let is_of_cause = !last
                .text
                .lines()
                .any(|note| note.contains_str(": note: ") && !note.contains_str(" of macro "));
            if let Some((place, _)) = place.and_then(split_place).filter(|_| is_of_cause) {
                last.place = Some(place);
            }
            if count < MOST_DETAILS {
                last.text.extend([b"\n", line].concat());
            }
            details = Some(count + 1);
        } else {
            details = None;
        }
    }
    let mut seen = std::collections::HashSet::new();
    // Two compiles may give the assembler the same line under the same name.
    found.retain(|one| {
        one.message.starts_with_str(OF_ASSEMBLER)
            || seen.insert((one.place.clone(), without_temporary_names(&one.message), column_of(&one.text)))
    });
    found
}

/// Says whether `name` is one that a tool has made up for this run, or gives to a pipe or to a part of its input.
fn is_temporary(name: &[u8]) -> bool {
    let last = name.rsplit_str("/").next().unwrap_or_default();
    // The binutils write to such a file beside their output.
    let is_of_binutils =
        last.len() == 8 && last.starts_with(b"st") && last.iter().all(u8::is_ascii_alphanumeric);
    name.strip_prefix(b"/tmp/") == Some(last)
        || last.starts_with(b".tmp_")
        || is_of_binutils
        || matches!(name, [b'{', .., b'}'] | [b'<', .., b'>'])
}

/// Returns `message` without the names that may differ between two runs of its command.
pub(super) fn without_temporary_names(message: &[u8]) -> Vec<u8> {
    let is_of_path = |byte: u8| byte.is_ascii_alphanumeric() || b"/._-+".contains(&byte);
    let words = message.chunk_by(|&one, &next| is_of_path(one) && is_of_path(next));
    bstr::concat(words.filter(|word| !is_temporary(word)))
}

/// Returns the column in the first line of `text`, which tells two diagnostics of one line apart.
fn column_of(text: &[u8]) -> Option<BString> {
    Some(text.splitn_str(4, ":").nth(2)?.into())
        .filter(|column: &BString| column.iter().all(u8::is_ascii_digit))
}

/// Drops the escape sequences with which a compiler colours its messages.
pub fn without_colours(text: &[u8]) -> Vec<u8> {
    let mut pieces = text.split_str("\x1b[");
    let mut plain = pieces.next().unwrap_or_default().to_vec();
    for piece in pieces {
        plain.extend(&piece[piece.iter().position(u8::is_ascii_alphabetic).map_or(0, |end| end + 1)..]);
    }
    plain
}

/// Says whether a line belongs to the diagnostic before it.
fn is_detail(line: &[u8]) -> bool {
    let is_listing =
        line.split_once_str(" |").is_some_and(|(number, _)| number.iter().all(u8::is_ascii_digit));
    let is_progress = crate::kernel::kbuild::is_progress_line(line);
    line.first().is_some_and(u8::is_ascii_whitespace) && !is_progress
        || line.starts_with(b">>> ")
        || is_listing
        || split_place(line).is_some_and(|(_, rest)| is_remark(rest))
}

/// Says whether the text after a place only adds to an earlier diagnostic. sparse indents such a text.
fn is_remark(rest: &[u8]) -> bool {
    rest.starts_with(b"  ")
        || ["note:", "info:", "Info:"].iter().any(|mark| rest.trim_ascii_start().starts_with_str(mark))
}

/// Splits `FILE:LINE`, with any columns after it, off the start of `text`.
fn split_place(text: &[u8]) -> Option<(Place, &[u8])> {
    let (file, rest) = text.split_once_str(":")?;
    let is_path = !file.is_empty()
        && (file.starts_with(b"/")
            || !file.iter().any(u8::is_ascii_whitespace)
            || is_spaced_path(file)
            || is_temporary(file));
    let digits = rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
    let line = rest[..digits].to_str().ok()?.parse().ok().filter(|_| is_path)?;
    let columns = rest.iter().take_while(|byte| byte.is_ascii_digit() || b":.-".contains(byte)).count();
    let file = file.strip_prefix(b"./").unwrap_or(file);
    Some((Place { file: file.into(), line }, &rest[columns..]))
}

/// Says whether text with a space in it is still likely to be a path, and no sentence that ends in one.
fn is_spaced_path(text: &[u8]) -> bool {
    !text[0].is_ascii_whitespace() && text.fields().next().is_some_and(|first| first.contains(&b'/'))
}

/// Splits a word such as `warning:` off the start of `text`.
fn split_label(text: &[u8]) -> Option<(Severity, &[u8])> {
    let labels = [
        ("warning", Severity::Warning),
        ("warn", Severity::Warning),
        ("error", Severity::Error),
        ("fatal error", Severity::Error),
        ("fatal", Severity::Error),
        ("internal compiler error", Severity::Error),
    ];
    labels.into_iter().find_map(|(label, severity)| {
        let (_, rest) = text
            .split_at_checked(label.len())
            .filter(|(start, _)| start.eq_ignore_ascii_case(label.as_bytes()))?;
        // dtc and rustc put the name of the check before the colon.
        let is_named = rest.starts_with(b" (") || rest.starts_with(b"[");
        let message = rest.strip_prefix(b":").or(Some(rest).filter(|_| is_named && rest.contains(&b':')))?;
        Some((severity, message.trim_ascii()))
    })
}

/// Reads a line that begins a diagnostic.
fn first_line(line: &[u8]) -> Option<Diagnostic> {
    let new = |severity, place, message: &[u8]| {
        Some(Diagnostic { severity, place, message: message.trim_ascii().into(), text: line.into() })
    };
    if line.first().is_none_or(u8::is_ascii_whitespace) || is_summary(line.as_bstr()) {
        return None;
    }
    if let Some((severity, message)) = split_label(line) {
        // kernel-doc and dtc give the place after the label.
        return match split_place(message) {
            Some((place, message)) => new(severity, Some(place), message),
            None => new(severity, None, message),
        };
    }
    let is_failure =
        ["undefined reference to", "multiple definition of", "*** ", "syntax error", "can't open file"]
            .iter()
            .any(|mark| line.contains_str(mark));
    let unlabelled = if is_failure { Severity::Error } else { Severity::Warning };
    let (origin, rest) = line.split_once_str(": ").unwrap_or((line, b""));
    let is_of_linker = programs::name(origin).starts_with(b"ld") && programs::is_installed_tool(origin);
    // The linker may put its own name first.
    match split_place(line).or_else(|| split_place(rest).filter(|_| is_failure || is_of_linker)) {
        Some((_, rest)) if is_remark(rest) || rest.trim_ascii().is_empty() || rest.starts_with(b",") => None,
        Some((place, rest)) => {
            let (severity, message) = split_label(rest.trim_ascii()).unwrap_or((unlabelled, rest));
            match is_temporary(&place.file) && !place.file.starts_with(b"<command") {
                true => new(severity, None, &[OF_ASSEMBLER.as_bytes(), message.trim_ascii()].concat()),
                false => new(severity, Some(place), message),
            }
        }
        None => {
            // The binutils put their own name, a file, a section or all of those before the label.
            let labelled = |at: usize| Some((&line[..at + 2], split_label(&line[at + 2..])?));
            let is_context = rest.ends_with(b":") || rest.starts_with(b"NOTE: ");
            match line.find_iter(": ").find_map(labelled) {
                Some((_, (severity, message)))
                    if is_temporary(origin) && !origin.starts_with(b"<command") =>
                {
                    new(severity, None, &[OF_ASSEMBLER.as_bytes(), message].concat())
                }
                Some((before, (severity, message))) => new(severity, None, &[before, message].concat()),
                None if origin.contains(&b' ') => None,
                // If the build goes on, such an error counts as a warning.
                None if is_of_linker && !is_context => new(Severity::Error, None, line),
                // The checks of a device tree against its schemas have no label.
                None if origin.ends_with(b".dtb") || is_failure && !rest.is_empty() => {
                    new(unlabelled, None, if origin.starts_with(b"make") { rest } else { line })
                }
                None => None,
            }
        }
    }
}

/// Says whether a line only counts the diagnostics before it, or passes a failure on.
fn is_summary(line: &BStr) -> bool {
    let is_of_make = line.starts_with(b"make")
        && ["*** [", "*** Waiting", "*** Deleting"].iter().any(|mark| line.contains_str(mark));
    is_of_make
        || line.starts_with(b"error: aborting due to")
        || line.starts_with(b"warning: ") && line.ends_with(b" emitted")
        || line.ends_with(b"ld returned 1 exit status")
        || line.ends_with(b"warning: too many warnings")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(output: &str) -> Vec<String> {
        let brief = |Diagnostic { severity, place, message, .. }| {
            let place = place.map_or(String::new(), |Place { file, line }| format!(" {file}:{line}"));
            format!("{severity:?}{place} {message}")
        };
        find(&without_colours(output.as_bytes())).into_iter().map(brief).collect()
    }

    #[test]
    fn each_tool_is_understood() {
        for (line, expected) in [
            ("a.c:3:5: warning: unused 'x' [-Wunused]", "Warning a.c:3 unused 'x' [-Wunused]"),
            ("./a.h:1:10: fatal error: b.h: No such file", "Error a.h:1 b.h: No such file"),
            ("\x1b[01m\x1b[Ka.c:3:5:\x1b[m\x1b[K \x1b[01;31merror: \x1b[mbad", "Error a.c:3 bad"),
            ("lib/a b.c:3:5: error: bad", "Error lib/a b.c:3 bad"),
            ("{standard input}:4: Warning: odd type", "Warning assembler: odd type"),
            ("{standard input}: Warning: no newline", "Warning assembler: no newline"),
            ("/tmp/ccAb12Cd.s:4: Warning: odd type", "Warning assembler: odd type"),
            ("<inline asm>:1:2: warning: deprecated", "Warning assembler: deprecated"),
            ("/tmp/out/gen.c:4:1: warning: unused", "Warning /tmp/out/gen.c:4 unused"),
            ("<command-line>: warning: A redefined", "Warning <command-line>: A redefined"),
            ("mips-linux-gnu-ld: a.o: warning: mixed ABI", "Warning mips-linux-gnu-ld: a.o: mixed ABI"),
            (
                "ld: a.o: in function `f':\na.c:(.text+0x5): warning: unsafe",
                "Warning a.c:(.text+0x5): unsafe",
            ),
            ("ld: lib/a.c:8: warning: unsafe", "Warning lib/a.c:8 unsafe"),
            (
                "ld: warning: a.o: no stack note\nld: NOTE: This is deprecated",
                "Warning ld: a.o: no stack note",
            ),
            ("ld: dot moved backwards before `.a'", "Error ld: dot moved backwards before `.a'"),
            ("objcopy: stAb12Cd: warning: empty segment", "Warning objcopy: stAb12Cd: empty segment"),
            (
                "ld: .tmp_vmlinux1: warning: gap\nld: .tmp_vmlinux2: warning: gap",
                "Warning ld: .tmp_vmlinux1: gap",
            ),
            ("a.S:7: Error: no such instruction", "Error a.S:7 no such instruction"),
            (
                "Warning: lib/a.c:9 parameter 'b' not described",
                "Warning lib/a.c:9 parameter 'b' not described",
            ),
            ("a.c:12 probe() warn: missing unwind", "Warning a.c:12 probe() warn: missing unwind"),
            ("lib/Kconfig:4:warning: defaults differ", "Warning lib/Kconfig:4 defaults differ"),
            ("lib/Kconfig:4: syntax error", "Error lib/Kconfig:4 syntax error"),
            ("WARNING: unmet direct dependencies for A", "Warning unmet direct dependencies for A"),
            ("a.o: warning: objtool: f+0x1a: unreachable", "Warning a.o: objtool: f+0x1a: unreachable"),
            ("ERROR: modpost: \"f\" [a.ko] undefined!", "Error modpost: \"f\" [a.ko] undefined!"),
            (
                "a.dts:5.3-9.4: Warning (unit_address): /x: no reg",
                "Warning a.dts:5 (unit_address): /x: no reg",
            ),
            ("Error: a.dts:5.3-4 syntax error", "Error a.dts:5 syntax error"),
            ("a.dtb: uart@1: 'reg' is required", "Warning a.dtb: uart@1: 'reg' is required"),
            (
                "a.c:(.text+0x5): undefined reference to `f'",
                "Error a.c:(.text+0x5): undefined reference to `f'",
            ),
            ("ld: lib/a.c:8: undefined reference to `f'", "Error lib/a.c:8 undefined reference to `f'"),
            (
                "ld.lld: error: undefined symbol: f\n>>> referenced by a.c:8 (lib/a.c:8)",
                "Error lib/a.c:8 ld.lld: undefined symbol: f",
            ),
            (
                "error[E0425]: no value `x`\n --> rust/a.rs:2:5\n  |\n2 | x\n\nerror: aborting due to 1 error",
                "Error rust/a.rs:2 [E0425]: no value `x`",
            ),
            (
                "lib/Makefile:3: *** missing separator.  Stop.",
                "Error lib/Makefile:3 *** missing separator.  Stop.",
            ),
            (
                "make[3]: *** No rule to make target 'a.o'.  Stop.",
                "Error *** No rule to make target 'a.o'.  Stop.",
            ),
        ] {
            assert_eq!(read(line), [expected]);
        }
    }

    #[test]
    fn context_and_echoes_are_no_diagnostics() {
        let output = "In file included from a.h:1,\n                 from a.c:2:\na.c: In function 'f':\n  CC      a.o\n\
                      make[2]: *** [Makefile.build:229: a.o] Error 1\nKernel: arch/x86/boot/bzImage is ready  (#1)\n\
                      a.c:3:1: note: declared here\n{standard input}: Assembler messages:\n*** Default configuration is based on 'x86_64_defconfig'";
        assert_eq!(read(output), [""; 0]);
    }

    #[test]
    fn a_macro_or_an_inlined_function_is_blamed_where_it_is_used() {
        let of_macro = "levels.h:5:25: warning: format\n    5 | #define SOH\nprintk.h:4:1: note: in expansion of macro 'SOH'\n\
                        a.c:30:2: note: in expansion of macro 'pr_info'\n";
        assert_eq!(
            read(&[of_macro, of_macro, &of_macro.replace("30", "31")].concat()),
            ["Warning a.c:30 format", "Warning a.c:31 format"]
        );
        let inlined = "In function 'copy',\n    inlined from 'g' at a.h:2:3,\n    inlined from 'f' at a.c:9:2:\nstring.h:5:1: warning: overflow";
        assert_eq!(read(inlined), ["Warning a.c:9 overflow"]);
    }

    #[test]
    fn the_details_of_sparse_stay_with_their_warning() {
        let output = "a.c:3:9: warning: incorrect type\na.c:3:9:    expected int\na.c:3:9:    got __le32";
        let [one] = &find(output.as_bytes())[..] else { panic!() };
        assert_eq!(one.text, output);
    }
}
