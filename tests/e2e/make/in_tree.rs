//! `kbh make` without `O=`: outputs land in the source tree, and never count as sources.

use crate::support::fixture::{commit_all, portable_kernel};

#[test]
fn outputs_land_beside_the_sources_and_share_with_other_builds() {
    let space = portable_kernel("listing: ; cd $(srctree) && find . -type f | sort > $(CURDIR)/$@");
    space.try_sh("kbh make -C src O=../out defconfig all listing; cp -r src pristine").ok();
    for _ in 0..2 {
        space.try_sh("cd src; kbh make defconfig all listing").fails(0, &[" 0 executed"]);
    }
    space.sh("cmp src/vmlinux out/vmlinux; cmp src/listing out/listing; cmp src/Makefile pristine/Makefile");

    space.append("src/lib/a.c", "int more;\n");
    space.try_sh("cd src; kbh make; kbh query why lib/a.o").ok().says(&["lib/a.c"]);
    assert!(space.read("src/System.map").contains("more"));
    space
        .try_sh("cd src; kbh make modules_install INSTALL_MOD_PATH=../root; kbh install --prefix ../root")
        .ok();
    space.try_sh("cd src; kbh make O=../other defconfig all").fails(0, &[" 0 executed"]);

    space.sh("cp pristine/lib/a.c src/lib; rm src/listing");
    space.try_sh("kbh make -C src mrproper; diff -r src pristine").ok();
}

#[test]
fn links_to_sources_and_copies_of_them_never_take_their_place() {
    let space = portable_kernel(
        "linked: ; mkdir include; ln -s $(srctree)/include/a.h include; cp $(srctree)/main.c .",
    );
    space.try_sh("cp -r src pristine; cd src; kbh make linked; kbh make mrproper; diff -r --no-dereference . ../pristine").ok();
}

#[test]
fn a_question_leaves_a_checkout_untouched() {
    let space = portable_kernel("");
    commit_all(&space, "src");
    assert_eq!(
        space
            .try_sh("cd src; kbh make -s kernelversion; git status --porcelain --ignored; ls -d .kbh || :")
            .ok()
            .stdout,
        "1.0\n"
    );
}

#[test]
fn a_tree_that_plain_make_has_built_is_taken_over_without_litter() {
    let space = portable_kernel("");
    space.sh("cp -r src pristine; cd src; make defconfig; make");
    space.append("src/main.c", "int more;\n");
    assert!(!space.try_sh("cd src; kbh make").fails(0, &["kbh: done"]).stderr.contains("warning"));
    assert!(space.read("src/System.map").contains("more"));
    space.try_sh("cp src/main.c pristine; kbh make -C src mrproper; diff -r src pristine").ok();
}

#[test]
fn an_object_tree_of_plain_makes_is_taken_over_without_litter() {
    let space = portable_kernel("");
    space.sh("make -C src O=../out defconfig; make -C out");
    space.append("src/main.c", "int more;\n");
    assert!(!space.try_sh("kbh make -C out").ok().stderr.contains("warning"));
    assert_eq!(space.sh("grep -c more out/System.map; find out -name '*.saved'"), "1\n");
}
