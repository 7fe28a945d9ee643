//! Turns flags, make-style words, the environment and `kbh.toml` into settings.

use std::collections::BTreeMap;
use std::env;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use kbh_engine::{Problem, Settings};

use crate::arguments::{Build, Place, Trees};
use crate::project;

pub(crate) const DEFAULT_OUT: &str = "kbh-out";
const TREE_VARIABLE: &str = "KBUILD_SRCTREE_";

pub(crate) struct Variant {
    /// `None` for a build that the command line alone describes.
    pub(crate) name: Option<String>,
    pub(crate) settings: Settings,
}

pub(crate) fn store(place: &Place) -> Result<PathBuf, Problem> {
    let cache = || variable("XDG_CACHE_HOME").filter(|path| path.is_absolute());
    let cache = || cache().or_else(|| Some(env::home_dir()?.join(".cache")));
    place.store.clone().or_else(|| variable("KBH_STORE")).or_else(|| Some(cache()?.join("kbh"))).ok_or_else(
        || {
            Problem::new(
                "there is no place for the store",
                "you have no home folder",
                "pass --store DIR, or set KBH_STORE",
            )
        },
    )
}

pub(crate) fn for_build(build: &Build) -> Result<Vec<Variant>, Problem> {
    let mut given = Given::new(&build.trees.place, Some(&build.trees))?;
    let (mut targets, mut variables) = (Vec::new(), Vec::new());
    for word in &build.words {
        let bytes = word.as_bytes();
        if bytes.is_empty() || bytes.starts_with(b"-") || bytes.starts_with(b"=") {
            let what = format_args!("{word:?} is neither a target nor a variable");
            return Err(Problem::new(what, "kbh passes no options to make", "see `kbh build --help`"));
        }
        match bytes.iter().position(|&byte| byte == b'=') {
            None => targets.push(word.clone()),
            Some(at) if given.take(&bytes[..at], OsStr::from_bytes(&bytes[at + 1..]))? => {}
            Some(_) => variables.push(word.clone()),
        }
    }
    let mut variants = given.resolve(build.all)?;
    for Variant { settings, .. } in &mut variants {
        settings.config.extend_from_slice(&build.config);
        settings.variables.extend_from_slice(&variables);
        settings.tools.splice(0..0, build.tools.iter().cloned());
        settings.toolchain = build.toolchain.clone().or(settings.toolchain.take());
        settings.source_date_epoch = env::var_os("SOURCE_DATE_EPOCH");
        if !targets.is_empty() {
            settings.targets.clone_from(&targets);
        }
    }
    Ok(variants)
}

/// For a command that is about one build.
pub(crate) fn single(place: &Place, trees: Option<&Trees>) -> Result<Settings, Problem> {
    let only = <[Variant; 1]>::try_from(Given::new(place, trees)?.resolve(false)?);
    let too_many = |_| Problem::new("too many variants", "this command is about one", "give --variant once");
    only.map(|[variant]| variant.settings).map_err(too_many)
}

/// Where the trees are, by the flags and by kbuild 2.5's variables.
struct Given<'a> {
    place: &'a Place,
    trees: Option<&'a Trees>,
    numbered: BTreeMap<u16, PathBuf>,
    out: Option<PathBuf>,
}

impl<'a> Given<'a> {
    fn new(place: &'a Place, trees: Option<&'a Trees>) -> Result<Self, Problem> {
        let mut given = Self { place, trees, numbered: BTreeMap::new(), out: None };
        for (name, value) in
            env::vars_os().filter(|(name, _)| name.as_bytes().starts_with(TREE_VARIABLE.as_bytes()))
        {
            given.take(name.as_bytes(), &value)?;
        }
        Ok(given)
    }

    /// Says whether the variable is one that names a tree.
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
        } else if ["O", "KBUILD_OUTPUT", "KBUILD_OBJTREE"].contains(&&*name) {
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

    fn resolve(mut self, all: bool) -> Result<Vec<Variant>, Problem> {
        let out = self.place.out.clone().or(self.out);
        let source = self.trees.and_then(|trees| trees.source.clone());
        let mut variants = if all || !self.place.variant.is_empty() {
            project::select(&self.place.project, &self.place.variant)?
        } else {
            let settings = Settings {
                source: self.numbered.remove(&0).unwrap_or_else(|| ".".into()),
                shadows: self.numbered.into_values().collect(),
                out: variable("KBUILD_OBJTREE").unwrap_or_else(|| DEFAULT_OUT.into()),
                ..Settings::default()
            };
            vec![Variant { name: None, settings }]
        };
        let is_many = all || variants.len() > 1;
        for Variant { name, settings } in &mut variants {
            settings.shadows.extend(self.trees.into_iter().flat_map(|trees| trees.shadow.clone()));
            if let Some(source) = &source {
                settings.source.clone_from(source);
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

fn variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).filter(|value: &OsString| !value.is_empty()).map(PathBuf::from)
}
