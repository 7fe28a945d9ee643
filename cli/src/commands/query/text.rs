//! The answers of `kbh query`, for a person to read.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io::{Result, Write};
use std::path::PathBuf;

use kbh_engine::Status;
use kbh_engine::query::{Cause, Comparison, Details, Explanation, Input, Reach, Row};

use crate::output::terminal::count;
use crate::output::text::seconds;

/// How many digits of an id are printed, which is enough to tell actions apart.
const SHORT_ID: usize = 12;

/// How many items of a list of causes are printed. `--json` has them all.
const SHOWN: usize = 10;

pub(super) fn actions(out: &mut dyn Write, rows: &[Row]) -> Result<()> {
    let width = rows.iter().map(|row| row.counter.len()).fold(8, usize::max);
    for Row { id, counter, kind, target, not_stored, .. } in rows {
        let note = not_stored.as_ref().map(|why| format!("  (not stored: {why})")).unwrap_or_default();
        let line = format!("{id:.SHORT_ID$}  {counter:width$}  {:12}  {target}{note}", kind.name());
        writeln!(out, "{}", line.trim_end())?;
    }
    Ok(())
}

pub(super) fn details(out: &mut dyn Write, details: &Details) -> Result<()> {
    let action = &details.action;
    writeln!(out, "{} ({}, {})", action.label(), action.kind.name(), action.counter)?;
    writeln!(out, "key          {}\ntime         {}", action.id, seconds(action.milliseconds.into()))?;
    if let Some(kilobytes) = details.peak_kilobytes {
        writeln!(out, "peak memory  {:.1} MiB", kilobytes as f64 / 1024.0)?;
    }
    writeln!(out, "exit status  {}\ndirectory    {}", details.exit_status, details.folder)?;
    action.not_stored.iter().try_for_each(|why| writeln!(out, "not stored   {why}"))?;
    section(out, "command", details.command.lines().map(str::trim_start))?;
    section(out, "environment", details.environment.iter().map(|(name, value)| format!("{name}={value}")))?;
    section(out, "log", details.log.lines())?;
    let outputs = details.outputs.iter().map(|output| match output.size {
        Some(size) => format!("{} ({size} bytes)", output.path),
        None => format!("{} ({})", output.path, output.kind),
    });
    section(out, "outputs", outputs)?;
    let mut by_tree = BTreeMap::<_, Vec<&Input>>::new();
    for input in details.inputs.iter().filter(|input| input.fact != "folder") {
        by_tree.entry((input.trees.is_empty(), input.trees.join(" over "))).or_default().push(input);
    }
    for ((is_toolchain, trees), inputs) in by_tree {
        let line = |input: &Input| match input.fact {
            "content" => input.path.clone(),
            fact => format!("{} ({fact})", input.path),
        };
        let title = format!("inputs from {}", if is_toolchain { "the toolchain" } else { &trees });
        section(out, &title, inputs.into_iter().map(line))?;
    }
    section(out, "config symbols", details.symbols.iter().map(|(name, value)| format!("{name}={value}")))?;
    section(out, "looked for and absent", &details.absent)?;
    section(out, "other actions of this target", details.others.iter().map(timed))
}

pub(super) fn explanation(
    out: &mut dyn Write,
    Explanation { action, roots, plan, planned, .. }: &Explanation,
) -> Result<()> {
    let verdict = match (action.status, roots.is_empty()) {
        (Status::Cached, true) => {
            "did not run: the store held its result, and nothing is known to have changed for it"
        }
        (Status::Cached, false) => "came from the store, but is not what it was in the build before, because",
        (Status::Failed, _) => "ran, and failed, because",
        _ => "ran because",
    };
    writeln!(out, "{} {verdict}", action.label())?;
    let lines = roots.iter().map(|root| match &root.through[..] {
        [] | [_] => root.text.clone(),
        [first, second, between @ .., last] if between.len() > 1 => {
            format!("{}\n    by way of {first} -> {second} -> ({} more) -> {last}", root.text, between.len())
        }
        chain => format!("{}\n    by way of {}", root.text, chain.join(" -> ")),
    });
    some(out, lines)?;
    changes(out, "make asked for other commands than before, and of its own inputs", plan)?;
    if !planned.is_empty() {
        writeln!(out, "the last build had to start make:")?;
        some(out, planned.iter())?;
    }
    action
        .not_stored
        .iter()
        .try_for_each(|why| writeln!(out, "it will run again, as its result was not stored: {why}"))
}

pub(super) fn reach(out: &mut dyn Write, reach: &Reach) -> Result<()> {
    reach.files.iter().try_for_each(|file| writeln!(out, "{file}"))?;
    reach.actions.iter().try_for_each(|row| writeln!(out, "{}", timed(row)))?;
    let files = if reach.files.is_empty() {
        String::new()
    } else {
        format!("{}, and ", count(reach.files.len(), "file"))
    };
    let replans = if reach.replans { "; make would also plan again" } else { "" };
    let (actions, cost) = (count(reach.actions.len(), "action"), seconds(reach.milliseconds));
    writeln!(out, "{files}{actions} that took {cost} to execute{replans}")
}

pub(super) fn comparison(
    out: &mut dyn Write,
    comparison: &Comparison,
    [first, second]: [&PathBuf; 2],
) -> Result<()> {
    let Comparison { shared, differing, alike, only_first, only_second, plan, partings, .. } = comparison;
    let (first, second) = (first.display(), second.display());
    let (own, other) = (only_first.len(), only_second.len());
    writeln!(
        out,
        "{} shared, {differing} differ, {own} only in {first}, {other} only in {second}",
        count(*shared, "action")
    )?;
    if *alike > 0 {
        writeln!(
            out,
            "for {alike} of those that differ, the command is the same, and so is every path that both looked at; \
             the usual cause is a temporary file's name, which does not keep them from sharing"
        )?;
    }
    changes(out, &format!("from {first} to {second}, of make's own inputs"), plan)?;
    if let Some(parting) = partings.first() {
        writeln!(out, "they first part at {}, where {}", parting.first.label(), parting.text)?;
        writeln!(out, "what keeps them from sharing, most costly first:")?;
    }
    let mut partings = Vec::from_iter(partings);
    partings.sort_by_key(|parting| std::cmp::Reverse(parting.actions));
    let lines = partings.iter().map(|parting| {
        format!(
            "{}\n    {}, from {} on",
            parting.text,
            count(parting.actions, "action"),
            parting.first.label()
        )
    });
    some(out, lines)?;
    for (name, rows) in
        [(first, only_first), (second, only_second)].into_iter().filter(|(_, rows)| !rows.is_empty())
    {
        writeln!(out, "only in {name}:")?;
        some(out, rows.iter().map(timed))?;
    }
    Ok(())
}

fn changes(out: &mut dyn Write, title: &str, causes: &[Cause]) -> Result<()> {
    if !causes.is_empty() {
        writeln!(out, "{title}")?;
    }
    some(out, causes.iter())
}

fn some(out: &mut dyn Write, lines: impl ExactSizeIterator<Item = impl Display>) -> Result<()> {
    let rest = lines.len().saturating_sub(SHOWN);
    lines.take(SHOWN).try_for_each(|line| writeln!(out, "  {line}"))?;
    if rest > 0 { writeln!(out, "  and {rest} more (--json has all)") } else { Ok(()) }
}

fn section(out: &mut dyn Write, title: &str, lines: impl IntoIterator<Item = impl Display>) -> Result<()> {
    let mut lines = lines.into_iter().peekable();
    if lines.peek().is_some() {
        writeln!(out, "\n{title}:")?;
    }
    lines.try_for_each(|line| writeln!(out, "  {line}"))
}

fn timed(row: &Row) -> String {
    let line = format!(
        "{:.SHORT_ID$}  {:>9}  {:12}  {}",
        row.id,
        seconds(row.milliseconds.into()),
        row.kind.name(),
        row.target
    );
    line.trim_end().into()
}
