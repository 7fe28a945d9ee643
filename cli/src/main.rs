//! The `kbh` command: hands each subcommand its arguments, and each error its exit code.

mod arguments;
mod attend;
mod build;
mod doctor;
mod install;
mod keys;
mod manual;
mod project;
mod query;
mod release;
mod remote;
mod session;
mod settings;
mod stamp;
mod store;
mod terminal;
mod trees;
mod verify;

use std::io::ErrorKind;
use std::process::ExitCode;

use clap::Parser;
use kbh_engine::{Error, Problem};

use arguments::{Arguments, Command};

/// Planning decodes millions of short paths on many threads, which is glibc's allocator at its worst.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const FAILED: u8 = 1;
const BAD_INPUT: u8 = 2;
const BAD_MACHINE: u8 = 3;
const INTERRUPTED: u8 = 130;

fn main() -> ExitCode {
    kbh_engine::serve_if_asked();
    let result = match Arguments::parse().command {
        Command::Build(arguments) => build::run(&arguments),
        Command::Query(query) => query::run(&query).map(|()| 0),
        Command::Menuconfig(arguments) => attend::edit_config(&arguments, "menuconfig"),
        Command::Nconfig(arguments) => attend::edit_config(&arguments, "nconfig"),
        Command::Oldconfig(arguments) => attend::edit_config(&arguments, "oldconfig"),
        Command::Shell(arguments) => attend::shell(&arguments),
        Command::Install(arguments) => install::run(&arguments),
        Command::Verify(arguments) => verify::run(&arguments),
        Command::Release(arguments) => release::run(&arguments),
        Command::Store(arguments) => store::run(&arguments),
        Command::Key(arguments::Key::Generate { file }) => keys::generate(&file).map(|()| 0),
        Command::Clean(place) => build::clean(&place).map(|()| 0),
        Command::Doctor(arguments) => doctor::run(&arguments),
        Command::Man => manual::page().map(|()| 0),
        Command::Completions { shell } => manual::completions(shell).map(|()| 0),
        Command::Shadows(arguments) => trees::shadows(&arguments).map(|()| 0),
        Command::Flatten(arguments) => trees::flatten(&arguments).map(|()| 0),
    };
    ExitCode::from(result.unwrap_or_else(|error| {
        if error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe) {
            return 0;
        }
        terminal::print_error(format_args!("{}: {error:#}", terminal::ERROR));
        match error.downcast_ref() {
            Some(error) => exit_code(error),
            None if error.is::<Problem>() => BAD_INPUT,
            None => BAD_MACHINE,
        }
    }))
}

fn exit_code(error: &Error) -> u8 {
    match error {
        Error::Input(_) => BAD_INPUT,
        Error::Machine(_) | Error::Lost => BAD_MACHINE,
        Error::Interrupted => INTERRUPTED,
    }
}
