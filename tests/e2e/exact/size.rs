//! Inputs and outputs of the size that the largest kernels have.

use crate::harness::{KBH, NOTHING, Space};

#[test]
fn kallsyms_may_write_more_to_a_file_than_a_command_may_print() {
    let space = Space::new(
        "export LD = ld
        vmlinux: scripts/kallsyms ; sh /src/link-vmlinux.sh
        scripts/kallsyms: ; mkdir -p scripts; cp /usr/bin/seq $@",
    );
    space.write(
        "src/link-vmlinux.sh",
        "scripts/kallsyms -f %099.0f 700000 > symbols.S; cksum symbols.S > vmlinux; rm symbols.S",
    );
    space.build(&[]);
    assert!(space.read("out/vmlinux").contains(" 70000000 "));
    space.assert_matches_make("out", &[], &[]);
}

#[test]
fn a_file_that_the_assembler_includes_costs_little_memory() {
    let space = Space::new(
        "HEADER = include/generated/autoconf.h
        blob.o: blob.S $(HEADER) ; gcc -include $(HEADER) -c -o $@ $<
        $(HEADER): ; mkdir -p $(@D); echo '#define CONFIG_INITRAMFS 1' > $@",
    );
    space.write("src/blob.S", ".incbin \"/src/blob\"\n");
    space.write("src/blob", "CONFIG_X ( a , b ) ## ".repeat((32 << 20) / 22));
    let measure = "import resource as r, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=2); \
                   print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss >> 10)";
    let mebibytes: u32 =
        space.sh(&format!("python3 -c '{measure}' '{KBH}' build -C src -o out")).trim().parse().unwrap();
    assert!(mebibytes < 160, "the build took {mebibytes} MiB for a file of 32");
}

/// Each recipe does something to the large output of the one before, while that may still be on its way to the store.
const LARGE_OUTPUTS: &str = "all: removed ; cksum kept > $@
    made: ; seq 4000000 > large; touch $@
    overwritten: made ; echo 0 | dd of=large bs=1 seek=30000000 conv=notrunc status=none; touch $@
    emptied: overwritten ; cksum large > $@; seq 2 3000000 > large
    moved: emptied ; mv large kept; seq 3 3000000 > other; touch $@
    removed: moved ; rm other; touch $@";

#[test]
fn every_version_of_a_large_output_reaches_the_store() {
    let space = Space::new(LARGE_OUTPUTS);
    space.build(&[]);
    space.assert_matches_make("out", &[], &[]);
    for target in ["made", "overwritten", "moved"] {
        assert_eq!(space.build(&["-o", target, target]).executed(), NOTHING);
        space.assert_matches_make(target, &[], &[target]);
    }
    space.kbh(&["store", "verify"]).ok();
}

#[test]
fn a_large_output_that_the_store_has_no_room_for_is_an_error_and_is_made_again() {
    let space = Space::new("all: ; seq 4000000 | gzip -1n > $@");
    let script = "mkdir disk; mount -t tmpfs -o size=3m tmpfs disk; export KBH_STORE=disk/store
        kbh build -C src -o out 2> complaint || echo $? > code
        mount -o remount,size=99m disk; kbh build -C src -o out; kbh build -C src -o second; kbh store verify";
    space.try_sh(&format!("unshare -rm sh -ec '{script}'")).ok();
    assert_eq!(space.read("code"), "3\n");
    assert!(space.read("complaint").contains("No space left"), "{}", space.read("complaint"));
    space.assert_matches_make("second", &[], &[]);
}
