//! What a build prints, its summary, and `kbh query actions`.

use serde_json::json;

use crate::harness::{KBH, Space};

fn tree() -> Space {
    let space = Space::new(
        "X := $(shell echo probe)
        all: lib/a.o b.o ; @echo release $(X)
        lib/a.o: a.c ; @echo '  CC      $@'; mkdir -p lib; gcc -c -o $@ $<
        b.o: b.S ; @gcc -c -o $@ $<
        bad: ; @false",
    );
    space.write("src/a.c", "#warning take care\n");
    space.write("src/b.S", "");
    space
}

#[test]
fn warnings_and_output_come_again_on_a_hit_and_progress_lines_do_not() {
    let space = tree();
    assert_eq!(
        space.build(&[]).fails(0, &["take care", "4 executed"]).stdout,
        "  CC      lib/a.o\nrelease probe\n"
    );
    for arguments in [&[][..], &["--replan"]] {
        assert_eq!(space.build(arguments).fails(0, &["take care", "4 cached"]).stdout, "release probe\n");
    }
    space.append("src/b.S", "nop\n");
    assert!(space.build(&["-v"]).fails(0, &["take care"]).stdout.contains("gcc -c -o b.o"));
}

#[test]
fn the_summary_and_the_query_agree() {
    let space = tree();
    let run = space.try_build(&["-k", "-j1", "bad", "all"]).fails(1, &["1 failed"]);
    let counts = json!({"total": 5, "executed": 4, "cached": 0, "remote_cached": 0, "remote_executed": 0, "failed": 1});
    assert_eq!(run.summary, json!({"ok": false, "planned": true, "actions": counts}));
    let rows: Vec<_> =
        run.actions.iter().map(|row| json!([row["kind"], row["target"], row["status"]])).collect();
    let expected = json!([
        ["probe", "", "executed"],
        ["other", "bad", "failed"],
        ["compile", "lib/a.o", "executed"],
        ["assemble", "b.o", "executed"],
        ["other", "all", "executed"],
    ]);
    assert_eq!(json!(rows), expected);
}

#[test]
fn a_closed_pipe_stops_nothing() {
    let space = tree();
    for arguments in [
        "build -C src -o out",
        "query actions -o out",
        "query show b.o -o out --json",
        "query report -o out",
        "query graph -o out",
        "man",
        "completions zsh",
        "--help",
    ] {
        let arguments = arguments.split(' ');
        let (_, closed) = std::io::pipe().unwrap();
        let status =
            space.command(KBH).args(arguments).stdout(closed.try_clone().unwrap()).stderr(closed).status();
        assert!(status.unwrap().success());
    }
    assert!(space.exists("out/b.o"));
}
