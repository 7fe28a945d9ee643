//! A file that the build looks for in vain: `kbh make` shows it, and `kbh build` names it.

use crate::harness::{NOTHING, Run, Space};
use crate::support::fixture::{commit_all, portable_kernel};

#[track_caller]
fn run(space: &Space, script: &str) -> Run {
    space.try_sh(script).ok()
}

/// A kernel in `top/kernel/common` whose target `told` holds what `recipe` prints. It never fails.
fn nested(recipe: &str) -> Space {
    let space = portable_kernel(&format!("told: ; @({recipe}) > $@ 2> /dev/null || true"));
    space.sh("mkdir -p top/kernel top/objects; mv src top/kernel/common; echo board > board");
    space.write("top/vendor/board/data", "board\n");
    space
}

const TREES: &str = "-C top/kernel/common O=$PWD/top/objects/out told";

#[test]
fn each_way_to_a_file_outside_the_trees_works_as_under_make() {
    for way in [
        "cat $(srctree)/../../vendor/board/data",
        "cat $(srctree)/linked/data",
        "cat $(srctree)/absolute/data",
        "cat ../../vendor/board/data",
        "cd $(srctree)/linked && cat ../board/data",
        "cat $(srctree)/../../vendor/*/data",
        "cat $(srctree)/../../vendor/board/back",
    ] {
        let space = nested(way);
        space.sh("ln -s $PWD/top/vendor/board top/kernel/common/absolute; cd top; ln -s ../../vendor/board kernel/common/linked");
        space.sh("cp board top/kernel/common; ln -s ../../kernel/common/board top/vendor/board/back");
        let first = run(&space, &format!("kbh make {TREES}"));
        assert_eq!(space.read("top/objects/out/told"), "board\n", "{way}");
        assert_eq!(first.stderr.matches("from this machine: ").count(), 1, "{way}: {}", first.stderr);
        assert!(!first.stderr.contains("warning"), "{way}: {}", first.stderr);
        let again = run(&space, &format!("kbh make {TREES} --verbose"));
        assert!(
            again.stderr.contains(" 0 executed") && !again.stderr.contains("planning"),
            "{way}: {}",
            again.stderr
        );
        space.sh("echo changed | tee top/vendor/board/data top/kernel/common/board");
        run(&space, &format!("kbh make {TREES}"));
        assert_eq!(space.read("top/objects/out/told"), "changed\n", "{way}");
    }
}

#[test]
fn a_hermetic_build_warns_although_it_succeeds_and_the_flag_that_it_names_works() {
    for way in ["$(srctree)/../../vendor/board/data", "../../vendor/board/data", "$(srctree)/absolute/data"] {
        let space = nested(&format!("cat {way}"));
        space.sh("ln -s $PWD/top/vendor/board top/kernel/common/absolute");
        // Neither what `kbh make` has found nor a stored graph ends the warning.
        run(&space, &format!("kbh make {TREES}; kbh build {TREES}"));
        let hidden = run(&space, &format!("kbh build {TREES}")).fails(0, &["warning: the build looked for"]);
        assert_eq!(space.read("top/objects/out/told"), "", "{way}");
        let flag = hidden.stderr.lines().find_map(|line| line.split_once(" add ")).unwrap().1;
        assert!(!run(&space, &format!("kbh build {TREES} {flag}")).stderr.contains("warning"));
        assert_eq!(space.read("top/objects/out/told"), "board\n", "{way}");
    }
}

#[test]
fn what_is_made_from_a_found_file_is_neither_shared_nor_released_until_the_file_is_named() {
    let space = portable_kernel("");
    space.write("vendor/own.h", "int vendors_own;\n");
    space.write("src/main.c", "#include \"../vendor/own.h\"\n");
    let make = "kbh make -C src O=../out --remote-cache file://$PWD/shared --upload defconfig all";
    run(&space, &format!("mkdir shared; {make}"));
    assert!(space.read("out/System.map").contains("vendors_own"));
    space.assert_nowhere("vendors_own", &["shared"]);
    run(&space, "kbh install -o out --prefix root");
    space.try_sh("kbh release one -o out").fails(2, &["vendor/own.h", "--input"]);

    assert!(
        !run(&space, &format!("{make} --input vendor; kbh release one -o out"))
            .stderr
            .contains("from this machine")
    );
    assert!(!space.files_with("vendors_own", &["shared"]).is_empty());
}

#[test]
fn a_found_file_is_read_only() {
    let space =
        nested("cat $(srctree)/../../vendor/board/data; echo edited > $(srctree)/../../vendor/board/data");
    run(&space, &format!("kbh make {TREES}"));
    assert_eq!([space.read("top/objects/out/told"), space.read("top/vendor/board/data")], ["board\n"; 2]);
}

#[test]
fn a_path_that_make_has_cut_short_is_looked_for_beside_the_trees_after_a_failure() {
    let space = nested("true");
    space.append("top/kernel/common/more.mk", "include $(abspath $(srctree)/../../vendor/rules.mk)\n");
    space.write("top/vendor/rules.mk", "$(info included)\n");
    let made = run(&space, &format!("kbh make {TREES}")).says(&["included"]);
    assert!(!made.stderr.contains("No such file"), "{}", made.stderr);

    let space = nested("cat $(realpath $(srctree)/../../vendor/board/data) /dev/null");
    run(&space, &format!("kbh make {TREES}")).fails(0, &["may stand for", "top/vendor"]);
    run(&space, &format!("kbh make {TREES} --input top/vendor"));
    assert_eq!(space.read("top/objects/out/told"), "board\n");
}

#[test]
fn a_file_whose_place_in_the_sandbox_is_taken_is_named() {
    for (recipe, named) in [
        ("cat $(srctree)/../etc/passwd", "kernel/etc/passwd,"),
        (
            "cat $(srctree)/../../vendor/board/data $(srctree)/../vendor/board/data",
            "kernel/vendor/board/data,",
        ),
        ("cat $(srctree)/../src/main.c", "kernel/src/main.c,"),
        ("cat $(srctree)/../*.mk", "top/kernel,"),
    ] {
        let space = nested(recipe);
        space.write("top/kernel/etc/passwd", "mine\n");
        run(&space, &format!("kbh make {TREES}")).fails(0, &[&format!("{named} and kbh cannot show it")]);
    }
}

#[test]
fn a_link_to_a_directory_in_the_object_tree_is_followed_and_kept() {
    let space = nested("cat link/data");
    space.sh("mkdir top/objects/out; ln -s ../../vendor/board top/objects/out/link");
    for text in ["one\n", "two\n"] {
        space.write("top/vendor/board/data", text);
        run(&space, &format!("kbh make {TREES}; test -L top/objects/out/link"));
        assert_eq!(space.read("top/objects/out/told"), text);
    }
}

#[test]
fn a_file_is_found_in_the_home_and_beside_a_directory_that_the_recipe_tries_to_make() {
    for recipe in
        ["cat $(HOME)/.data", "cat $$(cat $(srctree)/home)/.data; mkdir -p $$(cat $(srctree)/home)/cache"]
    {
        let space = nested(recipe);
        space.sh("mkdir home; cp board home/.data; echo $PWD/home > top/kernel/common/home");
        run(&space, &format!("HOME=$PWD/home kbh make {TREES}"));
        assert_eq!(space.read("top/objects/out/told"), "board\n", "{recipe}");
    }
}

#[test]
fn a_tree_that_looks_nowhere_else_and_a_scratch_file_find_nothing() {
    let space = portable_kernel(
        "all: copied\ncopied: ; @test -e $(SCRATCH) || true; echo own > $(SCRATCH); mv $(SCRATCH) $@",
    );
    let scratch = tempfile::NamedTempFile::new_in("/tmp").unwrap();
    space.append("src/more.mk", &format!("SCRATCH = {}\n", scratch.path().display()));
    let built = run(&space, "kbh build -C src -o built --config defconfig");
    let made =
        run(&space, "cp -r built out; rm -r out/.kbh; kbh make -C src O=../out").fails(0, &[" 0 executed"]);
    assert!(
        ![built, made].iter().any(|run| run.stderr.contains("warning") || run.stderr.contains("from this"))
    );
}

#[test]
fn the_object_trees_own_files_count_when_they_are_included_or_matched_by_a_script() {
    let space = portable_kernel("-include .kernelvariables\ntold: ; @echo $(FLAVOUR) > $@");
    space.script("src/scripts/setlocalversion", "cat /dev/null localversion* 2> /dev/null || true");
    run(&space, "kbh make -C src O=../out defconfig");
    space.sh("echo -mine > out/localversion; echo FLAVOUR = cloud > out/.kernelvariables; echo mine > out/build.log");
    assert_eq!(run(&space, "kbh make -s -C out kernelrelease").stdout, "1.0-mine\n");
    run(&space, "kbh make -C out all told");
    assert_eq!(space.sh("cat out/told out/include/config/kernel.release"), "cloud\n1.0-mine\n");
    let hidden =
        run(&space, "kbh build -C src -o out").fails(0, &["out/localversion", "out/.kernelvariables"]);
    assert!(!hidden.stderr.contains("build.log"));
}

const MORE_COMMITS: &str = "for n in 2 3; do git commit -q --allow-empty -m $n; done";
const GIT: &str = "git -c protocol.file.allow=always";

#[test]
fn git_works_in_a_submodule_of_the_kernel_in_a_reference_clone_and_at_the_top() {
    for (directory, add) in [
        ("driver", format!("{GIT} submodule -q add ../origin driver")),
        ("driver", "git clone -q --shared $(realpath ../origin) driver".into()),
        (".", MORE_COMMITS.into()),
        (".", format!("{MORE_COMMITS}; cd ..; mv src main; git -C main worktree add -q ../src; cd src")),
    ] {
        let space = portable_kernel(&format!(
            "all: told\ntold: ; @git -C $(srctree)/{directory} rev-list --count HEAD > $@ || echo fallback > $@"
        ));
        space.sh("git init -q origin; for n in 1 2 3; do git -C origin commit -q --allow-empty -m $n; done");
        commit_all(&space, "src");
        space.sh(&format!("cd src; {add}; make -s O=../plain defconfig; make -s O=../plain"));
        run(&space, "kbh make -C src O=../out defconfig all");
        for file in ["told", "include/config/kernel.release"] {
            assert_eq!(space.read(&format!("out/{file}")), space.read(&format!("plain/{file}")), "{add}");
        }
        assert_eq!(space.read("out/told"), "3\n");
        run(&space, "kbh build -C src -o out").fails(0, &["warning: the build looked for", ".git"]);
    }
}

/// A built kernel in `out`, and a module in `directory` whose `x.ko` holds the text `VALUE` of its `kbuild`.
fn with_module(directory: &str, kbuild: &str) -> Space {
    let space = portable_kernel("");
    space.build(&["--config", "defconfig"]);
    space.write(
        format!("{directory}/Kbuild"),
        format!("obj-m := x.o\n{kbuild}\nccflags-y += -Dname=_$(VALUE)_\n"),
    );
    space.write(format!("{directory}/x.c"), "int name;\n");
    space
}

#[test]
fn a_module_that_is_a_submodule_is_described_by_git() {
    let space = with_module(
        "origin",
        "VALUE := $(shell git -C $(src) describe --always --dirty=dirty || echo unknown)",
    );
    commit_all(&space, "origin");
    space.sh(&format!("git init -q product; cd product; {GIT} submodule -q add ../origin drv"));
    let revision = space.sh("git -C origin describe --always");
    run(&space, "kbh make -C out M=$PWD/product/drv; kbh build -o out M=product/drv");
    for module in ["product/drv/x.ko", "out/extmod/drv/x.ko"] {
        assert!(space.read(module).contains(&format!("_{}_", revision.trim())), "{module}");
    }
}

#[test]
fn a_modules_neighbour_is_found_however_its_name_is_computed() {
    for path in ["$(dir $(src))near/value", "$(src)/$(UP)/$(UP)/far/value"] {
        let space =
            with_module("project/drivers/own", &format!("UP := $(subst x,.,xx)\nVALUE := $(file <{path})"));
        for file in ["project/drivers/near/value", "project/far/value"] {
            space.write(file, "found");
        }
        run(&space, "kbh make -C out M=$PWD/project/drivers/own").fails(0, &["from this machine"]);
        assert!(space.read("project/drivers/own/x.ko").contains("_found_"), "{path}");
    }
}

#[test]
fn a_module_finds_the_symbols_of_one_that_lies_two_directories_away() {
    let space =
        with_module("p/tests/user", "KBUILD_EXTRA_SYMBOLS := $(src)/../../drivers/core/Module.symvers");
    space.write("p/drivers/core/Kbuild", "");
    run(&space, "kbh build -o out M=p/drivers/core; kbh build -o out M=p/tests/user");
    assert_eq!(space.read("out/extmod/user/Module.symvers"), "kernel\nkernel\n");
}

#[test]
fn a_write_to_a_source_is_explained_even_when_nothing_runs() {
    let space = portable_kernel("$(shell sed -i s/int/long/ $(srctree)/lib/a.c 2> /dev/null)");
    for _ in 0..2 {
        space.build(&["--config", "defconfig"]).fails(0, &["tried to write in", "src/lib,", "read-only"]);
    }
    assert_eq!(space.build(&[]).executed(), NOTHING);
}

#[test]
fn an_include_directory_that_needs_a_build_in_the_sources_is_explained() {
    let space = portable_kernel("KCFLAGS = -Idrivers/x/include");
    space.write("src/drivers/x/include/x.h", "");
    space.write("src/main.c", "#include <x.h>\n");
    space.try_sh("kbh make -C src defconfig all").fails(2, &["-I$(srctree)/drivers/x/include", "O="]);
}
