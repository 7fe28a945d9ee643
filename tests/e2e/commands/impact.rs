//! `kbh query impact`: which variants a change reaches, and at what cost.

use serde_json::{Value, json};

use crate::harness::Space;
use crate::support::fixture::{commit_all, tiny_kernel};

const PROJECT: &str = "
    [defaults]
    source = 'src'
    [variant.bare]
    config = ['bare.config']
    [variant.full]
    config = ['full.config']
    [variant.later]
    config = ['bare.config']
";

/// Only `full` compiles `lib/b.c`, and `later` is not built.
fn two_built() -> Space {
    let space = tiny_kernel();
    space.append("src/Makefile", "\nifeq ($(CURDIR),/obj)\nolddefconfig: ; @touch .config\nendif\n");
    space.write("bare.config", "# CONFIG_A is not set\n");
    space.write("full.config", "CONFIG_A=y\nCONFIG_B=y\n");
    space.write("kbh.toml", PROJECT);
    commit_all(&space, "src");
    space.kbh(&["build", "--variant", "bare", "--variant", "full"]).ok();
    space
}

/// Returns these `fields` of the answers for `bare` and `full`.
#[track_caller]
fn impact(space: &Space, names: &[&str], fields: &[&str]) -> Value {
    let answers = space.kbh(&[&["query", "impact", "--json"], names].concat()).ok().json();
    assert_eq!(answers[2], json!({"variant": "later", "built": false}));
    (0..2).map(|at| Value::from_iter(fields.iter().map(|field| answers[at][field].clone()))).collect()
}

#[test]
fn a_file_or_a_symbol_reaches_the_variants_that_use_it() {
    let space = two_built();
    let counts = ["reached", "compiles", "actions"];
    assert_eq!(impact(&space, &["lib/b.c"], &counts), json!([[false, 0, 0], [true, 1, 3]]));
    assert_eq!(impact(&space, &["src/include/a.h", "lib/b.c"], &["compiles"]), json!([[1], [2]]));
    assert_eq!(
        impact(&space, &["CONFIG_A"], &["compiles", "symbols"]),
        json!([[1, {"CONFIG_A": "n"}], [1, {"CONFIG_A": "y"}]])
    );
    assert_eq!(impact(&space, &["Makefile"], &["reached", "replans"]), json!([[true, true], [true, true]]));
    let table = space.kbh(&["query", "impact", "lib/b.c"]).ok();
    table.says(&["it reaches 1 of 3 variants, and 3 actions", "1 variant must be built once"]);
    space.kbh(&["query", "impact", "lib/misspelt.c"]).fails(2, &["lib/misspelt.c"]);
}

#[test]
fn without_a_name_it_is_about_what_is_not_committed_and_the_build_then_agrees() {
    let space = two_built();
    assert_eq!(impact(&space, &[], &["reached"]), json!([[false], [false]]));
    space.append("src/lib/b.c", "int more = 1;\n");
    space.write("src/notes.txt", "");
    assert_eq!(impact(&space, &[], &["actions"]), json!([[0], [3]]));
    space.kbh(&["build", "--variant", "full", "--summary", "summary.json"]).ok();
    let summary: Value = serde_json::from_str(&space.read("summary.json")).unwrap();
    assert_eq!(summary["actions"]["executed"], 3);
    assert_eq!(space.kbh(&["query", "impact"]).ok().stderr, "");
    space.sh("touch -d tomorrow kbh.toml");
    space.kbh(&["query", "impact"]).fails(0, &["kbh.toml has changed since bare, full last built"]);
}
