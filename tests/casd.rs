//! The real server: a `buildbox-casd` of the test's own, on a socket in its space.

#![allow(dead_code)] // Each test program uses its own part.

use std::os::unix::net::UnixStream;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal};

use crate::harness::{Space, repository};

pub(crate) struct Casd {
    pub(crate) url: String,
    child: Child,
}

impl Casd {
    /// With its files in `casd`, where those of an earlier one stay.
    pub(crate) fn start(space: &Space) -> Self {
        let (programs, socket) = (repository("target/buildbox"), space.path("casd.socket"));
        let url = format!("unix:{}", socket.display());
        let mut command = space.command(format!("{programs}/buildbox-casd"));
        command.args([format!("--bind={url}"), format!("--buildbox-run={programs}/buildbox-run")]);
        command.args([
            "--runner-arg=--staging-mode=copy-or-link",
            "--jobs=2",
            "--unix-socket-mode=0777",
            "--reserved=0",
        ]);
        let child = command.arg(space.path("casd")).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        let (server, start) =
            (Self { url, child: child.expect("tests/install-buildbox installs it") }, Instant::now());
        while UnixStream::connect(&socket).is_err() {
            assert!(start.elapsed() < Duration::from_secs(60), "buildbox-casd does not start");
            std::thread::sleep(Duration::from_millis(20));
        }
        server
    }

    pub(crate) fn signal(&self, signal: Signal) {
        rustix::process::kill_process(Pid::from_child(&self.child), signal).unwrap();
    }
}

impl Drop for Casd {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
