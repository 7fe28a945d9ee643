//! The `kbh` command: hands each subcommand its arguments, and turns each error into an exit code.
//!
//! The modules below are layers, and each may use only those that are declared before it.

mod output;

mod args;

mod config;

mod session;

mod commands;

use std::io::ErrorKind;
use std::process::ExitCode;

use clap::Parser;
use kbh_engine::Problem;

use args::{Arguments, Command};
use commands::{
    allow, build, check, doctor, install, interactive, keys, make, manual, query, release, store, test,
    toolchain, trees, variants, verify, watch,
};
use output::{exit, log, terminal};

/// Planning decodes millions of short paths on many threads, which is glibc's allocator at its worst.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn run(command: Command) -> anyhow::Result<u8> {
    match command {
        Command::Build(arguments) => build::run(&arguments),
        Command::Watch(arguments) => watch::run(&arguments),
        Command::Test(arguments) => test::run(&arguments),
        Command::Variants(arguments) => variants::run(&arguments).map(|()| 0),
        Command::Check(arguments) => check::run(&arguments),
        Command::Make { arguments, .. } => make::run(&arguments, false),
        Command::Query(query) => query::run(&query).map(|()| 0),
        Command::Menuconfig(arguments) => interactive::edit_config(&arguments, "menuconfig"),
        Command::Nconfig(arguments) => interactive::edit_config(&arguments, "nconfig"),
        Command::Oldconfig(arguments) => interactive::edit_config(&arguments, "oldconfig"),
        Command::Shell(arguments) => interactive::shell(&arguments),
        Command::Install(arguments) => install::run(&arguments),
        Command::Verify(arguments) => verify::run(&arguments),
        Command::Release(arguments) => release::run(&arguments),
        Command::Store(arguments) => store::run(&arguments),
        Command::Key(args::Key::Generate { file }) => keys::generate(&file).map(|()| 0),
        Command::Key(args::Key::Pem { key }) => keys::print_as_pem(&key).map(|()| 0),
        Command::Toolchain(chore) => toolchain::run(&chore),
        Command::Allow(arguments) => allow::run(&arguments).map(|()| 0),
        Command::Clean(place) => build::clean(&place).map(|()| 0),
        Command::Doctor(arguments) => doctor::run(&arguments),
        Command::Man => manual::page().map(|()| 0),
        Command::Completions { shell } => manual::completions(shell).map(|()| 0),
        Command::Shadows(arguments) => trees::shadows(&arguments).map(|()| 0),
        Command::Flatten(arguments) => trees::flatten(&arguments).map(|()| 0),
    }
}

fn main() -> ExitCode {
    kbh_engine::serve_if_asked();
    let arguments = Vec::from_iter(std::env::args_os());
    // make's command line follows rules of its own, so clap never sees it.
    ExitCode::from(match &arguments[..] {
        [program, rest @ ..] if make::is_make(program) => exit::as_make(exit_code(|| make::run(rest, true))),
        [_, command, rest @ ..] if command == "make" => exit::as_make(exit_code(|| make::run(rest, false))),
        _ => exit_code(|| run(Arguments::parse_from(args::without_bare_jobs(&arguments)).command)),
    })
}

/// Runs a command, and prints its error if it has one.
fn exit_code(command: impl FnOnce() -> anyhow::Result<u8>) -> u8 {
    log::start().map_err(Into::into).and_then(|()| command()).unwrap_or_else(|error| {
        if error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe) {
            return 0;
        }
        terminal::print_error(format_args!("{}: {error:#}", terminal::ERROR));
        match error.downcast_ref() {
            Some(error) => exit::code_of(error),
            None if error.is::<Problem>() => exit::BAD_INPUT,
            None => exit::BAD_MACHINE,
        }
    })
}
