//! Decides which records of an earlier revision stay in use.
//!
//! Revision 0 did not see a file's mode or time, the processor, or the machine's trouble, and it narrowed keys
//! for commands that were not known to be safe. Revision 1 still missed some secrets, and the random numbers that a compiler's
//! plugin draws. A record stays in use if none of that can have mattered to its
//! command, which is so for nearly every compile. The others are made again.

use bstr::{BString, ByteSlice};
use kbh_rules::make::Environment;
use kbh_rules::programs;

use crate::model::codec::REVISION;
use crate::model::fact::{Fact, Observation};
use crate::model::path;
use crate::model::privacy::Privacy;
use crate::model::record::Record;
use crate::model::request::{Origin, Request, Task};
use crate::trace::taint;
use crate::view::{View, narrow};

/// The first two releases gave known programs every variable that begins with `LD_`, and s390's Makefile exports one. Returns
/// the variables that they gave `request`, if those are more than the `needed` ones.
pub(super) fn former_variables(request: &Request, needed: &Environment) -> Option<Environment> {
    let is_dropped = |(name, _): &(&BString, _)| name.starts_with(b"LD_") && !needed.contains_key(*name);
    let mut dropped = request.environment.iter().filter(is_dropped).peekable();
    dropped.peek()?;
    Some(dropped.chain(needed).map(|(name, value)| (name.clone(), value.clone())).collect())
}

/// Says whether the rules that `record` was made under were right for `task`. Its observations must hold.
pub(super) fn is_trustworthy(view: &View<'_>, task: Task<'_>, record: &Record) -> bool {
    if record.revision >= REVISION {
        return true;
    }
    let is_unknown_code = |Observation(path, fact): &Observation| match fact {
        Fact::Content(..) if !path::is_in_toolchain(path) => path.ends_with(b".so"),
        Fact::Content(_, true) => {
            !(programs::may_run_narrowed(path) || programs::is_known_shell(path) || path.contains_str(".so"))
        }
        _ => false,
    };
    let is_narrowed_rightly = |Observation(_, fact): &Observation| match fact {
        // The old list came from all inputs, and so holds at least the names that are needed.
        Fact::Symbols(names, _) => {
            narrow::named_symbols(view, task.command, &record.observations, |_| true, false).as_ref()
                == Some(names)
        }
        _ => true,
    };

    task.request.origin != Origin::Probe
        && task.ignores_attributes()
        && !(task.asks_for_native() || task.command.may_hide_failure())
        // Revision 0 saw nothing in `/tmp` and `/proc`.
        && !kbh_rules::command::names_private_folder(task.command.text())
        && !record.observations.iter().any(is_unknown_code)
        && record.observations.iter().all(is_narrowed_rightly)
        && !(record.privacy == Privacy::Open && record.observations.iter().any(|seen| taint::is_private(view, seen)))
}
