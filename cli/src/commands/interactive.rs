//! `kbh menuconfig`, `kbh nconfig`, `kbh oldconfig` and `kbh shell`.

use anyhow::Result;
use kbh_engine::Reporter;
use kbh_engine::query::Inquiry;

use crate::args::{Dialogue, Shell};
use crate::config::invocation::{self, Inherits, MakeArguments, Policy};
use crate::output::exit;
use crate::output::terminal::{Terminal, print_error};
use crate::session;

pub(crate) fn edit_config(arguments: &Dialogue, target: &str) -> Result<u8> {
    let typed = MakeArguments {
        targets: vec![target.into()],
        variables: invocation::only_variables(&arguments.for_make)?,
    };
    let (variants, store) = invocation::resolve(
        &arguments.inputs,
        typed,
        Policy { inherits: Inherits::Everything, ..Policy::default() },
    )?;
    let mut invocation = invocation::only(variants)?;
    invocation.targets.clear();
    let file = invocation.config_file();
    let has_own_list = invocation.config.len() > arguments.inputs.config.len();
    // A variant's `config` list is not applied again, because it would undo what the user saved the last
    // time.
    if arguments.inputs.config.is_empty() && file.exists() {
        invocation.config.clear();
    }
    let (session, terminal) = (
        session::open(session::options(store, arguments.inputs.jobs), arguments.inputs.sandbox)?,
        Terminal::plain(),
    );
    let Some(changed) = invocation.edit_config(&session, target, &terminal)? else { return Ok(exit::FAILED) };
    if !changed {
        print_error(format_args!("kbh: {} is unchanged", file.display()));
    } else if has_own_list {
        let file = file.display();
        terminal.warning(&format!(
            "{file} is saved, but this variant builds from its `config` list; add the changes there"
        ));
    } else {
        print_error(format_args!("kbh: saved {}; a build without --config uses it", file.display()));
    }
    Ok(0)
}

pub(crate) fn shell(arguments: &Shell) -> Result<u8> {
    let out = invocation::single(&arguments.place, None)?.out;
    let store = invocation::last_store(&arguments.place, &out)?;
    let inquiry = Inquiry::open(&out, Some(&store))?;
    let action = inquiry.show(&arguments.name)?.action;
    print_error(format_args!(
        "kbh: in the sandbox of {}. `run` runs its command, which is also $KBH_COMMAND and first in the history.\n\
         kbh: nothing that is written here is kept.",
        action.label()
    ));
    Ok(session::open(session::options(store, None), arguments.sandbox)?.shell(
        &inquiry,
        &arguments.name,
        &Terminal::plain(),
    )?)
}
