//! What `packaging/build` makes, in the hands of an ordinary user on the oldest and the newest Debian.

use crate::docker::{Image, KERNEL_PACKAGES};
use crate::harness::{Run, repository};
use crate::workload;

#[test]
fn the_package_builds_an_object_of_the_small_kernel_on_debian_11_and_unstable() {
    let space = workload::linux("6.12");
    // The harness hides the user's settings, but cargo needs them.
    let built =
        std::process::Command::new(repository("packaging/build")).arg(space.path("packages")).output();
    let files = Run::of(built.unwrap()).ok().stdout;
    let [.., deb, tarball] = Vec::from_iter(files.lines())[..] else { panic!("{files}") };
    space.sh(&format!(
        "mkdir local; tar -xf '{tarball}' --strip-components=1 -C local
        cd local/share; ls man/man1/kbh.1.gz bash-completion/completions/kbh doc/kbh/docs/day.md"
    ));
    let version = space.sh("local/bin/kbh --version");
    assert!(version.starts_with(concat!("kbh ", env!("CARGO_PKG_VERSION"), " (commit ")), "{version}");

    for suite in ["bullseye", "unstable"] {
        let image = Image::with_package(&space, suite, KERNEL_PACKAGES, deb);
        space.sh("rm -rf home; mkdir home; chown -R 1000:1000 home src");
        let script = "export HOME=/work/home; cd src; kbh --version
            kbh make -j2 defconfig lib/sort.o; test -s lib/sort.o; kbh query why lib/sort.o; kbh make mrproper";
        Run::of(image.script(1000, script).output().unwrap()).ok().says(&[version.trim(), "lib/sort.o"]);
    }
}
