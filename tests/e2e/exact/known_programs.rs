//! Each program that kbh calls known asks for no variable that kbh would withhold from it.

use kbh_rules::programs::{TOOLCHAIN, UTILITIES, read_variable};

use crate::harness::Space;

/// A library that logs the name of each variable that its process asks the C library for.
const SPY: &str = r#"#define _GNU_SOURCE
#include <fcntl.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>
char *getenv(const char *name) {
    size_t length = strlen(name);
    int log = open(LOG, O_WRONLY | O_APPEND);
    writev(log, (struct iovec[]){{(void *)name, length}, {"\n", 1}}, 2);
    close(log);
    for (char **entry = environ; entry && *entry; entry++)
        if (!strncmp(*entry, name, length) && (*entry)[length] == '=') return *entry + length + 1;
    return 0;
}
char *secure_getenv(const char *name) { return getenv(name); }
"#;

/// GCC looks in `MAKEFLAGS` only for a jobserver. LLVM asks for `bar` to keep its linker from dropping code.
const WITHOUT_EFFECT: [&str; 2] = ["MAKEFLAGS", "bar"];

/// Returns arguments with which `program` does the work that it does for Kbuild.
fn work_for(program: &str) -> &'static str {
    match program {
        "gcc" | "cc" | "g++" | "c++" | "clang" | "clang++" => "-g -O2 -o program -xc main.c",
        "cpp" => "main.c",
        "as" => "-o empty.o /dev/null",
        "ld" | "ld.bfd" | "ld.gold" | "ld.lld" => "-r -o linked.o main.o",
        "ar" => "cDPrST thin.a main.o",
        "ranlib" => "main.a",
        "objcopy" => "-S main.o stripped.o",
        "strip" => "-o stripped.o main.o",
        "objdump" => "-dr main.o",
        "readelf" => "-a main.o",
        "nm" | "pahole" => "main.o",
        "awk" => "'{ print $1 }' main.c",
        "bison" => "-o parser.c parser.y",
        "flex" => "-o lexer.c lexer.l",
        "ccache" => "gcc -c -o cached.o main.c",
        "chmod" => "644 main.c",
        "cmp" => "main.c main.c",
        "cp" | "install" => "main.c copy",
        "ln" => "-s main.c link",
        "mv" => "movable moved",
        "mkdir" => "-p directory",
        "rm" => "-f absent",
        "cut" => "-c1 main.c",
        "expr" => "1 + 1",
        "false" => "|| true",
        "getconf" => "LFS_CFLAGS",
        "grep" => "main main.c",
        "sed" => "s/a/b/ main.c",
        "tr" => "a b < main.c",
        "pwd" | "tee" | "uname" | "xargs" => "< main.c",
        _ => "main.c",
    }
}

#[test]
fn every_known_program_asks_only_for_variables_that_it_is_given() {
    let space = Space::empty();
    space.write("spy.c", SPY);
    space.write("main.c", "int main(void) { return 0; }\n");
    space.write("parser.y", "%%\nstart: ;\n");
    space.write("lexer.l", "%%\n. ;\n");
    space.sh("gcc -shared -fPIC -DLOG=\"\\\"$PWD/asked\\\"\" -o spy.so spy.c; gcc -g -c main.c; ar cr main.a main.o; touch movable");
    let (mut withheld, mut count) = (Vec::new(), 0);
    for program in TOOLCHAIN.iter().chain(&UTILITIES) {
        space.write("asked", "");
        space.sh(&format!(
            "env -i PATH=/usr/bin:/bin HOME=$PWD LD_PRELOAD=$PWD/spy.so {program} {}",
            work_for(program)
        ));
        let asked = space.read("asked");
        count += asked.lines().count();
        withheld.extend(
            asked
                .lines()
                .filter(|name| !read_variable(name.as_bytes()) && !WITHOUT_EFFECT.contains(name))
                .map(|name| format!("{program}: {name}")),
        );
    }
    withheld.sort();
    withheld.dedup();
    assert!(count > 100, "the library logged only {count} questions");
    assert!(withheld.is_empty(), "{withheld:#?}");
}
