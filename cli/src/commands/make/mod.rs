//! `kbh make`, and kbh under the name `make`: GNU make's command line, with its meaning and its exit codes.

mod jobs;
mod prefix_maps;
mod real;
mod step;
mod trees;

use std::env;
use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use anyhow::Result;
use clap::{CommandFactory, Parser};
use kbh_engine::{Problem, kbuild};

use crate::args::make::{Inquiry, MakeLine};
use crate::args::{Arguments, Build, Command};
use crate::commands::install;
use crate::commands::make::step::Step;
use crate::commands::make::trees::Trees;
use crate::config::invocation;
use crate::output::exit;

/// The options of `kbh build` that make has other names for.
const NOT_TAKEN: [&str; 4] = ["source", "out", "all", "variant"];

/// Says whether kbh was started under make's name.
pub(crate) fn is_make(program: &OsString) -> bool {
    Path::new(program).file_name().is_some_and(|name| name == "make" || name == "gmake")
}

/// Does what make would for `arguments`. With `is_disguised`, kbh was started under make's name. Returns 0 for success.
pub(crate) fn run(arguments: &[OsString], is_disguised: bool) -> Result<u8> {
    let line = parse(arguments)?;
    let own = own_options(&line)?;
    let store = own.inputs.trees.place.store.as_deref();
    match line.inquiry {
        Some(Inquiry::Path) => {
            let directory = real::stand_in_directory(store)?;
            Ok(io::stdout().write_all(&[directory.as_os_str().as_bytes(), b"\n"].concat()).map(|()| 0)?)
        }
        Some(Inquiry::Help) if !is_disguised => {
            let help = Arguments::try_parse_from(["kbh", "make", "--help"]).err();
            Ok(help.map_or(Ok(()), |help| help.print()).map(|()| 0)?)
        }
        Some(_) => real::hand_over(&line, store, false),
        // Kbuild sets this variable, so the real make is at work already and this is one of its sub-makes.
        None if env::var_os("sub_make_done").is_some() => real::hand_over(&line, store, false),
        None => build(&line, &own, is_disguised),
    }
}

fn build(line: &MakeLine, own: &Build, is_disguised: bool) -> Result<u8> {
    let store = own.inputs.trees.place.store.as_deref();
    let mut variables = line.variables.clone();
    let expansion = invocation::expand_directories(&mut variables);
    let trees = Trees::find(line, variables, &own.inputs, !is_disguised);
    if own.inputs.trees.rev.is_some() && trees.as_ref().is_none_or(Trees::is_in_tree) {
        let why = "that would build in the work tree, or hand the checkout to plain make";
        return Err(Problem::new(
            "--rev needs an object tree",
            why,
            "name the repository with -C DIR, and add O=DIR",
        )
        .into());
    }
    let Some(trees) = trees else { return real::hand_over(line, store, true) };
    expansion?;
    if let Some((option, why)) = line.refused.first() {
        let help = "leave it out, or run the real make with `command make`";
        return Err(Problem::new(format_args!("kbh make cannot take {option}"), why, help).into());
    }
    let directories = announced_directories(line, &trees);
    directories.iter().for_each(|(name, directory)| announce(name, "Entering", directory));
    let code = take_steps(line, &trees);
    directories.iter().rev().for_each(|(name, directory)| announce(name, "Leaving", directory));
    code
}

fn take_steps(line: &MakeLine, trees: &Trees) -> Result<u8> {
    let mut worst = 0;
    for goals in step::split(line) {
        let mut arguments = own_options(line)?;
        arguments.keep_going = line.keeps_going;
        worst = worst.max(Step { line, trees, arguments, goals }.take()?);
        if worst == exit::INTERRUPTED || worst != 0 && !line.keeps_going {
            break;
        }
    }
    Ok(worst)
}

fn parse(arguments: &[OsString]) -> Result<MakeLine, Problem> {
    // When root starts kbh again as a tree's owner, it passes these options among the arguments.
    let text = env::var_os(real::OWN_OPTIONS).filter(|_| !install::is_first_step()).unwrap_or_default();
    let standing = shlex::bytes::split(text.as_bytes()).ok_or_else(|| {
        Problem::new(
            format_args!("{} cannot be read", real::OWN_OPTIONS),
            "a quote in it is not closed",
            "correct or unset it",
        )
    })?;
    let arguments =
        Vec::from_iter(standing.into_iter().map(OsString::from_vec).chain(arguments.iter().cloned()));
    let inherited = ["GNUMAKEFLAGS", "MAKEFLAGS"].map(|name| env::var_os(name).unwrap_or_default());
    let all = Arguments::command();
    let options =
        Vec::from_iter(all.find_subcommand("build").into_iter().flat_map(clap::Command::get_arguments));
    let own = |name: &str| {
        let option =
            options.iter().find(|option| option.get_long() == Some(name) && !NOT_TAKEN.contains(&name))?;
        Some(option.get_action().takes_values())
    };
    Ok(MakeLine::parse(&inherited, &arguments, &own))
}

/// Reads kbh's own options as `kbh build` would. One that is given twice counts the last time.
fn own_options(line: &MakeLine) -> Result<Build, Problem> {
    let arguments = ["kbh", "build"].map(OsString::from).into_iter().chain(line.own.iter().cloned());
    let matches = Arguments::command().args_override_self(true).try_get_matches_from(arguments);
    match matches.and_then(|matches| clap::FromArgMatches::from_arg_matches(&matches)) {
        Ok(Arguments { command: Command::Build(build) }) => Ok(*build),
        other => {
            let text = other.err().map(|error| error.to_string()).unwrap_or_default();
            let why = text.lines().next().unwrap_or_default().trim_start_matches("error: ");
            Err(Problem::new("an option of kbh's is wrong", why, "see `kbh build --help`"))
        }
    }
}

/// Lists the directories that make would say it enters, each with the name under which it would say so.
fn announced_directories<'a>(line: &MakeLine, trees: &'a Trees) -> Vec<(String, &'a Path)> {
    let level: u32 = env::var("MAKELEVEL").ok().and_then(|level| level.parse().ok()).unwrap_or(0);
    let name = |level| if level == 0 { "make".to_owned() } else { format!("make[{level}]") };
    let announces = |by_default: bool| {
        line.prints_directory.unwrap_or(by_default && !line.is_silent) && !install::is_first_step()
    };
    let first = announces(line.directory.is_some() || level > 0).then(|| (name(level), &*trees.start));
    let changes_again = trees.out != trees.start && kbuild::rewrites_recipes(&trees.source);
    first
        .into_iter()
        .chain((changes_again && announces(true)).then(|| (name(level.saturating_add(1)), &*trees.out)))
        .collect()
}

fn announce(name: &str, verb: &str, directory: &Path) {
    let text =
        [format!("{name}: {verb} directory '").as_bytes(), directory.as_os_str().as_bytes(), b"'\n"].concat();
    // If the reader has gone away, the build still goes on.
    let _ = io::stdout().write_all(&text);
}
