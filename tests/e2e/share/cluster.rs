//! Compiles on the real server's workers.

use crate::harness::{NOTHING, Run, Space};
use crate::servers::Server;
use crate::share::sharing::warnings;
use crate::support::fixture::tiny_kernel;

fn remote(run: &Run) -> Vec<&str> {
    run.targets(&[("status", "remote_executed")])
}

/// kbh's arguments for the cluster, with a timeout so long that no idle core takes over a job.
fn patiently<'a>(casd: &'a Server, more: &[&'a str]) -> Vec<&'a str> {
    [&["--remote-exec", &casd.url, "--remote-timeout", "600"], more].concat()
}

#[test]
fn compiles_run_remotely_with_the_keys_that_they_would_have_here() {
    let space = tiny_kernel();
    space.sh("mkdir src/first");
    let casd = Server::casd(&space);
    let cluster = patiently(&casd, &["--remote-jobs", "2", "--remote-platform", "OSFamily=linux"]);
    let first = space.build(&cluster);
    assert_eq!((remote(&first), warnings(&first)), (vec!["driver.o", "lib/a.o", "main.o"], vec![]));
    space.assert_matches_make("out", &[], &[]);
    assert_eq!(space.build(&["--replan"]).executed(), NOTHING);

    // Its symbols are narrowed, and the paths that it found absent count.
    space.append("out/.config", "CONFIG_A=y\n");
    assert_eq!(remote(&space.build(&cluster)), ["lib/a.o"]);
    space.write("src/first/a.h", "#define A 2\n");
    assert_eq!(remote(&space.build(&cluster)), ["lib/a.o"]);
    space.assert_matches_make("out", &[], &[]);
}

#[test]
fn a_wrong_guess_is_never_accepted() {
    let space = Space::new("all: system.o computed.o\n%.o: %.c ; gcc -c -o $@ $<");
    space.write("src/system.c", "#include <stdio.h>\nint size = BUFSIZ;\n");
    // No scan finds this header, and the compile succeeds without it.
    space.write(
        "src/computed.c",
        "#define NAME \"hidden.h\"\n#if __has_include(NAME)\n#include NAME\n#endif\n",
    );
    space.write("src/hidden.h", "int found;\n");
    let casd = Server::casd(&space);
    assert_eq!(remote(&space.build(&patiently(&casd, &[]))), ["computed.o", "system.o"]);
    space.assert_matches_make("out", &[], &[]);

    // Each attempt finds one more of these, so it ends up here.
    let chain: String = (0..5).map(|n| format!("#define H{n} \"{n}.h\"\n#include H{n}\n")).collect();
    (0..5).for_each(|n| space.write(format!("src/{n}.h"), format!("int v{n};\n")));
    space.write("src/computed.c", chain);
    assert_eq!(space.build(&patiently(&casd, &[])).executed(), ["computed.o"]);
    space.assert_matches_make("out", &[], &[]);
}

#[test]
fn a_failure_is_the_local_compilers_and_is_not_kept() {
    let space = tiny_kernel();
    let casd = Server::casd(&space);
    space.write("src/driver.c", "#error broken\n");
    space.try_build(&patiently(&casd, &[])).fails(1, &["src/driver.c:1:2: error: #error broken"]);
    space.write("src/driver.c", "#warning mended\n");
    let mended = space.try_build(&patiently(&casd, &[])).fails(0, &["src/driver.c:1:2: warning"]);
    assert!(remote(&mended).contains(&"driver.o"));
}

#[test]
fn a_cluster_without_such_workers_costs_one_warning() {
    let space = tiny_kernel();
    let casd = Server::casd(&space);
    let run = space.build(&["--remote-exec", &casd.url, "--remote-platform", "ISA=sparc-v9"]);
    assert_eq!((warnings(&run).len(), remote(&run)), (1, vec![]), "{}", run.stderr);
    space.assert_matches_make("out", &[], &[]);
}
