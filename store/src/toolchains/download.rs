//! Copies an archive or a layer into a scratch file and checks its digest, so that nothing unchecked is unpacked.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::path::Path;
use std::time::Duration;

use reqwest::Url;
use reqwest::blocking::{Client, ClientBuilder, RequestBuilder, Response};
use sha2::{Digest as _, Sha256};

use super::{Error, Progress};
use crate::{Digest, http};

/// How long a server may be silent.
const PATIENCE: Duration = Duration::from_secs(60);
const PAUSES: [Duration; 3] = [Duration::from_secs(1), Duration::from_secs(2), Duration::from_secs(4)];

/// The content of a file or of a server's answer.
pub(super) struct Content {
    pub(super) reader: Box<dyn Read>,
    length: Option<u64>,
    /// Makes the error for a failure to read on.
    failure: fn(String) -> Error,
}

impl Content {
    /// Reads it into memory, if it has no more than `limit` bytes.
    pub(super) fn read_all(self, limit: u64) -> Result<Vec<u8>, Error> {
        let mut bytes = Vec::new();
        self.reader
            .take(limit + 1)
            .read_to_end(&mut bytes)
            .map_err(|error| (self.failure)(http::last_cause(&error)))?;
        Some(bytes)
            .filter(|bytes| bytes.len() as u64 <= limit)
            .ok_or(Error::Unusable("a manifest is too large".into()))
    }
}

#[derive(Clone, Copy)]
pub(super) struct Spool<'a> {
    /// The directory for scratch files.
    pub(super) directory: &'a Path,
    pub(super) progress: Progress<'a>,
}

impl Spool<'_> {
    /// Returns a copy of `content`, and its SHA-256, which must be the `expected` one if there is any.
    pub(super) fn copy(&self, mut content: Content, expected: Option<&str>) -> Result<(File, String), Error> {
        let (mut file, mut hasher) = (tempfile::tempfile_in(self.directory)?, Sha256::new());
        let (mut buffer, mut done) = (vec![0; 256 << 10], 0);
        let failure = |error| (content.failure)(http::last_cause(&error));
        while let count @ 1.. = content.reader.read(&mut buffer).map_err(failure)? {
            hasher.update(&buffer[..count]);
            file.write_all(&buffer[..count])?;
            done += count as u64;
            if !(self.progress)(done, content.length) {
                return Err(Error::Interrupted);
            }
        }
        file.rewind()?;
        Ok((file, checked(hasher, expected)?))
    }
}

/// Returns the digest of what `hasher` has been given, which must be the `expected` one if there is any.
pub(super) fn checked(hasher: Sha256, expected: Option<&str>) -> Result<String, Error> {
    let found = Digest::from(<[u8; 32]>::from(hasher.finalize())).to_string();
    match expected.filter(|&expected| expected != found) {
        Some(expected) => Err(Error::Mismatch { expected: expected.into(), found }),
        None => Ok(found),
    }
}

pub(super) fn open(path: &Path) -> Result<Content, Error> {
    let unusable = |why: &dyn std::fmt::Display| Error::Unusable(format!("{path:?} cannot be read: {why}"));
    // A pipe or a device might never end.
    let meta = path.metadata().map_err(|error| unusable(&error))?;
    if !meta.is_file() {
        return Err(unusable(&"it is no file"));
    }
    let file = File::open(path).map_err(|error| unusable(&error))?;
    Ok(Content { reader: Box::new(file), length: Some(meta.len()), failure: Error::Unusable })
}

pub(super) fn get(url: &Url) -> Result<Content, Error> {
    let mut request = client()?.get(url.clone());
    if let Some((user, password)) = http::netrc_login(url).map_err(Error::Unusable)? {
        request = request.basic_auth(user, Some(password));
    }
    content_of(send(request)?)
}

pub(super) fn client() -> Result<Client, Error> {
    let build = |builder| ClientBuilder::from(builder).timeout(PATIENCE).build();
    // A machine with no authorities at all can still use plain HTTP.
    let client = build(http::builder()).or_else(|_| build(http::builder().tls_certs_only([])));
    client.map_err(|error| Error::Unreachable(http::last_cause(&error)))
}

/// Sends `request`, and again after each of [`PAUSES`] while the server says that it is in trouble.
pub(super) fn send(request: RequestBuilder) -> Result<Response, Error> {
    for (pause, copy) in PAUSES.into_iter().zip(std::iter::from_fn(|| request.try_clone())) {
        match send_once(copy)? {
            answer if http::may_pass(answer.status()) => std::thread::sleep(pause),
            answer => return Ok(answer),
        }
    }
    send_once(request)
}

fn send_once(request: RequestBuilder) -> Result<Response, Error> {
    request.send().map_err(|error| Error::Unreachable(http::last_cause(&error)))
}

pub(super) fn content_of(answer: Response) -> Result<Content, Error> {
    let (status, length) = (answer.status(), answer.content_length());
    let failure = if status.is_client_error() { Error::Unusable } else { Error::Unreachable };
    match status.is_success() {
        true => Ok(Content { reader: Box::new(answer), length, failure }),
        false => Err(failure(format!("its server answers {status}"))),
    }
}
