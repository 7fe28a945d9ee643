//! What the first release stored still opens. `tests/format-1` has its store and object tree after
//! building `RULES`, and its release of `release-source`. The crate `store` tests the shared cache of that build.

use serde_json::json;

use crate::harness::{Space, column, repository};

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
