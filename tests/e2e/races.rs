//! Recipes that run at the same time and touch the same file.

use crate::harness::{NOTHING, Space};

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

#[test]
fn writing_the_same_bytes_again_does_disturb_a_reader() {
    let run = reader_beside("echo one >&3").build(&["-j2"]);
    let reasons = run.actions.iter().filter_map(|action| action["not_stored"].as_str());
    assert_eq!(Vec::from_iter(reasons), ["something else wrote /obj/image while it ran"]);
}
