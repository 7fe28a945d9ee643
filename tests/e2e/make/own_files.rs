//! Whose a file is: in a source tree, in an object tree and beside a module's sources.

use crate::harness::{Run, Space};
use crate::release::secrets::GENERATE;
use crate::support::fixture::commit_all;
use crate::support::small_kbuild::{GENERATES, SHIPS, small_kbuild};

const MODULE: &str = "-C out M=$PWD/drv";

#[track_caller]
fn make(space: &Space, arguments: &str) -> Run {
    space.try_sh(&format!("kbh make {arguments}")).ok()
}

/// Checks that kbh has had nothing to warn of, and that no try of its has shown an error.
#[track_caller]
fn make_quietly(space: &Space, arguments: &str) -> Run {
    let run = make(space, arguments);
    assert!(!run.stderr.contains("warning") && !run.stderr.contains("***"), "{}", run.stderr);
    run
}

/// A space with a kernel in `out`.
fn with_kernel() -> Space {
    let space = small_kbuild(true);
    make(&space, "-C src O=../out");
    space
}

fn files(space: &Space, top: &str) -> String {
    space.sh(&format!(
        "cd {top}; find . -name .git -prune -o -name .kbh -prune -o ! -type d -print | LC_ALL=C sort | xargs"
    ))
}

#[test]
fn a_generated_file_that_git_comes_to_track_is_a_source_whatever_it_holds() {
    let space = small_kbuild(true);
    commit_all(&space, "src");
    make(&space, "-C src");
    space.edit("src/Kbuild", &format!("obj-y := a.o\n{SHIPS}"));
    space.sh("cd src; git add table.h; git commit -qam tracked");
    make_quietly(&space, "-C src");
    space.edit("src/table.h", "edited\n");
    make_quietly(&space, "-C src");
    assert_eq!(space.read("src/vmlinux"), "\0src\nedited\n");
    make(&space, "-C src mrproper");
    assert_eq!(space.sh("cd src; git status --porcelain --ignored; cat table.h"), " M table.h\nedited\n");
}

#[test]
fn a_tracked_file_is_neither_replaced_nor_cleaned() {
    for (top, arguments) in [("src", "-C src"), ("drv", "-C src M=$PWD/drv")] {
        let space = small_kbuild(true);
        make(&space, "-C src");
        space.edit(&format!("{top}/table.h"), "tracked\n");
        commit_all(&space, top);
        space.edit(&format!("{top}/table.in"), "two\n");
        make(&space, arguments).fails(0, &["the build writes to", "table.h", "git rm"]);
        make(&space, &format!("{arguments} clean"));
        assert_eq!(space.read(&format!("{top}/table.h")), "tracked\n");
    }
}

#[test]
fn a_clone_within_the_checkout_has_its_own_tracked_files() {
    let space = small_kbuild(false);
    space.write("src/Kbuild", "obj-y := a.o vendor/blob.o\n");
    commit_all(&space, "src");
    space.write("src/vendor/blob.o", "prebuilt\n");
    space.sh("cd src/vendor; git init -q; git add -f blob.o");
    make(&space, "-C src all clean");
    assert_eq!(space.read("src/vendor/blob.o"), "prebuilt\n");
}

#[test]
fn an_edited_output_is_kept_beside_the_new_one() {
    for (top, arguments) in
        [("src", "-C src"), ("out", "-C src O=../out"), ("drv", "-C src O=../out M=$PWD/drv")]
    {
        for first in ["kbh make", "make"] {
            let space = small_kbuild(true);
            if top == "drv" {
                make(&space, "-C src O=../out");
            }
            space.try_sh(&format!("{first} {arguments}")).ok();
            space.edit(&format!("{top}/table.h"), "mine\n");
            make(&space, arguments).fails(0, &["table.h.saved"]);
            assert_eq!(
                space.sh(&format!("cd {top}; cat table.h *.saved")),
                "generated-one\nmine\n",
                "{first} in {top}"
            );
        }
    }
}

#[test]
fn an_output_that_was_tracked_for_a_while_is_generated_again() {
    let space = small_kbuild(true);
    commit_all(&space, "src");
    make(&space, "-C src");
    space.edit("src/table.h", "mine\n");
    space.sh("git -C src add table.h");
    make(&space, "-C src");
    assert_eq!(space.read("src/vmlinux"), "\0src\nmine\n");
    space.sh("git -C src rm -q --cached table.h");
    make(&space, "-C src");
    assert_eq!(space.sh("cd src; tail -n 1 vmlinux; cat table.h.saved"), "generated-one\nmine\n");
}

#[test]
fn sources_that_appear_in_a_directory_that_kbh_made_are_built() {
    let space = small_kbuild(true);
    space.write("src/Kbuild", "obj-y := $(patsubst $(src)/%.c,%.o,$(wildcard $(src)/*/*.c))\n");
    space.write("patch/new/b.c", "new\n");
    make(&space, "-C src --shadow $PWD/patch");
    space.sh("mkdir empty; echo applied > src/new/b.c");
    make_quietly(&space, "-C src --shadow $PWD/empty");
    assert_eq!(space.read("src/vmlinux"), "\0applied\n");
}

#[test]
fn what_mrproper_leaves_of_another_architecture_stays_kbhs() {
    let space = small_kbuild(true);
    make(&space, "-C src ARCH=arm64; kbh make -C src mrproper");
    assert!(space.exists("src/arch/arm64/include/generated/a.h"));
    make_quietly(&space, "-C src O=../out");
    make_quietly(&space, "-C src; kbh make -C src mrproper; kbh make -C src ARCH=arm64 mrproper");
    assert!(!space.exists("src/.kbh") && !space.exists("src/arch/arm64/include/generated"));
}

#[test]
fn directories_that_a_kill_has_left_empty_do_not_stop_the_next_build() {
    let space = small_kbuild(true);
    space.sh("mkdir -p src/.kbh src/include/config src/arch/x86/include/generated");
    make_quietly(&space, "-C src").fails(0, &["kbh: done"]);
    assert!(space.exists("src/include/config/auto.conf"));
}

#[test]
fn after_a_power_cut_has_emptied_the_outputs_or_the_note_nothing_is_lost_or_stale() {
    for damage in ["truncate -s 0 a.o table.h vmlinux", "truncate -s 20 .kbh/owned"] {
        let space = small_kbuild(true);
        make(&space, "-C src");
        space.sh(&format!("cd src; {damage}"));
        space.edit("src/table.in", "two\n");
        space.edit("src/notes", "mine\n");
        make_quietly(&space, "-C src");
        assert_eq!(space.sh("cd src; tail -n 1 vmlinux; cat notes"), "generated-two\nmine\n");
    }
}

#[test]
fn a_tree_that_plain_make_has_built_is_taken_over_and_handed_back() {
    for (top, arguments) in [("src", "-C src"), ("out", "-C src O=../out")] {
        for has_git in [false, true] {
            let space = small_kbuild(true);
            if has_git {
                commit_all(&space, "src");
            }
            for (word, maker) in [
                ("two", "make"),
                ("three", "kbh make"),
                ("four", "make"),
                ("five", "make"),
                ("six", "kbh make"),
            ] {
                space.edit("src/table.in", &format!("{word}\n"));
                let run = space.try_sh(&format!("{maker} {arguments}")).ok();
                assert!(!run.stderr.contains("warning"), "{}", run.stderr);
                assert_eq!(space.read(&format!("{top}/vmlinux")), format!("\0src\ngenerated-{word}\n"));
            }
            make_quietly(&space, &format!("{arguments} mrproper"));
            assert_eq!(
                space.sh(&format!(
                    "find {top} -name '*.saved' -o -name '*.o' -o -name table.h -o -name auto.conf"
                )),
                ""
            );
        }
    }
}

#[test]
fn an_edit_that_plain_make_has_built_with_ends_in_the_stores_archive() {
    let space = small_kbuild(true);
    space.sh("make -C src");
    space.edit("src/table.h", "mine\n");
    space.sh("make -C src");
    make(&space, "-C src").fails(0, &["src/table.h", "store/replaced/"]);
    assert_eq!(space.sh("find store/replaced -name table.h | xargs cat"), "mine\n");
}

#[test]
fn a_leftover_that_mrproper_forgets_is_known_by_being_made() {
    let space = small_kbuild(true);
    space.write("src/Kbuild", format!("obj-y := a.o\n{}", GENERATES.replace("clean-files", "forgotten")));
    space.sh("make -C src");
    space.edit("src/table.in", "two\n");
    make(&space, "-C src");
    assert_eq!(space.read("src/vmlinux"), "\0src\ngenerated-two\n");
}

#[test]
fn a_module_is_built_against_the_kernel_whoever_has_put_that_there() {
    for (top, kernel) in [("src", "-C src"), ("out", "-C src O=../out")] {
        let space = small_kbuild(true);
        space.sh(&format!("make {kernel}"));
        make(&space, &format!("{kernel} a.o"));
        make_quietly(&space, &format!("-C {top} M=$PWD/drv"));
        assert!(space.read("drv/x.ko").ends_with(&space.read(&format!("{top}/Module.symvers"))));
    }
}

#[test]
fn a_module_takes_a_copied_symbol_list_and_any_other_file_of_the_object_tree() {
    for (top, kernel) in [("src", "-C src"), ("out", "-C src O=../out")] {
        let space = small_kbuild(true);
        make(&space, &format!("{kernel} prepare"));
        space.edit(&format!("{top}/Module.symvers"), "copied\n");
        make_quietly(&space, &format!("-C {top} M=$PWD/drv"));
        assert!(space.read("drv/x.ko").ends_with("copied\n"));
    }
    let space = with_kernel();
    space.edit("out/vendor/more.symvers", "more\n");
    space.append("drv/Kbuild", "KBUILD_EXTRA_SYMBOLS := vendor/more.symvers a.o\n");
    make_quietly(&space, MODULE);
    assert!(space.read("drv/x.ko").ends_with("more\n\0src\ngenerated-one\n"));
}

#[test]
fn a_file_of_the_object_tree_is_an_input_of_kbh_make_and_a_warning_of_kbh_build() {
    let space = small_kbuild(true);
    space.write("src/Kbuild", "obj-y := a.o $(wildcard local.o)\n");
    for content in ["first\n", "second\n"] {
        space.edit("out/local.o", content);
        make_quietly(&space, "-C src O=../out");
        assert_eq!(space.read("out/vmlinux"), format!("\0src\n{content}"));
    }
    space.kbh(&["verify", "-o", "out"]).ok();
    for _ in 0..2 {
        space.build(&[]).fails(0, &["warning: the build looked for", "--input", "out/local.o"]);
        assert_eq!(space.read("out/vmlinux"), "\0src\n");
    }
    assert!(!space.build(&["--input", "out/local.o"]).stderr.contains("warning"));
    assert_eq!(space.sh("tail -n 1 out/vmlinux; cat out/local.o"), "second\nsecond\n");
}

#[test]
fn a_key_that_the_configuration_names_is_never_made_again() {
    for (top, build) in [("out", "kbh build -C src -o out"), ("src", "kbh make -C src")] {
        let space = small_kbuild(true);
        let rules = "$(obj)certs/signing_key.pem: FORCE ; mkdir -p certs; echo throwaway > $@\nobj-y := certs/signing_key.pem\n";
        space.write("src/Kbuild", rules);
        space.write(format!("{top}/.config"), "CONFIG_MODULE_SIG_KEY=\"certs/signing_key.pem\"\n");
        space.try_sh(build).ok();
        space.sh(&format!("{GENERATE} -keyout mine.pem -out mine.pem 2> /dev/null; cp mine.pem new; mv new {top}/certs/signing_key.pem"));
        for _ in 0..2 {
            space
                .try_sh(&format!(
                    "{build}; cmp mine.pem {top}/certs/signing_key.pem; cmp mine.pem {top}/vmlinux"
                ))
                .ok();
        }
    }
}

#[test]
fn a_failure_keeps_the_last_good_kernel_and_nothing_installs_it() {
    let space = with_kernel();
    let before = files(&space, "out");
    space.edit("src/a.c", "error here\n");
    space.try_sh("kbh make -C out").fails(2, &["error here"]);
    assert_eq!((files(&space, "out"), space.read("out/vmlinux")), (before, "\0src\ngenerated-one\n".into()));
    space.try_sh("kbh install -o out --prefix root").fails(2, &["failed"]);
    space.try_sh("kbh make -C out install INSTALLKERNEL=true").fails(2, &["failed"]);
    assert_ne!(space.try_sh("kbh release one -o out").code, Some(0));
}

#[test]
fn a_failure_among_leftovers_is_told_once() {
    let space = with_kernel();
    space.sh(&format!("make {MODULE}"));
    space.edit("drv/a.c", "error here\n");
    let run = space.try_sh(&format!("kbh make {MODULE}")).fails(2, &["***"]);
    assert_eq!(run.stderr.matches("error here").count(), 1, "{}", run.stderr);
}

#[test]
fn the_stub_makefile_of_an_older_kernel_leads_to_the_sources() {
    let space = Space::new("all: ; cp /src/stub Makefile");
    let stub = "# Automatically generated by /src/scripts/mkmakefile: don't edit\nMAKEARGS := -C /src\ninclude /src/Makefile\n";
    space.write("src/stub", format!("{stub}OTHER := /srcs /usr/src\n"));
    space.build(&[]);
    let base = space.path("src").canonicalize().unwrap();
    assert_eq!(
        space.read("out/Makefile"),
        stub.replace("/src", base.to_str().unwrap()) + "OTHER := /srcs /usr/src\n"
    );
}

#[test]
fn a_module_that_comes_to_ship_its_generated_header_keeps_that() {
    let space = with_kernel();
    make(&space, MODULE);
    space.edit("drv/Kbuild", &format!("obj-y := a.o\n{SHIPS}"));
    space.edit("drv/table.h", "shipped\n");
    make_quietly(&space, MODULE);
    assert!(space.read("drv/x.ko").starts_with("\0drv\nshipped\n"));
    make_quietly(&space, &format!("{MODULE} clean"));
    assert_eq!(files(&space, "drv"), "./.gitignore ./Kbuild ./a.c ./table.h ./table.in\n");
}

#[test]
fn a_module_links_a_prebuilt_object_with_any_command_file() {
    for stub in ["", "\n", "savedcmd_/vendor/blob.o := cc\n"] {
        for objects in [
            "blob.o",
            "$(notdir $(wildcard $(src)/blob.o))",
            "$(patsubst $(src)/%,%,$(wildcard $(src)/blobs/*.o))",
        ] {
            let space = with_kernel();
            let directory = if objects.contains("blobs") { "drv/blobs" } else { "drv" };
            space.write("drv/Kbuild", format!("obj-y := a.o {objects}\n"));
            space.write(format!("{directory}/blob.o"), "\0prebuilt\n");
            space.write(format!("{directory}/.blob.o.cmd"), stub);
            make_quietly(&space, MODULE);
            assert!(space.read("drv/x.ko").contains("prebuilt"), "{objects}");
            make(&space, &format!("{MODULE} clean")).fails(0, &["make would remove", "blob.o"]);
            assert!(space.exists(&format!("{directory}/blob.o")));
        }
    }
}

#[test]
fn a_makefile_that_insists_on_a_prebuilt_object_gets_it() {
    let space = with_kernel();
    space.write(
        "drv/Kbuild",
        "obj-y := a.o\n$(if $(filter clean,$(MAKECMDGOALS))$(wildcard $(src)/lib*.o),,$(error no library))\n",
    );
    space.write("drv/libvendor.o", "\0prebuilt\n");
    make_quietly(&space, MODULE);
}

#[test]
fn a_module_follows_the_inputs_of_what_plain_make_has_left() {
    for clean_files in ["clean-files", "forgotten"] {
        for (build, module) in [
            (format!("kbh make {MODULE}"), "drv/x.ko"),
            ("kbh build -o out M=drv".into(), "out/extmod/drv/x.ko"),
        ] {
            let space = with_kernel();
            space.write(
                "drv/Kbuild",
                format!("obj-y := a.o blob.o\n{}", GENERATES.replace("clean-files", clean_files)),
            );
            space.write("drv/blob.o_shipped", "firmware 1\n");
            space.sh(&format!("make {MODULE}"));
            space.edit("drv/blob.o_shipped", "firmware 2\n");
            space.edit("drv/table.in", "two\n");
            space.try_sh(&build).ok();
            assert!(
                space.read(module).starts_with("\0drv\ngenerated-two\nshipped\nfirmware 2\n"),
                "{build}, {clean_files}"
            );
        }
    }
}

#[test]
fn a_source_that_the_build_edits_stays_as_it_is() {
    let space = with_kernel();
    space.write("drv/Kbuild", format!("obj-y := a.o\n{SHIPS}$(obj)table.h: FORCE ; @echo more >> $@\n"));
    space.write("drv/table.h", "mine\n");
    for _ in 0..2 {
        make(&space, MODULE).fails(0, &["the build writes to", "table.h"]);
        assert!(
            space.read("drv/x.ko").starts_with("\0drv\nmine\nmore\n")
                && space.read("drv/table.h") == "mine\n"
        );
    }
}

#[test]
fn cleaning_a_module_leaves_what_make_leaves() {
    for maker in ["make", "kbh make"] {
        let space = with_kernel();
        space.append("drv/Kbuild", "KBUILD_EXTRA_SYMBOLS := $(src)/deps/Module.symvers\n$(obj)a.o: $(obj)log\n$(obj)log: ; @touch $@\n");
        space.write("drv/deps/Module.symvers", "another module's\n");
        space.sh("cp -r drv plain; make -C out M=$PWD/plain; make -C out M=$PWD/plain clean");
        space.try_sh(&format!("{maker} {MODULE}")).ok();
        make_quietly(&space, &format!("{MODULE} clean"));
        // `clean` forgets the log, so kbh's note of that stays too.
        assert_eq!(files(&space, "drv").replace(" ./.kbh-outputs.cmd", ""), files(&space, "plain"));
    }
}

#[test]
fn a_module_gets_the_symbols_and_the_headers_that_kbh_has_made_for_its_neighbour() {
    let space = with_kernel();
    space.sh("mkdir both; cp -r drv both/a; cp -r drv both/b");
    space.append(
        "both/a/Kbuild",
        "all: $(obj)Module.symvers\n$(obj)Module.symvers: $(src)/table.in FORCE ; @cp $< $@\n",
    );
    space.append("both/b/Kbuild", "KBUILD_EXTRA_SYMBOLS := $(src)/../a/Module.symvers\n");
    space.write("both/a/Module.symvers", "left by plain make\n");
    space.try_sh("kbh build -o out M=both/a; kbh build -o out M=both/b").ok();
    assert!(space.read("out/extmod/b/x.ko").ends_with("\none\n"));

    space.edit("both/a/table.in", "two\n");
    space.append("both/b/Kbuild", "KBUILD_EXTRA_SYMBOLS += $(src)/../a/table.h\n");
    make(&space, "-C out M=$PWD/both/a; kbh make -C out M=$PWD/both/b");
    assert!(space.read("both/b/x.ko").ends_with("\ntwo\ngenerated-two\n"));
}

#[test]
fn a_module_whose_makefile_cannot_clean_is_built_once_from_its_sources() {
    let space = with_kernel();
    space.append("drv/Kbuild", "$(if $(filter clean,$(MAKECMDGOALS)),$(error no configuration))\n");
    space.sh(&format!("make {MODULE}"));
    space.edit("drv/a.c", "new\n");
    make_quietly(&space, MODULE).fails(0, &[" 2 executed"]);
    assert!(space.read("drv/x.ko").starts_with("\0new\n"));
}

#[test]
fn a_modules_links_and_its_neighbours_objects_are_where_make_puts_them() {
    let space = with_kernel();
    space.sh("mkdir -p 'top/my project' top/common; mv drv 'top/my project'; touch top/common/c.c 'top/my project/b.c'");
    let rules = "obj-y := a.o ../b.o ../../common/c.o\nall: $(obj)link\n$(obj)link: ; ln -s $(src)/a.c $@\n";
    space.write(
        "top/my project/drv/Kbuild",
        format!("{rules}# $(src)/../b.c\nnear := $(src)/../b.c $(src)/../../common\n"),
    );
    for _ in 0..2 {
        make_quietly(&space, "-C out M=\"$PWD/top/my project/drv\"");
        space.sh("cd top; test -f common/c.o -a -f 'my project/b.o' -a ! -e my_project; cmp my*/drv/link my*/drv/a.c");
    }
}

#[test]
fn a_stamp_of_an_earlier_configuration_is_no_input() {
    let space = small_kbuild(true);
    space.append("src/Kbuild", "stamps := $(wildcard include/config/OLD)\n");
    space.sh("make -C src; touch src/include/config/OLD");
    make_quietly(&space, "-C src all mrproper");
    assert!(!space.exists("src/include/config"));
}

#[test]
fn an_edited_output_that_mrproper_has_left_is_no_source() {
    for first_build in ["kbh make -C src", "make -C src"] {
        let space = small_kbuild(true);
        space.try_sh(&format!("{first_build}; kbh make -C src a.o")).ok();
        let generated = space.read("src/table.h");
        space.edit("src/table.h", "edited\n");
        make(&space, "-C src mrproper");
        make(&space, "-C src");
        assert_eq!([space.read("src/table.h"), space.read("src/table.h.saved")], [&generated, "edited\n"]);
    }
}

#[test]
fn neither_a_large_file_nor_one_that_is_moved_over_an_object_is_thrown_away() {
    let space = with_kernel();
    space.edit("drv/table.h", &"mine\n".repeat(300_000));
    space.edit("vendor.bin", "\0vendor\n");
    space.sh(&format!("make {MODULE}"));
    space.next_tick();
    space.sh("mv vendor.bin drv/a.o");
    make(&space, MODULE);
    assert_eq!(space.read("drv/x.ko").lines().nth(1), Some("generated-one"));
    space.sh("grep -rqx mine store/replaced; grep -rq vendor store/replaced");
}

#[test]
fn where_git_gives_no_answer_clean_removes_only_what_is_kbhs() {
    let space = with_kernel();
    commit_all(&space, "drv");
    space.sh(&format!("make {MODULE}; echo damaged > drv/.git/index"));
    make(&space, &format!("{MODULE} clean")).fails(0, &["git cannot list"]);
    assert!(space.exists("drv/a.o"));
}

#[test]
fn what_a_modules_clean_leaves_is_judged_as_before() {
    let space = with_kernel();
    space.write("drv/Kbuild", "obj-y := a.o blob.o\nheaders := made.h\n$(obj)made.h: ; @echo $(TEXT) > $@\n");
    space.edit("drv/blob.o", "\0blob\n");
    for text in ["one", "two"] {
        make_quietly(&space, &format!("{MODULE} TEXT={text}"));
        assert!(space.read("drv/x.ko").contains(&format!("{text}\n\0blob\n")));
        make(&space, &format!("{MODULE} clean; kbh make {MODULE} clean"));
    }
}

#[test]
fn a_wildcard_finds_a_modules_prebuilt_object_but_none_that_plain_make_has_left() {
    let space = with_kernel();
    space.write("drv/p1.c", "stale\n");
    space.sh(&format!("make {MODULE} obj-y=p1.o; rm drv/p1.c"));
    space.edit("drv/p2.o", "\0prebuilt\n");
    space.append("drv/Kbuild", "obj-y += $(notdir $(wildcard $(src)/p*.o))\n");
    make(&space, MODULE);
    let module = space.read("drv/x.ko");
    assert!(module.contains("prebuilt") && !module.contains("stale"), "{module}");
}

#[test]
fn the_outputs_of_a_module_are_kbhs_for_the_builds_above_and_below_it() {
    let space = with_kernel();
    space.write("drv/sub/Kbuild", "obj-y := b.o\n");
    space.append("drv/Kbuild", "obj-y += sub/b.o\n");
    for (round, directory) in ["drv/sub", "drv", "drv/sub", "drv"].into_iter().enumerate() {
        space.edit("drv/sub/b.c", &format!("{round}\n"));
        make_quietly(&space, &format!("-C out M=$PWD/{directory}"));
        assert!(space.read("drv/sub/b.o").starts_with(&format!("\0{round}\n")));
    }
}
