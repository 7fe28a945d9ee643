//! The *stamps*: the variables by which Kbuild tells every command the kernel's version and the time of the build.
//!
//! Few scripts read them, and the others should not run again when they change. This module says, from a script's
//! text and the programs that it starts, whether it could read one. Whatever it does not know could.

use bstr::ByteSlice;

use crate::shell::programs;

/// The stamp that make is given as an argument, and so also has in [`ARGUMENT_LISTS`].
pub const SUFFIX: &str = "LOCALVERSION";

/// The variables in which make hands its arguments on.
pub const ARGUMENT_LISTS: [&str; 2] = ["MAKEFLAGS", "MAKEOVERRIDES"];

const STAMPS: [&str; 9] = [
    "VERSION",
    "PATCHLEVEL",
    "SUBLEVEL",
    "KERNELRELEASE",
    "KERNELVERSION",
    "MODLIB",
    "INSTALL_DTBS_PATH",
    "KBUILD_BUILD_TIMESTAMP",
    "KBUILD_BUILD_VERSION",
];

/// Installed programs that read variables only by fixed names, none of which is a stamp. Those of
/// [`programs::may_run_narrowed`] come on top.
#[rustfmt::skip]
const INDIFFERENT: [&str; 34] = [
    "bc", "bzip2", "comm", "cpio", "dd", "diff", "du", "find", "fold", "gawk", "gzip", "join", "ls", "lz4", "lzma",
    "lzop", "mawk", "md5sum", "mktemp", "od", "paste", "pkg-config", "pkgconf", "readlink", "realpath", "rmdir",
    "seq", "sha1sum", "sha256sum", "sleep", "stat", "truncate", "xz", "zstd",
];

/// The words with which a shell or awk reaches a variable whose name is not in its text.
const INDIRECTIONS: [&str; 6] = ["eval", "declare", "typeset", "compgen", "ENVIRON", "SYMTAB"];

pub fn is_stamp(name: &[u8]) -> bool {
    STAMPS.iter().any(|stamp| stamp.as_bytes() == name)
}

/// Says whether the variable `name` is a stamp, or may hold one.
pub fn may_show_stamp(name: &[u8]) -> bool {
    is_stamp(name) || ARGUMENT_LISTS.iter().chain([&SUFFIX]).any(|known| known.as_bytes() == name)
}

/// Says whether the installed program at `path` reads no stamp, unless its arguments or its script tell it to.
pub fn is_indifferent(path: &[u8]) -> bool {
    let name = programs::name(path);
    programs::may_run_narrowed(path)
        || programs::is_known_shell(path)
        || INDIFFERENT.iter().any(|known| known.as_bytes() == name)
}

/// Says whether a file that `program` reads may be a script for it.
pub fn interprets(program: &[u8]) -> bool {
    programs::is_known_shell(program) || matches!(programs::name(program), b"awk" | b"gawk" | b"mawk")
}

/// Says whether an [indifferent](is_indifferent) program may read a stamp when it is started with `arguments`, of
/// which the first is its name.
pub fn may_be_read_by_arguments(arguments: &[Vec<u8>]) -> bool {
    let Some((program, rest)) = arguments.split_first() else { return true };
    if programs::is_compiler(program) {
        return rest.iter().any(|option| programs::is_escape(program, option));
    }
    let is_option = |word: &&Vec<u8>| word.starts_with(b"-") || word.starts_with(b"+");
    let options = || rest.iter().take_while(is_option);
    let takes_script_from_input = match programs::is_known_shell(program) {
        true => options().count() == rest.len() || options().any(|word| word.find_byteset("isoO").is_some()),
        false => {
            rest.iter().any(|word| word == b"-f-") || rest.windows(2).any(|pair| pair == [&b"-f"[..], b"-"])
        }
    };
    interprets(program) && (takes_script_from_input || rest.iter().any(|word| may_be_read_by_script(word)))
}

/// Says whether a shell or awk may read a stamp when it runs `text`.
pub fn may_be_read_by_script(text: &[u8]) -> bool {
    // A line of a here-document may look like a comment, and still has its variables expanded.
    let is_expanded =
        |line: &&[u8]| !line.trim_start().starts_with(b"#") || line.find_byteset("$`").is_some();
    has_other_interpreter(text)
        || text.lines().filter(is_expanded).any(|line| {
            let mut words = line.split(|&byte| !(byte.is_ascii_alphanumeric() || byte == b'_'));
            words
                .any(|word| may_show_stamp(word) || INDIRECTIONS.iter().any(|known| known.as_bytes() == word))
                || ["${!", "local -n"].iter().any(|part| line.contains_str(part))
                || lists_variables(line)
        })
}

/// Says whether the first line of `text` names a program other than an installed shell or awk.
fn has_other_interpreter(text: &[u8]) -> bool {
    let program = text.strip_prefix(b"#!").map(|rest| rest.fields().next().unwrap_or_default());
    program.is_some_and(|path| {
        !((path.starts_with(b"/bin/") || path.starts_with(b"/usr/bin/")) && interprets(path))
    })
}

/// Says whether a line has a `set` or an `export` that may be left without an operand, and then prints every variable.
fn lists_variables(line: &[u8]) -> bool {
    line.split(|byte| b";&|()<>`".contains(byte)).any(|command| {
        let mut words =
            command.fields().map(|word| word.trim_with(|letter| matches!(letter, '"' | '\''))).peekable();
        std::iter::from_fn(|| Some((words.next()?, words.peek().and_then(|next| next.first().copied())))).any(
            |(word, next)| match (word, next) {
                (b"set", Some(b'-' | b'+')) => false,
                (b"set" | b"export", next) => {
                    !next.is_some_and(|byte| byte.is_ascii_alphabetic() || byte == b'_')
                }
                _ => false,
            },
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_script_that_names_a_stamp_or_can_reach_any_variable_may_read_one() {
        for text in [
            "echo $KERNELRELEASE",
            "echo $((SUBLEVEL + 1))",
            "cat <<E\n# Linux $VERSION\nE",
            "eval echo \\$$1",
            "echo ${!name}",
            "set | sort",
            "x=$(export -p)",
            "sh -c 'set'",
            "set $maybe_empty",
            "set 2>&1",
            "#!/usr/bin/perl",
            "#! /usr/bin/env sh",
            "BEGIN { print ENVIRON[name] }",
        ] {
            assert!(may_be_read_by_script(text.as_bytes()), "{text}");
        }
        for text in [
            "#! /bin/sh -e",
            "set -e; export LC_ALL=C; set -- $1",
            "# The VERSION is not set\necho $GCC_VERSION",
            "objcopy --set-section-flags x .vmlinux.export.o",
        ] {
            assert!(!may_be_read_by_script(text.as_bytes()), "{text}");
        }
    }

    #[test]
    fn a_script_that_cannot_be_seen_may_read_one() {
        let may_read =
            |line: &str| may_be_read_by_arguments(&Vec::from_iter(line.split(' ').map(Into::into)));
        for line in ["sh", "/bin/bash -e", "sh -s x", "awk -f - data", "sh -c $VERSION", "gcc -specs=x"] {
            assert!(may_read(line), "{line}");
        }
        for line in ["sh -e script -s", "awk -f script", "grep VERSION Makefile", "gcc -c a.c"] {
            assert!(!may_read(line), "{line}");
        }
    }
}
