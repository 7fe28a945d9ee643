//! The probes that Kconfig starts by itself.

use crate::harness::{NOTHING, Space};

/// Its `conf` prints what each line of `src/probes` does, and then `.config`.
fn tree(probes: &str) -> Space {
    let space =
        Space::new("answers: conf ; ./conf > /tmp/answers; cp /tmp/answers $@\nconf: conf.c ; gcc -o $@ $<");
    space.write(
        "src/conf.c",
        r#"#include <stdio.h>
        #include <sys/wait.h>
        static void copy(FILE *from) { for (int c; (c = getc(from)) != EOF;) putchar(c); }
        int main(void) {
            char line[200];
            for (FILE *probes = fopen("/src/probes", "r"); fgets(line, sizeof line, probes);) {
                FILE *probe = popen(line, "r");
                copy(probe);
                printf("[%d]\n", WEXITSTATUS(pclose(probe)));
            }
            copy(fopen(".config", "r"));
        }"#,
    );
    space.write("src/probes", probes);
    space.write("src/data", "one\n");
    space.write("out/.config", "CONFIG_A=y\n");
    space
}

fn first_answer(space: &Space) -> String {
    space.read("out/answers").lines().next().unwrap().into()
}

#[test]
fn a_new_configuration_asks_nothing_again_until_verify_finds_an_answer_wrong() {
    let space = tree("date +%s%N\n");
    assert_eq!(space.build(&["-j1"]).executed(), ["answers", "conf"]);
    let asked = first_answer(&space);
    space.append("out/.config", "CONFIG_B=y\n");
    assert_eq!(space.build(&[]).executed(), ["answers"]);
    assert_eq!(space.read("out/answers"), format!("{asked}\n[0]\nCONFIG_A=y\nCONFIG_B=y\n"));

    space.kbh(&["verify", "-o", "out"]).fails(1, &[]).says(&["answers differs"]);
    space.build(&[]);
    assert_ne!(first_answer(&space), asked);
}

#[test]
fn kconfig_depends_on_all_that_its_probes_observed() {
    let space = tree(
        "cat /src/data; echo note >&2; exit 3\ntest -e /src/new\nls /src/directory\nseq 100000\n\
         mkdir .tmp_$$; echo scratch > .tmp_$$/x; cat .tmp_$$/x; rm -r .tmp_$$\n",
    );
    space.write("src/directory/a", "");
    space.build(&[]).fails(0, &["note\n"]);
    // From here on, each build has most of its answers from the store.
    for change in
        ["echo CONFIG_B=y >> out/.config", "echo two > src/data", "touch src/new", "touch src/directory/b"]
    {
        space.sh(change);
        assert_eq!(space.build(&[]).fails(0, &["note\n"]).executed(), ["answers"], "{change}");
        space.assert_matches_make("out", &[], &[]);
        assert_eq!(space.build(&["--replan"]).executed(), NOTHING, "{change}");
    }
}

#[test]
fn a_probe_that_leaves_a_file_and_those_after_it_run_as_part_of_kconfig() {
    let space = tree("cp /src/data left\ncat left\n");
    for data in ["one", "one", "two", "two", "one"] {
        space.write("src/data", data);
        space.build(&[]);
        space.assert_matches_make("out", &[], &[]);
    }
    assert_eq!(space.build(&["--replan"]).executed(), NOTHING);
}
