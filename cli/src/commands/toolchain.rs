//! `kbh toolchain pack` and `kbh toolchain update`.

use std::io::{self, Write};
use std::path::Path;

use anyhow::Result;
use indicatif::BinaryBytes;
use kbh_engine::RecordedBuild;

use crate::args::{Place, Sandbox, ToolchainChore};
use crate::config::lock::Lock;
use crate::config::{environment, invocation};
use crate::output::exit;
use crate::output::terminal::{Terminal, count, print_error};
use crate::session;

pub(crate) fn run(chore: &ToolchainChore) -> Result<u8> {
    match chore {
        ToolchainChore::Pack { file, place, sandbox } => pack(file, place, *sandbox),
        ToolchainChore::Update { project, store } => {
            session::watch_signals()?;
            Lock::beside(project).update(&environment::store(store.as_deref())?)?;
            Ok(0)
        }
    }
}

fn pack(file: &Path, place: &Place, sandbox: Sandbox) -> Result<u8> {
    let last = RecordedBuild::of_kernel(&invocation::single(place, None)?.out)?;
    let session = session::open(session::options(place.store.clone().unwrap_or(last.store), None), sandbox)?;
    let terminal = Terminal::quiet();
    let packed = last.invocation.pack_toolchain(&session, file, &terminal);
    terminal.bar.finish_and_clear();
    let Some(packed) = packed? else { return Ok(exit::FAILED) };
    let tools = if last.invocation.tools.is_empty() { "" } else { "; those of --tools are not among them" };
    print_error(format_args!(
        "kbh: packed {} into {}{tools}",
        count(packed.files, "file"),
        BinaryBytes(packed.bytes as u64)
    ));
    io::stdout().write_all(file.as_os_str().as_encoded_bytes())?;
    writeln!(io::stdout(), "@sha256:{}", packed.sha256)?;
    Ok(0)
}
