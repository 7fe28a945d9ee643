//! A cache in a shared folder. It needs no locks, only renames, so NFS will do.
//!
//! ```text
//! kbh-1/INSTANCE/cas/ab/cd…   one zstd frame, named by the SHA-256 of what it expands to
//! kbh-1/INSTANCE/ac/ab/cd…    an entry, named by its key
//! ```

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Read as _, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::cas::unpacked;
use super::{Backend, Fault, Name, Read, Take, Traffic, in_lanes};
use crate::Digest;

const LARGEST_ENTRY: u64 = 1 << 20;

pub(super) struct Folder {
    given: PathBuf,
    root: PathBuf,
    traffic: Arc<Traffic>,
}

impl Folder {
    pub(super) fn new(path: &Path, instance: &str, traffic: Arc<Traffic>) -> Result<Self, String> {
        if !path.is_absolute() {
            return Err("the folder must be an absolute path, as in file:///srv/kbh".into());
        }
        if !Path::new(instance).components().all(|part| matches!(part, Component::Normal(_))) {
            return Err("the instance is no name for a folder".into());
        }
        Ok(Self { given: path.into(), root: path.join("kbh-1").join(instance), traffic })
    }

    fn path(&self, kind: &str, hex: &str) -> PathBuf {
        self.root.join(kind).join(&hex[..2]).join(&hex[2..])
    }

    fn read(&self, path: &Path, limit: u64) -> Result<Option<Vec<u8>>, Fault> {
        let (mut bytes, flags) = (Vec::new(), rustix::fs::OFlags::NONBLOCK.bits() as i32);
        match File::options()
            .read(true)
            .custom_flags(flags)
            .open(path)
            .and_then(|file| file.take(limit).read_to_end(&mut bytes))
        {
            Ok(count) => self.traffic.downloaded_bytes.fetch_add(count as u64, Relaxed),
            Err(error) if error.kind() == ErrorKind::NotFound && self.given.is_dir() => return Ok(None),
            Err(error) => return Err(error.to_string()),
        };
        Ok(Some(bytes))
    }

    /// What it makes gets the permissions of the shared folder, whatever the uploader's umask.
    fn write(&self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        let (mode, folder) = (self.given.metadata()?.permissions().mode(), path.parent().unwrap_or(path));
        let absent: Vec<_> = folder.ancestors().take_while(|above| !above.is_dir()).collect();
        for new in absent.into_iter().rev().filter(|new| fs::create_dir(new).is_ok()) {
            // Not sticky, since an entry is replaced by whoever adds to it.
            fs::set_permissions(new, Permissions::from_mode(mode & 0o2777))?;
        }
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(bytes)?;
        file.as_file().set_permissions(Permissions::from_mode(mode & 0o644))?;
        self.traffic.uploaded_bytes.fetch_add(bytes.len() as u64, Relaxed);
        Ok(file.persist(path).map(drop)?)
    }
}

impl Backend for Folder {
    fn entry(&self, key: &Digest) -> Result<Option<Vec<u8>>, Fault> {
        self.read(&self.path("ac", &key.to_string()), LARGEST_ENTRY)
    }

    fn entry_blobs(&self, _: &Digest) -> Vec<Vec<u8>> {
        Vec::new()
    }

    fn set_entry(&self, key: &Digest, value: Vec<u8>) -> Result<(), Fault> {
        self.write(&self.path("ac", &key.to_string()), &value).map_err(|error| error.to_string())
    }

    fn missing(&self, names: &[Name]) -> Result<Vec<Name>, Fault> {
        Ok(names
            .iter()
            .copied()
            .filter(|name| name.size > 0 && !self.path("cas", &name.hex()).exists())
            .collect())
    }

    fn upload(&self, names: &[Name], read: Read<'_>) -> Result<(), Fault> {
        in_lanes(names, |name| {
            let write =
                |bytes: Vec<u8>| self.write(&self.path("cas", &name.hex()), &crate::compress(&bytes)?);
            read(name).map_or(Ok(()), write).map_err(|error| error.to_string())
        })
    }

    fn download(&self, names: &[Name], take: Take<'_>) -> Result<(), Fault> {
        in_lanes(names, |name| {
            let path = self.path("cas", &name.hex());
            let Some(frame) = self.read(&path, 2 * name.size + 1024)? else { return Ok(()) };
            // Out of the way, if we may, so that the next upload heals the folder.
            take(name, unpacked(frame, true, name).inspect_err(|_| drop(fs::remove_file(&path)))?)
        })
    }
}
