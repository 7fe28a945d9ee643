//! Finds an image's layers for this machine's architecture, in a registry, a layout or a saved archive.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::Path;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};

use super::Error;
use super::download::{self, Content, Spool};
use super::search_path;
use super::unpack::{self, ArchiveKind};

/// A directory in OCI's layout has a file of this name.
pub(super) const LAYOUT_MARK: &str = "oci-layout";
const TAG: &str = "org.opencontainers.image.ref.name";
const LARGEST_MANIFEST: u64 = 4 << 20;
/// An index may lead to another index, but only so often.
const DEEPEST_INDEX: usize = 4;

/// Where the parts of an image are. Nothing that it returns is checked yet.
pub(super) trait Source {
    /// Returns the manifest or the index that `tag` names, or that is `pinned`.
    fn tagged(&self, tag: Option<&str>, pinned: Option<&str>) -> Result<Content, Error>;
    fn manifest(&self, sha256: &str) -> Result<Content, Error>;
    fn layer(&self, sha256: &str) -> Result<Content, Error>;
}

/// An index has only `manifests`, and a manifest only the others.
#[derive(Deserialize)]
pub(super) struct Manifest {
    #[serde(default)]
    manifests: Vec<Descriptor>,
    layers: Option<Vec<Descriptor>>,
    config: Option<Descriptor>,
}

#[derive(Deserialize)]
struct Descriptor {
    digest: String,
    platform: Option<Platform>,
    #[serde(default)]
    annotations: BTreeMap<String, String>,
}

#[derive(Deserialize)]
struct Platform {
    os: String,
    architecture: String,
}

/// An image in the `manifest.json` of `docker save`.
#[derive(Deserialize)]
struct Saved {
    #[serde(rename = "Layers")]
    layers: Vec<String>,
    #[serde(rename = "Config")]
    config: Option<String>,
}

impl Descriptor {
    fn sha256(&self) -> Result<&str, Error> {
        let sha256 = self.digest.strip_prefix("sha256:").filter(|digits| is_sha256(digits));
        sha256.ok_or_else(|| {
            Error::Unusable(format!("it has the digest {:?}, which is no SHA-256", self.digest))
        })
    }

    fn fits_this_machine(&self) -> bool {
        self.platform
            .as_ref()
            .is_none_or(|platform| platform.os == "linux" && platform.architecture == architecture())
    }
}

/// Returns this machine's architecture as images spell it.
fn architecture() -> &'static str {
    if cfg!(target_arch = "x86_64") { "amd64" } else { "arm64" }
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    serde_json::from_slice(bytes)
        .map_err(|error| Error::Unusable(format!("a manifest is malformed: {error}")))
}

fn read_checked(content: Content, expected: Option<&str>) -> Result<(Manifest, String), Error> {
    let bytes = content.read_all(LARGEST_MANIFEST)?;
    let sha256 = download::checked(Sha256::new_with_prefix(&bytes), expected)?;
    Ok((decode(&bytes)?, sha256))
}

/// Returns the manifest or the index at the top of an image, and its digest.
pub(super) fn find(
    source: &dyn Source,
    tag: Option<&str>,
    pinned: Option<&str>,
) -> Result<(Manifest, String), Error> {
    read_checked(source.tagged(tag, pinned)?, pinned)
}

/// Lays the layers that `top` leads to over each other in `root`.
pub(super) fn unpack(
    source: &dyn Source,
    top: &Manifest,
    root: &Path,
    spool: Spool<'_>,
) -> Result<(), Error> {
    let mut below = None;
    for _ in 0..DEEPEST_INDEX {
        let manifest = below.as_ref().unwrap_or(top);
        if let Some(layers) = &manifest.layers {
            for layer in layers {
                let (file, _) = spool.copy(source.layer(layer.sha256()?)?, Some(layer.sha256()?))?;
                unpack::tar(file, root, ArchiveKind::Layer, spool.progress)?;
            }
            let Some(config) = &manifest.config else { return Ok(()) };
            let bytes = source.layer(config.sha256()?)?.read_all(LARGEST_MANIFEST)?;
            download::checked(Sha256::new_with_prefix(&bytes), Some(config.sha256()?))?;
            return Ok(search_path::note(&bytes, root)?);
        }
        let Some(own) = manifest.manifests.iter().find(|manifest| manifest.fits_this_machine()) else {
            break;
        };
        below = Some(read_checked(source.manifest(own.sha256()?)?, Some(own.sha256()?))?.0);
    }
    Err(Error::Unusable(format!("it has no image for linux/{}", architecture())))
}

/// Fills the empty directory `root` from an archive, which holds either the files themselves or a saved image.
pub(super) fn unpack_archive(file: File, root: &Path, spool: Spool<'_>) -> Result<(), Error> {
    let content = spool.directory.join("content");
    fs::create_dir(&content)?;
    unpack::tar(file, &content, ArchiveKind::Plain, spool.progress)?;
    let saved = || {
        decode::<Vec<Saved>>(&Layout(&content).open("manifest.json").ok()?.read_all(LARGEST_MANIFEST).ok()?)
            .ok()
    };
    if let Some(images) = saved() {
        let [image] = &images[..] else {
            return Err(Error::Unusable("it does not hold exactly one image".into()));
        };
        for name in &image.layers {
            let (file, _) = spool.copy(Layout(&content).open(name)?, None)?;
            unpack::tar(file, root, ArchiveKind::Layer, spool.progress)?;
        }
        let Some(config) = &image.config else { return Ok(()) };
        Ok(search_path::note(&Layout(&content).open(config)?.read_all(LARGEST_MANIFEST)?, root)?)
    } else if content.join(LAYOUT_MARK).is_file() {
        unpack(&Layout(&content), &find(&Layout(&content), None, None)?.0, root, spool)
    } else {
        Ok(fs::rename(unpack::without_wrappers(content)?, root)?)
    }
}

/// A directory with an image's files.
pub(super) struct Layout<'a>(pub(super) &'a Path);

impl Layout<'_> {
    fn open(&self, name: &str) -> Result<Content, Error> {
        let is_inside =
            |path: &std::path::PathBuf| self.0.canonicalize().is_ok_and(|top| path.starts_with(top));
        let path = self.0.join(name).canonicalize().ok().filter(is_inside);
        download::open(&path.ok_or_else(|| Error::Unusable(format!("it lacks the file {name:?}")))?)
    }
}

impl Source for Layout<'_> {
    fn tagged(&self, tag: Option<&str>, pinned: Option<&str>) -> Result<Content, Error> {
        if let (None, Some(sha256)) = (tag, pinned) {
            return self.manifest(sha256);
        }
        let all = read_checked(self.open("index.json")?, None)?.0.manifests;
        let is_meant = |image: &&Descriptor| {
            tag.is_none_or(|tag| image.annotations.get(TAG).is_some_and(|own| own == tag))
        };
        match Vec::from_iter(all.iter().filter(is_meant).filter(|image| image.fits_this_machine()))[..] {
            [image] => self.manifest(image.sha256()?),
            _ => {
                let tags = Vec::from_iter(all.iter().filter_map(|image| image.annotations.get(TAG)));
                Err(Error::Unusable(format!(
                    "that is not exactly one of its images, whose tags are {tags:?}; write oci:FOLDER:TAG"
                )))
            }
        }
    }

    fn manifest(&self, sha256: &str) -> Result<Content, Error> {
        self.layer(sha256)
    }

    fn layer(&self, sha256: &str) -> Result<Content, Error> {
        self.open(&format!("blobs/sha256/{sha256}"))
    }
}

pub(super) fn is_sha256(text: &str) -> bool {
    text.len() == 64 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}
