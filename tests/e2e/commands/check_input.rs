//! `kbh check`: the forms in which a series is given, and those that are refused.

use serde_json::{Value, json};

use crate::harness::{Space, column};
use crate::support::fixture::{commit, series_base};

fn three_commits() -> Space {
    let space = series_base();
    commit(
        &space,
        "lib: grow, with a subject so long that a mail has to fold it, and with an é",
        "echo 'int grown = 1; /* é */' >> lib/a.c",
    );
    commit(
        &space,
        "add a file",
        "echo 'static int idle;' > lib/b.c; echo 'obj-y += lib/b.o' >> lib/Makefile",
    );
    commit(
        &space,
        "rename it",
        "git mv lib/b.c lib/c.c; sed -i s/b.o/c.o/ lib/Makefile; echo >> drivers/unbuilt.c",
    );
    space
}

/// Returns what `kbh check` with these `words` finds, without what depends on the form of the series.
#[track_caller]
fn findings(space: &Space, words: &str) -> Value {
    let report = space.try_sh(&format!("kbh check --json --variant one {words}")).ok().json();
    let of_commit = |commit: &Value| {
        let build = &commit["builds"][0];
        json!([
            commit["subject"],
            commit["not_compiled"],
            build["vmlinux"],
            build["new_warnings"],
            build["size"]
        ])
    };
    report["commits"].as_array().unwrap().iter().map(of_commit).collect()
}

#[test]
fn patches_and_mailboxes_give_the_findings_of_their_commits() {
    let space = three_commits();
    let expected = findings(&space, "base..");
    space.sh("cd src; git format-patch -q --cover-letter -o ../patches base; git format-patch --stdout base > ../all.mbx
        git format-patch --attach --stdout base > ../attached.mbox; sed 1d ../all.mbx > ../cut.mbx
        (echo Saved from the list; echo; cat ../all.mbx) > ../titled.mbx; git clone -q --bare . ../bare.git");
    for words in [
        "patches",
        "patches/000[123]*",
        "all.mbx",
        "attached.mbox",
        "cut.mbx",
        "titled.mbx",
        "- < all.mbx",
        "all.mbx -C bare.git",
    ] {
        assert_eq!(findings(&space, &format!("{words} --rev base")), expected, "{words}");
    }
    space.sh("git -C src checkout -q base; rm -rf src/.git");
    assert_eq!(findings(&space, "patches"), expected);
}

#[test]
fn a_plain_diff_is_one_step_with_its_files_name() {
    let space = three_commits();
    space.sh("git -C src diff base > whole.diff");
    let report = space.kbh(&["check", "whole.diff", "--rev", "base", "--json"]).ok().json();
    assert_eq!(column(&report["commits"], "subject"), ["whole.diff"]);
    assert_eq!(report["commits"][0]["builds"][0]["vmlinux"], findings(&space, "'HEAD^!'")[0][2]);
}

#[test]
fn without_kbh_toml_the_object_trees_configuration_serves_and_its_outputs_stay() {
    let space = three_commits();
    space.sh("rm kbh.toml; mkdir out; cp base.config out/.config");
    space.build(&[]);
    space.sh("cp -r out before");
    space.kbh(&["check", "base..HEAD~", "-C", "src", "-o", "out"]).ok().says(&["1 new warning"]);
    space.assert_same("out", "before");
    assert_eq!(space.build(&[]).count("executed"), 0);
}

#[test]
fn a_range_that_is_no_series_gets_cause_and_remedy() {
    let space = three_commits();
    space.sh("cd src; git branch tip; git checkout -qb side base; git commit -q --allow-empty -m side; git merge -q -m joined tip
        git clone -q --depth 2 --branch tip file://$PWD ../shallow; mkdir ../plain");
    for (words, needles) in [
        ("base.. -C plain", ["is not in a git repository", "-C DIR"]),
        ("nowhere..", ["git cannot find \"nowhere..\"", "check the spelling"]),
        ("tip..base", ["it holds no commit", "older end first"]),
        ("tip", ["tip is one commit", "'tip^!'"]),
        ("base..side", ["it holds the merge", "rebase the series"]),
        ("tip...side~", ["different branches", "two dots"]),
        ("'base^!'", ["has no parent", "begin after it"]),
        ("HEAD~3.. -C shallow", ["shallow clone", "git fetch --unshallow"]),
        ("'HEAD~^!' -C shallow", ["shallow clone", "git fetch --unshallow"]),
        ("base..tip --rev base", ["--rev cannot be given with a range", "drop --rev"]),
        ("base..tip clean", ["builds no part of the kernel", "drop it"]),
    ] {
        space.try_sh(&format!("kbh check {words}")).fails(2, &needles);
    }
    space.kbh(&["check", "HEAD~..", "-C", "shallow"]).ok();
}

#[test]
fn patches_that_cannot_be_used_get_cause_and_remedy() {
    let space = three_commits();
    space.sh("git -C src format-patch -q --cover-letter -o ../patches base; echo old > old.xml");
    for (words, needles) in [
        ("patches --junit old.xml", ["lib: grow", "--rev"]),
        ("patches/0000*", ["it has no unified diff", "git format-patch"]),
        ("missing.patch", ["missing.patch", "No such file"]),
        ("missing.mbox.gz", ["missing.mbox.gz", "No such file"]),
        ("src/lib", ["is not a directory of patches", "name the patches"]),
    ] {
        space.try_sh(&format!("kbh check {words}")).fails(2, &needles);
    }
    assert_eq!(space.read("old.xml"), "");
}
