//! The portable sandbox gives the same keys and bytes as namespaces do. With `KBH_SANDBOX=portable`, all the other tests
//! run in it too.

use crate::harness::{NOTHING, Run, Space, column};
use crate::support::fixture::tiny_kernel;

const KINDS: [&str; 2] = ["namespaces", "portable"];

/// Runs `script` as a recipe in both kinds of sandbox, as root and as an ordinary user. Checks that the two kinds give the
/// same action and the same files, and returns what the script has printed.
#[track_caller]
fn alike(space: &Space, script: &str, options: &str) -> String {
    space.makefile("out: ; bash /src/script > $@ 2>&1");
    space.write("src/script", format!("{script}\ntrue\n"));
    space.sh("chmod -R a+rX .");
    let printed = [0, 65534].map(|user| {
        let [mounted, translated] = KINDS.map(|kind| {
            let script = format!(
                "umask 077; ./kbh build -C ../src -o {kind} --store {kind}.store --sandbox {kind} {options} >&2
                ./kbh query actions --json -o {kind}"
            );
            let actions = Run::of(space.as_user(user, &format!("{user}"), &script).output().unwrap()).ok().json();
            assert_eq!(column(&actions, "not_stored"), NOTHING, "{kind}");
            (space.read(&format!("{user}/{kind}/out")), column(&actions, "id").concat())
        });
        for (first, second) in mounted.0.lines().zip(translated.0.lines()) {
            assert_eq!(first, second, "as user {user}");
        }
        assert_eq!(mounted, translated, "as user {user}");
        space.assert_same(&format!("{user}/namespaces"), &format!("{user}/portable"));
        assert_eq!(space.sh(&format!("ls -A {user}/portable/.kbh/sandbox")), "");
        translated.0
    });
    printed[1].clone()
}

#[test]
fn a_store_that_one_kind_has_filled_serves_the_other() {
    for [first, second] in [KINDS, [KINDS[1], KINDS[0]]] {
        let space = tiny_kernel();
        let cold = space.build(&["--sandbox", first]);
        assert_eq!((cold.compiled().len(), cold.stderr.contains("sandbox")), (3, false));
        space.assert_matches_make("out", &[], &[]);
        space.write("other/.config", space.read("out/.config"));
        assert_eq!(space.build(&["--sandbox", second, "-o", "other", "--replan"]).executed(), NOTHING);
        space.assert_same("out", "other");
    }
}

#[test]
fn links_dots_and_shadows_lead_to_the_same_files() {
    let space = Space::empty();
    for (path, content) in [
        ("src/a/b/file", "base\n"),
        ("src/a/b/gone", ""),
        ("src/a/kept/deep", "deep\n"),
        ("shadow/a/b/file", "shadow\n"),
        ("shadow/a/b/gone.delete", ""),
        ("shadow/a/new/file", "new\n"),
    ] {
        space.write(path, content);
    }
    space.sh(
        "ln -s a/b src/short; ln -s /etc/hostname src/host; ln -s loop src/loop; ln -s ../../.. src/a/up",
    );
    let printed = alike(
        &space,
        "cd /src; find . | sort; ls -F a/b /; grep -r . a | sort
        cat short/file short/../kept/deep a/up/src/a/new/file a/b/gone host loop a/b/file/ a/b/file/.. none/../a
        realpath short/.. a/up /dev/shm; readlink short short/ a/b/file; stat -c '%F %s' short host a/b/file
        cd -P short; /bin/pwd; readlink /proc/self/cwd; cd ../../../..; /bin/pwd; ls /home /sys /proc/cpuinfo /proc/1/../meminfo
        cd /obj; ln -s /src/a abs; ln -s made dangling; echo text > dangling; cat made abs/b/file; rm abs dangling
        mkdir -p x/y; cd x/y; mv /obj/x /obj/z; /bin/pwd; echo more > ../file; cd /tmp; ln -s /obj/z l; cat l/file",
        "--shadow ../shadow",
    );
    assert!(printed.contains("shadow\ndeep\nnew\n") && printed.ends_with("/obj/z/y\nmore\n"), "{printed}");
}

#[test]
fn what_is_read_only_stays_so_with_the_same_errors() {
    let space = Space::empty();
    space.write("src/dir/file", "text\n");
    space.sh("chmod -R a+w src");
    let before = space.sh("stat -c '%a %Y' src/dir/file");
    let printed = alike(
        &space,
        "f=/src/dir/file; echo > $f; echo > /src/new; echo > /new; echo > /etc/passwd; test -w $f || echo unwritable
        rm $f; mv $f /src/x; mkdir /src/dir /src/dir/x; rmdir /obj /tmp; chmod 0 $f; touch $f; truncate -s 0 $f; ln -s x /usr/x
        ln $f linked; mkfifo /src/fifo; rm /dev/null; exec 3< $f; echo > /dev/fd/3; echo > /proc/self/fd/3
        perl -e 'open F, $ARGV[0]; chmod 0, *F or print \"$!\\n\"; chown 0, 0, *F or print \"$!\\n\"; utime 1, 1, *F or print \"$!\\n\"' $f
        echo a > /tmp/a; perl -e 'rename \"/tmp/a\", \"a\" or print \"$!\\n\"'; mv /tmp/a a; ln a b; rmdir . a/; cat b",
        "",
    );
    assert!(printed.contains("unwritable\n") && printed.ends_with("\na\n"), "{printed}");
    assert_eq!(space.sh("ls src src/dir"), "src:\nMakefile\ndir\nscript\n\nsrc/dir:\nfile\n");
    assert_eq!(
        (space.read("src/dir/file"), space.sh("stat -c '%a %Y' src/dir/file")),
        ("text\n".into(), before)
    );
}

#[test]
fn commands_are_root_on_the_same_host_without_a_network() {
    let printed = alike(
        &Space::empty(),
        "id -un; id -g; uname -n; umask; touch mine; chown 0:0 mine; stat -c %u:%g mine - < mine; find mine -printf '%u\\n'
        tar -cf - --mtime @0 mine | tar -tvf -; (umask 027; touch masked; mkdir /tmp/directory); stat -c %a masked /tmp/directory
        chmod 444 mine; test -w mine && echo writable; test -x mine || echo not executable
        (: < /dev/tcp/127.0.0.1/22) 2> /dev/null || echo offline",
        "",
    );
    assert!(
        printed.starts_with("root\n0\nkbh\n0022\n0:0\n0:0\nroot\n") && printed.ends_with("offline\n"),
        "{printed}"
    );
}

#[test]
fn programs_of_every_make_start_and_find_themselves() {
    let space = Space::empty();
    space.write(
        "self.c",
        r#"#include <fcntl.h>
        #include <pthread.h>
        #include <stdio.h>
        #include <sys/auxv.h>
        #include <unistd.h>
        static char zeroes[100000], path[99];
        static void *again(void *words) { return (void *)(long)execv("/proc/self/exe", words); }
        int main(int count, char **words) {
            int nested(void) { return count + zeroes[7]; }
            int (*volatile on_stack)(void) = nested;
            readlink("/proc/self/exe", path, 98);
            dprintf(1, "%s %s %s %d %d\n", words[0], path, (char *)getauxval(AT_EXECFN), on_stack(), open("/home", 0));
            pthread_t thread;
            if (count > 1) pthread_create(&thread, 0, again, (char *[]){ "again", 0 }), pause();
        }"#,
    );
    space.sh("mkdir src; for kind in pie no-pie static static-pie; do gcc -w -Wl,-z,execstack -$kind -o src/$kind self.c; done");
    space.write("src/inner", "#!/bin/echo  one  argument \n");
    space.write("src/outer", "#!/src/inner more\n");
    space.write("src/orphan", "#!/missing\n");
    space.write("src/bare", "echo $0 has no first line\n");
    space.sh("chmod +x src/*; ln -s pie src/link");
    let printed = alike(
        &space,
        "cd /src; for program in pie no-pie static static-pie link; do ./$program thread; done
        ./outer last; ./orphan; env ./bare; ./Makefile; /src; cp static /tmp; /tmp/static; rm /tmp/static
        /bin/true $(printf '%0200000d' 0); cat <(echo substituted) /dev/stdin <<< given
        mkfifo /tmp/fifo; cat /tmp/fifo & echo piped > /tmp/fifo; wait; rm /tmp/fifo",
        "",
    );
    for line in [
        "./link /src/pie ./link 2 -1",
        "again /src/static /proc/self/exe 1 -1",
        "one  argument /src/inner more ./outer last",
    ] {
        assert!(printed.lines().any(|printed| printed == line), "no {line:?} in {printed}");
    }
}

#[test]
fn threads_and_signals_do_not_disturb_translated_calls() {
    let space = Space::empty();
    space.write(
        "busy.c",
        r#"#include <errno.h>
        #include <pthread.h>
        #include <signal.h>
        #include <stdio.h>
        #include <sys/stat.h>
        #include <sys/time.h>
        #include <unistd.h>
        /* A periodic timer would leave a slow machine no time between two handlers. */
        static void arm(void) { setitimer(ITIMER_REAL, &(struct itimerval){ .it_value = { 0, 2000 } }, 0); }
        static void tick(int signal) { int kept = errno; rmdir("/tmp/none"); arm(); errno = kept; }
        static void *work(void *number) {
            char name[20];
            long failures = 0;
            sprintf(name, "/tmp/%ld", (long)number);
            for (int round = 0; round < 300; round++) failures += !!mkdir(name, 0700) + !!rmdir(name);
            return (void *)failures;
        }
        int main(void) {
            pthread_t threads[4];
            void *failures;
            signal(SIGALRM, tick);
            arm();
            for (long n = 0; n < 4; n++) pthread_create(threads + n, 0, work, (void *)n);
            for (long n = 0; n < 4; n++) pthread_join(threads[n], &failures), printf("%ld ", (long)failures);
        }"#,
    );
    space.sh("mkdir src; gcc -O2 -static -o src/busy busy.c");
    assert_eq!(alike(&space, "/src/busy", ""), "0 0 0 0 ");
}

#[test]
fn a_signal_cannot_reach_a_process_outside() {
    let mut outside = std::process::Command::new("sleep").arg("600").spawn().unwrap();
    let space = Space::new("all: ; ! kill $(PID) && ! test -e /proc/$(PID) && { sleep 600 & kill $$!; }");
    let run = space.try_build(&["--sandbox", "portable", &format!("PID={}", outside.id())]);
    let has_survived = outside.try_wait().unwrap().is_none();
    outside.kill().and_then(|()| outside.wait()).unwrap();
    assert!(has_survived);
    run.fails(0, &["No such process"]);
}

#[test]
fn a_process_that_has_no_session_is_outside() {
    let space = Space::new("all: ; ! kill -0 1 && ! test -e /proc/1");
    // The first process of the new namespace has its session's leader outside.
    space
        .try_sh("unshare -Urpf --mount-proc kbh build -C src --sandbox portable")
        .fails(0, &["No such process"]);
}

#[test]
fn a_secret_is_not_written_to_the_disk() {
    let space = Space::new("all: ; @wc -c < /secrets/key > $@; sleep 600");
    space.write("key", "a very secret text\n");
    let run = space.try_sh(
        "kbh build -C src -o out --sandbox portable --secret key &
        until test -s out/.kbh/stage/all; do kill -0 $!; sleep .1; done
        grep -rl 'very secret' out || echo nowhere; cat out/.kbh/stage/all; kill $!; wait",
    );
    assert_eq!(run.ok().stdout, "nowhere\n19\n");
}

#[test]
fn what_an_ordinary_user_is_denied_is_not_stored() {
    let space = Space::new("all: ; touch $@; chmod 444 $@; echo text 2> /dev/null > $@ || true");
    space.sh("chmod -R a+rX src");
    let script = "./kbh build -C ../src -o out --sandbox portable >&2; ./kbh query actions --json -o out";
    let actions = Run::of(space.as_user(65534, "user", script).output().unwrap()).ok().json();
    assert!(column(&actions, "not_stored").concat().contains("denied access"), "{actions}");
}

#[cfg(target_arch = "x86_64")]
#[test]
fn a_32_bit_program_is_refused_by_name() {
    let space = Space::new("all: ; /src/tool");
    space.sh("echo 'void _start(void) {}' | gcc -m32 -static -nostdlib -xc - -o src/tool");
    space
        .try_build(&["--sandbox", "portable"])
        .fails(1, &["src/tool is no 64-bit program", "portable sandbox"]);
}

#[test]
fn a_wrong_kind_in_the_environment_is_an_error() {
    Space::new("all: ; touch $@")
        .try_sh("KBH_SANDBOX=chroot kbh build -C src")
        .fails(2, &["KBH_SANDBOX", "namespaces or portable"]);
}
