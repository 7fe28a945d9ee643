//! `kbh check`: what it finds in a series, what that costs, and the forms of its report.

use serde_json::{Value, json};

use crate::harness::{KBH, NOTHING, Space, column};
use crate::support::fixture::{commit, series_base};

const BREAK_TWO: &str = "printf '#ifdef ARCH_two\\n#error not here\\n#endif\\n' >> main.c";
const MEND: &str = "sed -i '/ARCH_two/,$d' main.c";
const WARN: &str = "echo 'static int idle;' >> main.c";

/// Checks the commits after `base`, and returns their part of the report.
#[track_caller]
fn check(space: &Space, code: i32, more: &[&str]) -> Value {
    let report = space.kbh(&[&["check", "base..", "--json"], more].concat()).fails(code, &[]).json();
    assert_eq!(report["ok"], code == 0);
    report["commits"].clone()
}

/// Returns this field of each commit's build by the variant at `position`.
fn each(commits: &Value, position: usize, field: &str) -> Value {
    commits.as_array().unwrap().iter().map(|commit| commit["builds"][position][field].clone()).collect()
}

fn places(messages: &Value) -> Vec<String> {
    let place = |message: &Value| format!("{}:{}", message["file"].as_str().unwrap(), message["line"]);
    messages.as_array().unwrap().iter().map(place).collect()
}

fn executed(commits: &Value) -> Vec<u64> {
    let builds = |commit: &Value| commit["builds"].as_array().unwrap().clone();
    let sum =
        |commit| builds(commit).iter().map(|build| build["actions"]["executed"].as_u64().unwrap()).sum();
    commits.as_array().unwrap().iter().map(sum).collect()
}

#[test]
fn a_commit_that_breaks_one_variant_is_found_at_its_line_and_fails_the_check() {
    let space = series_base();
    commit(&space, "break", BREAK_TWO);
    commit(&space, "mend", MEND);
    let commits = check(&space, 1, &[]);
    assert_eq!(
        [0, 1].map(|variant| each(&commits, variant, "ok")),
        [json!([true, true]), json!([false, true])]
    );
    assert_eq!(places(&commits[0]["builds"][1]["errors"]), ["main.c:4"]);
    assert_eq!(each(&commits, 1, "compared_with"), json!([0, 0]));
    check(&space, 0, &["--variant", "one"]);

    let run = space.kbh(&["check", "base.."]).fails(1, &["2 commits, 1 broken"]);
    run.says(&[
        "  two:\n    main.c:4: error: #error not here\n",
        "1  same binary        BROKEN  ",
        "same binary as 0",
    ]);
    assert_eq!(space.sh("git -C src status --porcelain; find kbh-out -name '*.o'"), "");
}

#[test]
fn only_warnings_that_are_new_or_gone_are_reported() {
    let space = series_base();
    commit(&space, "move the old one", "sed -i '1i /* one */\\n/* two */' lib/a.c");
    commit(&space, "add", WARN);
    commit(&space, "move the file", "git mv lib/a.c lib/z.c; sed -i s/a.o/z.o/ lib/Makefile");
    commit(&space, "mend the old one", "sed -i /old/d lib/z.c");
    let commits = check(&space, 0, &[]);
    let found = |field| Vec::from_iter(each(&commits, 0, field).as_array().unwrap().iter().map(places));
    assert_eq!(found("new_warnings"), [&NOTHING[..], &["main.c:3"], &[], &[]]);
    assert_eq!(found("gone_warnings"), [&NOTHING[..], &[], &[], &["lib/z.c:6"]]);
    // The warnings come from the store as well.
    assert_eq!(each(&check(&space, 1, &["--deny-warnings"]), 1, "warnings"), json!([1, 2, 2, 1]));
}

#[test]
fn extra_warnings_and_sparse_are_compared_too() {
    let space = series_base();
    commit(
        &space,
        "add",
        "printf 'int g(int unused);\\nint g(int unused) { return 0; }\\nint undeclared;\\n' >> main.c",
    );
    let new = |more| places(&check(&space, 0, more)[0]["builds"][0]["new_warnings"]);
    assert_eq!(
        (new(&[]), new(&["W=1"]), new(&["C=1"])),
        (vec![], vec!["main.c:4".into()], vec!["main.c:5".into()])
    );
}

#[test]
fn sizes_are_those_of_the_binutils_and_exports_have_their_versions() {
    let space = series_base();
    let sizes = || {
        let row = space.sh("gcc -O1 -c -o measured.o src/lib/a.c; size measured.o | tail -1");
        Vec::from_iter(row.split_whitespace().take(3).map(|number| number.parse::<i64>().unwrap()))
    };
    let before = sizes();
    commit(
        &space,
        "grow",
        "printf 'char zeros[64];\\nconst char text[32] = {1};\\nint one = 1;\\n// export one 0x3\\n' >> lib/a.c; sed -i s/0x1/0x2/ lib/a.c",
    );
    let change = Vec::from_iter(sizes().iter().zip(before).map(|(new, old)| new - old));
    for more in [&[][..], &["--objects"]] {
        let build = &check(&space, 0, more)[0]["builds"][0];
        assert_eq!(build["size"], json!({"text": change[0], "data": change[1], "bss": change[2]}));
        assert_eq!(column(&build["objects"], "path"), ["lib/a.o"]);
        let symbols = &build["objects"][0]["symbols"];
        assert_eq!(column(symbols, "name"), ["zeros", "text", "one"]);
        assert_eq!(symbols[0], json!({"name": "zeros", "text": 0, "data": 0, "bss": 64}));
        let exports = json!([{"symbol": "f", "before": "0x1", "after": "0x2"}, {"symbol": "one", "before": null, "after": "0x3"}]);
        assert_eq!(build["exports"], exports);
    }
}

#[test]
fn files_that_no_variant_compiles_are_named() {
    let space = series_base();
    let only_two =
        "echo 'int b;' > lib/b.c; echo 'obj-y += $(if $(filter two,$(ARCH)),lib/b.o)' >> lib/Makefile";
    commit(
        &space,
        "unbuilt",
        "echo 'int more;' >> drivers/unbuilt.c; echo > include/unused.h; echo >> include/a.h; echo > README",
    );
    commit(&space, "only two", only_two);
    commit(&space, "remove, and change a mode alone", "rm drivers/unbuilt.c; chmod +x main.c");
    let untested = |more| {
        Value::from_iter(
            check(&space, 0, more).as_array().unwrap().iter().map(|commit| commit["not_compiled"].clone()),
        )
    };
    assert_eq!(untested(&[]), json!([["drivers/unbuilt.c", "include/unused.h"], [], []]));
    assert_eq!(untested(&["--variant", "one"])[1], json!(["lib/b.c"]));
    space.sh("git -C src format-patch --stdout -1 > last.patch");
    let report = space.kbh(&["check", "last.patch", "--rev", "HEAD^", "--json"]).ok().json();
    assert_eq!(report["commits"][0]["not_compiled"], json!([]));
}

#[test]
fn same_binary_means_the_same_bytes_and_each_is_that_of_a_checkout() {
    let space = series_base();
    commit(&space, "comment", "sed -i '1i /* why */' main.c");
    commit(&space, "same size", "sed -i 's/A 1/A 2/' include/a.h");
    commit(&space, "nothing", "true");
    let commits = check(&space, 0, &[]);
    assert_eq!(each(&commits, 0, "same_binary"), json!([true, false, true]));
    for commit in commits.as_array().unwrap() {
        space.sh(&format!("rm -rf clean; git -C src checkout -q {}", commit["id"].as_str().unwrap()));
        space.make(&["-o", "clean"], &["ARCH=one"]);
        let digest = blake3::hash(&std::fs::read(space.path("clean/vmlinux")).unwrap());
        assert_eq!(commit["builds"][0]["vmlinux"], digest.to_string());
    }
}

#[test]
fn objects_stops_before_linking() {
    let space = series_base();
    commit(&space, "twice defined", "echo 'int main_value = 2;' >> lib/a.c");
    assert_eq!(check(&space, 0, &["--objects"])[0]["builds"][0]["vmlinux"], Value::Null);
    commit(&space, "nothing", "true");
    space.kbh(&["check", "base..", "--objects"]).ok().says(&["same objects"]);
    space.kbh(&["check", "base.."]).fails(1, &[]).says(&["multiple definition of `main_value'"]);
}

#[test]
fn a_reworded_or_rebased_series_costs_only_what_is_new() {
    let space = series_base();
    // There are more commits than the index keeps graphs for one command line.
    (0..18).for_each(|number| commit(&space, "add", &format!("echo 'int v{number} = 1;' >> main.c")));
    commit(&space, "break", BREAK_TWO);
    let first = check(&space, 1, &[]);
    assert_eq!(executed(&first)[..18], [3; 18], "each variant compiles, and they share the link");

    space.sh("cd src; GIT_SEQUENCE_EDITOR='sed -i 1s/pick/reword/' GIT_EDITOR='sed -i 1s/add/new/' git rebase -qi base");
    let reworded = check(&space, 1, &[]);
    assert!(reworded[0]["subject"] == "new" && reworded[18]["id"] != first[18]["id"]);
    assert_eq!(executed(&reworded), [0; 19]);
    assert_eq!(each(&reworded, 1, "errors"), each(&first, 1, "errors"));

    space.sh("cd src; git branch tip; git checkout -q base; echo > README; git add .; git commit -qm docs; git tag -f base; git rebase -q base tip");
    assert_eq!(executed(&check(&space, 1, &[])), [0; 19]);
}

#[test]
fn a_remembered_failure_does_not_outlast_its_cause() {
    let space = series_base();
    commit(&space, "use", "echo '#include <new.h>' >> main.c");
    check(&space, 1, &[]);
    space.sh("cd src; git branch tip; git checkout -q base; echo > include/new.h; git add .; git commit -qm header; git tag -f base; git rebase -q base tip");
    check(&space, 0, &[]);
}

#[test]
fn an_interrupted_check_goes_on_where_it_was() {
    let space = series_base();
    commit(&space, "first", "echo 'int first = 1;' >> main.c");
    commit(
        &space,
        "slow",
        "printf 'main.o: | slow\\nslow: ; @sleep 3; touch $@\\n.DEFAULT_GOAL = vmlinux\\n' >> lib/Makefile",
    );
    let script = format!(
        "env --default-signal=INT '{KBH}' check base.. --variant one 2> log & until grep -q 1/2 log; do sleep 0.05; done
        kill -INT $!; wait $!"
    );
    assert_eq!(space.try_sh(&script).code, Some(130));
    let again = executed(&check(&space, 0, &["--variant", "one"]));
    assert!(again[0] == 0 && again[1] > 0, "{again:?}");
}

#[test]
fn subjects_and_paths_stay_text_in_every_format() {
    let space = series_base();
    let (subject, path) = ("<script>a & \"b\" ]]> $(touch ran) \x1b[2J\x07 é", "drivers/<b>&'x'.c");
    space.write(format!("src/{path}"), "");
    commit(&space, subject, "echo '#warning <i>&amp;' >> main.c");
    commit(&space, "break", BREAK_TWO);
    let files = ["--junit", "reports/junit.xml", "--html", "reports/check.html", "--deny-warnings"];
    let table = space.kbh(&[&["check", "base.."], &files[..]].concat()).fails(1, &[]);
    assert!(!(table.stdout.clone() + &table.stderr).contains(['\x1b', '\x07']) && !space.exists("ran"));
    let commits = check(&space, 1, &[]);
    assert_eq!((&commits[0]["subject"], &commits[0]["not_compiled"]), (&json!(subject), &json!([path])));

    space.write(
        "read.py",
        "import html.parser, json, xml.etree.ElementTree as xml
class Page(html.parser.HTMLParser):
    tags, text = set(), ''
    def handle_starttag(self, tag, _): self.tags.add(tag)
    def handle_data(self, data): self.text += data
page = Page()
page.feed(open('reports/check.html', encoding='utf-8').read())
cases = [[case.get('classname'), case.get('name'), case[0].get('type'), case[0].text]
         for case in xml.parse('reports/junit.xml').iter('testcase')]
print(json.dumps({'cases': cases, 'tags': sorted(page.tags), 'text': page.text}))",
    );
    let read = space.try_sh("python3 read.py").ok().json();
    let (cases, shown) =
        (read["cases"].as_array().unwrap(), subject.replace('\x1b', "\\u{1b}").replace('\x07', "\\u{7}"));
    let kinds = Value::from_iter(cases.iter().map(|case| json!([case[0], case[2]])));
    assert_eq!(kinds, json!([["one", "warning"], ["one", null], ["two", "warning"], ["two", "error"]]));
    assert!(cases[0][1].as_str().unwrap().ends_with(&shown));
    for text in [&cases[0][3], &read["text"]].map(|text| text.as_str().unwrap()) {
        assert!(text.contains(path) && text.contains("#warning <i>&amp;"), "{text}");
    }
    assert!(read["text"].as_str().unwrap().contains(&shown));
    assert!(!["script", "b", "i"].iter().any(|tag| read["tags"].as_array().unwrap().contains(&json!(tag))));
}
