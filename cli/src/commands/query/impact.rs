//! `kbh query impact`: asks every variant's last build about one change.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::Path;

use anyhow::Result;
use kbh_engine::query::{Impact, Inquiry};
use kbh_engine::{RecordedBuild, Reporter, kbuild};
use serde::Serialize;

use crate::args::Place;
use crate::config::variant::Variant;
use crate::config::{invocation, project};
use crate::output::terminal::{Terminal, count};
use crate::output::text::{columns, printable, seconds};

/// The answer for one variant. This is also its layout in JSON.
#[derive(Serialize)]
pub(super) struct Answer {
    variant: String,
    /// Nothing is known of a variant that was never built.
    built: bool,
    #[serde(flatten)]
    impact: Option<Impact>,
}

/// Works out the impact of `names`, or if there are none, of what is not committed.
pub(super) fn of(place: &Place, names: &[OsString]) -> Result<Vec<Answer>> {
    let names_object_tree = place.out.as_ref().is_some_and(|out| out.join(kbuild::STATE_FOLDER).is_dir());
    let variants = if !names_object_tree && project::has_variants(&place.project)? {
        invocation::chosen_or_all(place, None)?
    } else {
        invocation::several(place)?
    };
    let is_built =
        Vec::from_iter(variants.iter().map(|variant| RecordedBuild::last(&variant.invocation.out).is_ok()));
    // A name is a mistake only if no variant knows it. Each graph is let go before the next is loaded.
    let mut doubts = Vec::from_iter(names.iter().map(|_| Vec::new()));
    let mut answers = Vec::new();
    for (variant, &built) in variants.iter().zip(&is_built) {
        let mut impact = None;
        // If none is built, this gives the usual error for the first.
        if built || !is_built.contains(&true) {
            let inquiry = Inquiry::open(&variant.invocation.out, place.store.as_deref())?;
            names.iter().zip(&mut doubts).for_each(|(name, doubts)| doubts.push(inquiry.check_known(name)));
            let change = if names.is_empty() { inquiry.uncommitted()? } else { names.to_vec() };
            impact = Some(inquiry.impact(&change)?);
        }
        answers.push(Answer { variant: variant.label().into(), built, impact });
    }
    doubts
        .into_iter()
        .filter(|doubts| doubts.iter().all(Result::is_err))
        .flatten()
        .try_for_each(|doubt| doubt)?;
    // The answers are for the settings of the last builds.
    let time = |path: &Path| path.metadata().and_then(|file| file.modified()).ok();
    let is_older = |variant: &&Variant| {
        let built = time(&variant.invocation.out.join(kbuild::STATE_FOLDER));
        variant.name.is_some() && built.is_some() && built < time(&place.project)
    };
    let older = Vec::from_iter(variants.iter().filter(is_older).map(Variant::label)).join(", ");
    if !older.is_empty() {
        let file = place.project.display();
        Terminal::plain()
            .warning(&format!("{file} has changed since {older} last built, and that is not counted"));
    }
    Ok(answers)
}

pub(super) fn table(out: &mut dyn Write, answers: &[Answer]) -> io::Result<()> {
    let mut rows = vec![["variant", "reached", "compiles", "actions", "time"].map(String::from).to_vec()];
    for Answer { variant, impact, .. } in answers {
        let cells = impact.as_ref().map_or_else(|| vec!["unknown".into()], cells);
        rows.push([variant].into_iter().chain(&cells).map(|cell| printable(cell)).collect());
    }
    write!(out, "{}", columns(&rows))?;
    let reached = Vec::from_iter(
        answers.iter().filter_map(|answer| answer.impact.as_ref().filter(|impact| impact.reached)),
    );
    let actions: usize = reached.iter().map(|impact| impact.actions).sum();
    let time = seconds(reached.iter().map(|impact| impact.milliseconds).sum());
    let (variants, actions) = (count(answers.len(), "variant"), count(actions, "action"));
    writeln!(out, "it reaches {} of {variants}, and {actions} that took {time} to execute", reached.len())?;
    match answers.iter().filter(|answer| !answer.built).count() {
        0 => Ok(()),
        unbuilt => writeln!(out, "{} must be built once before kbh can tell", count(unbuilt, "variant")),
    }
}

fn cells(impact: &Impact) -> Vec<String> {
    let symbols = impact.symbols.iter().map(|(symbol, value)| format!("{symbol}={value}"));
    let remarks = Vec::from_iter(symbols.chain(impact.replans.then(|| "make plans again".into())));
    vec![
        if impact.reached { "yes" } else { "no" }.into(),
        impact.compiles.to_string(),
        impact.actions.to_string(),
        seconds(impact.milliseconds),
        remarks.join(", "),
    ]
}
