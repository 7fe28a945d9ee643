//! `kbh test` and `kbh check --test`: a variant's tests are actions on what it has built.

use serde_json::{Value, json};

use crate::harness::{Space, column};
use crate::support::fixture::{commit, series_base};

/// Both variants have a test that passes while `vmlinux` defines `main_value`.
fn with_tests() -> Space {
    let space = series_base();
    space.script(
        "boot",
        "echo \"booting $ARCH\"; nm vmlinux | grep -q ' main_value$' || { echo '<panic>' >&2; exit 3; }",
    );
    space.append("kbh.toml", "[defaults.tests.boot]\ncommand = '/test/boot'\nfiles = ['boot']\n");
    space
}

/// Returns `field` of each test of the variant `one`.
#[track_caller]
fn tested(space: &Space, code: i32, more: &[&str], field: &str) -> Value {
    let report = space.kbh(&[&["test", "--json", "--variant", "one"], more].concat()).fails(code, &[]).json();
    assert_eq!(report["ok"], code == 0);
    report["variants"][0]["tests"].as_array().unwrap().iter().map(|test| test[field].clone()).collect()
}

#[test]
fn a_pass_is_stored_until_something_that_the_test_read_changes() {
    let space = with_tests();
    space.kbh(&["test"]).fails(0, &["passed: 2 tests, 2 run, 0 cached"]).says(&["one      boot  passed in"]);
    assert_eq!(tested(&space, 0, &[], "log"), json!(["booting one\n"]));
    for (change, is_cached) in [
        ("true", true),
        ("echo '/* why */' >> src/main.c", true),
        ("echo 'int more = 1;' >> src/main.c", false),
        ("echo true >> boot", false),
        ("rm -r kbh-out", true),
    ] {
        space.sh(change);
        assert_eq!(tested(&space, 0, &[], "cached"), json!([is_cached]), "{change}");
    }
    assert_eq!(tested(&space, 0, &["--rerun"], "cached"), json!([false]));
}

#[test]
fn a_failure_shows_its_log_and_runs_again() {
    let space = with_tests();
    space.sh("sed -i 's/int main_value =/int other =/' src/main.c");
    let run = space.kbh(&["test", "--junit", "junit.xml"]).fails(1, &["2 tests, 2 run, 0 cached, 2 failed"]);
    run.says(&["one: test boot: FAILED with status 3", "    booting one\n    <panic>\n"]);
    assert_eq!(tested(&space, 1, &[], "cached"), json!([false]));
    let failures = "import xml.etree.ElementTree as xml; print([f.text for f in xml.parse('junit.xml').iter('failure')])";
    assert_eq!(space.sh(&format!("python3 -c \"{failures}\"")).matches("<panic>").count(), 2);

    space.append("src/main.c", "#error no\n");
    space.kbh(&["test"]).fails(1, &["#error no"]).says(&["DOES NOT BUILD"]);
}

#[test]
fn a_test_that_hangs_is_ended_with_all_that_it_has_started() {
    let space = with_tests();
    let command = "echo begun; setsid tail -f /dev/null & tail -f /dev/null";
    space.append("kbh.toml", &format!("[variant.one.tests.hang]\ncommand = '{command}'\ntimeout = 2\n"));
    assert_eq!(tested(&space, 1, &["--only", "h*"], "timed_out"), json!([true]));
    space
        .kbh(&["test", "--only", "hang"])
        .fails(1, &["for want of a test to run: two"])
        .says(&["TIMED OUT", "begun"]);
    space.kbh(&["test", "--only", "hung"]).fails(2, &["there is no test hung", "boot, hang"]);
}

#[test]
fn a_test_is_judged_by_its_status_whatever_becomes_of_its_other_processes() {
    let space = with_tests();
    space.append(
        "kbh.toml",
        "[variant.one.tests]
        fails = { command = 'tail -f /dev/null & exit 4', timeout = 4 }
        kills.command = 'mkfifo /tmp/up; tail -f /tmp/up & echo > /tmp/up; kill -9 $!; wait'
        leaves.command = 'setsid tail -f /dev/null & tail -f /dev/null & echo done'",
    );
    assert_eq!(tested(&space, 1, &[], "exit_status"), json!([0, 4, 0, 0]));
    assert_eq!(tested(&space, 1, &[], "cached"), json!([true, false, true, true]));
    assert_eq!(tested(&space, 1, &["--only", "fails"], "timed_out"), json!([false]));
}

#[test]
fn what_a_test_writes_reaches_neither_the_object_tree_nor_the_next_test() {
    let space = with_tests();
    space.append(
        "kbh.toml",
        "[variant.one.tests]\nabuse.command = 'echo > vmlinux; rm main.o; touch new; ! touch /src/new /test/new'\n",
    );
    assert_eq!(tested(&space, 0, &[], "name"), json!(["abuse", "boot"]));
    space.assert_matches_make("kbh-out/one", &[], &["ARCH=one"]);
}

#[test]
fn a_test_has_kvm_exactly_if_the_user_has() {
    let space = with_tests();
    let probe = "if true 2> /dev/null <> /dev/kvm && test -c /dev/kvm; then echo yes; else echo no; fi";
    let on_host = space.sh(&format!("if test -c /dev/kvm; then {probe}; else echo no; fi"));
    space.append("kbh.toml", &format!("[variant.one.tests.kvm]\ncommand = '{probe}'\n"));
    assert_eq!(tested(&space, 0, &["--only", "kvm"], "log"), json!([on_host]));
}

#[test]
fn tests_that_cannot_run_get_cause_and_remedy() {
    let space = series_base();
    space.kbh(&["test"]).fails(2, &["there is no test to run", "tests.boot"]);
    space.kbh(&["check", "HEAD..", "--test"]).fails(2, &[]);
    let project = space.read("kbh.toml");
    for (table, needle) in [
        ("command = ' '", "has no command"),
        ("command = 'true'\ntimeout = 0", "kbh.toml:10"),
        ("comand = 'true'", "did you mean `command`?"),
        ("command = 'true'\nfiles = ['absent']", "absent"),
    ] {
        space.write("kbh.toml", format!("{project}[defaults.tests.t]\n{table}\n"));
        space.kbh(&["test"]).fails(2, &[needle]);
    }
}

#[test]
fn a_check_tests_each_binary_once_and_finds_the_commit_that_fails() {
    let space = with_tests();
    commit(&space, "comment", "echo '/* why */' >> main.c");
    commit(&space, "builds, and does not boot", "sed -i 's/int main_value =/int other =/' main.c");
    commit(&space, "mend", "echo 'int main_value = 2;' >> main.c");
    let results = |more: &[&str]| {
        let report =
            space.kbh(&[&["check", "base..", "--test", "--json"], more].concat()).fails(1, &[]).json();
        let commits = report["commits"].as_array().unwrap();
        let tests = commits.iter().map(|commit| &commit["builds"][0]["tests"]);
        Value::from_iter(
            tests.map(|tests| json!([column(tests, "name"), tests[0]["ok"], tests[0]["cached"]])),
        )
    };
    assert_eq!(
        results(&[]),
        json!([[["boot"], true, true], [["boot"], false, false], [["boot"], true, false]])
    );
    space.sh("cd src; GIT_SEQUENCE_EDITOR='sed -i 1s/pick/reword/' GIT_EDITOR='sed -i 1s/^/new/' git rebase -qi base");
    let run = space.kbh(&["check", "base..", "--test", "--junit", "junit.xml"]).fails(1, &["0 tests run"]);
    run.says(&["boot FAILED", "<panic>", "1 test passed"]);
    assert_eq!(space.read("junit.xml").matches("<failure").count(), 2);
    assert_eq!(results(&["--replan"])[1], json!([["boot"], false, false]));
    // Without the option no test counts, and `kbh test` does not take over a remembered failure.
    space.kbh(&["check", "base.."]).ok();
    space.sh("git -C src checkout -q HEAD~");
    assert_eq!(tested(&space, 1, &[], "cached"), json!([false]));
}
