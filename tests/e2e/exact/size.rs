//! Inputs and outputs of the size that the largest kernels have.

use crate::harness::{KBH, Space};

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
