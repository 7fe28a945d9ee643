//! A damaged store costs time only.

use crate::harness::{NOTHING, Space};

#[test]
fn any_one_damaged_blob_still_gives_the_right_tree() {
    let space = Space::new("b: a ; cat a .config /src/data > $@\na: ; echo first > $@");
    space.write("src/data", "1");
    space.write("my.config", "CONFIG_A=y\n");
    let build = |out| space.build(&["--config", "my.config", "-o", out]);
    build("out");
    space.sh("mv store whole");
    for blob in space.sh("cd whole; find blobs -type f").lines() {
        for data in ["1", "2"] {
            space.sh(&format!("rm -rf store fresh; cp -r whole store; truncate -s -3 store/{blob}"));
            space.write("src/data", data);
            build("fresh");
            assert_eq!(space.read("fresh/b"), format!("first\nCONFIG_A=y\n{data}"));
            space.sh("rm -r fresh");
            assert_eq!(build("fresh").executed(), NOTHING);
        }
    }
}

#[test]
fn builds_may_share_a_store_or_queue_for_an_object_tree() {
    let space = Space::new("all: a b c\na b c: ; sleep .1; echo $@ > $@");
    let start =
        |out| space.command(crate::harness::KBH).args(["build", "-C", "src", "-o", out]).spawn().unwrap();
    for mut child in ["one", "one", "two"].map(start) {
        assert!(child.wait().unwrap().success());
    }
    space.assert_matches_make("one", &[], &[]);
    space.assert_same("two", "clean");
}
