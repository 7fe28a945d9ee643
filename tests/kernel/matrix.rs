//! `tinyconfig` for five architectures, each with and without a shadow: one run of kbh beside ten of make with ccache.

use serde_json::Value;

use crate::harness::Space;
use crate::timing::{self, JOBS, row, time};
use crate::workload::linux;

/// Each architecture, with the prefix of Debian's compiler for it.
const ARCHITECTURES: [(&str, &str); 5] = [
    ("arm", "arm-linux-gnueabi-"),
    ("m68k", "m68k-linux-gnu-"),
    ("mips", "mips-linux-gnu-"),
    ("powerpc", "powerpc-linux-gnu-"),
    ("s390", "s390x-linux-gnu-"),
];

/// Through these links ccache takes the compiler's name, so that make's `.cmd` files can be compared with kbh's.
const WITH_CCACHE: &str = "PATH=/usr/lib/ccache:/usr/bin:/bin:/usr/sbin:/sbin";

pub(crate) fn beside_ccache() {
    let space = linux("6.12");
    space.write("vendor/lib/sort.c.append", "int vendor_sorts = 1;\n");
    space.write("vendor/lib/vendor.c", "int vendor_version = 1;\n");
    space.write("vendor/lib/Makefile.append", "obj-y += vendor.o\n");
    let mut project = "[defaults]\nsource = 'src'\nconfig = ['tinyconfig']\n\
                       [matrix.shadows]\nplain = {}\nvendor.shadows = ['vendor']\n[matrix.arch]\n"
        .to_owned();
    for (arch, prefix) in ARCHITECTURES {
        project += &format!("{arch}.variables = {{ ARCH = '{arch}', CROSS_COMPILE = '{prefix}' }}\n");
    }
    space.write("kbh.toml", project);
    space.sh("sync");

    let own = timing::kbh(&space, &["--all", "--summary", "summary.json"]);
    let peer =
        ARCHITECTURES.iter().flat_map(|&arch| ["plain", "vendor"].map(|shadow| make(&space, arch, shadow)));
    row("ten variants, empty caches", &[(peer.sum(), own)]);
    let summary: Value = serde_json::from_str(&space.read("summary.json")).unwrap();
    println!("  all: {}", summary["actions"]);
    for variant in summary["variants"].as_array().unwrap() {
        println!("  {}: {}", variant["name"], variant["actions"]);
    }
    for (arch, _) in ARCHITECTURES {
        println!("  only with the shadow, {arch} compiles {}", compiles_for_shadow(&space, arch).join(" "));
    }
    let plain = space.kbh(&["build", "--variant", "*-plain"]).ok().stderr;
    println!("What the architectures share:\n{}", &plain[plain.rfind("variant ").unwrap()..]);
    // gzip's header has the time at which its input was made, so two runs of make differ there too. Unpacking drops that.
    space.sh(
        "for file in */vmlinux.gz kbh-out/*/vmlinux.gz; do gzip -d < $file > $file.plain; rm $file; done",
    );
    for name in ARCHITECTURES.iter().flat_map(|(arch, _)| [format!("{arch}-plain"), format!("{arch}-vendor")])
    {
        space.assert_same(&format!("kbh-out/{name}"), &name);
    }
}

/// Times make for one variant, from the configuration on.
fn make(space: &Space, (arch, prefix): (&str, &str), shadow: &str) -> f64 {
    let (out, variables) =
        (format!("{arch}-{shadow}"), [format!("ARCH={arch}"), format!("CROSS_COMPILE={prefix}")]);
    let shadows: &[&str] = if shadow == "plain" { &[] } else { &["--shadow", shadow] };
    let options = [&["-o", &out, "--ccache", "ccache"], shadows].concat();
    let run =
        |word| time(space.make_command(&options, &[JOBS, WITH_CCACHE, &variables[0], &variables[1], word]));
    let set_up = run("--version").min(run("--version"));
    let configuring = run("tinyconfig");
    // tinyconfig leaves traces of its intermediate configuration, which a make from the result alone does not have.
    space.sh(&format!("rm -rf {out}/.config.old {out}/include/config"));
    configuring + run("all") - 2.0 * set_up
}

/// Lists the compiles of an architecture's second variant that its first does not have.
fn compiles_for_shadow(space: &Space, arch: &str) -> Vec<String> {
    let [plain, vendor] = ["plain", "vendor"].map(|shadow| {
        let variant = format!("{arch}-{shadow}");
        let question = ["query", "actions", "--json", "--kind", "compile", "--variant", &variant];
        space.kbh(&question).ok().json().as_array().unwrap().clone()
    });
    let is_own = |action: &&Value| plain.iter().all(|other| other["id"] != action["id"]);
    vendor.iter().filter(is_own).map(|action| action["target"].as_str().unwrap().to_owned()).collect()
}
