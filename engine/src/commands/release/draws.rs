//! Names the actions of a kernel whose output is random, so that no other store gives the same release.

use std::collections::BTreeSet;

use kbh_rules::secrets;

use crate::build::Build;
use crate::build::kernel::Kernel;
use crate::commands::verify::{self, Finding};
use crate::model::error::{MakeOutcome, Result};
use crate::model::fact::{Fact, Observation};
use crate::model::randomness::Randomness;
use crate::model::record::Record;
use crate::model::report::Reporter;

/// Returns a sentence for each such action, with how to pin it. Some were seen to draw random numbers. Those that ran a
/// program which can do so unseen are run again.
pub(super) fn find(build: &Build<'_>, kernel: &Kernel) -> Result<MakeOutcome<Vec<String>>> {
    let actions = &kernel.head.actions;
    let seen = actions
        .iter()
        .filter_map(|action| Some(format!("{} {}", action.label(), action.lasting_randomness()?.advice())));
    let describe = |finding: Finding| {
        let advice = finding.help.unwrap_or("gives another output each time; give it a fixed seed");
        Some(format!("{} {advice}", finding.action?))
    };
    Ok(verify::repeat(build, actions, is_suspect)?.map(|findings| {
        BTreeSet::from_iter(seen.chain(findings.into_iter().filter_map(describe))).into_iter().collect()
    }))
}

fn is_suspect(record: &Record) -> bool {
    let may_draw = |Observation(path, fact): &Observation| {
        matches!(fact, Fact::Content(_, true)) && secrets::may_draw_unseen(path)
    };
    record.draw.is_none() && record.observations.iter().any(may_draw)
}

/// Shows the sentences `draws`. Of the compiler's, which may be hundreds, it shows only the first.
pub(super) fn warn(draws: &[String], reporter: &dyn Reporter) {
    let is_of_compiler = |draw: &&String| draw.ends_with(Randomness::Constants.advice());
    let (of_compiler, others): (Vec<_>, Vec<_>) = draws.iter().partition(is_of_compiler);
    others.iter().chain(of_compiler.first()).for_each(|draw| reporter.warning(draw));
    if of_compiler.len() > 1 {
        reporter
            .warning(&format!("so do {} more actions, which the provenance names", of_compiler.len() - 1));
    }
}
