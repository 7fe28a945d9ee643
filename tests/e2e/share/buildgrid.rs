//! The shared cache on a real BuildGrid: eviction, a restart, and a slow link.

use std::time::Duration;

use crate::harness::{NOTHING, Space};
use crate::relay::relay;
use crate::servers::{Server, free_port};
use crate::share::sharing::{build_as, build_through_outage, gated_chain, warnings};
use crate::support::fixture::tiny_kernel_with;
use crate::support::mock::sha256;

#[test]
fn signed_results_are_shared_and_an_evicted_blob_is_made_again() {
    let space = tiny_kernel_with("all: big many\nbig: ; seq 900000 > $@\nmany: ; seq 100 | split -l 1");
    let grid = Server::buildgrid(&space, free_port());
    space.kbh(&["key", "generate"]).ok();
    assert_eq!(
        warnings(&space.build(&["--remote-cache", &grid.url, "--upload", "--signing-key", "kbh.key"])),
        NOTHING
    );
    let reader = ["--remote-cache", &grid.url, "--trusted-key", "kbh.key.pub"];
    let first = build_as(&space, "new", &reader);
    assert_eq!((first.executed(), first.planned(), warnings(&first)), (vec![], false, vec![]));
    space.assert_same("new", "out");

    space.sh(&format!("find buildgrid -name '*{}*' -delete", &sha256(space.read("out/big").as_bytes())[2..]));
    assert_eq!(build_as(&space, "new", &reader).executed(), ["big"]);
    space.assert_same("new", "out");
}

#[test]
fn uploads_go_on_after_a_restart() {
    let space = gated_chain();
    let grid = Server::buildgrid(&space, free_port());
    let (url, port) = (grid.url.clone(), grid.port);
    let arguments = ["--remote-cache", &url, "--upload", "--remote-timeout", "120"];
    let (run, _grid) =
        build_through_outage(&space, &arguments, || drop(grid), || Server::buildgrid(&space, port));
    assert!(matches!(warnings(&run)[..], [only] if only.contains("until it is back")), "{}", run.stderr);
    assert_eq!(run.summary["remote"]["lost_uploads"], 0);
    assert_eq!(build_as(&space, "new", &arguments[..2]).executed(), NOTHING);
}

/// Each request takes the time of all eight, which is more than its own bytes and the timeout would allow.
#[test]
fn a_steady_slow_link_keeps_the_cache() {
    let space = Space::new("all: a b c d e f g h\na b c d e f g h: ; yes $@ | head -c 1000000 > $@");
    let grid = Server::buildgrid(&space, free_port());
    space.build(&["--remote-cache", &grid.url, "--upload"]);
    let slow = format!("grpc://127.0.0.1:{}", relay(grid.port, Duration::ZERO, f64::from(700 << 10)));
    let fetched = build_as(&space, "new", &["--remote-cache", &slow, "--remote-timeout", "5"]);
    assert_eq!((fetched.executed(), warnings(&fetched)), (vec![], vec![]));
}
