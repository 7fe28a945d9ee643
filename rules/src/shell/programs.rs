//! The programs of which it is known what they can learn: which variables they read, and whether they look at
//! the mode and the time of a file. Any program that is not listed here is assumed to learn everything.
//!
//! `tests/e2e/exact/known_programs.rs` runs each entry, and checks the variables that it asks for against these lists.

use bstr::ByteSlice;

/// Toolchain programs, which may carry a target prefix and a version suffix.
pub const TOOLCHAIN: [&str; 19] = [
    "gcc", "cc", "g++", "c++", "cpp", "clang", "clang++", "as", "ld", "ld.bfd", "ld.gold", "ld.lld", "ar",
    "nm", "objcopy", "objdump", "strip", "readelf", "ranlib",
];

/// The other installed programs that recipes of Kbuild's start.
#[rustfmt::skip]
pub const UTILITIES: [&str; 37] = [
    "awk", "basename", "bison", "cat", "ccache", "chmod", "cmp", "cp", "cut", "dirname", "echo", "expr", "false",
    "flex", "getconf", "grep", "head", "install", "ln", "mkdir", "mv", "pahole", "printf", "pwd", "rm", "sed", "sort",
    "tail", "tee", "test", "touch", "tr", "true", "uname", "uniq", "wc", "xargs",
];

/// The programs that those start by themselves.
const HELPERS: [&str; 4] = ["cc1", "cc1plus", "collect2", "m4"];

/// The programs, among all the above, whose results may show the mode or the time of a file that they are given.
const ATTRIBUTE_READERS: [&str; 12] =
    ["ar", "ccache", "chmod", "cp", "install", "ln", "mv", "objcopy", "ranlib", "strip", "test", "touch"];

/// Programs that Kbuild builds, by the end of their paths. Each tree has its own version of them, so the
/// variables that they read are found in their binaries.
const KBUILD_TOOLS: [&str; 9] = [
    "/fixdep",
    "objtool/objtool",
    "genksyms/genksyms",
    "gendwarfksyms/gendwarfksyms",
    "scripts/kallsyms",
    "scripts/recordmcount",
    "scripts/unifdef",
    "mod/modpost",
    "resolve_btfids/resolve_btfids",
];

/// The shells whose syntax `script.rs` parses, by the names of their files.
const SHELLS: [&str; 3] = ["sh", "dash", "bash"];

const BUILTINS: [&str; 12] =
    [":", "[", "cd", "echo", "exit", "false", "kill", "printf", "pwd", "test", "true", "wait"];

/// The variables that the installed programs, the shells and the dynamic loader read.
#[rustfmt::skip]
const VARIABLES: &[&str] = &[
    "PATH", "HOME", "PWD", "CDPATH", "TMPDIR", "TMP", "TEMP", "TZ", "LANG", "LANGUAGE", "POSIXLY_CORRECT",
    "SOURCE_DATE_EPOCH", "CPATH", "C_INCLUDE_PATH", "CPLUS_INCLUDE_PATH", "LIBRARY_PATH", "COMPILER_PATH",
    "DEPENDENCIES_OUTPUT", "SUNPRO_DEPENDENCIES", "DEB_BUILD_OPTIONS", "GNUTARGET", "LDEMULATION", "M4",
    "M4PATH", "AWKPATH", "VERSION_CONTROL", "SIMPLE_BACKUP_SUFFIX", "GLIBC_TUNABLES", "LLVM_OBJCOPY",
    "OBJTOOL_ARGS", "OBJTOOL_VERBOSE",
    "SHELLOPTS", "BASHOPTS", "PS4", "GLOBIGNORE", "EXECIGNORE", "POSIX_PEDANTIC", "_POSIX2_VERSION", "QUOTING_STYLE", "COLUMNS",
    "TERM", "NO_COLOR", "TERM_URLS", "LOCPATH", "NLSPATH", "GCONV_PATH", "OUTPUT_CHARSET", "TZDIR", "OMP_NUM_THREADS",
    "OMP_THREAD_LIMIT", "OBJC_INCLUDE_PATH", "OBJCPLUS_INCLUDE_PATH", "LPATH", "NON_POSIX_SCANNER", "AWKLIBPATH",
    "FORCE_CLANG_DIAGNOSTICS_CRASH", "RC_DEBUG_OPTIONS", "AS_SECURE_LOG_FILE", "DEBUGINFOD_URLS", "LIBCTF_DEBUG",
    "BINUTILS_ROOT", "ROCM_PATH", "TEMPDIR", "COLS",
    "LD_ASSUME_KERNEL", "LD_AUDIT", "LD_BIND_NOT", "LD_BIND_NOW", "LD_DEBUG", "LD_DEBUG_OUTPUT", "LD_DYNAMIC_WEAK",
    "LD_HWCAP_MASK", "LD_LIBRARY_PATH", "LD_ORIGIN_PATH", "LD_POINTER_GUARD", "LD_PREFER_MAP_32BIT_EXEC", "LD_PRELOAD",
    "LD_PROFILE", "LD_PROFILE_OUTPUT", "LD_RUN_PATH", "LD_SHOW_AUXV", "LD_STATS", "LD_TRACE_LOADED_OBJECTS",
    "LD_TRACE_PRELINKING", "LD_USE_LOAD_BIAS", "LD_VERBOSE", "LD_WARN",
];
#[rustfmt::skip]
const VARIABLE_PREFIXES: &[&str] = &[
    "LC_", "MALLOC_", "GCC_", "COLLECT_", "CCC_", "CC_PRINT", "CLANG_CONFIG", "CLANG_NO", "LLD_",
    "CCACHE_", "BISON_", "GREP_", "BASH_", "MAWK", "GAWK", "CC_LOG_", "LLVM_DISABLE_", "LLVM_OVERRIDE_",
    "I_MPI_", "XDG_", "GNU_FINDUTILS_", "__GNU_FINDUTILS_",
];

/// What a program can learn of a file's attributes, beyond whether the file is executable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sight {
    Nothing,
    /// The program is a shell, whose `test` sees the set-id and sticky bits and compares times.
    SpecialBits,
    Everything,
}

/// Says what the program of this name can learn of a file's attributes.
pub fn sight(program: &[u8]) -> Sight {
    let is_kbuild_tool = || {
        KBUILD_TOOLS.iter().any(|path| path.rsplit('/').next().is_some_and(|last| last.as_bytes() == program))
    };
    match name(program) {
        // make compares times too, but a replay checks those by itself.
        b"make" | b"gmake" => Sight::Nothing,
        name if is_among(name, &ATTRIBUTE_READERS) => Sight::Everything,
        name if is_among(name, &SHELLS) => Sight::SpecialBits,
        name if is_installed_tool(name) || is_among(name, &HELPERS) || is_kbuild_tool() => Sight::Nothing,
        _ => Sight::Everything,
    }
}

/// Says whether the program of this name may learn how many links a file has. An archive has no place for that.
pub fn may_count_links(program: &[u8]) -> bool {
    sight(program) == Sight::Everything && name(program) != b"ar"
}

/// Says whether a command that was given only some variables may execute the file `path`.
pub fn may_run_narrowed(path: &[u8]) -> bool {
    is_installed_tool(path) || is_among(name(path), &HELPERS) || is_kbuild_tool(path)
}

/// Says whether a variable makes a known program run code that is not its own.
pub fn loads_code(variable: &[u8]) -> bool {
    is_among(variable, &["BASH_ENV", "LD_PRELOAD", "LD_AUDIT", "LD_LIBRARY_PATH", "CCC_OVERRIDE_OPTIONS"])
        || variable.starts_with(b"BASH_FUNC_")
}

pub fn is_known_shell(path: &[u8]) -> bool {
    is_among(name(path), &SHELLS)
}

/// Says whether a program only caches or distributes the compiler that it is given, which is kbh's own work.
pub fn is_compiler_cache(path: &[u8]) -> bool {
    is_among(name(path), &["ccache", "sccache", "distcc", "icecc"])
}

/// Says whether Clang looks at `path` in every run, in search of a sysroot or of libraries for graphics cards.
pub fn is_probed_by_compilers(path: &[u8]) -> bool {
    path == b"/include" || path == b"/opt" || path.starts_with(b"/opt/rocm")
}

fn is_among(name: &[u8], names: &[&str]) -> bool {
    names.iter().any(|known| known.as_bytes() == name)
}

pub(crate) fn is_builtin(word: &[u8]) -> bool {
    is_among(word, &BUILTINS)
}

pub(crate) fn is_kbuild_tool(word: &[u8]) -> bool {
    KBUILD_TOOLS.iter().any(|path| word.ends_with(path.as_bytes()))
}

pub(crate) fn is_installed_tool(word: &[u8]) -> bool {
    let name = name(word);
    is_among(name, &TOOLCHAIN) || is_among(name, &UTILITIES)
}

/// Says whether a program may take random numbers whenever it runs, for the names of scratch files or to seed hash
/// tables. These run too often to be tried twice.
pub(crate) fn is_casually_random(program: &[u8]) -> bool {
    let others = ["cc1", "lto", "lld", "llvm", "perl", "rust", "bindgen"];
    is_among(name(program), &TOOLCHAIN) || others.iter().any(|start| program.starts_with(start.as_bytes()))
}

pub(crate) fn is_compiler(word: &[u8]) -> bool {
    matches!(name(word), b"gcc" | b"cc" | b"g++" | b"c++" | b"cpp" | b"clang" | b"clang++")
}

/// Says whether `option` lets a known program run other code inside its own process, or ask for any variable.
/// Another program that it starts is seen by the tracer, and need not be foreseen here.
pub(crate) fn is_escape(program: &[u8], option: &[u8]) -> bool {
    let starts = |prefixes: &[&str]| prefixes.iter().any(|prefix| option.starts_with(prefix.as_bytes()));
    let is_plugin =
        || option.starts_with(b"-") && (option.contains_str("plugin") || option.ends_with(b"-load"));
    match name(program) {
        b"awk" => {
            starts(&["-f", "-E", "-i", "-l", "-W", "--"])
                || ["ENVIRON", "system", "|", "@", "SYMTAB"].iter().any(|part| option.contains_str(part))
        }
        b"cd" => option == b"-",
        b"test" | b"[" => is_among(option, &["-v", "-R", "-u", "-g", "-k", "-nt", "-ot", "-N"]),
        b"printf" => option == b"-v",
        name if is_compiler(name) => {
            starts(&["-B", "-wrapper", "-specs", "--specs", "--config", "@"]) || is_plugin()
        }
        name => is_among(name, &TOOLCHAIN) && is_plugin(),
    }
}

/// Says whether one of the installed programs, a shell or the loader may read the variable `name`.
pub fn read_variable(name: &[u8]) -> bool {
    is_among(name, VARIABLES) || VARIABLE_PREFIXES.iter().any(|prefix| name.starts_with(prefix.as_bytes()))
}

/// Returns the last component of a path. For a toolchain program, that is without its prefix and its version.
pub(crate) fn name(word: &[u8]) -> &[u8] {
    let base = word.rsplit(|&byte| byte == b'/').next().unwrap_or(word);
    let is_version = |part: &&[u8]| part.iter().all(|byte| byte.is_ascii_digit() || *byte == b'.');
    let core = base.rsplit(|&byte| byte == b'-').find(|part| !is_version(part)).unwrap_or(base);
    if is_among(core, &TOOLCHAIN) { core } else { base }
}
