//! What a recipe can and cannot reach, and how a build is stopped.

use std::os::unix::process::CommandExt;
use std::process::Stdio;
use std::time::Duration;

use rustix::process::{Pid, Signal};

use crate::harness::{KBH, Run, Space};

const CONFINED: &str = "all:
    > ! touch /src/new 2>/dev/null && ! touch /usr/new 2>/dev/null && ! touch /new 2>/dev/null
    > ! test -e /home && ! test -e /root && ! test -e /etc/shadow && ! test -e /etc/hostname
    > touch /tmp/mine
    > test -z \"$$(ls -A /tmp)\"
    > echo $$(uname -n) $$(umask) $$(id -u) [$$SECRET] [$$GIVEN] > facts
    > for kind in user mnt net pid ipc uts; do readlink /proc/self/ns/$$kind; done > namespaces
    > mkdir -m 500 locked; touch locked/file; chmod 0 locked/file";

#[test]
fn a_recipe_is_confined_for_root_and_for_an_ordinary_user() {
    for as_nobody in [false, true] {
        let space = Space::new(CONFINED);
        space.sh(&format!("cp '{KBH}' kbh; chmod -R a+rwX ."));
        let mut command = space.command("sh");
        command
            .args(["-c", "umask 077; ./kbh build -C src -o out --sandbox namespaces GIVEN=yes"])
            .env("SECRET", "no");
        // Whoever is not root is an ordinary user in both rounds.
        if as_nobody && rustix::process::geteuid().is_root() {
            command.uid(65534).gid(65534);
        }
        Run::of(command.output().unwrap()).ok();
        assert_eq!(space.read("out/facts"), "kbh 0022 0 [] [yes]\n");
        let (own, theirs) = (space.sh("readlink /proc/self/ns/*"), space.read("out/namespaces"));
        assert_eq!(theirs.lines().filter(|namespace| !own.contains(namespace)).count(), 6);
        assert!(space.exists("out/locked/file") && !space.exists("src/new"));
    }
}

#[test]
fn a_recipe_cannot_make_the_toolchain_writable() {
    let space = Space::new("all: ; ! mount -o remount,bind,rw /tools/1 && ! touch /tools/1/new");
    space.write("tools/file", "");
    space.build(&["--tools", "tools"]);
    assert!(!space.exists("tools/new"));
}

#[test]
fn parallel_probes_do_not_share_a_scratch_directory() {
    let space = Space::new("all: a b\na b: ; mkdir .tmp_$$$$ && sleep .3 && rmdir .tmp_$$$$ && touch $@");
    assert_eq!(space.build(&["-j2"]).executed(), ["a", "b"]);
}

#[test]
fn no_more_than_the_given_jobs_run_at_once() {
    let space = Space::new("all: 1 2 3 4 5\n1 2 3 4 5: ; @date +%s%N+; sleep .2; date +%s%N-; : $@");
    let mut events: Vec<_> = space.build(&["-j2"]).stdout.lines().map(String::from).collect();
    events.sort();
    let running = events.iter().scan(0, |count, event| {
        *count += if event.ends_with('+') { 1 } else { -1 };
        Some(*count)
    });
    assert_eq!((events.len(), running.max() <= Some(2)), (10, true));
}

#[test]
fn a_stopped_build_leaves_no_process_mount_or_result() {
    for signal in [Signal::INT, Signal::TERM, Signal::KILL] {
        let space = Space::new("slow: quick ; echo half > $@; sleep $$(cat /src/time)\nquick: ; touch $@");
        let marker = format!("600.{}{}", std::process::id(), signal.as_raw());
        space.write("src/time", &marker);
        let is_running = || {
            !space
                .sh(&format!("grep -las 'sleep.[{}]{}' /proc/*/cmdline || true", &marker[..1], &marker[1..]))
                .is_empty()
        };
        let child = space.build_command(&[]).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        while !is_running() {
            std::thread::sleep(Duration::from_millis(20));
        }
        rustix::process::kill_process(Pid::from_child(&child), signal).unwrap();
        // The sandbox holds standard error open, so this waits for its end too.
        let run = Run::of(child.wait_with_output().unwrap());
        assert_eq!(run.code, (signal != Signal::KILL).then_some(130));
        assert!(!is_running() && !space.exists("out/slow"));
        assert!(!space.read("/proc/self/mountinfo").contains(space.path("").to_str().unwrap()));
        space.write("src/time", "0");
        assert_eq!(space.build(&[]).executed(), ["slow"]);
    }
}

#[test]
fn where_namespaces_do_not_work_the_portable_sandbox_is_chosen_unless_they_are_required() {
    for (obstacle, cause) in [
        ("echo 0 > /proc/sys/user/max_user_namespaces", "user namespaces are not allowed"),
        ("echo 0 > /proc/sys/user/max_mnt_namespaces", "user namespaces are not allowed"),
        ("mount -t tmpfs none src/sub", "another file system mounted inside"),
    ] {
        let space = Space::new("made: sub/file ; cp $< $@");
        let build = |kind: &str| {
            let script = format!(
                "mkdir -p src/sub; {obstacle}; echo text > src/sub/file; exec '{KBH}' build -C src -o out --sandbox {kind}"
            );
            Run::of(space.command("unshare").args(["-Urm", "sh", "-ec", &script]).output().unwrap())
        };
        build("namespaces").fails(3, &["cannot run the sandbox", cause, "--sandbox portable"]);
        assert!(!space.exists("out/made"));
        let chosen = build("auto").fails(0, &["kbh: using the portable sandbox (", cause]);
        assert_eq!((chosen.stderr.matches("sandbox").count(), &space.read("out/made")[..]), (1, "text\n"));
    }
}

#[test]
fn only_the_large_tools_ask_for_huge_pages_and_only_where_a_large_heap_is_free() {
    let space = Space::new(
        "all: ; for tool in cc1 arm-linux-ld genksyms objtool other; do /src/$$tool; done > free; ulimit -v 500000; /src/cc1 > limited",
    );
    space.write(
        "maps.c",
        r#"#include <stdio.h>
        #include <stdlib.h>
        #include <string.h>
        #include <sys/mman.h>
        static int is_advised(void *place) {
            char line[999];
            void *from, *to;
            int is_inside = 0;
            FILE *maps = fopen("/proc/self/smaps", "r");
            while (fgets(line, sizeof line, maps))
                if (sscanf(line, "%p-%p", &from, &to) == 2) is_inside = from <= place && place < to;
                else if (is_inside && !strncmp(line, "VmFlags", 7)) return !!strstr(line, " hg");
            return -1;
        }
        int main(void) {
            char *first = malloc(100 << 10), *last = 0;
            for (int i = 0; i < 1000; i++) last = malloc(100 << 10);
            void *mapping = mmap(0, 2 << 20, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
            printf("%d%d ", is_advised(first) && is_advised(last), is_advised(mapping));
        }"#,
    );
    space.sh("gcc -o src/cc1 maps.c; for name in arm-linux-ld genksyms objtool other; do cp src/cc1 src/$name; done");
    space.build(&[]);
    let has_huge_pages = std::path::Path::new("/sys/kernel/mm/transparent_hugepage").exists();
    let has_small_pages = space.sh("getconf PAGESIZE").trim() == "4096";
    let [heap, mapping] = [has_huge_pages && has_small_pages, has_huge_pages].map(u8::from);
    assert_eq!(space.read("out/free"), format!("{heap}{mapping} ").repeat(4) + "00 ");
    assert_eq!(space.read("out/limited"), format!("0{mapping} "));
}

#[test]
fn where_free_pages_go_back_to_a_host_only_compiles_and_links_get_huge_ones_and_only_if_the_user_allows_any()
{
    let space = Space::new(
        "all: linked other
        SHOW = grep THP_enabled /proc/self/status > $@.state
        a.o: a.c ; gcc -c -o $@ $<; $(SHOW)
        linked: a.o ; ld -r -o $@ $<; $(SHOW)
        other: ; $(SHOW)",
    );
    space.write("src/a.c", "");
    space.write("without.c", "#include <sys/prctl.h>\n#include <unistd.h>\nint main(int count, char **words) { prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0); execvp(words[1], words + 1); }");
    space.sh("gcc -o without without.c");
    // Returns whether the compile, the link and the other command may have huge pages, on a machine with this order of reported pages.
    let states = |order: i32, wrapper: &str| {
        let script = format!(
            "mount -t tmpfs tmpfs /sys/module; mount -t tmpfs tmpfs /sys/kernel/mm
             mkdir -p /sys/module/page_reporting/parameters /sys/kernel/mm/transparent_hugepage
             echo {order} > /sys/module/page_reporting/parameters/page_reporting_order
             echo always [madvise] never > /sys/kernel/mm/transparent_hugepage/enabled
             rm -rf store out; {wrapper} kbh build -C src -o out"
        );
        space.try_sh(&format!("unshare -rm sh -ec '{script}'")).ok();
        ["a.o", "linked", "other"].map(|target| space.read(&format!("out/{target}.state")).ends_with("1\n"))
    };
    let has_huge_pages = space.sh("cat /proc/self/status").contains("THP_enabled:\t1");
    assert_eq!(states(-1, ""), [has_huge_pages; 3]);
    assert_eq!(states(9, ""), [has_huge_pages, has_huge_pages, false]);
    assert_eq!(states(9, "./without"), [false; 3]);
}

#[test]
fn no_lookup_is_lost_when_the_log_overflows_or_its_descriptor_is_misused() {
    let space = Space::new(
        "SHELL = /bin/bash
        all: many closed reused written
        many: ; cat /src/in/* > $@
        closed: ; exec 250>&-; cat /src/in/700 > $@
        reused: ; exec 250<>$@; cat /src/in/700 >&250
        written: ; ! echo stray >&250; cat /src/in/700 > $@",
    );
    space.sh("mkdir src/in; cd src/in; for n in $(seq 5000); do echo $n > $n; done");
    space.build(&[]);
    // The log cannot hold all the paths at once.
    for name in ["1", "700", "999"] {
        space.write(format!("src/in/{name}"), format!("new {name}\n"));
        space.build(&[]);
        assert!(space.read("out/many").contains(&format!("new {name}\n")));
    }
    assert_eq!(
        ["closed", "reused", "written"].map(|name| space.read(&format!("out/{name}"))),
        ["new 700\n"; 3]
    );
    assert_eq!(space.build(&["--replan"]).count("executed"), 0);
}
