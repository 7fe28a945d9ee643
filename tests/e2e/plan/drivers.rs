//! Recipes that start make, and make's own ways with shells and files.

use crate::harness::{NOTHING, Space};

#[test]
fn a_recipe_that_starts_make_may_work_too() {
    for start in ["cd /obj && $(MAKE) -f /src/Makefile part && cat part /src/tail > $@", "/src/script"] {
        let space = Space::new(&format!("whole: ; +{start}\npart: head ; cp $< $@"));
        space.script("src/script", "make -f /src/Makefile part; cat part /src/tail > whole");
        space.write("src/head", "1");
        space.write("src/tail", "2");
        assert_eq!(space.build(&[]).executed(), ["part"]);
        assert_eq!(space.build(&["--replan", "-o", "other"]).executed(), NOTHING);
        for (file, executed) in [("src/tail", &[][..]), ("src/head", &["part"])] {
            space.append(file, "more");
            let run = space.build(&[]);
            assert_eq!((&run.executed()[..], run.planned()), (executed, false));
            space.assert_matches_make("out", &[], &[]);
        }
    }
}

#[test]
fn a_script_that_writes_before_it_starts_make_is_one_action() {
    let space = Space::new("whole: ; /src/script\npart: head ; cp $< $@");
    space.script("src/script", "echo start >> whole; make -f /src/Makefile part; cat part >> whole");
    for head in ["1", "2"] {
        space.write("src/head", head);
        assert_eq!(space.build(&[]).executed(), ["whole"]);
        space.assert_matches_make("out", &[], &[]);
    }
}

#[test]
fn the_steps_that_the_link_script_hides_are_actions() {
    let space = Space::new(
        "export LD = ld
        export PAHOLE = /src/pahole
        vmlinux: a.o scripts/kallsyms ; +sh /src/link-vmlinux.sh
        a.o: a.c ; gcc -c -o $@ $<
        scripts/kallsyms: ; mkdir -p scripts; cp /bin/cat $@",
    );
    space.write("src/a.c", "int a = 1;\n");
    space.script("src/pahole", "echo types >> $1");
    space.write("src/link-vmlinux.sh", "set -e; $LD -r -o first a.o; nm first | scripts/kallsyms > symbols; $LD -r -o vmlinux first; $PAHOLE vmlinux");
    let run = space.build(&[]);
    assert_eq!(run.targets(&[("kind", "link")]), ["first", "vmlinux"]);
    assert_eq!(run.targets(&[("kind", "kallsyms")]), ["symbols"]);
    assert_eq!(run.targets(&[("kind", "btf")]), ["vmlinux"]);
    space.write("src/a.c", "int a = 2;\n");
    assert_eq!(space.build(&[]).executed(), ["a.o", "first", "vmlinux", "vmlinux"]);
    space.assert_matches_make("out", &[], &[]);
}

#[test]
fn sub_makes_in_parallel_are_planned_and_their_recipes_are_actions() {
    let space = Space::new(
        ".PHONY: all a b c\nall: a b c\na b c: ; $(MAKE) -f /src/Makefile $@.out\n%.out: ; touch $@\n> @:",
    );
    let run = space.build(&["-j3"]);
    assert_eq!(run.executed(), ["a.out", "b.out", "c.out"]);
}

#[test]
fn make_behaves_as_it_does_alone() {
    let space = Space::new(
        "all: bash echo names piped captured
        bash: SHELL := /bin/bash
        bash: ; [[ a == a ]] && echo {1..3} > $@
        echo: ; printf '%s\\n' '$(shell echo 'a\\tb')' > $@
        names: ; echo $(firstword $(MAKEFILE_LIST)) $(SHELL) > $@
        piped: ; echo input | $(MAKE) -f /src/Makefile reader
        reader: ; cat > piped
        captured: ; echo $(shell $(MAKE) -s --no-print-directory -f /src/Makefile speak) > $@
        speak: ; @cat /src/word",
    );
    for word in ["one", "two"] {
        space.write("src/word", word);
        assert!(space.build(&[]).targets(&[]).contains(&"bash"));
        space.assert_matches_make("out", &[], &[]);
    }
}

#[test]
fn what_make_writes_and_deletes_itself_counts() {
    let space = Space::new(
        "final: middle ; $(file > list,$(file < /src/data)) cat list $< > $@
        middle: data ; cp $< $@
        .INTERMEDIATE: middle",
    );
    for data in ["one", "two", "one"] {
        space.write("src/data", data);
        space.build(&[]);
        space.assert_matches_make("out", &[], &[]);
    }
    assert!(!space.build(&[]).planned());
}

#[test]
fn a_restored_file_is_not_made_twice() {
    let space = Space::new(
        "all:
        > $(MAKE) -f /src/Makefile second
        > $(MAKE) -f /src/Makefile second
        first: data ; cp $< $@
        second: first ; cat $< >> $@",
    );
    space.write("src/data", "once");
    space.build(&[]);
    for out in ["out", "other"] {
        assert_eq!(space.build(&["--replan", "-o", out]).executed(), NOTHING);
        assert_eq!(space.read(&format!("{out}/second")), "once");
    }
}
