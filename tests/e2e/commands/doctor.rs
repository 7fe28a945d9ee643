//! `kbh doctor`, and what a machine without a sandbox is told.

use serde_json::Value;

use crate::harness::{KBH, Run, Space};

/// Runs a command with one system call denied, as a security policy would.
const DENY: &str = r#"
    #include <errno.h>
    #include <linux/filter.h>
    #include <linux/seccomp.h>
    #include <sys/prctl.h>
    #include <sys/syscall.h>
    #include <unistd.h>
    int main(int count, char **words) {
        struct sock_filter steps[] = {
            BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
            BPF_JUMP(BPF_JMP | BPF_JEQ, CALL, 0, 1),
            BPF_STMT(BPF_RET, SECCOMP_RET_ERRNO | EPERM),
            BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW),
        };
        struct sock_fprog program = { 4, steps };
        if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) || prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program))
            return 99;
        return execv(words[1], words + 1);
    }"#;

/// The name of each check that has this verdict.
fn named(run: &Run, verdict: &str) -> Vec<String> {
    let report: Value = serde_json::from_str(&run.stdout).unwrap();
    let checks = report["checks"].as_array().unwrap().iter().filter(|check| check["verdict"] == verdict);
    checks.map(|check| check["name"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn a_denied_unshare_mount_or_filter_gives_the_cause_and_the_remedy() {
    let space = Space::new("all: ; touch made");
    space.write("deny.c", DENY);
    for (call, kind, check, remedy) in [
        ("unshare", "namespaces", "namespaces", "--security-opt seccomp=unconfined"),
        ("mount", "namespaces", "namespaces", "kbh doctor --apparmor"),
        ("seccomp", "auto", "seccomp", "seccomp user notification"),
        ("ptrace", "portable", "seccomp", "ptrace is not allowed"),
    ] {
        space.sh(&format!("gcc -DCALL=SYS_{call} -o deny deny.c"));
        let denied = |words: &[&str], kind: &str| {
            Run::of(space.command("./deny").arg(KBH).args(words).args(["--sandbox", kind]).output().unwrap())
        };
        denied(&["build", "-C", "src", "-o", "out"], kind).fails(3, &["Operation not permitted", remedy]);
        assert!(!space.exists("out/made"));
        let doctor = denied(&["doctor", "--json"], kind).fails(3, &[]);
        assert_eq!(named(&doctor, "failed"), [check]);
        assert!(doctor.stdout.contains(remedy) && named(&doctor, "untried").contains(&"make".into()));
        if call == "mount" {
            // That is stock Ubuntu, where the portable sandbox is still there.
            let doctor = denied(&["doctor", "--json"], "auto").ok().says(&["hostile command", remedy]);
            assert_eq!(named(&doctor, "warning")[0], "namespaces");
            assert_eq!(named(&doctor, "ok")[..3], ["portable", "seccomp", "make"]);
        }
    }
    let profile = space.kbh(&["doctor", "--apparmor"]).ok().stdout;
    assert!(profile.contains(&format!("\"{KBH}\" flags=(unconfined)")) && profile.contains("userns,"));
}

/// The default filter of Docker 20.10 allows ptrace, and denies each of these.
#[test]
fn the_portable_sandbox_does_without_the_calls_that_reach_into_another_process() {
    for call in ["process_vm_readv", "process_vm_writev", "pidfd_getfd"] {
        let space = Space::new("all: ; echo $(shell echo probed) > $@; readlink /proc/self/cwd >> $@");
        space.write("deny.c", DENY);
        space.sh(&format!(
            "gcc -DCALL=SYS_{call} -o deny deny.c; ./deny '{KBH}' build -C src -o out --sandbox portable"
        ));
        assert_eq!(space.read("out/all"), "probed\n/obj\n", "{call}");
        assert_eq!(space.build(&["--replan"]).count("executed"), 0, "{call}");
    }
}

#[test]
fn a_sound_machine_passes_and_each_lack_has_its_remedy() {
    let space = Space::empty();
    let sound = named(&space.kbh(&["doctor", "--json", "--sandbox", "auto"]).ok(), "ok");
    for name in ["namespaces", "overlayfs", "seccomp", "make", "compiler", "store"] {
        assert!(sound.contains(&name.into()), "{name}");
    }
    space.write("other/notes", "");
    let run = space.kbh(&["doctor", "CROSS_COMPILE=vax-linux-gnu-", "--store", "other"]).fails(3, &[]);
    for remedy in
        ["apt install gcc-vax-linux-gnu", "apt install binutils-vax-linux-gnu", "--store or KBH_STORE"]
    {
        assert!(run.stdout.contains(remedy), "{}", run.stdout);
    }
}
