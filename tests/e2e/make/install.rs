//! Installing outside the object tree.

use std::os::unix::process::CommandExt;

use crate::harness::{KBH, Run, Space};
use crate::support::fixture::tiny_kernel;

fn install(space: &Space) -> Run {
    space.kbh(&["install", "-o", "out", "--prefix", "root"])
}

#[test]
fn the_image_map_config_and_modules_are_installed_and_indexed() {
    let space = tiny_kernel();
    space.build(&[]);
    space.build(&["lib/a.o"]);
    install(&space).ok();
    space.sh("cmp out/vmlinux root/boot/vmlinuz-1.0-tiny; cmp out/System.map root/boot/System.map-1.0-tiny");
    space.sh("cmp out/.config root/boot/config-1.0-tiny");
    assert_eq!(space.read("root/lib/modules/1.0-tiny/modules.dep"), "kernel/driver.ko:\n");
    assert_eq!(space.path("root/lib/modules/1.0-tiny/build").read_link().unwrap(), space.path("out"));

    space.sh("cd root/lib/modules/*; mkdir extra; cp kernel/driver.ko extra/other.ko");
    space.write("out/.config", "CONFIG_MODULES=y\n");
    space.build(&[]);
    install(&space).ok();
    assert_eq!(space.read("root/lib/modules/1.0-tiny/modules.dep"), "extra/other.ko:\n");
    assert!(space.read("root/boot/config-1.0-tiny.old").contains("CONFIG_DRIVER=m"));
    space.assert_matches_make("out", &[], &[]);
}

#[test]
fn a_failed_incomplete_or_stale_build_is_refused() {
    let space = tiny_kernel();
    install(&space).fails(2, &["no build is recorded"]);
    space.build(&["lib/a.o"]);
    install(&space).fails(2, &["is incomplete"]);
    for (change, cause) in [
        ("echo >> src/include/a.h", "src/include/a.h has changed"),
        ("mkdir src/first", "src/first has changed"),
        ("echo >> out/driver.ko", "out/driver.ko has changed"),
        ("echo CONFIG_A=y >> out/.config", "out/.config has changed"),
    ] {
        space.build(&[]);
        space.sh(change);
        install(&space).fails(2, &["is out of date", cause]);
    }
    space.sh("cp out/.config my.config");
    space.build(&["--config", "my.config"]);
    space.append("my.config", "CONFIG_B=y\n");
    install(&space).fails(2, &["another configuration"]);
    space.append("src/main.c", "broken");
    space.try_build(&[]).fails(1, &[]);
    install(&space).fails(2, &["failed"]);
    assert!(!space.exists("root"));
}

#[test]
fn makes_install_targets_reach_outside_the_sandbox() {
    let space = tiny_kernel();
    space.build(&[]);
    let variable = format!("INSTALL_MOD_PATH={}", space.path("my root").display());
    space.kbh(&["build", "-o", "out", "modules_install", &variable]).ok();
    assert_eq!(space.read("my root/lib/modules/1.0-tiny/modules.dep"), "kernel/driver.ko:\n");
    for (value, place) in [("../headers", "headers"), ("usr", "out/usr")] {
        space.build(&["headers_install", &format!("INSTALL_HDR_PATH={value}")]);
        assert_eq!(space.read(&format!("{place}/include/a.h")), "#define A 1\n");
    }
    assert!(!space.exists("out/.install") && !space.exists("out/.kbh/install"));
    space.try_build(&["install"]).fails(2, &["kbh install --prefix"]);
}

/// Run by anyone but root, it shows only that the installer owns nothing of another's.
#[test]
fn installing_as_root_leaves_the_store_and_the_tree_to_their_owner() {
    let space = tiny_kernel();
    let own = rustix::process::geteuid().as_raw();
    let user = if own == 0 { 65534 } else { own };
    space.sh(&format!("cp '{KBH}' kbh; chown -R {user} ."));
    let mut build = space.command("./kbh");
    if own == 0 {
        build.uid(user).gid(user);
    }
    Run::of(build.args(["build", "-C", "src", "-o", "out"]).output().unwrap()).ok();
    space.sh("export KBH_STORE=roots-store; ./kbh install -o out --prefix a; ./kbh build -o out modules_install INSTALL_MOD_PATH=$PWD/b");
    assert_eq!(space.sh(&format!("find out store ! -uid {user}; find a b ! -uid {own}")), "");
    assert!(space.exists("a/boot") && space.exists("b/lib") && !space.exists("roots-store"));
}
