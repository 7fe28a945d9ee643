//! After any series of edits, shadows, deletions and config changes, kbh gives what a clean make gives.

use fastrand::Rng;

use crate::harness::Space;

const RULES: &str = "include .config
    -include generated.mk
    .DEFAULT_GOAL = all
    UNITS := $(notdir $(basename $(sort $(wildcard /src/unit*.c)))) $(EXTRA)
    OBJECTS := $(foreach unit,$(sort $(UNITS)),$(if $(CONFIG_SKIP_$(unit)),,$(unit).o))
    HEADERS = include/generated/autoconf.h include/generated/table.h
    all: image notes
    generated.mk: extra.list ; echo EXTRA = $$(cat $<) > $@
    include/generated/autoconf.h: .config ; mkdir -p $(@D); sed 's/^\\(.*\\)=y/#define \\1 1/' $< > $@
    include/generated/table.h: table.in ; mkdir -p $(@D); sed 's/#.*//; s/..*/int table_&;/' $< > $@
    %.o: %.c $(HEADERS)
    > gcc -fcommon -I/src/near -Iinclude/generated -I/src/far -include $(word 1,$(HEADERS)) -c -o $@ $<
    > nm $@ > $@.log
    > cat /src/suffix >> $@.log
    image: $(OBJECTS) ; rm -f $@; ar cDr $@ $^ && $(MAKE) -f /src/Makefile stamp && cat stamp >> $@
    stamp: ; cat /src/suffix *.log > $@ || true
    notes: $(OBJECTS) ; echo $(shell head -c 1 /src/suffix) | cat - $(^:=.log) > $@";

fn source(rng: &mut Rng, may_include: bool) -> String {
    let line = |rng: &mut Rng| match rng.u8(0..if may_include { 6 } else { 3 }) {
        0 => format!("int value{};\n", rng.u8(0..9)),
        1 => format!("/* {} */\n", rng.u8(..)),
        2 => format!("#ifdef CONFIG_S{0}\nint symbol{0};\n#endif\n", rng.u8(0..3)),
        3 => "#include <table.h>\n".into(),
        _ => format!("#include <h{}.h>\n", rng.u8(0..3)),
    };
    (0..rng.u8(1..5)).map(|_| line(rng)).collect()
}

/// Makes one random change, and says which.
fn change(space: &Space, rng: &mut Rng) -> String {
    let (unit, header) = (rng.u8(0..5), rng.u8(0..3));
    let tree = ["src", "shadow"][rng.usize(0..2)];
    let (path, content) = match rng.u8(0..17) {
        // Most other changes make make plan again.
        13.. => (format!("src/unit{}.c", unit % 3), source(rng, true)),
        0..=2 => (format!("{tree}/unit{}.c", unit % 4), source(rng, true)),
        3 => (format!("{tree}/far/h{header}.h"), source(rng, false)),
        4 => (format!("{tree}/near/h{header}.h"), source(rng, false)),
        5 => {
            (format!("shadow/far/h{header}.h.{}", ["append", "prepend"][rng.usize(0..2)]), source(rng, false))
        }
        6 => (format!("{tree}/table.in"), format!("{}#{}\n", rng.u8(0..2), rng.u8(..))),
        7 => (format!("{tree}/suffix"), format!("{}{}\n", rng.u8(0..2), rng.u8(0..3))),
        8 => (format!("{tree}/extra.list"), ["", "spare", " spare"][rng.usize(0..3)].into()),
        9 => ("top/unit1.c.delete".into(), String::new()),
        10 => {
            let symbols = ["S0", "S1", "S2", "SKIP_unit2"].into_iter().filter(|_| rng.bool());
            ("out/.config".into(), symbols.map(|symbol| format!("CONFIG_{symbol}=y\n")).collect())
        }
        _ => {
            let removable =
                space.sh("find shadow top src/near -type f | sort; ls src/unit3.c 2>/dev/null || true");
            let Some(path) = rng.choice(removable.lines().collect::<Vec<_>>()) else {
                return "nothing".into();
            };
            std::fs::remove_file(space.path(path)).unwrap();
            return format!("remove {path}");
        }
    };
    space.write(&path, &content);
    format!("write {path}: {content:?}")
}

fn explore(seed: u64) {
    let (space, mut rng) = (Space::new(RULES), Rng::with_seed(seed));
    space.sh("mkdir -p shadow top src/near out; touch out/.config src/extra.list src/table.in; echo 0 > src/suffix");
    for name in ["unit0.c", "unit1.c", "unit2.c", "spare.c", "far/h0.h", "far/h1.h", "far/h2.h"] {
        space.write(format!("src/{name}"), source(&mut rng, name.ends_with(".c")));
    }
    let shadows = ["--shadow", "shadow", "--shadow", "top"];
    let mut replayed = 0;
    for round in 0..30 {
        for _ in 0..rng.u8(1..3) {
            println!("seed {seed}, round {round}: {}", change(&space, &mut rng));
        }
        let run = space.build(&[&shadows[..], &[["-j1", "-j3"][rng.usize(0..2)]]].concat());
        replayed += usize::from(!run.planned() && run.count("executed") > 0);
        space.assert_matches_make("out", &shadows, &[]);
    }
    assert!(replayed >= 3, "only {replayed} rounds ran anything without make");
}

/// `KBH_SEEDS=100` tries more.
pub(crate) fn seeds() -> u64 {
    std::env::var("KBH_SEEDS").map_or(4, |seeds| seeds.parse().unwrap())
}

#[test]
fn replay_equals_a_clean_make() {
    (0..seeds()).for_each(explore);
}

/// Rules that make `TARGET` from `INPUT` through one of make's odd corners.
const CORNERS: [&str; 16] = [
    "TARGET:: INPUT ; cat $< > $@\n> echo again >> $@",
    "TARGET TARGET.twin &: INPUT ; tee TARGET.twin < $< > TARGET",
    "TARGET: TARGET.step ; cp $< $@\n.INTERMEDIATE: TARGET.step\nTARGET.step: INPUT ; rev $< > $@",
    "TARGET_needs = INPUT\nTARGET: $$($$@_needs) ; cat $^ > $@",
    "TARGET: export WORD = $(WHO)\nTARGET: INPUT ; printenv WORD | cat - $< > $@",
    "TARGET: SHELL = /bin/bash\nTARGET: INPUT ; cat <(echo {1..3}) $< > $@",
    "TARGET: .SHELLFLAGS = -ec\nTARGET: INPUT\n> -cp $< $@; false; echo unreached >> $@",
    "TARGET: INPUT\n> $(file >$@.list,$(WHO) $^)\n> cat $@.list $< > $@",
    "TARGET: INPUT ; echo '$(subst ',,$(file <$<))' > $@",
    "TARGET: INPUT ; echo $(shell cksum < $<) > $@",
    "TARGET: | INPUT ; cat $| > $@",
    "define TARGET_lines\ncp $< $@\nchmod 640 $@\nendef\nTARGET: INPUT ; @$(TARGET_lines)",
    "TARGET: INPUT ; +cat $< \\\n> $< | sort > $@",
    "$(eval TARGET: INPUT ; cp $$< $$@.real && ln -s $$@.real $$@)",
    "TARGET: %: INPUT ; mkdir $*.d && cd $*.d && cat $(abspath $<) > ../$@ && pwd >> ../$@",
    "TARGET: INPUT ; $(MAKE) -f /src/Makefile TARGET.inner FROM=$< && mv TARGET.inner $@\nTARGET.inner: ; cp $(FROM) $@",
];

/// Returns a Makefile in which each rule reads a source or the target of an earlier rule.
fn odd_makefile(rng: &mut Rng) -> String {
    let rule = |index: usize| {
        let input = match rng.usize(0..index + 2) {
            source @ (0 | 1) => format!("/src/source{source}"),
            earlier => format!("t{}", earlier - 2),
        };
        rng.choice(CORNERS).unwrap().replace("TARGET", &format!("t{index}")).replace("INPUT", &input) + "\n"
    };
    format!(".SECONDEXPANSION:\nall: t0 t1 t2 t3 t4 t5\n{}", (0..6).map(rule).collect::<String>())
}

#[test]
fn makefiles_that_use_odd_corners_equal_a_clean_make() {
    for seed in 0..seeds() * 3 {
        let (space, mut rng) = (Space::empty(), Rng::with_seed(seed));
        space.sh("mkdir src; echo a > src/source0; echo b > src/source1");
        for round in 0..6 {
            if round % 3 == 0 {
                space.makefile(&odd_makefile(&mut rng));
            }
            space.write(format!("src/source{}", rng.u8(0..2)), format!("{}\n", rng.u8(0..3)));
            let words = [["WHO=me", "WHO=you"][rng.usize(0..2)], ["-j1", "-j3"][rng.usize(0..2)]];
            println!("seed {seed}, round {round}, {words:?}:\n{}", space.read("src/Makefile"));
            space.build(&words);
            space.assert_matches_make("out", &[], &words);
        }
    }
}
