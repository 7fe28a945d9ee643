//! The steps from a fresh fork of the first process to the command.

use std::ffi::{CString, OsString};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;

use rustix::thread::UnshareFlags;
use serde::{Deserialize, Serialize};

use crate::linux::channel;
use crate::namespaces::mounts;
use crate::portable::calls::Machine;
use crate::protocol::{LOG_FD, TOKEN_PIPE};
use crate::start::filter;
use crate::{Command, Error};

/// `CAP_CHOWN`, `CAP_DAC_OVERRIDE`, `CAP_DAC_READ_SEARCH` and `CAP_FOWNER` stay, so that files behave
/// as they do for root. The rest go: with them a command could make a mount writable.
const FIRST_DROPPED_CAPABILITY: libc::c_ulong = 4;

/// How a command comes to see the view.
#[derive(Clone, Copy)]
pub(crate) enum Confinement {
    /// The first process is in the namespaces, and each command gets mounts of its own.
    Namespaces,
    /// The file system is the view already.
    InPlace,
    Portable(Machine),
}

/// What kbh sends beside a command. Each field is as the command's [`Watcher`](crate::Watcher) has asked.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Extras {
    pub(crate) tokens: Option<usize>,
    pub(crate) restores_huge_pages: bool,
}

/// What the sandbox tells kbh about one command.
#[derive(Serialize, Deserialize)]
pub(crate) enum Report {
    /// The command is about to start, in this process group. The message comes with the seccomp listener,
    /// and outside the portable sandbox also with the root directory and the mount namespace.
    Started(i32),
    Failed(Error),
    /// The command has ended, with this exit status and this peak memory in kilobytes.
    Ended(u8, u64),
}

/// Reads a command from `socket` and becomes it, with `fds` as its input, output, error and log.
pub(crate) fn become_command(
    socket: &UnixStream,
    fds: [OwnedFd; 4],
    is_attended: bool,
    confinement: Confinement,
) -> ! {
    match prepare(socket, &fds, is_attended, confinement) {
        Ok(command) => eprintln!("kbh: cannot run {}: {}", command.program.display(), execute(&command)),
        Err(error) => drop(channel::send(socket, &Report::Failed(error), &[])),
    }
    std::process::exit(127)
}

fn prepare(
    socket: &UnixStream,
    fds: &[OwnedFd; 4],
    is_attended: bool,
    confinement: Confinement,
) -> Result<Command, Error> {
    let ((command, Extras { tokens, restores_huge_pages }), shared) = channel::receive(socket)?;
    if restores_huge_pages {
        // Without them the command is only slower.
        let _ = rustix::thread::disable_transparent_huge_pages(false);
    }
    let group = rustix::process::setsid()?;
    if let Confinement::Namespaces = confinement {
        // SAFETY: the descriptor table is not among what is unshared.
        unsafe { rustix::thread::unshare_unsafe(UnshareFlags::NEWNS) }?;
        mounts::mount_tmp().map_err(|error| Error::Mount(format!("cannot mount /tmp: {error}")))?;
    }
    let (portable, held) = match confinement {
        Confinement::Portable(machine) => (Some(machine), Vec::new()),
        _ => (None, vec![File::open("/")?, File::open("/proc/self/ns/mnt")?]),
    };
    reset_process(fds)?;
    match (<[OwnedFd; 2]>::try_from(shared), tokens) {
        (Ok(ends), _) => pass_on_token_pipe(&ends)?,
        (Err(_), Some(tokens)) => pass_on_token_pipe(&token_pipe(tokens)?)?,
        (Err(_), None) => {}
    }
    if is_attended {
        // It fails if the input is no terminal.
        let _ = rustix::process::ioctl_tiocsctty(&fds[0]);
        if portable.is_none() {
            return Ok(command);
        }
    }
    let listener = filter::install(portable).map_err(|error| Error::Tracer(error.to_string()))?;
    let sent = Vec::from_iter([listener.as_fd()].into_iter().chain(held.iter().map(File::as_fd)));
    channel::send(socket, &Report::Started(group.as_raw_nonzero().get()), &sent)?;
    Ok(command)
}

/// Removes every trace of how kbh itself was started: open descriptors, signal settings and capabilities.
fn reset_process(fds: &[OwnedFd; 4]) -> io::Result<()> {
    // SAFETY: these calls take numbers and one initialised set, and close nothing before the exec.
    unsafe {
        libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_CLOEXEC);
        for signal in 1..32 {
            libc::signal(signal, libc::SIG_DFL);
        }
        let mut none = std::mem::zeroed();
        libc::sigemptyset(&mut none);
        libc::sigprocmask(libc::SIG_SETMASK, &none, std::ptr::null_mut());
        for capability in FIRST_DROPPED_CAPABILITY.. {
            if libc::prctl(libc::PR_CAPBSET_DROP, capability, 0, 0, 0) != 0 {
                break;
            }
        }
    }
    rustix::stdio::dup2_stdin(&fds[0])?;
    rustix::stdio::dup2_stdout(&fds[1])?;
    rustix::stdio::dup2_stderr(&fds[2])?;
    // If the number is taken, the logger finds no log, and the filter stops its calls instead.
    // SAFETY: it takes numbers only, and replaces no descriptor.
    unsafe { libc::fcntl(fds[3].as_raw_fd(), libc::F_DUPFD, LOG_FD) };
    Ok(())
}

/// Makes a pipe with `tokens` bytes in it.
fn token_pipe(tokens: usize) -> io::Result<[OwnedFd; 2]> {
    // Even the smallest pipe holds this many, so the write does not block.
    const MOST: usize = 4096;
    let (reader, writer) = rustix::pipe::pipe_with(rustix::pipe::PipeFlags::CLOEXEC)?;
    rustix::io::write(&writer, &vec![b'+'; tokens.min(MOST)])?;
    Ok([reader, writer])
}

/// Leaves the `ends` of a pipe open at [`TOKEN_PIPE`], for the command to inherit.
fn pass_on_token_pipe(ends: &[OwnedFd; 2]) -> io::Result<()> {
    for (end, number) in ends.iter().zip(TOKEN_PIPE) {
        // SAFETY: it takes numbers only, and replaces no descriptor.
        if unsafe { libc::fcntl(end.as_raw_fd(), libc::F_DUPFD, number) } != number {
            return Err(io::Error::other("the descriptors for make's jobserver are taken"));
        }
    }
    Ok(())
}

fn execute(command: &Command) -> io::Error {
    let string = |text: &OsString| CString::new(text.as_bytes()).unwrap_or_default();
    let strings = |list: &[OsString]| list.iter().map(string).collect::<Vec<_>>();
    let pointers =
        |list: &[CString]| list.iter().map(|text| text.as_ptr()).chain([std::ptr::null()]).collect();
    let (program, arguments, environment) =
        (string(&command.program), strings(&command.arguments), strings(&command.environment));
    let (argv, envp): (Vec<_>, Vec<_>) = (pointers(&arguments), pointers(&environment));
    if let Err(error) = std::env::set_current_dir(&command.folder) {
        return error;
    }
    // SAFETY: both lists end in a null, and their strings outlive the call.
    unsafe { libc::execve(program.as_ptr(), argv.as_ptr(), envp.as_ptr()) };
    if io::Error::last_os_error().raw_os_error() == Some(libc::ENOEXEC) {
        // make and the shells take a file without `#!` for a shell script.
        let argv =
            [&[c"/bin/sh".as_ptr(), program.as_ptr()], argv.get(1..).unwrap_or(&[std::ptr::null()])].concat();
        // SAFETY: both lists still end in a null.
        unsafe { libc::execve(argv[0], argv.as_ptr(), envp.as_ptr()) };
    }
    io::Error::last_os_error()
}
