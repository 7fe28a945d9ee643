//! Patches as shadows.

use crate::harness::Space;

fn tree() -> Space {
    let space = Space::new("all: ; cd /src && grep -r . dir | sort > /obj/all");
    space.write("src/dir/a", "1\n2\n3\n");
    space.write("src/dir/b", "b\n");
    space
}

#[test]
fn a_series_from_git_applies_in_order() {
    let space = tree();
    space.sh("cp -r src repo; cd repo; git init -q; git config user.name test; git config user.email test@example.com
        git add .; git commit -qm base
        sed -i s/2/two/ dir/a; echo new > dir/c; git add .; git commit -qm first
        sed -i s/two/zwei/ dir/a; git mv dir/b dir/d; git rm -q dir/c; chmod +x dir/a
        printf '\\0\\1' > blob; git add .; git commit -qm second
        git format-patch -q -2 -o ../patches; rm -rf .git
        cd ../patches; { echo '# in order'; ls *.patch; } | sed 's/$/\\r/' > series");
    space.build(&["--shadow", "patches"]);
    assert_eq!(space.read("out/all"), "dir/a:1\ndir/a:3\ndir/a:zwei\ndir/d:b\n");
    space.kbh(&["flatten", "-C", "src", "--shadow", "patches", "flat"]).ok();
    space.assert_same("flat", "repo");
}

#[test]
fn plain_diffs_apply_with_or_without_a_prefix_and_over_extensions() {
    let space = tree();
    space.write("low/dir/a.append", "4\n");
    space.sh("cp -r src old; echo 4 >> old/dir/a; cp -r old new; sed -i s/4/four/ new/dir/a; rm new/dir/b; echo c > new/dir/c
        diff -urN old new > tree.patch || true
        cd new; cp dir/c dir/c.orig; echo C > dir/c; diff -u dir/c.orig dir/c > ../file.patch || true");
    space.build(&["--shadow", "low", "--shadow", "tree.patch", "--shadow", "file.patch"]);
    assert_eq!(space.read("out/all"), "dir/a:1\ndir/a:2\ndir/a:3\ndir/a:four\ndir/c:C\n");
}

#[test]
fn a_patch_that_does_not_fit_names_itself_the_file_and_the_line() {
    let space = tree();
    for (patch, needle) in [
        ("--- a/dir/a\n+++ b/dir/a\n@@ -2,2 +2,2 @@\n-other\n+x\n 3\n", "hunk 1 does not match dir/a:2"),
        ("--- a/dir/z\n+++ b/dir/z\n@@ -1 +1 @@\n-a\n+b\n", "no lower tree holds"),
        ("--- /dev/null\n+++ b/dir/a\n@@ -0,0 +1 @@\n+b\n", "holds it already"),
        ("--- /dev/null\n+++ b/../../x\n@@ -0,0 +1 @@\n+b\n", "not inside the tree"),
        ("just a note\n", "is not a patch"),
        ("--- a/dir/a\n+++ b/dir/a\n@@ -1,3 +1,3 @@\n one\n-2\n+x\n 3\n", "applies with --fuzz 1"),
        ("--- a/dir/a\n+++ b/dir/a\n@@ -1,2 +1,3 @@\n 1\n+2\n 3\n", "has these changes already"),
        ("--- a/dir/a\n+++ b/dir/a\n@@ -1 +1 @@\n-1\n+x\n+y\n", "my.patch:6 is not valid"),
        (
            "--- a/dir/a\n+++ b/dir/a\n@@ -1 +1 @@\n-1\n+x\nnote\n@@ -3 +3 @@\n-3\n+y\n",
            "my.patch:7 is not valid",
        ),
        (
            "*** a/dir/a\n--- b/dir/a\n***************\n*** 1 ****\n! 1\n--- 1 ----\n! x\n",
            "not a unified diff",
        ),
        ("diff --git a/dir/b b/dir/b\nindex 1..2\nBinary files a/dir/b and b/dir/b differ\n", "--binary"),
        (
            "diff --git a/b b/b\nnew file mode 100644\nGIT binary patch\nliteral 1\nIcmZPo00031\n\nliteral 0\nHcmV?d00001\n\n",
            "damaged or cut short",
        ),
        ("--- a/dir/a\n+++ /dev/null\n@@ -1 +0,0 @@\n-1\n", "holds more than the patch shows"),
    ] {
        space.write("my.patch", patch);
        space.try_build(&["--shadow", "my.patch"]).fails(2, &["my.patch", needle]);
    }
}

#[test]
fn a_directory_of_patches_needs_no_series_and_a_series_may_have_options() {
    let space = tree();
    let change = |names: &str, from: &str, to: &str| {
        format!("--- {names}\n+++ {names}\n@@ -1 +1 @@\n-{from}\n+{to}\n")
    };
    space.write("queue/0000-cover-letter.patch", "Subject: [PATCH 0/2]\n\n dir/b | 2 +-\n");
    space.write("queue/0001-first.patch", change("a/dir/b", "b", "one"));
    space.write("queue/0002-second.diff", change("a/dir/b", "one", "two"));
    space.sh("gzip queue/0002-second.diff");
    space.build(&["--shadow", "queue"]);
    assert!(space.read("out/all").ends_with("dir/b:two\n"));
    space.write("queue/Makefile.append", "");
    space
        .build(&["--shadow", "queue"])
        .fails(0, &["warning: queue/0000-cover-letter.patch, like 2 more, is not applied"]);

    space.write("queue/sub/with space", change("x/y/dir/b", "three", "two"));
    space.write("queue/empty", "");
    space.write(
        "queue/series",
        "0001-first.patch\t-p 1\t#why\n\n  0002-second.diff.gz\nempty\nsub/with space -R -p2\n",
    );
    space.build(&["--shadow", "queue"]);
    assert!(space.read("out/all").ends_with("dir/b:three\n"));
    space.write("queue/series", "# in order\r0001-first.patch\r");
    space.try_build(&["--shadow", "queue"]).fails(2, &["queue/series", "a carriage return alone"]);
    space.write("queue/series", "empty -x\n");
    space.try_build(&["--shadow", "queue"]).fails(2, &["queue/series:1 has an option"]);
}

#[test]
fn git_and_plain_sections_mix_and_copies_read_the_file_as_it_was() {
    let space = tree();
    space.write(
        "my.patch",
        "diff --git a/dir/a b/dir/a\n--- a/dir/a\n+++ b/dir/a\n@@ -1 +1 @@\n-1\n+one\n\
         diff --git a/dir/a b/dir/c d\nsimilarity index 100%\ncopy from dir/a\ncopy to dir/c d\n\
         --- old/dir/b\n+++ new/dir/b\n@@ -1 +1 @@\n-b\n+B\n",
    );
    space.kbh(&["flatten", "-C", "src", "--shadow", "my.patch", "flat"]).ok();
    assert_eq!(space.sh("cd flat/dir; head -qn 1 *"), "one\nB\n1\n");
}

#[test]
fn fuzz_is_asked_for_and_is_remembered() {
    let space = tree();
    space.write("my.patch", "--- a/dir/a\n+++ b/dir/a\n@@ -1,3 +1,3 @@\n one\n-2\n+x\n 3");
    space.build(&["--shadow", "my.patch", "--fuzz", "1"]);
    assert!(space.read("out/all").starts_with("dir/a:1\ndir/a:3\ndir/a:x\n"));
    space.kbh(&["verify", "-o", "out"]).ok();
}
