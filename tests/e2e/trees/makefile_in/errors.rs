//! Each mistake is told at its real file and line.

use crate::trees::makefile_in::tree;

#[test]
fn a_mistake_in_an_extension_is_told_at_its_own_line() {
    let space =
        tree(&[("", "select(a.o)\nlink_subdirs(d)"), ("d", "select(b.o)\n\n"), ("far", "\n")], "a d/b far/c");
    for (directory, text, code, cause) in [
        ("d", "select(c.o\nselect(d.o)", 2, "select( is never closed"),
        ("d", "select(c.o", 2, "select( is never closed"),
        ("d", "select(c.o))", 2, "more follows"),
        ("d", "selcet(b.o)", 2, "did you mean select?"),
        ("d", "ifsel(CONFIG_A)", 2, "never ends"),
        ("d", "endif", 2, "has no condition"),
        ("d", "X := $(objfile a", 2, "is not closed"),
        ("d", "user_command(x (y))", 2, "write user_command(TARGET"),
        ("d", "base_target(host)", 2, "cannot be a label"),
        ("d", "X := $(__pp_boot_objects)", 2, "no base target boot"),
        ("d", "link_subdirs(nowhere)", 2, "nowhere is a directory of no tree"),
        ("d", "link_subdirs(/)", 2, "cycle: ./ -> d/ -> ./"),
        ("d", "objlink(w.o b.o w.o)", 2, "cycle: d/w.o -> d/w.o"),
        ("d", "user_command(b.c ($(objfile b.o)) (true) ())", 2, "cycle: d/b."),
        ("d", "objlink(CONFIG_Y $(if 1,w.o) w.o)", 2, "cycle: d/w.o -> d/w.o"),
        ("d", "user_command(b.c (System.map) (true) ())", 2, "System.map -> vmlinux -> d/b.o"),
        ("d", "link_subdirs(..)", 2, "cycle: ./ -> d/ -> ./"),
        ("d", "select(missing.o)", 2, "d/missing.o has no source"),
        ("d", "objlink(w.o missing.o)\nselect(w.o)", 2, "d/missing.o has no source"),
        ("far", "select(c.o)", 2, "far/c.o is selected for vmlinux, but no link_subdirs() leads"),
        ("d", "this is no make", 1, "missing separator"),
        ("d", "user_command(x () (false) ())\ninstallable(x)", 1, "d/x] Error 1"),
    ] {
        space.sh("rm -rf mine");
        space.write(format!("mine/{directory}/Makefile.in.append"), format!("# mine\n{text}\n"));
        space
            .try_build(&["--shadow", "mine"])
            .fails(code, &[&format!("mine/{directory}/Makefile.in.append:2"), cause]);
    }
}

#[test]
fn a_cycle_counts_only_in_the_configuration_that_has_it() {
    let text = "select(a.o)\ninstallable(x)\nuser_command(x (y) (touch $@) ())\nifsel(CONFIG_A)\n\
                user_command(y (x) (touch $@) ())\nelse\nuser_command(y () (touch $@) ())\nendif";
    let space = tree(&[("", text)], "a");
    space.build(&[]);
    space.write("a.config", "CONFIG_A=y\n");
    let told = ["Makefile.in:5 is not valid", "cycle: x -> y -> x", "help: remove"];
    space.try_build(&["--config", "a.config"]).fails(2, &told);
}

#[test]
fn what_is_not_selected_needs_no_source_and_no_link() {
    let space = tree(
        &[
            ("", "select(a.o)\nselect(CONFIG_A missing.o)\nobjlink(w.o absent.o)"),
            ("far", "select(CONFIG_A c.o)"),
        ],
        "a",
    );
    space.build(&[]);
}

#[test]
fn a_template_for_autoconf_is_named_as_such() {
    let template = "srcdir = @srcdir@\nCC = @CC@\nall: hello\n";
    tree(&[("", template)], "")
        .try_build(&[])
        .fails(2, &["Makefile.in is a template for autoconf", "./configure"]);
    tree(&[("", "select(a.o)"), ("tool", template)], "a")
        .try_build(&[])
        .fails(0, &["tool/Makefile.in is a template for autoconf"]);
}
