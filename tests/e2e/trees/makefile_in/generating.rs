//! The commands that make files, and the macros that name them.

use crate::trees::makefile_in::{build, command, functions, tree};

#[test]
fn a_user_command_runs_again_for_its_files_its_text_and_its_symbols() {
    let text = "select(a.o)
        user_command(out.txt
            ($(srcfile in.txt) $(srcfile /top.txt))
            (set -e;
             (cd $(objdir) && pwd) > $(tmpfile); \\
             echo \"# $< ($(@F))\" '\"'two  $$words'\"' >> $(tmpfile);
             cat $(tmpfile) $^ > $@)
            ($CONFIG_A:$(CONFIG_B))
        )
        installable(out.txt)";
    let space = tree(&[("", "link_subdirs(d)"), ("d", text)], "d/a");
    space.write("src/d/in.txt", "in\n");
    space.write("src/top.txt", "top\n");
    build(&space, "", &[]);
    assert_eq!(space.read("out/d/out.txt"), "/obj/d\n# /src/d/in.txt (out.txt) two  $words\nin\ntop\n");
    assert_eq!(space.sh("ls -A out/d"), "a.o\nout.txt\n");
    let reruns = |symbols| build(&space, symbols, &[]).executed().contains(&"d/out.txt");
    assert_eq!(["C=y", "A=y", "B=\"it's\""].map(reruns), [false, true, true]);
    space.write("src/top.txt", "other\n");
    assert!(reruns("") && space.read("out/d/out.txt").ends_with("other\n"));
}

#[test]
fn host_programs_generate_sources_with_side_effects() {
    let text = "select(made.o plain.o)
        hostcc(main.o)
        hostcc(part.o)
        extra_cflags(part.o -DVALUE=16)
        hostld(tool main.o part.o)
        extra_ldflags(tool -lm)
        user_command(made.h ($(objfile tool)) ($< > $(objfile made.c); touch $@) ())
        side_effect(made.c made.h)
        nodepend(made.c)
        $(objfile plain.c): $(objfile made.c)
        > sed s/root/plain/ $< > $(tmpfile .c)
        > cp $(tmpfile .c) $@";
    let space = tree(&[("", "link_subdirs(d)"), ("d", text)], "");
    space.write("src/d/main.c", "#include <math.h>\n#include <stdio.h>\nextern double value;\nint main(void) { printf(\"void root%g(void) {}\", sqrt(value)); }\n");
    space.write("src/d/part.c", "double value = VALUE;\n");
    let run = space.build(&[]);
    assert_eq!(functions(&space, "vmlinux"), "root4 plain4");
    assert_eq!(run.targets(&[("kind", "host-compile")]), ["d/main.o", "d/part.o"]);
    assert!(!space.sh("ls -A out/d").contains(".tmp_file"));
}

#[test]
fn setup_targets_are_there_before_anything_else() {
    let text = "setup(early.h tool tool.o values.s)
        hostccld(tool tool.o)
        user_command(early.h ($(objfile tool) $(objfile values.s)) (sleep 1; $< > $@) ())";
    let space = tree(&[("", "select(a.o)"), ("include/linux", text)], "include/linux/values");
    space.write(
        "src/include/linux/tool.c",
        "int puts(const char *);\nint main(void) { puts(\"#define NAME late\"); }\n",
    );
    space.write("src/a.c", "#include <linux/early.h>\nvoid NAME(void) {}\n");
    space.build(&["-j4"]);
    assert_eq!(functions(&space, "vmlinux"), "late");
    assert!(command(&space, "include/linux/values.s").contains("KBUILD_BASENAME=values"));
    space.append("src/Makefile.in", "setup(b.o)\n");
    space.write("src/b.c", "#ifndef KBUILD_SETUP\n#error\n#endif\n");
    space.build(&[]);
}

#[test]
fn assembler_offsets_stop_at_update_if_changed() {
    let arch = "user_command(tmp_asm-offsets.h ($(objfile asm-offsets.s)) (sed -n \"s/^-> [^0-9]*/#define SIZE /p\" $< > $@) ())
        update_if_changed(asm-offsets.h)
        user_command(fresh () (echo 1 > $@) ())
        update_if_changed(steady fresh)
        installable(steady)";
    let space = tree(&[("", "select(entry.o)\nuses_asm_offsets(entry.o)"), ("arch/toy", arch)], "");
    space.write("src/entry.S", "#include \"asm-offsets.h\"\n.globl size\n.set size, SIZE\n");
    let offsets = |more: &str| {
        space.write(
            "src/arch/toy/asm-offsets.c",
            format!("void f(void) {{ asm(\"\\n-> %0\" : : \"i\"(sizeof(int[3]))); }}\n{more}"),
        )
    };
    offsets("");
    space.build(&["ARCH=toy"]);
    assert!(space.read("out/System.map").contains("0c A size") && space.read("out/arch/toy/steady") == "1\n");
    offsets("int unrelated;\n");
    assert_eq!(
        space.build(&["ARCH=toy"]).executed(),
        ["arch/toy/asm-offsets.s", "arch/toy/tmp_asm-offsets.h"]
    );
}

#[test]
fn shipped_files_are_used_while_their_checksum_holds() {
    let text = "select(a.o)\nshipped(gen (one two) (gen.in) (set -e; echo new > $(objfile one); cp $(srcfile gen.in) $(objfile two)) (CONFIG_G))\ninstallable(one two)";
    let space = tree(&[("", "link_subdirs(d)"), ("d", text)], "d/a");
    space.sh("cd src/d; echo 'in $Id: 1 $' > gen.in; echo old > one_shipped; echo old > two_shipped; printf 'in \\nold\\nold\\n' | md5sum > gen_sum");
    let made = |symbols| {
        build(&space, symbols, &[]);
        space.sh("cat out/d/one out/d/two | xargs")
    };
    assert_eq!(made(""), "old old\n");
    space.write("src/d/gen.in", "in $Id: 2 $\n");
    assert_eq!(made(""), "old old\n");
    space.write("src/d/gen.in", "changed\n");
    assert_eq!(made(""), "new changed\n");

    build(&space, "", &["all_sum_shipped"]);
    assert!(!space.exists("out/d/gen_sum"));
    build(&space, "G=m", &["all_sum_shipped"]);
    space.sh("cp out/d/gen_sum out/d/*_shipped src/d; sed -i 's/echo new/false/' src/d/Makefile.in");
    assert_eq!(made(""), "new changed\n");
}

#[test]
fn issrcfile_takes_the_source_trees_copy_unless_a_command_makes_it() {
    let text = "issrcfile(kept.h remade.c)\nselect(remade.o)\ninstallable(kept.h)\nuser_command(remade.c () (echo \"void fresh(void) {}\" > $@) ())";
    let space = tree(&[("", text)], "remade");
    space.write("src/kept.h", "kept");
    space.build(&[]);
    assert_eq!(
        [functions(&space, "vmlinux"), space.read("out/kept.h"), space.read("src/remade.c")],
        ["fresh", "kept", "void remade(void) {}\n"]
    );
}

#[test]
fn create_objdir_and_installable_follow_their_symbols() {
    let space = tree(
        &[
            ("", "select(a.o)"),
            ("always", "create_objdir()"),
            ("maybe", "create_objdir(CONFIG_A CONFIG_B)"),
            ("boot", "installable(CONFIG_A image)\n$(objfile image): ; touch $@"),
        ],
        "a",
    );
    for (symbols, expected) in
        [("A=m B=y", [true; 3]), ("A=y", [true, false, true]), ("B=y", [true, false, false])]
    {
        build(&space, symbols, &[]);
        assert_eq!(["out/always", "out/maybe", "out/boot/image"].map(|path| space.exists(path)), expected);
    }
}

#[test]
fn each_macro_names_its_path() {
    let macros = "$(objdir) $(objfile x) $(objfile s/x /y) $(srcfile x) $(srcfile /y) $(objfile $(notdir $(objdir)).o) $(objfile $(NAME)) \
        $(src_includelist s) $(src_includelist /y) $(obj_includelist s) $(c_to_o) $(dir $(objfile x))";
    let text = format!(
        "NAME := /n m\nuser_command(said () (echo {macros} > $@; cat $(srcfile f) $(srcfile_base f) $(srcfile_base g) >> $@) ())"
    );
    let space = tree(&[("", ""), ("a/b", &text)], "a/b/q a/b/p");
    space.sh("mkdir -p mine/a/b; echo base > src/a/b/f; echo alone > src/a/b/g; echo shadow > mine/a/b/f");
    space.build(&["--shadow", "mine", "a/b/said"]);
    let paths =
        "a/b a/b/x a/b/s/x y /src/a/b/x /src/y a/b/b.o n a/b/m -I/src/a/b/s -I/src/y -Ia/b/s p.o q.o a/b/";
    assert_eq!(space.read("out/a/b/said"), format!("{paths}\nshadow\nbase\nalone\n"));
}
