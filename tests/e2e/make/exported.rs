//! Kbuild's variables in the user's environment.

use crate::support::fixture::portable_kernel;

#[test]
fn exported_variables_count_like_words_and_words_outrank_them() {
    let space = portable_kernel("");
    let arch =
        |command: &str| (space.try_sh(command).ok().stderr, space.sh("sed -n s/CONFIG_ARCH=//p out/.config"));
    let (said, found) = arch(
        "ARCH=arm64 KCFLAGS=-O1 CC=false INSTALL_MOD_PATH=/x kbh build -C src -o out --config defconfig",
    );
    assert!(
        said.starts_with("kbh: from the environment: ARCH, KCFLAGS\n") && found == "\"arm64\"\n",
        "{said}"
    );
    space
        .try_sh("kbh build -C src -o words --config defconfig ARCH=arm64 KCFLAGS=-O1")
        .fails(0, &[" 0 executed"]);
    assert_eq!(arch("ARCH=arm64 kbh make -C out defconfig ARCH=riscv").1, "\"riscv\"\n");

    let (said, found) = arch("ARCH=arm64 kbh build -C src -o out --config defconfig --pure");
    assert!(said.contains("warning: --pure ignores the exported ARCH") && found == "\"\"\n", "{said}");
    space.write("kbh.toml", "[variant.one]\nsource = 'src'\nout = 'out'\nconfig = ['defconfig']\n");
    let (said, found) = arch("ARCH=arm64 kbh build --all");
    assert!(said.contains("variant of kbh.toml ignores the exported ARCH") && found == "\"\"\n", "{said}");
}

#[test]
fn kbuild_output_names_the_object_tree_for_every_command() {
    let space = portable_kernel("");
    space.try_sh("export KBUILD_OUTPUT=$PWD/mine; kbh make -C src defconfig; kbh build -C src; kbh query why vmlinux").ok();
    space.try_sh("KBUILD_OUTPUT=unused kbh build -C src -o mine").ok();
    assert!(space.exists("mine/vmlinux") && !space.exists("unused") && !space.exists("src/.kbh"));
}

#[test]
fn an_exported_place_for_modules_is_never_passed_over() {
    let space = portable_kernel("");
    space.build(&["--config", "defconfig"]);
    space.try_sh("INSTALL_MOD_PATH=$PWD/root kbh build -o out modules_install").ok();
    assert!(space.exists("root/lib/modules/1.0/modules.dep"));
    // With a kernel that does not build, this machine is safe even if a refusal should fail.
    space.append("src/main.c", "does not compile");
    for command in [
        "build -o out --pure modules_install",
        "make -C out --pure modules_install",
        "install -o out --prefix /",
    ] {
        space
            .try_sh(&format!("INSTALL_MOD_PATH=$PWD/root kbh {command}"))
            .fails(2, &["although INSTALL_MOD_PATH is exported"]);
    }
}
