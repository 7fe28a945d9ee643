//! The shared cache, against a server that is strict about the protocol, or misbehaves.

use std::time::Duration;

use tonic::transport::{Certificate, Identity, ServerTlsConfig};

use crate::harness::{NOTHING, Run, Space};
use crate::share::sharing::{build_as, warnings};
use crate::support::mock::{INSTANCE, Mock, sha256};

fn project() -> Space {
    Space::new(
        "all: small big empty ; cat small empty > $@\nsmall: ; echo marker > $@\nbig: ; seq 400000 | xz -0 > $@; seq 400000 >> $@\nempty: ; touch $@",
    )
}

pub(crate) fn build(space: &Space, mock: &Mock, more: &[&str]) -> Run {
    build_as(space, "new", &[&["--remote-cache", &mock.url, "--remote-instance", INSTANCE], more].concat())
}

#[test]
fn instances_batch_limits_streams_compression_and_retries() {
    let (space, mock) = (project(), Mock::start(None));
    mock.state().flakiness = 3;
    assert_eq!(warnings(&build(&space, &mock, &["--upload"])), NOTHING);
    assert!(mock.state().compressed_streams > 0 && mock.state().compressed_batches > 0);
    let fetched = build(&space, &mock, &[]);
    assert_eq!((fetched.executed(), warnings(&fetched)), (vec![], vec![]));
    assert!(
        fetched.summary["remote"]["downloaded_bytes"].as_u64().unwrap()
            < space.path("new/big").metadata().unwrap().len() / 2
    );
    space.assert_matches_make("new", &[], &[]);
}

#[test]
fn batches_suit_a_server_that_states_no_limit_and_entries_refer_to_their_blobs() {
    let (space, mock) = (
        Space::new("all: a b c ; seq 100 | split -l 1\na b c: ; yes $@ | head -c 1000000 > $@"),
        Mock::start(None),
    );
    mock.state().hides_limit = true;
    assert_eq!(warnings(&build(&space, &mock, &["--upload"])), NOTHING);
    // The outputs of `all` are so many that they are listed in a tree.
    for output in ["new/a", "new/xaa"] {
        assert!(mock.state().referred.contains(&sha256(space.read(output).as_bytes())), "{output}");
    }
    for inlines in [false, true] {
        mock.state().inlines = inlines;
        let fetched = build(&space, &mock, &[]);
        assert_eq!((fetched.executed(), warnings(&fetched)), (vec![], vec![]));
    }
}

#[test]
fn any_one_blob_evicted_or_falsified_gives_the_right_tree() {
    let (space, mock) = (project(), Mock::start(None));
    build(&space, &mock, &["--upload"]);
    space.assert_matches_make("new", &[], &[]);
    let whole = mock.state().blobs.clone();
    let mut lies = 0;
    for hash in whole.keys() {
        mock.state().blobs.get_mut(hash).unwrap()[0] ^= 1;
        let count = warnings(&build(&space, &mock, &[])).len();
        assert!(count <= 1);
        lies += count;
        space.assert_same("new", "clean");
        mock.state().blobs.remove(hash);
        assert_eq!(warnings(&build(&space, &mock, &[])), NOTHING);
        space.assert_same("new", "clean");
        mock.state().blobs.clone_from(&whole);
    }
    assert!(lies >= 4);

    mock.state().blobs.retain(|_, bytes| bytes != b"marker\n");
    assert_eq!(build(&space, &mock, &["--upload"]).executed(), ["small"]);
    assert_eq!(build(&space, &mock, &[]).executed(), NOTHING);
}

#[test]
fn an_input_that_is_evicted_while_it_is_hollow_is_made_again() {
    let (space, mock) =
        (Space::new("vmlinux: part ; cat part /src/data > $@\npart: ; echo marker > $@"), Mock::start(None));
    space.write("src/data", "1");
    build(&space, &mock, &["--upload"]);
    mock.state().blobs.retain(|_, bytes| bytes != b"marker\n");
    space.write("src/data", "2");
    build(&space, &mock, &["--outputs", "final"]);
    assert_eq!(space.read("new/vmlinux"), "marker\n2");
}

#[test]
fn a_slow_failing_or_read_only_server_costs_one_warning() {
    let (space, mock) = (project(), Mock::start(None));
    for (delay, flakiness, is_read_only, cause) in [
        (600_000, 0, false, "no answer"),
        (900, 0, false, "too slow"),
        (0, 1000, false, "come back later"),
        (0, 0, true, "you may only read"),
    ] {
        let mut state = mock.state();
        (state.delay, state.flakiness, state.is_read_only) =
            (Duration::from_millis(delay), flakiness, is_read_only);
        drop(state);
        let run = build(&space, &mock, &["--upload", "--remote-timeout", "3"]);
        assert!(matches!(warnings(&run)[..], [only] if only.contains(cause)), "{cause}: {}", run.stderr);
        assert!(
            run.summary["remote"]["lost_uploads"].as_u64().unwrap() > 0
                && run.stderr.contains("lost (`kbh store push`")
        );
        space.assert_matches_make("new", &[], &[]);
    }
}

/// Makes the authorities `ca.pem` and `other.pem`, and a certificate of the first for `server` and for `client`.
pub(crate) fn make_certificates(space: &Space) {
    space.sh(
        "new='openssl req -new -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256'
         $new -subj /CN=authority -keyout ca.key -out ca.pem; $new -subj /CN=stranger -keyout other.key -out other.pem
         for who in server client; do
             $new -subj /CN=$who -CA ca.pem -CAkey ca.key -keyout $who.key -out $who.pem \\
                 -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE
         done",
    );
}

#[test]
fn tls_with_a_private_authority_a_client_certificate_and_a_token_that_is_never_shown() {
    let space = project();
    make_certificates(&space);
    let identity = Identity::from_pem(space.read("server.pem"), space.read("server.key"));
    let mock = Mock::start(Some(
        ServerTlsConfig::new().identity(identity).client_ca_root(Certificate::from_pem(space.read("ca.pem"))),
    ));
    mock.state().header = Some(("authorization", "Bearer right-token"));
    space.write("right", "right-token\r\n");
    space.write("wrong", "wrong-token\n");
    let client = ["--remote-client-cert", "client.pem", "--remote-client-key", "client.key"];
    let attempt = |ca, client: &[&str], token| {
        build(
            &space,
            &mock,
            &[&["--upload", "--remote-ca", ca, "--remote-token-file", token], client].concat(),
        )
    };
    for refused in [
        attempt("other.pem", &client, "right"),
        attempt("ca.pem", &[], "right"),
        attempt("ca.pem", &client, "wrong"),
    ] {
        assert!(warnings(&refused).len() == 1 && !refused.stderr.contains("-token"), "{}", refused.stderr);
    }
    assert!(mock.state().blobs.is_empty());
    assert_eq!(warnings(&attempt("ca.pem", &client, "right")), NOTHING);

    let arguments =
        [&["--remote-cache", &mock.url, "--remote-instance", INSTANCE, "--remote-ca", "ca.pem"][..], &client]
            .concat();
    let output = space.build_command(&arguments).env("KBH_REMOTE_TOKEN", "right-token").output().unwrap();
    assert_eq!(space.finish(output, &[]).ok().executed(), NOTHING);
    space.assert_nowhere("right-token", &["out", "store", "summary.json"]);
}
