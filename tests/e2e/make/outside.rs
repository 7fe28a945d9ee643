//! Files outside the trees that a configuration, a variable or `--input` names.

use crate::harness::{NOTHING, Space};
use crate::support::fixture::portable_kernel;

const RULES: &str = r#"
    initramfs: ; cd $(CONFIG_INITRAMFS_SOURCE) && find . -type f -printf '%p %m ' -exec cat {} + > $(CURDIR)/$@
    listed: ; cat $$(awk '{ print $$3 }' $(CONFIG_INITRAMFS_SOURCE)) > $@
    seeded: ; cat $(KCONFIG_ALLCONFIG) > $@
    vandal: ; echo changed > $(KCONFIG_ALLCONFIG)"#;

/// A space with a second directory outside `/tmp`, which the sandbox treats apart.
fn with_home() -> (Space, tempfile::TempDir) {
    (portable_kernel(RULES), tempfile::tempdir_in("/var/tmp").unwrap())
}

#[test]
fn a_directory_that_the_configuration_names_is_traced_like_any_input() {
    let (space, home) = with_home();
    let [in_tmp, elsewhere] =
        [space.path("root"), home.path().join("root")].map(|path| path.display().to_string());
    for (named, host) in
        [(&*in_tmp, &*in_tmp), (&elsewhere, &elsewhere), ("../beside", "beside"), ("inside", "out/inside")]
    {
        space.write("out/.config", format!("CONFIG_INITRAMFS_SOURCE=\"{named}\"\n"));
        space.sh(&format!("mkdir {host}; echo one > {host}/init; chmod 644 {host}/init"));
        space.build(&["initramfs"]);
        assert_eq!(space.build(&["initramfs"]).executed(), NOTHING, "{named}");
        for (change, expected) in
            [("echo two > init", "./init 644 two\n"), ("chmod 600 init", "./init 600 two\n")]
        {
            space.sh(&format!("cd {host}; {change}"));
            space.build(&["initramfs"]);
            assert_eq!(space.read("out/initramfs"), expected, "{named}");
        }
        space.kbh(&["clean", "-o", "out"]).ok();
        assert_eq!(space.read(&format!("{host}/init")), "two\n");
    }
}

#[test]
fn the_files_of_an_initramfs_list_and_of_a_variable_are_shown_read_only() {
    let (space, home) = with_home();
    let file = home.path().join("seed");
    space.write(&file, "seed\n");
    space.write("list", format!("file /init {} 755 0 0\n", file.display()));
    space.write("out/.config", format!("CONFIG_INITRAMFS_SOURCE=\"{}\"\n", space.path("list").display()));
    let variable = format!("KCONFIG_ALLCONFIG={}", file.display());
    space.build(&["listed"]);
    space.build(&["seeded", &variable]);
    space.try_build(&["vandal", &variable]).fails(1, &["Read-only"]);
    assert_eq!(space.sh(&format!("cat out/listed out/seeded {}", file.display())), "seed\nseed\nseed\n");
}

#[test]
fn a_file_that_nothing_names_is_asked_for_and_then_given() {
    let (space, home) = with_home();
    space.build(&["--config", "defconfig"]);
    for file in [space.path("own/extra.h"), home.path().join("extra.h")] {
        space.write(&file, "int extra;\n");
        let file = file.to_str().unwrap();
        space.write("src/main.c", format!("#include \"{file}\"\n"));
        space.try_build(&[]).fails(1, &[&format!("looked for {file}"), &format!("--input {file}")]);
        space.build(&["--input", file]);
        // A command that gets on without the file must notice when it comes, and when it goes.
        space.write("src/main.c", format!("#if __has_include(\"{file}\")\nint seen;\n#endif\n"));
        for input in [&[][..], &["--input", file], &[]] {
            space.build(input);
            assert_eq!(space.read("out/System.map").contains("seen"), !input.is_empty());
        }
    }
    space.try_build(&["--input", "missing"]).fails(2, &["cannot read", "missing"]);
    space.try_build(&["--input", "/proc"]).fails(2, &["/proc cannot be an input"]);
}

#[test]
fn kconfig_config_is_read_and_written_in_place_of_the_object_trees() {
    let space = portable_kernel("");
    space.write("mine.config", "CONFIG_B=y\nCONFIG_A=y\n");
    space.try_sh("kbh build -C src -o out olddefconfig KCONFIG_CONFIG=$PWD/mine.config").ok();
    assert_eq!(
        space.sh("cat mine.config mine.config.old | xargs"),
        "CONFIG_A=y CONFIG_B=y CONFIG_B=y CONFIG_A=y\n"
    );
    space.try_sh("KCONFIG_CONFIG=../mine.config kbh make -C src O=../out extra.config all; kbh install -o out --prefix root").ok();
    space.sh("grep -q EXTRA mine.config; grep -q EXTRA out/include/generated/autoconf.h; cmp mine.config root/boot/config-1.0");
    assert!(!space.exists("out/.config"));
}

#[test]
fn localmodconfig_reads_the_list_of_loaded_modules() {
    let space = portable_kernel("");
    space.write("loaded", "Module Size Used by\ncrc16 1 0\n");
    space.try_sh("kbh make -C src O=../out defconfig localmodconfig LSMOD=$PWD/loaded").ok();
    assert!(space.read("out/.config").ends_with("CONFIG_crc16=m\n"));
    let run = space.try_sh("kbh make -C src O=../host defconfig localmodconfig");
    match std::fs::read_to_string("/proc/modules") {
        Ok(list) => assert_eq!(
            (run.code, space.read("host/.config").matches("=m").count()),
            (Some(0), list.lines().count())
        ),
        Err(_) => drop(run.fails(2, &["LSMOD=FILE"])),
    }
}

#[test]
fn a_private_key_among_the_inputs_is_a_secret_whatever_its_name() {
    let space = portable_kernel("signed: ; cksum $(CONFIG_MODULE_SIG_KEY) > $@");
    space.sh("openssl genpkey -algorithm ed25519 -out signer");
    space.write("out/.config", format!("CONFIG_MODULE_SIG_KEY=\"{}\"\n", space.path("signer").display()));
    space.sh("mkdir shared");
    let cache = format!("file://{}", space.path("shared").display());
    space.build(&["signed", "--remote-cache", &cache, "--upload"]);
    assert_eq!(
        space.build(&["signed", "--remote-cache", &cache, "--store", "second"]).executed(),
        ["signed"]
    );
}
