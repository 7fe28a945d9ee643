//! `kbh query why` and `diff`: from a difference back to its root.

use serde_json::json;

use crate::harness::{Space, column};
use crate::support::fixture::tiny_kernel;

#[track_caller]
fn roots(space: &Space, target: &str) -> Vec<String> {
    let root = format!("{}/", space.path("").display()).replace("//", "/");
    column(&space.query(&["why", target])["roots"], "text")
        .iter()
        .map(|text| text.replace(&root, ""))
        .collect()
}

#[test]
fn each_kind_of_change_is_found_at_the_root() {
    let space = tiny_kernel();
    space.build(&[]);
    assert_eq!(space.query(&["why", "main.o"])["roots"][0]["cause"], "new");

    space.write("src/table.txt", "FIRST = 2\n");
    space.build(&[]);
    assert_eq!(roots(&space, "vmlinux"), ["table.txt changed (src/table.txt)"]);
    assert_eq!(
        space.query(&["why", "vmlinux"])["roots"][0]["through"],
        json!(["table.h", "main.o", "vmlinux"])
    );
    assert!(roots(&space, "lib/a.o").is_empty());

    space.append("out/.config", "CONFIG_A=y\nCONFIG_UNUSED=y\n");
    space.build(&[]);
    assert_eq!(roots(&space, "vmlinux"), ["CONFIG_A went from n to y"]);

    space.write("mine/first/a.h", "#define A 2\n");
    space.build(&["--shadow", "mine"]);
    assert_eq!(roots(&space, "vmlinux"), ["first now exists (mine/first)"]);
    space.sh("mv mine/first/a.h mine/first/other.h");
    space.build(&["--shadow", "mine"]);
    assert_eq!(roots(&space, "lib/a.o"), ["first/a.h no longer exists"]);
    space.write("mine/first/a.h", "#define A 3\n");
    space.build(&["--shadow", "mine"]);
    assert_eq!(roots(&space, "lib/a.o"), ["first/a.h now exists (mine/first/a.h)"]);

    space.build(&["--shadow", "mine", "KCFLAGS=-g"]);
    assert_eq!(roots(&space, "vmlinux"), ["the command gained -g"]);
    let text = space.kbh(&["query", "-o", "out", "why", "lib/a.o"]).ok().stdout;
    assert!(text.contains("the variable KCFLAGS went from unset to \"-g\""), "{text}");
}

#[test]
fn a_new_action_is_put_down_to_the_symbol_that_selects_it() {
    let space = tiny_kernel();
    space.build(&[]);
    space.append("out/.config", "CONFIG_B=y\n");
    space.build(&[]);
    let why = space.query(&["why", "built-in.a"]);
    assert_eq!(why["roots"][0]["added"], json!(["lib/b.o"]));
    assert_eq!(why["plan"], json!([{"cause": "symbol", "name": "CONFIG_B", "from": "n", "to": "y"}]));
    assert_eq!(space.query(&["why", "lib/b.o"])["plan"], why["plan"]);
}

#[test]
fn what_came_before_outlasts_a_failure_a_single_target_and_the_object_tree() {
    let space = tiny_kernel();
    space.build(&[]);
    space.write("src/lib/a.c", "broken");
    for expected in
        ["lib/a.c changed (src/lib/a.c)", "it failed the time before, and a failure is never stored"]
    {
        space.try_build(&[]).fails(1, &[]);
        assert_eq!(roots(&space, "lib/a.o"), [expected]);
    }
    space.kbh(&["query", "-o", "out", "why", "vmlinux"]).fails(2, &["did not come to it"]);
    space.write("src/lib/a.c", "int mended;");
    space.build(&["main.o"]);
    space.build(&[]);
    assert_eq!(roots(&space, "vmlinux"), ["lib/a.c changed (src/lib/a.c)"]);

    space.sh("cp out/.config kept; rm -r out; echo 'int more;' >> src/main.c");
    space.build(&["--config", "kept"]);
    assert_eq!(roots(&space, "vmlinux"), ["main.c changed (src/main.c)"]);
}

#[test]
fn a_chain_passes_through_what_a_script_writes_between_its_tools() {
    let space =
        Space::new("export LD = ld\nout.o: in.o ; +sh /src/link-vmlinux.sh\nin.o: in.s ; as -o $@ $<");
    let script =
        "$LD -r -o first.o in.o; nm first.o | sed 's/.* \\(.*\\)/x\\1 = 1;/' > names; $LD -r -o out.o names";
    space.write("src/link-vmlinux.sh", script);
    for source in ["a:\n", "b:\n"] {
        space.write("src/in.s", source);
        space.build(&[]);
    }
    assert_eq!(space.query(&["why", "out.o"])["roots"][0]["through"], json!(["in.o", "first.o", "out.o"]));
}

#[test]
fn diff_names_where_two_variants_part() {
    let space = tiny_kernel();
    space.write("one.config", "CONFIG_DRIVER=m\n");
    space.write("two.config", "CONFIG_A=y\nCONFIG_B=y\n");
    let variant = |name| format!("[variant.{name}]\nconfig = ['{name}.config']\n");
    space.write("kbh.toml", format!("defaults.source = 'src'\n{}{}", variant("one"), variant("two")));
    space.kbh(&["build", "--all"]).ok();
    let diff = space.query(&["diff", "one", "kbh-out/two"]);
    let symbol = diff["partings"].as_array().unwrap().iter().find(|parting| parting["name"] == "CONFIG_A");
    assert_eq!(symbol.unwrap()["first"]["target"], "include/generated/autoconf.h");
    assert_eq!(symbol.unwrap()["actions"], 4, "the header, a.o, the archive and the link");
    assert_eq!(diff["alike"], 0);
    assert!(column(&diff["only_first"], "target").contains(&"driver.ko"));
    assert_eq!(column(&diff["only_second"], "target"), ["lib/b.o"]);
    let same = space.kbh(&["query", "diff", "one", "one"]).ok().stdout;
    assert!(same.ends_with(" shared, 0 differ, 0 only in one, 0 only in one\n"), "{same}");
}

#[test]
fn the_name_of_a_temporary_file_leaves_no_difference_unexplained() {
    let space = Space::new("all: ; rm $$(mktemp -p .); touch $@\nbad: ; rm $$(mktemp -p .); false\n");
    for _ in 0..2 {
        space.try_build(&["bad"]).fails(1, &["bad"]);
    }
    assert_eq!(column(&space.query(&["why", "bad"])["roots"], "cause"), ["failed"]);

    let build = |out, store| space.build(&["-o", out, "--store", store]);
    build("one", "store-one");
    build("two", "store-two");
    let diff = space.query(&["diff", "one", "two"]);
    assert_eq!([&diff["differing"], &diff["alike"], &diff["partings"]], [&json!(1), &json!(1), &json!([])]);
    assert!(space.kbh(&["query", "diff", "one", "two"]).ok().stdout.contains("a temporary file's name"));
    assert_eq!(build("three", "store-one").count("executed"), 0);
}
