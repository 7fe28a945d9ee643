//! Where a result came from: nobody signs a stranger's, and a release says whose word it rests on.

use serde_json::Value;

use crate::harness::{NOTHING, Space};
use crate::share::sharing::{build_as, directory_url};
use crate::support::fixture::tiny_kernel;

#[test]
fn a_strangers_result_is_never_signed() {
    let space = Space::new("all: x y\nx: ; date +%N > $@\ny: data ; cp $< $@");
    space.write("src/data", "1");
    space.kbh(&["key", "generate", "ci.key"]).ok();
    let url = directory_url(&space);
    let (cache, signing) = (["--remote-cache", &url], ["--remote-cache", &url, "--signing-key", "ci.key"]);
    build_as(&space, "stranger", &[&cache[..], &["--upload"]].concat());
    let trusting = [&cache[..], &["--trusted-key", "ci.key.pub"]].concat();
    let push = || space.kbh(&[&["store", "push", "-o", "out"], &signing[..]].concat()).ok();

    // The stranger's graph is used as it is, then replayed, and then planned again.
    for (data, more) in [("1", "-k"), ("2", "-k"), ("3", "--replan")] {
        space.write("src/data", data);
        space.build(&[&cache[..], &[more]].concat());
        assert_eq!(space.read("out/x"), space.read("stranger/x"));
        push().says(&["0 graphs", "not signed: "]);
        let executed = build_as(&space, "dev", &trusting).executed().join(" ");
        assert_eq!(executed, if data == "1" { "x y" } else { "x" });
    }

    // With its key, the same store passes over what it has fetched unsigned.
    assert_eq!(space.build(&signing).executed(), ["x"]);
    push().says(&["1 graph:"]);
    assert_eq!(build_as(&space, "dev", &trusting).executed(), NOTHING);
    assert_ne!(space.read("dev/x"), space.read("stranger/x"));
    // What came signed may be signed again.
    space
        .kbh(&[&["store", "push", "-o", "dev", "--store", "dev.store"], &signing[..]].concat())
        .ok()
        .says(&["1 graph:"]);
}

#[test]
fn a_release_has_another_builder_for_each_mode() {
    let space = tiny_kernel();
    let url = directory_url(&space);
    space.kbh(&["key", "generate"]).ok();
    for (who, more, builder) in [
        ("ci", &["--upload", "--signing-key", "kbh.key"][..], "urn:kbh:builder"),
        ("careful", &["--trusted-key", "kbh.key.pub"], "urn:kbh:builder:signed-cache"),
        ("careless", &[], "urn:kbh:builder:unsigned-cache"),
    ] {
        build_as(&space, who, &[&["--remote-cache", &url], more].concat());
        let directory = format!("{who}.release");
        let run = space.kbh(&["release", &directory, "-o", who]).ok();
        assert_eq!(run.stderr.contains("signatures nobody checked"), who == "careless");
        let statement: Value =
            serde_json::from_str(&space.read(&format!("{directory}/provenance.intoto.json"))).unwrap();
        assert_eq!(statement["predicate"]["runDetails"]["builder"]["id"], builder);
    }
    space
        .kbh(&["verify", "--release", "careless.release", "-C", "src"])
        .fails(0, &["builder:unsigned-cache"]);
}
