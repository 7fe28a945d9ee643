//! Recipes that run at the same time and touch the same file.

use crate::harness::{NOTHING, Run, Space, column, gate};

/// Builds with two jobs and the gates of `steps`. Returns the run with the targets that were taken back and run again.
fn build_in_steps(space: &Space, more: &[&str], steps: &[(&str, &str)]) -> (Run, Vec<String>) {
    let mut command = space.build_command(&[&["-j2"], more].concat());
    command.env("KBH_LOG", "kbh_engine::exec=debug");
    let run = space.build_with_gates(command, steps);
    let repeated =
        run.stderr.lines().filter_map(|line| Some(line.split_once("runs again target=")?.1.into())).collect();
    (run, repeated)
}

#[test]
fn a_stored_append_does_not_replace_the_file_under_a_running_one() {
    let [slow, pause] = ["slow", "pause"].map(gate);
    let space = Space::new(&format!(
        "index: quick slow ; sort entries > $@
        slow: slow.in ; echo slow >> entries; {slow}; cp $< $@
        quick: pause ; echo quick >> entries; touch $@
        pause: ; {pause}; cat /src/slow.in > /dev/null"
    ));
    space.write("src/slow.in", "1");
    space.build(&["-j1"]);
    space.write("src/slow.in", "2");
    build_in_steps(&space, &["--replan"], &[("entries", "pause"), ("quick", "slow")]);
    assert_eq!(space.read("out/index"), "quick\nslow\n");
}

/// Two jobs, of which `reader` uses `image` all the while that `opener` has it open and runs `then` on it.
fn read_beside(then: &str) -> (Space, Run, Vec<String>) {
    let [reader, opener] = ["reader", "opener"].map(gate);
    let space = Space::new(&format!(
        "all: reader opener
        image: ; echo one > $@
        reader: image ; cat image > $@; touch has-read; {reader}
        opener: image ; {opener}; exec 3<>image; {then}; touch $@"
    ));
    let (run, repeated) = build_in_steps(&space, &[], &[("has-read", "opener"), ("opener", "reader")]);
    (space, run, repeated)
}

#[test]
fn opening_a_file_for_writing_disturbs_no_reader() {
    let (space, run, repeated) = read_beside("cat <&3 > /dev/null");
    assert!(repeated.is_empty() && !run.stderr.contains("not stored"), "{}", run.stderr);
    assert_eq!(space.build(&["-j2", "--replan"]).executed(), NOTHING);
    space.without_gates(|| space.assert_matches_make("out", &[], &[]));
}

#[test]
fn writing_the_same_bytes_again_does_disturb_a_reader() {
    assert_eq!(read_beside("echo one >&3").2, ["reader"]);
}

#[test]
fn a_disturbed_action_is_taken_back_and_runs_again_so_that_the_graph_stays() {
    let space = Space::new(&format!(
        "all: looker maker edited
        looker: ; test -d sub || true; echo once >> $@; mkdir own; until [ -d sub ]; do sleep .02; done
        maker: ; {}; mkdir -p sub; touch $@
        edited: source looker maker ; cp $< $@",
        gate("maker")
    ));
    space.write("src/source", "1");
    let (run, repeated) = build_in_steps(&space, &[], &[("own", "maker")]);
    assert_eq!(repeated, ["looker"], "{}", run.stderr);
    assert_eq!(column(&run.actions.into(), "not_stored"), NOTHING);
    space.without_gates(|| space.assert_matches_make("out", &[], &["-j2"]));
    space.write("src/source", "2");
    let run = space.build(&["-j2"]);
    assert_eq!((run.executed(), run.planned()), (vec!["edited"], false));
}

#[test]
fn jobs_that_append_to_one_file_are_not_taken_back() {
    let space = Space::new(&format!(
        "all: a b ; sort -o log log\na b: ; echo $@ >> log; touch $@; {}; {}",
        gate("a"),
        gate("b")
    ));
    let (run, repeated) = build_in_steps(&space, &[], &[("a", "a"), ("b", "b")]);
    assert!(repeated.is_empty() && run.stderr.contains("not stored"), "{}", run.stderr);
    assert_eq!(space.read("out/log"), "a\nb\n");
}

#[test]
fn a_listing_that_a_new_directory_has_disturbed_is_made_again_and_stored() {
    let [lister, maker] = ["lister", "maker"].map(gate);
    let space = Space::new(&format!(
        "all: lister maker
        lister: ; rm -f list/*.spec; touch has-listed; {lister}
        maker: ; {maker}; mkdir list/new; touch $@
        lister maker: list
        list: ; mkdir $@"
    ));
    let (run, repeated) = build_in_steps(&space, &[], &[("has-listed", "maker"), ("maker", "lister")]);
    assert!(repeated.iter().any(|target| target == "lister"), "{}", run.stderr);
}
