//! What make must be asked for on an empty object tree, so that it does what it would do on a developer's
//! built one.

use bstr::{BString, ByteSlice};

use crate::kernel::kbuild;
use crate::{Assignment, Merged, Problem, Variables};

/// Targets that copy what a whole build has made, and build none of it.
const INSTALLERS: [&str; 6] =
    ["install", "zinstall", "modules_install", "modules_sign", "dtbs_install", "vdso_install"];

/// Targets that print one line, for a script to read.
const QUESTIONS: [&str; 3] = ["kernelrelease", "kernelversion", "image_name"];

/// Front ends of Kconfig that talk to the user, each with the target that only builds its program.
const DIALOGUES: [(&str, &str); 6] = [
    ("menuconfig", "build_menuconfig"),
    ("nconfig", "build_nconfig"),
    ("oldconfig", "build_config"),
    ("config", "build_config"),
    ("localmodconfig", "build_config"),
    ("localyesconfig", "build_config"),
];

/// Targets that look through what a whole build has made, and depend on none of it.
const INSPECTORS: [&str; 3] = ["checkstack", "export_report", "namespacecheck"];

/// Targets that index the sources for an editor.
const INDEXERS: [&str; 4] = ["tags", "TAGS", "cscope", "gtags"];

/// What a target does, where that decides how `kbh make` goes about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// It writes the configuration.
    Configure,
    /// It writes the configuration, and may ask the user about it.
    Dialogue,
    /// It removes outputs.
    Clean,
    /// It prints something, and makes nothing.
    Question,
    /// It needs what no sandbox has, which is given here.
    NeedsHost(&'static str),
    Build,
}

pub fn purpose(target: &[u8]) -> Purpose {
    let is = |names: &[&str]| is_among(target, names);
    if is(&["xconfig", "gconfig"]) {
        Purpose::NeedsHost("a display")
    } else if is(&["nsdeps", "rustfmt", "coccicheck"]) {
        Purpose::NeedsHost("to change the sources")
    } else if is(&["kselftest", "kselftest-run_tests"]) {
        Purpose::NeedsHost("the running kernel")
    } else if target.ends_with(b"-pkg") && !is_package(target) {
        Purpose::NeedsHost("git or a package builder of its own")
    } else if is(&["clean", "mrproper", "distclean"]) {
        Purpose::Clean
    } else if is(&QUESTIONS) || is(&["help", "listnewconfig", "helpnewconfig"]) {
        Purpose::Question
    } else if DIALOGUES.iter().any(|(name, _)| name.as_bytes() == target) {
        Purpose::Dialogue
    } else if is_named_as_config(target) && !is(&["savedefconfig", "testconfig"]) {
        Purpose::Configure
    } else {
        Purpose::Build
    }
}

/// Says whether a name has the form of a target that configures. One with a slash is a file below a `configs` directory,
/// such as Android's `vendor/board_defconfig`.
pub fn is_named_as_config(name: &[u8]) -> bool {
    name.ends_with(b"defconfig")
        || name.ends_with(b".config")
        || name.ends_with(b"config") && !name.contains(&b'/')
}

/// Says whether a target is what Kbuild calls a single target: one file that is made from a source, or one directory.
pub fn is_single(target: &[u8]) -> bool {
    [".o", ".i", ".s", ".lst", ".ll", ".rsi", ".ko", "/"]
        .iter()
        .any(|ending| target.ends_with(ending.as_bytes()))
}

/// Says whether a target packs the built kernel, and no sources.
pub fn is_package(target: &[u8]) -> bool {
    is_among(target, &["bindeb-pkg", "binrpm-pkg", "dir-pkg"])
        || target.starts_with(b"tar") && target.ends_with(b"-pkg")
}

/// Says whether a target writes its packages into the directory above the object tree.
pub fn writes_above(target: &[u8]) -> bool {
    target == b"bindeb-pkg"
}

/// Says whether a package has the headers for user space, which the target `headers` makes.
pub fn packs_headers(target: &[u8]) -> bool {
    target.starts_with(b"bin") && is_package(target)
}

/// Says whether a target hands the kernel to the distribution's `installkernel`.
pub fn installs_kernel(target: &[u8]) -> bool {
    is_among(target, &["install", "zinstall"])
}

/// Says whether a target makes sense only in an object tree that holds a kernel.
pub fn works_on_kernel(target: &[u8]) -> bool {
    is_among(target, &INSTALLERS) || is_among(target, &INSPECTORS) || is_package(target)
}

/// Says whether the kernel must be built before make is given `targets`, although they do not depend on it.
pub fn reads_built_tree(targets: &[BString], variables: &[BString]) -> bool {
    let lists_compiled = Variables::parse(variables).non_empty("COMPILED_SOURCE").is_some();
    targets.iter().any(|target| works_on_kernel(target) || lists_compiled && is_among(target, &INDEXERS))
}

/// Says whether what a target prints is its result, in which paths must be the user's.
pub fn is_report(target: &[u8]) -> bool {
    is_among(target, &INSPECTORS)
        || is_among(target, &["includecheck", "versioncheck", "headerdep", "run-command"])
}

/// If only some targets read the variable `name`, returns the test for those.
pub fn readers(name: &[u8]) -> Option<fn(&[u8]) -> bool> {
    let begins = |starts: &[&str]| starts.iter().any(|start| name.starts_with_str(start));
    if begins(&["INSTALL_", "INSTALLKERNEL", "MODLIB"]) {
        Some(|target| {
            target.contains_str("install") || target == b"modules_sign" || target.ends_with(b"-pkg")
        })
    } else if begins(&["KDEB_", "DEBEMAIL", "DEBFULLNAME", "DPKG_FLAGS", "RPMOPTS", "KBUILD_DEBARCH"]) {
        Some(|target| target.ends_with(b"-pkg"))
    } else if begins(&["COMPILED_SOURCE", "ALLSOURCE_ARCHS", "IGNORE_DIRS"]) {
        Some(|target| is_among(target, &INDEXERS))
    } else if begins(&["MINSTACKSIZE"]) {
        Some(|target| target == b"checkstack")
    } else if begins(&["LSMOD", "LMC_KEEP"]) {
        Some(reads_loaded_modules)
    } else if begins(&["MENUCONFIG_", "NCONFIG_"]) {
        Some(|target| is_among(target, &["menuconfig", "nconfig"]))
    } else {
        None
    }
}

/// Says whether a target configures for the modules that `lsmod` lists.
pub fn reads_loaded_modules(target: &[u8]) -> bool {
    is_among(target, &["localmodconfig", "localyesconfig"])
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Goals {
    /// The targets of an earlier run of make, if one is needed. The run for `targets` starts from its
    /// object tree.
    pub first: Option<Vec<BString>>,
    /// The external module is built by a run of its own after that, because `targets` only install it.
    pub builds_module: bool,
    pub targets: Vec<BString>,
    /// The `.ko` files that the user named. `targets` build all modules in their place, and must produce
    /// these.
    pub modules: Vec<BString>,
    /// The object tree is to hold nothing but what this build makes.
    pub is_whole: bool,
}

impl Goals {
    /// Works out the goals for the targets that the user has `given`. With `is_external`, they are those
    /// of a module outside the tree.
    pub fn new(tree: &Merged, config: &[u8], given: &[BString], is_external: bool) -> Self {
        let has = |names: &[&str]| given.iter().any(|target| is_among(target, names));
        let is_whole = !is_external
            && (given.is_empty() || has(&["all", "installable", "clean", "mrproper", "distclean"]));
        let mut goals = Self { targets: given.to_vec(), is_whole, ..Self::default() };
        if !kbuild::is_kbuild(tree) {
            return goals;
        }
        if !is_external && given == ["dtbs_install"] {
            return Self { first: Some(vec!["dtbs".into()]), ..goals };
        } else if is_external || has(&INSTALLERS) {
            return Self { first: Some(Vec::new()), builds_module: is_external && has(&INSTALLERS), ..goals };
        }
        if given == ["kernelrelease"] || given == ["image_name"] {
            // These targets read what Kconfig generates, but do not depend on it.
            goals.first = Some(vec!["syncconfig".into()]);
        }
        // modpost resolves a module's symbols against the kernel and the modules that it finds built.
        (goals.modules, goals.targets) = given.iter().cloned().partition(|target| target.ends_with(b".ko"));
        let is_set = |line: &str| config.lines().any(|other| other == line.as_bytes());
        let lacks_kernel =
            given == ["modules"] && is_set("CONFIG_MODULES=y") && !is_set("CONFIG_MODVERSIONS=y");
        if lacks_kernel || !goals.modules.is_empty() {
            goals.targets.retain(|target| !is_among(target, &["vmlinux", "modules"]));
            goals.targets.extend(["vmlinux".into(), "modules".into()]);
        }
        goals
    }
}

fn is_among(target: &[u8], names: &[&str]) -> bool {
    names.iter().any(|name| name.as_bytes() == target)
}

/// Whether a target that is given beside others has a part in the kernel, as `bzImage` has.
pub fn builds_kernel(target: &[u8]) -> bool {
    !target.ends_with(b"install") && !is_among(target, &INSTALLERS)
}

/// Whether nothing but the answer belongs on standard output.
pub fn is_question(targets: &[BString]) -> bool {
    matches!(targets, [target] if is_among(target, &QUESTIONS))
}

/// Whether only the targets that install read this variable.
pub fn is_for_installing(variable: &[u8]) -> bool {
    let names = ["INSTALL_HDR_PATH", "INSTALL_DTBS_PATH", "INSTALL_PATH", "MODLIB", "DEPMOD"];
    Assignment::parse(variable)
        .is_some_and(|given| given.name.starts_with(b"INSTALL_MOD_") || given.is_among(&names))
}

/// The target that builds the program behind the front end `name`, if the tree has one.
pub fn dialogue_program(tree: &Merged, name: &str) -> Option<&'static str> {
    let (_, target) = DIALOGUES.iter().find(|(known, _)| *known == name)?;
    tree.exists("scripts/kconfig").then_some(target)
}

/// Refuses the targets that cannot work in a build, and names the command that does their work.
pub fn check(tree: &Merged, targets: &[BString], variables: &[BString]) -> Result<(), Problem> {
    let has_place = Variables::parse(variables).get("INSTALL_PATH").is_some();
    for target in targets.iter().filter(|_| kbuild::is_kbuild(tree)) {
        let (why, help) = match &target[..] {
            b"menuconfig" | b"nconfig" => ("it needs a terminal", format!("run `kbh {target}`")),
            b"install" | b"zinstall" if !has_place => {
                ("the sandbox has no /boot", "run `kbh install --prefix DIR`".into())
            }
            _ => continue,
        };
        return Err(Problem::new(format_args!("{target} cannot be part of a build"), why, help));
    }
    Ok(())
}

/// Returns the words with which make compiles every directory of the kernel and its modules, and links nothing. They are
/// targets, and then variables.
pub fn objects_only(tree: &Merged) -> Result<[Vec<BString>; 2], Problem> {
    let makefile = tree.read("Makefile".as_ref())?.unwrap_or_default().0;
    // The top Makefile has one rule that all links wait for. Linux 6.1 has renamed it.
    let rules = [("$(build-dir):", "."), ("descend:", "descend")];
    let found = rules.iter().find(|(rule, _)| makefile.lines().any(|line| line.starts_with_str(rule)));
    let (_, target) = found.ok_or_else(|| {
        let why = "its Makefile has no target that stops before linking, as Linux has since 5.4";
        Problem::new(
            "--objects cannot be used on this tree",
            why,
            "drop --objects, and name the directories or objects as targets",
        )
    })?;
    Ok([vec![(*target).into()], vec!["KBUILD_MODULES=1".into()]])
}

/// Whether a variable changes only what Kbuild prints, and with that the text of every recipe.
pub fn is_verbosity(variable: &[u8]) -> bool {
    Assignment::parse(variable).is_some_and(|given| given.is_among(&["V", "KBUILD_VERBOSE"]))
}

/// A build that writes this file has made every module that the configuration has.
pub const MODULE_LIST: &str = "modules.order";

/// Says whether a file of the object tree is one that people boot, load or install, and not a step towards
/// one.
pub fn is_final(path: &[u8]) -> bool {
    let names =
        ["vmlinux", "System.map", ".config", "Module.symvers", MODULE_LIST, "include/config/kernel.release"];
    let in_boot = match path.split_str("/").collect::<Vec<_>>()[..] {
        [b"arch", _, b"boot", name] => {
            !name.starts_with(b".") && (name.contains_str("Image") || name.starts_with(b"vmlinu"))
        }
        _ => false,
    };
    let has_suffix = [".ko", ".dtb", ".dtbo"].iter().any(|suffix| path.ends_with(suffix.as_bytes()));
    is_among(path, &names) || in_boot || has_suffix || path.starts_with(b"modules.builtin")
}
