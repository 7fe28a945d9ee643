//! Whenever make is started, `-v` and `kbh query why` say why. `KBH_LOG` tells more.

use crate::harness::{Space, column};

/// Builds, and checks that the build and the query give the same one reason.
#[track_caller]
fn assert_plans(space: &Space, arguments: &[&str], reason: &str, text: &str) {
    let run = space.try_build(&[&["-v"], arguments].concat());
    let line = format!("make plans the default target because {text}");
    assert!(run.planned() && run.stderr.contains(&format!("kbh: {line}")), "{}", run.stderr);
    assert_eq!(column(&space.query(&["why", "made"])["planned"], "reason"), [reason]);
    space.kbh(&["query", "-o", "out", "why", "made"]).ok().says(&[&line]);
}

#[test]
fn a_graph_that_is_not_used_has_a_reason() {
    let space = Space::new("made: data ; cp $< $@");
    space.write("src/data", "1");
    assert_plans(&space, &[], "no-graph", "the store has no graph");
    assert_plans(&space, &["--replan"], "requested", "--replan was given");
    space.append("src/Makefile", "# edited\n");
    assert_plans(&space, &[], "make-input-changed", "Makefile changed");

    space.write("src/data", "2");
    assert!(!space.build(&["-v"]).stderr.contains("make plans"));
    assert_eq!(space.query(&["why", "made"])["planned"], serde_json::json!([]));
    assert!(!space.build(&["--replan"]).stderr.contains("make plans"));

    space.makefile("$(file >note,text)\nmade: data ; cp $< $@");
    space.build(&["OTHER=graph"]);
    space.write("src/data", "3");
    assert_plans(
        &space,
        &["OTHER=graph"],
        "not-replayable",
        "an input changed, and the graph cannot be replayed",
    );
}

#[test]
fn a_replay_that_is_given_up_names_the_step_and_what_it_did() {
    for (script, what) in [
        ("touch made extra", "made wrote other files than before"),
        ("exit 1", "made failed"),
        ("ls > /dev/null; touch made", "made now lists /obj"),
    ] {
        let space = Space::new("made: script ; sh $<");
        space.write("src/script", "touch made");
        space.build(&[]);
        space.write("src/script", script);
        assert_plans(&space, &[], "replay-given-up", &format!("the replay was given up: {what}"));
    }
    let space = Space::new("made: ; touch $@\ninclude list.mk\nlist.mk: names ; cp $< $@");
    space.write("src/names", "A = 1");
    space.build(&[]);
    space.write("src/names", "A = 2");
    assert_plans(
        &space,
        &[],
        "replay-given-up",
        "the replay was given up: list.mk changed list.mk, which make reads",
    );
}

#[test]
fn a_graph_that_could_not_be_stored_is_the_next_builds_reason() {
    let space = Space::new("made: ; rm -f pipe; mkfifo pipe; touch $@");
    let why = "made could not be stored: it left /obj/pipe";
    space.try_build(&["-v"]).fails(0, &["the next build will plan again", why]);
    assert_plans(&space, &[], "not-stored", &format!("the last build's graph was not stored: {why}"));
}

#[test]
fn the_log_has_levels_and_refuses_a_typo() {
    let space = Space::new("made: ; touch $@");
    let build = |level: &str| {
        space.finish(space.build_command(&["--replan"]).env("KBH_LOG", level).output().unwrap(), &[])
    };
    build("debug").fails(0, &["INFO", "make plans", "DEBUG", "executed action=\"made\""]);
    assert!(!build("debug").stderr.contains("found in the cache"));
    assert!(
        !build("kbh_engine::action=trace").fails(0, &["found in the cache"]).stderr.contains("make plans")
    );
    assert!(!build("").ok().stderr.contains("INFO"));
    for typo in ["verbose", "h2=trace"] {
        build(typo).fails(2, &["KBH_LOG is not a log level", "help: write info"]);
    }
}
