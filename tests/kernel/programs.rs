//! Other people's programs that start make, run unchanged on a real kernel with kbh on `PATH` under that name.

use crate::harness::{NOTHING, Space};
use crate::workload::{assert_boots, jobs, linux, small};

/// Runs `script` with kbh as `make`, and with the programs of the virtual environment `python`. Returns what it printed,
/// and the objects that were compiled according to the lines of kbh's log in there.
#[track_caller]
fn with_kbh_as_make(space: &Space, script: &str) -> (String, Vec<String>) {
    let setting =
        "export HOME=$PWD PATH=$(kbh make --path):$PWD/python/bin:$PATH KBH_LOG=kbh_engine::action=debug";
    let run = space.try_sh(&format!("{setting}\n{script}")).ok();
    let printed = run.stdout + &run.stderr;
    let executed =
        printed.lines().filter_map(|line| line.split_once("executed action=\"")?.1.split('"').next());
    let compiled = executed.filter(|target| target.ends_with(".o")).map(Into::into).collect();
    (printed, compiled)
}

/// Runs `script` with `$NEW` naming one new directory and then another. Only the first run may compile, and both must
/// print `success`.
#[track_caller]
fn assert_compiles_once(space: &Space, script: &str, success: &str) {
    let [first, second] = ["first", "second"].map(|directory| {
        let (printed, compiled) = with_kbh_as_make(space, &format!("NEW=$PWD/{directory}\n{script}"));
        assert!(printed.contains(success), "no {success:?} in:\n{printed}");
        compiled
    });
    assert_ne!(first, NOTHING);
    assert_eq!(second, NOTHING);
}

fn install_from_pypi(space: &Space, package: &str) {
    space.sh(&format!("/usr/bin/python3 -m venv python; python/bin/pip install --quiet {package}"));
}

/// Writes the small workload's whole configuration to `small/.config`.
fn configure_small(space: &Space) {
    space.build(&small(&["-o", "small", "olddefconfig"]));
}

#[test]
fn kunit_runs_its_tests_in_user_mode_linux() {
    let space = linux("6.12");
    space.write("kunitconfig", "CONFIG_KUNIT=y\nCONFIG_KUNIT_EXAMPLE_TEST=y\n");
    let script = "src/tools/testing/kunit/kunit.py run --build_dir $NEW --kunitconfig $PWD/kunitconfig";
    assert_compiles_once(&space, script, "[PASSED] example_simple_test");
}

#[test]
fn tuxmake_builds_a_kernel_and_its_modules() {
    let space = linux("6.12");
    install_from_pypi(&space, "tuxmake==1.45.0");
    configure_small(&space);
    // tuxmake takes the kernel's date from the last commit, or else from the clock.
    space.sh("cd src; git init -q; git -c user.name=test -c user.email=test@example.org commit -q --allow-empty -m start");
    let script = "tuxmake -C src --kconfig $PWD/small/.config --output-dir $NEW config kernel modules
                  test -s $NEW/bzImage; tar tf $NEW/modules.tar.xz";
    assert_compiles_once(&space, script, "kernel/lib/crc16.ko");
    space.sh("cmp first/bzImage second/bzImage");
}

#[test]
fn virtme_ng_builds_in_the_source_tree() {
    let space = linux("6.12");
    install_from_pypi(&space, "virtme-ng==1.42");
    configure_small(&space);
    let script = "cp -al src $NEW; cd $NEW; cp ../small/.config .; vng --build --verbose
                  test -s arch/x86/boot/bzImage; cat include/config/kernel.release";
    assert_compiles_once(&space, script, "-virtme\n");

    with_kbh_as_make(&space, "cd second; vng --kconfig; grep -x CONFIG_VIRTIO_FS=y .config");
}

#[test]
fn dkms_builds_a_module_of_debians_against_its_headers() {
    let space = Space::empty();
    space.sh(
        "headers=$(apt-cache depends linux-headers-amd64 | awk '/Depends/ { print $2 }')
         apt-get -qq download v4l2loopback-dkms $headers $(apt-cache depends $headers | awk '/Depends: linux-(headers|kbuild)/ { print $2 }')
         for package in *.deb; do dpkg-deb -x $package root; done
         sed -i \"s|/usr/src/|$PWD/root&|\" root/usr/src/linux-headers-*-amd64/Makefile",
    );
    let script = "mkdir -p $NEW/tree $NEW/modules; cp -r root/usr/src/v4l2loopback-* $NEW
                  module=$(basename $NEW/v4l2loopback-* | tr - /) kernel=$(echo $PWD/root/usr/src/linux-headers-*-amd64)
                  dkms build $module -k ${kernel##*/linux-headers-} --kernelsourcedir $kernel \
                      --dkmstree $NEW/tree --sourcetree $NEW --installtree $NEW/modules
                  cat $NEW/tree/$module/*/*/log/make.log; modinfo $NEW/tree/$module/*/*/module/v4l2loopback.ko";
    assert_compiles_once(&space, script, "V4L2 loopback video device");
}

#[test]
fn packages_hold_the_cached_kernel_and_the_one_that_dpkg_installs_boots() {
    let space = linux("6.12");
    space.build(&small(&["-o", "work/out"]));
    let make = format!("make {} -C work/out", jobs());
    let (_, compiled) =
        with_kbh_as_make(&space, &format!("{make} bindeb-pkg binrpm-pkg tar-pkg RPMOPTS=--nodeps"));
    assert_eq!(compiled, NOTHING);
    space.sh("tar tf work/out/linux-*.tar | grep shadow_hello.ko; rpm -qlp work/out/rpmbuild/RPMS/*/kernel-6*.rpm | grep shadow_hello.ko");

    // dpkg runs the packages' scripts with `root` as their root, so that needs a shell and run-parts.
    space.sh(
        "mkdir -p root/var/lib/dpkg; cp --parents /bin/sh /bin/run-parts $(ldd /bin/sh | grep -o '/[^ ]*') root
         PATH=$PATH:/usr/sbin unshare -r dpkg --root=root --log=dpkg.log -i work/*.deb
         mkdir -p booted/arch/x86/boot; cp root/boot/vmlinuz-* booted/arch/x86/boot/bzImage; cp -r root/lib/modules/*/kernel/* booted",
    );
    assert_boots(&space, "booted");
}

#[test]
fn perf_and_kselftests_build() {
    let space = linux("6.12");
    configure_small(&space);
    let make = format!("make {} -C src O=../small", jobs());
    with_kbh_as_make(&space, &format!("{make} kselftest-all TARGETS='size sync'"));
    assert!(space.sh("small/kselftest/size/get_size").contains("ok 1"));
    with_kbh_as_make(&space, &format!("{make} tools/perf NO_LIBTRACEEVENT=1 NO_JEVENTS=1 DEBUG=1 WERROR=0"));
    assert!(space.sh("small/tools/perf/perf version").starts_with("perf version 6.12"));
}
