//! Targets that pack a built kernel.

use crate::support::fixture::portable_kernel;

const RULES: &str = r#"
    control := Package: kernel\nVersion: $(KDEB_PKGVERSION)\nArchitecture: all\nMaintainer: test\nDescription: test\n
    bindeb-pkg: vmlinux ; @mkdir -p debian/p/DEBIAN debian/p/boot && cp vmlinux debian/p/boot && printf '$(control)' > debian/p/DEBIAN/control && dpkg-deb --build debian/p ..
    tar-pkg: ; @tar cf linux.tar vmlinux
    binrpm-pkg: ; false"#;

#[test]
fn packages_arrive_where_make_puts_them_from_the_kernel_in_the_store() {
    let space = portable_kernel(RULES);
    space.write("mine/main.c", "int shadowed;\n");
    space.build(&["--config", "defconfig", "--shadow", "mine"]);
    let run = space
        .try_sh("export KDEB_PKGVERSION=7; kbh make --shadow mine -C src O=../deep/out defconfig bindeb-pkg tar-pkg")
        .ok();
    assert!(!run.stdout.contains("  CC "), "{}", run.stdout);
    space.sh("dpkg-deb -x deep/kernel_7_all.deb root; cmp root/boot/vmlinux out/vmlinux; tar xOf deep/out/linux.tar | cmp - out/vmlinux");
    assert_eq!(space.sh("ls deep | xargs"), "kernel_7_all.deb out\n");

    space.append("mine/main.c", "int more;\n");
    space.try_sh("kbh build -o out bindeb-pkg KDEB_PKGVERSION=8; dpkg-deb -x kernel_8_all.deb root; grep -q more root/boot/vmlinux").ok();
    space.try_build(&["binrpm-pkg"]).fails(1, &["binrpm-pkg] Error"]);
}
