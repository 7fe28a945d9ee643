//! `kbh verify`: the first actions that give something else the second time, and why.

use serde_json::{Value, json};

use crate::harness::{NOTHING, Space, column};
use crate::support::fixture::tiny_kernel;

fn verify(space: &Space, code: i32) -> Value {
    space.kbh(&["verify", "-o", "out", "--json"]).fails(code, &[]).json()
}

#[test]
fn a_reproducible_build_is_identical_and_stays_as_it_is() {
    let space = tiny_kernel();
    let total = space.build(&[]).count("total");
    assert_eq!(verify(&space, 0)["checked"], total);
    space.kbh(&["verify", "-o", "out", "--sample", "2"]).ok().says(&["identical: 2 actions"]);
    assert_eq!(space.build(&[]).executed(), NOTHING);
    space.assert_matches_make("out", &[], &[]);

    space.append("out/lib/a.o", "x");
    assert_eq!(verify(&space, 1)["edited"], json!(["lib/a.o"]));
    space.append("src/lib/a.c", "\n");
    space.kbh(&["verify", "-o", "out"]).fails(2, &["out of date", "src/lib/a.c has changed"]);
}

#[test]
fn only_the_first_to_differ_is_named_with_its_section_and_is_evicted() {
    let space =
        Space::new("app: a.o b.o ; ld -r -o $@ $^\nother: a.o ; cp $< $@\n%.o: %.c ; gcc -c -o $@ $<");
    space.write("src/a.c", "const char built[] = __TIME__;\nint code(void) { return 1; }\n");
    space.write("src/b.c", "int b;\n");
    space.build(&["other"]);
    space.build(&[]);
    let lines = ["a.o differs\n  file     a.o\n  section  .rodata\n", "cause    clock", "1 differ"];
    space.kbh(&["verify", "-o", "out"]).fails(1, &[]).says(&lines);
    // The graph of the other target held the same result.
    assert_eq!(space.build(&["other"]).compiled(), ["a.o"]);
    assert_eq!(space.build(&[]).executed(), ["app"]);
}

#[test]
fn an_archive_member_a_probe_and_a_drivers_own_file_are_named() {
    let space = Space::new(
        "NOW := $(if $(MAKECMDGOALS),,$(shell date +%s))
        all: lib.a stamp
        lib.a: ; echo same > one; mktemp -u > two; ar crD $@ one two; rm one two
        stamp: ; date +%s > $@; $(MAKE) -f /src/Makefile inner
        inner: ; cp stamp $@",
    );
    space.build(&["-j1"]);
    let found = &verify(&space, 1)["differences"];
    assert_eq!(column(found, "cause"), ["clock", "random source", "clock"]);
    assert_eq!((column(found, "file"), column(found, "member")), (vec!["lib.a", "stamp"], vec!["two"]));
    assert!(found[0]["action"].as_str().unwrap().starts_with("probe ") && found[2]["action"].is_null());
}

#[test]
fn a_pahole_that_reorders_its_output_is_named_as_the_first() {
    let space = Space::new("vmlinux: btf ; cp $< $@\nbtf: ; pahole -j > $@");
    space.script("tools/bin/pahole", "seq 50 | perl -MList::Util=shuffle -e 'print shuffle <>'");
    space.build(&["--tools", "tools"]);
    let found = &verify(&space, 1)["differences"];
    assert_eq!((column(found, "action"), column(found, "cause")), (vec!["btf"], vec!["threads"]));
}
