//! Works out what Linux would do for an `execve`, as orders for the loader.

use rustix::fs::OFlags;
use rustix::io::Errno;

use crate::linux::interpreter::{self, Format};
use crate::portable::paths::{Found, Last, Paths};
use crate::watch::process::Process;

/// How to start one program.
pub(super) struct Start {
    /// For a script, the words that take the place of the first argument.
    pub(super) words: Vec<Vec<u8>>,
    /// The strings of the order to load the program.
    pub(super) load: [Vec<u8>; 4],
}

pub(super) enum Refusal {
    Error(Errno),
    /// It is no file, or lacks the permission, so not even root could execute it.
    NotExecutable,
    /// The program at this path is for another processor, or is a 32-bit one.
    Foreign(Vec<u8>),
}

impl From<Errno> for Refusal {
    fn from(error: Errno) -> Self {
        Self::Error(error)
    }
}

/// `file` is what `process` has asked for by the path `spelled`.
pub(super) fn plan(
    paths: &Paths,
    process: &Process<'_>,
    spelled: Vec<u8>,
    mut file: Found,
) -> Result<Start, Refusal> {
    let find = |name: &[u8]| {
        let path = process.absolute(libc::AT_FDCWD, name.to_vec()).ok().flatten().ok_or(Errno::NOENT)?;
        paths.find(Some(process.pid), &path, Last::Follow)
    };
    let mut words = Vec::new();
    for _ in 0..interpreter::DEPTH {
        check(&file)?;
        match Format::of(file.open(OFlags::RDONLY)?.into()).ok_or(Errno::NOEXEC)? {
            Format::Script { interpreter, argument } => {
                file = find(&interpreter)?;
                let script = words.is_empty().then(|| spelled.clone());
                words.splice(0..0, [Some(interpreter), argument, script].into_iter().flatten());
            }
            Format::Program { is_native: false, .. } => return Err(Refusal::Foreign(file.view)),
            Format::Program { loader, .. } => {
                let loader = loader.map(|name| find(&name)).transpose()?;
                loader.iter().try_for_each(check)?;
                let (host, loader) = (file.host(), loader.map(|found| found.host()).unwrap_or_default());
                return Ok(Start { words, load: [file.view, spelled, host, loader] });
            }
        }
    }
    Err(Errno::LOOP.into())
}

fn check(file: &Found) -> Result<(), Refusal> {
    file.kind().ok_or(Errno::NOENT)?;
    if file.is_executable() { Ok(()) } else { Err(Refusal::NotExecutable) }
}
