//! `kbh man` and `kbh completions`.

use std::io::{self, Write};

use anyhow::Result;
use clap::{Command, CommandFactory};
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

use crate::args::Arguments;

/// Prints one manual page, with a section for each command.
pub(crate) fn page() -> Result<()> {
    let mut top = Arguments::command().disable_help_subcommand(true);
    top.build();
    let (man, mut page) = (Man::new(top.clone()), Vec::new());
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    Roff::new().control("SH", ["DESCRIPTION"]).to_writer(&mut page)?;
    describe(&top, &mut page)?;
    Ok(io::stdout().write_all(&page)?)
}

fn describe(command: &Command, page: &mut Vec<u8>) -> io::Result<()> {
    let mut text = Roff::new();
    text.text([roman(command.get_about().unwrap_or_default().to_string())])
        .control("PP", [])
        .control("nf", []);
    text.text([roman(command.clone().render_usage().to_string())]);
    if let Some(examples) = command.get_after_help() {
        text.text([roman(format!("\n{examples}"))]);
    }
    text.control("fi", []).to_writer(page)?;
    // The options that a command inherits are told with its parent.
    let is_nested = command.get_bin_name().is_some_and(|name| name.split(' ').count() > 2);
    let own = command
        .get_arguments()
        .filter(|option| option.get_id() != "help" && !(is_nested && option.is_global_set()));
    let mut options = Vec::new();
    Man::new(Command::new("").disable_help_flag(true).args(own.cloned().map(bare)))
        .render_options_section(&mut options)?;
    page.extend(
        options.split_inclusive(|&byte| byte == b'\n').filter(|line| !line.starts_with(b".SH")).flatten(),
    );
    for inner in command.get_subcommands() {
        Roff::new()
            .control("SH", [inner.get_bin_name().unwrap_or_default().to_uppercase().as_str()])
            .to_writer(page)?;
        describe(inner, page)?;
    }
    Ok(())
}

/// Prepares an option to be rendered by itself. `--version` would otherwise need its command to have a
/// version.
fn bare(option: clap::Arg) -> clap::Arg {
    match option.get_id().as_str() {
        "version" => option.action(clap::ArgAction::SetTrue),
        _ => option,
    }
}

pub(crate) fn completions(shell: clap_complete::Shell) -> Result<()> {
    // The generator panics if its writer fails.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "kbh", &mut script);
    Ok(io::stdout().write_all(&script)?)
}
