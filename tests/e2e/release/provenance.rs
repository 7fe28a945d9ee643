//! A provenance tells the truth, and `kbh verify --release` passes nothing that it has not checked.

use serde_json::{Value, json};

use crate::harness::{Run, Space, column};
use crate::support::fixture::{commit_all, tiny_kernel, tiny_kernel_with};

const STATEMENT: &str = "one/provenance.intoto.json";

fn release(space: &Space, more: &[&str]) -> Run {
    space.sh("rm -rf one");
    space.kbh(&[&["release", "one", "-C", "src", "-o", "out"], more].concat()).ok()
}

fn verify(space: &Space, more: &[&str]) -> Run {
    space.kbh(&[&["verify", "--release", "one", "-C", "src", "--store", "other"], more].concat())
}

fn statement(space: &Space) -> Value {
    serde_json::from_str(&space.read(STATEMENT)).unwrap()
}

/// Replaces the statement, with the sums to match.
fn forge(space: &Space, statement: &Value) {
    space.write(STATEMENT, statement.to_string());
    space.sh("cd one; rm SHA256SUMS; sha256sum * .config > ../sums; mv ../sums SHA256SUMS");
}

#[test]
fn what_is_taken_from_the_release_is_shown() {
    let space = tiny_kernel();
    space.append("out/.config", "CONFIG_CMDLINE=\"init=/bin/sh\"\n");
    commit_all(&space, "src");
    release(&space, &["KCFLAGS=-Dmain_value=not_in_the_sources", "X=\x1b[2J"]);
    let commit = space.sh("git -C src rev-parse HEAD");
    let shown =
        ["not_in_the_sources", "X=%1B[2J", "one/.config, with 3 values", "init=/bin/sh", commit.trim()];
    verify(&space, &[]).fails(0, &shown).says(&["identical"]);
    let taken = &verify(&space, &["--json"]).ok().json()["taken"];
    assert_eq!(
        (&taken["variables"][0], &taken["config"][0]),
        (&json!("KCFLAGS=-Dmain_value=not_in_the_sources"), &json!("CONFIG_MODULES=y"))
    );

    space.write("src/unread", "");
    commit_all(&space, "src");
    verify(&space, &[]).fails(1, &[]).says(&[&format!("the commit is {} in the release", commit.trim())]);
}

#[test]
fn a_file_or_a_claim_that_is_not_checked_fails_and_an_extension_is_ignored() {
    let space = tiny_kernel();
    release(&space, &[]);
    space.write("one/extra.ko", "");
    verify(&space, &[]).fails(1, &[]).says(&["extra.ko is in the directory, and not in the provenance"]);
    space.sh("rm one/extra.ko; echo 'anything' >> one/SHA256SUMS");
    verify(&space, &[]).fails(1, &[]).says(&["SHA256SUMS does not agree"]);

    let true_one = statement(&space);
    let other_file = json!({ "name": "vmlinux", "digest": { "sha256": "00" } });
    for (object, field, value, said) in [
        (
            "/predicate/buildDefinition/externalParameters",
            "patches",
            json!(["x"]),
            "externalParameters.patches is a claim",
        ),
        (
            "/predicate/buildDefinition/externalParameters/config/digest",
            "sha256",
            json!("00"),
            "config.digest.sha256",
        ),
        (
            "/predicate/buildDefinition/internalParameters/environment",
            "TZ",
            json!("Mars"),
            "environment's TZ differs",
        ),
        (
            "/predicate/buildDefinition/internalParameters",
            "irreproducible",
            json!(["x draws"]),
            "was not so here",
        ),
        (
            "/predicate/buildDefinition/resolvedDependencies/0/digest",
            "sha512",
            json!("00"),
            "[0].digest.sha512",
        ),
        (
            "/predicate/runDetails/builder",
            "id",
            json!("https://example.org/level-3"),
            "builder.id is a claim",
        ),
        ("/predicate/runDetails", "byproducts", json!([other_file]), "byproducts is a claim"),
        (
            "",
            "subject",
            [other_file.clone()].iter().chain(true_one["subject"].as_array().unwrap()).cloned().collect(),
            ".subject[0]",
        ),
    ] {
        let mut forged = true_one.clone();
        forged.pointer_mut(object).unwrap()[field] = value;
        forge(&space, &forged);
        verify(&space, &[]).fails(1, &[]).says(&[said]);
    }

    // To SLSA, empty is the same as unset, and the order of the files means nothing.
    let mut same = true_one;
    let definition = &mut same["predicate"]["buildDefinition"];
    definition["externalParameters"].as_object_mut().unwrap().remove("secrets");
    definition["externalParameters"]["targets"] = Value::Null;
    definition["externalParameters"]["patches"] = json!([]);
    definition["resolvedDependencies"].as_array_mut().unwrap().reverse();
    same["predicate"]["example_reviewed"] = json!(true);
    forge(&space, &same);
    verify(&space, &[]).fails(0, &["ignored    .predicate.example_reviewed"]);
}

#[test]
fn a_signed_provenance_is_a_dsse_envelope_that_openssl_accepts_too() {
    let space = tiny_kernel();
    let public = space.kbh(&["key", "generate", "ci.key"]).ok().stdout;
    space.kbh(&["key", "generate", "other.key"]).ok();
    release(&space, &[]);
    verify(&space, &["--trusted-key", "ci.key.pub"]).fails(1, &[]).says(&["no trusted key has signed"]);
    release(&space, &["--signing-key", "ci.key"]);
    verify(&space, &["--trusted-key", "ci.key.pub"]).fails(0, &[public.trim()]);
    verify(&space, &["--trusted-key", "other.key.pub"]).fails(1, &[]).says(&["by no trusted key"]);

    space.write(
        "unpack.py",
        "import base64, json
envelope = json.load(open('one/provenance.dsse.json'))
kind, body = envelope['payloadType'].encode(), base64.b64decode(envelope['payload'])
open('message', 'wb').write(b'DSSEv1 %d %b %d %b' % (len(kind), kind, len(body), body))
open('signature', 'wb').write(base64.b64decode(envelope['signatures'][0]['sig']))",
    );
    space.write("key.pem", space.kbh(&["key", "pem", "ci.key.pub"]).ok().stdout);
    space.sh("python3 unpack.py; openssl pkeyutl -verify -pubin -inkey key.pem -rawin -in message -sigfile signature");
    forge(&space, &statement(&space));
    verify(&space, &[]).fails(1, &[]).says(&["holds something else than the provenance"]);
}

#[test]
fn each_action_with_random_output_is_named_with_how_to_pin_it() {
    let space = tiny_kernel_with(
        "all: scripted steady
        scripted: ; python3 -c 'import random; print(random.random())' > $@
        steady: ; perl -e 'print 4' > $@",
    );
    // Like the kernel's plugin for latent entropy, it opens the random source in the compiler unless that has a seed.
    space.write(
        "plugin.c",
        "#include <stdio.h>
        int plugin_is_GPL_compatible;
        long get_random_seed(_Bool only_if_given) __asm__(\"_Z15get_random_seedb\");
        int plugin_init(void) { return !get_random_seed(1) && !fopen(\"/dev/urandom\", \"r\"); }",
    );
    space.sh("gcc -shared -fPIC -o src/entropy.so plugin.c");
    let plugin = "KCFLAGS=-fplugin=/src/entropy.so";
    space.build(&[plugin]).fails(0, &["driver.o, like 2 more", "KCFLAGS=-frandom-seed="]);
    let named = |space: &Space| {
        let draws =
            statement(space)["predicate"]["buildDefinition"]["internalParameters"]["irreproducible"].take();
        Vec::from_iter(
            draws
                .as_array()
                .unwrap()
                .iter()
                .map(|draw| draw.as_str().unwrap().split(' ').next().unwrap().to_owned()),
        )
    };
    release(&space, &[plugin]).fails(0, &["scripted ", "fixed seed", "so do 2 more"]);
    assert_eq!(named(&space), ["driver.o", "lib/a.o", "main.o", "scripted"]);
    assert_eq!(column(&space.query(&["actions", "--status", "executed"]), "target"), [""; 0]);

    assert!(!release(&space, &[&format!("{plugin} -frandom-seed=7")]).stderr.contains("compiler"));
    assert_eq!(named(&space), ["scripted"]);
}
