//! External modules as their projects write them.

use crate::harness::Space;
use crate::support::fixture::{commit_all, portable_kernel};

/// A built kernel in `out`, and a module `x` in `directory` with this Kbuild text and source.
fn with_module(directory: &str, kbuild: &str, source: &str) -> Space {
    let space = portable_kernel("");
    space.build(&["--config", "defconfig"]);
    space.write(format!("{directory}/Kbuild"), format!("obj-m := x.o\n{kbuild}\n"));
    space.write(format!("{directory}/x.c"), source);
    space
}

#[test]
fn neighbours_are_reached_by_dots_links_and_pwd() {
    let kbuild = "ccflags-y := -I$(src)/../include -I$(PWD)/own -I$(src)/../../common";
    let source = "#include \"near.h\"\n#include \"own.h\"\n#include \"far.h\"\n#include \"linked/linked.h\"\n#include \"../direct.h\"\n";
    let space = with_module("project/kernel/src", kbuild, source);
    let headers =
        ["kernel/include/near", "kernel/src/own/own", "common/far", "vendor/linked", "kernel/direct"];
    headers.iter().for_each(|name| space.write(format!("project/{name}.h"), ""));
    space.sh("ln -s ../../vendor project/kernel/src/linked");
    for (number, name) in headers.iter().enumerate() {
        space.write(format!("project/{name}.h"), format!("int changed_{number};\n"));
        space.kbh(&["build", "-o", "out", "M=project/kernel/src"]).ok();
        assert!(space.read("out/extmod/src/x.ko").contains(&format!("changed_{number}")));
    }
    space.write("project/common/far.h", "#warning far\n");
    space.kbh(&["build", "-o", "out", "M=project/kernel/src"]).fails(0, &["project/common/far.h:1"]);
    space.try_sh("cd project/kernel/src; kbh make -C ../../../out M=$PWD; cmp x.ko ../../../out/extmod/kernel/src/x.ko").ok();
}

#[test]
fn a_neighbour_with_a_computed_name_is_asked_for() {
    let space = with_module("project/src", "ccflags-y := -I$(dir $(src))hidden", "#include <own.h>\n");
    space.write("project/hidden/own.h", "");
    let hidden = space.path("project/hidden").display().to_string();
    space.kbh(&["build", "-o", "out", "M=project/src"]).fails(1, &[&format!("--input {hidden}")]);
    space.kbh(&["build", "-o", "out", "M=project/src", "--input", &hidden]).ok();
}

#[test]
fn git_describes_the_modules_own_checkout() {
    let kbuild = r#"ccflags-y := -DREV=\"<$(shell git -C $(src) describe --always --dirty)>\""#
        .replace(['<', '>'], "_");
    let space = with_module("project/src", &kbuild, "char revision[] = REV;\n");
    space.write("project/README", "");
    commit_all(&space, "project");
    for change in
        ["true", "echo more > README", "git -c user.name=t -c user.email=t@example.com commit -qam more"]
    {
        let revision = space.sh(&format!("cd project; {change}; git describe --always --dirty"));
        space.kbh(&["build", "-o", "out", "M=project/src"]).ok();
        assert!(space.read("out/extmod/src/x.ko").contains(&format!("_{}_", revision.trim())), "{revision}");
    }
}

#[test]
fn symbols_come_from_the_module_next_door() {
    let space = with_module("both/user", "KBUILD_EXTRA_SYMBOLS := $(src)/../provider/Module.symvers", "");
    space.write("both/provider/Kbuild", "");
    space.try_sh("kbh build -o out M=both/provider; kbh build -o out M=both/user").ok();
    assert_eq!(space.read("out/extmod/user/Module.symvers"), "kernel\nkernel\n");
    space
        .try_sh("rm -r out/extmod; kbh make -C out M=$PWD/both/provider; kbh make -C out M=$PWD/both/user")
        .ok();
    assert_eq!(space.read("both/user/Module.symvers"), "kernel\nkernel\n");
}

#[test]
fn a_modules_own_makefile_gets_its_outputs_where_make_puts_them() {
    let kbuild = "ccflags-y := -Dname=$(NAME) $(EXTRA)\n$(src)/x.ko: $(src)/made.h\n$(src)/made.h: $(src)/made.in ; cp $< $@\n.DEFAULT_GOAL := modules";
    let space = with_module("driver", kbuild, "#include \"made.h\"\nint name;\n");
    space.write(
        "driver/Makefile",
        "export NAME = exported\nall clean: ; $(MAKE) -C ../build M=$(CURDIR) EXTRA=-O1 $(@:all=modules)\n",
    );
    space.write("driver/made.in", "int one;\n");
    // The kernel is taken as it is, though its sources have moved on.
    space.append("src/main.c", "does not compile");
    let sources = space.sh("ln -s out build; ls -A driver");
    space.try_sh("cd driver; kbh make").ok();
    assert!(space.read("driver/x.ko").contains("exported") && !space.exists("out/extmod"));
    assert_eq!(space.read("driver/modules.order").trim(), space.path("driver/x.ko").to_str().unwrap());
    space.write("driver/made.in", "int two;\n");
    space.try_sh("cd driver; kbh make; grep -q two x.ko; kbh make clean").ok();
    assert_eq!(space.sh("ls -A driver"), sources);
    space
        .try_sh("mkdir new; cp -r driver build new; ln -sfn ../out new/build; cd new/driver; kbh make")
        .fails(0, &[" 0 executed"]);
}

#[test]
fn kbh_build_takes_an_object_tree_for_the_kernel() {
    let space = with_module("driver", "", "");
    space.try_sh("ln -s out build; cd driver; kbh build -C ../build M=$PWD modules").ok();
    assert_eq!(
        space.sh("ls driver out/extmod/driver/x.ko | xargs"),
        "out/extmod/driver/x.ko driver: Kbuild x.c\n"
    );
}

#[test]
fn a_module_is_for_the_shadowed_kernel_although_the_source_tree_has_been_built_in() {
    let space = with_module("driver", "", "int driver;\n");
    space.try_sh("cd src; kbh make defconfig; kbh make; test -e include/generated/autoconf.h").ok();
    space.write("shadow/notes", "");
    space.build(&["--shadow", "shadow"]);
    space.kbh(&["build", "-C", "src", "--shadow", "shadow", "-o", "out", "M=driver"]).ok();
    assert!(space.read("out/extmod/driver/x.ko").contains("driver"));
}

#[test]
fn a_kernel_that_kbh_did_not_build_is_only_read() {
    let space = with_module("driver", "", "#include <a.h>\nint a = A;\n");
    let listing = "find headers -printf '%p %T@\\n'";
    space.sh("make -C src O=../headers defconfig; make -C headers");
    let before = space.sh(listing);
    space.try_sh("cp -r driver plain; make -C headers M=$PWD/plain; kbh make -C headers M=$PWD/driver; cmp plain/x.ko driver/x.ko").ok();
    space
        .try_sh("kbh build -C headers -o own M=driver; cmp own/extmod/driver/x.ko driver/x.ko")
        .fails(0, &[" 0 executed"]);
    space.write("src/include/a.h", "#define A 2\n");
    space.try_sh("kbh make -C headers M=$PWD/driver; ! cmp plain/x.ko driver/x.ko").ok();
    assert_eq!(space.sh(listing), before);
}

#[test]
fn an_installed_kernel_has_the_headers_that_it_was_built_with() {
    let space = with_module("driver", "", "#include <a.h>\n#ifndef VENDOR\n#error unpatched\n#endif\n");
    space.write("vendor/include/a.h.append", "#define VENDOR\n");
    space.write("vendor/include/gone.h", "");
    space.build(&["--shadow", "vendor"]);
    space
        .try_sh(
            "kbh install -o out --prefix root; kbh build -o out modules_install INSTALL_MOD_PATH=../second",
        )
        .ok();
    space.try_sh("make -C out M=$PWD/driver").fails(2, &["built this kernel with shadows"]);
    space.sh("rm vendor/include/gone.h");
    space
        .try_sh("kbh build -C src -o out --shadow vendor; kbh install -o out --prefix root; rm -r out src")
        .ok();
    assert!(!space.exists("root/lib/modules/1.0/build/include/gone.h"));
    for (make, root) in [("make", "root"), ("make", "second"), ("kbh make", "root")] {
        space
            .try_sh(&format!(
                "rm -f driver/x.ko; {make} -C {root}/lib/modules/1.0/build M=$PWD/driver; test -s driver/x.ko"
            ))
            .ok();
    }
}
