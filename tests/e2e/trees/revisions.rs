//! `--rev`: the tree of a git commit is the base, with no checkout.

use crate::harness::{NOTHING, Run, Space, repository};
use crate::support::fixture::{commit, commit_all, portable_kernel, series_base, tiny_kernel};

/// Its second commit changes `lib/a.c`.
fn two_commits() -> Space {
    let space = tiny_kernel();
    commit_all(&space, "src");
    commit(&space, "second", "echo 'int second = 2;' >> lib/a.c");
    space
}

/// Returns the name, the size and the times of all in the work tree and the repository.
fn state(space: &Space) -> String {
    space.sh("find src -printf '%p %s %T@ %C@\\n' | sort")
}

#[test]
fn a_commit_has_the_keys_of_its_checkout_and_leaves_the_work_tree_alone() {
    let space = two_commits();
    space.build(&[]);
    space.sh("git clone -q src first; git -C first checkout -q HEAD~; cp -r out second");
    space.sh("cd src; echo '#error staged' > main.c; git add main.c; rm table.txt");
    let before = state(&space);

    let run = space.build(&["--rev", "HEAD"]);
    assert_eq!((run.executed(), run.planned()), (vec![], false));
    space.assert_same("out", "second");
    assert_eq!(space.build(&["--rev", "HEAD~"]).compiled(), ["lib/a.o"]);
    space.assert_matches_make("out", &["-C", "first"], &[]);
    assert_eq!(space.build(&["-C", "first"]).executed(), NOTHING);
    assert_eq!(state(&space), before);
}

#[test]
fn a_bare_repository_a_worktree_and_a_directory_of_a_repository_serve_alike() {
    let space = two_commits();
    space.build(&[]);
    space.sh("git clone -q --bare src bare.git; git -C bare.git worktree add -q --detach ../linked HEAD~
        git init -q --object-format=sha256 outer; mkdir outer/linux; cp -r src/* outer/linux
        git -C outer add .; git -C outer commit -qm all; rm -r outer/linux/*; git -C bare.git tag -am v2 v2");
    for (source, revision) in [("bare.git", "HEAD"), ("linked", "v2"), ("outer/linux", "HEAD")] {
        assert_eq!(space.build(&["-C", source, "--rev", revision, "--replan"]).executed(), NOTHING);
        space.assert_matches_make("out", &[], &[]);
    }
}

#[test]
fn every_kind_of_change_gives_the_tree_of_a_checkout_and_stores_only_that_change() {
    let space = Space::new(
        "all: ; cd /src; find . -name .git -prune -o -printf '%p %y %m %l\\n' | sort > /obj/list; cat `find . -name .git -prune -o -type f -name '*.x' -print | sort` > /obj/text",
    );
    space.sh(
        "cd src; mkdir -p a/b c; echo 1 > a/b/one.x; echo 2 > c/two.x; echo 3 > d; ln -s a e; echo 4 > f.x",
    );
    commit_all(&space, "src");
    space.build(&["--rev", "HEAD"]);
    for script in [
        "echo more >> f.x; chmod +x c/two.x",
        "rm -r a; echo file > a; rm d; mkdir d; echo 5 > d/five.x",
        "rm a e; mkdir -p a/new e; echo 6 > a/new/six.x; echo 7 > e/\"$(printf 'odd\\377')\".x; rm -r c; ln -s d c",
        "git rm -qr .; git checkout -q HEAD~3 .",
    ] {
        commit(&space, "change", script);
        space.build(&["--rev", "HEAD"]);
        space.assert_matches_make("out", &[], &[]);
    }
    assert_eq!(space.sh("ls store/revisions | wc -l; ls store/revisions/*/changed | wc -l"), "1\n6\n");
}

#[test]
fn kbh_toml_names_a_revision_and_shadows_lie_over_it() {
    let space = two_commits();
    space.write("extra/lib/a.c.append", "int extra = 3;\n");
    space.write("kbh.toml", "[variant.old]\nsource = 'src'\nout = 'out'\nrev = 'HEAD~'\nshadows = ['extra']");
    space.kbh(&["build", "--variant", "old"]).ok();
    let symbols = space.read("out/System.map");
    assert!(symbols.contains(" extra\n") && !symbols.contains(" second\n"), "{symbols}");
    space.kbh(&["build", "--variant", "old", "--rev", "HEAD"]).ok();
    assert!(space.read("out/System.map").contains(" second\n"));
}

#[test]
fn later_commands_go_on_from_the_same_commit() {
    let space = two_commits();
    space.build(&["--rev", "HEAD~"]);
    let first = space.sh("git -C src rev-parse HEAD~");
    commit(&space, "third", "echo '#error third' > main.c");
    space.kbh(&["verify", "-o", "out"]).ok();
    space.kbh(&["release", "one", "-o", "out"]).ok();
    assert!(space.sh("cat one/provenance*").contains(first.trim()));
    space.kbh(&["verify", "--release", "one", "-C", "src", "--rev", first.trim()]).ok().says(&["identical"]);
    space.try_build(&[]).fails(1, &["#error third"]);
}

#[test]
fn an_error_names_the_file_as_the_checkout_has_it() {
    let space = two_commits();
    commit(&space, "broken", "echo '#error here' >> lib/a.c");
    let run = space.try_build(&["--rev", "HEAD"]).fails(1, &["src/lib/a.c:6:2: error: #error here"]);
    assert!(!run.stderr.contains("revisions"), "{}", run.stderr);
}

#[test]
fn a_collected_revision_is_written_again() {
    let space = two_commits();
    space.build(&["--rev", "HEAD"]);
    space.sh("find store -exec touch -h -d '2 days ago' {} +");
    space.kbh(&["store", "gc", "--max-size", "0"]).ok();
    assert_eq!(space.sh("ls store/revisions"), "");
    space.build(&["--rev", "HEAD"]);
    space.assert_matches_make("out", &[], &[]);
}

#[test]
fn kbh_make_takes_a_revision_only_with_an_object_tree() {
    let space = portable_kernel("");
    commit_all(&space, "src");
    space.sh("git clone -q --bare src bare.git");
    space.try_sh("kbh make -C bare.git --rev HEAD O=$PWD/out defconfig all; test -s out/vmlinux").ok();
    space.try_sh("kbh make -C src --rev HEAD defconfig").fails(2, &["--rev needs an object tree", "O=DIR"]);
    assert_eq!(space.sh("git -C src status --porcelain"), "");
}

#[test]
fn the_manuals_bisection_finds_the_commit_that_broke_the_build() {
    let space = series_base();
    for (subject, script) in
        [("one", "true"), ("culprit", "echo '#error' >> main.c"), ("three", "true"), ("four", "true")]
    {
        commit(&space, subject, script);
    }
    space.write("src/kbh.toml", "[variant.arm64]\nconfig = ['../base.config']");
    let manual = std::fs::read_to_string(repository("docs/series.md")).unwrap();
    let commands =
        Vec::from_iter(manual.lines().filter(|line| line.starts_with("git bisect ")).take(3)).join("\n");
    let culprit = space.sh("git -C src tag v6.12 base; git -C src rev-parse HEAD~2");
    space
        .try_sh(&format!("cd src\n{commands}"))
        .ok()
        .says(&[&format!("{} is the first bad commit", culprit.trim())]);
}

#[test]
fn a_hook_does_not_redirect_git_to_its_own_repository() {
    let space = two_commits();
    space.sh("git init -q other");
    let mut build = space.build_command(&["--rev", "HEAD"]);
    Run::of(build.env("GIT_DIR", space.path("other/.git")).output().unwrap()).ok();
    space.assert_matches_make("out", &[], &[]);
}

#[test]
fn what_a_checkout_would_convert_is_warned_of() {
    let space = two_commits();
    commit(&space, "attributes", "echo '*.txt eol=crlf' > lib/.gitattributes");
    space.build(&["--rev", "HEAD"]).fails(0, &["warning: lib/.gitattributes has the attribute eol=crlf"]);
}

#[test]
fn a_revision_that_cannot_be_had_gets_cause_and_remedy() {
    let space = two_commits();
    space.try_build(&["--rev", "nowhere"]).fails(2, &["git cannot find \"nowhere\"", "check the spelling"]);
    space.try_build(&["--rev=--output=stolen"]).fails(2, &["no revision begins with a dash"]);
    space.try_build(&["--rev", "HEAD:main.c"]).fails(2, &["git cannot find"]);
    space.sh("cp -r src plain; rm -rf plain/.git; id=$(git -C src rev-parse HEAD:lib/a.c | sed 's|..|&/|'); rm -f src/.git/objects/$id");
    space.try_build(&["-C", "plain", "--rev", "HEAD"]).fails(2, &["is not in a git repository", "-C DIR"]);
    space.try_build(&["--rev", "HEAD"]).fails(2, &["git cannot read the object", "git fsck"]);
}

#[test]
fn a_partial_clone_gets_a_commits_files_in_one_fetch() {
    let space = Space::new("a: ; cat /src/part* > $@");
    space.sh("cd src; seq 20 | split -l 1 - part");
    commit_all(&space, "src");
    space.sh("git -C src config uploadpack.allowFilter true");
    space.sh("git clone -q --filter=blob:none --no-checkout file://$PWD/src partial");
    space.try_sh("GIT_TRACE=$PWD/trace kbh build -C partial --rev HEAD -o out").ok();
    assert_eq!(space.read("trace").matches("built-in: git upload-pack").count(), 1);
}
