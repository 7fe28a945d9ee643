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
fn a_symbol_counts_in_whatever_way_it_is_pasted_or_expanded() {
    let space = Space::new(
        "all: $(patsubst /src/%.c,%.o,$(wildcard /src/*.c))
        HEADER = include/generated/autoconf.h
        $(HEADER): .config ; mkdir -p $(@D); sed 's/=/ /; s/^/#define /' .config > $@
        flag.o: FLAGS = -DW=CONFIG_Q
        %.o: %.c $(HEADER) ; clang $(FLAGS) -include $(HEADER) -c -o $@ $<",
    );
    let sources = [
        ("digraph", "#define C(x) CONFIG_Q %:%: x\nint a = C(A);"),
        ("directive", "int a = J(\n#if 1\nCONFIG_Q\n#endif\n, A);"),
        ("empty", "#define NOTHING\nint a = J(CONFIG_Q NOTHING, A);"),
        ("flag", "int a = J(W, A);"),
        ("function", "#define W() CONFIG_Q\nint a = J(W(), A);"),
        ("last", "#define W 1 + CONFIG_Q\nint a = J(W, A);"),
        ("pragma", "_Pragma(\"pack(CONFIG_QA)\") struct { char a; long b; } z = { 1, 2 };"),
    ];
    for (name, text) in sources {
        space.write(
            format!("src/{name}.c"),
            format!("#define JOIN(a, b) a##b\n#define J(a, b) JOIN(a, b)\n{text}\n"),
        );
    }
    for (config, compiles) in [("CONFIG_QA=1\n", 7), ("CONFIG_QA=1\nCONFIG_Z=1\n", 0), ("CONFIG_QA=2\n", 7)] {
        space.write("out/.config", config);
        assert_eq!(space.build(&[]).compiled().len(), compiles, "{config}");
        space.assert_matches_make("out", &[], &[]);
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
fn a_piped_list_of_exports_depends_on_the_symbols_that_it_can_name() {
    let space = Space::new(&format!(
        "{RULES}
        all: plain.i named.i raised.i read.i
        LIST = nm $< | sed -n 's/.* export_\\(.*\\)/EXPORT(\\1);/p'
        CPP = gcc -E -P -include $(HEADER) -xc - -o $@
        plain.i named.i: %.i: %.o ; {{ echo '#include \"/src/a.h\"'; $(LIST); }} | $(CPP)
        raised.i: plain.o ; $(LIST) | tr a-z A-Z | $(CPP)
        read.i: plain.o ; $(LIST); $(CPP) < /src/a.h"
    ));
    space.write("src/a.h", "CONFIG_A\n");
    space.write("src/plain.c", "int export_config_b;\n");
    space.write("src/named.c", "int export_CONFIG_B;\n");
    let preprocessed = |config: &str| {
        space.write("my.config", config);
        let run = space.build(&["--config", "my.config"]);
        space.assert_matches_make("out", &[], &[]);
        run.executed().into_iter().filter(|target| target.ends_with(".i")).collect::<Vec<_>>().join(" ")
    };
    preprocessed("");
    assert_eq!(preprocessed("CONFIG_B=y"), "named.i raised.i read.i");
    assert_eq!(preprocessed("CONFIG_A=y"), "named.i plain.i raised.i read.i");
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
    assert_eq!(space.finish(later, &words).ok().executed(), ["stamp"]);
    assert_eq!(space.read("out/stamp"), "Fri Jan  2 00:00:00 UTC 1970\n");
}

#[test]
fn a_new_version_runs_only_the_scripts_that_may_read_it() {
    let ignoring = [
        ("filters", "sort /src/data | awk '{ print $1 }' | sha1sum; echo $OTHER"),
        ("included", ". /src/plain.inc"),
        ("tool", "./quiet"),
    ];
    let reading = [
        ("awk", "awk -f /src/reads.awk"),
        ("computed", "name=KERNEL; sh -c \"echo \\$${name}RELEASE\""),
        ("dumped", "set | grep RELEASE="),
        ("env", "env | grep RELEASE="),
        (
            "generated",
            "echo 'echo $kernelrelease' | sed 's/$.*/\\U&/;s/kernelrelease/\\U&/' > /tmp/x; . /tmp/x",
        ),
        ("getenv", "./curious $(echo kernelrelease | tr a-z A-Z)"),
        ("named", "echo $KERNELRELEASE"),
        ("perl", "/src/reads.pl"),
        ("piped", "echo 'echo $kernelrelease' | sed 's/kernelrelease/\\U&/' | sh"),
        ("proc", "tr '\\0' '\\n' < /proc/$$/environ | grep RELEASE="),
        ("sourced", ". /src/reads.inc"),
    ];
    let space = Space::new(
        "export KERNELRELEASE := $(file < /src/release)
        all: $(patsubst /src/%.sh,%.out,$(wildcard /src/*.sh))
        %.out: %.sh quiet curious ; $< > $@
        quiet curious: %: %.c ; gcc -o $@ $<",
    );
    for (name, text) in ignoring.iter().chain(&reading) {
        space.script(&format!("src/{name}.sh"), text);
    }
    space.write("src/data", "b\na\n");
    space.write("src/plain.inc", "echo plain\n");
    space.write("src/reads.inc", "echo $KERNELRELEASE\n");
    space.write("src/reads.awk", "BEGIN { print ENVIRON[toupper(\"kernelrelease\")] }\n");
    space.write("src/reads.pl", "#!/usr/bin/perl\nprint $ENV{uc 'kernelrelease'};\n");
    space.sh("chmod +x src/reads.pl");
    space.write("src/quiet.c", "#include <stdio.h>\nint main(void) { puts(\"quiet\"); }\n");
    space.write(
        "src/curious.c",
        "#include <stdio.h>\n#include <stdlib.h>\nint main(int n, char **v) { puts(getenv(v[1]) ?: \"\"); }\n",
    );
    space.write("src/release", "6.12.1");
    let words = ["OTHER=a"];
    space.build(&words);
    space.write("src/release", "6.12.2");
    assert_eq!(space.build(&words).executed(), reading.map(|(name, _)| format!("{name}.out")));
    for (name, _) in reading {
        assert!(space.read(&format!("out/{name}.out")).contains("6.12.2"), "{name}");
    }
    space.assert_matches_make("out", &[], &words);

    // A script that begins to read the version gets it.
    space.append("src/plain.inc", "echo $KERNELRELEASE\n");
    assert_eq!(space.build(&words).executed(), ["included.out"]);
    assert_eq!(space.read("out/included.out"), "plain\n6.12.2\n");
}

#[test]
fn a_new_localversion_runs_only_the_scripts_that_may_read_it() {
    let space = Space::new(
        "export KERNELRELEASE := 1.0$(LOCALVERSION)
        all: flags.out named.out plain.out
        %.out: %.sh ; sh $< > $@",
    );
    for (name, text) in
        [("flags", "echo $MAKEFLAGS"), ("named", "echo $LOCALVERSION"), ("plain", "echo plain")]
    {
        space.write(format!("src/{name}.sh"), text);
    }
    space.build(&["LOCALVERSION=-g1111"]);
    assert_eq!(space.build(&["LOCALVERSION=-g2222"]).executed(), ["flags.out", "named.out"]);
    assert!(["out/flags.out", "out/named.out"].iter().all(|file| space.read(file).contains("-g2222")));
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

#[test]
fn bitcode_depends_on_the_headers_size_and_no_more() {
    let space = Space::new(&format!("FLAGS_thin = -O2 -flto=thin\n{}", RULES.replace("gcc", "clang")));
    for name in ["thin", "native"] {
        space
            .write(format!("src/{name}.c"), "#define NOP __asm__ volatile(\"nop\")\nvoid f(void) { NOP; }\n");
    }
    compiled_with(&space, "CONFIG_AA=y");
    assert_eq!(compiled_with(&space, "CONFIG_AA=y\nCONFIG_LATER=y"), ["thin.o"]);
    assert_eq!(compiled_with(&space, "CONFIG_BB=y"), NOTHING);
}

#[test]
fn a_header_that_is_read_as_data_counts_whole() {
    let space = Space::new(RULES);
    space.write("src/embeds.c", "__asm__(\".incbin \\\"include/generated/autoconf.h\\\"\");\n");
    compiled_with(&space, "CONFIG_A=y");
    assert_eq!(compiled_with(&space, "CONFIG_B=y"), ["embeds.o"]);
}

#[test]
fn a_compiler_plugin_is_given_every_variable() {
    let space = Space::new(
        "export POLICY
        a.o: plugin.so ; gcc -fplugin=./plugin.so -c -xc /dev/null -o $@ > policy
        plugin.so: plugin.c ; gcc -shared -fPIC -o $@ $<",
    );
    space.write(
        "src/plugin.c",
        "#include <stdio.h>\n#include <stdlib.h>\nint plugin_is_GPL_compatible;\n\
         int plugin_init(void) { return puts(getenv(\"POLICY\") ?: \"none\") < 0; }\n",
    );
    for policy in ["lax", "strict"] {
        space.build(&[&format!("POLICY={policy}")]);
        assert_eq!(space.read("out/policy").trim(), policy);
    }
}

#[test]
fn a_tool_that_kbuild_builds_is_given_the_variables_that_it_names() {
    let space = Space::new(
        "export CROSS_COMPILE UNRELATED
        prefix: tools/objtool/objtool ; $< > $@
        tools/objtool/objtool: tool.c ; mkdir -p $(@D); gcc -o $@ $<",
    );
    space.write(
        "src/tool.c",
        "#include <stdio.h>\n#include <stdlib.h>\nint main(void) { return puts(getenv(\"CROSS_COMPILE\") ?: \"\") < 0; }\n",
    );
    space.build(&["CROSS_COMPILE=a-", "UNRELATED=1"]);
    assert_eq!(space.build(&["CROSS_COMPILE=a-", "UNRELATED=2"]).executed(), NOTHING);
    space.build(&["CROSS_COMPILE=b-", "UNRELATED=2"]);
    assert_eq!(space.read("out/prefix"), "b-\n");
}

#[test]
fn a_static_interpreter_is_given_the_version() {
    let space = Space::new("export KERNELRELEASE = 6.12\nversion: ; sh /src/version.sh > $@");
    space.write("src/version.sh", "awk \"$(cat /src/name)\"");
    space.write("src/name", "KERNELRELEASE");
    let program = "int main(int count, char **words) { return puts(getenv(words[1]) ?: \"\") < 0; }";
    space.write("awk.c", format!("#include <stdio.h>\n#include <stdlib.h>\n{program}"));
    space.sh("mkdir -p tools/bin; gcc -static -o tools/bin/awk awk.c");
    space.build(&["--tools", "tools"]);
    assert_eq!(space.read("out/version"), "6.12\n");
}
