//! The user's own list of the credentials that each server may be sent.
//!
//! A `kbh.toml` comes with a checkout, and may name any server and any file. So it cannot pair the two by itself. The list
//! is `$XDG_CONFIG_HOME/kbh/allowed`, with an address and a credential on each line, quoted as for a shell.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use kbh_engine::{Problem, Replacement, limits};
use sha2::{Digest, Sha256};

use crate::config::environment;

/// The word by which `kbh allow` knows a credential.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Credential(Vec<u8>);

impl Credential {
    /// The token in `$KBH_REMOTE_TOKEN`.
    pub(super) fn token() -> Self {
        Self(b"token".into())
    }

    pub(super) fn aws() -> Self {
        Self(b"aws".into())
    }

    pub(super) fn header(name: &str) -> Self {
        Self(format!("header:{}", name.to_ascii_lowercase()).into())
    }

    /// The path is resolved, so that a link in the checkout cannot be turned to another file after it is allowed.
    pub(super) fn file(path: &Path) -> Self {
        Self(kbh_engine::canonical(path).as_os_str().as_bytes().into())
    }

    /// An authority is not sent. But it decides who may pose as the server, and so who gets the others.
    pub(super) fn authority(pem: &[u8]) -> Self {
        let sum: String = Sha256::digest(pem).iter().take(16).map(|byte| format!("{byte:02x}")).collect();
        Self(format!("authority:{sum}").into())
    }

    pub(crate) fn parse(word: &OsStr) -> Result<Self, Problem> {
        let text = word.to_string_lossy();
        match text.split_once(':').unwrap_or((&text, "")) {
            ("token" | "aws", "") | ("authority", _) => Ok(Self(word.as_bytes().into())),
            ("header", name) => Ok(Self::header(name)),
            _ if text.starts_with('/') || Path::new(word).exists() => Ok(Self::file(word.as_ref())),
            // The word is not shown, because the user may have given the secret itself.
            _ => Err(Problem::new(
                "that is not the name of a credential",
                "there is no such file",
                "name a file, token, header:NAME or aws",
            )),
        }
    }
}

pub(crate) struct Allowed {
    /// It is `None` if the user has no home directory.
    file: Option<PathBuf>,
    pairs: BTreeSet<(Vec<u8>, Credential)>,
}

impl Allowed {
    pub(crate) fn read() -> Result<Self, Problem> {
        let file = environment::user_directory("XDG_CONFIG_HOME", ".config")
            .map(|directory| directory.join("allowed"));
        let Some(path) = file.as_ref().filter(|file| file.exists()) else {
            return Ok(Self { file, pairs: BTreeSet::new() });
        };
        let words =
            shlex::bytes::split(&limits::read(path, limits::TEXT)?).filter(|words| words.len() % 2 == 0);
        let words = words.ok_or_else(|| {
            let why = "each line must have an address and a credential, quoted as for a shell";
            Problem::new(format_args!("{} is malformed", path.display()), why, "correct it, or remove it")
        })?;
        let pairs =
            words.chunks_exact(2).map(|pair| (pair[0].clone(), Credential(pair[1].clone()))).collect();
        Ok(Self { file, pairs })
    }

    pub(super) fn has(&self, server: &str, credential: &Credential) -> bool {
        self.pairs.contains(&(address(server), credential.clone()))
    }

    pub(crate) fn add(&mut self, server: &str, credential: Credential) {
        self.pairs.insert((address(server), credential));
    }

    /// Takes back `credentials`, or all of the server's if there are none. Returns how many those were.
    pub(crate) fn remove(&mut self, server: &str, credentials: &[Credential]) -> usize {
        let is_meant = |(own, credential): &(Vec<u8>, Credential)| {
            *own == address(server) && (credentials.is_empty() || credentials.contains(credential))
        };
        self.pairs.extract_if(.., is_meant).count()
    }

    pub(crate) fn text(&self) -> Vec<u8> {
        self.pairs
            .iter()
            .flat_map(|(server, credential)| [quoted([&server[..], &credential.0]), b"\n".into()])
            .flatten()
            .collect()
    }

    /// Writes the list, and returns its file.
    pub(crate) fn save(&self) -> Result<&Path, Problem> {
        let homeless = || {
            Problem::new(
                "there is no place for allowances",
                "you have no home directory",
                "set XDG_CONFIG_HOME",
            )
        };
        let file = self.file.as_deref().ok_or_else(homeless)?;
        let write = || {
            std::fs::create_dir_all(file.parent().unwrap_or(file))?;
            Replacement::with_bytes(file, &self.text(), Some(0o600))?.place()
        };
        let what = format_args!("cannot write {}", file.display());
        write()
            .map(|()| file)
            .map_err(|error| Problem::new(what, error, "check its directory, or set XDG_CONFIG_HOME"))
    }
}

/// Returns the command that allows `credentials` for `server`, fit to be shown on a terminal.
pub(super) fn command(server: &str, credentials: &[&Credential]) -> String {
    let words = [server.as_bytes()].into_iter().chain(credentials.iter().map(|credential| &credential.0[..]));
    format!("kbh allow {}", String::from_utf8_lossy(&quoted(words)).replace(char::is_control, "?"))
}

fn address(server: &str) -> Vec<u8> {
    server.trim_end_matches('/').into()
}

fn quoted<'w>(words: impl IntoIterator<Item = &'w [u8]>) -> Vec<u8> {
    shlex::bytes::Quoter::new().allow_nul(true).join(words).unwrap_or_default()
}
