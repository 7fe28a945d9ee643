//! The shared cache on real web servers, and in a bucket.

use rustix::process::Signal;

use crate::harness::{NOTHING, Run, Space};
use crate::servers::{Server, free_port};
use crate::share::sharing::{build_as, build_through_outage, gated_chain, warnings};
use crate::support::fixture::tiny_kernel_with;

/// It has 600 small outputs, and a large one.
fn project() -> Space {
    let space = tiny_kernel_with("all: big many\nbig: ; seq 900000 > $@\nmany: ; seq 600 | split -l 1");
    space.kbh(&["key", "generate"]).ok();
    space
}

fn requests(run: &Run) -> u64 {
    run.summary["remote"]["round_trips"].as_u64().unwrap()
}

/// Uploads to the `cache` that these arguments name, and checks that someone new gets it all in few requests.
fn assert_shares(space: &Space, cache: &[&str]) {
    let upload = [cache, &["--upload", "--signing-key", "kbh.key"]].concat();
    assert_eq!(warnings(&space.build(&upload)), NOTHING);
    let first = build_as(space, "new", &[cache, &["--trusted-key", "kbh.key.pub"]].concat());
    assert_eq!((first.executed(), first.planned(), warnings(&first)), (vec![], false, vec![]));
    assert!(requests(&first) < 60, "{}", first.stderr);
    space.assert_same("new", "out");
    let again = space.build(&upload);
    assert!(requests(&again) < 60 && again.summary["remote"]["uploaded_bytes"] == 0, "{}", again.stderr);
}

#[test]
fn nginx_shares_a_build_and_any_kind_of_object_may_expire() {
    let space = project();
    let nginx = Server::nginx(&space, free_port(), "");
    let cache = ["--remote-cache", &nginx.url];
    assert_shares(&space, &cache);
    space.sh("cp -a nginx whole");
    for (expired, may_execute) in [("*-bundle-*", false), ("*-blob-[0-7]*", true), ("*-entry-[0-7]*", true)] {
        space.sh(&format!("rm nginx/{expired}"));
        let run = build_as(&space, "new", &cache);
        assert!(warnings(&run).is_empty() && (may_execute || run.executed().is_empty()), "{}", run.stderr);
        space.assert_same("new", "out");
        space.sh("cp -a whole/* nginx");
    }

    // An upload renews what it still needs, so deleting by age costs nothing of that.
    space.sh("touch -d '20 days ago' nginx/*");
    space.build(&[&cache[..], &["--upload", "--signing-key", "kbh.key"]].concat());
    space.sh("find nginx -type f -mtime +15 -delete");
    assert_eq!(build_as(&space, "new", &cache).executed(), NOTHING);

    space.sh("for bundle in nginx/*-bundle-*; do echo damaged > $bundle; done");
    assert!(matches!(warnings(&build_as(&space, "new", &cache))[..], [only] if only.contains("other bytes")));
    space.assert_same("new", "out");
}

#[test]
fn webdav_takes_a_password_from_the_address_a_header_or_netrc() {
    let space = project();
    let rclone = Server::rclone(&space);
    let with_password = |password: &str| rclone.url.replace("//", &format!("//ci:{password}@"));
    assert_shares(
        &space,
        &["--remote-cache", &with_password("pass%3Aword"), "--remote-instance", "team/main"],
    );
    space.sh("ls rclone/team/main/kbh-1-entry-*");
    for password in ["pass:word", "pass%3Aword"] {
        space.assert_nowhere(password, &["out", "store", "summary.json"]);
    }

    let cache = ["--remote-cache", &rclone.url, "--remote-instance", "team/main"];
    let refused = build_as(&space, "new", &["--remote-cache", &with_password("hunter2")])
        .fails(0, &["401 Unauthorized"]);
    assert!(!refused.stderr.contains("hunter2"));
    let header = ["--remote-header", "Authorization: Basic Y2k6cGFzczp3b3Jk"];
    assert_eq!(build_as(&space, "new", &[&cache[..], &header].concat()).executed(), NOTHING);
    space.write("netrc", "default login ci password pass:word\n");
    build_as(&space, "new", &cache).fails(0, &["401 Unauthorized"]);
    space.write("netrc", "machine 127.0.0.1\r\n login ci password pass:word\r\n");
    assert_eq!(build_as(&space, "new", &cache).executed(), NOTHING);
}

#[test]
fn a_bucket_takes_the_usual_credentials_and_a_project_needs_leave_to_use_them() {
    let space = project();
    let moto = Server::moto(&space);
    space.write("aws-credentials", "[default]\naws_access_key_id = KEY\naws_secret_access_key = secret\n");
    assert_shares(&space, &["--remote-cache", &moto.url]);

    space.write("kbh.toml", format!("[remote]\ncache = {:?}", moto.url));
    let refused = build_as(&space, "new", &[]).fails(0, &["kbh allow 's3://team/kernel?", " aws\n"]);
    assert_eq!(refused.count("remote_cached"), 0);
    space.kbh(&["allow", &moto.url, "aws"]).ok();
    assert_eq!(build_as(&space, "new", &[]).executed(), NOTHING);

    space.sh("rm -r kbh.toml aws-credentials new new.store; mkdir new; cp out/.config new");
    let exported = format!(
        "AWS_ACCESS_KEY_ID=KEY AWS_SECRET_ACCESS_KEY=secret AWS_ENDPOINT_URL=http://127.0.0.1:{}",
        moto.port
    );
    let build = format!("{exported} kbh build -C src -o new --store new.store --remote-cache");
    space.try_sh(&format!("{build} s3://team/kernel")).fails(0, &[" 0 executed"]);
    space.try_sh(&format!("{build} s3://absent --upload")).fails(0, &["no such bucket", "lost"]);
}

#[test]
fn https_takes_a_private_authority_and_a_client_certificate() {
    let space = Space::new("a: ; echo a > $@");
    crate::share::protocol::make_certificates(&space);
    let tls = "ssl_certificate server.pem; ssl_certificate_key server.key; ssl_client_certificate ca.pem; ssl_verify_client on;";
    let nginx = Server::nginx(&space, free_port(), tls);
    let client = ["--remote-client-cert", "client.pem", "--remote-client-key", "client.key"];
    let attempt = |ca, client: &[&str]| {
        build_as(
            &space,
            "new",
            &[&["--remote-cache", &nginx.url, "--upload", "--remote-ca", ca], client].concat(),
        )
    };
    attempt("other.pem", &client).fails(0, &["certificate"]);
    attempt("ca.pem", &[]).fails(0, &["400 Bad Request"]);
    assert_eq!(warnings(&attempt("ca.pem", &client)), NOTHING);
    assert_eq!(attempt("ca.pem", &client).executed(), NOTHING);
}

#[test]
fn a_header_does_not_follow_a_redirect_to_another_server() {
    let (space, other) = (Space::new("a: ; echo a > $@"), Space::empty());
    let elsewhere = Server::nginx(&other, free_port(), "");
    let nginx = Server::nginx(&space, free_port(), &format!("return 307 {}$uri;", elsewhere.url));
    build_as(&space, "new", &["--remote-cache", &nginx.url, "--remote-header", "x-key=secret"])
        .fails(0, &["307"]);
    assert_eq!(other.read("requests.log"), "");
    assert_eq!(warnings(&build_as(&space, "new", &["--remote-cache", &nginx.url])), NOTHING);
    assert!(other.read("requests.log").contains("GET /kbh-1-entry-"));
}

#[test]
fn a_web_server_that_hangs_restarts_or_refuses_uploads_costs_one_warning() {
    let space = gated_chain();
    let nginx = Server::nginx(&space, free_port(), "");
    let (url, port) = (nginx.url.clone(), nginx.port);
    let upload = ["--remote-cache", &url, "--upload", "--remote-timeout"];
    let (hung, ()) =
        build_through_outage(&space, &[&upload[..], &["2"]].concat(), || nginx.signal(Signal::STOP), || ());
    assert!(matches!(warnings(&hung)[..], [only] if only.contains("no answer")), "{}", hung.stderr);
    drop(nginx);

    space.sh("rm -r store nginx");
    let nginx = Server::nginx(&space, port, "");
    let (restarted, nginx) = build_through_outage(
        &space,
        &[&upload[..], &["60"]].concat(),
        || drop(nginx),
        || Server::nginx(&space, port, ""),
    );
    assert_eq!((warnings(&restarted).len(), &restarted.summary["remote"]["lost_uploads"]), (1, &0.into()));
    drop(nginx);

    let _nginx = Server::nginx(&space, port, "if ($request_method = PUT) { return 403; }");
    assert_eq!(build_as(&space, "new", &upload[..2]).executed(), NOTHING);
    space.sh("sed -i 's/echo c/echo d/; s/until test -e gates.c/until test -e b/' src/Makefile");
    let refused =
        build_as(&space, "new", &upload[..3]).fails(0, &["PUT with 403 Forbidden; nothing more is uploaded"]);
    assert_eq!(refused.executed(), ["c"]);
}

#[test]
fn an_answer_in_chunks_is_read() {
    let space = Space::new("a: ; echo a > $@");
    // nginx states no length for a file that it may have changed on the way.
    let nginx = Server::nginx(&space, free_port(), "ssi on; ssi_types *;");
    space.build(&["--remote-cache", &nginx.url, "--upload"]);
    assert_eq!(build_as(&space, "new", &["--remote-cache", &nginx.url]).executed(), NOTHING);
}

#[test]
fn a_buckets_own_reason_is_shown() {
    let space = Space::new("a: ; echo a > $@");
    space.write("aws-credentials", "[default]\naws_access_key_id = KEY\naws_secret_access_key = secret\n");
    space.write("aws-config", "[profile old]  # It is no longer used.\nregion = us-east-1\n");
    for (status, code, shown) in [
        (404, "NoSuchBucket", "no such bucket"),
        (400, "AuthorizationHeaderMalformed", "its region is eu-central-1"),
        (403, "InvalidAccessKeyId", "403 Forbidden (its own words)"),
    ] {
        let answer = format!(
            "add_header x-amz-bucket-region eu-central-1 always;
             return {status} '<Error><Code>{code}</Code><Message>its own words</Message></Error>';"
        );
        let nginx = Server::nginx(&space, free_port(), &answer);
        build_as(&space, "new", &["--remote-cache", &crate::servers::bucket_url(nginx.port)])
            .fails(0, &[shown]);
    }
}

#[test]
fn a_bucket_is_trusted_by_the_authorities_of_aws_ca_bundle() {
    let space = Space::new("a: ; echo a > $@");
    crate::share::protocol::make_certificates(&space);
    let nginx =
        Server::nginx(&space, free_port(), "ssl_certificate server.pem; ssl_certificate_key server.key;");
    let build =
        format!("kbh build -C src -o out --remote-cache 's3://team?anonymous&endpoint={}'", nginx.url);
    space.try_sh(&format!("AWS_CA_BUNDLE=other.pem {build}")).fails(0, &["certificate"]);
    assert_eq!(warnings(&space.try_sh(&format!("rm -r store; AWS_CA_BUNDLE=ca.pem {build}")).ok()), NOTHING);
}

#[test]
fn a_self_signed_certificate_is_its_own_authority() {
    let space = Space::new("a: ; echo a > $@");
    space.sh("for name in server other; do openssl req -x509 -newkey rsa:2048 -nodes -keyout $name.key -out $name.pem -subj /CN=cache -addext subjectAltName=IP:127.0.0.1; done");
    let nginx =
        Server::nginx(&space, free_port(), "ssl_certificate server.pem; ssl_certificate_key server.key;");
    let attempt = |ca| build_as(&space, "new", &["--remote-cache", &nginx.url, "--remote-ca", ca]);
    attempt("other.pem").fails(0, &["certificate", "--remote-ca"]);
    assert_eq!(warnings(&attempt("server.pem")), NOTHING);
}

#[cfg(feature = "full")]
#[test]
fn a_bucket_that_checks_signatures_is_followed_to_its_region() {
    let space = project();
    let (garage, [key, secret]) = (Server::garage(&space), crate::servers::GARAGE_KEYS);
    let cache = ["--remote-cache", &garage.url];
    space.write(
        "aws-credentials",
        format!("[default]\naws_access_key_id = {key}\naws_secret_access_key = {secret}\n"),
    );
    assert_shares(&space, &cache);
    space.write(
        "aws-credentials",
        format!("[default]\naws_access_key_id = {key}\naws_secret_access_key = wrong\n"),
    );
    build_as(&space, "new", &cache).fails(0, &["403 Forbidden", "signature"]);
}

#[test]
fn a_program_gives_the_keys_and_the_bucket_its_region() {
    let space = Space::new("a: ; echo a > $@");
    let bucket = "if ($http_authorization !~ 'Credential=KEY/[0-9]+/eu-west-3/') {
        return 400 '<Error><Code>AuthorizationHeaderMalformed</Code><Region>eu-west-3</Region></Error>';
    } create_full_put_path on; add_header ETag 1;";
    let nginx = Server::nginx(&space, free_port(), bucket);
    let url = crate::servers::bucket_url(nginx.port);
    space.write("aws-config", "[profile  \"default\"]\nCredential_Process = './get keys' team\n");
    let keys = r#"{"Version": 1, "AccessKeyId": "KEY", "SecretAccessKey": "hunter2", "Expiration": "2999-01-01T00:00:00+00:00"}"#;
    space.script("get keys", &format!("echo $1 >> asked; echo '{keys}'"));
    assert_eq!(warnings(&space.build(&["--remote-cache", &url, "--upload"])), NOTHING);
    assert_eq!(space.read("asked"), "team\n");
    assert_eq!(build_as(&space, "new", &["--remote-cache", &url]).executed(), NOTHING);

    space.script("get keys", &format!("echo '{keys}'; echo 'log in first' >&2; exit 1"));
    let refused =
        build_as(&space, "new", &["--remote-cache", &url]).fails(0, &["./get keys", "log in first"]);
    assert!(!refused.stderr.contains("hunter2"));
}

#[test]
fn a_thousand_results_take_few_requests_and_each_can_be_found() {
    let rules = "all: $(addprefix part,$(shell seq 1000))\npart%: ; echo $@ > $@";
    let space = Space::new(rules);
    space.kbh(&["key", "generate"]).ok();
    space.kbh(&["key", "generate", "other.key"]).ok();
    let nginx = Server::nginx(&space, free_port(), "");
    let upload = space.build(&["--remote-cache", &nginx.url, "--upload", "--signing-key", "kbh.key"]);
    // Each action is also looked up once.
    assert!(requests(&upload) < 1000 + 300, "{}", upload.stderr);

    // With other targets no graph fits, so each result is looked up by itself.
    let build = |key| {
        build_as(&space, "new", &["--remote-cache", &nginx.url, "--trusted-key", key, "part500", "part999"])
    };
    assert_eq!(build("kbh.key.pub").executed(), NOTHING);
    assert_eq!(space.read("new/part999"), "part999\n");
    assert_eq!(build("other.key.pub").executed(), ["", "part500", "part999"]);
    space.sh("rm nginx/*-bundle-*");
    build("kbh.key.pub");
    assert_eq!(space.read("new/part500"), "part500\n");
}
