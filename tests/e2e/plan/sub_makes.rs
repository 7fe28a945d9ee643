//! When make must plan again, only the sub-makes that may ask for something else are started.

use fastrand::Rng;

use crate::harness::{NOTHING, Run, Space};

/// Like Kbuild, this runs one make for each directory, which reads the configuration and that directory's `Kbuild`.
const TOP: &str = "
    all: prepare ; @$(MAKE) -f /src/build.mk obj=top
    prepare:
    > @mkdir -p include/config include/generated; cp .config include/config/auto.conf
    > @sed 's/=y/ 1/; s/^/#define /' .config > include/generated/autoconf.h
    > @$(MAKE) -f /src/early.mk";

const FOLDER: &str = "\
.PHONY: all FORCE
all: $(obj)/built-in
include include/config/auto.conf
include /src/$(obj)/Kbuild
$(shell mkdir -p $(obj))
parts := $(addprefix $(obj)/,$(patsubst %/,%/built-in,$(obj-y)))
$(obj)/built-in: $(parts) ; @echo $(note) | cat - $^ > $@
$(obj)/%/built-in: FORCE ; @$(MAKE) -f /src/build.mk obj=$(@D)
$(obj)/%.o: /src/$(obj)/%.c ; @gcc -nostdinc -I. -include include/generated/autoconf.h -c -o $@ $<
";

fn kernel() -> Space {
    let space = Space::new(TOP);
    space.write("src/build.mk", FOLDER);
    space.write("src/early.mk", "all: ; @:\n");
    space.write("src/top/Kbuild", "obj-y := fs/ net/\n");
    space.write("src/top/fs/Kbuild", "obj-y := ext/ open.o\n");
    space.write("src/top/fs/ext/Kbuild", "obj-y := inode.o\nobj-$(CONFIG_ACL) += acl.o\n");
    space.write("src/top/net/Kbuild", "obj-y := socket.o\n");
    for name in ["fs/open", "fs/ext/inode", "fs/ext/acl"] {
        space.write(format!("src/top/{name}.c"), "int value;\n");
    }
    space.write("src/top/net/socket.c", "#ifdef CONFIG_INET\nint inet;\n#endif\n");
    configure(&space, &[]);
    space
}

fn configure(space: &Space, symbols: &[&str]) {
    space.write("out/.config", String::from_iter(symbols.iter().map(|name| format!("CONFIG_{name}=y\n"))));
}

/// Builds, compares with plain make, and returns the run with the directories whose sub-makes were not started.
#[track_caller]
fn build(space: &Space, arguments: &[&str]) -> (Run, Vec<String>) {
    let output = space.build_command(arguments).env("KBH_LOG", "kbh_engine::pass=debug").output().unwrap();
    let run = space.finish(output, arguments).ok();
    space.assert_matches_make("out", &[], &[]);
    let targets = run.stderr.lines().filter_map(|line| line.split_once("from the earlier plan target=top/"));
    let mut spared = Vec::from_iter(targets.map(|(_, target)| target.replace("/built-in", "")));
    spared.sort();
    (run, spared)
}

#[track_caller]
fn spared(space: &Space) -> Vec<String> {
    build(space, &["-j2"]).1
}

#[test]
fn a_symbol_starts_only_the_makes_above_the_makefiles_and_sources_that_name_it() {
    let space = kernel();
    assert_eq!(spared(&space), NOTHING);
    configure(&space, &["ACL"]);
    let (run, directories) = build(&space, &[]);
    assert_eq!((run.compiled(), directories), (vec!["top/fs/ext/acl.o"], vec!["net".into()]));
    configure(&space, &["ACL", "INET"]);
    assert_eq!(spared(&space), ["fs"]);
    configure(&space, &["INET"]);
    assert_eq!(spared(&space), ["net"]);

    // The steps that were taken over are replayed like any others, and can then be taken over again.
    space.append("src/top/net/socket.c", "#ifdef CONFIG_LATER\nint later;\n#endif\n");
    let (run, _) = build(&space, &[]);
    assert_eq!((run.compiled(), run.planned()), (vec!["top/net/socket.o"], false));
    configure(&space, &["INET", "ACL"]);
    assert_eq!(spared(&space), ["net"]);
    configure(&space, &["INET", "ACL", "LATER"]);
    assert_eq!(spared(&space), ["fs"]);
}

#[test]
fn a_new_file_and_its_makefile_line_spare_the_other_directories_but_replan_spares_none() {
    let space = kernel();
    build(&space, &[]);
    space.write("src/top/fs/new.c", "int new;\n");
    space.append("src/top/fs/Kbuild", "obj-y += new.o\n");
    assert_eq!(spared(&space), ["fs/ext", "net"]);
    let (run, directories) = build(&space, &["--replan"]);
    assert!(directories.is_empty() && !run.stderr.contains("warning"), "{}", run.stderr);
}

#[test]
fn a_make_that_is_started_gets_only_its_unchanged_steps_from_the_earlier_plan() {
    let space = kernel();
    space.write("src/top/net/Kbuild", "obj-y := socket.o route.o table.o\n");
    space.write("src/top/net/route.c", "#warning mind the route\n");
    space.write("src/top/net/table.c", "#include \"include/generated/table.h\"\n");
    space.write("src/table.h", "int one;\n");
    space.write("src/early.mk", "all: ; @cp /src/table.h include/generated\n");
    build(&space, &[]);
    let kept_after = |change: &str| {
        space.sh(&format!("{change}; echo '# more' >> src/top/net/Kbuild"));
        let output = space.build_command(&[]).env("KBH_LOG", "kbh_engine::pass=trace").output().unwrap();
        let run = space.finish(output, &[]).fails(0, &["mind the route"]);
        space.assert_matches_make("out", &[], &[]);
        let targets =
            run.stderr.lines().filter_map(|line| line.split_once("the earlier plan's target=top/net/"));
        let mut kept = Vec::from_iter(targets.map(|(_, target)| target.to_owned()));
        kept.retain(|target| target.ends_with(".o"));
        kept.sort();
        kept
    };
    assert_eq!(kept_after(":"), ["route.o", "socket.o", "table.o"]);
    assert_eq!(kept_after("echo 'int more;' >> src/top/net/route.c"), ["socket.o", "table.o"]);
    assert_eq!(kept_after("echo CONFIG_INET=y > out/.config"), ["route.o", "table.o"]);
    assert_eq!(kept_after("echo 'int two;' > src/table.h"), ["route.o", "socket.o"]);
    assert_eq!(kept_after("echo 'note := new' >> src/top/net/Kbuild"), ["route.o", "socket.o", "table.o"]);
    assert_eq!(kept_after("echo 'export SOURCE_DATE_EPOCH := 1' >> src/top/net/Kbuild"), NOTHING);
}

#[test]
fn a_new_target_takes_its_part_of_the_whole_kernels_plan() {
    let space = kernel();
    space.makefile(&format!("{TOP}\nimage: all ; @cp top/built-in $@"));
    build(&space, &[]);
    let output = space.build_command(&["image"]).env("KBH_LOG", "kbh_engine::pass=debug").output().unwrap();
    space.finish(output, &[]).fails(0, &["from the earlier plan target=all"]);
    space.assert_matches_make("out", &[], &["image"]);
}

#[test]
fn a_single_target_takes_its_part_of_the_last_single_targets_plan() {
    let space = kernel();
    let single = "%.o: prepare ; @$(MAKE) -f /src/build.mk obj=$(@D) $@";
    space.makefile(&format!("{TOP}\nall: export FOR_KERNEL = 1\n{single}"));
    build(&space, &[]);
    for (target, is_spared) in [("top/net/socket.o", false), ("top/fs/open.o", true)] {
        let output =
            space.build_command(&[target]).env("KBH_LOG", "kbh_engine::pass=debug").output().unwrap();
        let run = space.finish(output, &[]).ok();
        assert_eq!(run.stderr.contains("from the earlier plan target=prepare"), is_spared, "{}", run.stderr);
        assert_eq!(run.compiled(), NOTHING);
    }
}

#[test]
fn an_action_that_waits_for_its_listing_leaves_make_its_token() {
    // The sleep orders nothing. Only an action that the last build has found slow is made to wait.
    let rules = "listing: ; sleep 2; echo */ > $@\nlate: ; mkdir $@";
    let space = Space::new(&format!("all: listing\nlisting: | late\n{rules}"));
    space.build(&["-j2"]);
    // `hold` keeps the second token until `late` has been started with a third.
    space.makefile(&format!(
        "all: listing hold late\nhold: ; until test -d late; do sleep .02; done\n{rules}"
    ));
    let output = space.build_command(&["-j2"]).env("KBH_LOG", "kbh_engine::pass=debug").output().unwrap();
    space.finish(output, &[]).fails(0, &["make gets another token", "is_given=true"]);
}

#[test]
fn a_sub_make_whose_recipe_lists_a_directory_is_spared_only_while_it_would_find_the_same() {
    let space = kernel();
    space.write("src/early.mk", "all: ; @mkdir shelf; touch shelf/one\n");
    let list = "obj-y += names\n$(obj)/names: $(obj)/socket.o ; @echo shelf/* > $@\n";
    space.append("src/top/net/Kbuild", list);
    build(&space, &[]);
    configure(&space, &["ACL"]);
    assert_eq!(spared(&space), ["net"]);
    space.write("src/early.mk", "all: ; @mkdir shelf; touch shelf/one shelf/two\n");
    assert_eq!(spared(&space), ["fs"]);

    // What is there before the sub-make says nothing once one of its own steps writes in that directory.
    space.append("src/top/net/Kbuild", "$(obj)/names: | more\nmore: ; @mkdir -p shelf/three\n");
    build(&space, &[]);
    configure(&space, &["OTHER"]);
    assert_eq!(spared(&space), NOTHING);
    assert_eq!(space.read("out/top/net/names"), "shelf/one shelf/three shelf/two\n");
}

#[test]
fn a_sub_make_waits_for_the_listing_of_its_slow_recipe_and_is_then_spared() {
    // The sleep orders nothing. Only a recipe that the last build has found slow is waited for.
    let rules = "top/net/built-in: ; @$(MAKE) -f /src/list.mk\nlate: ; mkdir $@";
    let space = Space::new(&format!("all: top/net/built-in\ntop/net/built-in: | late\n{rules}"));
    space.write("src/list.mk", "names: ; sleep 2; echo * > $@\n");
    space.build(&["-j2"]);
    // `hold` keeps the second token until `late` has been started with a third.
    space.makefile(&format!(
        "all: top/net/built-in hold late\nhold: ; until test -d late; do sleep .02; done\n{rules}"
    ));
    let output = space.build_command(&["-j2"]).env("KBH_LOG", "kbh_engine::pass=debug").output().unwrap();
    space.finish(output, &[]).fails(0, &["make gets another token", "from the earlier plan target=top/net"]);
    assert_eq!(space.read("out/names"), "late\n");
}

#[test]
fn a_plan_stages_only_the_files_that_it_uses() {
    let space = kernel();
    build(&space, &[]);
    for symbols in [&["ACL"][..], &["ACL", "INET"]] {
        configure(&space, symbols);
        let run = space.finish(space.build_command(&[]).env("KBH_LOG", "debug").output().unwrap(), &[]).ok();
        assert!(
            run.planned() && run.stderr.contains("the stage is sparse") && !run.stderr.contains("is filled")
        );
        space.assert_matches_make("out", &[], &[]);
    }
}

#[test]
fn a_makefile_that_comes_to_a_symbol_in_a_roundabout_way_depends_on_it() {
    for line in [
        "name := NEW\nnote := $(CONFIG_$(name))",
        "note := $(foreach stem,CONFIG_N,$($(stem)EW))",
        "note := $(filter %NEW,$(.VARIABLES))",
        "note := $(file <include/config/auto.conf)",
        "note := $($(shell rev /src/hidden))",
        "note := $($(notdir $(wildcard /src/names/*)))",
        "export\nnote := $$(env | grep -c NEW=)",
    ] {
        let space = kernel();
        space.write("src/hidden", "WEN_GIFNOC\n");
        space.write("src/names/CONFIG_NEW", "");
        space.append("src/top/net/Kbuild", &format!("{line}\n"));
        build(&space, &[]);
        configure(&space, &["NEW"]);
        assert_eq!(spared(&space), ["fs"], "{line}");
    }
}

#[test]
fn what_an_earlier_part_of_the_build_leaves_counts() {
    for (early, line) in [
        ("touch found.h", "note := $(wildcard found.h)"),
        ("touch include/found.h", "note := $(wildcard include/*.h)"),
        ("echo 'int more;' > found.h", "note := nothing"),
    ] {
        let space = kernel();
        space.append("src/top/net/Kbuild", &format!("{line}\n"));
        if line.ends_with("nothing") {
            space
                .append("src/top/net/socket.c", "#if __has_include(<found.h>)\n#include <found.h>\n#endif\n");
        }
        build(&space, &[]);
        for recipe in [early, ": again"] {
            space.write("src/early.mk", format!("all: ; @{recipe}\n"));
            assert!(!spared(&space).contains(&"net".into()), "{line}");
        }
    }
}

#[test]
fn the_order_in_which_files_were_written_counts() {
    let space = kernel();
    space.append("src/top/net/Kbuild", "$(obj)/socket.o: derived\nderived: basis ; @echo again > $@\n");
    for order in [["basis", "derived"], ["derived", "basis"]] {
        space
            .write("src/early.mk", format!("all: ; @touch {}; sleep 0.1\n\t@touch {}\n", order[0], order[1]));
        build(&space, &[]);
    }
    assert_eq!(space.read("out/derived"), "again\n");
}

#[test]
fn a_make_that_is_spared_still_warns_and_leaves_its_empty_directories() {
    let space = kernel();
    space.append("src/top/net/Kbuild", "$(warning mind this)\n$(shell mkdir -p empty)\n");
    space.write("src/early.mk", "all: ; @mkdir -p empty\n");
    build(&space, &[]);
    space.write("src/early.mk", "all: ; @true\n");
    let run = build(&space, &[]).0.fails(0, &["from the earlier plan target=all"]);
    assert!(space.exists("out/empty"));
    assert_eq!(run.stderr.matches("mind this").count(), 1);
}

#[test]
fn a_slow_action_that_lists_the_object_tree_lets_the_other_jobs_go_first() {
    let space = Space::empty();
    let rules =
        "all: late lister\nlister: ; names=$$(ls); sleep 2; echo $$names > $@\nlate: ; sleep 1; touch $@";
    for round in ["1", "2"] {
        space.makefile(&rules.replace("touch $@", &format!("echo {round} > $@")));
        space.build(&["-j2"]);
    }
    assert_eq!(space.read("out/lister"), "late\n");
}

#[test]
fn sub_makes_share_one_job_server_and_keep_their_own_flags() {
    let space = Space::new(
        "all: a b c
        a b c: ; @$(MAKE) -f /src/Makefile $@.1 $@.2
        %.1: ; @echo $(filter --jobserver-auth=%,$(MAKEFLAGS)) > $@
        %.2: ; @touch $@
        going: ; @$(MAKE) -k -f /src/Makefile deeper
        deeper: ; @$(MAKE) -j1 -f /src/Makefile broken a.2
        broken: ; false",
    );
    space.build(&["-j2"]);
    assert!(
        space.read("out/a.1").starts_with("--jobserver-auth=")
            && space.read("out/a.1") == space.read("out/c.1")
    );
    space.try_build(&["-o", "kept", "going"]).fails(1, &["broken] Error"]);
    assert!(space.exists("kept/a.2"));
}

#[test]
fn replan_says_if_make_asks_for_something_else() {
    // This is the time at which make was started.
    let space = Space::new("all: ; echo $(word 22,$(file </proc/self/stat)) > $@; sleep 0.1");
    space.build(&[]);
    space.try_build(&["--replan"]).fails(0, &["plan differs from the stored one, first for all"]);

    // The kernel's tools have a recipe for a directory only if no other job has made that yet.
    space.makefile("all: ; mkdir -p directory; echo $(word 22,$(file </proc/self/stat)); sleep 0.1");
    space.build(&[]);
    assert!(!space.build(&["--replan"]).stderr.contains("plan differs"));
}

#[test]
fn any_walk_through_symbols_and_makefiles_equals_a_clean_make() {
    const DIRECTORIES: [&str; 3] = ["fs", "fs/ext", "net"];
    for seed in 0..crate::exact::property::seeds() {
        let (space, mut rng, mut spared) = (kernel(), Rng::with_seed(seed), 0);
        for round in 0..12 {
            let (directory, symbol) = (rng.choice(DIRECTORIES).unwrap(), rng.u8(0..3));
            let source = format!("#ifdef CONFIG_S{}\nint on;\n#endif\n", rng.u8(0..3));
            match rng.u8(0..5) {
                0 => {
                    space.write(format!("src/top/{directory}/f{round}.c"), source);
                    space.append(
                        &format!("src/top/{directory}/Kbuild"),
                        &format!("obj-$(CONFIG_S{symbol}) += f{round}.o\n"),
                    );
                }
                1 => space.write(["src/top/fs/open.c", "src/top/net/socket.c"][rng.usize(0..2)], source),
                2 => space.append(
                    &format!("src/top/{directory}/Kbuild"),
                    &format!("note += $(CONFIG_S{symbol})\n"),
                ),
                _ => configure(
                    &space,
                    &Vec::from_iter(["S0", "S1", "S2", "ACL"].into_iter().filter(|_| rng.bool())),
                ),
            }
            println!("seed {seed}, round {round}");
            spared += build(&space, &[["-j1", "-j3"][rng.usize(0..2)]]).1.len();
        }
        assert!(spared > 0, "seed {seed} spared no make");
    }
}

#[test]
fn a_symbol_counts_that_is_only_inherited_or_only_named_by_a_remade_makefile() {
    let remade = "ifndef part\nlist.mk: FORCE ; cp /src/list.in $@\nFORCE:\nendif\n";
    for (top, recipe, more) in
        [("export CONFIG_B := none", "sh /src/print.sh", ""), ("", "echo $(part)", remade)]
    {
        let space = Space::new(&format!(
            "{top}
            all: ; mkdir -p include/config; cp .config include/config/auto.conf; touch list.mk
            > $(MAKE) -f /src/sub.mk"
        ));
        space.write(
            "src/sub.mk",
            format!("image: ; {recipe} > $@\ninclude include/config/auto.conf list.mk\n{more}"),
        );
        space.write("src/print.sh", "echo $CONFIG_B");
        space.write("src/list.in", "part := $(CONFIG_B)\n");
        for value in ["one\n", "two\n"] {
            space.write("out/.config", format!("CONFIG_B={value}"));
            space.build(&[]);
            assert_eq!(space.read("out/image"), value);
        }
    }
}

#[test]
fn a_make_that_follows_a_mkdir_is_spared_and_replayed_like_any_other() {
    let space = kernel();
    space.write(
        "src/build.mk",
        FOLDER.replace("; @$(MAKE)", "; @echo DESCEND; mkdir -p $(@D)/empty && $(MAKE)"),
    );
    assert_eq!(spared(&space), NOTHING);
    configure(&space, &["ACL"]);
    assert_eq!(spared(&space), ["net"]);
    assert!(space.exists("out/top/net/empty"));

    space.append("src/top/net/socket.c", "int more;\n");
    let (run, _) = build(&space, &[]);
    assert_eq!((run.compiled(), run.planned()), (vec!["top/net/socket.o"], false));
}

#[test]
fn a_mkdir_that_fails_keeps_the_make_behind_it_from_starting() {
    let space = Space::new(
        "all: ; @mkdir missing/below && $(MAKE) -f /src/Makefile other
        other: ; @echo started",
    );
    let run = space.try_build(&[]).fails(1, &["cannot create directory"]);
    assert!(!run.stdout.contains("started"), "{}", run.stdout);
}

#[test]
fn a_plan_restores_the_outputs_of_spared_makes_that_were_removed_or_lie_behind_a_link() {
    let space = kernel();
    build(&space, &[]);
    space.sh("rm out/top/fs/open.o; chmod +x out/top/fs/ext/inode.o");
    configure(&space, &["INET"]);
    assert_eq!(spared(&space), ["fs"]);

    space.sh("mv out/top/fs elsewhere; ln -s ../../elsewhere out/top/fs");
    configure(&space, &["INET", "OTHER"]);
    space.build(&[]);
    space.sh("test ! -L out/top/fs; cmp out/top/fs/open.o elsewhere/open.o");
}

#[test]
fn a_make_behind_a_mkdir_finds_what_that_has_made_in_tmp() {
    let space = Space::new(
        "all: ; @mkdir -p /tmp/scratch && $(MAKE) -f /src/Makefile list
        list: ; @ls /tmp > $@",
    );
    space.build(&[]);
    assert_eq!(space.read("out/list"), "scratch\n");
}

#[test]
fn below_a_make_with_its_own_jobs_each_line_runs_once_and_has_that_jobserver() {
    for jobs in ["-j1", "-j2"] {
        let space = Space::new(
            "all: ; @$(MAKE) -f /src/Makefile -j3 bare behind
            bare: ; @$(MAKE) -f /src/Makefile one
            behind: ; @mkdir once && $(MAKE) -f /src/Makefile two
            one two: ; @touch $@",
        );
        let run = space.build(&[jobs]);
        assert!(space.exists("out/one") && space.exists("out/two"));
        assert!(!run.stderr.contains("jobserver unavailable"), "{}", run.stderr);
    }
}

#[test]
fn a_make_behind_a_mkdir_does_not_warn_below_one_that_was_given_its_flags_as_in_linux_6_1() {
    let space = Space::new(
        "all: ; @$(MAKE) MAKEFLAGS='$(filter --j% -j,$(MAKEFLAGS))' -f /src/Makefile tools
        tools: ; @mkdir -p tool && $(MAKE) -f /src/Makefile made
        made: ; @touch $@",
    );
    let run = space.build(&["-j2"]);
    assert!(space.exists("out/made") && !run.stderr.contains("jobserver"), "{}", run.stderr);
}
