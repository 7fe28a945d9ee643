//! Reads git's tree objects, and finds the differences between two of them.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::revisions::Error;

/// No system call takes a longer path. This also bounds the depth of a tree.
const LONGEST_PATH: usize = 4000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum EntryKind {
    Folder,
    File {
        executable: bool,
    },
    Link,
    /// A checkout has an empty directory in its place.
    Submodule,
}

/// One name in a directory. The id is that of a git object, in hexadecimal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Entry {
    pub(super) kind: EntryKind,
    pub(super) id: String,
}

/// The entries of a directory by their paths from the top of the tree.
pub(super) type Listing = BTreeMap<PathBuf, Entry>;

/// Reads the tree object `bytes`, which has the id `id` and describes `directory`. It refuses what git would not check out.
pub(super) fn parse(mut bytes: &[u8], id: &str, directory: &Path) -> Result<Listing, Error> {
    let (damaged, mut listing) =
        (|| Error::Unreadable(format!("the tree object {id} is damaged")), Listing::new());
    while !bytes.is_empty() {
        let end = bytes.iter().position(|&byte| byte == 0).ok_or_else(damaged)?;
        let (mode, name) =
            bytes[..end].split_at(bytes[..end].iter().position(|&byte| byte == b' ').ok_or_else(damaged)?);
        let (raw, rest) = bytes[end + 1..].split_at_checked(id.len() / 2).ok_or_else(damaged)?;
        let mode = str::from_utf8(mode)
            .ok()
            .and_then(|mode| u32::from_str_radix(mode, 8).ok())
            .ok_or_else(damaged)?;
        let kind = match mode & 0o170000 {
            0o040000 => EntryKind::Folder,
            0o100000 => EntryKind::File { executable: mode & 0o100 != 0 },
            0o120000 => EntryKind::Link,
            0o160000 => EntryKind::Submodule,
            _ => return Err(damaged()),
        };
        let (name, id) = (&name[1..], raw.iter().map(|byte| format!("{byte:02x}")).collect());
        let path = directory.join(OsStr::from_bytes(name));
        let is_plain = !matches!(name, b"" | b"." | b"..")
            && !name.contains(&b'/')
            && !name.eq_ignore_ascii_case(b".git");
        if !is_plain || path.as_os_str().len() > LONGEST_PATH || listing.contains_key(&path) {
            return Err(Error::Unreadable(format!("it has a path that no checkout can have: {path:.200?}")));
        }
        listing.insert(path, Entry { kind, id });
        bytes = rest;
    }
    Ok(listing)
}

/// Gives the listing of the directory that has this id and this path.
pub(super) type Lister<'a> = &'a dyn Fn(&str, &Path) -> Result<Listing, Error>;

/// A path, with what the newer tree has there.
pub(super) type Difference = (PathBuf, Option<Entry>);

/// Lists what must change in the tree `old` to make it `new`, each directory before what it holds. It reads only the directories
/// that differ, and returns `None` once there are more than `limit` differences.
pub(super) fn differences(
    (old, list_old): (Option<&str>, Lister<'_>),
    (new, list_new): (&str, Lister<'_>),
    limit: usize,
) -> Result<Option<Vec<Difference>>, Error> {
    let mut found = Vec::new();
    let mut directories =
        Vec::from_iter((old != Some(new)).then(|| (PathBuf::new(), old.map(String::from), new.to_owned())));
    while let Some((directory, old, new)) = directories.pop() {
        let mut before = old.map(|id| list_old(&id, &directory)).transpose()?.unwrap_or_default();
        for (path, entry) in list_new(&new, &directory)? {
            let replaced = before.remove(&path);
            if replaced.as_ref() == Some(&entry) {
                continue;
            }
            let was_directory =
                replaced.filter(|replaced| replaced.kind == EntryKind::Folder).map(|replaced| replaced.id);
            if entry.kind == EntryKind::Submodule && was_directory.is_some() {
                found.push((path.clone(), None));
            }
            if entry.kind != EntryKind::Folder || was_directory.is_none() {
                found.push((path.clone(), Some(entry.clone())));
            }
            if entry.kind == EntryKind::Folder {
                directories.push((path, was_directory, entry.id));
            }
        }
        found.extend(before.into_keys().map(|path| (path, None)));
        if found.len() + directories.len() > limit {
            return Ok(None);
        }
    }
    Ok(Some(found))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn object(entries: &[&str]) -> Vec<u8> {
        entries.iter().flat_map(|entry| [entry.as_bytes(), &[0], &[7; 20]].concat()).collect()
    }

    #[test]
    fn names_that_would_leave_the_directory_are_refused() {
        let read = |entries: &[&str]| parse(&object(entries), &"0".repeat(40), Path::new("lib"));
        assert_eq!(
            read(&["100755 a b"]).unwrap()[Path::new("lib/a b")].kind,
            EntryKind::File { executable: true }
        );
        for entries in
            [&["40000 .."][..], &["100644 a/b"], &["100644 /a"], &["40000 .Git"], &["120000 a", "40000 a"]]
        {
            assert!(read(entries).is_err(), "{entries:?}");
        }
    }

    #[test]
    fn an_object_that_is_cut_off_is_refused() {
        let whole = object(&["100644 a"]);
        assert!((1..whole.len()).all(|end| parse(&whole[..end], &"0".repeat(40), Path::new("")).is_err()));
    }
}
