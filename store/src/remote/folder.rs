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
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use super::cas::unpacked;
use super::{Access, Backend, Fault, Name, Read, Take, Traffic, deadline, in_lanes};
use crate::Digest;

const LARGEST_ENTRY: u64 = 1 << 20;
/// How many blobs are looked for within one deadline.
const QUESTIONS: usize = 64;
/// How soon a wait notices that the folder has been given up.
const GLANCE: Duration = Duration::from_millis(50);

pub(super) struct Folder {
    given: Arc<Path>,
    root: PathBuf,
    timeout: Duration,
    traffic: Arc<Traffic>,
    is_stopped: AtomicBool,
}

impl Folder {
    pub(super) fn new(path: &Path, access: &Access, traffic: Arc<Traffic>) -> Result<Self, String> {
        if !path.is_absolute() {
            return Err("the folder must be an absolute path, as in file:///srv/kbh".into());
        }
        if !Path::new(&access.instance).components().all(|part| matches!(part, Component::Normal(_))) {
            return Err("the instance is no name for a folder".into());
        }
        let root = path.join("kbh-1").join(&access.instance);
        Ok(Self { given: path.into(), root, timeout: access.timeout, traffic, is_stopped: false.into() })
    }

    pub(super) fn stop(&self) {
        self.is_stopped.store(true, Relaxed);
    }

    fn path(&self, kind: &str, hex: &str) -> PathBuf {
        self.root.join(kind).join(&hex[..2]).join(&hex[2..])
    }

    /// Does `work`, which is given the shared folder and moves about `bytes`. A call into a hung mount
    /// never returns, so it is made by a thread that can be left behind.
    fn call<T: Send + 'static>(
        &self,
        bytes: u64,
        work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
    ) -> Result<T, Fault> {
        let (given, (sender, answer)) = (self.given.clone(), mpsc::channel());
        let thread = std::thread::Builder::new().spawn(move || drop(sender.send(work(&given))));
        thread.map_err(|error| error.to_string())?;
        let (start, deadline) = (Instant::now(), deadline(self.timeout, bytes));
        while !self.is_stopped.load(Relaxed) {
            match answer.recv_timeout(GLANCE) {
                Ok(done) => return done.map_err(|error| error.to_string()),
                Err(RecvTimeoutError::Timeout) if start.elapsed() < deadline => {}
                Err(_) => return Err(format!("it gave no answer in {deadline:.0?}")),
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
        self.traffic.downloaded_bytes.fetch_add(found.as_ref().map_or(0, Vec::len) as u64, Relaxed);
        Ok(found)
    }

    /// Writes a file. It gets the permissions of the shared folder, whatever the uploader's umask is.
    fn write(&self, path: PathBuf, bytes: Vec<u8>) -> Result<(), Fault> {
        let size = bytes.len() as u64;
        self.call(size, move |given| {
            let (mode, folder) = (given.metadata()?.permissions().mode(), path.parent().unwrap_or(&path));
            let absent: Vec<_> = folder.ancestors().take_while(|above| !above.is_dir()).collect();
            for new in absent.into_iter().rev().filter(|new| fs::create_dir(new).is_ok()) {
                // The sticky bit is dropped, because whoever adds an offer to an entry replaces another
                // user's file.
                fs::set_permissions(new, Permissions::from_mode(mode & 0o2777))?;
            }
            let mut file = tempfile::NamedTempFile::new_in(folder)?;
            file.write_all(&bytes)?;
            file.as_file().set_permissions(Permissions::from_mode(mode & 0o644))?;
            Ok(file.persist(path).map(drop)?)
        })?;
        self.traffic.uploaded_bytes.fetch_add(size, Relaxed);
        Ok(())
    }
}

impl Backend for Folder {
    fn entry(&self, key: &Digest) -> Result<Option<Vec<u8>>, Fault> {
        self.read(self.path("ac", &key.to_string()), 0, LARGEST_ENTRY)
    }

    fn entry_blobs(&self, _: &Digest) -> Vec<Vec<u8>> {
        Vec::new()
    }

    fn set_entry(&self, key: &Digest, value: Vec<u8>) -> Result<(), Fault> {
        self.write(self.path("ac", &key.to_string()), value)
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
            let frame = crate::compress(&bytes).map_err(|error| error.to_string())?;
            self.write(self.path("cas", &name.hex()), frame)
        })
    }

    fn download(&self, names: &[Name], take: Take<'_>) -> Result<(), Fault> {
        in_lanes(names, |name| {
            let path = self.path("cas", &name.hex());
            let Some(frame) = self.read(path.clone(), name.size, 2 * name.size + 1024)? else {
                return Ok(());
            };
            // A damaged file is removed if that is allowed, so that the next upload replaces it.
            let discard = |_: &Fault| drop(self.call(0, |_| fs::remove_file(path)));
            take(name, unpacked(frame, true, name).inspect_err(discard)?)
        })
    }
}
