//! The goals that every such tree has, and the example kernel.

use crate::harness::{KBH, NOTHING, Space, repository};
use crate::trees::makefile_in::{build, tree};

fn nested() -> Space {
    let files = [
        ("", "VERSION := 1\nselect(main.o)\nlink_subdirs(d)"),
        ("d", "select(a.o)\nselect(CONFIG_M m.o)\nlink_subdirs(sub)"),
        ("d/sub", "select(b.o)"),
    ];
    tree(&files, "main d/a d/m d/sub/b loose/unselected")
}

#[test]
fn a_directory_an_object_and_its_earlier_stages_are_targets() {
    let space = nested();
    let objects = |target: &str| {
        space.sh("rm -rf out");
        build(&space, "MODULES=y", &[target]);
        space.sh("cd out; find * -name '*.[ois]' -o -name vmlinux | sort | xargs").trim().to_owned()
    };
    assert_eq!(objects("d"), "d/a.o d/m.o");
    assert_eq!(["d-r", "d/"].map(objects), ["d/a.o d/m.o d/sub/b.o"; 2]);
    assert_eq!(objects("installable"), "d/a.o d/m.o d/sub/b.o main.o vmlinux");
    for target in ["d/sub/b.o", "loose/unselected.o", "loose/unselected.i", "d/m.s", "d/m.i"] {
        assert_eq!(objects(target), target);
    }
    assert!(
        super::command(&space, "d/m.i").contains("-DMODULE")
            && space.read("out/d/m.i").contains("void m(void)")
    );
}

#[test]
fn it_is_installed_released_and_verified_like_any_kernel() {
    let space = nested();
    build(&space, "MODULES=y", &["USERVERSION=-mine"]);
    space.kbh(&["install", "-o", "out", "--prefix", "root"]).ok();
    space.sh("cmp root/boot/vmlinuz-1.0.0-mine out/vmlinux; cmp root/lib/modules/1.0.0-mine/kernel/d/m.o out/d/m.o");
    space.kbh(&["verify", "-o", "out"]).ok();
    space.kbh(&["release", "one", "-o", "out"]).ok();
    space.kbh(&["verify", "--release", "one", "-C", "src"]).ok();
    space.append("src/d/Makefile.in", "\n");
    space.kbh(&["install", "-o", "out", "--prefix", "root"]).fails(2, &["out of date"]);
    assert_eq!(space.build(&["kernelrelease", "USERVERSION=x"]).stdout, "1.0.0x\n");
}

#[test]
fn added_targets_run_after_their_dependencies_with_the_configuration() {
    let space = nested();
    let added = [
        "ADD0=pkg",
        "ADD0_DEP=install",
        "ADD0_CMD=echo $$KERNELRELEASE $$CONFIG_NAME installed/boot/v* > list",
        "ADD9=last",
        "ADD9_DEP=pkg",
        "ADD9_CMD=cp list copy",
    ];
    build(&space, "NAME=\"mine\"", &[&added[..], &["last"]].concat());
    assert_eq!(space.read("out/copy"), "1.0.0 mine installed/boot/vmlinuz-1.0.0\n");
}

#[test]
fn the_example_kernel_boots_on_both_architectures() {
    let space = Space::empty();
    space.sh(&format!(
        "cd '{}'; cp -r boot greeter kernel kbh.toml pebble.config \"$OLDPWD\"",
        repository("examples/pebble")
    ));
    assert_eq!(crate::share::sharing::warnings(&space.kbh(&["build", "--all"]).ok()), NOTHING);
    for arch in ["x86", "arm64"] {
        let console = format!(
            "loader: starting the kernel\npebble 0.3.1 on {arch}\nsquares: 12 gives 144\ngreeter: hello from a shadow tree\npebble: done\n"
        );
        assert_eq!(space.sh(&format!("./boot {arch}")), console);
        space.sh(&format!("nm kbh-out/{arch}/drivers/counter.o | grep -q 'T init_module'"));
    }
    space.sh(&format!("echo CONFIG_COUNTER=y >> pebble.config; '{KBH}' build --variant x86; ./boot x86 | grep -q 'counter: 42'"));
}
