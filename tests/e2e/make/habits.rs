//! What people do with make on a built tree: single targets, `V=1`, `M=`, questions and cleaning.

use crate::harness::NOTHING;
use crate::support::fixture::tiny_kernel;

#[test]
fn one_target_keeps_the_rest_but_nothing_that_it_makes_stale() {
    let space = tiny_kernel();
    space.build(&[]);
    space.append("src/lib/a.c", "int more;\n");
    assert_eq!(space.build(&["lib/a.o"]).executed(), ["lib/a.o"]);
    assert!(space.exists("out/vmlinux") && space.exists("out/driver.ko"));

    space.append("src/main.c", "broken");
    space.try_build(&["main.o"]).fails(1, &[]);
    assert!(!space.exists("out/main.o") && space.exists("out/vmlinux"));
    space.write("src/main.c", "");

    space.write("out/.config", "CONFIG_B=y\n");
    space.build(&["vmlinux", "modules"]);
    assert!(!space.exists("out/driver.ko") && space.exists("out/lib/b.o"));
    space.write("out/.config", "");
    space.build(&["vmlinux", "modules"]);
    assert!(!space.exists("out/lib/b.o"));
    space.build(&[]);
    space.assert_matches_make("out", &[], &[]);
}

#[test]
fn a_module_is_made_as_in_a_whole_build() {
    let space = tiny_kernel();
    space.build(&["driver.ko"]);
    assert!(space.exists("out/modules.order"));
    space.try_build(&["lib/b.ko"]).fails(2, &["the build makes no lib/b.ko"]);
}

#[test]
fn verbosity_prints_commands_and_changes_no_key() {
    let space = tiny_kernel();
    space.build(&[]);
    let same = space.build(&["V=1"]);
    assert_eq!((same.executed(), same.planned()), (vec![], false));
    space.append("src/main.c", "\n");
    assert!(space.build(&["V=1"]).stdout.contains("-c -o main.o"));

    // Elsewhere V is a variable like any other.
    space.makefile("made: ; echo $(V) > $@");
    space.build(&["V=1"]);
    assert_eq!(space.read("out/made"), "1\n");
}

#[test]
fn a_question_prints_only_its_answer() {
    let space = tiny_kernel();
    for _ in 0..2 {
        assert_eq!(space.build(&["kernelrelease"]).stdout, "1.0-tiny\n");
    }
}

#[test]
fn an_external_module_is_cached_and_its_directory_is_not_written() {
    let space = tiny_kernel();
    space.write("mine/main.c", "int shadowed;\n");
    space.build(&["--shadow", "mine"]);
    space.write("my module/Kbuild", "");
    space.write("my module/ext.c", "#warning outside\n");
    space.write("my module/ext.ko", "left by make");
    space.write("other.symvers", "");
    let before = space.sh("ls -lAR --full-time 'my module'; cksum out/vmlinux");
    let words = ["build", "-o", "out", "M=my module", "KBUILD_EXTRA_SYMBOLS=other.symvers"];
    let place = format!("{}:1:2: warning", space.path("my module/ext.c").display());
    space.kbh(&words).fails(0, &["1 executed"]);
    space.kbh(&words).fails(0, &["0 executed"]);
    assert_eq!(space.sh("ls -lAR --full-time 'my module'; cksum out/vmlinux"), before);
    assert_eq!(space.sh("ls -A out/extmod/my_module; head -c 4 out/extmod/*/ext.ko"), "ext.ko\n\x7fELF");
    space.write("my module/ext.c", "#include \"/obj/extmod/my_module/own.h\"\n");
    space.write("my module/own.h", "#warning outside\n");
    space.kbh(&words).fails(0, &["1 executed", &place.replace("ext.c", "own.h")]);
    space
        .kbh(&[&words[..], &["MO=/tmp/elsewhere"]].concat())
        .fails(0, &["MO=/tmp/elsewhere is left out", "extmod/my_module"]);
    space.kbh(&["build", "-o", "out", "M=mine"]).fails(2, &["no Kbuild or Makefile"]);
}

#[test]
fn clean_removes_what_kbh_made_and_keeps_the_rest() {
    let space = tiny_kernel();
    space.build(&[]);
    space.write("out/lib/notes", "mine");
    space.kbh(&["clean", "-o", "out"]).ok();
    assert_eq!(
        space.sh("cd out; find . -name .kbh -prune -o -type f -print | sort"),
        "./.config\n./lib/notes\n"
    );
    assert_eq!(space.build(&[]).executed(), NOTHING);
    space.kbh(&["clean", "-o", "src"]).fails(2, &["not an object tree"]);
    assert!(!space.exists("src/.kbh"));
}

#[test]
fn a_single_target_leaves_the_other_compile_commands() {
    let space = tiny_kernel();
    space.build(&[]);
    space.build(&["lib/a.o"]);
    assert_eq!(space.query(&["compile-commands"]).as_array().unwrap().len(), 3);
}
