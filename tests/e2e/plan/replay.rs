//! make is started only when one of its own inputs has changed.

use crate::harness::{NOTHING, Space};

#[test]
fn edits_replay_and_stop_where_an_output_is_the_same() {
    let space = Space::new("app: a.o b.o ; gcc -o $@ $^\n%.o: %.c ; gcc -c -o $@ $<");
    space.write("src/a.c", "int main(void) { return 0; }\n");
    space.write("src/b.c", "int b;\n");
    assert!(space.build(&[]).planned());
    for (addition, executed) in [("", &[][..]), ("/* note */\n", &["b.o"]), ("int c;\n", &["app", "b.o"])] {
        space.append("src/b.c", addition);
        let run = space.build(&[]);
        assert_eq!((&run.executed()[..], run.planned(), run.count("total")), (executed, false, 3));
        space.assert_matches_make("out", &[], &[]);
    }
    assert!(space.build(&["--replan"]).planned());
}

#[test]
fn another_checkout_object_tree_or_earlier_config_replays() {
    let space = Space::new("include .config\nall: ; echo $(CONFIG_A) > value");
    space.write("y.config", "CONFIG_A=y\n");
    space.write("m.config", "CONFIG_A=m\n");
    space.build(&["--config", "y.config"]);
    assert!(space.build(&["--config", "m.config"]).planned());
    space.sh("cp -r src copy");
    assert!(!space.build(&["-C", "copy", "-o", "other", "--config", "y.config"]).planned());
    assert_eq!(space.read("other/value"), "y\n");
}

#[test]
fn a_step_that_changes_what_make_reads_plans_again_and_runs_once() {
    let space = Space::new(
        "include list.mk
        all: $(NAMES) $(shell cat /src/probed)
        list.mk: names ; @echo generating; echo NAMES = $$(cat $<) > $@
        %.out: ; touch $@
        .DEFAULT_GOAL = all",
    );
    space.write("src/names", "a.out");
    space.write("src/probed", "p.out");
    space.build(&[]);
    space.write("src/names", "b.out");
    let run = space.build(&[]);
    assert_eq!((run.executed(), run.planned()), (vec!["b.out", "list.mk"], true));
    assert_eq!(run.stdout.matches("generating").count(), 1);
    space.write("src/probed", "q.out");
    assert!(space.build(&[]).planned());
    space.assert_matches_make("out", &[], &[]);
}

#[test]
fn a_step_that_runs_again_sees_the_tree_as_it_was_at_its_turn() {
    let space = Space::new(
        "last: middle ; echo last >> log; touch $@
        middle: first ; cp log seen; sh /src/look > looked; cat /src/data >> log; touch $@
        first: ; echo first > log; touch $@",
    );
    space.write("src/look", "");
    space.write("src/data", "1\n");
    space.build(&[]);
    for (file, text) in [
        ("data", "2\n"),
        ("look", "test -e last && echo early; true"),
        ("look", "ls"),
        ("look", "touch extra"),
    ] {
        space.write(format!("src/{file}"), text);
        space.build(&[]);
        space.assert_matches_make("out", &[], &[]);
    }
}

#[test]
fn a_new_read_waits_for_its_writer() {
    let space = Space::new(
        "user: user.sh | slow ; sh $< > $@
        slow: data ; sleep .5; cp $< $@",
    );
    space.write("src/user.sh", "echo nothing");
    space.write("src/data", "1");
    space.build(&["-j2"]);
    space.write("src/user.sh", "cat slow");
    space.write("src/data", "2");
    assert!(!space.build(&["-j2"]).stderr.contains("No such file"));
    assert_eq!(space.read("out/user"), "2");
}

#[test]
fn an_error_is_shown_once_and_leaves_nothing_stale() {
    let space = Space::new("app: a.o ; gcc -o $@ $^\na.o: a.c ; gcc -c -o $@ $<");
    space.write("src/a.c", "int main(void) { return 0; }\n");
    space.build(&[]);
    space.append("src/a.c", "#error broken\n");
    let run = space.try_build(&["-v"]).fails(1, &["a.o] Error 1"]);
    assert_eq!((run.stderr.matches("error: #error broken").count(), run.count("failed")), (1, 1));
    assert!(!space.exists("out/app"));
    space.write("src/a.c", "int main(void) { return 0; }\n");
    assert_eq!(space.build(&[]).executed(), NOTHING);
}

/// Builds with `words`, and returns how many pages of a graph that loaded and whether it filled the stage.
fn cost(space: &Space, words: &[&str]) -> (usize, bool) {
    let run = space.finish(space.build_command(words).env("KBH_LOG", "debug").output().unwrap(), words).ok();
    space.assert_matches_make("out", &[], words);
    (run.stderr.matches("a page of the graph is loaded").count(), run.stderr.contains("the stage is filled"))
}

#[test]
fn a_replay_loads_and_stages_only_what_it_needs() {
    let space = Space::new(
        "all: $(patsubst /src/%.in,%.out,$(sort $(wildcard /src/*.in))) ; cat 100.out > $@
        %.out: %.in ; cat $< > $@",
    );
    (100..500).for_each(|number| space.write(format!("src/{number}.in"), number.to_string()));
    space.build(&["-j1"]);
    for (file, pages) in [("src/250.in", 1), ("src/100.in", 2), ("src/251.in", 1), ("src/499.in", 1)] {
        space.append(file, "edited");
        assert_eq!(cost(&space, &["-j1"]), (pages, false), "{file}");
    }
}

#[test]
fn a_step_that_runs_again_reaches_files_that_it_never_used() {
    let space = Space::new(
        "seen: look tree ; sh $< > $@
        tree: ; mkdir -p a/b/c d; echo 1 > a/b/c/f; echo 2 > d/g; ln -s ../d a/l; cp /bin/cat a/b/cat; touch $@",
    );
    space.write("src/look", "true");
    space.build(&[]);
    for (script, may_fill) in [
        ("cat a/l/../a/b/c/f a/l/g", false),
        ("cd a/b; PATH=. cat c/f", false),
        ("stat -c '%n %h' a a/b", false),
        ("ln -s a/b own; cat own/c/f; rm own", false),
        ("find a d | sort", false),
        ("rmdir d 2>&1 || true", false),
        ("for i in $(seq 11000); do test -e none; done; cat tree; ls -R a", true),
    ] {
        space.write("src/look", script);
        let (_, has_filled) = cost(&space, &[]);
        assert!(may_fill || !has_filled, "{script}");
    }
}
