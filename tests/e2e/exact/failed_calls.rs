//! One system call of a small build fails, in kbh or in one of its commands. Nothing wrong may be left of that.
//!
//! Each test tries some points, evenly spread. With `FAILED_CALLS=all` it tries every one.

use crate::harness::{KBH, Run, Space, repository};

const USUAL_POINTS: usize = 12;
/// Rust's own library aborts with these words if a thread cannot have its memory, before any code of kbh's runs there.
const NO_STACK: &str = "failed to allocate an alternative stack";

/// It has what Kbuild has: a probe that hides its errors, an optional include, a wildcard, a pipeline and a sub-make.
fn project() -> Space {
    let space = Space::new(
        "-include /src/options.mk
        FLAGS += $(shell gcc -fstack-protector-all -c -x c /dev/null -o probe.o >/dev/null 2>&1 && echo -fstack-protector-all; rm -f probe.o)
        all: built-in.a ; @$(MAKE) -f /src/sub.mk
        built-in.a: $(patsubst /src/%.c,%.o,$(wildcard /src/*.c)) ; ar cD $@ $^ -r
        %.o: %.c generated/sorted.h ; gcc $(FLAGS) -Igenerated -c $< -o $@
        generated/sorted.h: list ; mkdir -p generated; cat $< | sort > $@.tmp; mv $@.tmp $@",
    );
    space.write("src/options.mk", "FLAGS = -O1\n");
    space.write("src/sub.mk", "size: ; wc -c < built-in.a > $@\n");
    space.write("src/list", "#define B 2\n#define A 1\n");
    space.write("src/a.c", "#include <sorted.h>\nint a(void) { return A + B; }\n");
    space.sh(&format!("gcc -O -o fail-call '{}'", repository("tests/fail-call.c")));
    space.make(&["-o", "clean"], &[]);
    space
}

/// Builds from nothing while call number `point` fails. Returns the run, and how many calls of this `kind` it made.
fn build_with_failure(space: &Space, kind: &str, point: usize) -> (Run, usize) {
    space.sh("rm -rf out other store");
    let mut command = space.command("timeout");
    command.args(["100", "./fail-call", kind, &point.to_string(), KBH]);
    // The portable sandbox needs ptrace for itself.
    command.args(["build", "-C", "src", "-o", "out", "-j1", "--sandbox", "namespaces"]);
    let run = Run::of(command.output().unwrap());
    let count = run.stderr.lines().last().and_then(|line| line.split(' ').next()?.parse().ok());
    (run, count.unwrap_or_default())
}

fn assert_harmless(kind: &str) {
    let space = project();
    let (whole, count) = build_with_failure(&space, kind, 0);
    whole.ok();
    assert!(count > 0);
    let step = if std::env::var_os("FAILED_CALLS").is_some() { 1 } else { count.div_ceil(USUAL_POINTS) };
    let mut faults = Vec::new();
    for point in (1..=count).step_by(step) {
        let (troubled, _) = build_with_failure(&space, kind, point);
        let is_right = |out: &str| {
            let run = space.kbh(&["build", "-C", "src", "-o", out]);
            run.code == Some(0) && space.differences("clean", out).is_empty()
        };
        let fault = if troubled.code == Some(124) {
            "the build hangs"
        } else if troubled.stderr.contains("panicked") && !troubled.stderr.contains(NO_STACK) {
            "kbh panics"
        } else if !is_right("out") {
            "the next build is wrong"
        } else if !is_right("other") {
            "a build in another object tree is wrong"
        } else {
            continue;
        };
        faults.push(format!(
            "after call {point}, {fault}. The first one exited with {:?}:\n{}",
            troubled.code, troubled.stderr
        ));
    }
    println!("{} of {count} points were tried", count.div_ceil(step));
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn no_process_or_thread_can_be_started() {
    assert_harmless("fork");
}

#[test]
fn a_program_cannot_be_executed() {
    assert_harmless("exec");
}

#[test]
fn a_file_cannot_be_opened() {
    assert_harmless("open");
}

#[test]
fn no_descriptor_is_left_for_a_pipe_or_a_socket() {
    assert_harmless("descriptor");
}

#[test]
fn the_disk_cannot_be_read() {
    assert_harmless("read");
}

#[test]
fn the_disk_has_no_room_for_data() {
    assert_harmless("write");
}

#[test]
fn the_disk_has_no_room_for_a_name() {
    assert_harmless("name");
}

#[test]
fn no_memory_is_left() {
    assert_harmless("memory");
}
