//! One real kernel: built, booted, and built again from the store.

#[path = "../harness.rs"]
mod harness;
mod workload;

use harness::NOTHING;
use workload::{assert_boots, linux, small};

#[test]
fn the_small_kernel_boots_and_comes_back_from_the_store() {
    let space = linux("6.12");
    let cold = space.build(&small(&[]));
    assert!(cold.stdout.contains("  CC      kernel/fork.o\n"));
    assert!(cold.stderr.contains("CONFIG_SERIAL_AMBA_PL011=y from small.config did not take effect"));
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
}
