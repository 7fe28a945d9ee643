//! Goals and options whose meaning rests on what an earlier make has left.

use crate::harness::Space;
use crate::support::fixture::portable_kernel;

fn built(more: &str) -> Space {
    let space = portable_kernel(more);
    space.try_sh("kbh make -C src O=../out defconfig all").ok();
    space
}

#[test]
fn image_name_has_what_kconfig_generates() {
    let space = built(
        "syncconfig: include/generated/autoconf.h\nimage_name: | configured\nconfigured: ; @test -e include/generated/autoconf.h",
    );
    assert_eq!(space.try_sh("kbh make -s -C out image_name").ok().stdout, "vmlinux\n");
}

#[test]
fn a_dry_run_prints_what_would_run_now() {
    let space = built("");
    let compiled = || {
        let printed = space.try_sh("kbh make -n -C out").ok().stdout;
        Vec::from_iter(
            ["main.o", "lib/a.o"].into_iter().filter(|object| printed.contains(&format!("-c -o {object}"))),
        )
    };
    assert!(compiled().is_empty());
    space.write("src/include/a.h", "#define A 2\n");
    assert_eq!(compiled(), ["lib/a.o"]);
    space.sh("rm out/main.o");
    assert_eq!(compiled(), ["main.o", "lib/a.o"]);
    space.try_sh("kbh make -C out; echo CONFIG_B=y >> out/.config").ok();
    assert_eq!(compiled(), ["main.o", "lib/a.o"]);
}

#[test]
fn dtbs_install_works_while_the_kernel_does_not_compile() {
    let space = built("dtbs: ; @echo tree > board.dtb\ndtbs_install: ; @cp board.dtb $(INSTALL_DTBS_PATH)");
    space.append("src/main.c", "does not compile");
    space.try_sh("kbh make -C out dtbs dtbs_install INSTALL_DTBS_PATH=$PWD/boot").ok();
    assert_eq!(space.read("boot/board.dtb"), "tree\n");
}

#[test]
fn modules_install_runs_the_depmod_that_is_given() {
    let space = built("");
    let install = |depmod: &str| {
        space.try_sh(&format!("kbh make -s -C out modules_install INSTALL_MOD_PATH=$PWD/root {depmod}")).ok()
    };
    install("DEPMOD=echo").says(&[&format!("-ae -F System.map -b {} 1.0\n", space.path("root").display())]);
    install("DEPMOD=/does/not/exist");
    assert!(
        space.exists("root/lib/modules/1.0/modules.order")
            && !space.exists("root/lib/modules/1.0/modules.dep")
    );
    install("");
    assert!(space.exists("root/lib/modules/1.0/modules.dep"));
}

#[test]
fn modules_sign_works_on_the_modules_as_they_are_installed() {
    let space = built("modules_sign: ; @echo signature >> $(LIB)/kernel/m.ko; test ! -e $(LIB)/other");
    space.write("root/lib/modules/1.0/kernel/m.ko", "module\nlink\n");
    space.write("root/lib/modules/1.0/other", "");
    space.try_sh("kbh make -C out modules_sign INSTALL_MOD_PATH=$PWD/root").ok();
    assert_eq!(space.read("root/lib/modules/1.0/kernel/m.ko"), "module\nlink\nsignature\n");
    assert_eq!(space.sh("ls root/lib/modules/1.0 | xargs"), "kernel other\n");
}

#[test]
fn a_prefix_map_of_a_directory_above_gives_makes_object_from_any_place() {
    let space = portable_kernel("");
    let make = |make: &str, top: &str| {
        let flags = format!("KCFLAGS=\"-g -ffile-prefix-map=$PWD/{top}=top\"");
        space.try_sh(&format!("mkdir {top}; cp -r src {top}; for goal in defconfig all; do {make} -C {top}/src O=../out {flags} $goal; done")).ok()
    };
    make("make", "plain");
    make("kbh make", "one");
    assert!(
        make("kbh make", "two")
            .stderr
            .lines()
            .filter(|line| line.contains("executed"))
            .all(|line| line.contains(" 0 executed"))
    );
    space.sh("cmp plain/out/lib/a.o two/out/lib/a.o");
}

#[test]
fn a_debugger_finds_the_merged_sources() {
    let space = portable_kernel("");
    space.write("src/main.c", "int of_base(void) { return 1; }\n");
    space.write("mine/lib/a.c.append", "int of_shadow(void) { return 2; }\n");
    for (shadow, expected) in
        [(&[][..], &["of_base(void)"][..]), (&["--shadow", "mine"], &["of_base(void)", "of_shadow(void)"])]
    {
        space.build(&[&["--config", "defconfig", "KCFLAGS=-g"], shadow].concat());
        space.try_sh("objdump -S --prefix=out/.kbh/view out/vmlinux").ok().says(expected);
    }
}

#[test]
fn each_compile_has_a_command_file_whose_command_works_outside_the_sandbox() {
    let space = Space::new(
        "COMMAND = gcc -I/src/include -include /src/first.h -DN=$(N) -c -o $@ $<
        all: a.o b.o
        %.o: /src/%.c ; $(COMMAND); echo 'savedcmd_$@ := $(COMMAND)' > .$@.cmd",
    );
    space.sh("mkdir src/include; touch src/first.h src/b.c; echo '#include <a.h>' > src/a.c");
    space.write("mine/include/a.h", "int a = N;\n");
    for number in ["N=1", "N=2"] {
        space.build(&["--shadow", "mine", number]);
        space.sh(
            "cp out/a.o made.o; cd out; find .kbh/commands -name '.*.cmd' | xargs cut -d= -f2- > ../commands",
        );
        assert_eq!(space.read("commands").lines().count(), 2);
        space.sh("cp -a out copy; cd copy; rm a.o b.o; sh -e ../commands; cmp a.o ../made.o; rm -r ../copy");
    }
}

#[test]
fn modules_install_takes_an_unchanged_kernel_as_it_is_even_without_its_key() {
    let space =
        portable_kernel("vmlinux: signed\nsigned: my.pem ; @echo $(WORD) | cat - $< | sha256sum > $@");
    space.sh("mkdir out; openssl genpkey -algorithm ed25519 -out out/my.pem");
    space.try_sh("kbh make -C src O=../out defconfig all").ok();
    let signed = space.read("out/signed");
    let install = "kbh make -C out modules_install INSTALL_MOD_PATH=$PWD/root WORD=other";
    space.try_sh(&format!("mv out/my.pem .; {install}; test -d root/lib/modules")).ok();
    assert_eq!((space.read("out/signed"), space.exists("out/my.pem")), (signed.clone(), false));
    space.append("src/main.c", "int more;\n");
    space.try_sh(&format!("mv my.pem out; {install}")).ok();
    assert_ne!(space.read("out/signed"), signed);
}
