//! What is selected, as what, and in which order it is linked.

use crate::harness::NOTHING;
use crate::trees::makefile_in::{build, command, functions, modules, tree};

#[test]
fn select_and_link_subdirs_give_the_link_order() {
    let space = tree(
        &[
            ("", "select(z.o)\nlink_subdirs(two one)\nselect(a.o z.o)"),
            ("one", "select(b.o)"),
            ("two", "link_subdirs(/far/off)\nselect(\nc.o # why (not)\nd.o \\\n)"),
            ("far/off", "select(e.o)"),
        ],
        "z a one/b two/c two/d far/off/e",
    );
    build(&space, "", &[]);
    assert_eq!(functions(&space, "vmlinux"), "z e c d b a");
    assert!(space.read("out/System.map").contains(" T e\n"));
    space.append("src/one/b.c", "int more;\n");
    let edited = space.build(&[]);
    assert_eq!((edited.compiled(), edited.planned()), (vec!["one/b.o"], false));
    space.append("src/one/Makefile.in", "# It is a plan input.\n");
    let commented = space.build(&[]);
    assert_eq!((commented.executed(), commented.planned()), (vec![], true));
}

#[test]
fn the_first_symbol_says_how_and_the_others_whether() {
    let space = tree(
        &[(
            "",
            "select(main.o)
            select(CONFIG_A CONFIG_B first.o)
            select(CONFIG_B !CONFIG_C unless.o)
            select(!CONFIG_C CONFIG_A negated.o)
            select(CONFIG_A both.o)
            select(CONFIG_B both.o)
            select(CONFIG_Y CONFIG_A always_in.o)
            select(CONFIG_M prefers.o)
            select(CONFIG_M CONFIG_MODULES only_module.o)",
        )],
        "main first unless negated both always_in prefers only_module",
    );
    for (symbols, built_in, as_modules) in [
        ("A=m B=y C=n MODULES=y", "main unless negated both always_in", "first.o prefers.o only_module.o"),
        ("A=y B=m C=m", "main first both always_in prefers", ""),
        ("", "main prefers", ""),
    ] {
        build(&space, symbols, &[]);
        assert_eq!([functions(&space, "vmlinux"), modules(&space)], [built_in, as_modules], "{symbols}");
    }
    assert!(!space.exists("out/first.o"));
}

#[test]
fn the_four_conditions_and_plain_make_lines() {
    let conditions = ["ifsel", "ifnsel", "ifselmod", "ifselnmod"]
        .map(|name| format!("{name}(CONFIG_A)\n  select({name}.o)\nendif\n"));
    let rest = "MORE := plain.o\nifeq ($(CONFIG_A),y)\nselect($(MORE))\nelse ifselmod(CONFIG_A)\nselect(chained.o)\nendif";
    let space = tree(&[("", &(conditions.concat() + rest))], "ifsel ifnsel ifselmod ifselnmod plain chained");
    for (symbols, linked) in [
        ("A=y", "ifsel ifselnmod plain"),
        ("A=m", "ifsel ifselmod chained"),
        ("A=n", "ifnsel"),
        ("", "ifnsel"),
    ] {
        build(&space, symbols, &[]);
        assert_eq!(functions(&space, "vmlinux"), linked);
    }
}

#[test]
fn objlink_adds_up_and_its_parts_are_built_as_the_whole_is() {
    let space = tree(
        &[
            ("", "select(main.o lib.a)\nlink_subdirs(d)\nobjlink(lib.a unused.o)"),
            (
                "d",
                "objlink(whole.o b.o sub/a.o)
            objlink(CONFIG_X whole.o with.o)
            objlink(!CONFIG_X whole.o without.o /shared.o)
            objlink(other.o /shared.o)
            objlink(CONFIG_X hollow.o with.o)
            select(CONFIG_W whole.o hollow.o)
            select(CONFIG_O other.o)",
            ),
        ],
        "main unused shared d/b d/sub/a d/with d/without",
    );
    build(&space, "W=m X=y", &[]);
    assert_eq!(functions(&space, "d/whole.o"), "b a with");
    assert!(command(&space, "d/sub/a.o").contains("-DKBUILD_OBJECT=whole -DKBUILD_BASENAME=a -DMODULE"));
    assert_eq!(space.sh("ar t out/lib.a"), "unused.o\n");
    let mixed = build(&space, "W=y O=m", &[]);
    assert_eq!(functions(&space, "vmlinux"), "main b a without shared");
    assert!(mixed.stderr.contains("shared.o is compiled for the kernel, and is linked into a module too"));
    assert!(["KBUILD_OBJECT", "MODULE"].iter().all(|word| !command(&space, "shared.o").contains(word)));
}

#[test]
fn select_elsewhere_links_an_object_with_its_own_directory() {
    let space = tree(
        &[
            ("", "link_subdirs(net lib)"),
            ("net", "select_elsewhere(CONFIG_N /lib/crc.o)\nselect(net.o)"),
            ("lib", "select(own.o)"),
        ],
        "net/net lib/crc lib/own",
    );
    build(&space, "N=y", &[]);
    assert_eq!(functions(&space, "vmlinux"), "net own crc");
    build(&space, "N=m", &[]);
    assert_eq!(modules(&space), "lib/crc.o");
}

#[test]
fn a_base_target_has_its_own_selections_root_and_lists() {
    let space = tree(
        &[
            ("", "link_subdirs(lib)\nselect(last.o)\nEARLY := $(__pp_boot_objects)"),
            (
                "boot",
                "base_target(boot)
            link_subdirs(/lib/deep)
            select(start.o)
            select(CONFIG_M extra.o)
            user_command(loader ($(EARLY)) ($(LD) -r -o $@ $^; echo $(__pp_boot_modules) > $@.list) ())
            installable(loader)",
            ),
            ("lib", "link_subdirs(deep)"),
            (
                "lib/deep",
                "select(common.o)\nbase_target(boot)\nselect(common.o)\nbase_target(vmlinux)\nselect(late.o)",
            ),
        ],
        "last boot/start boot/extra lib/deep/common lib/deep/late",
    );
    build(&space, "MODULES=y", &[]);
    assert_eq!(
        [functions(&space, "vmlinux"), functions(&space, "boot/loader")],
        ["common late last", "common start"]
    );
    assert_eq!(
        [space.read("out/boot/loader.list"), space.read("out/.tmp_boot_modules_new")],
        ["boot/extra.o\n"; 2]
    );
    space.sh("cd out; ld -r -o by-script .tmp_boot_objects_new; cmp by-script boot/loader");
    assert_eq!(modules(&space), "");
}

#[test]
fn a_shadow_tree_adds_a_driver_and_c_to_o_sees_it() {
    let space = tree(
        &[("", "link_subdirs(all some)"), ("all", "select($(c_to_o))"), ("some", "select(old.o)")],
        "all/b some/old",
    );
    space.build(&[]);
    space.write("mine/all/a.c", "void a(void) {}\n");
    space.write("mine/some/new.c", "void new(void) {}\n");
    space.write("mine/some/Makefile.in.append", "\u{feff}select(new.o)\r\n");
    assert_eq!(space.build(&["--shadow", "mine"]).compiled(), ["all/a.o", "some/new.o"]);
    assert_eq!(functions(&space, "vmlinux"), "a b old new");
    assert_eq!(space.build(&[]).executed(), NOTHING);
}
