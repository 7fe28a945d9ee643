//! Kbuild's conventions for trees, and for what it prints.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;

pub use crate::tree::not_source::{STATE_FOLDER, is_kbhs_directory, is_version_control};
use crate::{Assignment, Merged, Problem, Variables};

/// The file in an object tree that holds the kernel's release, as `uname -r` will print it.
pub const RELEASE_FILE: &str = "include/config/kernel.release";
const OWN_RULES: &str = "scripts/Makefile.build";

/// Returns the path of the file in which Kbuild notes the command that has made `target`.
pub fn command_file_of(target: &[u8]) -> Vec<u8> {
    let (directory, name) = target.split_at(target.rfind_byte(b'/').map_or(0, |slash| slash + 1));
    [directory, b".", name, b".cmd"].concat()
}

/// The reverse of [`command_file_of`]. Returns `None` if `path` is not named like a command file.
pub fn target_of_command_file(path: &[u8]) -> Option<Vec<u8>> {
    let (directory, name) = path.split_at(path.rfind_byte(b'/').map_or(0, |slash| slash + 1));
    Some([directory, name.strip_suffix(b".cmd")?.strip_prefix(b".")?].concat())
}

/// Says whether a command file that begins with `text` notes a command, and is no stub beside a prebuilt object.
pub fn notes_command(text: &[u8]) -> bool {
    text.lines().any(|line| {
        (line.starts_with(b"savedcmd_") || line.starts_with(b"cmd_")) && line.contains_str(" := ")
    })
}

/// Says whether `path` is named like the file in which the compiler lists what it has read, for fixdep.
pub fn is_dependency_file(path: &[u8]) -> bool {
    path.rsplit_str("/").next().is_some_and(|name| name.starts_with(b".") && name.ends_with(b".d"))
}

/// Says whether the object tree's `path`, of this `size`, is one of the files by whose times Kconfig tells make which
/// symbols have changed. Command files look for those of all symbols, and a clean build has no use for any.
pub fn is_symbol_stamp(path: &[u8], size: u64) -> bool {
    path.starts_with(b"include/config/") && size == 0
}

/// Lists the paths in the source tree `top` by which Kbuild would find that it is not clean, and refuse `O=`.
pub fn signs_of_build(top: &Path) -> Vec<PathBuf> {
    let architectures = std::fs::read_dir(top.join("arch")).into_iter().flatten().flatten();
    let all = signs_in(architectures.map(|entry| Path::new("arch").join(entry.file_name())));
    let is_kernel = ["Kconfig", "Kbuild"].iter().any(|name| top.join(name).exists());
    all.filter(|path| is_kernel && top.join(path).exists()).collect()
}

fn signs_in(architectures: impl Iterator<Item = PathBuf>) -> impl Iterator<Item = PathBuf> {
    let generated = architectures.map(|arch| arch.join("include/generated"));
    [".config".into(), "include/config".into()].into_iter().chain(generated)
}

fn is_kernel(tree: &Merged) -> bool {
    tree.exists("Kconfig") || tree.exists("Kbuild")
}

/// Says whether the tree has Kbuild's targets and variables, and does not merely honour `O=`.
pub fn is_kbuild(tree: &Merged) -> bool {
    has_own_rules(tree) || top_makefile(tree).contains_str("KBUILD_VERBOSE")
}

/// Returns the text of the top Makefile, which is empty if that cannot be read.
pub fn top_makefile(tree: &Merged) -> Vec<u8> {
    tree.read(Path::new("Makefile")).ok().flatten().unwrap_or_default().0
}

/// Says whether a host directory is the top of a tree that Kbuild builds.
pub fn is_kbuild_folder(directory: &Path) -> bool {
    let has_word =
        || std::fs::read(directory.join("Makefile")).is_ok_and(|text| text.contains_str("KBUILD_VERBOSE"));
    // Buildroot borrows the word, and is known by the name of its top Kconfig file.
    rewrites_recipes(directory) || !directory.join("Config.in").exists() && has_word()
}

/// The variables that name an external module's directory. The first that is given counts.
pub const MODULE_VARIABLES: [&str; 2] = ["M", "KBUILD_EXTMOD"];

/// Turns `SUBDIRS=` into `M=`, if the top Makefile in `source` still takes that older spelling.
pub fn respell_module_variable(variables: &mut Variables, source: &Path) {
    let Some(directory) = variables.get("SUBDIRS") else { return };
    if std::fs::read(source.join("Makefile")).is_ok_and(|text| text.contains_str("$(SUBDIRS)")) {
        variables.take(|assignment| assignment.name == "SUBDIRS");
        if MODULE_VARIABLES.iter().all(|name| variables.get(name).is_none()) {
            variables.push(Assignment::new("M", directory));
        }
    }
}

/// Says whether the tree in `directory` has Kbuild's own rules, which write every recipe differently under `make -s`.
pub fn rewrites_recipes(directory: &Path) -> bool {
    directory.join(OWN_RULES).exists()
}

/// Like [`rewrites_recipes`], for a merged tree.
pub fn has_own_rules(tree: &Merged) -> bool {
    tree.exists(OWN_RULES)
}

/// Says whether a host directory holds a kernel's sources, its object tree or its headers.
pub(crate) fn is_kernel_directory(directory: &Path) -> bool {
    rewrites_recipes(directory) && directory.join("Kconfig").exists() || is_prepared(directory)
}

/// Says whether a host directory has the generated headers that modules are built against.
pub fn is_prepared(directory: &Path) -> bool {
    directory.join(crate::compiler::symbols::HEADER).exists() && directory.join("Makefile").exists()
}

/// Says whether a host directory has files that Kbuild takes for the sign of a build.
pub fn has_been_built(directory: &Path) -> bool {
    directory.join("include/config").is_dir()
}

/// Returns the source tree that the `Makefile` of an object tree, or of a package of headers, leads to.
pub fn source_behind(directory: &Path) -> Option<PathBuf> {
    // A stub has only a few lines.
    let stub = crate::input::limits::read(&directory.join("Makefile"), 4096).ok()?;
    let included = stub
        .lines()
        .find_map(|line| line.strip_prefix(b"include ")?.trim_ascii().strip_suffix(b"/Makefile"))?;
    Some(directory.join(OsStr::from_bytes(&included.replace("\\ ", " "))))
        .filter(|source| is_kbuild_folder(source))
}

/// The files by which Kbuild marks an object tree as one. A source tree has files of its own under two of the names.
pub const OBJECT_TREE_MARKS: [&str; 3] = ["Makefile", "source", ".gitignore"];

/// A line for the stub `Makefile` of a kernel that was built with shadows, which plain make cannot see.
pub const SHADOW_WARNING: &str = "$(if $(sub_make_done),,$(warning kbh built this kernel with shadows or patches, \
                                  which plain make does not see; use `kbh make`))\n";

/// The same for a kernel that was built from a git revision, which need not be the one that is checked out.
pub const REVISION_WARNING: &str = "$(if $(sub_make_done),,$(warning kbh built this kernel from a git revision, \
                                    and plain make sees only the checkout; use `kbh build`))\n";

/// Says whether a line on standard output is one that Kbuild or make leaves out under `make -s`.
pub fn is_silenced(line: &[u8]) -> bool {
    let notices =
        ["Kernel: ", "# configuration written to ", "# No change to ", "Setup is ", "System is ", "CRC "];
    let is_idle = line.starts_with(b"make")
        && (line.contains_str("Nothing to be done") || line.contains_str("is up to date"));
    is_progress_line(line)
        || is_idle
        || line == b"#\n"
        || notices.iter().any(|notice| line.starts_with_str(notice))
}

pub(crate) fn has_makefile(tree: &Merged) -> bool {
    ["Makefile", "makefile", "GNUmakefile"].iter().any(|name| tree.exists(name))
}

/// Refuses a tree that `make O=` could not build.
pub fn check_source(tree: &Merged) -> Result<(), Problem> {
    let base = tree.source().display();
    if !has_makefile(tree) {
        return Err(Problem::new(
            format_args!("{base} is not a source tree"),
            "it has no Makefile, and no Makefile.in",
            "run kbh at the top of a kernel tree, or name one with -C DIR",
        ));
    }
    let mut litter = signs_in(tree.base_children(Path::new("arch")).into_iter());
    match litter.find(|path| is_kernel(tree) && tree.exists(path)) {
        Some(path) if tree.base_node(&path).is_none() => Err(Problem::new(
            format_args!("a shadow tree holds {}", path.display()),
            "Kbuild takes that for a sign of an in-tree build, and stops",
            "move it out of the shadow; a configuration is given with --config FILE",
        )),
        Some(path) => Err(Problem::new(
            format_args!("the source tree {base} is not clean"),
            format_args!(
                "it holds {}, left by an in-tree make, and Kbuild would use such files",
                path.display()
            ),
            "copy its .config elsewhere, run `make mrproper` in it, then pass the copy with --config",
        )),
        None => Ok(()),
    }
}

/// Whether building `targets` is sure to fail without a `.config`.
pub fn needs_config(tree: &Merged, has_targets: bool) -> bool {
    !has_targets && tree.exists("Kconfig") && tree.exists("scripts/kconfig")
}

/// Kbuild writes a stub `Makefile` that leads to `/src`, which exists only in the view. Returns the stub that leads to
/// `base` instead.
pub fn stub_makefile_for(stub: &[u8], base: &Path) -> Option<Vec<u8>> {
    let base = as_make_text(base).replace(" ", "\\ ");
    let relocate = |word: &[u8]| match word.strip_prefix(b"/src") {
        Some(rest @ ([] | [b'/' | b' ' | b'\n', ..])) => [&base, rest].concat(),
        _ => word.to_vec(),
    };
    let is_stub = stub.starts_with(b"# Automatically generated by /src/");
    is_stub.then(|| stub.split_inclusive(u8::is_ascii_whitespace).flat_map(relocate).collect())
}

/// Since Linux 6.13 the stub also sets variables to directories of `/obj`. Returns the stub that names the same
/// directories under `objects`.
pub fn stub_makefile_in(stub: &[u8], objects: &Path) -> Vec<u8> {
    let relocate = |line: &[u8]| match line.split_once_str(" = /obj") {
        Some((name, rest @ [b'/' | b'\n', ..])) => [name, b" = ", &as_make_text(objects), rest].concat(),
        _ => line.to_vec(),
    };
    stub.lines_with_terminator().flat_map(relocate).collect()
}

fn as_make_text(path: &Path) -> Vec<u8> {
    path.as_os_str().as_bytes().replace("\n", " ").replace("$", "$$").replace("#", "\\#")
}

/// Whether a line is one of Kbuild's short ones, such as `  CC [M]  lib/crc8.o`.
pub fn is_progress_line(line: &[u8]) -> bool {
    let mut words =
        line.strip_prefix(b"  ").filter(|rest| !rest.starts_with(b" ")).unwrap_or_default().fields();
    let is_tag =
        |word: &[u8]| word.iter().all(|b| b.is_ascii_uppercase() || b.is_ascii_digit() || b"._".contains(b));
    words.next().is_some_and(is_tag) && (1..=3).contains(&words.count())
}

/// Returns a recipe as `V=1` shows it. That is without what Kbuild wraps around it to announce it, to
/// clean up after a signal, and to note its command line.
pub fn unwrapped(recipe: &[u8]) -> &[u8] {
    let Some(rest) = recipe.strip_prefix(b"set -e;") else { return recipe };
    let rest = rest.split_once_str("$$' PIPE;").map_or(rest, |(_, after)| after);
    let notes = ["; scripts/basic/fixdep ", "; printf '%s\\n' 'savedcmd_", "; printf '%s\\n' 'cmd_"];
    rest[..notes.iter().filter_map(|note| rest.find(note)).min().unwrap_or(rest.len())].trim_ascii()
}

/// Returns the Debian package of a program that kernel builds are known to need.
pub fn package_of(program: &str) -> Option<String> {
    let package = match program.rsplit_once('-') {
        Some((target, "gcc")) if target.contains("-linux-") => return Some(format!("gcc-{target}")),
        Some((target, "ld" | "as" | "ar")) if target.contains("-linux-") => {
            return Some(format!("binutils-{target}"));
        }
        Some(("llvm", _)) => "llvm",
        _ => match program {
            "ld" | "as" | "ar" | "nm" | "objcopy" => "binutils",
            "cc" => "gcc",
            "ld.lld" => "lld",
            "xz" => "xz-utils",
            "depmod" => "kmod",
            "pahole" | "gcc" | "make" | "flex" | "bison" | "bc" | "clang" | "perl" | "cpio" | "rsync"
            | "openssl" | "python3" | "zstd" | "lz4" | "gawk" | "ccache" | "sparse" => program,
            _ => return None,
        },
    };
    Some(package.to_owned())
}

/// Says whether a directory has the files of a source directory, and lacks the `source` link of an object tree.
pub fn looks_like_source(directory: &Path) -> bool {
    let has = |name: &str| directory.join(name).symlink_metadata().is_ok();
    !has(STATE_FOLDER) && !has("source") && ["Makefile", "Kbuild", "Kconfig"].into_iter().any(has)
}
