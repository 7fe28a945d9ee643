//! In a replay, the link script starts as early as it can, and holds up nothing that does not need it.

use crate::harness::{Run, Space};

/// As in Kbuild, the link needs a table of exports that modpost takes from the objects, and which seldom changes.
/// The sleeps order nothing. kbh starts a link early only if the last build has found both it and modpost slow.
fn kernel() -> Space {
    let space = Space::new(
        "export LD = ld
        export PAHOLE = /src/pahole
        all: vmlinux module/a.ko
        vmlinux: a.o exports.o ; +sh /src/link-vmlinux.sh
        exports.c: a.o ; sh /src/modpost $< > $@
        %.o: %.c ; gcc -c -o $@ $<
        module/a.ko: a.o | module ; sh /src/link-module > $@
        module: ; mkdir $@",
    );
    space.write("src/a.c", "int a = 1;\n");
    space.write("src/modpost", "sleep .3; nm $1 | sed 's/.* \\(.*\\)/int export_\\1;/'");
    space.write("src/link-module", "cat a.o");
    space.write("src/link-vmlinux.sh", "set -e; $LD -r -o vmlinux a.o exports.o; $PAHOLE vmlinux");
    space.script("src/pahole", "sleep .6; echo types >> $1; echo pahole has a remark >&2");
    space
}

fn logged_build(space: &Space, jobs: &str) -> Run {
    let run = space.build_command(&[jobs, "-v"]).env("KBH_LOG", "debug").output().unwrap();
    let run = space.finish(run, &[]).ok();
    assert!(!run.planned());
    space.assert_matches_make("out", &[], &[]);
    run
}

#[test]
fn the_link_starts_beside_modpost_and_is_exact_whatever_that_finds() {
    const EARLY: &str = "started ahead of its turn";
    let space = kernel();
    space.build(&["-j2"]);
    space.write("src/a.c", "int a = 2;\n");
    let run = logged_build(&space, "-j3").fails(0, &[EARLY]);
    assert_eq!(run.executed(), ["a.o", "exports.c", "module/a.ko", "vmlinux", "vmlinux"]);
    assert_eq!(run.stderr.matches("pahole has a remark").count(), 1);
    let executions =
        run.stderr.lines().filter(|line| line.contains("executed") && line.contains("\"vmlinux\""));
    assert_eq!(executions.count(), 2, "{}", run.stderr);

    space.write("src/a.c", "int a = 2, b = 3;\n");
    let run = logged_build(&space, "-j3").fails(0, &[EARLY]);
    assert_eq!(run.stderr.matches("pahole has a remark").count(), 1);

    space.write("src/a.c", "int a = 4, b = 3;\n");
    assert!(!logged_build(&space, "-j1").stderr.contains(EARLY));
}

#[test]
fn a_failure_on_a_wrong_guess_does_not_show() {
    let space = kernel();
    space.write("src/link-vmlinux.sh", "set -e; $LD -e 0 -o vmlinux a.o exports.o; $PAHOLE vmlinux");
    space.write("src/modpost", "sleep .3; nm -u $1 | sed 's/.* \\(.*\\)/int \\1;/'");
    space.build(&["-j2"]);
    space.write("src/a.c", "extern int b; int *a = &b;\n");
    let run = logged_build(&space, "-j3").fails(0, &["started ahead of its turn"]);
    assert_eq!((run.stderr.contains("undefined reference"), run.count("failed")), (false, 0));
}

#[test]
fn a_module_is_linked_while_the_link_script_runs() {
    let space = kernel();
    space.build(&["-j2"]);
    // In namespaces, all commands share one list of processes. Each of the two fails unless it meets the other there.
    // One that has met the other says so by a second process, and stays until the other has said so too or has gone.
    let meet = |own: &str, other: &str| {
        format!(
            "is_there() {{ grep -qsx $1 /proc/[0-9]*/comm; }}
             announce() {{ cp /bin/sleep /tmp/$1; /tmp/$1 600 & signs=\"$signs $!\"; }}
             announce {own}
             for try in $(seq 600); do is_there {other} && met=1 && break; sleep .1; done
             announce {own}-met
             while is_there {other} && ! is_there {other}-met; do sleep .02; done
             kill -PIPE $signs; wait; [ $met ]"
        )
    };
    space.write("src/link-module", meet("module", "kernel"));
    space.append("src/link-vmlinux.sh", &format!("\n{}", meet("kernel", "module")));
    space.build(&["-j2", "--sandbox", "namespaces"]);
}

#[test]
fn the_last_rounds_of_a_link_run_beside_the_first_and_are_exact_whatever_the_table_becomes() {
    let space = kernel();
    // The table says where each symbol is, and moves those behind it by its own size.
    space
        .script("src/pahole", "sleep .2; nm $1 | sed 's/\\(.*\\) . \\(.*\\)/.data; .quad 0x\\1/' | as -o $2");
    space.write(
        "src/link-vmlinux.sh",
        "set -e; $LD -e 0 -o first a.o exports.o; $PAHOLE first first.o
         $LD -e 0 -o second first.o a.o exports.o; $PAHOLE second second.o
         $LD -e 0 -o vmlinux second.o a.o exports.o",
    );
    space.write("src/a.c", "int a(void) { return 1; } int b(void) { return 0; }\n");
    space.build(&["-j2"]);
    for source in [
        "int a(void) { volatile int more = 2; return more; } int b(void) { return 0; }\n",
        "int a(void) { return 1; } int b(void) { return 0; } int c = 3;\n",
    ] {
        space.write("src/a.c", source);
        logged_build(&space, "-j3").fails(0, &["assumed=2"]);
    }
}
