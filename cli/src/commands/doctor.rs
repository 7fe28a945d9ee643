//! `kbh doctor`: prints the checks of this machine, or the AppArmor profile that one of them asks for.

use std::io::{self, Write};

use anyhow::Result;
use kbh_engine::Invocation;
use kbh_engine::doctor::{self, Verdict};

use crate::args::Doctor;
use crate::config::exported::Exported;
use crate::config::lock::Lock;
use crate::config::{environment, invocation, project};
use crate::output::exit;

pub(crate) fn run(arguments: &Doctor) -> Result<u8> {
    let mut out = io::stdout().lock();
    if arguments.apparmor {
        out.write_all(profile(&std::env::current_exe()?.to_string_lossy()).as_bytes())?;
        return Ok(0);
    }
    let (typed, mut invocation) = (invocation::only_variables(&arguments.for_make)?, Invocation::default());
    invocation.variables = Exported::find(&[], &typed).take(false).into_iter().chain(typed).collect();
    invocation::apply_tools(&mut invocation, &arguments.tools)?;
    let store = environment::store(arguments.store.as_deref())?;
    project::add_toolchains(project::NAME.as_ref(), &mut invocation)?;
    Lock::beside(project::NAME.as_ref()).pin(&mut invocation, &store)?;
    let checks = doctor::run(&invocation, &store, environment::sandbox(arguments.sandbox)?)?;
    let ok = checks.iter().all(|check| check.verdict != Verdict::Failed);
    if arguments.json {
        writeln!(out, "{}", serde_json::json!({ "ok": ok, "checks": checks }))?;
    }
    for check in checks.iter().filter(|_| !arguments.json) {
        let verdict = format!("{:?}", check.verdict).to_lowercase();
        writeln!(out, "{verdict:8} {:11} {}", check.name, check.detail)?;
        check.remedy.iter().try_for_each(|remedy| writeln!(out, "{:20} help: {remedy}", ""))?;
    }
    Ok(if ok { 0 } else { exit::BAD_MACHINE })
}

/// Writes an AppArmor profile for `program`. It confines nothing: having a profile with `userns` is what
/// lifts the restriction.
fn profile(program: &str) -> String {
    let escape = |c: char| "\"\\*?[]{}^".contains(c).then_some('\\').into_iter().chain([c]);
    let program: String = program.chars().flat_map(escape).collect();
    format!("abi <abi/4.0>,\n\nprofile kbh \"{program}\" flags=(unconfined) {{\n  userns,\n}}\n")
}
