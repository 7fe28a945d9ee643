//! Four users build, check, collect, kill and suspend on one store at once.
//!
//! Each takes a few steps, or with `USERS_MINUTES` goes on for that long. They are different users only if root runs the test.

use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal};

use crate::harness::{KBH, Run, Space};
use crate::support::fixture::{commit, series_base};

const GROUP: u32 = 54320;
const USUAL_STEPS: usize = 12;
/// The users choose among this many versions of the sources, so each often finds another's results.
const VERSIONS: usize = 6;

struct User<'a> {
    space: &'a Space,
    id: u32,
    chance: fastrand::Rng,
}

impl User<'_> {
    fn command(&self, script: &str) -> Command {
        let mut command = self.space.command("sh");
        let (home, kbh) = (self.space.path(self.id.to_string()), self.space.path("kbh"));
        command
            .args(["-ec", &format!("umask 077; {script}")])
            .env("kbh", kbh)
            .env("HOME", &home)
            .current_dir(home);
        if rustix::process::geteuid().is_root() {
            command.uid(self.id).gid(GROUP);
        }
        command.process_group(0).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    fn run(&self, script: &str) -> Run {
        let run = Run::of(self.command(script).output().unwrap()).ok();
        assert!(
            !run.stderr.lines().any(|line| line.starts_with("warning") && !line.contains("waiting for")),
            "{script}: {}",
            run.stderr
        );
        run
    }

    /// Builds a version, sends the build a `signal` at some moment, and compares the result with plain make's.
    fn build(&mut self, signal: Option<Signal>) {
        let version = self.chance.usize(..VERSIONS);
        if self.chance.bool() {
            self.run("rm -rf out");
        }
        let script = format!("exec $kbh build -C src --rev v{version} -o out");
        let build = self.command(&script).spawn().unwrap();
        let group = Pid::from_child(&build);
        if let Some(signal) = signal {
            // The test holds wherever the signal falls.
            std::thread::sleep(Duration::from_millis(self.chance.u64(..200)));
            let _ = rustix::process::kill_process_group(group, signal);
        }
        if signal == Some(Signal::TSTP) {
            // This would hang or fail if the suspended build kept the index.
            self.run("$kbh build -C src -o beside; $kbh store stats");
            // kbh stops itself a moment after the signal, so one SIGCONT might come too early.
            let state = || std::fs::read_to_string(format!("/proc/{}/stat", build.id())).unwrap();
            while !state().contains(") Z ") {
                let _ = rustix::process::kill_process_group(group, Signal::CONT);
                std::thread::sleep(Duration::from_millis(20));
            }
        }
        let first = Run::of(build.wait_with_output().unwrap());
        if signal == Some(Signal::KILL) {
            self.run(&script);
        } else {
            first.ok();
        }
        let read = |directory: String| std::fs::read(self.space.path(directory).join("vmlinux")).unwrap();
        assert!(read(format!("{}/out", self.id)) == read(format!("clean{version}")));
    }

    fn step(&mut self) {
        match self.chance.usize(..9) {
            0 => self.build(Some(Signal::KILL)),
            1 => self.build(Some(Signal::TSTP)),
            2 => drop(self.run("$kbh check v3..v5")),
            3 => drop(self.run("$kbh store gc --max-size 0")),
            4 => drop(self.run("$kbh store gc --max-size 400K")),
            5 => drop(self.run("$kbh store verify")),
            _ => self.build(None),
        }
    }
}

#[test]
fn four_users_share_one_store_without_a_wrong_output_a_failure_or_a_lost_index() {
    let space = series_base();
    for version in 0..VERSIONS {
        commit(&space, "next", &format!("sed -i 's/A .*/A {version}/' include/a.h"));
        space.sh(&format!("git -C src tag v{version}"));
        space.make(&["-o", &format!("clean{version}")], &[]);
    }
    let ids = [54331, 54332, 54333, 54334];
    space.sh(&format!(
        "chmod 755 .; cp '{KBH}' kbh; mkdir -m 2770 store; [ $(id -u) != 0 ] || chgrp {GROUP} store"
    ));
    for id in ids {
        space.sh(&format!(
            "mkdir {id}; cp -a src kbh.toml base.config {id}; [ $(id -u) != 0 ] || chown -R {id} {id}"
        ));
    }
    space.build(&[]);
    space.sh("ln store/index.sqlite first-index");

    let minutes = std::env::var("USERS_MINUTES").map_or(0, |minutes| minutes.parse().unwrap());
    let end = Instant::now() + Duration::from_secs(60 * minutes);
    std::thread::scope(|threads| {
        for id in ids {
            let mut user = User { space: &space, id, chance: fastrand::Rng::with_seed(id.into()) };
            threads.spawn(move || {
                let steps =
                    (0..).take_while(|&step| step < USUAL_STEPS || Instant::now() < end).map(|_| user.step());
                println!("user {id} took {} steps", steps.count());
            });
        }
    });
    space.sh("test store/index.sqlite -ef first-index");
    space.kbh(&["store", "verify"]).ok();
}
