//! `kbh release`, `kbh verify --release` and `--stamp`.

use serde_json::{Value, json};

use crate::harness::{Run, Space, column};
use crate::support::fixture::{tiny_kernel, tiny_kernel_with};

const FILES: &str = ".config SHA256SUMS System.map modules.tar provenance.intoto.json vmlinux";

fn verify(space: &Space, more: &[&str]) -> Run {
    space.kbh(&[&["verify", "--release", "one", "-C", "copy"], more].concat())
}

#[test]
fn a_release_has_its_files_their_sums_and_slsa_provenance() {
    let space = tiny_kernel();
    space.build(&["KCFLAGS=-DX=100%"]);
    space.kbh(&["release", "one", "-o", "out"]).ok();
    assert_eq!(space.sh("cd one; sha256sum --quiet -c SHA256SUMS; LC_ALL=C ls -A | xargs").trim(), FILES);
    space.sh("cmp one/vmlinux out/vmlinux; tar xOf one/modules.tar lib/modules/1.0-tiny/kernel/driver.ko | cmp - out/driver.ko");
    let listing = space.sh("TZ=UTC tar tvf one/modules.tar");
    assert!(
        listing.lines().all(|line| line.contains(" 0/0 ") && line.contains("1970-01-01 00:00"))
            && !listing.contains("build")
    );

    let statement: Value = serde_json::from_str(&space.read("one/provenance.intoto.json")).unwrap();
    assert_eq!(statement["_type"], "https://in-toto.io/Statement/v1");
    assert_eq!(statement["predicateType"], "https://slsa.dev/provenance/v1");
    assert_eq!(column(&statement["subject"], "name"), [".config", "System.map", "modules.tar", "vmlinux"]);
    let definition = &statement["predicate"]["buildDefinition"];
    assert!(
        definition["buildType"].is_string()
            && statement["predicate"]["runDetails"]["builder"]["id"].is_string()
    );
    assert_eq!(definition["externalParameters"]["variables"], json!(["KCFLAGS=-DX=100%25"]));
    for (name, file) in [("/src/include/a.h", "src/include/a.h"), ("/usr/bin/make", "/usr/bin/make")] {
        let described =
            json!({ "name": name, "digest": { "sha256": space.sh(&format!("sha256sum {file}"))[..64] } });
        assert!(definition["resolvedDependencies"].as_array().unwrap().contains(&described), "{name}");
    }

    space.kbh(&["release", "one", "-o", "out"]).fails(2, &["not an empty directory"]);
    space.append("src/main.c", "\n");
    space.kbh(&["release", "two", "-o", "out"]).fails(2, &["out of date"]);
    assert!(!space.exists("two"));
}

#[test]
fn two_users_release_the_same_bytes_with_debug_information() {
    let space = tiny_kernel();
    space.sh("mkdir -p a b/deep; cp out/.config src/my.config; cp -r src a/linux; cp -r src b/deep/tree");
    for (user, directory, setting, source) in [
        (65534, "a", "umask 077; TZ=Asia/Tokyo", "-j1 -C linux"),
        (65533, "b", "umask 002; TZ=UTC", "-j4 -C deep/tree"),
    ] {
        let script =
            format!("{setting} ./kbh release made {source} --config $(find . -name my.config) KCFLAGS=-g");
        Run::of(space.as_user(user, directory, &script).output().unwrap()).ok();
    }
    space.sh("readelf -S a/made/vmlinux | grep -q debug_info");
    space.assert_same("a/made", "b/made");
}

#[test]
fn someone_else_gets_identical_or_the_input_that_differs() {
    let space = tiny_kernel();
    space.kbh(&["release", "one", "-C", "src", "-o", "out", "KCFLAGS=-g"]).ok();
    space.sh("cp -r src copy; rm -r store out src");
    assert_eq!(verify(&space, &[]).ok().stdout, "identical\n");
    assert!(!space.exists("store") && !space.exists("kbh-out"));

    space.write("copy/driver.c", "int driver = 1;\n");
    let changed =
        ["copy/driver.c differs", "modules.tar differs in lib/modules/1.0-tiny/kernel/driver.ko in .data"];
    verify(&space, &[]).fails(1, &[]).says(&changed);
    space.sh("rm copy/include/a.h");
    verify(&space, &[])
        .fails(1, &[])
        .says(&["include/a.h was read by the release's build, and is missing", "rebuild failed"]);

    space.append("one/vmlinux", "x");
    verify(&space, &[]).fails(1, &[]).says(&["vmlinux is not the file that the provenance describes"]);
    space.write("one/provenance.intoto.json", "{}");
    verify(&space, &[]).fails(2, &["not an in-toto statement"]);
}

#[test]
fn a_release_cannot_name_the_verifiers_files() {
    let space = tiny_kernel();
    space.kbh(&["release", "one", "-C", "src", "-o", "out", "X=1"]).ok();
    space.sh("cp -r src copy; cd one; sed -i 's|X=1|KBH_SECRET=/etc/passwd|' *.json
         sha256sum .config System.map modules.tar *.json vmlinux > SHA256SUMS");
    verify(&space, &[]).fails(2, &["names files outside the build"]);
}

#[test]
fn a_tool_that_one_machine_lacks_is_named_with_the_symbols() {
    let space = tiny_kernel_with(
        "PROBE = $(shell kbh-test-pahole 2> /dev/null || echo 0)
        olddefconfig: ; sed -i /PAHOLE/d .config; echo CONFIG_PAHOLE_VERSION=$(PROBE) >> .config
        vmlinux: | $(PROBE)
        0 124: ;",
    );
    space.script("tools/bin/kbh-test-pahole", "echo 124");
    space.sh("cp -r src copy; cp out/.config my.config");
    space.kbh(&["release", "one", "-C", "src", "--config", "my.config", "--tools", "tools"]).ok();
    let lines = [
        "bin/kbh-test-pahole was read by the release's build",
        "CONFIG_PAHOLE_VERSION is 124 in the release, and 0 here",
    ];
    verify(&space, &[]).fails(1, &[]).says(&lines);
    verify(&space, &["--tools", "tools"]).ok();
}

#[test]
fn a_stamp_reaches_the_version_and_nothing_else() {
    let space =
        tiny_kernel_with("all: version\nversion: ; echo '1.0$(LOCALVERSION) $(KBUILD_BUILD_TIMESTAMP)' > $@");
    space.try_build(&["--stamp"]).fails(2, &["no git revision"]);
    let commit = |date: &str| {
        let git = "git -c user.name=kbh -c user.email=kbh@localhost -c commit.gpgsign=false";
        space.sh(&format!("cd src; git init -q; git add .; GIT_COMMITTER_DATE='{date} +0900' {git} commit -q --allow-empty -m x; git rev-parse HEAD"))
    };
    commit("1600000000");
    space.build(&["--stamp"]);
    let revision = commit("1700000000");
    assert_eq!(space.build(&["--stamp"]).executed(), ["version"]);
    let stamped = format!("1.0-g{revision:.12} Tue Nov 14 22:13:20 UTC 2023\n");
    assert_eq!(space.read("out/version"), stamped);
    // A hook of another repository's worktree runs with these.
    let variables =
        "GIT_DIR=$PWD/other/.git GIT_COMMON_DIR=$PWD/other/.git GIT_INDEX_FILE=$PWD/other/.git/index";
    space.try_sh(&format!("git init -q other; {variables} kbh build -C src -o out --stamp")).ok();
    assert_eq!(space.read("out/version"), stamped);

    space.kbh(&["release", "one", "-o", "out"]).ok();
    space.sh("cp -r src copy; rm -rf copy/.git");
    verify(&space, &[]).ok();
    space.append("src/main.c", "\n");
    space.build(&["--stamp", "LOCALVERSION=-mine"]);
    assert!(space.read("out/version").starts_with(&format!("1.0-mine-g{revision:.12}-dirty ")));
}
