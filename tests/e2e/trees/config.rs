//! `--config`, and the `.config` in the object tree.

use crate::harness::Space;

/// Its Kconfig knows A and B, and leaves litter as the real one does.
fn tree() -> Space {
    Space::new(
        "all: .config ; cp $< used
        tinyconfig: ; echo CONFIG_A=y > .config; touch litter
        olddefconfig: ; grep -e CONFIG_A -e CONFIG_B .config | sort > new; mv new .config",
    )
}

#[test]
fn steps_apply_in_order_and_two_routes_to_one_config_share_a_graph() {
    let space = tree();
    space.write("one.config", "CONFIG_B=y\nCONFIG_A=m\nCONFIG_MISSING=y\n");
    space.write("two.config", "\u{feff}CONFIG_B=m \r\n");
    let run = space.build(&["--config", "tinyconfig", "--config", "one.config", "--config", "two.config"]);
    assert_eq!(space.read("out/used"), "CONFIG_A=m\nCONFIG_B=m\n");
    assert!(!space.exists("out/litter"));
    let warnings: Vec<_> = run.stderr.lines().filter(|line| line.starts_with("warning")).collect();
    assert!(
        matches!(warnings[..], [only] if only.contains("CONFIG_MISSING=y from one.config")),
        "{warnings:?}"
    );

    space.write("other/.config", "CONFIG_A=m\nCONFIG_B=m\n");
    assert!(!space.build(&["-o", "other"]).planned());
}

#[test]
fn the_users_config_is_input_and_is_never_lost() {
    let space = tree();
    space.build(&["--config", "tinyconfig"]);
    space.append("out/.config", "CONFIG_B=y\n");
    space.build(&[]);
    assert_eq!(space.read("out/used"), "CONFIG_A=y\nCONFIG_B=y\n");
    space.try_build(&["nonsense"]).fails(1, &["No rule"]);
    assert_eq!(space.read("out/.config"), "CONFIG_A=y\nCONFIG_B=y\n");

    space.build(&["--config", "tinyconfig"]).fails(0, &["out/.config.saved"]);
    assert_eq!(space.read("out/.config.saved"), "CONFIG_A=y\nCONFIG_B=y\n");
    space.write("b.config", "CONFIG_B=m\n");
    space.build(&["--config", "b.config"]);
    assert!(space.exists("out/.config.saved") && !space.exists("out/.config.saved-2"));
    assert_eq!(space.read("out/.config.old"), "CONFIG_A=y\n");
}

#[test]
fn a_lone_fragment_that_discards_the_configuration_says_so_once() {
    let space = tree();
    space.build(&["--config", "tinyconfig"]);
    space.write("b.config", "CONFIG_B=m\n");
    space
        .build(&["--config", "b.config"])
        .fails(0, &["warning: b.config is laid over Kconfig's defaults", ".config.saved"]);
    assert_eq!(space.read("out/.config.saved"), "CONFIG_A=y\n");
    space.write("b.config", "CONFIG_B=y\n");
    assert!(!space.build(&["--config", "b.config"]).stderr.contains("warning"));
}

#[test]
fn a_compressed_configuration_is_read() {
    let space = tree();
    for program in ["gzip", "bzip2", "xz", "zstd"] {
        space.sh(&format!(
            "echo 'CONFIG_A=\"{program}\" # packed' | {program} > packed; head -c 20 packed > cut"
        ));
        assert!(!space.build(&["--config", "packed"]).stderr.contains("warning"));
        assert_eq!(space.read("out/used"), format!("CONFIG_A=\"{program}\"\n"));
        space.try_build(&["--config", "cut"]).fails(2, &["cannot unpack cut"]);
    }
}
