//! `kbh.toml`: several builds under one `-j`, sharing what is identical.

use serde_json::{Value, json};

use crate::harness::Space;

const PROJECT: &str = r#"
[defaults]
source = "src"

[matrix]
exclude = [{ arch = "b", shadows = "extra" }]
arch.a.variables = { ARCH = "a" }
arch.b.variables = { ARCH = 2 }
shadows.plain = {}
shadows.extra.shadows = ["extra"]

[variant.broken]
targets = ["bad"]
out = "elsewhere/{name}"
"#;

fn project() -> Space {
    let space = Space::new(
        "all: common own
        common: ; gcc -o $@ /src/main.c
        own: ; echo $(ARCH) | cat - /src/data > $@
        bad: ; false",
    );
    space.write("src/main.c", "int main(void) { return 0; }\n");
    space.write("src/data", "");
    space.write("extra/data", "extra\n");
    space.write("kbh.toml", PROJECT);
    space
}

#[test]
fn all_variants_build_share_and_survive_one_failure() {
    let space = project();
    let run = space.kbh(&["build", "--all", "-j4", "--summary", "s.json"]).fails(1, &["[broken] make"]);
    let summary: Value = serde_json::from_str(&space.read("s.json")).unwrap();
    let rows = summary["variants"]
        .as_array()
        .unwrap()
        .iter()
        .map(|row| json!([row["name"], row["ok"], row["shared"]]));
    assert_eq!(
        Value::from_iter(rows),
        json!([["a-extra", true, 1], ["a-plain", true, 1], ["b-plain", true, 1], ["broken", false, 0]])
    );
    assert_eq!((&summary["actions"]["executed"], &summary["actions"]["cached"]), (&json!(4), &json!(2)));
    assert!(
        run.stderr.lines().any(|line| line.starts_with("a-plain  ok") && line.ends_with("1 (50%)")),
        "{}",
        run.stderr
    );
    assert_eq!(space.sh("cat kbh-out/*/own"), "a\nextra\na\n2\n");
    assert!(space.exists("elsewhere/broken"));
}

#[test]
fn one_variant_takes_flags_and_answers_queries() {
    let space = project();
    space.write("kbh.toml", format!("\u{feff}{}", PROJECT.replace('\n', " \r\n")));
    space.kbh(&["build", "--variant", "a-extra", "own", "ARCH=given"]).ok();
    assert_eq!(space.read("kbh-out/a-extra/own"), "given\nextra\n");
    assert_eq!(space.kbh(&["query", "actions", "--variant", "a-extra"]).ok().stdout.lines().count(), 1);
    space.kbh(&["build", "--variant", "a-plian"]).fails(2, &["did you mean `a-plain`?"]);
}

#[test]
fn mistakes_in_the_file_name_their_line() {
    let space = project();
    for (from, to, needles) in [
        ("targets", "tragets", ["kbh.toml:13", "did you mean `targets`?"]),
        ("[defaults]", "[default]", ["kbh.toml:2", "did you mean `defaults`?"]),
        ("arch = \"b\"", "arch = \"bb\"", ["kbh.toml:6", "did you mean `b`?"]),
        ("ARCH = 2", "ARCH = []", ["kbh.toml:8", "string or a whole number"]),
        ("variant.broken", "variant.a-plain", ["kbh.toml:7", "two variants are named a-plain"]),
        ("source = \"src\"", "out = \"o\"", ["kbh.toml:7", "the same object tree"]),
    ] {
        space.write("kbh.toml", PROJECT.replace(from, to));
        space.kbh(&["build", "--all"]).fails(2, &needles);
    }
}
