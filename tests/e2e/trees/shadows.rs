//! Shadow trees: how they merge, and how they are shown.

use crate::harness::{KBH, Run, Space};

const BOTH: [&str; 4] = ["--shadow", "low", "--shadow", "high"];

fn layered() -> Space {
    let space = Space::new(
        "all: ; cat /src/file > file; cd /src && find . ! -name Makefile | sort | xargs > /obj/names",
    );
    for (path, text) in [
        ("src/file", "base "),
        ("low/file", "low "),
        ("low/file.prepend", "pre-low "),
        ("low/file.append", "post-low "),
        ("high/file.prepend", "pre-high "),
        ("high/file.append", "post-high"),
    ] {
        space.write(path, text);
    }
    space
}

#[test]
fn prepends_top_down_then_the_highest_copy_then_appends_bottom_up() {
    let space = layered();
    space.build(&BOTH);
    assert_eq!(space.read("out/file"), "pre-high pre-low low post-low post-high");
    assert_eq!(space.read("out/names"), ". ./file\n");
    space.sh("rm low/file");
    space.build(&BOTH);
    assert_eq!(space.read("out/file"), "pre-high pre-low base post-low post-high");
    space.assert_matches_make("out", &BOTH, &[]);
}

#[test]
fn the_trees_may_be_given_as_variables() {
    let space = layered();
    let trees = [
        ("KBUILD_SRCTREE_000", "src"),
        ("KBUILD_SRCTREE_020", "high"),
        ("KBUILD_SRCTREE_003", "low"),
        ("KBUILD_OBJTREE", "o1"),
    ];
    Run::of(space.command(KBH).arg("build").envs(trees).output().unwrap()).ok();
    space.kbh(&["build", "-C", "src", "KBUILD_SRCTREE_002=high", "KBUILD_SRCTREE_001=low", "O=o2"]).ok();
    for out in ["o1/file", "o2/file"] {
        assert_eq!(space.read(out), "pre-high pre-low low post-low post-high");
    }
}

#[test]
fn delete_hides_lower_files_and_suffixes_mean_nothing_in_the_base() {
    let space = layered();
    for path in [
        "src/kept.append",
        "src/gone",
        "src/directory/old",
        "low/gone.delete",
        "low/directory.delete",
        "high/directory/new",
        "high/file.delete",
        "high/typo.delete",
    ] {
        space.write(path, "");
    }
    space.write("high/file", "fresh ");
    space.build(&BOTH).fails(0, &["high/typo.delete has nothing to hide"]);
    assert_eq!(space.read("out/names"), ". ./directory ./directory/new ./file ./kept.append\n");
    assert_eq!(space.read("out/file"), "pre-high fresh post-high");
}

#[test]
fn version_control_object_trees_and_the_store_are_not_in_the_view() {
    let space = layered();
    space.sh("mkdir src/.git low/.git; touch src/.git/HEAD low/.git/HEAD");
    let in_source = |arguments: &[&str]| {
        Run::of(space.command(KBH).current_dir(space.path("src")).args(arguments).output().unwrap()).ok()
    };
    in_source(&["build", "--store", "cache", "--shadow", "../low"]);
    let second = in_source(&["build", "--store", "cache", "--shadow", "../low", "-o", "second"]);
    assert_eq!(space.read("src/kbh-out/names"), ". ./file\n");
    assert!(second.stderr.contains(" 0 executed"), "{}", second.stderr);
}

#[test]
fn shadows_says_which_tree_hides_which() {
    let space = layered();
    let listed = space.kbh(&[&["shadows", "-C", "src"], &BOTH[..]].concat()).ok().stdout;
    let base = space.path("src").canonicalize().unwrap();
    let expected = "file\n  prepends  high\n  appends   high\n  prepends  low\n  appends   low\n  provides  low\n  hidden in";
    assert_eq!(listed, format!("{expected} {}\n", base.display()));
}

#[test]
fn flatten_writes_the_tree_and_its_diff_gives_the_same() {
    let space = layered();
    space.script("high/new directory/tool \u{e9}", "true");
    space.sh("mkdir src/old; echo x > src/old/x; touch high/old.delete high/empty; ln -s nowhere high/link");
    let flatten = |arguments: &[&str]| space.kbh(&[&["flatten", "-C", "src"], arguments].concat());
    flatten(&[&BOTH[..], &["flat"]].concat()).ok();
    assert_eq!(space.read("flat/file"), "pre-high pre-low low post-low post-high");
    flatten(&["flat"]).fails(2, &["not empty"]);

    space.write("all.patch", flatten(&[&BOTH[..], &["--diff"]].concat()).ok().stdout);
    space.sh("cp -r src patched; patch -d patched -p1 < all.patch");
    space.assert_same("flat", "patched");
    flatten(&["--shadow", "all.patch", "again"]).ok();

    space.assert_same("flat", "again");
}
