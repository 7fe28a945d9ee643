//! `kbh check`: the warnings of tools other than the compiler, and what "same binary" rests on.

use serde_json::Value;

use crate::harness::{NOTHING, Space, column};
use crate::support::fixture::{commit, commit_all};

fn checkout(rules: &str) -> Space {
    let space = Space::new(rules);
    space.write("src/a.c", "int a = 1;\n");
    space.write("src/b.c", "int b = 1;\n");
    commit_all(&space, "src");
    space
}

/// Returns the report on the build of the last commit.
#[track_caller]
fn last_build(space: &Space) -> Value {
    space.kbh(&["check", "HEAD^!", "-C", "src", "--json"]).ok().json()["commits"][0]["builds"][0].clone()
}

#[test]
fn a_warning_of_the_assembler_or_the_linker_is_new_once() {
    let in_assembler = r#"int c __attribute__((section(".rodata.c"))) = 1;"#;
    let in_linker = r#"asm(".section .gnu.warning.b\n.string \"b is unwise\"\n.text");"#;
    for (flags, line, message) in [
        ("-pipe", in_assembler, "section attributes"),
        ("", in_assembler, "section attributes"),
        ("", r#"asm(".warning \"take care\"");"#, "take care"),
        ("", &format!("extern int b; int *use = &b; {in_linker}"), "b is unwise"),
        ("", r#"asm(".section .all,\"awx\"\n.byte 1\n.text");"#, "RWX permissions"),
    ] {
        let space =
            checkout(&format!("vmlinux: a.o b.o ; ld -e 0 -o $@ $^\n%.o: %.c ; gcc {flags} -c -o $@ $<"));
        space.append("src/a.c", &format!("{line}\n"));
        commit(&space, "warn", "true");
        let build = last_build(&space);
        let new = column(&build["new_warnings"], "message");
        assert!(matches!(new[..], [one] if one.contains(message)), "{line}: {new:?}");
        commit(&space, "something else", "sed -i '1i int before(void) { return 1; }' a.c");
        let build = last_build(&space);
        assert_eq!(column(&build["new_warnings"], "message"), NOTHING, "{line}");
        assert_eq!(build["warnings"], 1, "{flags} {line}");
    }
}

#[test]
fn any_final_output_that_differs_makes_another_binary() {
    let space = checkout(
        "all: vmlinuz firmware/table
        vmlinuz: vmlinux b.o ; ld -r -o $@ $^
        vmlinux: a.o ; ld -r -S -o $@ $<
        firmware/table: ; mkdir -p firmware; cat /src/*.txt /dev/null > $@ || true; test ! -e /src/runs || chmod +x $@
        %.o: %.c ; gcc $(if $(filter a.o,$@),-g) -c -o $@ $<",
    );
    for (change, is_same) in [
        ("sed -i s/1/2/ b.c", false),
        ("echo entry > table.txt", false),
        ("touch runs", false),
        ("echo '/* why */' >> b.c", true),
        // The object differs by its debug information, which the link drops.
        ("sed -i '1i /* why */' a.c", true),
    ] {
        commit(&space, "change", change);
        assert_eq!(last_build(&space)["same_binary"], is_same, "{change}");
    }
}
