//! `kbh check`: the changed lines that no variant has compiled, and what has hidden each.

use crate::harness::{NOTHING, Space};
use crate::support::fixture::{commit, series_base};

/// Describes each stretch of the last commit that was not compiled.
#[track_caller]
fn untested(space: &Space, more: &[&str]) -> Vec<String> {
    let report = space.kbh(&[&["check", "HEAD^!", "--json"], more].concat()).ok().json();
    let describe = |lines: &serde_json::Value| {
        let [file, first, last, cause, conditions] =
            ["file", "first_line", "last_line", "cause", "conditions"].map(|field| &lines[field]);
        format!("{file}:{first}-{last} {cause} {conditions}").replace('"', "")
    };
    report["commits"][0]["untested"].as_array().unwrap().iter().map(describe).collect()
}

#[test]
fn a_line_counts_as_compiled_if_any_variant_takes_its_branch() {
    let space = series_base();
    space.append(
        "src/main.c",
        "#ifdef CONFIG_PM_SLEEP\nint sleeps;\nint wakes;\n#elif defined(ARCH_two)\nint two;\n#else\nint other;\n#endif\n",
    );
    commit(&space, "add", "true");
    assert_eq!(untested(&space, &[]), ["main.c:4-5 condition [#ifdef CONFIG_PM_SLEEP]"]);
    assert_eq!(
        untested(&space, &["--variant", "one"])[1..],
        ["main.c:7-7 condition [#elif defined(ARCH_two) of #ifdef CONFIG_PM_SLEEP]"]
    );
    let run = space.kbh(&["check", "HEAD^!", "--deny-untested"]).fails(1, &[]);
    run.says(&["not compiled by any variant: main.c:4-5, under #ifdef CONFIG_PM_SLEEP"]);

    commit(&space, "outside", "sed -i 's/int two/int deux/; s/main_value = A/& + 1/' main.c");
    space.kbh(&["check", "HEAD^!", "--deny-untested"]).ok();
    commit(&space, "remove", "sed -i /sleeps/d main.c");
    assert_eq!(untested(&space, &[]), ["main.c:4-4 condition [#ifdef CONFIG_PM_SLEEP]"]);
    commit(&space, "comment", "sed -i '/wakes/i /* Why. */\\n' main.c");
    assert_eq!(untested(&space, &[]), NOTHING);
}

#[test]
fn a_header_is_asked_of_each_compile_that_reads_it() {
    let space = series_base();
    commit(&space, "use", "sed -i '1i #define WANTS_MORE\\n#include <a.h>' lib/a.c");
    space.append(
        "src/include/a.h",
        "#ifdef WANTS_MORE\nextern int more;\n#if A > 1\nextern int most;\n#endif\n#endif\n",
    );
    commit(&space, "add", "true");
    assert_eq!(untested(&space, &[]), ["include/a.h:6-6 condition [#if A > 1]"]);
}

#[test]
fn a_file_that_is_not_built_is_given_with_the_symbol_in_its_makefile() {
    let space = series_base();
    commit(&space, "list", "echo 'obj-$(CONFIG_UNBUILT) += unbuilt.o' > drivers/Makefile");
    commit(&space, "add", "echo 'int more;' >> drivers/unbuilt.c");
    assert_eq!(untested(&space, &[]), ["drivers/unbuilt.c:2-2 not_built [CONFIG_UNBUILT]"]);
    space
        .kbh(&["check", "HEAD^!", "--deny-untested"])
        .fails(1, &[])
        .says(&["a file that needs CONFIG_UNBUILT"]);
}

#[test]
fn a_line_that_a_shadow_replaces_is_not_compiled() {
    let space = series_base();
    space.write("vendor/main.c", "int main_value;\n");
    space.write("more/main.c.prepend", "int first;\n");
    commit(&space, "add", "printf 'int more;\\n#if 0\\nint never;\\n#endif\\n' >> main.c");
    assert_eq!(untested(&space, &["--shadow", "vendor"]), ["main.c:3-6 shadow []"]);
    assert_eq!(untested(&space, &["--shadow", "more"]), ["main.c:5-5 condition [#if 0]"]);
}
