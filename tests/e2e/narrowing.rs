//! An action is keyed by no more than it can depend on, and by no less.

use crate::harness::{NOTHING, Space};

const RULES: &str = "all: $(patsubst /src/%.c,%.o,$(wildcard /src/*.c))
    HEADER = include/generated/autoconf.h
    $(HEADER): .config
    > mkdir -p $(@D); sed -e 's/=m$$/_MODULE=y/' -e 's/^\\(.*\\)=y$$/#define \\1 1/' $< > $@
    %.o: %.c $(HEADER)
    > gcc $(FLAGS_$*) -include $(HEADER) -c -o $@ $< $(AFTER_$*)";

fn compiled_with(space: &Space, config: &str) -> Vec<String> {
    space.write("my.config", config);
    let compiled = space.build(&["--config", "my.config"]).compiled().into_iter().map(Into::into).collect();
    space.assert_matches_make("out", &[], &[]);
    compiled
}

#[test]
fn a_compile_depends_on_the_symbols_that_it_names() {
    let space = Space::new(&format!("FLAGS_flag = -DWHICH=CONFIG_BY_FLAG\n{RULES}"));
    space.write("src/named.c", "#include \"named.h\"\n");
    space.write("src/named.h", "#ifdef CONFIG_A\nint a;\n#endif\n");
    space.write("src/twin.c", "#define IS_MODULE(x) x##_MODULE\n#if IS_MODULE(CONFIG_B)\nint b;\n#endif\n");
    space.write("src/pasted.c", "#define HAS(x) CONFIG_SERIAL_ ## x\n#if HAS(MID)\nint mid;\n#endif\n");
    space.write("src/handed.c", "#define CAT(a, b) a ## b\n#if CAT(CONFIG_DVB, _X)\nint x;\n#endif\n");
    space.write("src/flag.c", "#if WHICH\nint flag;\n#endif\n");
    space.write("src/prose.c", "/* CONFIG_ and CONFIG_A */ char text[] = \"CONFIG_B\";\n");
    assert_eq!(compiled_with(&space, "").len(), 6);
    for (config, compiled) in [
        ("CONFIG_UNUSED=y\nCONFIG_A_B=y", &[][..]),
        ("CONFIG_A=y", &["named.o"]),
        ("CONFIG_B=m", &["twin.o"]),
        ("CONFIG_SERIAL_MID=y", &["pasted.o"]),
        ("CONFIG_DVB_X=y", &["handed.o"]),
        ("CONFIG_BY_FLAG=y", &["flag.o"]),
        ("", &[]),
    ] {
        assert_eq!(compiled_with(&space, config), compiled, "{config}");
    }
}

#[test]
fn any_other_way_to_the_header_depends_on_all_of_it() {
    let space = Space::new(&format!(
        "FLAGS_macros = -g3
        AFTER_counted = ; wc -l < $(HEADER) > count
        AFTER_generated = ; echo 'config_z' | tr a-z A-Z > z.h; gcc -include $(HEADER) -E -P z.h -o z.i
        {RULES}"
    ));
    for name in ["macros", "counted", "generated", "plain"] {
        space.write(format!("src/{name}.c"), "int x;\n");
    }
    compiled_with(&space, "");
    assert_eq!(compiled_with(&space, "CONFIG_Z=y"), ["counted.o", "generated.o", "macros.o"]);
}

#[test]
fn exported_variables_reach_only_their_users() {
    let space = Space::new(
        "export ARCH RELEASE
        all: app lib.a host named.o wrapped.o stamp
        app: a.o ; gcc -o $@ $<
        lib.a: a.o ; rm -f $@; ar cDr $@ $<
        a.o: a.c ; gcc -c -o $@ $<
        host: a.c ; gcc -o $@ $<
        named.o: a.c ; gcc -DX=$$RELEASE -c -o $@ $<
        wrapped.o: a.c ; /src/gcc -c -o $@ $<
        stamp: ; echo '$(KBUILD_BUILD_TIMESTAMP)' > $@",
    );
    space.write("src/a.c", "#ifndef X\n#define X 0\n#endif\nint main(void) { return X; }\n");
    space.script("src/gcc", "gcc -DX=$RELEASE \"$@\"");
    space.build(&["ARCH=x86", "RELEASE=1"]);
    assert_eq!(space.build(&["ARCH=arm64", "RELEASE=1"]).executed(), ["wrapped.o"]);
    assert_eq!(space.build(&["ARCH=arm64", "RELEASE=2"]).executed(), ["named.o", "wrapped.o"]);
    space.assert_matches_make("out", &[], &["RELEASE=2"]);

    let words = ["ARCH=arm64", "RELEASE=2"];
    let later = space.build_command(&words).env("SOURCE_DATE_EPOCH", "86400").output().unwrap();
    assert_eq!(space.finish(later, &words).ok().executed(), ["stamp", "wrapped.o"]);
    assert_eq!(space.read("out/stamp"), "Fri Jan  2 00:00:00 UTC 1970\n");
}

#[test]
fn a_variable_that_the_compiler_reads_is_passed_on() {
    let space = Space::new("a.o: a.c ; gcc -c -o $@ $<");
    space.write("src/a.c", "#include <v.h>\n");
    space.write("src/one/v.h", "int one;\n");
    space.write("src/two/v.h", "int two;\n");
    space.build(&["CPATH=/src/one"]);
    assert_eq!(space.build(&["CPATH=/src/two"]).executed(), ["a.o"]);
    space.assert_matches_make("out", &[], &["CPATH=/src/two"]);
}

#[test]
fn jobs_and_keep_going_are_in_no_key() {
    let space = Space::new("all: ; env > environment");
    space.build(&["-j1"]);
    assert_eq!(space.build(&["--replan", "-j7", "-k", "-v"]).executed(), NOTHING);
}
