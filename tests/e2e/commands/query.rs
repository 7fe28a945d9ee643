//! `kbh query`: actions by name, what they need, and the formats for other tools.

use serde_json::{Value, json};

use crate::harness::{KBH, Space, column};
use crate::support::fixture::tiny_kernel;

#[test]
fn actions_are_filtered_by_kind_status_and_pattern() {
    let space = tiny_kernel();
    space.build(&[]);
    space.append("src/lib/a.c", "int more;\n");
    space.build(&[]);
    let targets = |words: &[&str]| column(&space.query(&[&["actions"], words].concat()), "target").join(" ");
    assert_eq!(targets(&["--kind", "compile", "lib"]), "lib/a.o");
    assert_eq!(targets(&["--kind", "compile,link", "--status", "executed"]), "lib/a.o vmlinux");
    assert_eq!(targets(&["*.ko", "tab?e.h"]), "table.h driver.ko");
    space.kbh(&["query", "-o", "out", "actions", "--kind", "compiled"]).fails(2, &["compile"]);
}

#[test]
fn an_action_is_named_by_target_output_or_id_and_a_near_miss_suggests() {
    let space = tiny_kernel();
    space.build(&[]);
    let link = space.query(&["show", "vmlinux"]);
    let id = link["id"].as_str().unwrap();
    for name in ["./vmlinux", "out/vmlinux", "System.map", &id[..8]] {
        assert_eq!(space.query(&["show", name])["id"], id, "{name}");
    }
    for (slip, meant) in [("vmlinx", "vmlinux"), ("a.o", "lib/a.o"), ("lib/a.c", "lib/a.o")] {
        space.kbh(&["query", "-o", "out", "why", slip]).fails(2, &[&format!("did you mean {meant}?")]);
    }
    space.kbh(&["query", "-o", "nowhere", "show", "vmlinux"]).fails(2, &["no build is recorded"]);
    space.sh("rm -r store");
    space.kbh(&["query", "-o", "out", "show", "vmlinux"]).fails(2, &["--replan"]);
}

#[test]
fn show_has_the_command_the_inputs_by_tree_and_the_costs() {
    let space = tiny_kernel();
    space.write("mine/include/a.h.append", "#warning mind\n");
    space.append("out/.config", "CONFIG_A=y\n");
    space.build(&["--shadow", "mine", "KCFLAGS=-DX"]);
    let shown = space.query(&["show", "lib/a.o"]);
    assert!(shown["command"].as_str().unwrap().starts_with("gcc -nostdinc -DX"));
    assert_eq!((&shown["environment"]["TZ"], &shown["symbols"]), (&json!("UTC"), &json!({"CONFIG_A": "y"})));
    let input =
        |path| shown["inputs"].as_array().unwrap().iter().find(|input| input["path"] == path).unwrap();
    assert_eq!(input("/src/include/a.h")["trees"], json!([space.path("mine"), space.path("src")]));
    assert_eq!(input("/src/lib/a.c")["file"], json!(space.path("src/lib/a.c")));
    assert!(shown["absent"].as_array().unwrap().contains(&json!("/obj/a.h")));
    assert_eq!(column(&shown["outputs"], "path"), ["lib/a.o"]);
    assert!(shown["log"].as_str().unwrap().contains("mine/include/a.h.append:1:2: warning"));
    assert!(shown["peak_kilobytes"].as_u64().unwrap() > 5000, "no compiler is that small");
    let text = space.kbh(&["query", "show", "lib/a.o", "-o", "out"]).ok().stdout;
    assert!(
        ["peak memory", "inputs from the toolchain", "CONFIG_A=y"].iter().all(|part| text.contains(part)),
        "{text}"
    );
}

#[test]
fn deps_and_rdeps_are_direct_or_transitive_and_have_their_cost() {
    let space = tiny_kernel();
    space.build(&["-j1"]);
    let reached = |words: &[&str]| column(&space.query(words)["actions"], "target").join(" ");
    assert_eq!(reached(&["deps", "main.o"]), "include/generated/autoconf.h table.h");
    assert_eq!(reached(&["deps", "driver.ko"]), "driver.o");
    assert_eq!(reached(&["deps", "-t", "driver.ko"]), "include/generated/autoconf.h driver.o");
    let files = &space.query(&["deps", "-t", "vmlinux"])["files"];
    assert!(files.as_array().unwrap().contains(&json!(space.path("src/table.txt"))));

    for name in ["include/a.h", "src/include/a.h", "/src/include/a.h"] {
        assert_eq!(reached(&["rdeps", name]), "lib/a.o");
    }
    assert_eq!(reached(&["rdeps", "-t", "table.txt"]), "table.h main.o built-in.a vmlinux");
    assert_eq!(
        reached(&["rdeps", "-t", "CONFIG_A"]),
        "include/generated/autoconf.h lib/a.o built-in.a vmlinux"
    );
    let reach = space.query(&["rdeps", "-t", "table.txt"]);
    let times = reach["actions"].as_array().unwrap().iter().map(|row| row["milliseconds"].as_u64().unwrap());
    assert_eq!(reach["milliseconds"], times.sum::<u64>());
    assert_eq!(
        (&reach["replans"], &space.query(&["rdeps", "Makefile"])["replans"]),
        (&json!(false), &json!(true))
    );
    space.kbh(&["query", "-o", "out", "rdeps", "include/aa.h"]).fails(2, &["did you mean include/a.h?"]);
}

#[test]
fn the_critical_path_is_the_slowest_chain_and_the_trace_has_what_ran() {
    let space = Space::new(
        "end: slow quick ; cat $^ > $@\nslow: first ; sleep .5; cp $< $@\nfirst quick: ; echo > $@",
    );
    space.build(&["-j2"]);
    assert_eq!(column(&space.query(&["critical-path"])["actions"], "target"), ["first", "slow", "end"]);
    let trace = space.query(&["trace"]);
    let event =
        |name| trace["traceEvents"].as_array().unwrap().iter().find(|event| event["name"] == name).unwrap();
    let number = |name, field| event(name)[field].as_u64().unwrap();
    assert!(
        number("slow", "dur") >= 500_000
            && number("slow", "ts") + number("slow", "dur") <= number("end", "ts")
    );
    space.build(&[]);
    assert_eq!(column(&space.query(&["trace"])["traceEvents"], "ph"), ["M"]);
}

#[test]
fn the_critical_path_waits_for_every_line_of_a_rule() {
    let space = Space::new("end: a.o ; cp $< $@\na.o:\n> echo > $@\n> cat $@; sleep .3\n> echo done");
    space.build(&[]);
    assert_eq!(column(&space.query(&["critical-path"])["actions"], "target"), ["a.o", "a.o", "a.o", "end"]);
}

#[test]
fn the_link_order_goes_through_thin_archives_and_partial_links() {
    let space = tiny_kernel();
    space.append("out/.config", "CONFIG_B=y\n");
    space.build(&[]);
    assert_eq!(space.query(&["link-order"]), json!(["main.o", "lib/a.o", "lib/b.o"]));
    space.makefile(
        "app: z.o part.o ; ld -r -o $@ $^\npart.o: y.o x.o ; ld -r -o $@ $^\n%.o: ; as -o $@ /dev/null",
    );
    space.build(&[]);
    assert_eq!(space.kbh(&["query", "-o", "out", "link-order", "app"]).ok().stdout, "z.o\ny.o\nx.o\n");
    space.kbh(&["query", "-o", "out", "link-order", "x.o"]).fails(2, &["no link order"]);
}

#[test]
fn graphviz_draws_any_name_as_it_is() {
    let space = Space::new(
        "all: odd other ; cat ./a* > $@\nother: ; touch $@\nodd: a\"&lt\\N\na\"&lt\\N: ; touch '$@'",
    );
    space.build(&[]);
    let picture = space.sh(&format!("'{KBH}' query -o out graph all | dot -Tjson"));
    let picture: Value = serde_json::from_str(&picture).unwrap();
    let drawn = |node: &Value| column(&node["_ldraw_"], "text")[0].to_owned();
    assert_eq!(
        Vec::from_iter(picture["objects"].as_array().unwrap().iter().map(drawn)),
        ["a\"&lt\\N", "all"]
    );
    assert_eq!(space.query(&["graph", "all"])["edges"], json!([[0, 1]]));
}

#[test]
fn clangd_understands_a_file_of_a_shadow_tree() {
    let space = tiny_kernel();
    space.write("src/lib/near.h", "enum { NEAR };\n");
    space.write("mine/include/own.h", "enum { OWN };\n");
    let includes = "#include \"near.h\"\n#include <own.h>\n#include <a.h>\n#include <table.h>\n";
    space.write("mine/lib/a.c", format!("{includes}int a = NEAR + OWN + A + FIRST + CONFIG_MODULES;\n"));
    space.build(&["--shadow", "mine"]);
    let check = "clangd --check=mine/lib/a.c --log=error";
    assert_eq!(space.sh(&format!("{check} 2> /dev/null || echo lost")), "lost\n");
    space.sh(&format!("'{KBH}' query -o out compile-commands > compile_commands.json; {check}"));
}

#[test]
fn the_report_shows_causes_searches_and_keeps_text_as_text() {
    const MARKUP: &str = "</script><img src=x onerror=document.title=1><!--";
    let space = Space::new("all: <b>x quiet\n<b>x: ; @cat /src/text >&2; touch '$@'\nquiet: ; touch $@");
    for text in ["", MARKUP] {
        space.write("src/text", text);
        space.build(&[]);
    }
    space.kbh(&["query", "-o", "out", "report", "page.html"]).ok();
    let rendered = |search: &str| {
        let sandbox = if rustix::process::geteuid().is_root() { "--no-sandbox" } else { "" };
        let quiet = "--disable-gpu --disable-quic --no-first-run --disable-background-networking \
                     --disable-component-update --disable-sync --user-data-dir=profile";
        let page = space.sh(&format!(
            "chromium --headless {sandbox} {quiet} --dump-dom \"file://$PWD/page.html#{search}\""
        ));
        page[..page.find("<script id=\"data\"").unwrap()].to_owned()
    };
    let page = rendered("");
    for part in
        ["2 of 2", "&lt;b&gt;x", "&lt;/script&gt;&lt;img src=x", "text changed", "<title>kbh build report"]
    {
        assert!(page.contains(part), "no {part} in {page}");
    }
    assert!(!page.contains("<img") && !page.contains("<b>x"));
    let found = rendered("onerror");
    assert!(found.contains("1 of 2") && !found.contains(">quiet<"), "{found}");
}
