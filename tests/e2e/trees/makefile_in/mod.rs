//! kbuild 2.5's `Makefile.in` language.

mod errors;
mod flags;
mod generating;
mod linking;
mod targets;

use crate::harness::{Run, Space};

/// `files` are the text of each `Makefile.in`, by directory, in which `>` starts a recipe line. Each of
/// `sources` is a C file that defines a function with its own name.
fn tree(files: &[(&str, &str)], sources: &str) -> Space {
    let space = Space::empty();
    for (directory, text) in files {
        let line = |line: &str| {
            line.trim_start()
                .strip_prefix("> ")
                .map_or(line.trim_start().into(), |recipe| format!("\t{recipe}"))
                + "\n"
        };
        space.write(format!("src/{directory}/Makefile.in"), text.lines().map(line).collect::<String>());
    }
    for source in sources.split_whitespace() {
        let name = source.rsplit('/').next().unwrap().replace(['-', ','], "_");
        space.write(format!("src/{source}.c"), format!("void {name}(void) {{}}\n"));
    }
    space
}

/// With these symbols, written as `A=y B=m`.
fn build(space: &Space, symbols: &str, words: &[&str]) -> Run {
    space.write(
        "my.config",
        symbols.split_whitespace().map(|symbol| format!("CONFIG_{symbol}\n")).collect::<String>(),
    );
    space.build(&[&["--config", "my.config"], words].concat())
}

/// The functions of a linked file, in their order.
fn functions(space: &Space, file: &str) -> String {
    space.sh(&format!("nm -n out/{file} | awk '$2 == \"T\" {{ print $3 }}' | xargs")).trim().into()
}

fn modules(space: &Space) -> String {
    space.read("out/modules.order").trim().replace('\n', " ")
}

fn command(space: &Space, target: &str) -> String {
    space.query(&["show", target])["command"].as_str().unwrap().into()
}
