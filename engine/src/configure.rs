//! Turns the `--config` list into a `.config`.
//!
//! Each step runs on an object tree that holds nothing but the `.config` so far, so two routes to
//! one configuration leave no difference for the build to see.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use bstr::BString;
use kbh_rules::config::{self, Fragment};
use kbh_rules::{Merged, Problem, limits};

use crate::build::Build;
use crate::error::{Error, Result};
use crate::fact::{Entry, Tree};
use crate::object_tree::CONFIG;
use crate::pass::{self, PassResult, Purpose};
use crate::path::ViewPath;
use crate::report::Reporter;

enum Source {
    Target(BString),
    Fragment(Fragment),
}

pub(crate) struct Configuration {
    sources: Vec<Source>,
    has_kconfig: bool,
}

impl Configuration {
    pub(crate) fn read(list: &[PathBuf], tree: &Merged) -> Result<Self> {
        let source = |given: &PathBuf| match given.metadata() {
            Ok(meta) if !meta.is_dir() => Fragment::read(given).map(Source::Fragment),
            _ if config::is_target(tree, given) => Ok(Source::Target(given.as_os_str().as_bytes().into())),
            _ => Err(unknown(given.display())),
        };
        let sources = list.iter().map(source).collect::<std::result::Result<_, _>>()?;
        Ok(Self { sources, has_kconfig: config::has_kconfig(tree) })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.sources.is_empty()
    }

    /// The `.config` to start from: with an empty list, the object tree's own. Adds each run of make
    /// to `passes`, and stops at one that fails.
    pub(crate) fn resolve(&self, build: &Build<'_>, passes: &mut Vec<PassResult>) -> Result<Option<Vec<u8>>> {
        let own = build.out.root.join(CONFIG);
        if self.is_empty() && own.symlink_metadata().is_ok() {
            return Ok(Some(limits::read(&own, limits::TEXT)?));
        }
        let (mut text, mut requests) = (None, Vec::new());
        for (index, source) in self.sources.iter().enumerate() {
            let target = match source {
                Source::Target(target) => target.clone(),
                Source::Fragment(fragment) => {
                    requests.push(fragment);
                    text = Some(fragment.merged_onto(text.as_deref().unwrap_or_default()));
                    // Fragments in a row are completed together, as one may meet another's dependencies.
                    if !self.has_kconfig || matches!(self.sources.get(index + 1), Some(Source::Fragment(_))) {
                        continue;
                    }
                    config::COMPLETE.into()
                }
            };
            let (targets, seed) = (std::slice::from_ref(&target), seed(build, text.as_deref())?);
            let made = pass::run(build, Purpose::Configure, targets, &seed, |made| {
                let file = made.tree.get(&ViewPath::in_objects(CONFIG)).and_then(Entry::file);
                text =
                    file.map(|file| build.session.store.get(&file.digest).ok_or(Error::Lost)).transpose()?;
                Ok(())
            })?;
            let no_rule = format!("No rule to make target '{target}'");
            if made.ok && text.is_none() || made.planned.as_ref().is_some_and(|log| log.contains(&no_rule)) {
                return Err(unknown(target).into());
            }
            let ok = made.ok;
            passes.push(made);
            if !ok {
                return Ok(None);
            }
        }
        let warnings = config::unmet_requests(&requests, text.as_deref().unwrap_or_default());
        warnings.iter().for_each(|warning| build.reporter.warning(warning));
        Ok(text)
    }
}

/// The object tree that holds only this `.config`.
pub(crate) fn seed(build: &Build<'_>, config: Option<&[u8]>) -> Result<Tree> {
    let Some(text) = config else { return Ok(Tree::new()) };
    Ok(Tree::from([(ViewPath::in_objects(CONFIG), Entry::File(build.keep(text, 0o644)?))]))
}

fn unknown(name: impl std::fmt::Display) -> Problem {
    Problem::new(
        format_args!("--config {name} is not a configuration"),
        "there is no such file, and no target of that name writes a .config in this tree",
        "give a .config, a fragment, or a target such as defconfig or tinyconfig",
    )
}
