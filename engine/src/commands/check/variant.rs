//! Takes one variant through a series, and compares each commit's build with the last one that succeeded.

use bstr::ByteSlice;
use kbh_rules::command::Kind;
use kbh_rules::warnings::{self, Warning};
use kbh_store::Store;
use rustc_hash::FxHashSet;

use crate::commands::check::attempt::{Builder, Built};
use crate::commands::check::coverage::{self, Coverage};
use crate::commands::check::outputs;
use crate::commands::check::report::{Build, Message};
use crate::commands::check::series::Step;
use crate::model::error::{Error, Result};
use crate::model::summary::ActionSummary;

/// What one variant has found out about one commit.
pub(super) struct Finding {
    pub(super) build: Build,
    pub(super) coverage: Coverage,
}

/// The last commit that built.
struct Baseline<'a> {
    position: usize,
    built: Built,
    /// Its warnings, and those that the broken commits after it have been blamed for already.
    warnings: Vec<Warning<'a>>,
}

/// Returns a finding for each of `steps`, and hands each build to `announce` as soon as it is known.
pub(super) fn check(
    builder: Builder<'_>,
    name: &str,
    steps: &[Step],
    announce: &dyn Fn(usize, &Build),
) -> Result<Vec<Finding>> {
    match go_through(builder, name, steps, announce) {
        // Only a plan makes sure that the store has each record and output.
        Err(Error::Lost) => go_through(Builder { replans: true, ..builder }, name, steps, announce),
        result => result,
    }
}

fn go_through(
    builder: Builder<'_>,
    name: &str,
    steps: &[Step],
    announce: &dyn Fn(usize, &Build),
) -> Result<Vec<Finding>> {
    let (store, mut findings) = (&*builder.session.store, Vec::new());
    let (mut baseline, mut earlier) = (None::<Baseline<'_>>, FxHashSet::default());
    for (position, step) in steps.iter().enumerate() {
        builder.session.check_interrupt()?;
        let mut built = match builder.build(step) {
            // The same settings did for the base, so the fault is the commit's, as when a shadow no longer applies.
            Err(Error::Input(problem)) if position > 0 => Built::refused(&problem),
            result => result?,
        };
        let warnings = Vec::from_iter(
            built.warnings.drain(..).map(|diagnostic| Warning { diagnostic, base: &step.base }),
        );
        let mut build = Build {
            variant: name.into(),
            ok: built.ok,
            errors: built.errors.iter().map(Message::of).collect(),
            warnings: warnings.len(),
            compared_with: baseline.as_ref().map(|baseline| baseline.position),
            vmlinux: built.vmlinux().filter(|_| built.ok).map(|digest| digest.to_string()),
            actions: builder.session.count(&Vec::from_iter(built.actions.iter().map(ActionSummary::public))),
            ..Build::default()
        };
        if let Some(baseline) = &mut baseline {
            let [gone, new] = warnings::compare(&baseline.warnings, &warnings, &step.base);
            build.new_warnings = messages(&new);
            // A build that stops early prints only some of its warnings, and has no outputs to compare.
            if built.ok {
                build.gone_warnings = messages(&gone);
                outputs::compare(store, [&baseline.built, &built], &mut build)?;
            }
            baseline.warnings.extend(new);
        }
        let (before, new_actions) = (&steps[position.saturating_sub(1)].base, built.actions_beyond(&earlier));
        for message in build.errors.iter_mut().chain(&mut build.new_warnings) {
            name_compile(store, message, &new_actions);
        }
        let coverage = coverage::examine(builder, before, step, &built, &new_actions)?;
        earlier = built.ids();
        if built.ok {
            build.tests = builder.test(step, &built)?;
        }
        announce(position, &build);
        findings.push(Finding { build, coverage });
        if built.ok {
            baseline = Some(Baseline { position, built, warnings });
        }
    }
    Ok(findings)
}

/// The assembler knows only the compiler's output. So if one of `actions` is a compile that has printed `message`, and that
/// names no file, it gets the name of the object.
fn name_compile(store: &Store, message: &mut Message, actions: &[&ActionSummary]) {
    if message.file.is_some() {
        return;
    }
    let first_line = message.text.lines().next().unwrap_or_default();
    let mut compiles = actions
        .iter()
        .filter(|action| matches!(action.kind, Kind::Compile | Kind::Assemble | Kind::HostCompile));
    let printer = compiles
        .find(|action| action.load_record(store).is_some_and(|record| record.log.contains(first_line)));
    if let Some(ActionSummary { target, .. }) =
        printer.filter(|action| !first_line.as_bytes().contains_str(&action.target))
    {
        message.message = format!("{target}: {}", message.message);
    }
}

/// The order in which parallel jobs print is chance, so the messages are sorted.
fn messages(warnings: &[Warning<'_>]) -> Vec<Message> {
    let mut all = Vec::from_iter(warnings.iter().map(|warning| Message::of(&warning.diagnostic)));
    all.sort_by(|one, other| {
        (&one.file, one.line, &one.message).cmp(&(&other.file, other.line, &other.message))
    });
    all
}
