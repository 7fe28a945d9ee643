//! A process that stands still in a system call, and the paths and other data that its arguments lead to.

use crate::linux::procfs;
use crate::linux::syscalls::Place;
use crate::watch::root::Root;

pub(crate) struct Process<'a> {
    pub(crate) pid: u32,
    pub(crate) arguments: [u64; 6],
    pub(crate) root: &'a Root,
}

impl Process<'_> {
    /// Returns the descriptor of the directory that the path at `place` is relative to, and that path. It is empty if the
    /// call is about the descriptor itself.
    pub(crate) fn spelled(&self, place: Place) -> (i32, std::io::Result<Vec<u8>>) {
        let (directory, address) = match place {
            Place::Path(at) => (libc::AT_FDCWD, self.arguments[at]),
            Place::At(at) => (self.arguments[at] as i32, self.arguments[at + 1]),
            Place::Descriptor(at) => (self.arguments[at] as i32, 0),
        };
        (directory, if address == 0 { Ok(Vec::new()) } else { self.read_string(address) })
    }

    /// Returns the absolute path at `place`, or `None` if that names no file, as with a pipe or a bad
    /// pointer.
    pub(crate) fn path(&self, place: Place, follow: bool) -> std::io::Result<Option<Vec<u8>>> {
        let (directory, name) = self.spelled(place);
        let path = name.and_then(|name| self.absolute(directory, name)).and_then(|path| match path {
            Some(path) => self.through_proc(path, follow),
            None => Ok(None),
        });
        // With any of these the call itself fails, or its process is gone.
        path.or_else(|error| match error.raw_os_error() {
            Some(libc::EFAULT | libc::ESRCH | libc::ENOENT) => Ok(None),
            _ => Err(error),
        })
    }

    pub(crate) fn absolute(&self, directory: i32, name: Vec<u8>) -> std::io::Result<Option<Vec<u8>>> {
        if name.starts_with(b"/") {
            return Ok(Some(name));
        }
        let mut path = match directory {
            libc::AT_FDCWD => self.root.directory_of(self.pid)?,
            _ => self.root.descriptor_of(self.pid, directory)?,
        };
        if !path.starts_with(b"/") || path.ends_with(b" (deleted)") {
            return Ok(None);
        }
        if !name.is_empty() {
            path.push(b'/');
            path.extend(name);
        }
        Ok(Some(path))
    }

    /// Rewrites a path that leads through the process's own descriptors or working directory.
    fn through_proc(&self, path: Vec<u8>, follow: bool) -> std::io::Result<Option<Vec<u8>>> {
        let Some(rest) = path.strip_prefix(b"/proc/self/").or_else(|| path.strip_prefix(b"/dev/")) else {
            return Ok(Some(path));
        };
        let mut parts = rest.strip_prefix(b"fd/").unwrap_or(rest).splitn(2, |&byte| byte == b'/');
        let (link, below) = (parts.next().unwrap_or_default(), parts.next());
        let directory = match std::str::from_utf8(link).unwrap_or_default() {
            "cwd" => Some(libc::AT_FDCWD),
            number => number.parse().ok(),
        };
        match directory {
            Some(directory) if follow || below.is_some() => {
                self.absolute(directory, below.map(|below| [b"./", below].concat()).unwrap_or_default())
            }
            _ => Ok(Some(path)),
        }
    }

    pub(crate) fn read_string(&self, address: u64) -> std::io::Result<Vec<u8>> {
        procfs::read_string(self.pid, address)
    }

    pub(crate) fn read_words<const N: usize>(&self, address: u64) -> Option<[u64; N]> {
        procfs::read_words(self.pid, address)
    }

    /// A signal that arrives while a call is stopped fails it with `EINTR`, which no program expects
    /// of `stat`. dash's handler for `SIGCHLD` would do so in any pipeline, so it gets `SA_RESTART`.
    pub(crate) fn restart_after_signal(&self) {
        let action = self.arguments[1];
        if let Some([handler, flags]) = self.read_words(action)
            && handler > libc::SIG_IGN as u64
        {
            let flags = (flags | libc::SA_RESTART as u64).to_ne_bytes();
            let _ = procfs::write_memory(self.pid, action + 8, &flags);
        }
    }

    /// Returns the start of what a `write`, or with `is_vector` a `writev`, is about to write.
    pub(crate) fn written_text(&self, is_vector: bool) -> Vec<u8> {
        const MOST_BYTES: u64 = 4096;
        const MOST_PIECES: u64 = 16;
        let [_, address, count, ..] = self.arguments;
        let piece = |index: u64| self.read_words::<2>(address.wrapping_add(16 * index));
        let pieces = if is_vector {
            (0..count.min(MOST_PIECES)).map_while(piece).collect()
        } else {
            vec![[address, count]]
        };
        let read = |[address, length]: [u64; 2]| {
            let mut bytes = vec![0; length.min(MOST_BYTES) as usize];
            procfs::read_memory(self.pid, address, &mut bytes).map(|()| bytes).unwrap_or_default()
        };
        pieces.into_iter().flat_map(read).collect()
    }
}
