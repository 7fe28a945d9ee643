//! Turns the archives and images among a build's toolchains into folders of the store.

use std::cell::Cell;
use std::path::{Path, PathBuf};

use kbh_rules::Problem;
use kbh_store::Store;
use kbh_store::toolchains::{self, Pin};

use crate::model::error::{Error, Result};
use crate::model::report::Reporter;
use crate::settings::Settings;

/// Reads the `text` that names a toolchain, whose relative paths start at `folder`. Returns `None` for an unpacked one.
pub fn parse(text: &Path, folder: &Path) -> std::result::Result<Option<Pin>, Problem> {
    Pin::parse(text, folder).map_err(|why| {
        // What stands before the first `@` may be a password.
        let shown = text.to_string_lossy();
        let shown = shown.split_once("://").filter(|_| shown.contains('@')).map_or(&*shown, |(scheme, _)| scheme);
        let help = "write a folder, an archive, https://URL, docker://IMAGE or oci:FOLDER:TAG, and then @sha256:DIGEST";
        Problem::new(format_args!("cannot use {shown:?} as a toolchain"), why, help)
    })
}

/// Returns the pin that one of the toolchains of checked settings is, if it is one.
pub(crate) fn pin_of(toolchain: &Path) -> Option<Pin> {
    Pin::parse(toolchain, Path::new("")).ok()?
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
    let fetched = store.fetch_toolchain(pin, &|bytes, total| {
        if !has_begun.replace(true) {
            reporter.note(&format!("getting the toolchain {name}"));
        }
        reporter.fetching(bytes, total);
        goes_on()
    });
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

impl Settings {
    /// Lists the root file system, if there is one, and then the tools.
    pub fn toolchains_mut(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        self.toolchain.iter_mut().chain(&mut self.tools)
    }

    /// Has `fetch` get each archive and image. Returns the same settings with a digest in each pin.
    pub(crate) fn with_digests(&self, fetch: impl Fn(&Pin) -> Result<Pin>) -> Result<Self> {
        let mut pinned = self.clone();
        for toolchain in pinned.toolchains_mut() {
            if let Some(pin) = parse(toolchain, Path::new(""))? {
                *toolchain = fetch(&pin)?.text();
            }
        }
        Ok(pinned)
    }

    /// Returns the same settings with the folders of `store` in place of the pins that have a digest.
    pub(crate) fn unpacked_in(&self, store: &Path) -> Self {
        let mut unpacked = self.clone();
        for toolchain in unpacked.toolchains_mut() {
            if let Some(root) = pin_of(toolchain).and_then(|pin| pin.root_in(store)) {
                *toolchain = root;
            }
        }
        unpacked
    }
}
