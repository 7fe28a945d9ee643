//! The toolchain is an input, wherever it comes from.

use crate::harness::{NOTHING, Space};

const COMPILE: &str = "a.o: a.c ; $(CC) -c -o $@ $<";

#[test]
fn a_compiler_outside_the_sandbox_is_explained_then_mounted_and_hashed() {
    let space = Space::new(COMPILE);
    space.write("src/a.c", "int value = VALUE;\n");
    space.script("home/cross/bin/my-gcc", "exec gcc -DVALUE=1 \"$@\"");
    let bin = space.path("home/cross/bin");
    space.build(&[&format!("CC={}/my-gcc", bin.display())]);
    let on_path = space.build_command(&["CC=my-gcc"]).env("PATH", &bin).output().unwrap();
    space
        .finish(on_path, &[])
        .fails(3, &["only outside the sandbox", &format!("--tools {}", bin.parent().unwrap().display())]);

    space.build(&["CC=my-gcc", "--tools", "home/cross"]);
    space.sh("mv home/cross moved");
    assert_eq!(space.build(&["CC=my-gcc", "--tools", "moved"]).executed(), NOTHING);
    space.sh("sed -i s/=1/=2/ moved/bin/my-gcc");
    assert_eq!(space.build(&["CC=my-gcc", "--tools", "moved"]).executed(), ["a.o"]);
    space.assert_matches_make("out", &[], &["CC=gcc -DVALUE=2"]);
}

#[test]
fn a_plugin_replaced_in_place_reruns_all_that_loaded_it() {
    let space = Space::new(
        "all: with.o without.o\nwith.o: a.c ; gcc -fplugin=/tools/1/p.so -c -o $@ $<\nwithout.o: a.c ; gcc -c -o $@ $<",
    );
    space.write("src/a.c", "int a;\n");
    for (version, executed) in [(1, &["with.o", "without.o"][..]), (2, &["with.o"])] {
        space.write(
            "p.c",
            format!("int plugin_is_GPL_compatible = {version}; int plugin_init(void) {{ return 0; }}\n"),
        );
        space.sh("mkdir -p tools; gcc -shared -fPIC -o tools/p.so p.c");
        assert_eq!(space.build(&["--tools", "tools"]).executed(), executed);
    }
}

#[test]
fn a_root_file_system_takes_the_place_of_the_hosts() {
    let space = Space::new("all: ; read word < /usr/word; echo $$word > word\nlexer: ; flex /src/x.l");
    space.sh("for program in /usr/bin/make /bin/sh; do
            cp --parents -L $program $(ldd $program | grep -o '/[^ ]*') $(mkdir -p root && echo root)
        done; echo inside > root/usr/word");
    space.build(&["--toolchain", "root"]);
    assert_eq!(space.read("out/word"), "inside\n");
    space.try_build(&["--toolchain", "root", "lexer"]).fails(3, &["needs flex", "apt install flex"]);
    space.sh("rm root/usr/bin/make");
    space.try_build(&["--toolchain", "root"]).fails(3, &["needs make"]);
}

#[test]
fn a_toolchain_for_another_processor_is_the_machines_fault_and_is_named() {
    let space = Space::new("direct: ; tool\nshell: ; true && tool\nreads: ; cmp /tools/1/bin/tool /dev/null");
    // No machine has an emulator set up for the processor with the number 0xfeed.
    space.sh("mkdir -p tools/bin root/bin; cp /usr/bin/true tools/bin/tool
        printf '\\355\\376' | dd of=tools/bin/tool bs=1 seek=18 conv=notrunc
        cp tools/bin/tool root/bin/make; cp tools/bin/tool root/bin/sh");
    for sandbox in ["namespaces", "portable"] {
        let build = |words: &[&str]| space.try_build(&[&["--sandbox", sandbox], words].concat());
        build(&["--toolchain", "root"]).fails(3, &["needs /bin/make", "runs on this processor"]);
        for target in ["direct", "shell"] {
            build(&["--tools", "tools", target]).fails(3, &["needs /tools/1/bin/tool", "cannot run it"]);
        }
        build(&["--tools", "tools", "reads"]).fails(1, &["cmp: EOF"]);
    }
}

#[test]
fn ccache_works_and_is_said_to_be_needless() {
    let space = Space::new(COMPILE);
    space.write("src/a.c", "int a;\n");
    space.build(&["CC=ccache gcc"]).fails(0, &["ccache saves nothing"]);
    space.assert_matches_make("out", &[], &["CC=gcc"]);
    assert_eq!(space.build(&["CC=ccache gcc", "--replan"]).executed(), NOTHING);
}
