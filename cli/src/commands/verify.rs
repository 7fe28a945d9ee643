//! `kbh verify`, of an object tree or of a release.

use std::io::{self, Write};
use std::path::Path;

use anyhow::Result;
use kbh_engine::release::{Attestation, Change, Report, Taken};
use kbh_engine::{Finding, Verdict};
use serde_json::json;

use crate::args::Verify;
use crate::config::invocation::{Exports, MakeArguments, Policy};
use crate::config::{invocation, keys};
use crate::output::exit;
use crate::output::terminal::{Terminal, count};
use crate::session;

/// How many differences of each kind are printed as text. The JSON has them all.
const SHOWN: usize = 20;

pub(crate) fn run(arguments: &Verify) -> Result<u8> {
    let terminal = Terminal::quiet();
    let answer = match &arguments.release {
        Some(directory) => of_release(arguments, directory, &terminal).map(Some),
        None => of_tree(arguments, &terminal),
    };
    terminal.bar.finish_and_clear();
    let Some((identical, mut answer, lines)) = answer? else { return Ok(exit::FAILED) };
    answer["identical"] = json!(identical);
    let text = if arguments.json { answer.to_string() } else { lines.join("\n") };
    // The exit code is the answer, so it must not change if the reader has closed the pipe.
    let _ = writeln!(io::stdout(), "{text}");
    Ok(if identical { 0 } else { exit::FAILED })
}

/// Whether all is the same, with the details as JSON and as lines.
type Answer = (bool, serde_json::Value, Vec<String>);

fn of_tree(arguments: &Verify, terminal: &Terminal) -> Result<Option<Answer>> {
    let place = &arguments.inputs.trees.place;
    let out = invocation::single(place, None)?.out;
    let store = invocation::last_store(place, &out)?;
    let session = session::open(session::options(store, arguments.inputs.jobs), arguments.inputs.sandbox)?;
    let Some(verdict) = session.verify(&out, arguments.sample.map(usize::from), terminal)? else {
        return Ok(None);
    };
    let Verdict { checked, differences, edited, evicted, .. } = &verdict;
    let identical = differences.is_empty() && edited.is_empty();
    let mut lines: Vec<_> = differences.iter().map(describe).collect();
    lines.extend(
        edited.iter().take(SHOWN).map(|file| format!("{file} has been changed or removed since the build")),
    );
    lines.push(match identical {
        true => format!("identical: {} ran again, and gave the same", count(checked, "action")),
        false => format!(
            "different: of {checked} actions that ran again, {} differ; {} files were edited; {evicted} results and graphs are evicted",
            differences.iter().filter(|finding| finding.action.is_some()).count(),
            edited.len()
        ),
    });
    Ok(Some((identical, json!(verdict), lines)))
}

fn describe(finding: &Finding) -> String {
    let mut text = match &finding.action {
        Some(action) => format!("{action} differs"),
        None => "a script that starts make, or an action whose record is gone, differs".into(),
    };
    let file =
        finding.file.as_deref().unwrap_or("none: its exit status differs, or what it printed for make");
    let rows = [
        ("file", Some(file.to_owned())),
        ("member", finding.member.clone()),
        ("section", Some(finding.sections.join(" ")).filter(|names| !names.is_empty())),
        ("byte", finding.offset.map(|offset| offset.to_string())),
        ("cause", Some(finding.cause.unwrap_or("not known").to_owned())),
        ("help", finding.help.map(|help| format!("it {help}"))),
    ];
    text.extend(rows.into_iter().filter_map(|(name, value)| Some(format!("\n  {name:8} {}", value?))));
    text
}

fn of_release(arguments: &Verify, directory: &Path, terminal: &Terminal) -> Result<Answer> {
    let typed =
        MakeArguments { targets: Vec::new(), variables: invocation::only_variables(&arguments.for_make)? };
    let (inputs, scratch) = (&arguments.inputs, tempfile::tempdir()?);
    let (place, policy) = (&inputs.trees.place, Policy { exported: Exports::Unread, ..Policy::default() });
    let mut own = invocation::only(invocation::resolve(inputs, typed, policy)?.0)?;
    own.out = place.out.clone().unwrap_or_else(|| scratch.path().join("out"));
    let store = place.store.clone().unwrap_or_else(|| scratch.path().join("store"));
    let mut attestation = Attestation::default();
    attestation.commit = own.commit();
    for key in &arguments.trusted_key {
        attestation.trusted.extend(keys::public(key, Path::new(""))?);
    }
    let session = session::open(session::options(store, inputs.jobs), inputs.sandbox)?;
    let report = own.verify_release(&session, directory, &attestation, terminal)?;
    let Report { damaged, unchecked, built, inputs, symbols, outputs, irreproducible, .. } = &report;
    if damaged.is_empty() && !arguments.json {
        terminal.line(describe_taken(&report, &attestation, directory));
    }
    let mut lines = Vec::new();
    let lists = [
        ("release", damaged),
        ("unchecked", unchecked),
        ("input", inputs),
        ("symbol", symbols),
        ("output", outputs),
    ];
    for (kind, changes) in lists {
        lines.extend(
            changes.iter().take(SHOWN).map(|Change { name, text, .. }| format!("{kind}: {name} {text}")),
        );
        lines.extend(
            (changes.len() > SHOWN)
                .then(|| format!("{kind}: and {} more, which --json lists", changes.len() - SHOWN)),
        );
    }
    let causes = irreproducible.iter().filter(|_| !outputs.is_empty()).take(SHOWN);
    lines.extend(causes.map(|draw| format!("cause: {}", draw.replace(char::is_control, "?"))));
    lines.push(if report.is_identical() {
        "identical".into()
    } else if !damaged.is_empty() {
        "different: the release is damaged".into()
    } else if !unchecked.is_empty() && inputs.is_empty() && outputs.is_empty() {
        "different: the release holds something that was not checked".into()
    } else if !built {
        "different: the rebuild failed".into()
    } else if outputs.is_empty() {
        "different: the outputs are the same, but not all of the inputs".into()
    } else if inputs.is_empty() && irreproducible.is_empty() {
        "different: the inputs are the same; build with -o DIR, and `kbh verify -o DIR` names the action"
            .into()
    } else {
        format!("different: {} and {}", count(inputs.len(), "input"), count(outputs.len(), "output"))
    });
    Ok((report.is_identical(), json!(report), lines))
}

/// Lists all that the answer takes the release's word for.
fn describe_taken(report: &Report, attestation: &Attestation, directory: &Path) -> String {
    let Taken {
        targets,
        variables,
        install_variables,
        config,
        toolchains,
        source_date_epoch,
        commit,
        builder,
        ..
    } = &report.taken;
    // The symbols whose values are text may name files and options, so they are shown.
    let with_text = config.iter().filter(|line| line.ends_with('"') && !line.ends_with("=\"\""));
    let summary = format!("{}, with {}", directory.join(".config").display(), count(config.len(), "value"));
    let unchecked_commit = if attestation.commit.is_none() {
        " (your tree is no checkout, so only its files were compared)"
    } else {
        ""
    };
    let untrusted_key =
        if attestation.trusted.is_empty() { " (require a key with --trusted-key)" } else { "" };
    let rows: [(_, Vec<String>); 9] = [
        ("target", targets.clone()),
        ("variable", [&variables[..], install_variables].concat()),
        ("config", [summary].into_iter().chain(with_text.cloned()).collect()),
        ("toolchain", toolchains.clone()),
        ("epoch", source_date_epoch.iter().cloned().collect()),
        ("commit", commit.iter().map(|commit| format!("{commit}{unchecked_commit}")).collect()),
        ("builder", vec![builder.clone()]),
        ("signed by", report.signers.iter().map(|key| format!("{key}{untrusted_key}")).collect()),
        ("ignored", report.ignored.clone()),
    ];
    let lines = rows
        .iter()
        .flat_map(|(name, values)| values.iter().map(move |value| format!("\n  {name:10} {value}")));
    format!("kbh: taken from the release:{}", String::from_iter(lines))
}
