//! Recipes that run at the same time and touch the same file.

use crate::harness::{NOTHING, Run, Space, column};

#[test]
fn a_stored_append_does_not_replace_the_file_under_a_running_one() {
    let space = Space::new(
        "index: quick slow ; sort entries > $@
        slow: slow.in ; echo slow >> entries; sleep 2; cp $< $@
        quick: pause ; echo quick >> entries; touch $@
        pause: ; sleep 0.7; cat /src/slow.in > /dev/null",
    );
    space.write("src/slow.in", "1");
    space.build(&["-j1"]);
    space.write("src/slow.in", "2");
    space.build(&["-j2", "--replan"]);
    assert_eq!(space.read("out/index"), "quick\nslow\n");
}

/// Two jobs, of which `reader` uses `image` all the while that `opener` has it open and runs `then` on it.
fn reader_beside(then: &str) -> Space {
    Space::new(&format!(
        "all: reader opener
        image: ; echo one > $@
        reader: image ; cat image > $@; sleep 1.5
        opener: image ; sleep 0.3; exec 3<>image; {then}; sleep 0.3; touch $@"
    ))
}

#[test]
fn opening_a_file_for_writing_disturbs_no_reader() {
    let space = reader_beside("cat <&3 > /dev/null");
    assert!(!space.build(&["-j2"]).stderr.contains("not stored"));
    assert_eq!(space.build(&["-j2", "--replan"]).executed(), NOTHING);
    space.assert_matches_make("out", &[], &[]);
}

/// Builds with two jobs, and returns the run with the targets that were taken back and run again.
fn build_and_watch(space: &Space) -> (Run, Vec<String>) {
    let output = space.build_command(&["-j2"]).env("KBH_LOG", "kbh_engine::exec=debug").output().unwrap();
    let run = space.finish(output, &[]).ok();
    let repeated =
        run.stderr.lines().filter_map(|line| Some(line.split_once("runs again target=")?.1.into())).collect();
    (run, repeated)
}

#[test]
fn writing_the_same_bytes_again_does_disturb_a_reader() {
    assert_eq!(build_and_watch(&reader_beside("echo one >&3")).1, ["reader"]);
}

#[test]
fn a_disturbed_action_is_taken_back_and_runs_again_so_that_the_graph_stays() {
    let space = Space::new(
        "all: looker maker edited
        looker: ; test -d sub || true; echo once >> $@; mkdir own; timeout 9 sh -c 'until [ -d sub ]; do sleep 0.1; done'
        maker: ; sleep 1; mkdir -p sub; touch $@
        edited: source looker maker ; cp $< $@",
    );
    space.write("src/source", "1");
    let (run, repeated) = build_and_watch(&space);
    assert_eq!(repeated, ["looker"], "{}", run.stderr);
    assert_eq!(column(&run.actions.into(), "not_stored"), NOTHING);
    space.assert_matches_make("out", &[], &["-j2"]);
    space.write("src/source", "2");
    let run = space.build(&["-j2"]);
    assert_eq!((run.executed(), run.planned()), (vec!["edited"], false));
}

#[test]
fn jobs_that_append_to_one_file_are_not_taken_back() {
    let space = Space::new("all: a b ; sort -o log log\na b: ; echo $@ >> log; sleep 1");
    let (run, repeated) = build_and_watch(&space);
    assert!(repeated.is_empty() && run.stderr.contains("not stored"), "{}", run.stderr);
    assert_eq!(space.read("out/log"), "a\nb\n");
}
