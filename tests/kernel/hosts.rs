//! Real Kbuild on whichever processor runs the test. It builds only a few objects, so `tests/arm64 --kernel` can afford it.

use crate::harness::NOTHING;
use crate::workload::{linux, make_small, small};

/// Together with what Kbuild prepares for them, these take Kconfig, host programs, generated headers, genksyms and an archive.
const TARGETS: [&str; 3] = ["kernel/fork.o", "lib/crc16.o", "lib/math/"];

#[test]
fn native_objects_equal_plain_makes_in_both_sandboxes_and_each_fills_the_store_for_the_other() {
    let space = linux("6.12");
    make_small(&space, &[], &TARGETS);
    for [first, second] in [["namespaces", "portable"], ["portable", "namespaces"]] {
        let store = format!("{first}.store");
        let build = |sandbox: &str, name: &str, more: &[&str]| {
            let out = format!("{first}.{name}");
            let options = ["--store", &store, "--sandbox", sandbox, "-o", &out];
            let run = space.build(&small(&[&options[..], more, &TARGETS].concat()));
            space.assert_same(&out, "clean");
            run
        };
        let cold = build(first, "cold", &[]);
        assert!(cold.compiled().contains(&"kernel/fork.o"));
        assert!(!cold.stderr.contains("warning"), "{}", cold.stderr);
        assert_eq!(build(second, "warm", &[]).executed(), NOTHING);
        assert_eq!(build(second, "planned", &["--replan"]).compiled(), NOTHING);
    }
}
