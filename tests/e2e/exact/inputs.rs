//! Whatever an action observed is an input, and nothing else is.

use std::process::Stdio;

use crate::harness::{NOTHING, Space};

const PROGRAM: &str = "app: a.o b.o
    > gcc -o $@ $^
    %.o: %.c
    > gcc -I/src/first -I/src/second -c -o $@ $<";

fn program() -> Space {
    let space = Space::new(PROGRAM);
    space.write("src/a.c", "#include <value.h>\nint b(void);\nint main(void) { return VALUE + b(); }\n");
    space.write("src/b.c", "int b(void) { return 0; }\n");
    space.write("src/second/value.h", "#define VALUE 1\n");
    space.write("src/first/other.h", "");
    space
}

/// Builds by replay and by planning, from a store that has seen what came before.
#[track_caller]
fn assert_right_both_ways(space: &Space) {
    for arguments in [&["-o", "out"][..], &["-o", "planned", "--replan"]] {
        space.build(arguments);
    }
    space.assert_matches_make("out", &[], &[]);
    space.assert_same("planned", "clean");
}

#[test]
fn a_copy_of_the_tree_with_new_times_runs_nothing_and_never_mentions_the_first() {
    let space = program();
    space.sh("mv src tree-alpha");
    assert_eq!(space.build(&["-C", "tree-alpha"]).executed(), ["a.o", "app", "b.o"]);
    space.sh("cp -r tree-alpha src; rm -r tree-alpha out; find src -type f -exec touch {} +");
    for arguments in [&[][..], &["--replan"]] {
        let run = space.build(arguments);
        assert_eq!((run.count("executed"), run.count("cached")), (0, 3));
        assert!(!(run.stdout + &run.stderr).contains("tree-alpha"));
    }
    assert_eq!(space.sh("grep -rl tree-alpha out || true"), "");
    space.assert_matches_make("out", &[], &[]);
}

#[test]
fn a_header_that_appears_earlier_on_the_include_path_is_noticed() {
    let space = program();
    space.build(&[]);
    space.write("shadow/first/value.h", "#error hidden\n");
    space.try_build(&["--shadow", "shadow"]).fails(1, &["#error hidden"]);
    assert_eq!(space.build(&[]).executed(), NOTHING);
    space.assert_matches_make("out", &[], &[]);
}

#[test]
fn an_edit_that_keeps_size_and_time_is_noticed() {
    let space = program();
    space.build(&[]);
    space.sh("cp -p src/second/value.h stamp; echo '#define VALUE 2' > src/second/value.h; touch -r stamp src/second/value.h");
    assert_eq!(space.build(&[]).executed(), ["a.o", "app"]);
    space.assert_matches_make("out", &[], &[]);
}

#[test]
fn embedded_files_that_no_depfile_lists_are_inputs() {
    let space = Space::new(
        "all: image.o seeded.o
        image.o: image.S
        > gcc -c -o $@ $<
        seeded.o: seeded.c
        > gcc -DSEED=$$(cat /src/seed) -c -o $@ $<",
    );
    space.write("src/image.S", ".incbin \"/src/certificate\"\n");
    space.write("src/seeded.c", "int seed = SEED;\n");
    for (certificate, seed, executed) in
        [("a", "1", &["image.o", "seeded.o"][..]), ("b", "1", &["image.o"]), ("b", "2", &["seeded.o"])]
    {
        space.write("src/certificate", certificate);
        space.write("src/seed", seed);
        assert_eq!(space.build(&[]).executed(), executed);
        space.assert_matches_make("out", &[], &[]);
    }
}

#[test]
fn listings_links_sizes_modes_and_interpreters_are_inputs() {
    let space = Space::new(
        "all: listed linked sized mode script found
        listed: ; ls /src/directory > $@
        linked: ; cat /src/link/file > $@
        sized: ; stat -c %s /src/one/file > $@
        mode: ; if test -x /src/two/file; then echo yes; fi > $@
        script: ; /src/tool > $@
        found: ; echo $(wildcard /src/*.new) $(shell cat /src/two/file) > $@",
    );
    space.sh("cd src; mkdir directory one two; echo 1 > one/file; echo 2 > two/file; ln -s one link
        cp /bin/cat interpreter; echo '#!/src/interpreter' > tool; chmod +x tool");
    assert_right_both_ways(&space);
    for change in [
        "touch directory/x",
        "ln -sfn two link",
        "echo longer > one/file",
        "chmod +x two/file",
        "cp /bin/echo interpreter",
        "touch a.new",
        "echo 3 > two/file",
        "rm link; mkdir link; echo 4 > link/file",
    ] {
        space.sh(&format!("cd src; {change}"));
        assert_right_both_ways(&space);
    }
}

#[test]
fn static_programs_and_roundabout_paths_are_traced() {
    let space = Space::new(
        "all: direct by-link by-shm up-from-shm by-proc moved
        reader: reader.c ; gcc -static -o $@ $<
        direct: reader ; ./reader > $@
        by-link: ; ln -s /src/data /tmp/link; cat /tmp/link > $@
        by-shm: ; ln -s /src/data /dev/shm/$$$$; cat /dev/shm/$$$$ > $@; rm /dev/shm/$$$$
        up-from-shm: ; cat /dev/shm/../src/data > $@ || cat /src/data > $@
        by-proc: ; cd /src && cat /proc/self/cwd/directory/../data > /obj/$@
        moved: ; mkdir -p new/deep && cp /src/data new/deep && mv new $@",
    );
    space.write(
        "src/reader.c",
        "#include <stdio.h>\nint main(void) { putchar(getc(fopen(\"/src/data\", \"r\"))); }\n",
    );
    space.write("src/directory/file", "");
    for data in ["a", "b"] {
        space.write("src/data", data);
        assert_right_both_ways(&space);
    }
    assert_eq!(space.build(&["--replan"]).executed(), NOTHING);
}

#[test]
fn a_source_tree_that_is_swapped_during_a_build_is_noticed() {
    let space = Space::new(
        "copy: first ; @touch started; until test -e go; do sleep .02; done; cat /src/data > $@
        first: ; @cat /src/data > $@",
    );
    space.write("src/data", "old");
    let mut child = space.build_command(&[]).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    space.wait_for_staged(&mut child, "started");
    space.sh("mv src old; cp -r old src; printf new > src/data; touch out/.kbh/stage/go");
    let run = space.finish(child.wait_with_output().unwrap(), &[]).ok();
    let copy = run.actions.iter().find(|action| action["target"] == "copy").unwrap();
    assert!(copy["not_stored"].as_str().is_some_and(|why| why.contains("changed during")), "{copy}");
}

#[test]
fn a_source_edited_while_it_is_read_and_put_back_poisons_nothing() {
    let space = Space::new(
        "copy: ; @touch started; while test ! -e go; do sleep .02; done; cat /src/data > $@; touch read; until test -e end; do sleep .02; done",
    );
    space.write("src/data", "right");
    let mut command = space.build_command(&[]);
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();

    space.wait_for_staged(&mut child, "started");
    space.write("src/data", "wrong");
    space.write("out/.kbh/stage/go", "");
    space.wait_for_staged(&mut child, "read");
    space.write("src/data", "right");
    space.write("out/.kbh/stage/end", "");
    let run = space.finish(child.wait_with_output().unwrap(), &[]).ok();
    assert_eq!(run.actions[0]["not_stored"], "/src/data changed during the build");

    let mut child = command.spawn().unwrap();
    space.wait_for_staged(&mut child, "started");
    space.sh("touch out/.kbh/stage/go out/.kbh/stage/end");
    assert_eq!(space.finish(child.wait_with_output().unwrap(), &[]).ok().executed(), ["copy"]);
    assert_eq!(space.read("out/copy"), "right");
}

#[test]
fn a_call_that_the_tracer_does_not_model_stores_nothing() {
    let space = Space::new("done: tool ; ./tool; touch $@\ntool: tool.c ; gcc -o $@ $<");
    space.write(
        "src/tool.c",
        "#include <sys/inotify.h>\nint main(void) { inotify_add_watch(inotify_init(), \"/src\", 1); }\n",
    );
    space.build(&[]);
    let run = space.build(&[]);
    assert_eq!(run.executed(), ["done"]);
    assert!(
        space
            .kbh(&["query", "actions", "-o", "out"])
            .stdout
            .contains("not stored: it called inotify_add_watch")
    );
}

#[test]
fn a_file_that_another_running_action_wrote_stores_nothing() {
    let space = Space::new(
        "all: reader writer
        reader: ; touch ready; until test -e shared; do sleep .02; done; touch $@
        writer: ; until test -e ready; do sleep .02; done; touch shared $@",
    );
    space.build(&["-j2"]);
    assert_eq!(space.build(&["-j2"]).executed(), ["reader", "writer"]);
}

#[test]
fn a_stray_listing_beside_other_jobs_does_not_cost_the_graph() {
    let space = Space::new(
        "all: lister other
        lister: ; touch listing; until test -e gates/2; do sleep .02; done; : *; touch $@
        other: ; until test -e gates/1; do sleep .02; done; touch $@",
    );
    // The test opens each gate, so that neither job looks at a file of the other's.
    let mut child =
        space.build_command(&["-j2"]).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    for (awaited, gate) in [("listing", 1), ("other", 2)] {
        space.wait_for_staged(&mut child, awaited);
        space.write(format!("out/.kbh/stage/gates/{gate}"), "");
    }
    let run = space.finish(child.wait_with_output().unwrap(), &[]).ok();
    assert!(
        run.actions
            .iter()
            .any(|action| action["not_stored"].as_str().is_some_and(|why| why.contains("listed")))
    );
    assert_eq!(space.build(&["-j2"]).executed(), NOTHING);
}

#[test]
fn jobs_that_race_for_a_directory_are_all_stored() {
    let space = Space::new(
        "all: $(addprefix a/b/,1 2 3 4) $(addprefix c/,1 2 3 4)
        a/b/%: ; mkdir -p a/b; touch $@
        c/%: ; if [ ! -d 'c' ]; then install -d -m 755 'c'; fi; touch $@",
    );
    space.build(&["-j4"]);
    assert_eq!(space.build(&["--replan", "-j1", "c/4", "a/b/3", "all"]).executed(), NOTHING);
    space.assert_matches_make("out", &[], &[]);
}

#[test]
fn a_failed_recipe_runs_again_and_a_failed_probe_does_not() {
    let space = Space::new("X := $(shell exit 3)\nall: ; @echo status $(.SHELLSTATUS); exit 1");
    space.try_build(&[]).fails(1, &[]);
    let run = space.try_build(&[]).fails(1, &[]);
    assert_eq!((run.count("failed"), run.count("cached"), run.count("executed")), (1, 1, 0));
    assert_eq!(run.stdout, "status 3\n");
}

#[test]
fn a_tool_rebuilt_to_the_same_bytes_reruns_nothing_after_it() {
    let space = Space::new("table: tool ; ./tool > $@\ntool: tool.c ; gcc -o $@ $<");
    space.write("src/tool.c", "#include <stdio.h>\nint main(void) { puts(\"x\"); }\n");
    space.build(&[]);
    for arguments in [&[][..], &["--replan"]] {
        space.append("src/tool.c", "/* a comment */\n");
        assert_eq!(space.build(arguments).executed(), ["tool"]);
    }
}

#[test]
fn a_remembered_listing_does_not_outlive_a_change_with_its_time_set_back() {
    let space = Space::new("made: ; ls -F /src/directory > $@");
    space.write("src/directory/old", "");
    for change in [":", ":", "mv old new", "rm new; mkdir new"] {
        space.sh(&format!("touch -r src/directory stamp; (cd src/directory; {change}); [ {change:?} = : ] || touch -r stamp src/directory"));
        space.build(&[]);
        space.assert_matches_make("out", &[], &[]);
    }
}
