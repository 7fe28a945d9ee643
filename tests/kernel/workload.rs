//! The small workload, on Debian's kernel sources.

#![allow(dead_code)] // Each test program uses its own part.

use std::path::Path;

use crate::harness::{Run, Space, repository};

pub(crate) const ARM64: [&str; 2] = ["ARCH=arm64", "CROSS_COMPILE=aarch64-linux-gnu-"];

/// The versions that are downloaded, with the Debian suite and the source package of each.
const OTHER_SUITES: [(&str, &str, &str); 2] =
    [("5.10", "bullseye", "linux"), ("7.2", "trixie-backports", "linux=7.2.6-1~bpo13+1")];

pub(crate) fn jobs() -> String {
    format!("-j{}", std::thread::available_parallelism().unwrap())
}

/// A space whose `src` is Linux `version`, with the workload's `hello`, `small.config` and `hello.config`.
pub(crate) fn linux(version: &str) -> Space {
    let space = Space::empty();
    if let Some((_, suite, package)) = OTHER_SUITES.iter().find(|(known, ..)| *known == version) {
        space.sh(&format!("'{}' {suite} '{package}' src", repository("tests/debian-source")));
    } else {
        let archive = format!("/usr/src/linux-source-{version}.tar.xz");
        assert!(Path::new(&archive).exists(), "{archive} is missing; tests/run installs it");
        space.sh(&format!("tar -xf {archive}; mv linux-source-{version} src"));
    }
    space.sh(&format!("cp -r '{}'/* .", repository("examples/small")));
    space
}

/// Adds to `small.config` the console that a kernel needs to boot on QEMU's arm64 machine.
pub(crate) fn for_arm64(space: Space) -> Space {
    space.append("small.config", &space.read("arm64.config"));
    space
}

/// kbh's arguments for the small workload without the hello driver, then `more`.
pub(crate) fn base<'a>(more: &[&'a str]) -> Vec<&'a str> {
    [&["--config", "tinyconfig", "--config", "small.config"], more].concat()
}

pub(crate) fn small<'a>(more: &[&'a str]) -> Vec<&'a str> {
    base(&[&["--shadow", "hello", "--config", "hello.config"], more].concat())
}

/// Builds the small workload with plain make in the empty directory `clean`, configuration included.
pub(crate) fn make_small(space: &Space, options: &[&str], words: &[&str]) {
    let (options, jobs) = ([&["--shadow", "hello", "-o", "clean"], options].concat(), jobs());
    let variables: Vec<_> = words.iter().copied().filter(|word| word.contains('=')).collect();
    space.sh("rm -rf clean");
    space.make(&options, &[&variables[..], &[&jobs, "tinyconfig"]].concat());
    space.sh("cat small.config hello.config >> clean/.config");
    space.make(&options, &[&variables[..], &["olddefconfig"]].concat());
    space.sh("mv clean/.config made.config; rm -r clean; mkdir clean; mv made.config clean/.config");
    space.make(&options, &[words, &[&jobs]].concat());
}

pub(crate) fn assert_boots(space: &Space, out: &str) {
    let console = Run::of(space.command(repository("examples/boot")).arg(out).output().unwrap()).ok().stdout;
    assert!(console.contains("shadow_hello: crc bb3d"), "{console}");
}
