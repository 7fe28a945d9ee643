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
    ] {
        space.write("my.patch", patch);
        space.try_build(&["--shadow", "my.patch"]).fails(2, &["my.patch", needle]);
    }
}
