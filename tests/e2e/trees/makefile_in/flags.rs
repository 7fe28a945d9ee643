//! The flags of each kind of compile and link, and the headers that a compile finds.

use crate::harness::Space;
use crate::trees::makefile_in::{build, command, tree};

/// The words of an action's command that begin with one of `prefixes`, without that.
fn marks(space: &Space, target: &str, prefixes: &[&str]) -> String {
    let command = command(space, target);
    let marks = command
        .split_whitespace()
        .filter_map(|word| prefixes.iter().find_map(|prefix| word.strip_prefix(prefix)));
    Vec::from_iter(marks).join(" ")
}

#[test]
fn c_and_assembler_flags_come_in_the_documented_order() {
    let declared = "extra_Xflags(my-a,b.o -D_one)\nextra_Xflags_all(-D_all)";
    for (kind, source, roles) in [("C", "my-a,b.c", " SYMTAB"), ("A", "my-a,b.S", "")] {
        let text =
            declared.replace('X', &kind.to_lowercase()) + "\nexpsyms(my-a,b.o)\nselect(CONFIG_A my-a,b.o)";
        let space = tree(&[("", "select(main.o)\nlink_subdirs(d)"), ("d", &text)], "main");
        space.write(format!("src/d/{source}"), "");
        space.write("src/arch/toy/Makefile.defs.noconfig", format!("{kind}FLAGS += -D_early$(CONFIG_A)\n{kind}FLAGS_KERNEL += -D_kernel\n{kind}FLAGS := $({kind}FLAGS)\n"));
        space.write(
            "src/arch/toy/Makefile.defs.config",
            format!("ifselmod(CONFIG_A)\n{kind}FLAGS_MODULE += -D_module\nendif\n"),
        );
        let given = [
            ("_d/my-a,b.o", "object"),
            ("_d", "directory"),
            ("_MODULE", "xmodule"),
            ("_KERNEL", "xkernel"),
            ("", "extra"),
        ]
        .map(|(suffix, mark)| format!("EXTRA_{kind}FLAGS{suffix}=-D_{mark}"));
        let words: Vec<_> = given.iter().map(String::as_str).chain(["ARCH=toy"]).collect();
        for (symbol, side) in [("A=y", "kernel"), ("A=m", "module")] {
            build(&space, symbol, &words);
            let expected = format!(
                "_KERNEL__ early extra OBJECT=my_a_b BASENAME=my_a_b{roles} all one {side} x{side} directory object"
            );
            assert_eq!(
                marks(&space, "d/my-a,b.o", &["-D_", "-DKBUILD_", "-DEXPORT_"]).replace("_ASSEMBLY__ ", ""),
                expected
            );
        }
        build(&space, "A=y", &[&words[..], &[&format!("{kind}FLAGS=-D_own")]].concat());
        assert!(marks(&space, "d/my-a,b.o", &["-D_"]).starts_with("own all"));
    }
}

#[test]
fn strip_takes_only_from_the_global_flags() {
    let space = tree(
        &[
            (
                "",
                "CFLAGS += -D_a -D_b -D_c\nselect(x.o y.o)\nlink_subdirs(d)\nextra_cflags_all(STRIP -D_a)\nextra_cflags(x.o STRIP -D_b -D_c)\nextra_cflags(x.o -D_b)",
            ),
            ("d", "select(z.o)"),
        ],
        "x y d/z",
    );
    space.build(&[]);
    assert_eq!(
        ["x.o", "y.o", "d/z.o"].map(|object| marks(&space, object, &["-D_"])),
        ["_KERNEL__ b", "_KERNEL__ b c", "_KERNEL__ a b c"]
    );
}

#[test]
fn linker_flags_come_in_the_documented_order() {
    let text = "LDFLAGS += -Lglobal -Lgone\nobjlink(w.o a.o)\nselect(w.o)\nextra_ldflags(w.o -Lone)\nextra_ldflags_all(-Lall)\nextra_ldflags_all(STRIP -Lgone)";
    let space = tree(&[("", "link_subdirs(d)"), ("d", text)], "d/a");
    space.build(&[
        "EXTRA_LDFLAGS_d/w.o=-Lobject",
        "EXTRA_LDFLAGS_d=-Ldirectory",
        "EXTRA_LDFLAGS_KERNEL=-Lkernel",
        "EXTRA_LDFLAGS=-Lextra",
    ]);
    assert_eq!(marks(&space, "d/w.o", &["-L"]), "global extra all one kernel directory object");
}

#[test]
fn headers_are_found_by_directory_architecture_and_include_lists() {
    let text = "select(a.o b.o)
        extra_cflags(a.o $(src_includelist /other) $(obj_includelist /made))
        user_command(/made/made.h () (echo \"enum { MADE };\" > $@) ())
        $(objfile a.o): $(objfile /made/made.h)";
    let space = tree(
        &[("", "VERSION := 2\nPATCHLEVEL := 5\nlink_subdirs(d)"), ("d", text), ("arch/absent", "broken(")],
        "d/b",
    );
    let includes = [
        "<asm/a.h>",
        "<linux/autoconf.h>",
        "<linux/version.h>",
        "\"own.h\"",
        "\"other.h\"",
        "\"made.h\"",
        "<stddef.h>",
    ];
    space.write("src/d/a.c", includes.map(|name| format!("#include {name}\n")).concat() + "char all[] = ASM OWN OTHER UTS_RELEASE CONFIG_TEXT;\nint n[] = { MADE, CONFIG_N, CONFIG_D_MODULE, LINUX_VERSION_CODE };\n");
    for (header, name) in [("include/asm-toy/a.h", "ASM"), ("d/own.h", "OWN"), ("other/other.h", "OTHER")] {
        space.write(format!("src/{header}"), format!("#define {name} \"{name}\"\n"));
    }
    space.write("src/arch/toy/Makefile.in", "");
    build(&space, "TEXT=\"=y\" N=3 D=m OFF=n", &["ARCH=toy", "USERVERSION=-mine"]);
    assert!(
        space.read("out/vmlinux").contains("ASMOWNOTHER2.5.0-mine=y")
            && !space.read("out/include/linux/autoconf.h").contains("OFF")
    );
    assert_eq!(
        build(&space, "TEXT=\"=y\" N=4 D=m", &["ARCH=toy", "USERVERSION=-mine"]).compiled(),
        ["d/a.o"]
    );

    space.write("src/d/b.c", "#include <stdio.h>\n");
    space.try_build(&["ARCH=toy"]).fails(1, &["stdio.h"]);
    space.try_build(&["ARCH=vax"]).fails(2, &["no architecture vax", "absent toy"]);
}

#[test]
fn cross_compile_is_for_the_target_and_not_for_the_host() {
    let text = "select(a.o user.o)\ntargetcc(user.o)\nextra_cflags(user.o -D_own)\nhostccld(tool tool.o)\ninstallable(tool)";
    let space = tree(&[("", text)], "a user");
    space.write("src/tool.c", "int main(void) { return 0; }\n");
    space.build(&["CROSS_COMPILE=aarch64-linux-gnu-", "EXTRA_CFLAGS=-D_extra"]);
    space.sh("readelf -h out/vmlinux | grep -q AArch64; out/tool; nm out/vmlinux | grep -q user");
    assert_eq!(marks(&space, "user.o", &["-D_", "-nostd", "-DKBUILD_"]), "OBJECT=user BASENAME=user own");
}
