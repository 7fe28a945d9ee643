//! `kbh.lock`, which keeps the digest that each tag or bare URL of a toolchain first led to.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use kbh_engine::toolchain::{self, Pin};
use kbh_engine::{Error, Invocation, Problem, Replacement, Toolchain};
use serde::{Deserialize, Serialize};

use crate::output::terminal::{Terminal, print_error};

const NAME: &str = "kbh.lock";
const HEADING: &str =
    "# The SHA-256 of each toolchain. kbh adds to this file, and `kbh toolchain update` renews it.\n\n";

#[derive(Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
struct Content {
    toolchains: BTreeMap<String, String>,
}

pub(crate) struct Lock(PathBuf);

impl Lock {
    pub(crate) fn beside(project: &Path) -> Self {
        Self(project.with_file_name(NAME))
    }

    /// Gives a digest to each remote toolchain of `invocation` that has none. One that the file lacks is fetched into `store`.
    pub(crate) fn pin(&self, invocation: &mut Invocation, store: &Path) -> Result<(), Error> {
        for toolchain in invocation.toolchains_mut() {
            let pin = toolchain.pin().filter(|pin| pin.sha256().is_none());
            let Some(address) = pin.and_then(Pin::address) else { continue };
            let sha256 = match self.read()?.toolchains.remove(&address) {
                Some(sha256) => sha256,
                None => self.renew(&address, store)?,
            };
            *toolchain = Toolchain::parse(format!("{address}@sha256:{sha256}").as_ref(), Path::new(""))?;
        }
        Ok(())
    }

    /// Pins each entry to what its address leads to now.
    pub(crate) fn update(&self, store: &Path) -> Result<(), Error> {
        let entries = self.read()?.toolchains;
        if entries.is_empty() {
            let why = format_args!("{} names no toolchain", self.0.display());
            return Err(Problem::new(
                "there is nothing to update",
                why,
                "a build adds those that have no digest",
            )
            .into());
        }
        entries.keys().try_for_each(|address| self.renew(address, store).map(drop))
    }

    /// Fetches `address`, writes its digest into the file, and returns the digest.
    fn renew(&self, address: &str, store: &Path) -> Result<String, Error> {
        let named = Toolchain::parse(address.as_ref(), Path::new(""))?;
        let pin = named.pin().filter(|pin| pin.address().is_some());
        let pin = pin.ok_or_else(|| self.malformed(format_args!("{address:?} is no URL or image")))?;
        let terminal = Terminal::quiet();
        let fetched = toolchain::fetch(store, pin, &terminal);
        terminal.bar.finish_and_clear();
        let sha256 = fetched?.sha256().unwrap_or_default().to_owned();
        let mut content = self.read()?;
        if content.toolchains.insert(address.into(), sha256.clone()).as_ref() == Some(&sha256) {
            print_error(format_args!("kbh: {address} is unchanged"));
        } else {
            self.write(&content)?;
            print_error(format_args!("kbh: pinned {address} to sha256:{sha256} in {}", self.0.display()));
        }
        Ok(sha256)
    }

    fn read(&self) -> Result<Content, Problem> {
        if self.0.symlink_metadata().is_err() {
            return Ok(Content::default());
        }
        let content: Content = toml::from_slice(&kbh_engine::read_text(&self.0)?)
            .map_err(|error| self.malformed(error.message()))?;
        let is_sha256 = |text: &String| text.len() == 64 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        content
            .toolchains
            .values()
            .all(is_sha256)
            .then_some(content)
            .ok_or_else(|| self.malformed("a digest is not 64 hex digits"))
    }

    fn write(&self, content: &Content) -> Result<(), Problem> {
        let write = || {
            let text = toml::to_string(content).map_err(std::io::Error::other)?;
            Replacement::with_bytes(&self.0, format!("{HEADING}{text}").as_bytes(), None)?.place()
        };
        let what = format_args!("cannot write {}", self.0.display());
        write().map_err(|error| {
            Problem::new(what, error, "give the toolchain's digest yourself, as @sha256:DIGEST")
        })
    }

    fn malformed(&self, why: impl std::fmt::Display) -> Problem {
        Problem::new(
            format_args!("{} is not valid", self.0.display()),
            why,
            "correct it, or remove it to pin everything anew",
        )
    }
}
