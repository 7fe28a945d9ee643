//! A header counts only for what a compile can see of it. After each change, the outputs and the messages are make's.

use crate::harness::{NOTHING, Space};

/// It lists the `CONFIG_` words of the files that it is given, as the kernel's does.
const FIXDEP: &str = r#"#include <stdio.h>
#include <string.h>
int main(int count, char **files) {
    static char text[4096];
    while (--count) {
        text[fread(text, 1, sizeof text - 1, fopen(files[count], "r"))] = 0;
        for (char *at = text; (at = strstr(at, "CONFIG_")); at++)
            printf("%.*s\n", (int)strspn(at, "ABCDEFGHIJKLMNOPQRSTUVWXYZ_"), at);
    }
}
"#;

const FUNCTION: &str = "static inline int twice(int x)\n{\n\tint y = x << 1;\n\treturn y;\n}\n";
const USER: &str = "int a(int x);\nint a(int x) { return twice(x); }\n";

/// Each `x.c` includes `h.h`, and is compiled by `CC` with `FLAGS_x`.
fn project(settings: &str, sources: &[(&str, &str)]) -> Space {
    let space = Space::new(&format!(
        "CC = gcc
        {settings}
        all: $(patsubst /src/%.c,%.o,$(wildcard /src/*.c))
        HEADER = include/generated/autoconf.h
        $(HEADER): ; mkdir -p $(@D); echo '#define CONFIG_ON 1' > $@
        %.o: %.c $(HEADER) $(TOOLS)
        > $(CC) -O2 -Wall -Wextra $(FLAGS_$*) $(EARLY_$*) -include $(HEADER) -c -o $@ $< $(AFTER_$*)"
    ));
    for (name, text) in sources {
        space.write(format!("src/{name}.c"), format!("#include \"h.h\"\n{text}"));
    }
    space
}

/// Builds with this text in `h.h`, and returns the objects that were compiled.
#[track_caller]
fn compiled_with(space: &Space, header: &str) -> Vec<String> {
    space.write("src/h.h", header);
    let run = space.try_build(&["-k"]);
    let _ = std::fs::remove_dir_all(space.path("made"));
    let made = space.make_command(&["-o", "made"], &["-k"]).output().unwrap();
    let messages = |text: &str| {
        let is_message = |line: &&str| line.contains("warning: ") || line.contains("error: ");
        let mut all = Vec::from_iter(
            text.lines().filter(is_message).filter_map(|line| line.rsplit('/').next()).map(String::from),
        );
        all.sort();
        all
    };
    assert_eq!(messages(&run.stderr), messages(&String::from_utf8_lossy(&made.stderr)), "{header}");
    if made.status.success() {
        assert_eq!(space.differences("out", "made"), Vec::<std::path::PathBuf>::new(), "{header}");
    }
    run.compiled().into_iter().map(Into::into).collect()
}

#[test]
fn a_macro_costs_only_the_compiles_that_can_name_it() {
    let space = project(
        "FLAGS_flag = -DWHICH=ID_FLAG",
        &[
            ("old", "int a = ID_OLD;\n"),
            ("tested", "#ifdef ID_NEW\nint b;\n#endif\n"),
            ("pasted", "#define ID(x) ID_##x\n#if ID(PASTED)\nint c;\n#endif\n"),
            ("through", "#define OUTER ID_INNER\n#if OUTER\nint d;\n#endif\n"),
            ("unused", "#define UNUSED ID_INNER\n/* ID_NEW */ char e[] = \"ID_NEW\";\n"),
            ("flag", "#if WHICH\nint f;\n#endif\n"),
            ("twice", "#define ID_TWICE 1\n"),
        ],
    );
    let mut header = "/* Numbrs. */\n#define ID_OLD 1\n".to_owned();
    assert_eq!(compiled_with(&space, &header).len(), 7);
    header = header.replace("Numbrs", "Numbers of\n * devices");
    assert_eq!(compiled_with(&space, &header), NOTHING);
    for (definition, compiled) in [
        ("ID_NOWHERE(a, ...) a ## _X #a __VA_ARGS__", &[][..]),
        ("ID_NEW 2", &["tested.o"]),
        ("ID_PASTED 3", &["pasted.o"]),
        ("ID_INNER 4", &["through.o"]),
        ("ID_FLAG 5", &["flag.o"]),
        ("ID_TWICE 6", &["twice.o"]),
    ] {
        header = format!("#define {definition}\n{header}");
        assert_eq!(compiled_with(&space, &header), compiled, "{definition}");
    }
}

#[test]
fn a_branch_that_the_configuration_rules_out_costs_nothing() {
    let space = project(
        "EARLY_early = -include /src/h.h\nFLAGS_given = -DCONFIG_OFF",
        &[
            ("plain", ""),
            ("early", ""),
            ("given", ""),
            ("undone", "#undef CONFIG_ON\n#undef H\n#include \"h.h\"\n"),
        ],
    );
    let header = |off: u8, not_on: u8| {
        format!(
            "#ifndef H\n#define H\n#if defined(CONFIG_OFF) && !defined(__ASSEMBLY__)\nint off{off};\n#endif
            #ifdef CONFIG_ON\n#else\nint not_on{not_on};\n#endif\n#endif\n"
        )
    };
    compiled_with(&space, &header(0, 0));
    assert_eq!(compiled_with(&space, &header(1, 0)), ["given.o"]);
    assert_eq!(compiled_with(&space, &header(1, 1)), ["early.o", "undone.o"]);
}

#[test]
fn a_line_may_move_only_where_nothing_sees_that() {
    let space = project(
        "FLAGS_debug = -g\nFLAGS_checked = -fsanitize=shift\nFLAGS_macros = -g3
        AFTER_counted = ; wc -c /src/h.h > count\nAFTER_printed = ; gcc -E $< > $*.i
        AFTER_quoted = ; gcc -O2 -S -fverbose-asm -o $*.s $<\nAFTER_listed = $(AFTER_quoted)",
        &[
            ("plain", USER),
            ("debug", USER),
            ("checked", USER),
            ("macros", USER),
            ("counted", USER),
            ("printed", USER),
            ("quoted", USER),
            ("listed", ""),
        ],
    );
    compiled_with(&space, FUNCTION);
    let in_place = FUNCTION.replace("<< 1;", "<< 1; /* twice */") + "#define UNUSED 1\n";
    assert_eq!(compiled_with(&space, &in_place), ["counted.o", "macros.o", "quoted.o"]);
    assert_eq!(
        compiled_with(&space, &format!("/* more */\n{in_place}")),
        ["checked.o", "counted.o", "debug.o", "macros.o", "printed.o", "quoted.o"]
    );
}

#[test]
fn the_number_of_a_line_is_followed_through_macros() {
    for compiler in ["gcc", "clang"] {
        let space = project(&format!("CC = {compiler}"), &[("a", "")]);
        let macros = "#define CAT(a, b) a##b\n#define AT_HERE __LINE__\n#define NOW(x) x + AT_HERE\n";
        for (code, compiled) in [
            ("%int a = CAT(1, 2);", &[][..]),
            ("int a = AT_HERE;\n%int b;", &[]),
            ("%int a = CAT(AT_, HERE);", &["a.o"]),
            ("int a = NOW(1\n%);", &["a.o"]),
            ("%int a(void) { return __builtin_LINE(); }", &["a.o"]),
            ("%#if AT_HERE > 4\nint a;\n#endif", &["a.o"]),
        ] {
            compiled_with(&space, &format!("{macros}{}\n", code.replace('%', "")));
            let moved = format!("{macros}{}\n", code.replace('%', "/* down */\n"));
            assert_eq!(compiled_with(&space, &moved), compiled, "{compiler} {code}");
        }
    }
}

#[test]
fn a_macro_that_only_some_compiles_define_shows_the_line_only_to_those() {
    let space = project(
        "FLAGS_b = -DPROFILING\nFLAGS_d = -DPROFILING",
        &["a", "b", "c", "d"].map(|name| (name, "int f(void);\nint f(void) { return g(); }\n")),
    );
    let header = |comment: &str| {
        format!(
            "#ifndef PROFILING\n#define likely(x) x\n#else\n#define likely(x) x + __LINE__\n#endif
            {comment}\nstatic inline int g(void) {{ return likely(1); }}\n"
        )
    };
    compiled_with(&space, &header("/* One line. */"));
    // What one compile of a build can reach is put down to the later ones too.
    space.write("src/h.h", header("/* Two\n * lines. */"));
    assert_eq!(space.build(&["a.o", "c.o"]).compiled(), NOTHING);
    assert_eq!(space.build(&["-j1"]).compiled(), ["b.o", "d.o"]);
    let compiled = compiled_with(&space, &header("/* And\n * now\n * three. */"));
    assert!(["b.o", "d.o"].iter().all(|object| compiled.contains(&object.to_string())));
}

#[test]
fn clang_sees_the_whole_header_with_debug_information_or_bitcode() {
    let space = project(
        "CC = clang\nFLAGS_debug = -g\nFLAGS_bitcode = -flto=thin\nFLAGS_documented = -Wdocumentation",
        &[("plain", USER), ("debug", USER), ("bitcode", USER), ("documented", USER)],
    );
    compiled_with(&space, FUNCTION);
    assert_eq!(
        compiled_with(&space, &format!("{FUNCTION}/* more */\n")),
        ["bitcode.o", "debug.o", "documented.o"]
    );
}

#[test]
fn fixdep_sees_the_symbols_in_comments() {
    let space = project(
        "TOOLS = basic/fixdep\nAFTER_a = ; basic/fixdep /src/h.h > a.cmd
        default: all\nbasic/fixdep: /src/tools/fixdep.c ; mkdir -p basic; gcc -o $@ $<",
        &[("a", "")],
    );
    space.write("src/tools/fixdep.c", FIXDEP);
    compiled_with(&space, "/* CONFIG_A */\n");
    assert_eq!(compiled_with(&space, "/* See CONFIG_A. */\n"), NOTHING);
    assert_eq!(compiled_with(&space, "/* See CONFIG_B. */\n"), ["a.o"]);
}

#[test]
fn a_change_that_draws_or_moves_a_message_is_compiled() {
    let guarded =
        |gap: &str| format!("int f(int x)\n{{\n\tif (x)\n\t\tx++;\n{gap}\t\tx++;\n\treturn x;\n}}\n");
    let switch = |gap: &str| {
        format!(
            "int f(int x)\n{{\n\tswitch (x) {{\n\tcase 1: x++;\n{gap}\tcase 2: x++;\n\t}}\n\treturn x;\n}}\n"
        )
    };
    let mut pairs = vec![
        (guarded("/* left */\n"), guarded("")),
        (guarded("#define UNUSED\n"), guarded("/* left */\n")),
        (switch("\t/* fall through */\n"), switch("\t/* go on */\n")),
        ("#warning old\n".into(), "/* down */\n#warning old\n".into()),
        ("#define F(x) x\nint F\n(a);\n".into(), "#define F(x) x\nint F\n#define UNUSED\n(a);\n".into()),
    ];
    let added = [
        "/* a /* b */",
        "// a \\\nb",
        "/* \u{202e} */",
        "#define BAD(a, a)",
        "#define BAD(a) #b",
        "#define BAD ## a",
        "#define BAD __VA_ARGS__",
        "#define BAD+1",
        "#define BAD 'a",
        "#define linux 2",
        "#define __x86_64__ 2",
        "#define defined",
    ];
    pairs.extend(added.map(|line| ("int a;\n".into(), format!("int a;\n{line}\n"))));
    pairs.push(("#if 0\n#endif\n".into(), "#if 0\nisn't\n#endif\n".into()));
    for compiler in ["gcc", "clang"] {
        let space = project(&format!("CC = {compiler}"), &[("a", "")]);
        for (old, new) in &pairs {
            compiled_with(&space, old);
            compiled_with(&space, new);
        }
    }
}

#[test]
fn random_changes_to_a_header_give_what_make_gives() {
    let space = project(
        "FLAGS_debug = -g\nAFTER_printed = ; gcc -E $< > $*.i\nAFTER_other = ; clang -O2 -c -o clang.o $<",
        &[
            ("plain", USER),
            ("debug", USER),
            ("printed", USER),
            ("other", USER),
            ("named", "#if ID_1\nint b;\n#endif\n"),
        ],
    );
    let start = format!("#ifndef H\n#define H\n#ifdef CONFIG_OFF\nint off;\n#endif\n{FUNCTION}#endif\n");
    let (mut lines, mut rng) =
        (Vec::from_iter(start.lines().map(String::from)), fastrand::Rng::with_seed(29));
    let mut spared = 0;
    for round in 0..30 {
        let at = rng.usize(..lines.len());
        match rng.u8(..6) {
            0 => lines.insert(at, format!("#define ID_{round} {round}")),
            1 => lines.push(format!("/* {round}\n */")),
            2 => lines.insert(at, format!("\t/* {round} */")),
            3 => lines[at] += " /* more */",
            4 => lines.insert(at, String::new()),
            _ => lines.retain(|line| !line.starts_with("#define ID_") || rng.bool()),
        }
        spared += 5 - compiled_with(&space, &(lines.join("\n") + "\n")).len();
    }
    assert!(spared > 60, "{spared}");
}

#[test]
fn a_comment_about_an_assembler_directive_embeds_nothing() {
    let space = project("CC = clang", &[("a", "/* Some would use\n .include or .incbin here. */\nint a;\n")]);
    compiled_with(&space, "/* one */\n");
    assert_eq!(compiled_with(&space, "/* two */\n"), NOTHING);
}

#[test]
fn rare_ways_to_see_a_header_count_too() {
    let ruled_out = |line: &str| format!("int first;\n#ifdef ZORK\n{line}\n#else\nint a;\n/* */\n#endif\n");
    let (structure, function) =
        ("struct s { struct { int a; } b; };\n", "int g(void);\nint g(void) { return 1; }\n");
    let dump = "int printf(const char *, ...);\nvoid f(struct s *p);\nvoid f(struct s *p) { __builtin_dump_struct(p, &printf); }\n";
    let after_form_feed = "FLAGS_a = -include /src/early.h";
    for (settings, source, before, after) in [
        (after_form_feed, "", ruled_out("int b = 1;"), ruled_out("int b = 2;")),
        ("FLAGS_a = -fstack-usage", "", function.into(), format!("\n\n{function}")),
        (
            "CC = clang",
            "__asm__(\".inc\" \"bin \\\"/src/h.h\\\"\");\n",
            "/* a */\n".into(),
            "/* b */\n".into(),
        ),
        ("CC = clang", dump, structure.into(), format!("\n\n{structure}")),
        ("", "", ruled_out(""), ruled_out("\\u0041")),
        ("CC = clang", "", ruled_out(""), ruled_out("#include <a/*b>")),
        (
            "",
            "#if __has_include(<a/*b>)\n#endif\nint a = A; /* */\n",
            "#define A 1\n".into(),
            "#define A 2\n".into(),
        ),
        ("FLAGS_a = -include /src/warn.h", "", "int a; /**/\n".into(), "int a; //\n".into()),
    ] {
        let space = project(settings, &[("a", source)]);
        space.write("src/early.h", "\x0c#define ZORK\n");
        space.write("src/warn.h", "#pragma GCC diagnostic warning \"-Wc90-c99-compat\"\n");
        compiled_with(&space, &before);
        compiled_with(&space, &after);
    }
}

#[test]
fn a_pasted_prefix_stands_only_for_the_symbols_that_can_be_spelled() {
    for compiler in ["gcc", "clang"] {
        let space = Space::new(&format!(
            "all: a.o b.o c.o
            HEADER = include/generated/autoconf.h
            $(HEADER): .config ; mkdir -p $(@D); sed 's/=y/ 1/; s/^/#define /' .config > $@
            c.o: FLAGS = -DLAST=SLOW
            %.o: %.c $(HEADER) ; {compiler} $(FLAGS) -include $(HEADER) -c -o $@ $<"
        ));
        let macros = "#define TEXT(x) #x\n#define VALUE(x) TEXT(x)\n#define JOIN(x, y) x##y\n#define PASTE(x, y) JOIN(x, y)\n";
        for (name, symbol) in [
            ("a", "PASTE(CONFIG_, NET)"),
            ("b", "PASTE(PASTE(CONFIG, _USB), PASTE(_, HUB))"),
            ("c", "PASTE(CONFIG_USB_, LAST)"),
        ] {
            space.write(format!("src/{name}.c"), format!("{macros}char {name}[] = VALUE({symbol});\n"));
        }
        let history: [(&str, &[&str]); 7] = [
            ("FIRST", &["a.o", "b.o", "c.o"]),
            ("FIRST SOUND", &[]),
            ("SOUND USB_FAST", &[]),
            ("SOUND USB_FAST NET", &["a.o"]),
            ("USB_HUB NET", &["b.o"]),
            ("USB_HUB NET USB_SLOW", &["c.o"]),
            ("USB_HUB NET USB_SLOW VIDEO", &[]),
        ];
        for (symbols, compiled) in history {
            space.write(
                "out/.config",
                String::from_iter(symbols.split(' ').map(|name| format!("CONFIG_{name}=y\n"))),
            );
            assert_eq!(space.build(&[]).compiled(), compiled, "{compiler}: {symbols}");
            space.assert_matches_make("out", &[], &[]);
        }
    }
}
