//! `kbh store`, and the limits that the store keeps by itself.

use std::io::{BufRead, BufReader};

use serde_json::Value;

use crate::harness::{NOTHING, Run, Space};

/// Each value of `N` gives a megabyte of its own that does not compress.
fn bulky() -> Space {
    Space::new(
        "big: ; openssl enc -aes-128-ctr -K 0$(N) -iv 0 < /dev/zero 2> /dev/null | head -c 1000000 > $@",
    )
}

fn build(space: &Space, number: u32) -> Run {
    // Times of use are as coarse as the clock's tick.
    std::thread::sleep(std::time::Duration::from_millis(20));
    space.build(&[&format!("N={number}"), "-o", &format!("out{number}")])
}

fn store(space: &Space, arguments: &[&str]) -> Value {
    space.kbh(&[&["store", "--json"], arguments].concat()).json()
}

#[test]
fn what_was_used_least_recently_goes_first_though_a_build_had_nothing_to_do() {
    let space = bulky();
    for number in [1, 2, 3, 1] {
        build(&space, number);
    }
    let before = store(&space, &["stats"]);
    assert!(before["bytes"].as_u64().unwrap() > 3_000_000 && before["entries"] == 6, "{before}");
    let left = store(&space, &["gc", "--max-size", "2500K"])["bytes"].as_u64().unwrap();
    assert!(left <= 2500 << 10 && space.sh("du -sk store | cut -f1").trim().parse::<u64>().unwrap() <= 2500);
    space.sh("rm -r out?");
    assert_eq!([1, 3, 2].map(|number| build(&space, number).count("executed")), [0, 0, 1]);

    space.kbh(&["store", "gc", "--max-size", "0"]).ok();
    assert_eq!(store(&space, &["stats"])["blobs"], 0);
    space.kbh(&["store", "gc", "--max-size", "lots"]).fails(2, &["K, M, G or T"]);
    space.kbh(&["store", "stats", "--store", "nowhere"]).fails(2, &["no store at nowhere"]);
}

#[test]
fn builds_keep_the_store_within_its_limit() {
    let space = bulky();
    for number in 1..=6 {
        let output = space.build_command(&[&format!("N={number}")]).env("KBH_STORE_MAX_SIZE", "3M").output();
        Run::of(output.unwrap()).ok();
        assert!(store(&space, &["stats"])["bytes"].as_u64().unwrap() <= 3 << 20);
    }
    assert_eq!(build(&space, 6).executed(), NOTHING);
    let output = space.build_command(&[]).env("KBH_STORE_MAX_SIZE", "big").output();
    Run::of(output.unwrap()).fails(2, &["KBH_STORE_MAX_SIZE is not a size"]);
}

#[test]
fn collecting_all_the_time_does_not_disturb_builds() {
    let space = crate::support::fixture::tiny_kernel();
    space.build(&[]);
    std::thread::scope(|threads| {
        let builds = threads.spawn(|| {
            for round in 0..10 {
                space.write("src/include/a.h", format!("#define A {}\n", round % 3));
                space.sh(&format!("rm -rf out/lib; echo CONFIG_A={} >> out/.config", ["y", "m"][round % 2]));
                space.build(&[]);
                space.assert_matches_make("out", &[], &[]);
            }
        });
        while !builds.is_finished() {
            space.kbh(&["store", "gc", "--max-size", "0"]).ok();
        }
    });
}

#[test]
fn verify_finds_damage_and_repair_removes_it() {
    let space = bulky();
    build(&space, 1);
    build(&space, 2);
    space.kbh(&["store", "verify"]).ok().says(&["are whole"]);
    space.sh("set -- $(find store/blobs -size +900k); truncate -s -1 $1; rm $2");
    for _ in 0..2 {
        space.kbh(&["store", "verify"]).fails(1, &[]).says(&[
            "damaged: blob ",
            "4 results and graphs lack",
            "--repair",
        ]);
    }
    space.kbh(&["store", "verify", "--repair"]).ok();
    assert_eq!(store(&space, &["verify"])["ok"], true);
    space.sh("rm -r out1; yes | head -c 9000 > store/index.sqlite");
    space.kbh(&["store", "verify"]).fails(1, &[]).says(&["damaged: the index"]);
    assert_eq!(build(&space, 1).executed(), ["big"]);
}

#[test]
fn a_command_keeps_a_bounded_number_of_results() {
    let space = Space::new("a: ; cp /src/data $@");
    for round in 0..40 {
        space.write("src/data", round.to_string());
        space.build(&[]);
    }
    assert_eq!(store(&space, &["stats"])["entries"], 32 + 16);
}

#[test]
fn bulky_results_that_are_quickly_made_do_not_push_out_small_ones() {
    let space = Space::new("image: version ; cat $< /src/noise > $@\nsmall.o: ; echo object > $@");
    space.sh("head -c 4000000 /dev/urandom > src/noise");
    space.build(&["-o", "first", "small.o"]);
    space.sh("find store/blobs -type f -exec touch -d '1 week ago' {} +");
    for edit in 0..8 {
        space.write("src/version", edit.to_string());
        space.build(&["image"]);
    }
    space.sh("find store/blobs -type f -mtime -1 -exec touch -d yesterday {} +");
    assert!(store(&space, &["gc", "--max-size", "10M"])["removed_bytes"].as_u64() > Some(20_000_000));
    assert_eq!(space.build(&["-o", "second", "small.o"]).executed(), NOTHING);
    assert_eq!(store(&space, &["verify"])["broken_entries"], 0);
}

#[test]
fn all_in_a_store_follows_its_directory_whatever_the_umask() {
    let space = Space::new("a: ; echo 1 > $@");
    space.sh("mkdir -m 2770 store; [ $(id -u) != 0 ] || chown 54321:54320 store");
    space.try_sh("umask 077; kbh build -C src -o out").ok();
    let found = space.sh("find store -printf '%m %U %G\\n' | sort -u");
    let owners = space.sh("stat -c '%u %g' store");
    assert_eq!(found, format!("2770 {owners}660 {owners}"));
}

#[test]
fn an_index_that_may_not_be_written_is_not_taken_for_damaged() {
    let space = Space::new("a: ; echo 1 > $@");
    let script = "./kbh build -C ../src -o first; chmod a-w store/index.sqlite; cp store/index.sqlite before
                  ./kbh build -C ../src -o second; cmp store/index.sqlite before";
    let run = crate::harness::Run::of(space.as_user(54321, "home", script).output().unwrap());
    run.fails(0, &["read-only", " 0 executed"]);
}

#[test]
fn a_full_disk_can_be_measured_and_freed() {
    let space = Space::new("a: ; cat /src/data > $@");
    space.write(
        "fill",
        "mkdir disk; mount -t tmpfs -o size=8m tmpfs disk; export KBH_STORE=$PWD/disk/store
         for round in 1 2 3 4; do head -c 1000000 /dev/urandom > src/data; kbh build -C src -o out; done
         ! cat /dev/zero > disk/other
         kbh store stats; kbh store gc --max-size 1M; head -c 2500000 /dev/zero > disk/more",
    );
    space.try_sh("unshare -rm sh -e fill").ok();
}

#[test]
fn what_was_stored_while_the_clock_was_ahead_is_neither_newest_nor_in_use() {
    let space = Space::new("a: ; cat /src/data > $@");
    for number in 0..33 {
        space.write("src/data", number.to_string());
        space.build(&[]);
    }
    space.sh(
        r#"python3 -c 'import sqlite3; sqlite3.connect("store/index.sqlite").executescript("UPDATE candidates SET filed = filed + 86400000000000")'
           find store/blobs -type f -exec touch -d tomorrow {} +"#,
    );
    space.write("src/data", "today");
    space.build(&[]);
    assert_eq!(space.build(&[]).executed(), NOTHING);
    store(&space, &["gc", "--max-size", "0"]);
    assert_eq!(store(&space, &["stats"])["blobs"], 0);
}

#[test]
fn the_files_of_past_commits_are_collected() {
    let space = Space::new("a: ; cksum /src/firmware > $@");
    space
        .try_sh(
            "git init -q src; export KBH_STORE_MAX_SIZE=8M
         for round in $(seq 14); do
             head -c 1000000 /dev/urandom > src/firmware; git -C src add -A; git -C src commit -qm $round
             kbh build -C src --rev HEAD -o out
         done",
        )
        .ok();
    assert!(store(&space, &["stats"])["bytes"].as_u64() < Some(9 << 20));
}

/// Locks the new directory `shelf` until a build has printed a line on standard error, which is returned. The build must then succeed.
fn first_line_while_locked(space: &Space, shelf: &str, arguments: &[&str]) -> String {
    std::fs::create_dir(space.path(shelf)).unwrap();
    let lock = std::fs::File::open(space.path(shelf)).unwrap();
    lock.lock().unwrap();
    let mut build = space.build_command(arguments).stderr(std::process::Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(build.stderr.take().unwrap()).lines();
    let first = lines.next().unwrap().unwrap();
    drop(lock);
    assert!(build.wait().unwrap().success());
    first
}

#[test]
fn a_build_names_the_process_whose_commit_it_waits_for() {
    let space = Space::new("a: ; echo 1 > $@");
    space.build(&[]);
    space.sh("git init -q src; git -C src add -A; git -C src commit -qm one");
    let first = first_line_while_locked(&space, "store/revisions", &["--rev", "HEAD"]);
    assert!(first.contains(&format!("waiting for another kbh (process {})", std::process::id())), "{first}");
}

#[test]
fn verify_reads_toolchains_and_commits() {
    let space = Space::new("a: ; word /src/data > $@");
    space.script("tools/bin/word", "cat $1");
    space.sh("tar -C tools -cf tools.tar .; git init -q src");
    let build = || space.build(&["--rev", "HEAD", "--tools", "tools.tar"]);
    for number in 1..=2 {
        space.sh(&format!("echo {number} > src/data; git -C src add -A; git -C src commit -qm {number}"));
        build();
    }
    space.kbh(&["store", "verify"]).ok();
    for damage in [
        "echo 3 | tee revisions/*/changed/*",
        "chmod -x toolchains/*/root/bin/word",
        "rm revisions/*/root/data",
    ] {
        space.sh(&format!("cd store; {damage}"));
        space.kbh(&["store", "verify"]).fails(1, &[]).says(&["damaged: the files in "]);
        space.kbh(&["store", "verify", "--repair"]).ok();
        build();
        assert_eq!((&*space.read("out/a"), &store(&space, &["verify"])["ok"]), ("2\n", &true.into()));
    }
}

#[test]
fn verify_raises_no_alarm_beside_a_collection() {
    let space = Space::new("all: $(addprefix part,$(shell seq 200))\npart%: ; echo $@ > $@");
    space.build(&[]);
    space.sh("mv store full");
    for _ in 0..10 {
        space.try_sh("rm -rf store; cp -a full store; kbh store gc --max-size 0 & kbh store verify; kbh store verify; wait").ok();
    }
}

#[test]
fn a_toolchain_serves_the_stores_other_users_and_its_unpacking_is_waited_for_aloud() {
    let space = Space::new("a: ; word > $@");
    space.script("tools/bin/word", "echo one");
    space.sh("chmod 700 tools/bin/word; tar -C tools -cf tools.tar .");
    space.kbh(&["build", "-C", "src", "-o", "first"]).fails(1, &["word"]);
    let first = first_line_while_locked(&space, "store/toolchains", &["--tools", "tools.tar"]);
    assert!(first.contains(&format!("(process {}) that is unpacking", std::process::id())), "{first}");
    assert_eq!(space.sh("stat -c %a store/toolchains/*/root/bin/word"), "755\n");
}

#[test]
fn one_build_by_root_leaves_the_object_tree_and_the_store_to_their_user() {
    let space = Space::new("a: ; cp /src/data $@");
    space.sh("mkdir home; mv src home; cd home/src; git init -q; for n in 1 2; do echo $n > data; git add -A; git commit -qm $n; done");
    let as_user =
        || space.as_user(54322, "home", "./kbh build -C src -o out --rev HEAD; ./kbh store gc --max-size 0");
    // Making the command gives the directory to the user, so both are made before root builds.
    let (mut before, mut after) = (as_user(), as_user());
    Run::of(before.output().unwrap()).ok();
    space.write("git-settings", "[safe]\ndirectory = *\n");
    space.try_sh("export GIT_CONFIG_GLOBAL=$PWD/git-settings; cd home; kbh build -C src -o out --store store --rev HEAD~").ok();
    Run::of(after.output().unwrap()).ok();
    assert_eq!((&*space.read("home/out/a"), &*space.sh("ls home/store/revisions")), ("2\n", ""));
}
