//! `kbh make`: GNU make's command line, goals, output and exit codes.

use crate::harness::{Space, gate};
use crate::support::fixture::{commit_all, portable_kernel};

fn configured(more: &str) -> Space {
    let space = portable_kernel(more);
    space.try_sh("kbh make -s -C src O=../out defconfig").ok();
    space
}

#[test]
fn it_prints_and_makes_what_make_does() {
    let space = portable_kernel("");
    let [own, real] = [("kbh make", "out"), ("make", "real")].map(|(make, out)| {
        space
            .try_sh(&format!("{make} -C src O=../{out} defconfig; {make} --directory=src -j1 O=../{out}"))
            .ok()
            .stdout
    });
    assert_eq!(own, real);
    space.assert_same("out", "real");
    space.try_sh("cd src; kbh make -j O=$PWD/../again defconfig all").fails(0, &[" 0 executed"]);
    // The object tree knows its sources, and so does a Makefile that -f names.
    space
        .try_sh("kbh make -C out lib/a.o; mkdir third; cd third; kbh make -f ../src/Makefile defconfig all")
        .ok();
    space.assert_same("out", "third");
}

#[test]
fn every_failure_has_makes_exit_code() {
    let space = configured("broken: ; false\nfine: ; touch $@");
    for words in ["broken", "unknown", "--nonsense", "-j0", "-t", "-k broken fine"] {
        assert_eq!(space.try_sh(&format!("kbh make -C out {words}")).code, Some(2), "{words}");
    }
    assert!(space.exists("out/fine"));
    space.try_sh("kbh make -C out -i broken").fails(0, &["(ignored)"]);
    space.try_sh("kbh make -C out -W main.c").fails(2, &["cannot take --what-if", "by their content"]);
}

#[test]
fn silence_leaves_only_what_recipes_print_and_runs_nothing_again() {
    let space = configured("loud: ; echo said");
    let run = space.try_sh("kbh make -s -C out defconfig all loud").ok();
    assert_eq!((&*run.stdout, &*run.stderr), ("said\n", ""));
    space.try_sh("kbh make -C out all loud").fails(0, &[" 0 executed"]).says(&["echo said\nsaid\n"]);
    let run = space.try_build(&["-s", "-j", "loud"]).ok();
    assert_eq!((&*run.stdout, &*run.stderr), ("said\n", ""));
    assert_eq!(space.try_sh("kbh make --no-print-directory -C out kernelversion").ok().stdout, "1.0\n");
}

#[test]
fn a_dry_run_writes_nothing_and_always_make_trusts_nothing() {
    let space = configured("");
    space.try_sh("kbh make -n -C out").ok().says(&["-c -o main.o"]);
    assert!(!space.exists("out/main.o"));
    space.try_sh("kbh make -C out; kbh make -B -C out").ok();
    assert_eq!(space.query(&["actions", "--status", "cached"]), serde_json::json!([]));
}

#[test]
fn make_can_be_started_in_an_object_tree_that_only_a_dialogue_has_configured() {
    let space = portable_kernel("outputmakefile: ; @echo 'include $(srctree)/Makefile' > Makefile");
    space.write("src/scripts/Makefile.build", "");
    space.write("out/.config", "CONFIG_A=y\n");
    space.try_sh("echo y | kbh make -C src O=../out oldconfig; kbh make -C out; test -s out/lib/a.o").ok();
}

#[test]
fn goals_that_configure_go_on_from_the_configuration() {
    let space = configured("");
    space.write("out/mine.config", "CONFIG_MINE=y\n");
    let run = space.try_sh("echo y | kbh make -C out extra.config mine.config oldconfig all").ok();
    assert_eq!(space.sh("grep =y out/.config"), "CONFIG_A=y\nCONFIG_EXTRA=y\nCONFIG_MINE=y\nCONFIG_B=y\n");
    assert!(space.read("out/include/generated/autoconf.h").contains("CONFIG_B"));
    assert!(
        !run.stderr.contains("warning") && !space.read("out/.config.old").contains("CONFIG_B"),
        "{}",
        run.stderr
    );
    assert!(!space.exists("out/.config.saved"));
}

#[test]
fn clean_removes_what_the_makefile_says_and_other_goals_keep_their_outputs() {
    let space = configured("tags: ; touch tags");
    space.write("out/mine.o", "the user's");
    space.try_sh("kbh make -C out tags; kbh make -C out; kbh make -C out clean").ok();
    let list = || space.sh("cd out; find . -name .kbh -prune -o -type f -print | LC_ALL=C sort | xargs");
    let kept = "./Module.symvers ./include/config/kernel.release ./include/generated/autoconf.h ./mine.o ./modules.order ./tags";
    assert_eq!(list(), format!("./.config ./Makefile {kept}\n"));
    space.try_sh("kbh make -C out clean all").fails(0, &[" 0 executed"]);
    space.try_sh("kbh make -C out mrproper").ok();
    assert_eq!(list(), "./Makefile ./mine.o\n");
}

/// Each of three jobs notes when it runs, and none ends before `expected` have begun. Checks that no more ran at once.
fn assert_jobs_at_once(expected: usize, parent: &str, command: &str) {
    let space = configured(&format!(
        "three: a b c\na b c: ; @echo $$(date +%s%N) 1 > $@; {}; sleep .3; echo $$(date +%s%N) -1 >> $@",
        gate("end")
    ));
    space.write("Makefile", parent);
    space.write("src/gated", "");
    let script = format!(
        "{command} &
         until [ $(ls out/.kbh/stage/[abc] | wc -l) -ge {expected} ]; do kill -0 $!; sleep .02; done
         mkdir out/.kbh/stage/gates; touch out/.kbh/stage/gates/end; wait $!"
    );
    space.try_sh(&script).ok();
    let most = space
        .sh("cd out; sort -n a b c | awk '{ now += $2; if (now > most) most = now } END { print most }'");
    assert_eq!(most.trim(), expected.to_string(), "{command}");
}

#[test]
fn jobs_are_limited_by_the_option_the_load_and_a_parents_job_server() {
    assert_jobs_at_once(1, "", "kbh make -C out three");
    assert_jobs_at_once(3, "", "MAKEFLAGS=-j3 kbh make -C out three");
    assert_jobs_at_once(1, "", "kbh make -C out -j3 -l 0 three");
    let parent = "all: other kernel\nother: ; while [ ! -e out/c ] || [ ! -e out/a ]; do sleep 0.1; done\nkernel: ; +kbh make -C out three\n";
    assert_jobs_at_once(2, parent, "make -j3");
}

#[test]
fn under_the_name_make_it_builds_kernels_and_hands_on_the_rest() {
    let space = configured("");
    space.write("other/Makefile", "all: ; @cat ../host; $(MAKE) -s -C ../out WORD='$(WORD)' said\n");
    space.write("src/more.mk", "said: ; @echo '$(WORD)' in $(CURDIR)\n");
    space.write("host", "on the host\n");
    for make in ["PATH=$(kbh make --path):$PATH; make", "kbh make"] {
        let run = space.try_sh(&format!("cd other; {make} 'WORD=a b'")).ok();
        assert_eq!(run.stdout, "on the host\na b in /obj\n");
        space.try_sh(&format!("{make} --version")).ok().says(&["GNU Make"]);
    }
    space.write("mine/main.c", "#error shadowed\n");
    space
        .try_sh("PATH=$(kbh make --path):$PATH; KBH_MAKEFLAGS='--shadow mine' make -C out")
        .fails(2, &["#error shadowed"]);
    space.kbh(&["store", "verify"]).ok();
}

#[test]
fn the_version_has_gits_suffix() {
    let space = configured("");
    commit_all(&space, "src");
    for change in ["true", "echo >> src/main.c"] {
        space.sh(change);
        let real = space.sh("make -s -C src O=../real LOCALVERSION=-x kernelrelease");
        assert!(real.starts_with("1.0-x-g") && real.ends_with("-dirty\n") == (change != "true"));
        assert_eq!(space.try_sh("kbh make -s -C out LOCALVERSION=-x all kernelrelease").ok().stdout, real);
        assert_eq!(space.read("out/include/config/kernel.release"), real);
    }
}

#[test]
fn install_runs_the_machines_own_script() {
    let space = configured("");
    space.script("installkernel", r#"cp "$1" ../booted"#);
    space.try_sh("kbh make -C out all modules_install install INSTALL_MOD_PATH=../root INSTALLKERNEL=$PWD/installkernel").ok();
    space.sh("cmp booted out/vmlinux; test -e root/lib/modules/1.0/modules.dep");
}

#[test]
fn a_compiler_that_comes_first_on_the_users_path_is_the_one_that_runs() {
    let space = configured("");
    space.script("cross/bin/gcc", r#"exec /usr/bin/gcc -Dmain_value=from_path "$@""#);
    space.try_sh("PATH=$PWD/cross/bin:$PATH kbh make -C out").fails(0, &["from PATH: the toolchain in"]);
    assert!(space.read("out/System.map").contains("from_path"));
    space.try_sh("kbh make -C out").ok();
    assert!(space.read("out/System.map").contains("main_value"));
}

#[test]
fn a_prefix_map_for_the_object_tree_takes_effect_and_ties_no_key_to_that_directory() {
    let space = portable_kernel("");
    let make = |out: &str| {
        let flags = format!("KCFLAGS=\"-g -fdebug-prefix-map=$PWD/{out}=/mapped\"");
        space.try_sh(&format!("{flags} kbh make -C src O=../{out} defconfig all"))
    };
    make("first").ok();
    assert!(space.sh("readelf --debug-dump=info first/main.o | grep comp_dir").ends_with(": /mapped\n"));
    make("second").fails(0, &[" 0 executed"]);
    space.assert_same("first", "second");
}
