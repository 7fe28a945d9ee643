//! One real kernel: built, booted, built again from the store, and worked on.

#[path = "../harness.rs"]
mod harness;
#[path = "../tmux.rs"]
mod tmux;
mod workload;

use harness::{KBH, NOTHING, Space, column};
use tmux::Tmux;
use workload::{assert_boots, linux, small};

#[test]
fn the_small_kernel_boots_and_comes_back_from_the_store() {
    let space = linux("6.12");
    let cold = space.build(&small(&[]));
    assert!(!cold.stderr.contains("warning"), "{}", cold.stderr);
    assert!(cold.stdout.contains("  CC      kernel/fork.o\n"));
    for (kind, target) in [
        ("compile", "kernel/fork.o"),
        ("assemble", "arch/x86/entry/entry_64.o"),
        ("host-compile", "tools/objtool/check.o"),
        ("archive", "lib/built-in.a"),
        ("link", "vmlinux"),
        ("genksyms", "lib/crc16.o"),
        ("kallsyms", ".tmp_vmlinux1.kallsyms.S"),
        ("modpost", "Module.symvers"),
        ("config", "syncconfig"),
        ("probe", ""),
    ] {
        assert!(cold.targets(&[("kind", kind)]).contains(&target), "no {kind} of {target}");
    }
    assert_boots(&space, "out");
    some_directories_are_as_plain_make_leaves_them(&space);

    space.sh("cp -r src copy");
    let warm = space.build(&small(&["-C", "copy", "-o", "warm"]));
    assert_eq!((warm.executed(), warm.planned()), (vec![], false));
    space.assert_same("out", "warm");
    assert_eq!(space.build(&small(&["-o", "planned", "--replan"])).compiled(), NOTHING);
    space.assert_same("out", "planned");

    space.append("src/lib/sort.c", "/* a comment */\n");
    let comment = space.build(&small(&[]));
    assert_eq!((comment.executed(), comment.planned()), (vec!["lib/sort.o"; 2], false));

    space.write("trap/arch/x86/include/linux/sort.h", "#error found first\n");
    space.try_build(&small(&["--shadow", "trap"])).fails(1, &["#error found first"]);
    assert_eq!(space.build(&small(&[])).executed(), NOTHING);
    space.assert_same("out", "warm");

    a_new_symbol(&space);
    queries(&space);
    habits(&space);
    external_module_and_install(&space);
    in_place_of_make(&space);
    menuconfig(&space);
}

/// Between them, these directories have C, assembly, generated sources, versioned exports, a module and a shadow.
fn some_directories_are_as_plain_make_leaves_them(space: &Space) {
    let directories = ["arch/x86/lib/", "arch/x86/entry/", "drivers/misc/", "lib/math/"];
    space.sh("mkdir clean; cp out/.config clean");
    space.make(&["--shadow", "hello", "-o", "clean"], &[&directories[..], &[&workload::jobs()]].concat());
    // A whole build has more files, such as the linked modules.
    let files = space.sh(&format!("cd clean; find include {} -type f", directories.join(" ")));
    let read = |tree: &str, file: &str| std::fs::read(space.path(tree).join(file)).ok();
    assert_eq!(
        Vec::from_iter(files.lines().filter(|file| read("clean", file) != read("out", file))),
        NOTHING
    );
    assert!(files.lines().filter(|file| file.ends_with(".o")).count() > 50, "{files}");
}

/// A new driver needs no other compile, and no new versions for the exports of the assembly files.
fn a_new_symbol(space: &Space) {
    space.write("driver.config", "CONFIG_NULL_TTY=y\n");
    let run = space.build(&small(&["--config", "driver.config", "drivers/tty/", "arch/x86/lib/"]));
    assert_eq!(run.compiled(), ["drivers/tty/ttynull.o"]);
    assert_eq!(run.targets(&[("status", "executed"), ("kind", "genksyms")]), ["drivers/tty/ttynull.o"]);
    space.build(&small(&[]));
}

fn queries(space: &Space) {
    space.append("hello/drivers/misc/shadow_hello.c", "int shadow_hello_more;\n");
    space.build(&small(&[]));
    let why = space.query(&["why", "drivers/misc/shadow_hello.ko"]);
    assert_eq!(
        column(&why["roots"], "file"),
        [space.path("hello/drivers/misc/shadow_hello.c").to_str().unwrap()]
    );
    let order = space.kbh(&["query", "-o", "out", "link-order"]).ok().stdout;
    assert!(order.starts_with(&space.sh("cd out; ar t vmlinux.a")));
    assert_eq!(
        column(&space.query(&["critical-path"])["actions"], "target").last(),
        Some(&"arch/x86/boot/bzImage")
    );
    space.sh(&format!(
        "'{KBH}' query -o out compile-commands > compile_commands.json; cp clangd.yaml .clangd
         clangd --check=hello/drivers/misc/shadow_hello.c --check-lines=1 --log=error"
    ));
    space.sh("python3 -B src/scripts/clang-tools/gen_compile_commands.py -d out
         grep -q 'src/lib/sort.c\"' compile_commands.json
         clangd --check=hello/drivers/misc/shadow_hello.c --check-lines=1 --log=error");
}

fn habits(space: &Space) {
    space
        .try_build(&small(&["--config", "arm64.config", "-o", "other", "outputmakefile"]))
        .fails(0, &["CONFIG_SERIAL_AMBA_PL011=y from arm64.config did not take effect"]);
    let targets = ["lib/sort.i", "lib/sort.s", "lib/sort.lst", "lib/math/"];
    assert!(!space.build(&small(&[&targets[..], &["V=1"]].concat())).compiled().contains(&"lib/math/gcd.o"));
    space.sh("test -s out/lib/sort.i -a -s out/lib/sort.s -a -s out/lib/sort.lst -a -s out/vmlinux");
    assert!(space.build(&small(&["C=1", "W=1", "lib/sort.o"])).stdout.contains("CHECK   /src/lib/sort.c"));
    assert_eq!(
        space.build(&small(&["kernelrelease"])).stdout,
        space.read("out/include/config/kernel.release")
    );
    assert!(space.build(&small(&["help"])).stdout.starts_with("Cleaning targets:"));
    space.build(&small(&["savedefconfig"]));
    assert!(space.read("out/defconfig").contains("CONFIG_SHADOW_HELLO=m"));
    space.sh("rm out/lib/crc16.ko");
    assert_eq!(space.build(&small(&["lib/crc16.ko"])).compiled(), NOTHING);
    space.sh("cmp out/lib/crc16.ko warm/lib/crc16.ko");
}

fn external_module_and_install(space: &Space) {
    let files = space.sh("ls -lAR --full-time outside");
    space.kbh(&["build", "-o", "out", "M=outside"]).ok();
    space.kbh(&["build", "-o", "out", "M=outside"]).fails(0, &[" 0 executed"]);
    assert_eq!(space.sh("ls -lAR --full-time outside"), files);
    let mut boot = space.command(harness::repository("examples/boot"));
    let console =
        harness::Run::of(boot.args(["out", "out/extmod/outside/outside.ko"]).output().unwrap()).ok().stdout;
    assert!(console.contains("outside: crc bb3d"), "{console}");

    space.kbh(&["install", "-o", "out", "--prefix", "root"]).ok();
    space.kbh(&["build", "-o", "out", "M=outside", "modules_install", "INSTALL_MOD_PATH=../root"]).ok();
    space.sh("cmp root/boot/vmlinuz-* out/arch/x86/boot/bzImage");
    let index = space.sh("cat root/lib/modules/*/modules.dep");
    for module in ["kernel/drivers/misc/shadow_hello.ko", "updates/outside.ko"] {
        assert!(index.contains(&format!("{module}: kernel/lib/crc16.ko\n")), "{index}");
    }
}

/// Builds in the second copy of the source tree, and then a module against it and against the installed headers.
fn in_place_of_make(space: &Space) {
    // With the tester's rustc on `PATH`, Kconfig would rightly give another configuration.
    let system = "PATH=$(dirname $(command -v kbh)):/usr/bin:/bin";
    let make = format!("{system}; kbh make -j2 --shadow $PWD/hello");
    space.sh("cp out/.config copy; cp src/lib/sort.c copy/lib");
    let run = space.try_sh(&format!("{make} -C copy")).fails(0, &[" 0 executed"]);
    assert!(
        run.stdout.starts_with(&format!("make: Entering directory '{}'\n", space.path("copy").display()))
    );
    space.sh("cmp copy/arch/x86/boot/bzImage out/arch/x86/boot/bzImage; cmp copy/Makefile src/Makefile");
    space
        .try_sh(&format!(
            "cp -r outside beside; {system}; kbh make -j2 -C copy M=$PWD/beside; test -s beside/outside.ko"
        ))
        .ok();
    space.sh("cp -r outside dkms; make -s -C root/lib/modules/*/build M=$PWD/dkms; cmp dkms/outside.ko beside/outside.ko");
    space.try_sh("kbh make -s -C copy distclean; diff -r --no-dereference src copy").ok();
}

fn menuconfig(space: &Space) {
    let tmux = Tmux::start(space);
    tmux.enter(&format!("'{KBH}' menuconfig -o out"));
    for (seen, keys) in [
        ("General setup", &["/", "SHADOW_HELLO", "Enter"][..]),
        ("Symbol: SHADOW_HELLO [=m]", &["1"]),
        ("Misc devices", &[]),
        ("<M> ", &["n", "Right", "Enter"]),
        ("Symbol: SHADOW_HELLO [=n]", &["Enter"]),
        ("General setup", &["Right", "Enter"]),
        ("Do you wish to save", &["Enter"]),
        ("kbh: saved out/.config", &[]),
    ] {
        tmux.wait_for(seen);
        tmux.keys(keys);
    }
    assert!(space.read("out/.config").contains("# CONFIG_SHADOW_HELLO is not set"));
    space.kbh(&["install", "-o", "out", "--prefix", "root"]).fails(2, &[".config has changed"]);
}
