//! Finds out which of the source files that a commit changes were compiled.

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;

use kbh_rules::command::Kind;
use kbh_rules::outputs::{self, Language};
use kbh_store::{Digest, Store};
use rustc_hash::FxHashSet;

use crate::commands::check::series::Step;
use crate::model::error::{Error, Result};
use crate::model::fact::{Fact, Observation};
use crate::model::path::{SOURCES, ViewPath};
use crate::model::record::Record;
use crate::model::summary::ActionSummary;

/// Returns those source files that `step` changes and that none of its `actions` compiled. `earlier` has the ids of the
/// actions for the commit before it.
pub(super) fn not_compiled(
    store: &Store,
    step: &Step,
    actions: &[ActionSummary],
    earlier: &FxHashSet<Digest>,
) -> Result<BTreeSet<ViewPath>> {
    let sources =
        step.touched.iter().filter(|path| step.base.has_file(path)).map(|path| path.as_os_str().as_bytes());
    let sources = sources.filter(|path| outputs::language_of(path).is_some());
    let mut left = BTreeSet::from_iter(sources.map(|path| ViewPath::new(SOURCES).join(path)));
    // An action's id covers all that it read, so one that read a changed file has a new id.
    let mut readers = Vec::from_iter(
        actions.iter().filter(|action| !earlier.contains(&action.id) && action.kind != Kind::Probe),
    );
    readers
        .retain(|action| !matches!(action.kind, Kind::Archive | Kind::Kallsyms | Kind::Btf | Kind::Modpost));
    for action in readers {
        if left.is_empty() {
            break;
        }
        let record = action.record.and_then(|blob| Record::load(store, &blob)).ok_or(Error::Lost)?;
        let compiles = std::cell::LazyCell::new(|| {
            record.request().is_some_and(|request| request.command().runs_compiler())
        });
        for Observation(path, fact) in &record.observations {
            let counts = || outputs::language_of(path) == Some(Language::Other) || *compiles;
            if matches!(fact, Fact::Content(..) | Fact::Link(_)) && left.contains(path) && counts() {
                left.remove(path);
            }
        }
    }
    Ok(left)
}
