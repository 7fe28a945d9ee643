//! Paths as commands see them in the sandbox, which is not where the host has those files.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::ffi::{OsStr, OsString};
use std::fmt;
use std::hash::Hash;
use std::ops::{Bound, Deref};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use bstr::ByteSlice;
use serde::{Deserialize, Serialize};

/// Where commands see the merged source tree.
pub(crate) const SOURCES: &[u8] = b"/src";
/// Where commands see the object tree.
pub(crate) const OBJECTS: &[u8] = b"/obj";
/// The name of the kernel's configuration, relative to the object tree.
pub(crate) const CONFIG: &str = ".config";
/// The name under which Kconfig keeps the configuration that it replaces.
pub(crate) const FORMER_CONFIG: &str = ".config.old";

/// An absolute path with no empty, `.` or `..` component. The root is the empty string.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ViewPath(Arc<[u8]>);

impl ViewPath {
    /// `bytes` must be in normal form already.
    pub(crate) fn new(bytes: &[u8]) -> Self {
        Self(bytes.into())
    }

    pub(crate) fn in_objects(relative: impl AsRef<[u8]>) -> Self {
        Self::new(&[OBJECTS, relative.as_ref()].join(&b'/'))
    }

    pub(crate) fn join(&self, relative: &[u8]) -> Self {
        Self::new(&[self, &b"/"[..], relative].concat())
    }

    /// Returns the path relative to `/obj`, if it lies below that.
    pub(crate) fn object(&self) -> Option<&Path> {
        self.strip_prefix(b"/obj/").map(|relative| Path::new(OsStr::from_bytes(relative)))
    }

    /// Like [`Self::object`], as bytes.
    pub(crate) fn relative(&self) -> Option<&[u8]> {
        self.strip_prefix(b"/obj/")
    }

    /// Lists the directories of `/obj` that this path lies in, from the top down and without `/obj` itself.
    pub(crate) fn directories_above(&self) -> impl Iterator<Item = Self> {
        self.find_iter("/").filter(|&end| end > OBJECTS.len()).map(|end| Self::new(&self[..end]))
    }

    /// Says whether this path can be reached in `root`, the host directory that stands for `/obj`, without
    /// passing through a link. What lies beyond a link is not kbh's to read or delete.
    pub(crate) fn is_reached_by_directories(&self, root: &Path) -> bool {
        let mut directories = self.object().into_iter().flat_map(|path| path.ancestors().skip(1));
        directories.all(|directory| !root.join(directory).is_symlink())
    }

    pub(crate) fn to_os_string(&self) -> OsString {
        OsStr::from_bytes(if self.is_empty() { b"/" } else { self }).into()
    }
}

/// Splits a path into its directory and its last component. Returns `None` for the root.
pub(crate) fn split(path: &[u8]) -> Option<(&[u8], &[u8])> {
    path.rfind_byte(b'/').map(|at| (&path[..at], &path[at + 1..]))
}

/// Says whether `path` is `directory` or lies below it.
pub(crate) fn within(path: &[u8], directory: &[u8]) -> bool {
    path.strip_prefix(directory).is_some_and(|rest| rest.first().is_none_or(|&byte| byte == b'/'))
}

/// Says whether `path` lies in neither the source tree nor the object tree.
pub(crate) fn is_in_toolchain(path: &[u8]) -> bool {
    !within(path, SOURCES) && !within(path, OBJECTS)
}

/// Returns the range of keys, in a sorted map, of all the paths below `directory`.
pub(crate) fn below(directory: &[u8]) -> (Bound<ViewPath>, Bound<ViewPath>) {
    let [first, last] = [b"/", b"0"].map(|end| ViewPath::new(&[directory, end].concat()));
    (Bound::Included(first), Bound::Excluded(last))
}

/// Yields those of `items` that `others` lacks. Both must be sorted, and are gone through only once.
pub(crate) fn not_in<T: Ord>(
    items: impl IntoIterator<Item = T>,
    others: impl IntoIterator<Item = T>,
) -> impl Iterator<Item = T> {
    let mut others = others.into_iter().peekable();
    items.into_iter().filter(move |item| {
        while let Some(other) = others.peek() {
            match other.cmp(item) {
                Ordering::Less => drop(others.next()),
                Ordering::Equal => return others.next().is_none(),
                Ordering::Greater => break,
            }
        }
        true
    })
}

/// Follows `path` from the root as the kernel would, and returns `None` if that takes too many links.
/// `step` is called for each component on the way, and returns its target if it is a link. With `follow`,
/// a link in the last component is followed too.
pub(crate) fn resolve(
    path: &[u8],
    follow: bool,
    mut step: impl FnMut(PathStep<'_>) -> Option<Vec<u8>>,
) -> Option<Vec<u8>> {
    const MAX_LINKS: usize = 40;
    let mut at = Vec::with_capacity(path.len());
    let mut rest = std::borrow::Cow::Borrowed(path);
    let (mut start, mut links) = (0, 0);
    while start <= rest.len() {
        // A name is too short for a vector search to pay.
        let end = start + rest[start..].iter().take_while(|&&byte| byte != b'/').count();
        let directory = at.len();
        match &rest[start..end] {
            b"" | b"." => {}
            b".." => {
                step(PathStep::Leave(&at));
                at.truncate(at.rfind_byte(b'/').unwrap_or(0));
            }
            name => {
                at.push(b'/');
                at.extend_from_slice(name);
                if let Some(target) =
                    (follow || end < rest.len()).then(|| step(PathStep::Enter(&at))).flatten()
                {
                    links = Some(links + 1).filter(|&links| links <= MAX_LINKS)?;
                    at.truncate(if target.starts_with(b"/") { 0 } else { directory });
                    rest = [&target, &rest[end..]].concat().into();
                    start = 0;
                    continue;
                }
            }
        }
        start = end + 1;
    }
    Some(at)
}

/// Joins `path` to `directory` and puts the result in normal form. It does not look for links.
pub(crate) fn absolute(directory: &[u8], path: &[u8]) -> Vec<u8> {
    let directory = if path.starts_with(b"/") { &[][..] } else { directory };
    resolve(&[directory, path].join(&b'/'), false, |_| None).unwrap_or_default()
}

/// One move on the way along a path.
pub(crate) enum PathStep<'a> {
    Enter(&'a [u8]),
    /// A `..` leaves this path, which works only if it is a directory.
    Leave(&'a [u8]),
}

impl Deref for ViewPath {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Borrow<[u8]> for ViewPath {
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for ViewPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.to_os_string().display(), f)
    }
}

impl Serialize for ViewPath {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self)
    }
}

/// A stored record is not trusted, so each path is checked to be in normal form as it is read.
impl<'de> Deserialize<'de> for ViewPath {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes: &[u8] = serde_bytes::deserialize(deserializer)?;
        let mut components = bytes.split(|&byte| byte == b'/');
        let is_normal =
            components.next() == Some(b"") && components.all(|name| !matches!(name, b"" | b"." | b".."));
        if is_normal {
            Ok(Self::new(bytes))
        } else {
            Err(serde::de::Error::custom("a path is not in normal form"))
        }
    }
}

/// Spells a path for the user: relative to `/src` or `/obj` if it lies in one of them.
pub(crate) fn short(path: &[u8]) -> String {
    let relative = path.strip_prefix(b"/src/").or_else(|| path.strip_prefix(b"/obj/"));
    relative.unwrap_or(if path.is_empty() { b"/" } else { path }).to_str_lossy().into_owned()
}

/// Names some host files in a message. Returns `None` if there are none.
pub(crate) fn first_and_count(hosts: &[std::path::PathBuf]) -> Option<String> {
    const NAMED: usize = 3;
    let named = Vec::from_iter(hosts.iter().take(NAMED).map(|host| host.display().to_string())).join(", ");
    match hosts.len() {
        0 => None,
        1..=NAMED => Some(named),
        count => Some(format!("{named} and {} more", count - NAMED)),
    }
}

/// Says whether the sandbox itself provides `path`, as it does `/tmp` and `/proc`. Such a path is not an
/// input.
pub(crate) fn is_sandbox_own(path: &[u8]) -> bool {
    kbh_sandbox::OWN_PATHS.iter().any(|own| within(path, own.as_bytes()))
}

/// For a path below `/tmp`, returns its first two components.
pub(crate) fn top_of_tmp(path: &[u8]) -> Option<&[u8]> {
    let rest = path.strip_prefix(b"/tmp/")?;
    Some(&path[..path.len() - rest.len() + rest.find_byte(b'/').unwrap_or(rest.len())])
}

/// For a host path below `/tmp`, returns where the view has it if it is an input of the build.
pub(crate) fn shown_in_tmp(path: &[u8]) -> Option<Vec<u8>> {
    Some([kbh_sandbox::SHOWN_TMP.as_bytes(), path.strip_prefix(b"/tmp/")?].join(&b'/'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn resolves_links_before_dots() {
        let resolved = |path: &str, follow| {
            let links = |step: PathStep<'_>| match step {
                PathStep::Enter(b"/a/link") => Some(b"../b/c".to_vec()),
                PathStep::Enter(b"/loop") => Some(b"/loop".to_vec()),
                _ => None,
            };
            resolve(path.as_bytes(), follow, links).map(|path| String::from_utf8(path).unwrap())
        };
        assert_eq!(resolved("/a//./link/../x", false).unwrap(), "/b/x");
        assert_eq!(resolved("/a/link", false).unwrap(), "/a/link");
        assert_eq!(resolved("/a/link/", false).unwrap(), "/b/c");
        assert_eq!(resolved("/../..", true).unwrap(), "");
        assert_eq!(resolved("/loop", true), None);
    }

    #[test]
    fn a_stored_path_cannot_climb() {
        let decode = |path: &[u8]| {
            crate::model::codec::decode::<ViewPath>(&crate::model::codec::encode(&ViewPath::new(path)))
        };
        assert!(decode(b"/obj/a").is_some());
        for path in [&b"/obj/../etc"[..], b"obj", b"/obj//a", b"/obj/"] {
            assert_eq!(decode(path), None);
        }
    }
}
