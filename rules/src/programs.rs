//! The programs whose use of the environment is known.

use bstr::ByteSlice;

/// Toolchain programs, which may carry a target prefix and a version suffix.
const TOOLCHAIN: [&str; 19] = [
    "gcc", "cc", "g++", "c++", "cpp", "clang", "clang++", "as", "ld", "ld.bfd", "ld.gold", "ld.lld", "ar",
    "nm", "objcopy", "objdump", "strip", "readelf", "ranlib",
];

const UTILITIES: [&str; 31] = [
    "awk", "basename", "bison", "cat", "ccache", "chmod", "cmp", "cp", "cut", "dirname", "expr", "flex",
    "getconf", "grep", "head", "install", "ln", "mkdir", "mv", "pahole", "rm", "sed", "sort", "tail", "tee",
    "touch", "tr", "uname", "uniq", "wc", "xargs",
];

/// Programs that Kbuild builds, by the end of their paths.
const KBUILD_TOOLS: [&str; 8] = [
    "/fixdep",
    "objtool/objtool",
    "genksyms/genksyms",
    "scripts/kallsyms",
    "scripts/recordmcount",
    "scripts/unifdef",
    "mod/modpost",
    "resolve_btfids/resolve_btfids",
];

const BUILTINS: [&str; 12] =
    [":", "[", "cd", "echo", "exit", "false", "kill", "printf", "pwd", "test", "true", "wait"];

/// The variables that those programs, the shell and the dynamic loader read.
#[rustfmt::skip]
const VARIABLES: &[&str] = &[
    "PATH", "HOME", "PWD", "CDPATH", "TMPDIR", "TMP", "TEMP", "TZ", "LANG", "LANGUAGE", "POSIXLY_CORRECT",
    "SOURCE_DATE_EPOCH", "CPATH", "C_INCLUDE_PATH", "CPLUS_INCLUDE_PATH", "LIBRARY_PATH", "COMPILER_PATH",
    "DEPENDENCIES_OUTPUT", "SUNPRO_DEPENDENCIES", "DEB_BUILD_OPTIONS", "GNUTARGET", "LDEMULATION", "M4",
    "M4PATH", "AWKPATH", "VERSION_CONTROL", "SIMPLE_BACKUP_SUFFIX", "GLIBC_TUNABLES", "LLVM_OBJCOPY",
    "OBJTOOL_ARGS", "OBJTOOL_VERBOSE",
];
#[rustfmt::skip]
const VARIABLE_PREFIXES: &[&str] = &[
    "LC_", "LD_", "MALLOC_", "GCC_", "COLLECT_", "CCC_", "CC_PRINT", "CLANG_CONFIG", "CLANG_NO", "LLD_",
    "CCACHE_", "BISON_", "GREP_",
];

pub(crate) fn is_builtin(word: &[u8]) -> bool {
    BUILTINS.iter().any(|name| name.as_bytes() == word)
}

pub(crate) fn is_kbuild_tool(word: &[u8]) -> bool {
    KBUILD_TOOLS.iter().any(|path| word.ends_with(path.as_bytes()))
}

pub(crate) fn is_installed_tool(word: &[u8]) -> bool {
    let name = name(word);
    TOOLCHAIN.iter().chain(&UTILITIES).any(|known| known.as_bytes() == name)
}

/// Whether a program takes random bytes only for the names of scratch files, or to seed hash tables.
pub(crate) fn is_casually_random(program: &[u8]) -> bool {
    let others = ["cc1", "lto", "lld", "llvm", "perl", "python", "ruby", "rust", "bindgen"];
    TOOLCHAIN.iter().any(|known| known.as_bytes() == name(program))
        || others.iter().any(|start| program.starts_with(start.as_bytes()))
}

pub(crate) fn is_compiler(word: &[u8]) -> bool {
    matches!(name(word), b"gcc" | b"cc" | b"g++" | b"c++" | b"cpp" | b"clang" | b"clang++")
}

/// Whether `option` turns a known program into a way to start, or to ask for, anything.
pub(crate) fn is_escape(program: &[u8], option: &[u8]) -> bool {
    let starts = |prefixes: &[&str]| prefixes.iter().any(|prefix| option.starts_with(prefix.as_bytes()));
    match name(program) {
        b"awk" => starts(&["-f"]) || ["ENVIRON", "system", "|"].iter().any(|part| option.contains_str(part)),
        _ => is_compiler(program) && starts(&["-B", "-wrapper", "-specs", "--specs"]),
    }
}

pub(crate) fn read_variable(name: &[u8]) -> bool {
    VARIABLES.iter().any(|known| known.as_bytes() == name)
        || VARIABLE_PREFIXES.iter().any(|prefix| name.starts_with(prefix.as_bytes()))
}

/// The last component of a path; for a toolchain program, without its prefix and version.
pub(crate) fn name(word: &[u8]) -> &[u8] {
    let base = word.rsplit_str("/").next().unwrap_or(word);
    let is_version = |part: &&[u8]| part.iter().all(|byte| byte.is_ascii_digit() || *byte == b'.');
    let core = base.rsplit_str("-").find(|part| !is_version(part)).unwrap_or(base);
    if TOOLCHAIN.iter().any(|known| known.as_bytes() == core) { core } else { base }
}
