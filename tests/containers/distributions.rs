//! Parts of the small kernel with the programs of other distributions, which draw temporary names and read the environment
//! in ways of their own.

use crate::docker::{Image, KERNEL_PACKAGES};
use crate::harness::{NOTHING, Run};
use crate::workload;

const DIRECTORIES: [&str; 2] = ["arch/x86/lib/", "lib/math/"];

fn assert_builds_and_shares(suite: &str, packages: &str, prepare: &str) {
    let space = workload::linux("6.12");
    let image = Image::of_suite(&space, suite, &format!("{KERNEL_PACKAGES} rsync {packages}"), prepare);
    space.sh("mkdir cache clean");
    let run = |script: &str| {
        let run = Run::of(image.script(0, script).output().unwrap()).ok();
        assert!(!run.stderr.contains("warning"), "{}", run.stderr);
        run
    };
    let configuration = workload::base(&[]).join(" ");
    // Each build has a container, an object tree and a store of its own.
    for (name, goals) in [("objects", DIRECTORIES.join(" ")), ("headers", "headers_install".into())] {
        let build = |machine: &str| {
            let place =
                format!("-o {machine}.{name} --store {machine}.store --remote-cache file:///work/cache");
            format!("kbh build -C src {place} {configuration} {goals}")
        };
        run(&format!("{} --upload", build("first")));
        let pushed = run(&format!("kbh store push -o first.{name} --remote-cache file:///work/cache --json"));
        assert_eq!(pushed.json()["private"], 0);
        run(&build("second")).fails(0, &[" 0 executed"]);
        space.assert_same(&format!("first.{name}"), &format!("second.{name}"));
    }
    space.sh("cp first.objects/.config clean");
    Run::of(image.make(0, "clean", &[&DIRECTORIES[..], &[&workload::jobs()]].concat()).output().unwrap())
        .ok();
    assert_eq!(
        Vec::from_iter(space.differences("first.objects", "clean").iter().filter_map(|path| path.to_str())),
        NOTHING
    );
}

#[test]
fn the_small_kernel_on_debian_11() {
    assert_builds_and_shares("bullseye", "", "");
}

#[test]
fn the_small_kernel_on_debian_12() {
    assert_builds_and_shares("bookworm", "", "");
}

#[test]
fn the_small_kernel_on_debian_unstable() {
    assert_builds_and_shares("unstable", "", "");
}

#[test]
fn the_small_kernel_with_rusts_coreutils_and_busybox_as_the_shell() {
    let prepare = "for program in $(ls root/usr/lib/cargo/bin/coreutils); do ln -sf /usr/lib/cargo/bin/coreutils/$program root/usr/bin; done
        ln -sf busybox root/usr/bin/sh";
    assert_builds_and_shares("unstable", "rust-coreutils busybox", prepare);
}
