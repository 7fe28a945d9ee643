//! Each compiler option that kbh calls safe keeps the unnamed symbols of `autoconf.h` out of the output.

use kbh_rules::options::SAFE;

use crate::harness::Space;

/// It has what is known to carry positions into an object: inline assembly, a macro from the header, a static
/// function, and arithmetic that sanitizers check.
const SOURCE: &str = "#define FENCE __asm__ volatile(\"\")
static __attribute__((noinline)) int shift(int x) { FENCE; return x << CONFIG_NAMED; }
int line = __LINE__;
int entry(int x) { char a[16]; a[x] = 1; return shift(a[1]); }
";

/// The native ones come first. The others serve for x86 and arm64, whichever the machine is not, and for MIPS.
const COMPILERS: [&str; 5] = [
    "gcc",
    "clang",
    "aarch64-linux-gnu-gcc",
    "clang --target=x86_64-linux-gnu",
    "clang --target=mips-linux-gnu",
];

/// These are for other machines than any that the tests have a compiler for, or for older versions of Clang.
const FOREIGN: [&str; 5] = [
    "-G0",
    "-G 0",
    "-fms-anonymous-structs",
    "-fexperimental-late-parse-attributes",
    "-fmin-function-alignment=*4",
];

/// Returns a checksum of all that the compiler wrote, or nothing if it refuses the option.
fn compile(space: &Space, compiler: &str, option: &str) -> Option<String> {
    let script = format!(
        "rm -rf made; mkdir made; cd made; {compiler} -c -include ../autoconf.h -o unit.o {option} ../unit.c 2>/dev/null && cat /dev/null $(ls) | cksum"
    );
    let output = space.command("sh").args(["-c", &script]).output().unwrap();
    output.status.success().then(|| String::from_utf8(output.stdout).unwrap())
}

#[test]
fn every_safe_option_gives_one_output_under_two_configurations() {
    let space = Space::empty();
    space.write("unit.c", SOURCE);
    let mut untried = Vec::new();
    for entry in SAFE {
        let mut option = entry.replace('*', "");
        if option.starts_with("-fasan") {
            option += " -fsanitize=kernel-address";
        }
        let mut is_tried = false;
        for compiler in COMPILERS {
            // The cross compilers are only asked about what the native ones refuse.
            if is_tried && compiler != "clang" {
                continue;
            }
            let [short, long] = ["", "#define CONFIG_UNNAMED \"some text\"\n"].map(|more| {
                space.write("autoconf.h", format!("{more}#define CONFIG_NAMED 3\n{more}"));
                compile(&space, compiler, &option)
            });
            assert_eq!(short, long, "{compiler} {option}");
            is_tried |= short.is_some();
        }
        if !is_tried && !FOREIGN.contains(entry) {
            untried.push(entry);
        }
    }
    assert!(untried.is_empty(), "no compiler here takes {untried:?}");
}

#[test]
fn the_same_comparison_catches_the_options_that_are_not_safe() {
    let space = Space::empty();
    space.write("unit.c", SOURCE);
    for (compiler, option) in [("gcc", "-g3"), ("clang", "-flto=thin")] {
        let [short, long] = ["", "#define CONFIG_UNNAMED 1\n"].map(|more| {
            space.write("autoconf.h", format!("{more}#define CONFIG_NAMED 3\n"));
            compile(&space, compiler, option).unwrap()
        });
        assert_ne!(short, long, "{compiler} {option}");
    }
}
