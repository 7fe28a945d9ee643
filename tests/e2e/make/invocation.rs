//! How the command line, the environment, `kbh.toml` and the last build make up one invocation.

use crate::harness::{Run, Space};
use crate::support::fixture::commit_all;
use crate::support::small_kbuild::small_kbuild;

#[track_caller]
fn run(space: &Space, script: &str) -> Run {
    space.try_sh(script).ok()
}

/// A kernel whose `vmlinux` lists all that its build was given, and which has the targets that go on from a build.
fn telling_kernel() -> Space {
    let space = small_kbuild(true);
    space.append(
        "src/Kbuild",
        "all: told\n\
         told: FORCE ; @echo $$(cat $(src)/a.c) $(LEVEL) $$(cat $(INPUT) /dev/null 2>/dev/null) $$(ls /secrets 2>/dev/null) \
         $$(tool 2>/dev/null) $(findstring :07,$(KBUILD_BUILD_TIMESTAMP)) > $@\n\
         modules_install: told ; @cp told $(INSTALL_MOD_PATH)\n\
         olddefconfig syncconfig: ; @:\n"
            .replace("$(INPUT)", &format!("$$(echo {} | tr @ /)", space.path("input").display().to_string().replace('/', "@")))
            .as_str(),
    );
    space.write("shadow/a.c", "shadow\n");
    space.write("input", "input\n");
    space.write("secret", "a secret of some length\n");
    space.script("tools/tool", "echo tool");
    space
}

#[test]
fn each_command_inherits_what_the_manuals_table_says() {
    let first = "SOURCE_DATE_EPOCH=7 kbh make -C src O=../out --shadow shadow --input input --secret secret \
                 --tools tools LEVEL=level";
    let table = std::fs::read_to_string(crate::harness::repository("docs/building.md")).unwrap();
    let rows = [
        ("`kbh build`, `kbh watch`, `kbh check`", "nothing", "kbh build -C src -o out"),
        ("`kbh make`", "the shadows", "kbh make -C src O=../out"),
        ("`kbh build -C OBJECT-TREE`, `kbh menuconfig`", "everything", "kbh build -C out"),
        ("`M=`, `modules_install`", "everything", "kbh build -o out M=$PWD/drv"),
        (
            "`M=`, `modules_install`",
            "everything",
            "kbh make -C out modules_install INSTALL_MOD_PATH=$PWD/root",
        ),
    ];
    for (commands, inherited, command) in rows {
        let row = table.lines().find(|line| line.starts_with(&format!("| {commands}"))).unwrap();
        assert!(row.ends_with(&format!("| {inherited} |")), "{row}");
        let space = telling_kernel();
        run(&space, &format!("{first}; rm out/told; {command}"));
        let expected = match inherited {
            "nothing" => "src\n",
            // `kbh make` finds the input by itself.
            "the shadows" => "shadow input\n",
            _ => "shadow level input secret tool :07\n",
        };
        assert_eq!(space.read("out/told"), expected, "{command}");
    }
}

#[test]
fn the_command_line_outranks_the_environment_and_that_the_project_and_that_the_last_build() {
    let space = Space::new("all: ; @echo $(KCFLAGS) $$(tool) > $@");
    for name in ["last", "project", "typed"] {
        space.script(&format!("{name}/tool"), &format!("echo {name}"));
    }
    let told = |script: &str| {
        run(&space, script);
        space.read("out/all")
    };
    assert_eq!(told("kbh build -C src -o out --tools last KCFLAGS=last"), "last last\n");
    space.write("kbh.toml", "tools = ['project']\n");
    assert_eq!(told("KCFLAGS=exported kbh build -C out"), "exported project\n");
    assert_eq!(told("KCFLAGS=exported kbh build -C out --tools typed KCFLAGS=typed"), "typed typed\n");
    assert_eq!(told("KCFLAGS=exported kbh build -C out KCFLAGS+=typed"), "exported typed project\n");
    assert_eq!(told("KCFLAGS=exported kbh build -C out KCFLAGS?=typed"), "exported project\n");
}

#[test]
fn a_variable_that_is_given_again_has_the_value_that_was_typed() {
    let space = Space::new("all: ; @echo $(LEVEL) > $@");
    space.build(&["LEVEL=1"]);
    for (assignment, value) in [("=2", "2"), ("=1", "1"), (":=2", "2"), ("+=3", "3"), ("+=3", "3"), ("=", "")]
    {
        run(&space, &format!("kbh build -C out LEVEL{assignment}"));
        assert_eq!(space.read("out/all").trim(), value, "{assignment}");
    }
}

#[test]
fn every_operator_names_a_directory_as_the_plain_one_does() {
    for operator in [":=", "::=", "?=", "+=", " = "] {
        let space = telling_kernel();
        let [out, module, root] =
            ["O", "M", "INSTALL_MOD_PATH"].map(|name| format!("'{name}{operator}'$PWD"));
        run(
            &space,
            &format!("kbh make -C src {out}/out; kbh make -C out {module}/drv; kbh build -C src {out}/other"),
        );
        run(&space, &format!("kbh make -C out modules_install {root}/root"));
        space
            .sh("test -f out/vmlinux -a -f other/vmlinux -a -f drv/x.ko -a -f root/told -a ! -e src/vmlinux");
    }
}

#[test]
fn a_shadow_is_kept_through_a_build_that_fails() {
    for command in
        ["kbh make -C out", "kbh build -C out", "kbh make -C out modules_install INSTALL_MOD_PATH=$PWD/root"]
    {
        let space = telling_kernel();
        run(&space, "kbh make -C src O=../out; echo error > shadow/a.c");
        space.try_sh("kbh make -C out --shadow shadow").fails(2, &["error"]);
        run(&space, &format!("echo mended > shadow/a.c; {command}"));
        assert!(space.read("out/told").starts_with("mended"), "{command}");
    }
}

#[test]
fn subdirs_names_a_module_only_where_the_makefile_takes_it() {
    let space = small_kbuild(true);
    run(&space, "kbh make -C src O=../out; kbh make -C out SUBDIRS=$PWD/drv");
    assert!(!space.exists("drv/x.ko"));
    space.append("src/Makefile", "KBUILD_EXTMOD ?= $(SUBDIRS)\n");
    run(&space, "kbh make -C out SUBDIRS=$PWD/drv; kbh build -o out SUBDIRS=$PWD/drv -C src");
    assert!(space.exists("drv/x.ko") && space.exists("out/extmod/drv/x.ko"));
}

#[test]
fn a_file_may_be_named_by_a_variable_and_as_an_input() {
    let space = Space::new("all: ; cat $(SEED) > $@");
    space.write("outside/seed", "one\n");
    space.build(&[&format!("SEED={}", space.path("outside/seed").display()), "--input", "outside/seed"]);
    assert_eq!(space.read("out/all"), "one\n");
}

#[test]
fn a_config_target_may_lie_in_a_subdirectory_of_configs() {
    let space = Space::new(
        "all: ; cp .config $@\n%_defconfig: ; cp /src/arch/x/configs/$@ .config\n%.config: ; cat /src/arch/x/configs/$@ >> .config",
    );
    space.sh("sed -i 's|^top:|vendor/%: top ; @:\\ntop:|' src/Makefile; mkdir -p src/arch/x");
    space.write("board/arch/x/configs/vendor/board_defconfig", "CONFIG_A=y\n");
    space.write("board/arch/x/configs/vendor/debug.config", "CONFIG_B=y\n");
    space.build(&[
        "--shadow",
        "board",
        "--config",
        "vendor/board_defconfig",
        "--config",
        "vendor/debug.config",
    ]);
    assert_eq!(space.read("out/all"), "CONFIG_A=y\nCONFIG_B=y\n");
    space.write(
        "kbh.toml",
        "[variant.one]\nsource = 'src'\nshadows = ['board']\nconfig = ['vendor/board_defconfig']\n",
    );
    run(&space, "kbh build --variant one");
    assert_eq!(space.read("kbh-out/one/all"), "CONFIG_A=y\n");
    space.try_build(&["--config", "vendor/other_defconfig"]).fails(2, &["is not a configuration"]);
}

/// A checkout whose `release` names the commit as Linux's does.
fn versioned_kernel() -> Space {
    let space = small_kbuild(true);
    space.append(
        "src/Kbuild",
        "all: release\nrelease: FORCE ; @echo 1.0$(LOCALVERSION) > $@\nmodules_install: ; @cp release $(INSTALL_MOD_PATH)\n",
    );
    space.script(
        "src/scripts/setlocalversion",
        "name=$(git -C $1 log -1 --format=-%s 2>/dev/null) || :\n\
         grep -q AUTO=y include/config/auto.conf || name=${name:++}\necho 1.0$LOCALVERSION$name",
    );
    commit_all(&space, "src");
    space
}

#[test]
fn the_version_names_the_commit_that_is_built_and_not_the_last_builds() {
    let (space, commit) = (versioned_kernel(), "git -C src commit -q --allow-empty -m");
    run(&space, &format!("kbh make -C src O=../out LOCALVERSION=-own; {commit} two"));
    run(&space, "kbh make -C out modules_install INSTALL_MOD_PATH=$PWD/root");
    assert_eq!(space.read("root/release"), "1.0-own-two\n");
    run(&space, &format!("{commit} three; kbh build -o out M=$PWD/drv"));
    assert_eq!(space.read("out/release"), "1.0-own-three\n");

    run(&space, "kbh build -C src -o out --stamp");
    for again in ["", "--stamp"] {
        run(&space, &format!("{commit} more; kbh build -C out {again}"));
        assert_eq!(
            space.read("out/release"),
            format!("1.0-g{}", space.sh("git -C src rev-parse --short=12 HEAD"))
        );
    }
}

#[test]
fn the_version_follows_the_configuration_that_the_build_makes() {
    let space = versioned_kernel();
    space.sh("git -C src commit -q --allow-empty -m two");
    for (line, release) in
        [("# CONFIG_LOCALVERSION_AUTO is not set", "1.0+\n"), ("CONFIG_LOCALVERSION_AUTO=y", "1.0-two\n")]
    {
        space.write("mine.config", format!("{line}\n"));
        for _ in 0..2 {
            run(&space, "kbh make -C src O=../out --config mine.config");
            assert_eq!(space.read("out/release"), release);
        }
    }
}

#[test]
fn a_directory_may_refer_to_an_argument_or_an_exported_variable_and_to_nothing_else() {
    let space = telling_kernel();
    run(
        &space,
        "kbh make -C src 'O=$(TOP)/out' 'TOP=$(PWD)'; kbh build -C src D=other 'O:=${D}' 'O?=unused'",
    );
    run(&space, "ROOT=$PWD/root kbh make -C out modules_install 'INSTALL_MOD_PATH=$(ROOT)'");
    space.sh("test -f out/vmlinux -a -f other/vmlinux -a -f root/told -a ! -e unused");
    space
        .try_sh("kbh make -C src 'O=$(UNKNOWN)'")
        .fails(2, &["cannot work out the directory in O=$(UNKNOWN)"]);
}

#[test]
fn an_argument_may_use_the_environment_and_a_shell() {
    let space = Space::new("all: ; @echo $(KCFLAGS) > $@");
    for (command, expected) in [
        ("KCFLAGS=a kbh make -C src O=../out 'KCFLAGS:=$(KCFLAGS) b'", "a b\n"),
        ("OTHER=c kbh make -C src O=../out 'KCFLAGS=$(OTHER)'", "c\n"),
        ("kbh build -C src -o out 'KCFLAGS:=$(shell echo d)'", "d\n"),
        ("kbh build -C src -o out 'KCFLAGS!=echo e'", "e\n"),
    ] {
        run(&space, command);
        assert_eq!(space.read("out/all"), expected, "{command}");
    }
}

#[test]
fn a_shadow_of_the_kernels_that_a_later_build_has_dropped_is_named() {
    let space = telling_kernel();
    run(&space, "kbh build -C src -o out --shadow shadow; kbh build -C src -o out a.o");
    run(&space, "kbh build -o out modules_install INSTALL_MOD_PATH=$PWD/root")
        .fails(0, &["built with the shadow"]);
}
