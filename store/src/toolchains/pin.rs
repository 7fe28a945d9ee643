//! The text by which a user names an archive or an image, with or without its digest.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use reqwest::Url;

use super::image::{LAYOUT_MARK, is_sha256};
use super::registry::Reference;

/// Either may stand before the digest. The first is how images are pinned, and the second how pip pins a URL.
const DIGEST_MARKS: [&str; 2] = ["@sha256:", "#sha256="];
/// These are skopeo's names for what kbh tells by a file's content.
const ARCHIVE_PREFIXES: [&str; 3] = ["docker-archive:", "oci-archive:", "file://"];
const LAYOUT_PREFIX: &str = "oci:";

/// A toolchain that is kept in the store: where it comes from, and the digest that it must have.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pin {
    pub(super) location: Location,
    sha256: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Location {
    /// A tar archive, which may be a saved image.
    File(PathBuf),
    Url(Url),
    /// A directory in OCI's layout, with the tag of one of its images.
    Layout(PathBuf, Option<String>),
    Registry(Reference),
}

impl Pin {
    /// Reads `text`, whose relative paths start at `directory`. Returns `None` if it is just the path of an unpacked toolchain.
    pub fn parse(text: &Path, directory: &Path) -> Result<Option<Self>, String> {
        let (whole, bytes) = (directory.join(text), text.as_os_str().as_bytes());
        if whole.is_dir() && !whole.join(LAYOUT_MARK).is_file() {
            return Ok(None);
        }
        let (place, sha256) = split_digest(bytes)?;
        let path = |bytes| {
            let path = directory.join(OsStr::from_bytes(bytes));
            std::path::absolute(&path).unwrap_or(path)
        };
        let location = if let Some(reference) = place.strip_prefix(b"docker://") {
            Location::Registry(Reference::parse(&String::from_utf8_lossy(reference))?)
        } else if place.starts_with(b"http://") || place.starts_with(b"https://") {
            Location::Url(url(place)?)
        } else if let Some(rest) = place.strip_prefix(LAYOUT_PREFIX.as_bytes()) {
            let colon = rest.iter().rposition(|byte| b":/".contains(byte)).filter(|&at| rest[at] == b':');
            let tag = colon.map(|at| String::from_utf8_lossy(&rest[at + 1..]).into_owned());
            Location::Layout(path(&rest[..colon.unwrap_or(rest.len())]), tag)
        } else if let Some(file) =
            ARCHIVE_PREFIXES.iter().find_map(|prefix| place.strip_prefix(prefix.as_bytes()))
        {
            Location::File(path(file))
        } else if path(place).join(LAYOUT_MARK).is_file() {
            Location::Layout(path(place), None)
        } else if place.windows(3).any(|three| three == b"://") {
            return Err("its address begins with none of https://, http:// and docker://".into());
        } else if sha256.is_some() || whole.is_file() {
            Location::File(path(place))
        } else {
            return Ok(None);
        };
        Ok(Some(Self { location, sha256 }))
    }

    /// Returns a text that reads as this pin from any directory.
    pub fn text(&self) -> PathBuf {
        let mut text: OsString = match &self.location {
            Location::File(path) => path.into(),
            // Without a tag, the slash keeps a colon in the directory's name from being taken for one.
            Location::Layout(directory, tag) => OsString::from_iter([
                LAYOUT_PREFIX.as_ref(),
                directory.components().as_path().as_os_str(),
                tag.as_ref().map_or("/".into(), |tag| format!(":{tag}")).as_ref(),
            ]),
            Location::Url(_) | Location::Registry(_) => self.address().unwrap_or_default().into(),
        };
        text.extend(self.sha256.iter().flat_map(|sha256| [DIGEST_MARKS[0], sha256]).map(OsStr::new));
        text.into()
    }

    /// Returns where it comes from, without the digest, unless that is on this machine.
    pub fn address(&self) -> Option<String> {
        match &self.location {
            Location::Url(url) => Some(url.to_string()),
            Location::Registry(reference) => Some(format!("docker://{reference}")),
            Location::File(_) | Location::Layout(..) => None,
        }
    }

    /// Returns the digest in hex: that of an archive's file, or of an image's manifest or index.
    pub fn sha256(&self) -> Option<&str> {
        self.sha256.as_deref()
    }

    pub(super) fn with_sha256(&self, sha256: String) -> Self {
        Self { location: self.location.clone(), sha256: Some(sha256) }
    }

    pub(super) fn local_archive(&self) -> Option<&Path> {
        if let Location::File(path) = &self.location { Some(path) } else { None }
    }
}

fn split_digest(text: &[u8]) -> Result<(&[u8], Option<String>), String> {
    let is_mark = |window: &[u8]| DIGEST_MARKS.iter().any(|mark| mark.as_bytes() == window);
    let length = DIGEST_MARKS[0].len();
    let Some(at) = text.windows(length).rposition(is_mark) else { return Ok((text, None)) };
    let sha256 = str::from_utf8(&text[at + length..]).ok().filter(|digits| is_sha256(digits));
    Ok((&text[..at], Some(sha256.ok_or("its SHA-256 is not 64 hex digits")?.to_ascii_lowercase())))
}

fn url(text: &[u8]) -> Result<Url, String> {
    let url = Url::parse(&String::from_utf8_lossy(text))
        .map_err(|error| format!("its address is malformed: {error}"))?;
    if url.authority().contains('@') {
        Err("its address would carry a password into releases; put that in ~/.netrc".into())
    } else if url.fragment().is_some() {
        Err("only sha256=DIGEST may follow the #".into())
    } else {
        Ok(url)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mutate::mutants;

    #[test]
    fn a_pins_own_text_reads_as_the_same_pin() {
        let forms = [
            "https://example.org/gcc.tar.xz",
            "docker://example.org:5000/team/gcc:14",
            "oci:images:14",
            "gcc.tar",
        ];
        let texts = forms.map(|form| format!("{form}@sha256:{:064}", 7));
        let parse = |text: &Path| Pin::parse(text, "/project".as_ref());
        let pins = Vec::from_iter(texts.iter().map(|text| parse(text.as_ref()).unwrap().unwrap()));
        assert_eq!(pins[2].location, Location::Layout("/project/images".into(), Some("14".into())));
        assert_eq!(pins.iter().filter_map(Pin::address).collect::<Vec<_>>(), forms[..2]);
        assert!(pins.iter().all(|pin| parse(&pin.text()).unwrap().as_ref() == Some(pin)));
        let others =
            mutants(&texts, 3000).filter_map(|text| parse(OsStr::from_bytes(&text).as_ref()).ok()?);
        assert!(others.filter_map(|pin| pin.sha256).all(|sha256| is_sha256(&sha256)));
    }
}
