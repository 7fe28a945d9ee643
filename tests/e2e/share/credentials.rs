//! Headers for a server, and where a `kbh.toml` may have a credential sent.

use crate::harness::{NOTHING, Space};
use crate::share::protocol::build;
use crate::share::sharing::{build_as, warnings};
use crate::support::mock::{INSTANCE, Mock};

#[test]
fn any_header_is_sent_and_never_shown_or_stored() {
    let (space, mock) = (Space::new("a: ; env > $@"), Mock::start(None));
    for (name, value) in [("authorization", "Basic Y2k6cHc="), ("x-buildbuddy-api-key", "made-up-key")] {
        mock.state().header = Some((name, value));
        let wrong = build(&space, &mock, &["--remote-header", &format!("{name}=Basic mistyped")])
            .fails(0, &["is wrong"]);
        assert!(!wrong.stderr.contains("mistyped"), "{}", wrong.stderr);
        let run = build(&space, &mock, &["-v", "--upload", "--remote-header", &format!("{name}={value}")]);
        assert!(warnings(&run).is_empty() && !(run.stderr + &run.stdout).contains(value));
        space.assert_nowhere(value, &["new", "new.store", "summary.json"]);
        assert!(!space.files_with("KBUILD_BUILD_USER", &["new.store/blobs"]).is_empty());
    }
    let exported = format!(
        "KBH_REMOTE_HEADERS='x-other: 1\r\nX-BuildBuddy-API-Key=made-up-key' KBH_REMOTE_INSTANCE={INSTANCE}"
    );
    space
        .try_sh(&format!("{exported} kbh build -C src --remote-cache {}", mock.url))
        .fails(0, &[" 0 executed"]);
    for header in ["hunter2", "hunter2 x=1", "x=hunter2\u{e9}"] {
        let refused =
            space.try_build(&["--remote-cache", &mock.url, "--remote-header", header]).fails(2, &["header"]);
        assert!(!refused.stderr.contains("hunter2"));
    }
}

#[test]
fn a_project_sends_a_credential_only_where_the_user_has_allowed_it() {
    let (space, mock) = (Space::new("a: ; touch $@"), Mock::start(None));
    space.write("home/it's mine", "made-up-password\n");
    space.write("home/other", "another-password\n");
    space.sh("ln -s home/it* token");
    let remote = format!("[remote]\ncache = {:?}\ninstance = {INSTANCE:?}\n", mock.url);
    space.write("kbh.toml", format!("{remote}token-file = 'token'"));
    mock.state().header = Some(("authorization", "Bearer made-up-password"));
    let refused = build_as(&space, "new", &[]).fails(0, &["kbh.toml would send a credential of yours"]);
    assert_eq!(refused.summary["remote"]["round_trips"], 0);
    space.try_build(&["--upload"]).fails(2, &["kbh allow"]);
    // Naming the server is not naming the file.
    space.try_build(&["--upload", "--remote-cache", &mock.url]).fails(2, &["kbh allow"]);

    space.try_sh(refused.stderr.split_once("run: ").unwrap().1.lines().next().unwrap()).ok();
    assert_eq!(warnings(&space.build(&["--upload"])), NOTHING);
    space.kbh(&["allow"]).ok().says(&[&mock.url, "mine"]);
    space.sh("ln -sf home/other token");
    space.try_build(&["--upload"]).fails(2, &["home/other"]);
    space.kbh(&["allow", "--revoke", &mock.url]).fails(0, &["1 allowance taken back"]);

    // The user's own token goes to a server that the user names, and not to the project's.
    space.write("kbh.toml", remote);
    let with_token = "KBH_REMOTE_TOKEN=made-up-password kbh build -C src --upload";
    space.try_sh(with_token).fails(2, &[&format!("kbh allow {} token\n", mock.url)]);
    space.try_sh(&format!("KBH_REMOTE_CACHE={} {with_token}", mock.url)).fails(0, &["servers:"]);
    space.try_build(&["--upload", "--remote-header", "X-Key=secret"]).fails(2, &[" header:x-key\n"]);
    space.kbh(&["allow", &mock.url, "hunter2"]).fails(2, &["not the name of a credential"]);
}

#[test]
fn a_project_cannot_show_its_cluster_a_directory_of_the_users() {
    let space = Space::new("a: ; touch $@");
    space.write("home/secret", "");
    space.sh("ln -s ../home src/tools; tar cf home.tar home");
    for tools in ["../home", "tools", "../home.tar"] {
        space.write("src/kbh.toml", format!("tools = [{tools:?}]\n[remote]\nexec = 'unix:nothing'"));
        space
            .try_build(&["--project", "src/kbh.toml"])
            .fails(2, &["kbh.toml:1", "both a cluster and a toolchain"]);
    }
}
