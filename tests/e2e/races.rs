//! Recipes that run at the same time and touch the same file.

use crate::harness::Space;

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
