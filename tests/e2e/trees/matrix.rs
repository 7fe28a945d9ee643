//! The `[matrix]` of `kbh.toml`: its axes, the variants that they make, and `kbh variants`.

use serde_json::{Value, json};

use crate::harness::{NOTHING, Space, column};

const PROJECT: &str = r#"
[defaults]
source = "src"

[matrix]
exclude = [{ arch = ["mips", "s390"], compiler = "clang" }]
[matrix.size.tiny]
[matrix.size.large]
variables = { SIZE = "large" }
only = { arch = "arm", shadows = ["plain"] }

[matrix.compiler.gcc]
[matrix.compiler.clang]
variables = { LLVM = 1 }

[matrix.shadows.plain]
[matrix.shadows.vendor]
shadows = ["~/vendor"]
only = { arch = "arm" }

[matrix.arch]
arm.variables.ARCH = "arm"
mips.variables.ARCH = "mips"
s390.variables.ARCH = "s390"
"#;

fn project() -> Space {
    let space = Space::new("made: ; echo $(ARCH) $(SIZE) $(LLVM) | cat - /src/data > $@");
    space.write("src/data", "");
    space.write("home/vendor/data", "vendor\n");
    space.write("kbh.toml", PROJECT);
    space
}

#[track_caller]
fn listed(space: &Space, options: &str) -> Value {
    space.try_sh(&format!("HOME=$PWD/home kbh variants --json {options}")).ok().json()
}

#[test]
fn any_axes_combine_as_far_as_their_values_allow() {
    let space = project();
    assert_eq!(
        column(&listed(&space, ""), "name"),
        [
            "arm-plain-large-clang",
            "arm-plain-large-gcc",
            "arm-plain-tiny-clang",
            "arm-plain-tiny-gcc",
            "arm-vendor-tiny-clang",
            "arm-vendor-tiny-gcc",
            "mips-plain-tiny-gcc",
            "s390-plain-tiny-gcc",
        ]
    );
    let one = &listed(&space, "--variant arm-vendor-tiny-clang")[0];
    assert_eq!(one["axes"], json!({"arch": "arm", "shadows": "vendor", "size": "tiny", "compiler": "clang"}));
    assert_eq!(one["variables"], json!(["ARCH=arm", "LLVM=1"]));
    assert_eq!(one["shadows"], json!([space.path("home/vendor")]));
    let text = space.kbh(&["variants", "--variant", "s390*"]).ok();
    text.says(&["s390-plain-tiny-gcc\n", "  variables  ARCH=s390\n"]);
}

#[test]
fn a_glob_chooses_variants_and_a_tilde_is_the_home_directory() {
    let space = project();
    space.try_sh("HOME=$PWD/home kbh build --variant 'arm-*-clang' --variant 'm?ps*'").ok();
    assert_eq!(space.sh("cat kbh-out/*/made"), "arm large 1\narm 1\narm 1\nvendor\nmips\n");
    // How many variants a pattern matches does not decide what `-o` means.
    space.kbh(&["build", "--variant", "s390-*", "-o", "all"]).ok();
    assert_eq!(space.read("all/s390-plain-tiny-gcc/made"), "s390\n");
    space.kbh(&["build", "--variant", "x86*"]).fails(2, &["has no variant x86*"]);
}

#[test]
fn mistakes_in_a_matrix_name_their_line() {
    let space = project();
    for (from, to, needles) in [
        ("compiler = \"clang\"", "compilr = \"clang\"", ["kbh.toml:6", "did you mean `compiler`?"]),
        ("[\"plain\"]", "[\"plane\"]", ["kbh.toml:10", "did you mean `plain`?"]),
        ("[\"plain\"]", "[]", ["kbh.toml:10", "is empty"]),
        ("{ arch = \"arm\" }", "{ shadows = \"plain\" }", ["kbh.toml:19", "name only other axes"]),
        ("source = \"src\"", "only = { arch = \"arm\" }", ["kbh.toml:3", "is for a value of an axis"]),
        ("[matrix.compiler.gcc]", "[matrix.linker]", ["kbh.toml:12", "has no value"]),
    ] {
        space.write("kbh.toml", PROJECT.replace(from, to));
        space.kbh(&["variants"]).fails(2, &needles);
    }
}

#[test]
fn a_variable_that_only_looks_like_the_loaders_is_no_part_of_a_compiles_key() {
    let space = Space::new("tool.o: ; gcc -c -o $@ /src/tool.c");
    space.write("src/tool.c", "int tool;\n");
    space.build(&[]);
    assert_eq!(space.build(&["-o", "s390", "LD_BFD=elf64-s390"]).executed(), NOTHING);
    assert_eq!(space.build(&["-o", "other", "LD_LIBRARY_PATH=/src"]).executed(), ["tool.o"]);
}
