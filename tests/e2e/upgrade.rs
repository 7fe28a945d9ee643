//! What the first release stored still opens. `tests/format-1` is its store and object tree after
//! building `RULES`.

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
