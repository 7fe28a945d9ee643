//! Clusters as they are shipped, and clusters in trouble.

use crate::harness::{NOTHING, Run, Space};
use crate::share::sharing::warnings;
use crate::support::mock_scheduler::{Habit, Scheduler};

/// With this, no idle core takes over a job, however busy the machine that runs the tests.
const PATIENT: [&str; 2] = ["--remote-timeout", "600"];

fn remote(run: &Run) -> Vec<&str> {
    run.targets(&[("status", "remote_executed")])
}

/// Assembling sends far less of the toolchain than compiling does.
fn four_objects() -> Space {
    let space = Space::new("all: a.o b.o c.o d.o\n%.o: %.s ; as -o $@ $<");
    ["a", "b", "c", "d"].iter().for_each(|name| space.write(format!("src/{name}.s"), format!("{name}:\n")));
    space
}

#[test]
fn compiles_and_genksyms_run_where_the_input_root_is_only_a_directory_or_has_no_proc() {
    for habit in [Habit::InDirectory, Habit::Jailed] {
        let space = Space::new(
            "a.o: a.c scripts/genksyms/genksyms
            > gcc -c -o $@ $<; echo saved > .$@.cmd
            > gcc -E $< | scripts/genksyms/genksyms >> .$@.cmd
            scripts/genksyms/genksyms: ; mkdir -p $(@D); cp /usr/bin/md5sum $@",
        );
        space.write("src/a.c", "#include <stddef.h>\nconst char *name = __FILE__;\n");
        let scheduler = Scheduler::start(&space, habit);
        let run = space.build(&scheduler.arguments(&PATIENT));
        assert_eq!((remote(&run), warnings(&run)), (vec!["a.o"; 2], vec![]), "{habit:?}");
        space.assert_matches_make("out", &[], &[]);
        assert_eq!(space.build(&["--replan"]).executed(), NOTHING);
        let in_cache =
            space.sh("find workers -maxdepth 1 -name '*-444' -size -2 -exec grep -hx -A1 saved {} +");
        assert_eq!(in_cache, "saved\n", "the worker's own copy of the file that was appended to");
    }
}

#[test]
fn a_scheduler_without_storage_says_what_to_add() {
    let space = four_objects();
    let scheduler = Scheduler::start(&space, Habit::InDirectory);
    let run = space
        .try_build(&["--remote-exec", &scheduler.url])
        .fails(0, &["it has no storage", "--remote-cache"]);
    assert_eq!((warnings(&run).len(), run.executed().len(), scheduler.jobs()), (1, 4, 0));
}

#[test]
fn the_servers_reason_for_having_no_workers_is_shown_and_no_job_is_sent_twice() {
    let space = four_objects();
    let scheduler = Scheduler::start(&space, Habit::NoWorkers);
    let run = space
        .try_build(&scheduler.arguments(&["--remote-jobs", "1"]))
        .fails(0, &["No workers exist for this platform"]);
    assert_eq!((warnings(&run).len(), run.executed().len(), scheduler.jobs()), (1, 4, 1));
}

#[test]
fn idle_cores_take_over_jobs_that_stay_queued() {
    let space = four_objects();
    let scheduler = Scheduler::start(&space, Habit::Queued);
    let run = space
        .try_build(&scheduler.arguments(&["--remote-timeout", "6"]))
        .fails(0, &["idle cores here take them over"]);
    assert_eq!((warnings(&run).len(), run.executed().len()), (1, 4), "{}", run.stderr);
    space.assert_matches_make("out", &[], &[]);
}

#[test]
fn the_clusters_result_stops_a_slower_try_here() {
    // This assembler never ends here. It can tell a worker by the mode of its source, which is read-only there.
    let space = Space::new("a.o: a.s ; as -o $@ $<");
    space.write("src/a.s", "a:\n");
    space.write(
        "as.c",
        "#include <stdio.h>\n#include <sys/prctl.h>\n#include <sys/stat.h>\n#include <unistd.h>
        int main(int count, char **words) {
            struct stat source;
            if (count < 4 || stat(words[3], &source)) return 0;
            int is_here = source.st_mode & S_IWUSR;
            FILE *out = fopen(words[2], \"w\");
            fputs(is_here ? \"here\" : \"there\", out);
            fclose(out);
            if (is_here) prctl(PR_SET_NAME, \"kbh-slow-as\"), pause();
        }",
    );
    space.sh("mkdir tools; gcc -o tools/as as.c");
    let scheduler = Scheduler::start(&space, Habit::AwaitsRival("kbh-slow-as"));
    let run = space.build(&scheduler.arguments(&["--tools", "tools", "--remote-timeout", "6"]));
    assert_eq!((remote(&run), &space.read("out/a.o")[..]), (vec!["a.o"], "there"));
}

#[test]
fn a_lost_worker_costs_only_its_job() {
    let space = four_objects();
    let scheduler = Scheduler::start(&space, Habit::LosesFirst);
    let run = space.try_build(&scheduler.arguments(&[&PATIENT[..], &["--remote-jobs", "1"]].concat()));
    let run = run.fails(0, &["the worker has gone"]);
    assert_eq!((warnings(&run).len(), run.executed().len(), remote(&run).len()), (1, 1, 3));
    space.assert_matches_make("out", &[], &[]);
}

#[test]
fn a_compilers_thread_may_list_the_directories_that_it_writes_in() {
    let space = Space::new("a.o: ; rustc --crate-type rlib --emit=obj=$@");
    space.write(
        "rustc.c",
        r#"#include <glob.h>
        #include <pthread.h>
        #include <stdio.h>
        #include <sys/stat.h>
        static void *compile(void *unused) {
            glob_t found;
            FILE *out = fopen("a.o", "w");
            fchmod(fileno(out), 0644);
            mkdir("scratch", 0755);
            fclose(fopen("scratch/part", "w"));
            glob("*/*", 0, 0, &found);
            fputs(found.gl_pathv[0], out);
            remove("scratch/part");
            remove("scratch");
            return 0;
        }
        int main(int count, char **words) {
            pthread_t thread;
            return count > 2 && (pthread_create(&thread, 0, compile, 0) || pthread_join(thread, 0));
        }"#,
    );
    space.sh("mkdir -p tools/bin; gcc -o tools/bin/rustc rustc.c");
    for habit in [Habit::InDirectory, Habit::Jailed] {
        space.sh("rm -rf out store workers");
        let scheduler = Scheduler::start(&space, habit);
        let run = space.build(&scheduler.arguments(&[PATIENT, ["--tools", "tools"]].concat()));
        assert_eq!((remote(&run), &*space.read("out/a.o")), (vec!["a.o"], "scratch/part"), "{habit:?}");
    }
}

/// It sends all of rustc, which is too much for every run of the tests.
#[cfg(feature = "full")]
#[test]
fn rust_is_compiled_on_the_cluster() {
    let space = Space::new("a.o: a.rs ; RUST_MODFILE=a rustc --crate-type rlib --emit=obj=$@ $<");
    space.write("src/a.rs", "#![no_std]\npub mod b;\n");
    space.write("src/b.rs", "pub mod c;\n");
    space.write("src/b/c.rs", "pub static NAME: &str = env!(\"RUST_MODFILE\");\n");
    let (scheduler, rust) = (Scheduler::start(&space, Habit::Jailed), space.sh("rustc --print sysroot"));
    let tools = ["--tools", rust.trim()];
    assert_eq!(remote(&space.build(&scheduler.arguments(&[PATIENT, tools].concat()))), ["a.o"]);
    space.build(&[&tools[..], &["-o", "local", "--store", "other"]].concat());
    space.assert_same("out", "local");
}
