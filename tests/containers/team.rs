//! A team whose machines have different releases of Debian and no compiler, and that shares a toolchain and a cache.

use crate::docker::{Image, KERNEL_PACKAGES};
use crate::harness::{KBH, Run, repository};
use crate::servers::{Server, free_port};
use crate::workload;

#[test]
fn the_small_kernel_is_a_download_on_another_release_and_verifies_there() {
    let space = workload::linux("6.12");
    let (registry, nginx) = (Server::registry(&space, ""), Server::nginx(&space, free_port(), ""));
    let toolchain = format!("{}/kernel/gcc:12", registry.url);
    space.sh(&format!(
        "cp '{KBH}' kbh; '{}' bookworm gcc {KERNEL_PACKAGES} kmod; tar -C gcc -c . | gzip -1 > gcc.tar.gz
        skopeo --insecure-policy copy -q --dest-tls-verify=false tarball:gcc.tar.gz {toolchain}",
        repository("tests/debian-root")
    ));
    space.kbh(&["key", "generate"]).ok();
    space.write(
        "kbh.toml",
        format!(
            "toolchain = {toolchain:?}\n[remote]\ncache = {:?}\ntrusted-keys = ['kbh.key.pub']",
            nginx.url
        ),
    );
    let [ci, developer] = ["bookworm", "trixie"].map(|suite| Image::debian(&space, suite));
    // The servers listen on the host's loopback.
    let run = |image: &Image<'_>, user, script: &str| {
        let script = format!("if command -v cc gcc make; then exit 9; fi; {script}");
        let run = Run::of(image.script_with(&["--network=host"], user, &script).output().unwrap());
        println!("{}", run.stderr);
        run.ok()
    };
    let build = format!("./kbh build -C src {}", workload::small(&[]).join(" "));

    run(
        &ci,
        0,
        &format!(
            "{build} -o ci --store ci.store --upload --signing-key kbh.key; ./kbh release one -o ci --signing-key kbh.key"
        ),
    );
    space.sh("mkdir home; chown 1000:1000 home");
    run(&developer, 1000, &format!("{build} -o home/out --store home/store")).fails(0, &[" 0 executed"]);
    space.assert_same("ci", "home/out");
    let verify = "TMPDIR=/work/home KBH_STORE=home/store ./kbh verify --release one -C src --shadow hello --trusted-key kbh.key.pub";
    run(&developer, 1000, verify).fails(0, &["getting the toolchain"]).says(&["identical"]);
}
