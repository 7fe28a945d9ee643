//! Puts an invocation together. The command line outranks the environment, that outranks `kbh.toml`, and the object tree's
//! last build fills in what is still missing.

use std::env;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use kbh_engine::{
    Assignment, Invocation, Problem, RecordedBuild, Toolchain, Variables, Versioning, goals, kbuild,
};

use crate::args::{self, Inputs, Place, Trees};
use crate::config::exported::{Exported, OUTPUT};
use crate::config::lock::Lock;
use crate::config::trees::GivenTrees;
use crate::config::variant::Variant;
use crate::config::{environment, project};
use crate::output::terminal::{WARNING, say_once};

/// Returns the store that is given, or else the one that the last build in `out` used.
pub(crate) fn last_store(place: &Place, out: &Path) -> Result<PathBuf, kbh_engine::Error> {
    place.store.clone().map_or_else(|| RecordedBuild::last(out).map(|last| last.store), Ok)
}

/// How one command differs from the others in [`resolve`].
#[derive(Clone, Copy, Default)]
pub(crate) struct Policy {
    /// Every variant of `kbh.toml` is meant.
    pub(crate) all: bool,
    pub(crate) inherits: Inherits,
    pub(crate) exported: Exports,
}

/// What is taken from the object tree's last build. `docs/building.md` has the table.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Inherits {
    Nothing,
    /// make remembers no variable.
    Shadows,
    Everything,
    /// Everything for `M=`, for a target that works on a built kernel, and if `-C` names an object tree. Otherwise nothing.
    #[default]
    ByArguments,
}

/// What becomes of Kbuild's variables in the environment, unless `--pure` or a variant has them ignored.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Exports {
    /// They count, and a line names them.
    #[default]
    Named,
    Silent,
    /// The command repeats a build that was described in full elsewhere.
    Unread,
}

/// The targets and variables of a command line.
#[derive(Default)]
pub(crate) struct MakeArguments {
    pub(crate) targets: Vec<OsString>,
    pub(crate) variables: Variables,
}

impl MakeArguments {
    pub(crate) fn parse(arguments: &[OsString]) -> Result<Self, Problem> {
        let mut parsed = Self::default();
        for argument in arguments {
            match (argument.as_bytes(), Assignment::parse(argument.as_bytes())) {
                ([] | [b'-' | b'=', ..], _) => {
                    let what = format_args!("{argument:?} is neither a target nor a variable");
                    return Err(Problem::new(
                        what,
                        "kbh passes no options to make",
                        "see `kbh build --help`",
                    ));
                }
                (_, Some(assignment)) => parsed.variables.push(assignment),
                (_, None) => parsed.targets.push(argument.clone()),
            }
        }
        expand_directories(&mut parsed.variables)?;
        Ok(parsed)
    }
}

/// Expands the references in the variables whose directories kbh must know before make starts.
pub(crate) fn expand_directories(variables: &mut Variables) -> Result<(), Problem> {
    const TREES: [&str; 5] = ["O", "KBUILD_OUTPUT", "M", "KBUILD_EXTMOD", "MO"];
    const OTHERS: [&str; 6] = [
        "INSTALL_MOD_PATH",
        "INSTALL_HDR_PATH",
        "INSTALL_DTBS_PATH",
        "INSTALL_PATH",
        "MODLIB",
        "KCONFIG_CONFIG",
    ];
    variables.expand_in(&[&TREES[..], &OTHERS].concat(), |name| {
        Some(env::var_os(OsStr::from_bytes(name))?.into_vec())
    });
    // The others may begin with one of the Makefile's own, such as `$(objtree)`.
    let is_open = |given: &&Assignment| {
        let has_reference = given.value.windows(2).any(|pair| pair == b"$(" || pair == b"${");
        has_reference && given.is_among(&TREES)
            || given.value.starts_with(b"$(shell ") && given.is_among(&OTHERS)
    };
    variables.iter().find(is_open).map_or(Ok(()), |given| {
        Err(Problem::new(
            format_args!("kbh cannot work out the directory in {given}"),
            "it expands only other arguments and exported variables there",
            "have your shell expand it",
        ))
    })
}

/// Reads the arguments of a command that takes only `VAR=VALUE`.
pub(crate) fn only_variables(arguments: &[OsString]) -> Result<Variables, Problem> {
    let parse = |argument: &OsString| {
        Assignment::parse(argument.as_bytes()).ok_or_else(|| {
            let what = format_args!("{argument:?} is not a variable");
            Problem::new(what, "this command takes no targets", "write it as VAR=VALUE, or drop it")
        })
    };
    arguments.iter().map(parse).collect()
}

/// Returns the variants that the flags in `inputs` and the `typed` arguments describe, and their store.
pub(crate) fn resolve(
    inputs: &Inputs,
    mut typed: MakeArguments,
    policy: Policy,
) -> anyhow::Result<(Vec<Variant>, PathBuf)> {
    let place = &inputs.trees.place;
    let mut trees = GivenTrees::new(place, Some(&inputs.trees))?;
    trees.take(&mut typed.variables)?;
    let is_object_tree = trees.take_object_tree_for_source();
    let (names_source, names_out) = (trees.names_source(), trees.names_object_tree());
    let (mut variants, mut own_store) = (trees.variants(policy.all, inputs.pure)?, place.store.clone());
    for Variant { name, invocation, .. } in &mut variants {
        if !typed.targets.is_empty() {
            invocation.targets.clone_from(&typed.targets);
        }
        let outranking = invocation.variables.iter().chain(typed.variables.iter()).cloned().collect();
        let exported =
            Exported::find(&invocation.targets, &outranking).only(|name| !(names_out && name == OUTPUT));
        match policy.exported {
            Exports::Unread => {}
            _ if inputs.pure => exported.ignore("--pure", &invocation.targets)?,
            _ if name.is_some() => exported.ignore("a variant of kbh.toml", &invocation.targets)?,
            mode => invocation.variables.extend(exported.take(mode == Exports::Silent)),
        }
        invocation.source_date_epoch = env::var_os("SOURCE_DATE_EPOCH");
        if !inputs.pure && policy.exported != Exports::Unread {
            invocation.mode.exported = env::vars_os().collect();
        }
        apply_command_line(invocation, inputs, &typed.variables)?;
        if policy.exported != Exports::Unread {
            project::add_toolchains(&place.project, invocation)?;
        }

        let works_on_kernel = |target: &OsString| {
            target == "modules_install" || !names_source && goals::works_on_kernel(target.as_bytes())
        };
        let goes_on = is_object_tree
            || invocation.external_module().is_some()
            || typed.targets.iter().any(works_on_kernel);
        match policy.inherits {
            Inherits::Nothing => {}
            Inherits::ByArguments if !goes_on => {}
            Inherits::Shadows => inherit_shadows(invocation),
            Inherits::Everything | Inherits::ByArguments => {
                let store = inherit(invocation, name.is_some(), names_source);
                own_store = own_store.or(store);
            }
        }
        kbuild::respell_module_variable(&mut invocation.variables, &invocation.source);
        invocation.pin_revision()?;
    }
    let (store, lock) = (environment::store(own_store.as_deref())?, Lock::beside(&place.project));
    variants.iter_mut().try_for_each(|variant| lock.pin(&mut variant.invocation, &store))?;
    Ok((variants, store))
}

fn apply_command_line(
    invocation: &mut Invocation,
    inputs: &Inputs,
    variables: &Variables,
) -> Result<(), Problem> {
    invocation.secrets.extend_from_slice(&inputs.secret);
    invocation.inputs.extend_from_slice(&inputs.input);
    invocation.config.extend_from_slice(&inputs.config);
    invocation.variables.extend(variables.clone());
    kbuild::respell_module_variable(&mut invocation.variables, &invocation.source);
    if inputs.stamp {
        invocation.versioning = Versioning::Stamp;
    }
    apply_tools(invocation, &inputs.tools)
}

/// Applies `--tools` and `--toolchain`.
pub(crate) fn apply_tools(invocation: &mut Invocation, given: &args::Toolchain) -> Result<(), Problem> {
    let parse = |text: &PathBuf| Toolchain::parse(text, Path::new(""));
    invocation.tools.splice(0..0, given.tools.iter().map(parse).collect::<Result<Vec<_>, _>>()?);
    invocation.toolchain = given.toolchain.as_ref().map(parse).transpose()?.or(invocation.toolchain.take());
    Ok(())
}

/// Takes the shadows of the very last build, even one that failed, unless `invocation` has its own.
fn inherit_shadows(invocation: &mut Invocation) {
    let last = RecordedBuild::last(&invocation.out).ok().map(|last| last.invocation);
    if let Some(last) = last.filter(|last| invocation.shadows.is_empty() && has_same_source(invocation, last))
    {
        invocation.shadows = last.shadows;
        invocation.fuzz = invocation.fuzz.or(last.fuzz);
    }
}

/// Fills in what `invocation` lacks from the build of the object tree's kernel, and returns the store of that. The
/// `--config` list is not inherited, because the object tree's `.config` is its result.
fn inherit(invocation: &mut Invocation, is_variant: bool, names_source: bool) -> Option<PathBuf> {
    let RecordedBuild { invocation: kernel, store, .. } = RecordedBuild::of_kernel(&invocation.out).ok()?;
    if (is_variant || names_source) && !has_same_source(invocation, &kernel) {
        return None;
    }
    invocation.source_date_epoch = invocation.source_date_epoch.take().or(kernel.source_date_epoch);
    if is_variant {
        return Some(store);
    }
    invocation.source = kernel.source;
    invocation.revision = invocation.revision.take().or(kernel.revision);
    if invocation.shadows.is_empty() {
        inherit_shadows(invocation);
        if let Some(dropped) = kernel.shadows.iter().find(|shadow| !invocation.shadows.contains(shadow)) {
            say_once(format_args!(
                "{WARNING}: the kernel was built with the shadow {}, but the last build was not, and this one is not; to have it, give --shadow",
                dropped.display()
            ));
        }
    }
    invocation.variables = kernel.variables.replaced_by(std::mem::take(&mut invocation.variables));
    invocation.toolchain = invocation.toolchain.take().or(kernel.toolchain);
    if invocation.tools.is_empty() {
        invocation.tools = kernel.tools;
    }
    invocation.found = kernel.found;
    for (own, mut earlier) in [
        (&mut invocation.inputs, kernel.inputs),
        (&mut invocation.secrets, kernel.secrets),
        (&mut invocation.hidden, kernel.hidden),
    ] {
        earlier.retain(|path| {
            !own.iter().any(|given| std::path::absolute(given).is_ok_and(|given| given == *path))
        });
        own.splice(0..0, earlier);
    }
    // The way to name the commit is inherited, and the name is worked out anew.
    if invocation.versioning == Versioning::Nothing {
        invocation.versioning = kernel.versioning;
    }
    Some(store)
}

fn has_same_source(one: &Invocation, other: &Invocation) -> bool {
    one.source.canonicalize().ok() == other.source.canonicalize().ok()
}

/// Returns the variants for a command that needs only their object trees.
pub(crate) fn several(place: &Place) -> Result<Vec<Variant>, Problem> {
    GivenTrees::new(place, None)?.variants(false, false)
}

/// Returns the variants that `--variant` chooses, and without that option, all of them.
pub(crate) fn chosen_or_all(place: &Place, trees: Option<&Trees>) -> Result<Vec<Variant>, Problem> {
    GivenTrees::new(place, trees)?.variants(place.variant.is_empty(), false)
}

/// Returns the trees for a command that is about exactly one build.
pub(crate) fn single(place: &Place, trees: Option<&Trees>) -> Result<Invocation, Problem> {
    only(GivenTrees::new(place, trees)?.variants(false, false)?)
}

pub(crate) fn only(variants: Vec<Variant>) -> Result<Invocation, Problem> {
    let too_many =
        |_| Problem::new("too many variants", "this command is about one", "name one with --variant");
    <[Variant; 1]>::try_from(variants).map(|[variant]| variant.invocation).map_err(too_many)
}
