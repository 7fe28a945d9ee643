//! Keys and seeds, given or generated: used by the build, named as a cause, and shown nowhere.

use crate::harness::{Space, column};
use crate::share::sharing::directory_url;
use crate::support::fixture::tiny_kernel_with;
use crate::support::mock::sha256;

pub(crate) const GENERATE: &str = "openssl req -new -x509 -nodes -subj /CN=kbh -newkey rsa:1024";

/// As Kbuild does it: the certificate goes into the kernel, and the key signs the module.
fn signing() -> Space {
    tiny_kernel_with(&format!(
        "KEY = made.pem
        made.pem: ; {GENERATE} -keyout $@ -out $@ 2> /dev/null
        cert.o: $(KEY) ; openssl x509 -in $< -outform DER -out cert; ld -r -b binary -o $@ cert
        built-in.a: cert.o
        modules_install: signed
        signed: ; openssl dgst -sign $(KEY) driver.ko > $@; cat $@ >> driver.ko"
    ))
}

/// A line from the middle of a private key.
pub(crate) fn piece(space: &Space, key: &str) -> String {
    space.read(key).lines().nth(3).unwrap().to_owned()
}

#[test]
fn a_supplied_key_signs_reproducibly_and_appears_nowhere() {
    let space = signing();
    space.sh(&format!("{GENERATE} -keyout key.pem -out key.pem; mkdir other; {GENERATE} -keyout other/key.pem -out other/key.pem"));
    space
        .kbh(&[
            "release",
            "one",
            "-C",
            "src",
            "-o",
            "out",
            "--secret",
            "key.pem",
            "KEY=/secrets/key.pem",
            "KBUILD_SIGN_PIN=hunter2",
        ])
        .ok();
    space.sh(&format!("! grep -rqF -e '{}' -e hunter2 one out/[a-z]*", piece(&space, "key.pem")));
    assert!(!space.read("one/provenance.intoto.json").contains(&space.sh("sha256sum key.pem")[..64]));
    let verify = |more: &[&str]| space.kbh(&[&["verify", "--release", "one", "-C", "src"], more].concat());
    verify(&["--secret", "key.pem"]).ok();
    verify(&["--secret", "other/key.pem"])
        .fails(1, &[])
        .says(&["the secret key.pem has another certificate"]);
    verify(&[]).fails(1, &[]).says(&["pass it with --secret"]);
}

#[test]
fn a_generated_key_is_named_as_the_cause_and_is_not_released() {
    let space = signing();
    space.try_build(&[]).fails(0, &["made.pem generates a key", "--secret"]);
    space.kbh(&["release", "one", "-o", "out"]).fails(0, &["made.pem generates a key"]);
    space.sh(&format!("! grep -rqF '{}' one", piece(&space, "out/made.pem")));
    space
        .kbh(&["verify", "--release", "one", "-C", "src"])
        .fails(1, &[])
        .says(&["cause: made.pem generates a key"]);
    space.build(&[]);
    let found = &space.kbh(&["verify", "-o", "out", "--json"]).fails(1, &[]).json()["differences"];
    assert_eq!((column(found, "action"), column(found, "cause")), (vec!["made.pem"], vec!["generated key"]));
}

#[test]
fn the_action_that_draws_a_seed_is_named_with_how_to_pin_it() {
    let space = Space::new("layout: seed ; sha1sum $< > $@\nseed: ; sh /src/draw.sh $@");
    space.write("src/draw.sh", "od -A n -t x8 -N 32 /dev/urandom | tr -d ' \\n' > $1\n");
    space.try_build(&[]).fails(0, &["seed draws a seed", "to pin it"]);
    space.kbh(&["verify", "-o", "out"]).fails(1, &[]).says(&[
        "seed differs",
        "random source",
        "--secret NAME",
        "1 differ",
    ]);

    space.write("pinned/draw.sh", "cp /secrets/my.seed $1\n");
    space.write("my.seed", "0123456789abcdef");
    assert!(!space.build(&["--shadow", "pinned", "--secret", "my.seed"]).stderr.contains("warning"));
    space.kbh(&["verify", "-o", "out"]).ok();
}

#[test]
fn a_secret_that_a_recipe_prints_is_masked_everywhere() {
    let space = Space::new(
        "all: seed ; cat /secrets/token seed; echo; echo $(shell cat /secrets/token) $$KBUILD_SIGN_PIN >&2
        seed: ; od -A n -t x8 -N 16 /dev/urandom | tr -d ' ' > $@",
    );
    space.write("token", "correct-horse-battery\n");
    for round in 0..2 {
        let built = space.build(&["--secret", "token", "-v", "KBUILD_SIGN_PIN=hunter2"]);
        let mut shown = built.stdout + &built.stderr;
        assert!(round > 0 || shown.contains("[secret]\n[secret]\n"), "{shown}");
        for question in [&["show", "all"][..], &["why", "all"], &["report"]] {
            shown += &space.query(question).to_string();
        }
        for secret in ["correct-horse", "hunter2", space.read("out/seed").trim()] {
            assert!(!shown.contains(secret), "{secret} is in {shown}");
        }
    }
}

#[test]
fn a_release_that_would_hold_a_secret_is_refused() {
    let space = tiny_kernel_with(
        "all: leak
        seed: ; od -A n -t x8 -N 16 /dev/urandom > $@
        leak: seed modules ; cat $(FROM) >> $(TO)",
    );
    space.write("token", "correct-horse-battery\n");
    for (from, to, name) in
        [("/secrets/token", "vmlinux", "vmlinux"), ("seed", "driver.ko", "kernel/driver.ko")]
    {
        space.build(&["--secret", "token", &format!("FROM={from}"), &format!("TO={to}")]);
        space.kbh(&["release", "one", "-o", "out"]).fails(2, &[&format!("{name} cannot be released")]);
        assert!(!space.exists("one"));
    }
}

#[test]
fn a_key_is_known_for_generated_even_after_a_seed_and_a_copy_is_not() {
    let space = Space::new(&format!(
        "copy.pem: made.pem ; cp $< $@
        made.pem: layout ; cat $<; {GENERATE} -keyout $@ -out $@ 2> /dev/null
        layout: seed ; cksum $< > $@
        seed: ; od -N 16 /dev/urandom > $@"
    ));
    let run = space.try_build(&[]).fails(0, &["seed draws a seed", "made.pem generates a key"]);
    assert!(!run.stderr.contains("copy.pem generates"));
}

#[test]
fn nothing_is_uploaded_of_a_key_in_any_form_or_of_a_secret_in_a_name() {
    let keys = ["signing", "linked.pem", "rsa", "pkcs8", "sealed", "curve", "container"];
    let space = Space::new(&format!(
        "all: $(addsuffix .out,{}) listed matched target open
        %.out: % ; base64 $< > $@
        directory: ; mkdir $@; touch $@/$$(rev /secrets/token)
        listed: directory ; ls $< /src/signing > $@
        matched: directory ; $(MAKE) -f /src/Makefile inner
        inner: ; echo $(wildcard directory/*) > matched
        link: ; ln -s $$(rev /secrets/token) $@
        target: link data ; readlink $< | cat - /src/data > $@
        open: certificate ; base64 $< > $@",
        keys.join(" ")
    ));
    space.write("token", "correct-horse-battery\n");
    space.kbh(&["key", "generate", "src/signing"]).ok();
    space.sh(&format!(
        "cd src; {GENERATE} -keyout text -out text; ln -s text linked.pem; der='-in text -outform DER -out'
        openssl rsa -traditional $der rsa; openssl pkcs8 -topk8 -nocrypt $der pkcs8; openssl x509 $der certificate
        openssl pkcs8 -topk8 -passout pass:word $der sealed; openssl pkcs12 -export -passout pass:word -in text -out container
        openssl ecparam -genkey -noout -name prime256v1 -outform DER -out curve"
    ));
    let url = directory_url(&space);
    let is_uploaded = |file: &str| {
        let sum = sha256(space.read(&format!("out/{file}")).as_bytes());
        space.exists(&format!("shared/kbh-1/cas/{}/{}", &sum[..2], &sum[2..]))
    };
    // In the second build, the link's name comes from the store.
    for data in ["1", "2"] {
        space.write("src/data", data);
        space.build(&["--secret", "token", "--remote-cache", &url, "--upload", "-j1"]);
        let private = keys
            .map(|key| format!("{key}.out"))
            .into_iter()
            .chain(["listed", "matched", "target"].map(String::from));
        assert_eq!(Vec::from_iter(private.filter(|file| is_uploaded(file))), [""; 0]);
        assert!(is_uploaded("open"));
    }
}

#[test]
fn a_key_in_the_tree_is_masked_when_it_is_printed() {
    let space = Space::new("a: ; cut -d : -f 2 /src/ci | tee $@");
    space.kbh(&["key", "generate", "src/ci"]).ok();
    let run = space.build(&[]).says(&["[secret]"]);
    assert!(!run.stdout.contains(space.read("out/a").trim()));
}

#[test]
fn a_random_name_for_a_scratch_file_is_no_seed() {
    let space = Space::new(
        "copy: ; name=$$(sh /src/name.sh); echo $(shell sh /src/name.sh | wc -c) > $$name; mv $$name $@
        seed: ; sh /src/name.sh > $@",
    );
    space.write("src/name.sh", "od -A n -t x8 -N 16 /dev/urandom | tr -d ' '");
    space.sh("mkdir shared");
    let cache = format!("file://{}", space.path("shared").display());
    let run = space.build(&["--remote-cache", &cache, "--upload", "copy"]);
    assert!(!run.stderr.contains("seed"), "{}", run.stderr);
    space.assert_matches_make("out", &[], &["copy"]);
    let teammate = ["--remote-cache", &cache, "--store", "other", "-o", "theirs", "copy"];
    assert_eq!(space.build(&teammate).count("executed"), 0);
    space.build(&["seed"]).fails(0, &["seed draws a seed"]);
}

#[test]
fn what_python_draws_stays_here_and_its_other_results_are_shared() {
    let space = Space::new(
        "all: called opened plain spelled
        called: ; python3 -I -c 'import secrets; print(secrets.token_hex(32))' > $@
        opened: ; python3 -I -c 'print(open(\"/dev/urandom\", \"rb\").read(32))' > $@
        spelled: ; python3 -I -c 'import secrets; print([secrets.choice(range(16)) for _ in range(64)])' > $@
        plain: ; python3 -I -c 'import tempfile; tempfile.mkstemp(); print(1)' > $@",
    );
    let cache = crate::share::sharing::directory_url(&space);
    space
        .build(&["--remote-cache", &cache, "--upload"])
        .fails(0, &["called draws a seed", "opened draws a seed"]);
    let teammate = crate::share::sharing::build_as(&space, "theirs", &["--remote-cache", &cache]);
    assert_eq!(teammate.executed(), ["called", "opened", "spelled"]);
}

#[test]
fn what_openssl_draws_stays_here_in_any_form() {
    let space = Space::new(
        "KEY = openssl genpkey -algorithm ed25519
        all: plain seed packed probed
        seed: ; openssl rand -hex 32 > $@
        packed: ; $(KEY) | gzip > $@
        probed: ; echo $(shell $(KEY) | cksum) > $@
        plain: ; openssl rand 32 | wc -c > $@",
    );
    let cache = crate::share::sharing::directory_url(&space);
    space.build(&["--remote-cache", &cache, "--upload", "-j1"]).fails(0, &["draws a seed"]);
    let teammate = crate::share::sharing::build_as(&space, "theirs", &["--remote-cache", &cache, "-j1"]);
    assert_eq!(teammate.executed(), ["", "packed", "probed", "seed"]);
}
