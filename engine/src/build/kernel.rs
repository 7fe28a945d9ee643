//! The kernel that an object tree holds, once it has been checked to be what its sources give now.

use bstr::{BString, ByteSlice};
use kbh_rules::goals::MODULE_LIST;
use kbh_rules::kbuild;
use kbh_store::Digest;

use crate::build::passes::Delivery;
use crate::build::{Build, built, configure, run};
use crate::model::error::{Error, MakeOutcome, Result};
use crate::model::fact::{Entry, File, Tree};
use crate::model::graph::Head;
use crate::model::path::{self, CONFIG, OBJECTS, ViewPath};
use crate::objtree::ledger::{BuildEntry, Ledger};
use crate::pass::PassResult;

pub(crate) struct Kernel {
    pub(crate) head: Head,
}

/// Loads the graph of the build `run`, and checks that its sources and its configuration have not changed.
/// `build` must have the settings of that build.
pub(crate) fn current_head(build: &Build<'_>, run: &BuildEntry) -> Result<Head> {
    let stale = |why: &str| refuse(build, "is out of date", why);
    let head = run.graph.and_then(|blob| Head::load(build.store(), &blob));
    let head = head.ok_or_else(|| stale("the store no longer holds its record"))?;
    build.spec().secrets.learn_graph(build.store(), &head);
    if let Some(input) = build.view().first_broken(&head.inputs) {
        return Err(has_changed(build, &input.0));
    }
    if !build.spec().configuration.is_empty() {
        build.reporter().hold_stdout();
        let config = configure::resolve(build, &mut Vec::new())?.into_option().flatten();
        build.reporter().release_stdout();
        if config.as_deref().map(Digest::of) != run.config {
            return Err(stale("its --config files now give another configuration"));
        }
    }
    Ok(head)
}

pub(crate) fn has_changed(build: &Build<'_>, path: &ViewPath) -> Error {
    refuse(build, "is out of date", format_args!("{} has changed", build.spec().locator.host(path).display()))
}

impl Kernel {
    /// Finds the object tree's last whole kernel, and refuses it if it is out of date. `build` must have
    /// the settings that it was built with.
    pub(crate) fn current(build: &Build<'_>) -> Result<Self> {
        let root = build.spec().root();
        let ledger = Ledger::read(root)?;
        if !ledger.last(root)?.ok {
            return Err(refuse(build, "failed", "its outputs may be missing or old"));
        }
        let run = ledger.kernel.ok_or_else(|| refuse(build, "is incomplete", "it made only some targets"))?;
        let head = current_head(build, &run)?;
        match built::edited(build, &head).first() {
            Some(path) => Err(has_changed(build, path)),
            None => Ok(Self { head }),
        }
    }

    pub(crate) fn file(&self, build: &Build<'_>, name: &[u8]) -> Result<File> {
        let found = self.head.tree.get(&path::absolute(OBJECTS, name)[..]).and_then(Entry::file);
        found
            .copied()
            .ok_or_else(|| refuse(build, "is incomplete", format_args!("it made no {}", name.as_bstr())))
    }

    pub(crate) fn text(&self, build: &Build<'_>, name: &str) -> Result<Vec<u8>> {
        self.file(build, name.as_bytes())?;
        let host =
            if name == CONFIG { build.spec().config_file.clone() } else { build.spec().root().join(name) };
        std::fs::read(&host).map_err(|error| kbh_rules::Problem::unreadable(&host, error).into())
    }

    /// Returns the kernel's release, as `uname -r` will print it.
    pub(crate) fn release(&self, build: &Build<'_>) -> Result<BString> {
        Ok(self.text(build, kbuild::RELEASE_FILE)?.trim().replace("/", "_").into())
    }

    /// Asks make for the path of the file to boot, relative to the object tree.
    pub(crate) fn image_name(&self, build: &Build<'_>) -> Result<MakeOutcome<BString>> {
        build.reporter().hold_stdout();
        let made = self.run_make(build, &["image_name".into()], &self.head.tree);
        let name = build.reporter().release_stdout();
        let name = name.lines().next_back().unwrap_or_default();
        Ok(made?.map(|_| name.into()))
    }

    pub(crate) fn has_modules(&self, build: &Build<'_>) -> Result<bool> {
        let lists_some = self.file(build, MODULE_LIST.as_bytes()).is_ok_and(|list| list.size > 1);
        Ok(lists_some || self.text(build, CONFIG)?.lines().any(|line| line == b"CONFIG_MODULES=y"))
    }

    /// Runs make with `arguments` on `seed`, which holds this kernel.
    pub(crate) fn run_make(
        &self,
        build: &Build<'_>,
        arguments: &[BString],
        seed: &Tree,
    ) -> Result<MakeOutcome<PassResult>> {
        let made = run::make(build, arguments, seed, Delivery::Part)?;
        if made.ok { Ok(MakeOutcome::Succeeded(made)) } else { build.failure() }
    }
}

fn refuse(build: &Build<'_>, state: &str, why: impl std::fmt::Display) -> Error {
    let what = format_args!("the build in {} {state}", build.spec().root().display());
    Error::input(what, why, "run `kbh build` with no targets, and try again")
}
