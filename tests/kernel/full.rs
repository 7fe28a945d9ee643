//! The long comparisons: whole object trees of real kernels against plain make's.

#[path = "../harness.rs"]
mod harness;
mod hosts;
mod programs;
mod series;
#[path = "../servers.rs"]
mod servers;
mod workload;

use harness::{NOTHING, Run, Space};
use workload::{ARM64, assert_boots, base, for_arm64, jobs, linux, make_small, small};

fn assert_small_matches(space: &Space, words: &[&str]) -> Run {
    let run = space.build(&small(words));
    make_small(space, &[], words);
    space.assert_same("out", "clean");
    assert_boots(space, "out");
    assert_eq!(space.build(&small(&[words, &["-o", "warm"]].concat())).executed(), NOTHING);
    run
}

/// Runs make on in `clean`, from `out`'s configuration, and returns how many objects it compiled.
fn incremental_compiles(space: &Space, shadows: &[&str]) -> usize {
    space.sh("cmp -s out/.config clean/.config || cp out/.config clean/.config");
    let made = space.make(&[shadows, &["-o", "clean"]].concat(), &[&jobs()]).stdout;
    made.lines().filter(|line| line.starts_with("  CC ")).count()
}

#[test]
fn x86_64_on_6_12_through_a_day_of_changes() {
    let space = linux("6.12");
    space.build(&base(&[]));
    space.assert_matches_make("out", &[], &[&jobs()]);

    let hello = ["--shadow", "hello"];
    let added = space.build(&small(&[]));
    let by_make = incremental_compiles(&space, &hello);
    println!("adding hello: make compiles {by_make}, kbh {:?}", added.compiled());
    assert!(added.compiled().len() <= by_make);
    space.sh("cp -a out first");

    space.write("driver.config", "CONFIG_EEPROM_93CX6=y\nCONFIG_CRC8=n\n");
    let flipped = space.build(&small(&["--config", "driver.config"]));
    assert!(flipped.compiled().len() <= incremental_compiles(&space, &hello), "{:?}", flipped.compiled());
    assert!(!space.exists("out/lib/crc8.ko"));
    assert_eq!(space.build(&small(&[])).executed(), NOTHING);

    let later = space.build_command(&small(&[])).env("SOURCE_DATE_EPOCH", "86400").output().unwrap();
    let later = space.finish(later, &[]).ok();
    println!("a new timestamp compiles {:?}", later.compiled());
    assert!(later.compiled().iter().all(|target| target.contains("version")));
    assert_eq!(later.targets(&[("kind", "host-compile"), ("status", "executed")]), NOTHING);

    // An edit, a new shadow file, and a shadow file that comes and goes.
    space.sh("sed -i 's/Kernel command line/Kernel arguments/' src/init/main.c");
    space.sh("mkdir -p mine/lib; sed 's/0xC0C1/0xC0C2/' src/lib/crc16.c > mine/lib/crc16.c");
    space.write("mine/lib/sort.c.append", "int passing_by = 1;\n");
    space.build(&small(&["--shadow", "mine"]));
    space.sh("rm mine/lib/sort.c.append");
    space.build(&small(&["--shadow", "mine"]));
    make_small(&space, &["--shadow", "mine"], &[]);
    space.assert_same("out", "clean");
    assert_ne!(space.read("out/arch/x86/boot/bzImage"), space.read("first/arch/x86/boot/bzImage"));
}

#[test]
fn arm64_on_6_12_shares_host_tools_with_x86_64() {
    let space = for_arm64(linux("6.12"));
    space.build(&small(&["-o", "x86", "prepare"]));
    let arm = assert_small_matches(&space, &[&ARM64[..], &["all", "headers_install"]].concat());
    let cached = arm.targets(&[("kind", "host-compile"), ("status", "cached")]);
    for tool in ["basic/fixdep", "kconfig/conf.o", "genksyms/genksyms.o", "kallsyms"] {
        assert!(cached.contains(&&*format!("scripts/{tool}")), "{tool} was compiled again");
    }
    assert!(space.exists("out/usr/include/linux/types.h"));

    space.write("board.config", "CONFIG_ARCH_VEXPRESS=y\n");
    let words = [&ARM64[..], &["dtbs"]].concat();
    space.build(&small(&[&words[..], &["--config", "board.config", "-o", "boards"]].concat()));
    space.assert_matches_make("boards", &["--shadow", "hello"], &words);
    assert!(space.exists("boards/arch/arm64/boot/dts/arm/juno.dtb"));
}

#[test]
fn x86_64_on_6_1() {
    assert_small_matches(&linux("6.1"), &[]);
}

#[test]
fn arm64_on_6_1() {
    assert_small_matches(&for_arm64(linux("6.1")), &ARM64);
}

#[test]
fn clang_on_6_12() {
    assert_small_matches(&linux("6.12"), &["LLVM=1"]);
}

#[test]
fn x86_64_on_7_2() {
    let space = linux("7.2");
    space.build(&base(&[]));
    space.assert_matches_make("out", &[], &[&jobs()]);
    assert!(space.exists("out/vmlinux.unstripped") && !space.read("out/Makefile").contains("/obj"));
    assert_eq!(space.build(&base(&["-o", "warm"])).executed(), NOTHING);

    // Since 6.13, make works in the module's directory and not in the kernel's.
    space.write(
        "outside/outside.c",
        "#include <linux/module.h>\nMODULE_LICENSE(\"GPL\");\nMODULE_DESCRIPTION(\"Nothing\");\n",
    );
    space.kbh(&["build", "-o", "out", "M=outside"]).ok();
    space.sh("mkdir -p clean/extmod; cp -r outside clean/extmod");
    space.make(&["-o", "clean"], &["M=/obj/extmod/outside"]);
    space.sh("cmp out/extmod/outside/outside.ko clean/extmod/outside/outside.ko");

    // Kbuild puts the number of jobs into PAHOLE_FLAGS, and exports that to every recipe.
    let symbols = ["DEBUG_KERNEL", "DEBUG_INFO_DWARF4", "BPF_SYSCALL", "DEBUG_INFO_BTF"];
    space.write("btf.config", symbols.map(|symbol| format!("CONFIG_{symbol}=y\n")).concat());
    let with =
        |jobs| space.build(&base(&["--config", "btf.config", "--replan", jobs, "-o", "btf", "scripts"]));
    with("-j2");
    assert!(space.read("btf/.config").contains("CONFIG_DEBUG_INFO_BTF=y"));
    assert_eq!(with("-j3").executed(), NOTHING);
}

#[test]
fn rust_and_gendwarfksyms_on_7_2() {
    let space = linux("7.2");
    space.sh("cargo install --quiet --locked --root src/bindgen bindgen-cli@0.72.1");
    let symbols = [
        "DEBUG_KERNEL=y",
        "DEBUG_INFO_DWARF4=y",
        "GENDWARFKSYMS=y",
        "RUST=y",
        "SAMPLES=y",
        "SAMPLES_RUST=y",
        "SAMPLE_RUST_MINIMAL=m",
    ];
    space.write("rust.config", symbols.map(|symbol| format!("CONFIG_{symbol}\n")).concat());
    let bindgen = "BINDGEN=/src/bindgen/bin/bindgen";
    let run = space.build(&base(&["--config", "rust.config", bindgen]));
    assert!(run.compiled().contains(&"samples/rust/rust_minimal.o"));
    assert!(run.targets(&[("kind", "genksyms")]).contains(&"lib/sort.o"));
    space.assert_matches_make("out", &[], &[bindgen, &jobs()]);
}

#[test]
fn riscv_on_5_10() {
    let (space, words) = (linux("5.10"), ["ARCH=riscv", "CROSS_COMPILE=riscv64-linux-gnu-"]);
    space.build(&base(&words));
    space.assert_matches_make("out", &[], &[words[0], words[1], &jobs()]);
}

#[test]
fn thin_lto_and_an_initramfs_directory_on_6_12_after_changes_of_configuration_and_modes() {
    let space = linux("6.12");
    space.sh("mkdir -p src/root/etc; echo key > src/root/etc/host_key; cp /usr/bin/true src/root/su");
    space.write("lto.config", "CONFIG_LTO_CLANG_THIN=y\nCONFIG_INITRAMFS_SOURCE=\"/src/root\"\n");
    let arguments = base(&["--config", "lto.config", "LLVM=1"]);
    space.build(&[&arguments[..], &["init/", "usr/", "kernel/sys.o"]].concat());
    space.append("lto.config", "CONFIG_CRC7=y\n");
    space.build(&arguments);
    assert!(space.read("out/.config").contains("CONFIG_LTO_CLANG_THIN=y") && space.exists("out/lib/crc7.o"));
    space.sh("chmod 600 src/root/etc/host_key; chmod 4755 src/root/su; chmod 750 src/root/etc");
    assert!(space.build(&arguments).executed().contains(&"usr/initramfs_data.cpio"));
    space.assert_matches_make("out", &[], &["LLVM=1", &jobs()]);
}

#[test]
fn debians_own_patches_for_5_10_apply_as_with_gnu_patch() {
    let space = Space::empty();
    space.sh(&format!("'{}' bullseye linux src .", harness::repository("tests/debian-source")));
    space.sh(
        "cp -al src gnu
         for queue in debian/patches debian/patches-rt; do
             for name in $(grep -v '^#' $queue/series); do patch -s -f -E -F0 --no-backup-if-mismatch -p1 -d gnu < $queue/$name; done
         done",
    );
    space
        .kbh(&["flatten", "own", "-C", "src", "--shadow", "debian/patches", "--shadow", "debian/patches-rt"])
        .ok();
    space.sh("diff -r --no-dereference gnu own; ! cmp -s src/init/Kconfig own/init/Kconfig");
}

#[test]
fn a_symbol_that_is_only_pasted_and_a_new_sublevel() {
    let space = linux("6.12");
    let targets = ["drivers/tty/serial/8250/8250_pci.o", "lib/sort.o"];
    let build = |mid: &str| {
        space.write(
            "pci.config",
            format!("CONFIG_PCI=y\nCONFIG_SERIAL_8250_PCI=y\nCONFIG_SERIAL_8250_MID={mid}\n"),
        );
        space.build(&base(&[&["--config", "pci.config"], &targets[..]].concat()))
    };
    build("n");
    let flipped = build("y");
    assert!(flipped.compiled().contains(&targets[0]) && !flipped.compiled().contains(&targets[1]));
    space.assert_matches_make("out", &[], &targets);
    space.sh("sed -i 's/^SUBLEVEL = .*/SUBLEVEL = 7/' src/Makefile");
    assert_eq!(build("y").compiled(), NOTHING);
}

/// Not compared with make: pahole's threads need not give the same bytes twice, and `verify` then says so.
#[test]
fn btf_is_made_by_actions_of_its_own() {
    let space = linux("6.12");
    let symbols = ["64BIT", "DEBUG_KERNEL", "DEBUG_INFO_DWARF4", "BPF_SYSCALL", "DEBUG_INFO_BTF"];
    space.write("btf.config", symbols.map(|symbol| format!("CONFIG_{symbol}=y\n")).concat());
    let arguments = ["--config", "tinyconfig", "--config", "btf.config", "vmlinux"];
    assert_eq!(space.build(&arguments).targets(&[("kind", "btf")]), [".tmp_vmlinux1", "vmlinux"]);
    assert!(space.sh("readelf -SW out/vmlinux").contains(" .BTF "));
    assert_eq!(space.build(&[&arguments[..], &["-o", "warm"]].concat()).executed(), NOTHING);
    space.assert_same("out", "warm");
    let verdict = space.kbh(&["verify", "-o", "out", "--json"]).json();
    assert!(
        harness::column(&verdict["differences"], "cause").iter().all(|&cause| cause == "threads"),
        "{verdict}"
    );
    assert_eq!(verdict["identical"], harness::column(&verdict["differences"], "cause").is_empty());
}

#[test]
fn two_users_release_the_same_signed_kernel_with_debug_information() {
    let space = linux("6.12");
    space.write("debug.config", "CONFIG_DEBUG_KERNEL=y\nCONFIG_DEBUG_INFO_DWARF4=y\n");
    space.sh(
        "openssl req -new -x509 -nodes -newkey rsa:2048 -subj /CN=kbh -keyout modules.pem -out modules.pem
         mkdir -p a b/deep; mv src a/linux; cp -r a/linux b/deep/tree; for user in a b; do cp -r hello *.config *.pem $user; done",
    );
    let words = small(&["--config", "debug.config", "--config", "signed.config", "--secret", "modules.pem"])
        .join(" ");
    let users = [
        (65534, "a", "umask 077; TZ=Asia/Tokyo", "-j1 -C linux"),
        (65533, "b", "umask 002; TZ=UTC", "-j4 -C deep/tree"),
    ];
    let commands = users.map(|(user, directory, setting, own)| {
        space.as_user(user, directory, &format!("{setting} ./kbh release made {own} {words}"))
    });
    std::thread::scope(|threads| {
        for mut command in commands {
            threads.spawn(move || println!("{}", Run::of(command.output().unwrap()).ok().stderr));
        }
    });
    space.assert_same("a/made", "b/made");
    println!("{}", space.sh("ls -lA a/made; tar tf a/made/modules.tar"));
    space.sh("readelf -S a/made/vmlinux | grep -q debug_info; grep -q 'Module signature appended' a/made/modules.tar");
    space.sh("! grep -rqF $(sed -n 4p modules.pem) a/made");
    let script = "./kbh verify --sample 40; ./kbh verify --release ../a/made -C deep/tree --shadow hello --secret modules.pem --store store";
    space.sh("chmod -R a+rX a/made");
    Run::of(space.as_user(65533, "b", script).output().unwrap())
        .ok()
        .says(&["identical: 40 actions", "\nidentical\n"]);
}

#[test]
fn a_generated_key_and_seed_are_named_and_can_be_pinned() {
    let space = linux("6.12");
    space.write(
        "drawn.config",
        "CONFIG_MODULE_SIG=y\nCONFIG_MODULE_SIG_ALL=y\nCONFIG_GCC_PLUGINS=y\nCONFIG_RANDSTRUCT_FULL=y\n",
    );
    let drawn = base(&["--config", "drawn.config", "certs/"]);
    space
        .try_build(&drawn)
        .fails(0, &["certs/signing_key.pem generates a key", "scripts/basic/randstruct.seed draws a seed"]);
    let verdict = space.kbh(&["verify", "-o", "out", "--json"]).fails(1, &[]).json();
    assert_eq!(
        harness::column(&verdict["differences"], "action"),
        ["scripts/basic/randstruct.seed", "certs/signing_key.pem"],
        "{verdict}"
    );

    space.sh("openssl rand -hex 32 > randstruct.seed; cp out/certs/signing_key.pem modules.pem");
    let shadow = harness::repository("examples/pinned-seed");
    let pins = [
        "--shadow",
        &shadow,
        "--secret",
        "randstruct.seed",
        "--config",
        "signed.config",
        "--secret",
        "modules.pem",
    ];
    assert!(!space.build(&[&drawn[..], &pins].concat()).stderr.contains("to pin it"));
    space.sh("cmp randstruct.seed out/scripts/basic/randstruct.seed");
    space.kbh(&["verify", "-o", "out"]).ok();
}

#[test]
fn a_cluster_compiles_the_small_kernel_and_a_second_user_downloads_it() {
    let space = linux("6.12");
    let casd = servers::Server::casd(&space);
    let run = space.build(&small(&[
        "--remote-exec",
        &casd.url,
        "--remote-timeout",
        "600",
        "--remote-jobs",
        "2",
        "--remote-cache",
        &casd.url,
        "--upload",
    ]));
    let [there, all] = [&[("status", "remote_executed"), ("kind", "compile")][..], &[("kind", "compile")]]
        .map(|fields| run.targets(fields).len());
    println!("{there} of {all} compiles ran remotely; here ran {:?}\n{}", run.compiled(), run.stderr);
    assert!(100 * there >= 95 * all);

    space.sh("mkdir second; cp -r src second/linux; cp -r hello *.config second");
    let script = format!(
        "./kbh build -C linux -o out --summary summary --remote-cache {} {}",
        casd.url,
        small(&[]).join(" ")
    );
    println!("{}", Run::of(space.as_user(65534, "second", &script).output().unwrap()).ok().stderr);
    let summary: serde_json::Value = serde_json::from_str(&space.read("second/summary")).unwrap();
    let [trips, bytes] =
        ["round_trips", "downloaded_bytes"].map(|name| summary["remote"][name].as_u64().unwrap());
    // This server states no limit, so a batch holds 1 MiB. Thousands of blobs must not come one by one.
    assert!(summary["actions"]["executed"] == 0 && bytes / trips > 512 << 10, "{summary}");
    make_small(&space, &[], &[]);
    space.assert_same("out", "clean");
    space.assert_same("second/out", "clean");
}

#[test]
fn a_series_of_ten_commits_on_two_architectures() {
    let space = series::linux_in_git();
    series::commit_series(&space, 1);
    let check =
        |more: &[&str]| space.kbh(&[&["check", "base..", "--json"], more].concat()).fails(1, &[]).json();
    let whole = check(&[]);
    for report in [&whole, &check(&["--objects"])] {
        // Lists each build that passes `test`, by the commit's number and the variant.
        let having = |test: fn(&serde_json::Value) -> bool| {
            let commits = report["commits"].as_array().unwrap().iter().zip(1..);
            let builds = commits.flat_map(|(commit, at)| {
                commit["builds"].as_array().unwrap().iter().map(move |build| (at, build))
            });
            let found = builds.filter(|(_, build)| test(build));
            Vec::from_iter(found.map(|(at, build)| format!("{at} {}", build["variant"].as_str().unwrap())))
                .join(", ")
        };
        assert_eq!(having(|build| build["ok"] == false), "3 arm64");
        assert_eq!(having(|build| build["new_warnings"][0]["file"] == "fs/pipe.c"), "5 arm64, 5 x86_64");
        assert_eq!(having(|build| !build["new_warnings"][0].is_null()), "5 arm64, 5 x86_64");
        assert_eq!(having(|build| build["exports"][0]["symbol"] == "crc16"), "7 arm64, 7 x86_64");
        assert_eq!(having(|build| build["size"]["bss"] == 4096), "10 arm64, 10 x86_64");
        let same = ["2", "5", "6", "8"].map(|at| format!("{at} arm64, {at} x86_64"));
        assert_eq!(having(|build| build["same_binary"] == true), same.join(", "));
        assert_eq!(report["commits"][2]["builds"][0]["errors"][0]["file"], "lib/kfifo.c");
        let untested = report["commits"].as_array().unwrap().iter().map(|commit| &commit["not_compiled"][0]);
        let untested =
            Vec::from_iter((1..).zip(untested).filter_map(|(at, path)| Some((at, path.as_str()?))));
        assert_eq!(untested, [(6, "drivers/net/dummy.c")]);
    }
    // `tests/bench series` compares each with plain make's as well.
    for commit in whole["commits"].as_array().unwrap() {
        space.sh(&format!("git -C src checkout -q {}", commit["id"].as_str().unwrap()));
        for build in commit["builds"].as_array().unwrap().iter().filter(|build| build["ok"] == true) {
            let variant = build["variant"].as_str().unwrap();
            space.kbh(&["build", "--variant", variant]).fails(0, &[" 0 executed"]);
            assert_eq!(build["vmlinux"], series::digest_of(&space, &format!("kbh-out/{variant}/vmlinux")));
        }
    }
}
