//! Finds the commit that is being compiled, for `kbh --version`.

use std::path::Path;
use std::process::Command;

fn main() {
    // Sources from an archive may lie within the checkout of something else.
    let is_checkout = Path::new("../.git").exists();
    let commit = is_checkout.then(|| git(&["rev-parse", "--short=12", "HEAD"])).flatten();
    let commit = commit.map_or("unknown commit".into(), |commit| format!("commit {commit}"));
    println!("cargo::rustc-env=VERSION_AND_COMMIT={} ({commit})", env!("CARGO_PKG_VERSION"));

    println!("cargo::rerun-if-changed=build.rs");
    // git appends to this log whenever `HEAD` comes to name another commit.
    let log = is_checkout.then(|| git(&["rev-parse", "--git-path", "logs/HEAD"])).flatten();
    if let Some(log) = log.filter(|log| Path::new(log).exists()) {
        println!("cargo::rerun-if-changed={log}");
    }
}

/// Returns what git prints, if it is installed and succeeds.
fn git(arguments: &[&str]) -> Option<String> {
    let output = Command::new("git").args(arguments).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().to_owned())
}
