//! What earlier releases stored still opens.
//!
//! `tests/format-1` has the first release's store and object tree after building `RULES`, and its release of
//! `release-source`. `tests/format-2` has the second's store, and its notes after `kbh build` and `kbh build tags` in `out`
//! and after `kbh make` in `in-tree`. The crate `store` tests the shared caches of those builds.

use serde_json::json;

use crate::harness::{Space, column, repository};
use crate::servers::{Server, free_port};

const RULES: &str = "all: kept gone\nkept gone: ; echo $@ > $@";

#[test]
fn an_object_tree_of_the_first_release_is_read_and_taken_over() {
    let space = Space::new(RULES);
    space.sh(&format!("cp -r '{}'/* .; mv out/notes out/.kbh", repository("tests/format-1")));
    assert_eq!(column(&space.query(&["actions"]), "target"), ["kept", "gone"]);
    space.kbh(&["query", "-o", "out", "show", "kept"]).fails(2, &["older kbh", "--replan"]);
    space.makefile(&RULES.replacen(" gone", "", 1));
    space.build(&["--replan"]);
    space.assert_matches_make("out", &[], &[]);
    assert_eq!(space.query(&["show", "kept"])["command"], "echo kept > kept");
}

#[test]
fn a_release_of_the_first_release_is_rebuilt_and_compared() {
    let space = Space::empty();
    space.sh(&format!("cp -r '{}'/release* .", repository("tests/format-1")));
    let verify = || space.kbh(&["verify", "--release", "release", "-C", "release-source", "--json"]).json();
    let report = verify();
    assert_eq!((&report["built"], &report["taken"]["config"]), (&json!(true), &json!(["CONFIG_A=y"])));
    for list in ["damaged", "unchecked", "symbols", "outputs"] {
        assert_eq!(report[list], json!([]), "{list}");
    }
    // This machine need not have the toolchain that the release was made with.
    assert!(!column(&report["inputs"], "name").iter().any(|name| name.starts_with("/src")), "{report}");

    space.write("release-source/text", "another kernel\n");
    assert_eq!(column(&verify()["outputs"], "name"), ["System.map", "vmlinux"]);
}

/// Lays out `tests/format-2`, in which the user has since edited one output of each tree.
fn second_release() -> Space {
    let space = Space::empty();
    space.sh(&format!("cp -a '{}'/* .; cp src/Makefile in-tree", repository("tests/format-2")));
    space.sh("for tree in out in-tree; do mv $tree/notes $tree/.kbh; echo mine > $tree/edited; done");
    space
}

#[test]
fn the_second_releases_outputs_are_known_by_its_graphs_and_an_edited_one_is_the_users() {
    for (tree, build) in [("out", "kbh build -C src -o out"), ("in-tree", "kbh make -C in-tree")] {
        let space = second_release();
        assert!(
            !column(&space.kbh(&["query", "actions", "--json", "-o", tree]).ok().json(), "target").is_empty()
        );
        space.sh(
            "sed -i 's| sub/gone link$| link|; s/^OUTPUTS/WORD = new\\n&/' src/Makefile in-tree/Makefile",
        );
        space.try_sh(build).fails(0, &["edited.saved"]);
        assert_eq!(
            space.sh(&format!("cd {tree}; LC_ALL=C ls | xargs")),
            "Makefile edited edited.saved kept link\n"
        );
        assert_eq!(space.sh(&format!("cd {tree}; cat kept edited.saved")), "kept new\nmine\n");
    }
}

#[test]
fn old_notes_are_cleaned_by_and_without_their_store_every_file_is_the_users() {
    for (before, left) in [("true", "edited\n"), ("rm -r store", "Makefile edited kept link sub tags\n")] {
        let space = second_release();
        space.try_sh(&format!("{before}; kbh clean -o out")).ok();
        assert_eq!(space.sh("LC_ALL=C ls out | xargs"), left);
    }
}

#[test]
fn the_second_releases_lock_file_still_pins() {
    let (space, port) = (second_release(), free_port());
    space.sh(&format!("mv web nginx; sed -i s/:8642/:{port}/ kbh.lock"));
    let (server, lock) = (Server::nginx(&space, port, ""), space.read("kbh.lock"));
    space.makefile("made: ; greet > $@");
    space.build(&["-o", "new", "--tools", &format!("{}/tools.tar.gz", server.url)]);
    assert_eq!((space.read("new/made"), space.read("kbh.lock")), ("pinned\n".into(), lock));
}
