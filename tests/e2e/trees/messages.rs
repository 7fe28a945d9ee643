//! Messages name the real file and line.

use crate::harness::Space;

#[test]
fn a_message_leads_to_the_tree_extension_or_patch_that_holds_the_line() {
    let space = Space::new("a.o: a.c made.h ; @gcc -I. -c -o $@ $<\nmade.h: ; @echo '#warning made' > $@");
    space.write("src/a.c", "#include \"b.h\"\n#include <made.h>\n#warning base\n");
    space.write("src/b.h", "\n#warning hidden\n");
    space.write("low/b.h", "\n\n\n#warning copy\n");
    space.write("low/a.c.prepend", "\n#warning before\n");
    space.write("low/a.c.append", "\n\n#warning after\n");
    space.write("high/a.c.append", "#warning last");
    space.write(
        "p.patch",
        "--- a/b.h\n+++ b/b.h\n@@ -1,4 +1,5 @@\n \n+#warning added\n \n \n #warning copy\n",
    );
    let places = [
        ("low/a.c.prepend:2", "before"),
        ("p.patch:5", "added"),
        ("low/b.h:4", "copy"),
        ("out/made.h:1", "made"),
        ("src/a.c:3", "base"),
        ("low/a.c.append:3", "after"),
        ("high/a.c.append:1", "last"),
    ];
    let lines =
        places.map(|(place, word)| format!("{}:2: warning: #warning {word}", space.path(place).display()));
    // The second time, they come from the store.
    for _ in 0..2 {
        let run = space.build(&["--shadow", "low", "--shadow", "high", "--shadow", "p.patch"]);
        run.fails(0, &lines.each_ref().map(String::as_str));
    }
}

#[test]
fn make_and_relative_names_are_placed_too_and_data_is_left_alone() {
    let space = Space::new(
        "include /src/sub/rules\nall: ; @echo /src/sub; echo sub/rules:2: odd 12:30 http://x:80 >&2; $(MAKE) -f /src/sub/rules bad",
    );
    space.write("src/sub/rules", "\n");
    space.write("mine/sub/rules.append", ".DEFAULT_GOAL = all\nbad: ; @false\n");
    let place = space.path("mine/sub/rules.append").display().to_string();
    let run = space.try_build(&["--shadow", "mine"]);
    let run =
        run.fails(1, &[&format!("{place}:1: odd 12:30 http://x:80"), &format!("[{place}:2: bad] Error 1")]);
    assert!(run.stdout.starts_with("/src/sub\n"));
}
