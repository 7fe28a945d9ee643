//! Compiles the freestanding programs in `guest/`, which the library embeds.

use std::env;
use std::path::PathBuf;
use std::process::Command;

fn main() {
    println!("cargo::rerun-if-changed=guest");
    let fixed = ["-Crelocation-model=static", "-Clink-arg=-static"];
    let placed = ["-Clink-arg=-Wl,-T,guest/loader.ld", "-Clink-arg=-Wl,--build-id=none"];
    compile("shim", "shim", "bin", &fixed);
    compile("loader", "loader", "bin", &[fixed, placed].concat());
    compile("logger", "logger", "cdylib", &[]);
    compile("logger", "portable-logger", "cdylib", &["--cfg=portable"]);
}

fn compile(name: &str, output: &str, crate_type: &str, flags: &[&str]) {
    let variable = |name| env::var_os(name).expect("cargo sets it");
    // Under `cargo clippy` the wrapper is clippy itself, so the guests are linted too.
    let mut command = match env::var_os("RUSTC_WORKSPACE_WRAPPER") {
        Some(wrapper) => {
            let mut command = Command::new(wrapper);
            command.arg(variable("RUSTC"));
            command
        }
        None => Command::new(variable("RUSTC")),
    };
    command
        .args([&format!("guest/{name}.rs"), "--edition=2024", "--crate-type", crate_type])
        .args(["-Copt-level=2", "-Cpanic=abort", "-Clto", "-Cstrip=symbols"])
        .args(["-Clink-arg=-nostdlib", "-Clink-arg=-nostartfiles"])
        .args(flags)
        .arg("--target")
        .arg(variable("TARGET"))
        .arg("-o")
        .arg(PathBuf::from(variable("OUT_DIR")).join(output));
    if let Some(linker) = env::var_os("RUSTC_LINKER") {
        command.arg(format!("-Clinker={}", linker.display()));
    }
    assert!(command.status().expect("rustc starts").success(), "guest/{name}.rs does not compile");
}
