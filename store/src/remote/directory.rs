//! A cache in a shared directory. It needs no locks, only renames, so NFS will do.
//!
//! ```text
//! kbh-1/INSTANCE/cas/ab/cd…   one zstd frame, named by the SHA-256 of what it expands to
//! kbh-1/INSTANCE/ac/ab/cd…    an entry, named by its key
//! ```

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Read as _};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError};

use super::link::{GLANCE, Link};
use super::{Backend, Entry, Fault, LARGEST_ENTRY, Name, Read, Take, in_lanes};
use crate::{Digest, Replacement};

/// How many blobs are looked for within one deadline.
const QUESTIONS: usize = 64;

pub(super) struct Directory {
    given: Arc<Path>,
    root: PathBuf,
    link: Arc<Link>,
}

impl Directory {
    pub(super) fn new(path: &Path, instance: &str, link: Arc<Link>) -> Result<Self, String> {
        if !path.is_absolute() {
            return Err("the directory must be an absolute path, as in file:///srv/kbh".into());
        }
        if !Path::new(instance).components().all(|part| matches!(part, Component::Normal(_))) {
            return Err("the instance is no name for a directory".into());
        }
        Ok(Self { given: path.into(), root: path.join("kbh-1").join(instance), link })
    }

    fn path(&self, kind: &str, hex: &str) -> PathBuf {
        self.root.join(kind).join(&hex[..2]).join(&hex[2..])
    }

    /// Does `work`, which is given the shared directory and moves about `bytes`. A call into a hung mount
    /// never returns, so it is made by a thread that can be left behind.
    fn call<T: Send + 'static>(
        &self,
        bytes: u64,
        work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
    ) -> Result<T, Fault> {
        let (given, (sender, answer)) = (self.given.clone(), mpsc::channel());
        std::thread::Builder::new().spawn(move || drop(sender.send(work(&given))))?;
        let mut deadline = self.link.deadline(self.link.timeout, bytes);
        while !self.link.is_stopped() {
            match answer.recv_timeout(GLANCE) {
                Ok(done) => return Ok(done?),
                Err(RecvTimeoutError::Timeout) => deadline.check()?,
                Err(RecvTimeoutError::Disconnected) => break,
            }
        }
        Err("it was given up".into())
    }

    /// Reads at most `limit` bytes of a file. `size` is its expected size, which sets the deadline.
    fn read(&self, path: PathBuf, size: u64, limit: u64) -> Result<Option<Vec<u8>>, Fault> {
        let found = self.call(size, move |given| {
            let (mut bytes, flags) = (Vec::new(), rustix::fs::OFlags::NONBLOCK.bits() as i32);
            match File::options().read(true).custom_flags(flags).open(path) {
                Err(error) if error.kind() == ErrorKind::NotFound && given.is_dir() => Ok(None),
                file => file?.take(limit).read_to_end(&mut bytes).map(|_| Some(bytes)),
            }
        })?;
        self.link.traffic.downloaded_bytes.fetch_add(found.as_ref().map_or(0, Vec::len) as u64, Relaxed);
        Ok(found)
    }

    /// Writes a file. It gets the permissions of the shared directory, whatever the uploader's umask is.
    fn write(&self, path: PathBuf, bytes: Vec<u8>) -> Result<(), Fault> {
        let size = bytes.len() as u64;
        self.call(size, move |given| {
            let (mode, directory) = (given.metadata()?.permissions().mode(), path.parent().unwrap_or(&path));
            let absent: Vec<_> = directory.ancestors().take_while(|above| !above.is_dir()).collect();
            for new in absent.into_iter().rev().filter(|new| fs::create_dir(new).is_ok()) {
                // The sticky bit is dropped, because whoever adds an offer to an entry replaces another
                // user's file.
                fs::set_permissions(new, Permissions::from_mode(mode & 0o2777))?;
            }
            Replacement::with_bytes(&path, &bytes, Some(mode & 0o644))?.place()
        })?;
        self.link.traffic.uploaded_bytes.fetch_add(size, Relaxed);
        Ok(())
    }
}

impl Backend for Directory {
    fn entry(&self, key: &Digest) -> Result<Option<Vec<u8>>, Fault> {
        self.read(self.path("ac", &key.to_string()), 0, LARGEST_ENTRY)
    }

    fn set_entries(&self, entries: &[Entry]) -> Result<(), Fault> {
        in_lanes(entries, |entry| self.write(self.path("ac", &entry.key.to_string()), entry.value.clone()))
    }

    fn missing(&self, names: &[Name]) -> Result<Vec<Name>, Fault> {
        let mut missing = Vec::new();
        for names in names.chunks(QUESTIONS) {
            let places = names.iter().filter(|name| name.size > 0);
            let mut places = Vec::from_iter(places.map(|&name| (name, self.path("cas", &name.hex()))));
            let absent = self.call(0, move |_| {
                places.retain(|(_, path)| !path.exists());
                Ok(places)
            })?;
            missing.extend(absent.into_iter().map(|(name, _)| name));
        }
        Ok(missing)
    }

    fn upload(&self, names: &[Name], read: Read<'_>) -> Result<(), Fault> {
        in_lanes(names, |name| {
            let Some(bytes) = read(name) else { return Ok(()) };
            self.write(self.path("cas", &name.hex()), crate::compress(&bytes)?)
        })
    }

    fn download(&self, names: &[Name], take: Take<'_>) -> Result<(), Fault> {
        in_lanes(names, |name| {
            let path = self.path("cas", &name.hex());
            let Some(frame) = self.read(path.clone(), name.size, name.largest_frame())? else {
                return Ok(());
            };
            // A damaged file is removed if that is allowed, so that the next upload replaces it.
            let discard = |_: &Fault| drop(self.call(0, |_| fs::remove_file(path)));
            take(name, name.unpack(frame, true).inspect_err(discard)?)
        })
    }
}
