//! Bad input gets its cause, a remedy, and the exit code of its kind.

use crate::harness::Space;

#[test]
fn wrong_input_exits_with_2_and_makes_no_object_tree() {
    let space = Space::new("all: ; touch made");
    space.sh("mkdir empty dirty kernel; touch dirty/Makefile dirty/Kconfig dirty/.config file
        mkdir -p kernel/scripts/kconfig; touch kernel/Makefile kernel/Kconfig");
    space.write("shadow/drivers/Kconfig.append", "");
    space.write("bad.config", "CONFIG_A=y\nB=y\n");
    for (arguments, needle) in [
        (&["-C", "nowhere"][..], "no source tree at nowhere"),
        (&["-C", "file"], "no source tree at file"),
        (&["-C", "empty"], "it has no Makefile"),
        (&["-C", "dirty"], "make mrproper"),
        (&["-C", "kernel"], "add --config defconfig"),
        (&["--shadow", "nowhere"], "no shadow tree or patch at nowhere"),
        (&["--shadow", "shadow"], "shadow/drivers/Kconfig.append has nothing to extend"),
        (&["--config", "absent.config"], "--config absent.config is not a configuration"),
        (&["--config", "bad.config"], "bad.config:2"),
        (&["--tools", "nowhere"], "--tools nowhere"),
        (&["--store", "dirty"], "is not a kbh store"),
        (&["-o", "src"], "it holds sources"),
        (&["-o", "file"], "as an object tree"),
        (&["O=elsewhere"], "two object trees"),
        (&["KBUILD_SRCTREE_1=src"], "three digits"),
        (&["--", "-n"], "neither a target nor a variable"),
    ] {
        let run = space.try_build(arguments).fails(2, &["error: ", needle, "\nhelp: "]);
        assert_eq!(run.summary["ok"], false);
        assert!(!space.exists("out"), "{arguments:?}");
    }
    space.try_build(&["--config", "nosuchconfig"]).fails(2, &["is not a configuration"]);
    space.try_build(&["-j0"]).fails(2, &[]);
    space.kbh(&["query", "actions", "-o", "empty"]).fails(2, &["no build is recorded"]);
}

#[test]
fn a_missing_compiler_exits_with_3_and_a_slip_in_a_recipe_with_1() {
    let space = Space::new("a.o: ; $(CROSS_COMPILE)gcc -c /src/a.c\nslip: ; no-such-program");
    space
        .try_build(&["CROSS_COMPILE=vax-linux-gnu-"])
        .fails(3, &["needs vax-linux-gnu-gcc", "apt install gcc-vax-linux-gnu"]);
    space.try_build(&["slip"]).fails(1, &["no-such-program: No such file"]);
}
