//! kbh under `docker run` with no options, and with a cluster of containers. These tests need root and a Docker engine.

#[cfg(feature = "full")]
mod cluster;
#[cfg(feature = "full")]
mod distributions;
#[path = "../docker.rs"]
mod docker;
#[allow(dead_code)]
#[path = "../e2e/support/fixture.rs"]
mod fixture;
#[path = "../harness.rs"]
mod harness;
#[cfg(feature = "full")]
mod packages;
#[cfg(feature = "full")]
#[path = "../servers.rs"]
mod servers;
#[cfg(feature = "full")]
mod team;
#[cfg(feature = "full")]
#[path = "../kernel/workload.rs"]
mod workload;

use docker::Image;
use harness::{NOTHING, Run, Space};

/// Runs `command`, and prints its time for whoever reads the test's output. `tests/bench container` is what compares them.
fn timed(name: &str, mut command: std::process::Command) -> Run {
    let start = std::time::Instant::now();
    let output = command.output().unwrap();
    println!("{name} took {:.1?}", start.elapsed());
    Run::of(output)
}

/// Builds `source` from `whole.config` in a container, as root and as an ordinary user, and compares with plain make in the
/// same image. Then it builds outside, in namespaces, from each container's store.
fn assert_builds_in_container(space: &Space, image: &Image<'_>, source: &str) {
    let configure = |out: &str| space.sh(&format!("mkdir -p {out}; cp whole.config {out}/.config"));
    configure("clean");
    timed("make", image.make(0, "clean", &["-j2"])).ok();
    for user in [0, 1000] {
        let (inside, outside, store) =
            (format!("{user}/inside"), format!("{user}/outside"), format!("{user}/store"));
        configure(&inside);
        space.sh(&format!("chown -R {user}:{user} {user}"));
        let script =
            format!("kbh doctor --store {store} || true; kbh build -C {source} -o {inside} --store {store}");
        let run = timed(&format!("kbh as user {user}"), image.script(user, &script));
        run.fails(0, &["kbh: using the portable sandbox (user namespaces are not allowed"])
            .says(&["ok       portable"]);
        space.assert_same(&inside, "clean");

        configure(&outside);
        let again = space.build(&[
            "-o",
            &outside,
            "--store",
            &store,
            "--toolchain",
            "root",
            "--sandbox",
            "namespaces",
        ]);
        assert_eq!(again.executed(), NOTHING);
        assert!(again.count("cached") > 0);
        space.assert_same(&outside, "clean");
    }
}

#[test]
fn a_tree_on_dockers_own_overlay_builds_and_fills_a_store_for_the_host() {
    let space = fixture::tiny_kernel();
    space.sh("mv out/.config whole.config");
    let image = Image::new(&space, "gcc make", "cp -r src root/srv/linux");
    assert_builds_in_container(&space, &image, "/srv/linux");
}

#[cfg(feature = "full")]
#[test]
fn the_small_kernel_builds_and_fills_a_store_for_the_host() {
    let space = workload::linux("6.12");
    let image = Image::new(&space, docker::KERNEL_PACKAGES, "");
    space.build(&workload::base(&["--toolchain", "root", "outputmakefile"]));
    space.sh("mv out/.config whole.config");
    assert_builds_in_container(&space, &image, "src");
}
