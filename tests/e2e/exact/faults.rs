//! Whatever happens to the store or to kbh: the right output or a clear error, and the next build works.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::time::Instant;

use crate::harness::{KBH, NOTHING, Run, Space};
use crate::support::fixture::tiny_kernel;

#[test]
fn two_hundred_kills_at_random_moments_give_no_wrong_output() {
    // An output in two writes, one that is changed in place, and a file that make reads.
    let space = Space::new(
        "-include list.mk
        all: $(PARTS) ; cat /dev/null $^ > sum; cp sum $@; echo end >> sum
        list.mk: ; echo PARTS = $$(cat /src/list) > $@
        d/%: ; mkdir -p d; echo $@ > $@; cat /src/data >> $@",
    );
    let mut random = fastrand::Rng::with_seed(6);
    let (mut kills, mut usual) = (0, 0.1);
    for round in 0.. {
        let list = ["d/a d/b", "d/a d/b d/c d/d"][random.usize(..2)];
        let data = format!("{}\n", if random.bool() { round } else { random.u32(..3) });
        space.write("src/list", list);
        space.write("src/data", &data);
        match random.u8(..10) {
            0 => drop(space.sh("rm -rf store")),
            1 => drop(space.sh("rm -rf out")),
            _ => {}
        }
        for _ in 0..random.u8(1..3) {
            let mut child =
                space.build_command(&[]).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
            std::thread::sleep(std::time::Duration::from_secs_f64(usual * random.f64()));
            child.kill().unwrap();
            kills += u32::from(child.wait().unwrap().code().is_none());
        }
        let start = Instant::now();
        let run = Run::of(space.build_command(&[]).output().unwrap()).ok();
        usual = 0.8 * usual + 0.2 * 1.5 * start.elapsed().as_secs_f64();
        let all: String = list.split(' ').map(|part| format!("{part}\n{data}")).collect();
        assert_eq!(
            [space.read("out/all"), space.read("out/sum")],
            [all.clone(), all + "end\n"],
            "round {round}"
        );
        assert_eq!(
            space.sh("cd out; echo d/* *").trim(),
            format!("{list} all d list.mk sum"),
            "{}",
            run.stderr
        );
        if kills >= 200 {
            break;
        }
    }
    space.assert_matches_make("out", &[], &[]);
    space.kbh(&["store", "verify"]).ok();
}

const DAMAGE: [&str; 3] = ["truncate -s -3", "flip", "rm"];
const FLIP: &str =
    "flip() { printf '\\377\\1' | dd of=$1 bs=1 seek=$(($(wc -c < $1) / 2)) conv=notrunc 2> /dev/null; }";

#[test]
fn any_one_blob_cut_flipped_or_missing_costs_only_time() {
    let space = Space::new("b: a ; cat a .config /src/data > $@\na: ; echo first > $@");
    space.write("src/data", "1");
    space.write("my.config", "CONFIG_A=y\n");
    let build = |out| space.build(&["--config", "my.config", "-o", out]);
    build("out");
    space.sh("mv store whole");
    for blob in space.sh("cd whole; find blobs -type f").lines() {
        for (damage, data) in DAMAGE.iter().flat_map(|damage| [(damage, "1"), (damage, "2")]) {
            space.sh(&format!("{FLIP}; rm -rf store fresh; cp -r whole store; {damage} store/{blob}"));
            space.write("src/data", data);
            build("fresh");
            assert_eq!(space.read("fresh/b"), format!("first\nCONFIG_A=y\n{data}"));
            space.sh("rm -r fresh");
            assert_eq!(build("fresh").executed(), NOTHING);
        }
    }
}

#[test]
fn every_file_damaged_at_once_costs_only_time() {
    let space = tiny_kernel();
    space.build(&[]);
    // With their records whole, so that each is found only when it is needed.
    let outputs = "$(for b in $(find store/blobs -type f); do [ $(wc -c < $b) -gt 900 ] || echo $b; done)";
    for (damage, files) in
        DAMAGE.iter().flat_map(|damage| [(damage, outputs), (damage, "$(find store/blobs -type f)")])
    {
        space.sh(&format!("{FLIP}; rm -rf out/* root; for file in {files}; do {damage} $file; done"));
        space.build(&[]);
        space.assert_matches_make("out", &[], &[]);
        space.kbh(&["install", "-o", "out", "--prefix", "root"]).ok();
        space.sh("cmp out/driver.ko root/lib/modules/*/kernel/driver.ko");
    }
}

#[test]
fn an_index_damaged_anywhere_costs_only_time() {
    let space = Space::new("b: a ; cat a /src/data > $@\na: ; echo first > $@");
    space.write("src/data", "");
    space.build(&[]);
    let whole = std::fs::read(space.path("store/index.sqlite")).unwrap();
    let mut random = fastrand::Rng::with_seed(6);
    for round in 0..60 {
        let mut bytes = whole.clone();
        // A page has its header at its start, and its rows at its end.
        let page = 4096 * random.usize(..bytes.len() / 4096);
        let at = page + if random.bool() { random.usize(..110) } else { 4095 - random.usize(..400) };
        match round % 3 {
            0 => bytes.truncate(at),
            1 => bytes[at] ^= 1 << random.u8(..8),
            _ => bytes[at..page + 4096].fill_with(|| random.u8(..)),
        }
        space.sh("rm -rf out store/index.sqlite*");
        space.write("store/index.sqlite", bytes);
        space.write("src/data", round.to_string());
        space.build(&[]);
        assert_eq!(space.read("out/b"), format!("first\n{round}"));
    }
}

/// Runs `script` where it may mount.
fn in_namespace(space: &Space, script: &str) -> Run {
    let mut command = space.command("unshare");
    Run::of(
        command.args(["--map-root-user", "--mount", "sh", "-ec", script]).env("KBH", KBH).output().unwrap(),
    )
}

#[test]
fn a_full_disk_is_an_error_and_the_next_build_works() {
    let space = Space::new("b: a ; cat a a > $@\na: ; seq 60000 | xz -0 > $@; seq 30000 >> $@");
    space.make(&["-o", "clean"], &[]);
    for place in ["--store small/store -o out", "--store store -o small/out"] {
        let script = format!(
            "for size in 4 8 16 40 80 120 160 300 500; do
                 rm -rf out store; mkdir -p small; mount -t tmpfs -o size=${{size}}k tmpfs small; ln -sfn small/out link
                 same() {{ cmp clean/b out/b 2> /dev/null || cmp clean/b link/b; }}
                 if \"$KBH\" build -C src {place} > log 2>&1; then same; else grep -iE 'no space|is full|disk I/O' log || cat log >&2; fi
                 mount -o remount,size=9m small; \"$KBH\" build -C src {place} > /dev/null 2>&1; same; umount small
             done"
        );
        let run = in_namespace(&space, &script).ok().says(&["No space left"]);
        assert_eq!(run.stderr, "");
    }
}

#[test]
fn a_read_only_store_is_used_and_left_alone() {
    let space = Space::new("b: a ; cat a /src/data > $@\na: ; echo first > $@");
    space.write("src/data", "1");
    space.build(&[]);
    space.write("src/data", "2");
    let before = space.sh("ls -lR --full-time store");
    let script = "mount --bind -o ro store store; \"$KBH\" build -C src -o new; \"$KBH\" store stats; \"$KBH\" store gc";
    in_namespace(&space, script)
        .fails(3, &["is read-only", "1 executed, 1 cached", "cannot write to"])
        .says(&["entries  3"]);
    assert_eq!((space.read("new/b"), space.sh("ls -lR --full-time store")), ("first\n2".into(), before));

    space.sh("mkdir user; cp -r src store user");
    let script = "chmod -R a-w store; ./kbh build -C src -o out || true; chmod -R u+w store";
    Run::of(space.as_user(65534, "user", script).output().unwrap())
        .fails(0, &["is read-only", "1 executed, 1 cached"]);
}

#[test]
fn many_builds_share_a_store() {
    let space = Space::new("all: a b c\na b c: ; sleep .1; echo $@ $(N) > $@");
    let start = |number: u32| {
        let words = [format!("N={}", number % 2), format!("O=out{number}")];
        space.command(KBH).args(["build", "-C", "src"]).args(words).spawn().unwrap()
    };
    for (number, mut child) in Vec::from_iter((0..8).map(start)).into_iter().enumerate() {
        assert!(child.wait().unwrap().success());
        space.assert_matches_make(&format!("out{number}"), &[], &[&format!("N={}", number % 2)]);
    }
    space.kbh(&["store", "verify"]).ok();
}

#[test]
fn a_second_build_of_one_object_tree_says_who_holds_it_and_waits() {
    let space = Space::new("a: ; $(info started)sleep $(TIME); echo $(TIME) > $@");
    let start =
        |time| space.build_command(&[time]).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut first = start("TIME=600");
    BufReader::new(first.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
    let (mut second, mut line) = (start("TIME=0"), String::new());
    BufReader::new(second.stderr.as_mut().unwrap()).read_line(&mut line).unwrap();
    first.kill().unwrap();
    first.wait().unwrap();
    assert!(line.contains(&format!("waiting for another kbh (process {})", first.id())), "{line}");
    assert!(second.wait().unwrap().success() && space.read("out/a") == "0\n");
}

#[test]
fn a_store_of_a_newer_format_is_refused_untouched() {
    let space = Space::new("a: ; touch $@");
    space.write("store/format", "kbh store 2\n");
    for command in [&["build", "-C", "src"][..], &["store", "gc"], &["store", "verify", "--repair"]] {
        space.kbh(command).fails(2, &["format 2", "upgrade kbh"]);
    }
    assert_eq!(space.sh("ls store"), "format\n");
}

#[test]
fn input_beyond_the_limits_is_refused_at_once() {
    let space = Space::new(
        "a: ; touch $@\nloud: ; yes\nchatty: ; $(foreach n,$(shell seq 70),$(info $(shell seq 170000)))",
    );
    space.try_build(&["--config", "/dev/zero"]).fails(2, &["/dev/zero is too large", "16 MiB"]);
    space.try_build(&["--secret", "/dev/zero"]).fails(2, &["/dev/zero is too large", "1 MiB"]);
    space.try_build(&["--all", "--project", "/dev/zero"]).fails(2, &["too large"]);
    space.try_build(&["--shadow=src"; 1001]).fails(2, &["1001 shadow trees", "the limit is 1000"]);
    space.try_build(&["loud"]).fails(2, &["loud prints too much", "64 MiB"]);
    space.try_build(&["chatty"]).fails(2, &["make prints too much"]);
    space.build(&[]);
}
