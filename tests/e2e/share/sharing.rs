//! The shared cache, against the real server and in a directory.

use rustix::process::Signal;

use crate::harness::{KBH, NOTHING, Run, Space, gate};
use crate::release::secrets::{GENERATE, piece};
use crate::servers::Server;
use crate::support::fixture::{tiny_kernel, tiny_kernel_with};

/// As someone new would: with an empty store and object tree, both named after `who`.
pub(crate) fn build_as(space: &Space, who: &str, arguments: &[&str]) -> Run {
    space.sh(&format!("rm -rf {who} {who}.store; mkdir {who}; [ ! -e out/.config ] || cp out/.config {who}"));
    space.build(&[&["-o", who, "--store", &format!("{who}.store")], arguments].concat())
}

/// Three targets, one after the other. The last two each wait at a gate of their name, once they have made their file.
pub(crate) fn gated_chain() -> Space {
    let [b, c] = ["b", "c"].map(gate);
    Space::new(&format!("c: b ; echo c > $@; {c}\nb: a ; echo b > $@; {b}\na: ; echo a > $@"))
}

/// Builds a [`gated_chain`]. `stop` is called while `b` runs, and `restart` once `c` has been looked up.
pub(crate) fn build_through_outage<T>(
    space: &Space,
    arguments: &[&str],
    stop: impl FnOnce(),
    restart: impl FnOnce() -> T,
) -> (Run, T) {
    let mut build = space.start_gated(arguments);
    space.wait_for_staged(&mut build, "b");
    stop();
    space.open_gate("b");
    space.wait_for_staged(&mut build, "c");
    let restarted = restart();
    space.open_gate("c");
    (space.finish(build.wait_with_output().unwrap(), arguments).ok(), restarted)
}

pub(crate) fn warnings(run: &Run) -> Vec<&str> {
    run.stderr.lines().filter(|line| line.starts_with("warning:")).collect()
}

pub(crate) fn directory_url(space: &Space) -> String {
    space.sh("mkdir -p shared");
    format!("file://{}", space.path("shared").display())
}

#[test]
fn a_new_developers_first_build_is_a_download() {
    let space = tiny_kernel_with("all: big empty\nbig: ; seq 900000 > $@\nempty: ; touch $@");
    let casd = Server::casd(&space);
    space.sh("cp -r src copy");
    for url in [casd.url.clone(), directory_url(&space)] {
        let cache = ["--remote-cache", &url];
        // Without --upload, nothing is written.
        build_as(&space, "reader", &cache);
        assert_eq!(build_as(&space, "ci", &[&cache[..], &["--upload"]].concat()).count("remote_cached"), 0);
        let first = build_as(&space, "new", &[&cache[..], &["-C", "copy"]].concat());
        assert_eq!(
            (first.count("remote_cached"), first.planned(), warnings(&first)),
            (first.count("total"), false, vec![])
        );
        assert_eq!(first.targets(&[("status", "remote_cached")]).len() as u64, first.count("total"));
        assert!(first.summary["remote"]["round_trips"].as_u64().unwrap() < 12);
        space.assert_matches_make("new", &[], &[]);
        space.kbh(&["query", "show", "main.o", "-o", "new"]).ok().says(&["gcc"]);
        // With another plan, the results are still found.
        space.append("copy/Makefile", "# changed\n");
        space.append("copy/lib/a.c", "/* changed */\n");
        assert_eq!(build_as(&space, "new", &[&cache[..], &["-C", "copy"]].concat()).executed(), ["lib/a.o"]);
        space.sh("cp src/Makefile copy; cp src/lib/a.c copy/lib");
    }
}

#[test]
fn batches_that_are_filled_to_the_brim_pass() {
    let space = Space::new("all: ; seq 1000000 2199999 | split -b 16000 - part");
    let casd = Server::casd(&space);
    assert_eq!(warnings(&space.build(&["--remote-cache", &casd.url, "--upload"])), NOTHING);
    let fetched = build_as(&space, "new", &["--remote-cache", &casd.url]);
    assert_eq!((fetched.executed(), warnings(&fetched)), (vec![], vec![]));
    space.assert_same("new", "out");
}

#[test]
fn a_finished_build_is_pushed_and_found_through_the_environment_or_the_file() {
    let space = tiny_kernel();
    let casd = Server::casd(&space);
    space.build(&[]);
    space.kbh(&["store", "push", "-o", "out"]).fails(2, &["nowhere to upload"]);
    space.kbh(&["store", "push", "-o", "out", "--remote-cache", "unix:nothing"]).fails(3, &["upload failed"]);
    let pushed = space
        .command(crate::harness::KBH)
        .args(["store", "push", "-o", "out"])
        .env("KBH_REMOTE_CACHE", &casd.url)
        .output();
    Run::of(pushed.unwrap()).ok().says(&["1 graph:"]);
    space.write("kbh.toml", format!("[remote]\r\ncache = {:?}", casd.url));
    assert_eq!(build_as(&space, "new", &[]).executed(), NOTHING);
    assert_eq!(build_as(&space, "new", &["--remote-cache", "none"]).count("remote_cached"), 0);
    space.write("kbh.toml", "[remote]\ncash = 'x'\n");
    space.try_build(&[]).fails(2, &["kbh.toml:2", "did you mean `cache`"]);
}

#[test]
fn final_outputs_are_fetched_with_what_a_local_action_reads() {
    let space = tiny_kernel_with("all: big\nbig: ; seq 900000 > $@");
    let casd = Server::casd(&space);
    space.build(&["--remote-cache", &casd.url, "--upload"]);
    let lazy = ["--remote-cache", &casd.url, "--outputs", "final", "-o", "new", "--store", "new.store"];
    build_as(&space, "new", &lazy[..4]);
    assert_eq!(
        space.sh("cd new; find * -type f | sort | xargs"),
        "System.map driver.ko include/config/kernel.release modules.order vmlinux\n"
    );
    space.sh("cp -r new full; cp -r new.store full.store");
    space.build(&["--remote-cache", &casd.url, "-o", "full", "--store", "full.store"]);
    space.kbh(&["query", "show", "big", "-o", "full"]).ok().says(&["seq 900000"]);
    for (file, more) in [("main.c", "-k"), ("lib/a.c", "--replan")] {
        space.append(&format!("src/{file}"), &format!("int {};\n", more.trim_matches('-')));
        let edited = space.build(&[&lazy[..], &[more]].concat());
        assert!(
            edited.compiled().len() == 1
                && edited.summary["remote"]["downloaded_bytes"].as_u64().unwrap() < 1 << 20
        );
        space.build(&[]);
        space.sh("cmp new/vmlinux out/vmlinux; test ! -e new/big");
    }
    space.build(&[&lazy[..2], &lazy[4..]].concat());
    space.assert_matches_make("new", &[], &[]);
}

#[test]
fn with_trusted_keys_an_unsigned_or_wrongly_signed_result_is_a_reported_miss() {
    let space = tiny_kernel();
    let casd = Server::casd(&space);
    let public = space.kbh(&["key", "generate", "ci.key"]).ok().stdout;
    space.kbh(&["key", "generate", "other.key"]).ok();
    space.kbh(&["key", "generate", "ci.key"]).fails(2, &["cannot write"]);
    assert_eq!(space.sh("stat -c %a ci.key"), "600\n");
    let cache = ["--remote-cache", &casd.url];
    for signing in [&[][..], &["--signing-key", "other.key"]] {
        build_as(&space, "ci", &[&cache[..], &["--upload"], signing].concat());
        let refused = build_as(&space, "new", &[&cache[..], &["--trusted-key", "ci.key.pub"]].concat());
        assert!(
            refused.count("remote_cached") == 0
                && refused.summary["remote"]["untrusted"].as_u64().unwrap() > 0
        );
        assert!(matches!(warnings(&refused)[..], [only] if only.contains("not signed by a trusted key")));
    }
    // A signer takes nothing on trust that it would then sign.
    assert_eq!(
        build_as(&space, "ci", &[&cache[..], &["--upload", "--signing-key", "ci.key"]].concat())
            .count("remote_cached"),
        0
    );
    assert_eq!(
        build_as(&space, "new", &[&cache[..], &["--trusted-key", public.trim()]].concat()).executed(),
        NOTHING
    );
    let mistaken = space
        .try_build(&[&cache[..], &["--trusted-key", "ci.key"]].concat())
        .fails(2, &["no list of public keys"]);
    assert!(!mistaken.stderr.contains(&space.read("ci.key")[20..40]));
}

#[test]
fn nothing_that_stems_from_a_secret_leaves_the_machine() {
    let space = tiny_kernel_with(&format!(
        "all: hidden.o told by-driver from-tree
        made.pem: ; {GENERATE} -keyout $@ -out $@ 2> /dev/null
        seed: ; od -A n -t x8 -N 16 /dev/urandom | tr -d ' ' > $@
        coded.h: made.pem seed ; cat $^ /secrets/token | tr -d '\\n' | rev | sed 's/.*/char *text = \"MARK&\";/' > $@
        hidden.o: hidden.c coded.h ; gcc -I. -c -o $@ $<
        told: vmlinux modules hidden.o include/config/kernel.release ; echo $(shell rev /secrets/token) > $@
        from-tree: ; rev /src/tree.pem > $@
        by-driver: ; rev /secrets/token > $@; $(MAKE) -f /src/Makefile after-driver
        after-driver: ; cp by-driver $@"
    ));
    space.write("src/hidden.c", "#include <coded.h>\n");
    space.write("token", "correct-horse-battery\n");
    space.sh(&format!("{GENERATE} -keyout src/tree.pem -out src/tree.pem"));
    let casd = Server::casd(&space);
    let run = space.build(&[
        "--secret",
        "token",
        "--remote-cache",
        &casd.url,
        "--upload",
        "--remote-exec",
        &casd.url,
        "--remote-timeout",
        "600",
    ]);
    assert!(run.compiled() == ["hidden.o"] && run.count("remote_executed") == 3, "{}", run.stderr);
    space
        .kbh(&["store", "push", "-o", "out", "--remote-cache", &casd.url])
        .ok()
        .says(&["0 graphs", "stem from a secret"]);
    let secrets = [
        piece(&space, "out/made.pem"),
        piece(&space, "src/tree.pem"),
        space.read("out/seed"),
        space.read("token"),
    ];
    for secret in secrets.iter().map(|secret| secret.trim()) {
        space.sh(&format!("! grep -rqF -e '{secret}' -e '{}' casd", String::from_iter(secret.chars().rev())));
    }
    space.sh("grep -rqF main_value casd");
    assert_eq!(
        build_as(&space, "new", &["--secret", "token", "--remote-cache", &casd.url]).compiled(),
        ["hidden.o"]
    );
}

#[test]
fn a_result_that_verify_found_wrong_is_not_fetched_again() {
    let space = Space::new("a: ; date +%N > $@");
    let url = directory_url(&space);
    space.build(&["--remote-cache", &url, "--upload"]);
    space.kbh(&["verify", "-o", "out"]).fails(1, &[]);
    assert_eq!(space.build(&["--remote-cache", &url]).executed(), ["a"]);
}

#[test]
fn a_server_that_is_down_stopped_or_killed_costs_one_warning() {
    let space = tiny_kernel_with(&format!("table.h: | pause\npause: ; touch $@; {}", gate("pause")));
    for signal in [Signal::KILL, Signal::STOP] {
        let casd = Server::casd(&space);
        space.sh("rm -rf store");
        let arguments =
            ["--remote-cache", &casd.url, "--upload", "--remote-exec", &casd.url, "--remote-timeout", "2"];
        let mut build = space.start_gated(&arguments);
        space.wait_for_staged(&mut build, "pause");
        casd.signal(signal);
        space.open_gate("pause");
        assert_eq!(warnings(&space.finish(build.wait_with_output().unwrap(), &arguments).ok()).len(), 1);
        space.sh("rm src/gated");
        space.assert_matches_make("out", &[], &[]);
        assert_eq!(warnings(&build_as(&space, "new", &arguments)).len(), 1);
        space.assert_same("new", "clean");
    }
}

#[test]
fn a_hung_mount_costs_one_warning() {
    let space = Space::new("a: ; touch $@");
    let url = directory_url(&space);
    // No program serves this FUSE mount, so every call into it waits.
    let script = format!(
        "exec 3<> /dev/fuse; mount -it fuse -o fd=3,rootmode=40000,user_id=0,group_id=0 hung shared
         '{KBH}' build -C src -o out --remote-cache {url} --upload --remote-timeout 1"
    );
    let run = Run::of(space.command("unshare").args(["-Urm", "sh", "-ec", &script]).output().unwrap());
    let run = run.fails(0, &["it gave no answer in 1s; going on without it"]);
    assert_eq!((warnings(&run).len(), space.exists("out/a")), (1, true));
}

#[test]
fn a_bad_address_is_refused_without_its_password() {
    let space = Space::new("a: ; touch $@");
    for (url, cause) in [
        ("ftp://127.0.0.1:1", "none of grpc://"),
        ("http://me:hunter2@127.0.0.1:x", "malformed"),
        ("s3://me:hunter2@bucket", "only the name of a bucket"),
        ("s3://bucket?secret=hunter2", "only endpoint=URL"),
        ("s3://bucket?endpoint=http://me:hunter2@127.0.0.1:1", "its endpoint"),
        ("s3://bucket?endpoint=http://127.0.0.1:1", "no keys for AWS"),
        ("file://relative", "absolute"),
        ("grpc://me:hunter2@127.0.0.1:1", "only a host"),
    ] {
        assert!(!space.try_build(&["--remote-cache", url]).fails(2, &[cause]).stderr.contains("hunter2"));
    }
    space
        .try_build(&["--remote-exec", &directory_url(&space)])
        .fails(2, &["a directory cannot be the cluster"]);
}
