//! Unpacks a stranger's tar archive so that nothing outside the target is written, whatever names and links it has.
//!
//! A root file system rightly has absolute links, and later members may lie behind them. So the kernel resolves each
//! member's directory as if the target were the root. Owners and set-id bits are dropped, and devices are left out.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Seek};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Component, Path, PathBuf};
use std::time::{Duration, SystemTime};

use cap_std::fs::{Dir, OpenOptions};
use rustix::fs::{AtFlags, Mode, OFlags, ResolveFlags};
use rustix::io::Errno;
use tar::{Entry, EntryType};

use super::{Error, Progress};

/// In a layer, a member with this before its name removes that name.
const WHITEOUT: &[u8] = b".wh.";
/// A member of this name removes all that the lower layers have in its directory.
const OPAQUE: &[u8] = b".wh..wh..opq";
/// No system call takes a longer path.
const LONGEST_NAME: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ArchiveKind {
    Plain,
    Layer,
}

struct Target {
    root: Dir,
    kind: ArchiveKind,
    /// The paths that this layer has written, with their directories. Its own whiteouts spare them.
    written: BTreeSet<PathBuf>,
}

/// Unpacks `file`, which may be compressed, into the existing directory `root`.
pub(super) fn tar(file: File, root: &Path, kind: ArchiveKind, progress: Progress<'_>) -> Result<(), Error> {
    let root = Dir::open_ambient_dir(root, cap_std::ambient_authority())?;
    let (mut target, length) = (Target { root, kind, written: BTreeSet::new() }, file.metadata()?.len());
    // The reader's message may quote the archive's bytes, which are not for a terminal.
    let malformed = |error: io::Error| {
        Error::Unusable(format!(
            "it is no tar archive, or is damaged: {:.200}",
            error.to_string().escape_debug().to_string()
        ))
    };
    let mut archive = tar::Archive::new(decompressed(&file).map_err(malformed)?);
    for entry in archive.entries().map_err(malformed)? {
        let mut entry = entry.map_err(malformed)?;
        let name = PathBuf::from(OsStr::from_bytes(&entry.path_bytes()));
        target.add(&name, &mut entry).map_err(|error| match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Error::Writing(error),
            _ => Error::Unusable(format!("its member {name:?} cannot be unpacked: {error}")),
        })?;
        if !progress((&file).stream_position()?, Some(length)) {
            return Err(Error::Interrupted);
        }
    }
    Ok(())
}

fn decompressed(file: &File) -> io::Result<Box<dyn Read + '_>> {
    let mut reader = BufReader::with_capacity(256 << 10, file);
    Ok(match reader.fill_buf()? {
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(reader)),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Box::new(lzma_rust2::XzReader::new(reader, true)),
        [b'B', b'Z', b'h', b'1'..=b'9', ..] => Box::new(bzip2::bufread::MultiBzDecoder::new(reader)),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            let mut decoder = zstd::Decoder::with_buffer(reader)?;
            // LLVM's releases are made with `--long`.
            decoder.window_log_max(31)?;
            Box::new(decoder)
        }
        _ => Box::new(reader),
    })
}

/// Goes down from `directory` for as long as it holds nothing but one directory, as an archive that is named for its version does.
pub(super) fn without_wrappers(mut directory: PathBuf) -> Result<PathBuf, Error> {
    loop {
        match &fs::read_dir(&directory)?.collect::<io::Result<Vec<_>>>()?[..] {
            [] => return Err(Error::Unusable("it holds no file".into())),
            [only]
                if only.file_type()?.is_dir()
                    && !["bin", "usr"].iter().any(|own| only.file_name() == *own) =>
            {
                directory = only.path();
            }
            _ => return Ok(directory),
        }
    }
}

/// Returns a member's name without a leading `/` or `./`.
fn relative(name: &Path) -> io::Result<PathBuf> {
    if name.components().any(|part| part == Component::ParentDir) || name.as_os_str().len() > LONGEST_NAME {
        return Err(io::Error::other("its name has \"..\" in it, or is too long"));
    }
    Ok(name.components().filter(|part| matches!(part, Component::Normal(_))).collect())
}

fn remove(directory: &Dir, name: &OsStr) -> io::Result<()> {
    match directory.symlink_metadata(name) {
        Ok(meta) if meta.is_dir() => directory.remove_dir_all(name),
        Ok(_) => directory.remove_file(name),
        Err(_) => Ok(()),
    }
}

/// Makes a directory with the usual mode, whatever the umask is.
fn make_directory(parent: &Dir, name: &OsStr) -> io::Result<()> {
    parent.create_dir(name)?;
    Ok(rustix::fs::chmodat(parent, name, Mode::from_raw_mode(0o755), AtFlags::empty())?)
}

impl Target {
    fn add(&mut self, name: &Path, entry: &mut Entry<'_, impl Read>) -> io::Result<()> {
        let path = relative(name)?;
        let Some((above, name)) = path.parent().zip(path.file_name()) else { return Ok(()) };
        let directory = self.directory(above)?;
        if self.kind == ArchiveKind::Layer {
            if name.as_bytes() == OPAQUE {
                self.written.extend(above.ancestors().map(Path::to_owned));
                return self.remove_lower(&directory, above);
            } else if let Some(hidden) = name.as_bytes().strip_prefix(WHITEOUT).map(OsStr::from_bytes) {
                let is_spared =
                    Path::new(hidden).file_name().is_none() || self.written.contains(&above.join(hidden));
                return if is_spared { Ok(()) } else { remove(&directory, hidden) };
            }
            self.written.extend(path.ancestors().map(Path::to_owned));
        }
        let link = PathBuf::from(OsStr::from_bytes(&entry.link_name_bytes().unwrap_or_default()));
        match entry.header().entry_type() {
            EntryType::Directory if directory.symlink_metadata(name).is_ok_and(|meta| meta.is_dir()) => {
                Ok(())
            }
            EntryType::Directory => remove(&directory, name).and_then(|()| make_directory(&directory, name)),
            EntryType::Symlink => {
                remove(&directory, name).and_then(|()| Ok(rustix::fs::symlinkat(&link, &directory, name)?))
            }
            // GNU tar writes a file that it was given twice as a link to itself.
            EntryType::Link if relative(&link)? == path => Ok(()),
            EntryType::Link => {
                let original = relative(&link)?;
                let (from, old) = original.parent().zip(original.file_name()).ok_or(ErrorKind::NotFound)?;
                remove(&directory, name)?;
                Ok(rustix::fs::linkat(self.directory(from)?, old, &directory, name, AtFlags::empty())?)
            }
            EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => {
                remove(&directory, name)?;
                let mut file =
                    directory.open_with(name, OpenOptions::new().write(true).create_new(true))?.into_std();
                if io::copy(entry, &mut file)? != entry.size() {
                    return Err(ErrorKind::UnexpectedEof.into());
                }
                // All users of the store must get from it what its owner does.
                let mode = entry.header().mode()? & 0o755 | 0o444;
                file.set_permissions(Permissions::from_mode(if mode & 0o100 == 0 {
                    mode
                } else {
                    mode | 0o111
                }))?;
                // Python trusts its bytecode only if the source has the time that it had then.
                let seconds = entry.header().mtime().unwrap_or(0).min(u32::MAX.into());
                file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(seconds))
            }
            _ => Ok(()),
        }
    }

    /// Opens the directory `path`, and makes it first if it is missing.
    fn directory(&self, path: &Path) -> io::Result<Dir> {
        let open = || loop {
            let (flags, path) = (OFlags::DIRECTORY | OFlags::CLOEXEC, Path::new(".").join(path));
            match rustix::fs::openat2(&self.root, path, flags, Mode::empty(), ResolveFlags::IN_ROOT) {
                // A rename anywhere on the machine makes the kernel unsure of a link with `..` in it.
                Err(Errno::AGAIN) => {}
                result => return result.map(Dir::from),
            }
        };
        match (open(), path.parent().zip(path.file_name())) {
            (Err(Errno::NOENT), Some((above, name))) => {
                make_directory(&self.directory(above)?, name).and_then(|()| Ok(open()?))
            }
            (result, _) => Ok(result?),
        }
    }

    /// Removes all from `directory`, which is at `path`, that this layer has not written.
    fn remove_lower(&self, directory: &Dir, path: &Path) -> io::Result<()> {
        for entry in directory.entries()?.collect::<io::Result<Vec<_>>>()? {
            let path = path.join(entry.file_name());
            if !self.written.contains(&path) {
                remove(directory, &entry.file_name())?;
            } else if entry.file_type()?.is_dir() {
                self.remove_lower(&entry.open_dir()?, &path)?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;
    use crate::mutate::mutants;

    /// Each member has its kind, its name, and its content or target. The names are not checked, as a stranger's are not.
    fn archive(members: &[(EntryType, &str, &str)]) -> Vec<u8> {
        let mut builder = tar::Builder::new(Vec::new());
        for &(kind, name, text) in members {
            let (mut header, content) = (tar::Header::new_gnu(), if kind.is_file() { text } else { "" });
            header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
            header.set_link_name_literal(if kind.is_file() { "" } else { text }).unwrap();
            header.set_entry_type(kind);
            header.set_mode(0o6777);
            header.set_size(content.len() as u64);
            header.set_cksum();
            builder.append(&header, content.as_bytes()).unwrap();
        }
        builder.into_inner().unwrap()
    }

    fn unpack(bytes: &[u8], root: &Path) -> Result<(), Error> {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(bytes).and_then(|()| file.rewind()).unwrap();
        fs::create_dir_all(root).unwrap();
        tar(file, root, ArchiveKind::Layer, &|_, _| true)
    }

    fn files(root: &Path) -> Vec<String> {
        let all = walkdir::WalkDir::new(root).sort_by_file_name().into_iter().map(Result::unwrap);
        let files = all.filter(|entry| entry.file_type().is_file());
        files.map(|entry| entry.path().strip_prefix(root).unwrap().display().to_string()).collect()
    }

    #[test]
    fn no_name_or_link_leads_out_of_the_root() {
        use EntryType::{Link, Regular, Symlink};
        let space = tempfile::tempdir().unwrap();
        let (outside, root) = (space.path().join("outside"), space.path().join("root"));
        fs::create_dir(&outside).and_then(|()| fs::write(outside.join("mine"), "mine")).unwrap();
        let absolute = outside.to_str().unwrap();
        for members in [
            &[(Regular, "../outside/mine", "x")][..],
            &[(Symlink, "a", absolute), (Regular, "a/mine", "x")],
            &[(Symlink, "a", "../outside"), (Regular, "a/.wh.mine", "")],
            &[(Symlink, "a", "../outside/mine"), (Regular, "a", "x")],
            &[(Symlink, "a", "../outside"), (Link, "b", "a/mine")],
            &[(Link, "b", "../outside/mine")],
            &[(Regular, ".wh...", "")],
        ] {
            let _ = unpack(&archive(members), &root);
            assert_eq!(files(&outside), ["mine"]);
            assert_eq!(fs::read(outside.join("mine")).unwrap(), b"mine");
            assert!(!root.join("b").exists());
            fs::remove_dir_all(&root).unwrap();
        }
        let sound =
            archive(&[(Regular, "/usr/lib/a", "a"), (Symlink, "lib", "/usr/lib"), (Link, "lib/b", "lib/a")]);
        unpack(&sound, &root).unwrap();
        assert_eq!(files(&root), ["usr/lib/a", "usr/lib/b"]);
        assert_eq!(root.join("usr/lib/b").metadata().unwrap().permissions().mode() & 0o7777, 0o755);
        assert!(mutants(&[sound], 300).filter(|bytes| unpack(bytes, &root).is_err()).count() > 0);
    }

    #[test]
    fn whiteouts_remove_only_what_lower_layers_have() {
        let root = tempfile::tempdir().unwrap();
        for names in
            [&["a", "b", "d/old", "d/e/old"][..], &[".wh.a", "c", ".wh.c", "d/e/new", "d/.wh..wh..opq"]]
        {
            unpack(
                &archive(&Vec::from_iter(names.iter().map(|&name| (EntryType::Regular, name, "")))),
                root.path(),
            )
            .unwrap();
        }
        assert_eq!(files(root.path()), ["b", "c", "d/e/new"]);
    }
}
