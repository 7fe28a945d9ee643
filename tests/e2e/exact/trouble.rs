//! A command that met the machine's trouble is neither stored nor believed, even if its shell hides the failure.

use std::fs;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{KBH, Run, Space};

/// Kbuild's `cc-option`, in short. `CC` is the compiler that is asked.
const RULES: &str = "CC = gcc
    supported = $(shell $(CC) $(1) -c -x c /dev/null -o probe.o >/dev/null 2>&1 && echo $(1); rm -f probe.o)
    HARDENING := $(call supported,-fstack-protector-strong) $(call supported,-fno-such-option)
    flags: ; echo $(HARDENING) > $@";

#[test]
fn a_probe_on_a_full_disk_stops_the_build_and_leaves_no_answer() {
    let space = Space::new(RULES);
    space.script(
        "session",
        &format!(
            "mkdir out; mount -t tmpfs -o size=2m tmpfs out; cat /dev/zero > out/ballast || true
            if '{KBH}' build -C src -o out 2> complaint; then exit 1; fi
            rm out/ballast; '{KBH}' build -C src -o out; cp out/flags ."
        ),
    );
    space.sh("unshare --map-root-user --mount ./session");
    assert!(space.read("complaint").contains("space"), "{}", space.read("complaint"));
    assert_eq!(space.read("flags"), "-fstack-protector-strong\n");
}

/// Finds the process that has `marker` in its command line.
fn process_with(marker: &str) -> Option<Pid> {
    fs::read_dir("/proc").unwrap().flatten().find_map(|entry| {
        let line = fs::read_to_string(entry.path().join("cmdline")).ok()?;
        Pid::from_raw(entry.file_name().to_str()?.parse().ok()?).filter(|_| line.contains(marker))
    })
}

#[test]
fn a_probe_whose_compiler_is_killed_is_asked_again() {
    let space = Space::new(RULES);
    // The probe waits until the test ends its `sleep`, and goes on only after `SIGPIPE`.
    let seconds = format!("600.{}", fastrand::u64(..));
    space.script(
        "src/cc",
        &format!("case $1 in -fstack*) sleep {seconds} || [ $? = 141 ];; esac; gcc \"$@\""),
    );
    let build_and_send = |signal| {
        let mut build = space.build_command(&["CC=/src/cc"]).stderr(Stdio::piped()).spawn().unwrap();
        // A probe runs a second time if its `sleep` dies before the tracer has seen its arguments.
        let mut was_asked = false;
        while build.try_wait().unwrap().is_none() {
            was_asked |= process_with(&seconds).is_some_and(|sleep| kill_process(sleep, signal).is_ok());
        }
        assert!(was_asked, "the build ended before its probe was found");
        Run::of(build.wait_with_output().unwrap())
    };
    // Whether that is an error or a warning depends on what the host's kernel tells of the signal.
    let said = build_and_send(Signal::KILL).stderr;
    assert!(said.contains("sleep was killed"), "{said}");
    build_and_send(Signal::PIPE).ok();
    assert_eq!(space.read("out/flags"), "-fstack-protector-strong\n");
}

#[test]
fn a_probe_whose_compiler_lacks_memory_stops_every_build() {
    let space = Space::new(RULES);
    space.script(
        "src/cc",
        "ulimit -v 200000; echo 'char a[1 << 30] = {[0 ... (1 << 30) - 1] = 1};' | gcc -xc -S -o /dev/null -",
    );
    for _ in 0..2 {
        space.try_build(&["CC=/src/cc"]).fails(3, &["cannot be trusted", "memory"]);
        assert!(!space.exists("out/flags"));
    }
}

#[test]
fn a_refusal_and_a_broken_pipe_are_stored_and_a_kill_by_the_command_is_no_error() {
    let space = Space::new(&format!(
        "all: flags killed ; yes | head -1 > done\nkilled: ; sh -c 'kill $$$$'; touch $@\n{RULES}"
    ));
    space.build(&[]);
    assert_eq!(space.build(&["--replan"]).executed(), ["killed"]);
    space.assert_matches_make("out", &[], &[]);
}

#[test]
fn a_plan_is_not_stored_if_make_went_on_after_a_failed_fork() {
    // These are make's words when it cannot start a `$(shell)`.
    let space = Space::new("$(warning fork: Resource temporarily unavailable)\na: ; touch $@");
    space.try_build(&[]).fails(3, &["cannot be trusted", "Resource temporarily unavailable"]);
}

#[test]
fn a_probe_whose_program_lies_on_a_noexec_disk_gives_no_answer() {
    let space = Space::new("a: ; echo $(shell cp /bin/true t && ./t 2>/dev/null && echo runs; rm t) > $@");
    let script = "mkdir disk; mount -t tmpfs -o noexec tmpfs disk; kbh build -C src -o disk/out";
    for option in ["", "--sandbox portable"] {
        space.try_sh(&format!("unshare -rm sh -ec '{script} {option}'")).fails(3, &["mounted noexec"]);
        space.sh("rmdir disk");
    }
    space.build(&[]);
    assert_eq!(space.read("out/a"), "runs\n");
}

#[test]
fn few_descriptors_mean_fewer_jobs() {
    let space = Space::new("all: $(addprefix part,$(shell seq 64)) ; cat $^ > $@\npart%: ; echo $@ > $@");
    space.try_sh("ulimit -n 256; kbh build -C src -o out -j64").fails(0, &["allows only 8 jobs at once"]);
    space.assert_matches_make("out", &[], &[]);
}

#[test]
fn no_limit_on_processes_gives_a_panic() {
    let space = Space::new("a: ; echo 1 > $@");
    for limit in 1..=16 {
        let script = format!("exec prlimit --nproc={limit} ./kbh build -C ../src -o out");
        let run = crate::harness::Run::of(space.as_user(54329, "home", &script).output().unwrap());
        assert!(matches!(run.code, Some(0 | 3)), "{limit}: {:?} {}", run.code, run.stderr);
    }
}
