//! A build's toolchains, and how the archives and images among them become directories of the store.

use std::cell::Cell;
use std::path::{Path, PathBuf};

use kbh_rules::{Problem, make};
use kbh_store::Store;
use kbh_store::toolchains::{self, Pin};

use crate::model::error::{Error, Result};
use crate::model::report::Reporter;

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Toolchain {
    Directory(PathBuf),
    /// An archive or an image, which is unpacked in the store.
    Pin(Pin),
}

impl Toolchain {
    /// Reads the `text` that names a toolchain. A relative path in it starts at `directory`.
    pub fn parse(text: &Path, directory: &Path) -> std::result::Result<Self, Problem> {
        let pin = Pin::parse(text, directory).map_err(|why| {
            // What stands before the first `@` may be a password.
            let shown = text.to_string_lossy();
            let shown = shown.split_once("://").filter(|_| shown.contains('@')).map_or(&*shown, |(scheme, _)| scheme);
            let help = "write a directory, an archive, https://URL, docker://IMAGE or oci:FOLDER:TAG, and then @sha256:DIGEST";
            Problem::new(format_args!("cannot use {shown:?} as a toolchain"), why, help)
        })?;
        Ok(pin.map_or_else(|| Self::Directory(directory.join(text)), Self::Pin))
    }

    pub fn pin(&self) -> Option<&Pin> {
        if let Self::Pin(pin) = self { Some(pin) } else { None }
    }

    /// Returns the text that names it.
    pub fn text(&self) -> PathBuf {
        match self {
            Self::Directory(directory) => directory.clone(),
            Self::Pin(pin) => pin.text(),
        }
    }

    /// Returns the directory that has the toolchain's files. A pin must have its digest by now.
    pub(crate) fn directory(&self, store: &Path) -> PathBuf {
        self.pin().and_then(|pin| pin.root_in(store)).unwrap_or_else(|| self.text())
    }
}

/// The directories that a toolchain's own `PATH` has before and after the system's.
#[derive(Clone, Default)]
pub(crate) struct OwnPath {
    before: Vec<String>,
    after: Vec<String>,
}

impl OwnPath {
    /// Reads that of the toolchain in the directory `root`.
    pub(crate) fn of(root: &Path) -> Self {
        let file = Some(root.join(toolchains::PATH_FILE))
            .filter(|file| file.symlink_metadata().is_ok_and(|meta| meta.is_file()));
        let text = file.and_then(|file| std::fs::read_to_string(file).ok()).unwrap_or_default();
        let is_plain = |directory: &&str| {
            let is_name = |name: &str| !["", ".", ".."].contains(&name) && !name.contains(char::is_control);
            directory.strip_prefix('/').is_some_and(|names| names.split('/').all(is_name))
        };
        let (mut own, mut is_after) = (Self::default(), false);
        for directory in
            text.trim().split(':').map(|directory| directory.trim_end_matches('/')).filter(is_plain)
        {
            if make::PATH.split(':').any(|usual| usual == directory) {
                is_after |= directory.ends_with("/bin");
            } else if is_after {
                own.after.push(directory.into());
            } else {
                own.before.push(directory.into());
            }
        }
        own
    }

    pub(crate) fn directories(&self) -> impl Iterator<Item = &str> {
        self.before.iter().chain(&self.after).map(String::as_str)
    }

    /// Lists the directories in their order, with `usual` in the place of the system's.
    pub(crate) fn around<'a>(&'a self, usual: &'a str) -> Vec<&'a str> {
        self.before
            .iter()
            .map(String::as_str)
            .chain([usual])
            .chain(self.after.iter().map(String::as_str))
            .collect()
    }
}

pub(super) fn warn_of_wait(reporter: &dyn Reporter, process: Option<u32>, work: &str) {
    let process = process.map(|id| format!(" (process {id})")).unwrap_or_default();
    reporter.warning(&format!("waiting for another kbh{process} that is {work} into the store"));
}

/// Makes sure that `store` has the toolchain, and returns its pin with the digest. It stops once `goes_on` says no.
pub(crate) fn fetch(
    store: &Store,
    pin: &Pin,
    reporter: &dyn Reporter,
    goes_on: &dyn Fn() -> bool,
) -> Result<Pin> {
    let (name, has_begun) =
        (pin.address().unwrap_or_else(|| pin.text().display().to_string()), Cell::new(false));
    let progress = |bytes, total| {
        if !has_begun.replace(true) {
            reporter.note(&format!("getting the toolchain {name}"));
        }
        reporter.fetching(bytes, total);
        goes_on()
    };
    let announce_wait = |process| warn_of_wait(reporter, process, "unpacking a toolchain");
    let fetched = store.fetch_toolchain_in_turn(pin, &progress, &announce_wait);
    if has_begun.get() {
        reporter.fetched();
    }
    fetched.map_err(|error| {
        let what = format_args!("cannot get the toolchain {name}");
        match error {
            toolchains::Error::Interrupted => Error::Interrupted,
            toolchains::Error::Writing(error) => Error::writing(store.path())(error),
            toolchains::Error::Mismatch { .. } => {
                let help = "it has changed since it was pinned; if that is meant, give the new digest, or run `kbh toolchain update`";
                Error::input(what, error, help)
            }
            toolchains::Error::Unreachable(_) => Error::Machine(Problem::new(what, error, "check the address and the network")),
            _ => Error::input(what, error, "check the name; docs/toolchains.md says what can be used"),
        }
    })
}
