//! Works out where the trees are, from the flags, from `O=` and from kbuild 2.5's variables.

use std::collections::BTreeMap;
use std::env;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use kbh_engine::{Assignment, Invocation, Problem, RecordedBuild, Variables, kbuild};

use crate::args::{Place, Trees};
use crate::config::environment::path_in;
use crate::config::exported::OUTPUT;
use crate::config::project;
use crate::config::variant::{DEFAULT_OUT, Variant};

const TREE_VARIABLE: &str = "KBUILD_SRCTREE_";
const OUT_VARIABLES: [&str; 3] = ["O", OUTPUT, "KBUILD_OBJTREE"];

pub(super) struct GivenTrees<'a> {
    place: &'a Place,
    trees: Option<&'a Trees>,
    numbered: BTreeMap<u16, PathBuf>,
    source: Option<PathBuf>,
    out: Option<PathBuf>,
}

impl<'a> GivenTrees<'a> {
    pub(super) fn new(place: &'a Place, trees: Option<&'a Trees>) -> Result<Self, Problem> {
        let source = trees.and_then(|trees| trees.source.clone());
        let mut given = Self { place, trees, numbered: BTreeMap::new(), source, out: place.out.clone() };
        let exported = env::vars_os().map(|(name, value)| Assignment::new(name.as_bytes(), value.as_bytes()));
        given.take_numbered(&mut exported.collect())?;
        Ok(given)
    }

    /// Takes the variables that name trees out of `variables`.
    pub(super) fn take(&mut self, variables: &mut Variables) -> Result<(), Problem> {
        let given = variables.take(|assignment| assignment.is_among(&OUT_VARIABLES));
        for (name, value) in OUT_VARIABLES.into_iter().rev().filter_map(|name| Some((name, given.get(name)?)))
        {
            let out = Path::new(OsStr::from_bytes(&value));
            if self.place.out.as_ref().is_some_and(|flag| flag != out) {
                return Err(Problem::new(
                    "two object trees are named",
                    format_args!("-o and {name}= differ"),
                    "drop one",
                ));
            }
            self.out = (!value.is_empty()).then(|| out.into());
        }
        self.take_numbered(variables)
    }

    fn take_numbered(&mut self, variables: &mut Variables) -> Result<(), Problem> {
        for Assignment { name, value, .. } in
            variables.take(|assignment| assignment.name.starts_with(TREE_VARIABLE.as_bytes()))
        {
            let digits = String::from_utf8_lossy(&name[TREE_VARIABLE.len()..]);
            let number =
                digits.parse().ok().filter(|&number| digits.len() == 3 && number < 999).ok_or_else(|| {
                    let what = format_args!("{name} does not name a source tree");
                    Problem::new(
                        what,
                        "its number must have three digits, from 000 to 998",
                        "rename or unset it",
                    )
                })?;
            self.numbered.extend((!value.is_empty()).then(|| (number, OsStr::from_bytes(&value).into())));
        }
        Ok(())
    }

    /// If `-C` names an object tree of kbh's, as a module's Makefile does, takes it for that. Returns whether it did.
    pub(super) fn take_object_tree_for_source(&mut self) -> bool {
        let is_object_tree =
            |directory: &mut PathBuf| self.out.is_none() && RecordedBuild::last(directory).is_ok();
        let Some(directory) = self.source.take_if(is_object_tree) else { return false };
        self.out = Some(directory);
        true
    }

    pub(super) fn names_source(&self) -> bool {
        self.source.is_some() || self.numbered.contains_key(&0)
    }

    pub(super) fn names_object_tree(&self) -> bool {
        self.out.is_some()
    }

    /// Returns the object tree for a command line that names none.
    fn default_out(&self, is_pure: bool) -> PathBuf {
        let exported = path_in("KBUILD_OBJTREE").or_else(|| path_in(OUTPUT).filter(|_| !is_pure));
        // After `kbh make` without `O=`, the object tree is the source tree.
        let is_here = self.source.is_none()
            && !Path::new(DEFAULT_OUT).exists()
            && Path::new(kbuild::STATE_FOLDER).is_dir();
        exported.unwrap_or_else(|| if is_here { ".".into() } else { DEFAULT_OUT.into() })
    }

    /// Returns the chosen variants of `kbh.toml`, or `all` of them, or else one of the command line's own. Each has the
    /// trees that were given.
    pub(super) fn variants(mut self, all: bool, is_pure: bool) -> Result<Vec<Variant>, Problem> {
        let mut variants = if all || !self.place.variant.is_empty() {
            project::select(&self.place.project, &self.place.variant)?
        } else {
            let mut invocation = Invocation::default();
            invocation.out = self.default_out(is_pure);
            invocation.source = self.numbered.remove(&0).unwrap_or_else(|| ".".into());
            invocation.shadows = self.numbered.into_values().collect();
            vec![Variant::unnamed(invocation)]
        };
        // A pattern stands for many even while it matches one, so that a new variant moves no object tree.
        let is_name = |text: &String| variants.iter().any(|variant| variant.name.as_ref() == Some(text));
        let is_many = all || variants.len() > 1 || !self.place.variant.iter().all(is_name);
        for Variant { name, invocation, .. } in &mut variants {
            if let Some(trees) = self.trees {
                invocation.shadows.extend_from_slice(&trees.shadow);
                invocation.fuzz = trees.fuzz.or(invocation.fuzz);
                invocation.revision = trees.rev.clone().or(invocation.revision.take());
            }
            if let Some(source) = &self.source {
                invocation.source.clone_from(source);
            }
            if let Some(out) = &self.out {
                invocation.out = name.as_ref().filter(|_| is_many).map_or(out.clone(), |name| out.join(name));
            }
        }
        let outs: Vec<_> = variants.iter().map(|variant| variant.invocation.out.clone()).collect();
        variants.iter_mut().for_each(|variant| variant.invocation.hidden.extend_from_slice(&outs));
        Ok(variants)
    }
}
