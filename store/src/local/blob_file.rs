//! The file of one blob: where it lies, and how it gets there whole or not at all.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Seek};
use std::time::{Duration, SystemTime};

use cap_std::fs::{Dir, OpenOptions, OpenOptionsExt};
use rustix::fs::{OFlags, RenameFlags};

use crate::Digest;
use crate::local::permissions::Permissions;
use crate::local::presence::TEMPORARY;

/// How many bytes a small file or directory takes on most file systems.
pub(crate) const BLOCK: u64 = 4096;

/// Returns the last use of what has this modification time. One in the future was given while the clock was ahead, and would
/// count as in use until then.
pub(crate) fn last_use(modified: SystemTime) -> SystemTime {
    const TOLERANCE: Duration = Duration::from_secs(60);
    if modified > SystemTime::now() + TOLERANCE { SystemTime::UNIX_EPOCH } else { modified }
}

pub(crate) fn blob_path(digest: &Digest) -> String {
    let hex = digest.to_string();
    format!("blobs/{}/{}", &hex[..2], &hex[2..])
}

pub(crate) fn open(store: &Dir, digest: &Digest) -> io::Result<File> {
    // A pipe in a blob's place must not stop the build.
    let flags = OFlags::NONBLOCK.bits() as i32;
    Ok(store.open_with(blob_path(digest), OpenOptions::new().read(true).custom_flags(flags))?.into_std())
}

/// Makes the directory `name` of the store, unless that is there.
pub(crate) fn make_directory(store: &Dir, permissions: Permissions, name: &str) -> io::Result<()> {
    if store.is_dir(name) {
        return Ok(());
    }
    let make = |name: &str| {
        store.create_dir(name)?;
        store.open(name).into_iter().for_each(|made| permissions.give_to_directory(made));
        Ok::<_, io::Error>(())
    };
    // Until it has its mode, another user could not write there. So it is made aside, wherever that is possible.
    let draft = format!("{TEMPORARY}/{:016x}", RandomState::new().hash_one(name));
    let rename = |()| Ok(rustix::fs::renameat_with(store, &draft, store, name, RenameFlags::NOREPLACE)?);
    let in_place = |_| {
        let _ = store.remove_dir(&draft);
        make(name)
    };
    match make(&draft).and_then(rename).or_else(in_place) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        outcome => outcome,
    }
}

/// Has `fill` write the frame of a blob, and returns the space that this has taken.
pub(crate) fn write(
    store: &Dir,
    permissions: Permissions,
    digest: &Digest,
    fill: impl FnOnce(&mut File) -> io::Result<()>,
) -> io::Result<u64> {
    write_and_place(store, permissions, digest, fill, |temporary, path| store.rename(temporary, store, path))
}

/// Is like [`write`], for a blob that is there already. ext4 sends a file to the disk at once if it is renamed over another, and
/// a link chain would then wait for that. So the two are exchanged where the file system can.
pub(crate) fn replace(
    store: &Dir,
    permissions: Permissions,
    digest: &Digest,
    fill: impl FnOnce(&mut File) -> io::Result<()>,
) -> io::Result<u64> {
    let exchange = |temporary: &str, path: &str| {
        let (directory, name) = path.rsplit_once('/').unwrap_or_default();
        rustix::fs::renameat_with(store, temporary, store.open_dir(directory)?, name, RenameFlags::EXCHANGE)?;
        // If this fails, a collection takes it.
        let _ = store.remove_file(temporary);
        Ok::<_, io::Error>(())
    };
    let place = |temporary: &str, path: &str| {
        exchange(temporary, path).or_else(|_| store.rename(temporary, store, path))
    };
    write_and_place(store, permissions, digest, fill, place)
}

fn write_and_place(
    store: &Dir,
    permissions: Permissions,
    digest: &Digest,
    fill: impl FnOnce(&mut File) -> io::Result<()>,
    place: impl Fn(&str, &str) -> io::Result<()>,
) -> io::Result<u64> {
    let path = blob_path(digest);
    let temporary = format!("{TEMPORARY}/{:016x}", RandomState::new().hash_one(digest));
    let mut file = store.open_with(&temporary, OpenOptions::new().write(true).create_new(true))?.into_std();
    permissions.give_to_file(&file);
    let rename = || place(&temporary, &path);
    // A collection removes the directories that it has emptied.
    let make_directory = |_| {
        for directory in ["blobs", &path[.."blobs/ab".len()]] {
            make_directory(store, permissions, directory)?;
        }
        rename().map(|()| BLOCK)
    };
    let placed =
        fill(&mut file).and_then(|()| rename().map(|()| 0).or_else(make_directory).or_else(make_directory));
    let of_directory = placed.inspect_err(|_| drop(store.remove_file(&temporary)))?;
    Ok(of_directory + file.stream_position()?.next_multiple_of(BLOCK))
}
