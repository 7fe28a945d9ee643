//! Turns flags, make-style words, the environment and `kbh.toml` into settings.

use std::collections::BTreeMap;
use std::env;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use kbh_engine::{LastBuild, Problem, Settings, goals, kbuild};

use crate::args::{Inputs, Place, Trees};
use crate::config::environment::{self, path_in};
use crate::config::exported::{Exported, OUTPUT};
use crate::config::lock::Lock;
use crate::config::variant::{DEFAULT_OUT, Variant};
use crate::config::{project, stamp};
use crate::output::terminal::{WARNING, say_once};

const TREE_VARIABLE: &str = "KBUILD_SRCTREE_";

/// Returns the store that is given, or else the one that the last build in `out` used.
pub(crate) fn last_store(place: &Place, out: &Path) -> Result<PathBuf, kbh_engine::Error> {
    place.store.clone().map_or_else(|| LastBuild::of_any(out).map(|last| last.store), Ok)
}

/// What a command wants of [`for_build`], beyond what the user typed.
#[derive(Clone, Copy, Default)]
pub(crate) struct Wishes {
    /// Every variant of `kbh.toml` is meant.
    pub(crate) all: bool,
    pub(crate) inherits: Inherits,
    pub(crate) exported: Exports,
    /// The command builds several commits and compares them, so none may go on from an earlier build or be stamped.
    pub(crate) is_series: bool,
}

/// When the settings that are not given are taken from the object tree's last build.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Inherits {
    /// For `M=`, and for a target that works on a built kernel.
    #[default]
    ForKernel,
    Always,
    /// Only the shadows are taken, since make remembers no variable.
    Shadows,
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

/// Returns the variants that `inputs` and make's `words` describe, and their store.
pub(crate) fn for_build(
    inputs: &Inputs,
    words: &[OsString],
    wishes: Wishes,
) -> anyhow::Result<(Vec<Variant>, PathBuf)> {
    let mut given = Given::new(&inputs.trees.place, Some(&inputs.trees))?;
    given.is_pure = inputs.pure;
    let (mut targets, mut variables) = (Vec::new(), Vec::new());
    for word in words {
        let bytes = word.as_bytes();
        if bytes.is_empty() || bytes.starts_with(b"-") || bytes.starts_with(b"=") {
            let what = format_args!("{word:?} is neither a target nor a variable");
            return Err(Problem::new(what, "kbh passes no options to make", "see `kbh build --help`").into());
        }
        match bytes.iter().position(|&byte| byte == b'=') {
            None => targets.push(word.clone()),
            Some(at) if given.take(&bytes[..at], OsStr::from_bytes(&bytes[at + 1..]))? => {}
            Some(_) => variables.push(word.clone()),
        }
    }
    let is_object_tree = given.take_object_tree_for_source();
    let names_source = given.source.is_some() || given.numbered.contains_key(&0);
    // The object tree is chosen already if a flag or a word names it.
    let outranked = Vec::from_iter(
        (given.out.is_some() || inputs.trees.place.out.is_some()).then(|| OsString::from(OUTPUT)),
    );
    let (mut variants, mut own_store) = (given.resolve(wishes.all)?, inputs.trees.place.store.clone());
    for Variant { name, settings, stamp } in &mut variants {
        if !targets.is_empty() {
            settings.targets.clone_from(&targets);
        }
        let exported =
            Exported::find(&settings.targets, &[&settings.variables[..], &variables, &outranked].concat());
        match wishes.exported {
            Exports::Unread => {}
            _ if inputs.pure => exported.ignore("--pure", &settings.targets)?,
            _ if name.is_some() => exported.ignore("a variant of kbh.toml", &settings.targets)?,
            mode => settings.variables.extend(exported.take(mode == Exports::Silent)),
        }
        inputs.secret.iter().for_each(|file| settings.add_secret(file));
        inputs.input.iter().for_each(|path| settings.add_input(path));
        settings.config.extend_from_slice(&inputs.config);
        settings.variables.extend_from_slice(&variables);
        settings.tools.splice(0..0, inputs.tools.tools.iter().cloned());
        settings.toolchain = inputs.tools.toolchain.clone().or(settings.toolchain.take());
        settings.source_date_epoch = env::var_os("SOURCE_DATE_EPOCH");
        let works_on_kernel = |target: &OsString| {
            target == "modules_install" || !names_source && goals::works_on_kernel(target.as_bytes())
        };
        let goes_on = wishes.inherits != Inherits::ForKernel
            || is_object_tree
            || settings.external_module().is_some()
            || targets.iter().any(works_on_kernel);
        if let Some(last) =
            (goes_on && !wishes.is_series).then(|| LastBuild::of_kernel(&settings.out).ok()).flatten()
        {
            let is_same_source =
                settings.source.canonicalize().ok() == last.settings.source.canonicalize().ok();
            if is_same_source && wishes.inherits == Inherits::Shadows {
                settings.keep_shadows_of(&last.settings);
            } else if is_same_source || name.is_none() && !names_source {
                own_store.get_or_insert(last.store);
                inherit(settings, last.settings, name.is_some());
            }
        }
        settings.pin_revision()?;
        if wishes.exported != Exports::Unread {
            project::add_toolchains(&inputs.trees.place.project, settings)?;
        }
        match inputs.stamp || *stamp {
            true if wishes.is_series => say_once(format_args!(
                "{WARNING}: the commits are not stamped, since no two would give the same binary"
            )),
            true => stamp::apply(settings)?,
            false => {}
        }
    }
    let (store, lock) =
        (environment::store(own_store.as_deref())?, Lock::beside(&inputs.trees.place.project));
    variants.iter_mut().try_for_each(|variant| lock.pin(&mut variant.settings, &store))?;
    Ok((variants, store))
}

/// Fills in what `settings` lacks from the `last` build's. The `--config` list is not inherited, because
/// the object tree's `.config` is its result.
fn inherit(settings: &mut Settings, mut last: Settings, is_variant: bool) {
    settings.source_date_epoch = settings.source_date_epoch.take().or(last.source_date_epoch.take());
    if is_variant {
        return;
    }
    if settings.revision().is_some() {
        last.set_revision(None);
    }
    settings.source = last.source;
    settings.hidden.extend(last.hidden);
    settings.toolchain = settings.toolchain.take().or(last.toolchain);
    for (own, last) in [(&mut settings.shadows, last.shadows), (&mut settings.tools, last.tools)] {
        if own.is_empty() {
            *own = last;
        }
    }
    settings.variables.retain(|variable| !last.variables.contains(variable));
    settings.variables.splice(0..0, last.variables);
}

/// Refuses a word that is not `VAR=VALUE`.
pub(crate) fn only_variables(words: &[OsString]) -> Result<(), Problem> {
    let is_variable =
        |word: &OsString| word.as_bytes().iter().position(|&byte| byte == b'=').is_some_and(|at| at > 0);
    words.iter().find(|word| !is_variable(word)).map_or(Ok(()), |word| {
        let what = format_args!("{word:?} is not a variable");
        Err(Problem::new(what, "this command takes no targets", "write it as VAR=VALUE, or drop it"))
    })
}

/// Returns the variants for a command that needs only their object trees.
pub(crate) fn several(place: &Place) -> Result<Vec<Variant>, Problem> {
    Given::new(place, None)?.resolve(false)
}

/// Returns the settings for a command that is about exactly one build.
pub(crate) fn single(place: &Place, trees: Option<&Trees>) -> Result<Settings, Problem> {
    only(Given::new(place, trees)?.resolve(false)?)
}

pub(crate) fn only(variants: Vec<Variant>) -> Result<Settings, Problem> {
    let too_many = |_| Problem::new("too many variants", "this command is about one", "give --variant once");
    <[Variant; 1]>::try_from(variants).map(|[variant]| variant.settings).map_err(too_many)
}

/// Collects where the trees are, from the flags and from kbuild 2.5's variables.
struct Given<'a> {
    place: &'a Place,
    trees: Option<&'a Trees>,
    numbered: BTreeMap<u16, PathBuf>,
    source: Option<PathBuf>,
    out: Option<PathBuf>,
    is_pure: bool,
}

impl<'a> Given<'a> {
    fn new(place: &'a Place, trees: Option<&'a Trees>) -> Result<Self, Problem> {
        let source = trees.and_then(|trees| trees.source.clone());
        let mut given = Self { place, trees, numbered: BTreeMap::new(), source, out: None, is_pure: false };
        for (name, value) in
            env::vars_os().filter(|(name, _)| name.as_bytes().starts_with(TREE_VARIABLE.as_bytes()))
        {
            given.take(name.as_bytes(), &value)?;
        }
        Ok(given)
    }

    /// Takes in a variable if it names a tree, and returns whether it did.
    fn take(&mut self, name: &[u8], value: &OsStr) -> Result<bool, Problem> {
        let name = String::from_utf8_lossy(name);
        if let Some(digits) = name.strip_prefix(TREE_VARIABLE) {
            let number =
                digits.parse().ok().filter(|&number| digits.len() == 3 && number < 999).ok_or_else(|| {
                    let what = format_args!("{name} does not name a source tree");
                    Problem::new(
                        what,
                        "its number must have three digits, from 000 to 998",
                        "rename or unset it",
                    )
                })?;
            self.numbered.extend((!value.is_empty()).then(|| (number, value.into())));
        } else if ["O", OUTPUT, "KBUILD_OBJTREE"].contains(&&*name) {
            if self.place.out.as_ref().is_some_and(|out| out != Path::new(value)) {
                return Err(Problem::new(
                    "two object trees are named",
                    format_args!("-o and {name}= differ"),
                    "drop one",
                ));
            }
            self.out = (!value.is_empty()).then(|| value.into());
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// If `-C` names an object tree of kbh's, as a module's Makefile does, takes it for that. Returns whether it did.
    fn take_object_tree_for_source(&mut self) -> bool {
        let is_object_tree = |folder: &mut PathBuf| {
            self.place.out.is_none() && self.out.is_none() && LastBuild::of_any(folder).is_ok()
        };
        let Some(folder) = self.source.take_if(is_object_tree) else { return false };
        self.out = Some(folder);
        true
    }

    /// Returns the object tree for a command line that names none.
    fn default_out(&self) -> PathBuf {
        let exported = path_in("KBUILD_OBJTREE").or_else(|| path_in(OUTPUT).filter(|_| !self.is_pure));
        // After `kbh make` without `O=`, the object tree is the source tree.
        let is_here = self.source.is_none()
            && !Path::new(DEFAULT_OUT).exists()
            && Path::new(kbuild::STATE_FOLDER).is_dir();
        exported.unwrap_or_else(|| if is_here { ".".into() } else { DEFAULT_OUT.into() })
    }

    fn resolve(mut self, all: bool) -> Result<Vec<Variant>, Problem> {
        let default_out = self.default_out();
        let (out, source) = (self.place.out.clone().or(self.out), self.source);
        let mut variants = if all || !self.place.variant.is_empty() {
            project::select(&self.place.project, &self.place.variant)?
        } else {
            let settings = Settings {
                source: self.numbered.remove(&0).unwrap_or_else(|| ".".into()),
                shadows: self.numbered.into_values().collect(),
                out: default_out,
                ..Settings::default()
            };
            vec![Variant { name: None, settings, stamp: false }]
        };
        let is_many = all || variants.len() > 1;
        for Variant { name, settings, .. } in &mut variants {
            settings.shadows.extend(self.trees.into_iter().flat_map(|trees| trees.shadow.clone()));
            self.trees.and_then(|trees| trees.fuzz).into_iter().for_each(|lines| settings.set_fuzz(lines));
            if let Some(source) = &source {
                settings.source.clone_from(source);
            }
            if let Some(revision) = self.trees.and_then(|trees| trees.rev.as_deref()) {
                settings.set_revision(Some(revision));
            }
            if let Some(out) = &out {
                settings.out = name.as_ref().filter(|_| is_many).map_or(out.clone(), |name| out.join(name));
            }
        }
        let outs: Vec<_> = variants.iter().map(|variant| variant.settings.out.clone()).collect();
        variants.iter_mut().for_each(|variant| variant.settings.hidden.extend_from_slice(&outs));
        Ok(variants)
    }
}
