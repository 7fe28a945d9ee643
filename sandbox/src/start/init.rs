//! The sandbox's first process: builds the view, forks commands and reaps them.
//!
//! It ends when its control socket closes, however that happens. The kernel then kills every process in the PID
//! namespace. In the portable sandbox, which has none, this process does that itself.

use std::collections::HashMap;
use std::ffi::OsString;
use std::io;
use std::os::fd::{AsFd, FromRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;

use rustix::event::{PollFd, PollFlags};
use rustix::process::{Pid, Signal, WaitOptions};
use rustix::thread::UnshareFlags;
use serde::{Deserialize, Serialize};

use crate::linux::{channel, procfs, scratch};
use crate::namespaces::mounts;
use crate::portable::calls::Machine;
use crate::portable::memory;
use crate::protocol::LOG_FD;
use crate::start::launch::{self, Confinement};
use crate::{Error, Layout};

/// When kbh is started under this name, it becomes a sandbox.
pub(crate) const NAME: &str = "kbh-sandbox";

/// The first message to the sandbox's first process, which says what kind of sandbox it is to be.
#[derive(Serialize, Deserialize)]
pub(crate) enum Setup {
    Namespaces,
    InPlace,
    /// The directory is removed at the end, even if kbh has been killed.
    Portable {
        machine: Machine,
        directory: OsString,
        loader: OsString,
    },
}

/// What kbh tells the sandbox's first process to do.
#[derive(Serialize, Deserialize)]
pub(crate) enum Order {
    /// Fork a command. The message comes with the descriptors that [`launch::become_command`] takes.
    Start {
        is_attended: bool,
    },
    KillGroup(i32),
}

/// This must be the first thing that `main` does. If the process was started as a sandbox, it never
/// returns.
pub fn serve_if_asked() {
    if std::env::args_os().next().is_none_or(|name| name != NAME) {
        return;
    }
    match io::stdin().as_fd().try_clone_to_owned() {
        Ok(control) => become_sandbox(&control.into()),
        Err(_) => std::process::exit(1),
    }
}

/// Sets up the sandbox that the first message on `control` asks for, and serves it to its end.
pub(crate) fn become_sandbox(control: &UnixStream) -> ! {
    let served = channel::receive(control).and_then(|(setup, _)| {
        let (ready, mut running) = (set_up(control, &setup), HashMap::new());
        let served = channel::send(control, &ready.as_ref().map(drop), &[])
            .and_then(|()| ready.map_or(Ok(()), |confinement| serve(control, confinement, &mut running)));
        if let Setup::Portable { directory, .. } = setup {
            kill_descendants(running.into_keys());
            scratch::remove(Path::new(&directory));
        }
        served
    });
    std::process::exit(served.is_err().into());
}

fn set_up(control: &UnixStream, setup: &Setup) -> Result<Confinement, Error> {
    // The terminal's signals are for kbh, which then ends the sandbox in good order.
    rustix::process::setsid()?;
    rustix::process::umask(rustix::fs::Mode::from_raw_mode(crate::model::layout::UMASK));
    match setup {
        Setup::Namespaces => enter_namespaces(control).map(|()| Confinement::Namespaces),
        Setup::InPlace => Ok(Confinement::InPlace),
        Setup::Portable { machine, loader, .. } => {
            // A process whose parent has ended must stay a descendant, to be traced and in the end to be killed.
            rustix::process::set_child_subreaper(Some(rustix::process::getpid()))?;
            let failed = |error| Error::Other(format!("cannot execute {}: {error}", loader.display()));
            memory::map(Path::new(loader)).map_err(failed)?;
            Ok(Confinement::Portable(*machine))
        }
    }
}

fn enter_namespaces(control: &UnixStream) -> Result<(), Error> {
    let namespaces = UnshareFlags::NEWUSER
        | UnshareFlags::NEWNS
        | UnshareFlags::NEWNET
        | UnshareFlags::NEWPID
        | UnshareFlags::NEWIPC
        | UnshareFlags::NEWUTS;
    // SAFETY: the descriptor table is not among what is unshared.
    unsafe { rustix::thread::unshare_unsafe(namespaces) }
        .map_err(|error| Error::Namespaces(error.to_string()))?;
    channel::send(control, &Ok::<(), Error>(()), &[])?;
    // The layout comes once the parent has mapped our ids.
    let ((layout, has_writable_root), _) = channel::receive::<(Layout, bool)>(control)?;
    if let Some(first) = fork()? {
        drop(layout);
        let _ = rustix::io::retry_on_intr(|| rustix::process::waitpid(Some(first), WaitOptions::empty()));
        std::process::exit(0);
    }
    mounts::enter(&layout, has_writable_root)?;
    Ok(rustix::system::sethostname(b"kbh")?)
}

/// Carries out orders until the control socket closes. `running` has the socket of each command, by its first process.
fn serve(
    control: &UnixStream,
    confinement: Confinement,
    running: &mut HashMap<Pid, UnixStream>,
) -> io::Result<()> {
    let deaths = child_signals()?;
    loop {
        let mut waits = [PollFd::new(control, PollFlags::IN), PollFd::new(&deaths, PollFlags::IN)];
        rustix::io::retry_on_intr(|| rustix::event::poll(&mut waits, None))?;
        if !waits[1].revents().is_empty() {
            rustix::io::read(&deaths, &mut [0; size_of::<libc::signalfd_siginfo>()])?;
            while let Some((pid, report)) = reap() {
                if let Some(socket) = running.remove(&pid) {
                    let _ = channel::send(&socket, &report, &[]);
                }
            }
        }
        if waits[0].revents().is_empty() {
            continue;
        }
        match channel::receive(control)? {
            (Order::KillGroup(group), _) => {
                let _ = Pid::from_raw(group)
                    .map(|group| rustix::process::kill_process_group(group, Signal::KILL));
            }
            (Order::Start { is_attended }, fds) => {
                let Ok([socket, stdin, stdout, stderr, log]) = <[OwnedFd; 5]>::try_from(fds) else {
                    continue;
                };
                let socket = UnixStream::from(socket);
                match fork() {
                    Ok(None) => launch::become_command(
                        &socket,
                        [stdin, stdout, stderr, log],
                        is_attended,
                        confinement,
                    ),
                    Ok(Some(pid)) => {
                        // With many jobs, these sockets would otherwise take the numbers that each command needs.
                        let moved = rustix::io::fcntl_dupfd_cloexec(&socket, LOG_FD + 1);
                        running.insert(pid, moved.map_or(socket, UnixStream::from));
                    }
                    Err(error) => drop(channel::send(&socket, &launch::Report::Failed(error.into()), &[])),
                }
            }
        }
    }
}

/// Kills the `commands`, and then each process that becomes this one's child as its parent dies.
fn kill_descendants(commands: impl Iterator<Item = Pid>) {
    for command in commands {
        let _ = rustix::process::kill_process_group(command, Signal::KILL);
    }
    while let Ok(ended) = rustix::process::wait(WaitOptions::NOHANG) {
        if ended.is_none() {
            let kill = |child: &Pid| rustix::process::kill_process(*child, Signal::KILL).is_ok();
            if procfs::children().into_iter().filter(kill).count() == 0 {
                return;
            }
            let _ = rustix::process::wait(WaitOptions::empty());
        }
    }
}

/// Collects a child that has ended, if there is one.
fn reap() -> Option<(Pid, launch::Report)> {
    let mut status = 0;
    // SAFETY: the structure is plain numbers, and both pointers outlive the call.
    let (pid, usage) = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        (libc::wait4(-1, &mut status, libc::WNOHANG, &mut usage), usage)
    };
    let status =
        if libc::WIFEXITED(status) { libc::WEXITSTATUS(status) } else { 128 + libc::WTERMSIG(status) };
    Some((Pid::from_raw(pid.max(0))?, launch::Report::Ended(status as u8, usage.ru_maxrss as u64)))
}

/// Returns the child's id in the parent, and `None` in the child.
pub(crate) fn fork() -> io::Result<Option<Pid>> {
    // SAFETY: this process never has a second thread, so the child may do anything.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        pid => Ok(Pid::from_raw(pid)),
    }
}

/// Returns a descriptor that is readable when a child has ended.
fn child_signals() -> io::Result<OwnedFd> {
    // SAFETY: the set is initialised before use, and a descriptor is wrapped only if one was made.
    unsafe {
        let mut set = std::mem::zeroed();
        libc::sigemptyset(&mut set);
        libc::sigaddset(&mut set, libc::SIGCHLD);
        libc::signal(libc::SIGCHLD, libc::SIG_DFL);
        libc::sigprocmask(libc::SIG_BLOCK, &set, std::ptr::null_mut());
        match libc::signalfd(-1, &set, libc::SFD_CLOEXEC) {
            -1 => Err(io::Error::last_os_error()),
            fd => Ok(OwnedFd::from_raw_fd(fd)),
        }
    }
}
