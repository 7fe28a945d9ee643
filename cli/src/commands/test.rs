//! `kbh test`: builds the variants that have tests, runs those, and reports them in each format.

use std::io::{self, Write};

use anyhow::Result;
use kbh_engine::{Error, Outcome, Problem, Session, TestResult};
use serde::Serialize;
use serde_json::json;

use crate::args::Test;
use crate::commands::build::{self, Job};
use crate::config::variant::{self, Variant};
use crate::output::junit::{self, Case};
use crate::output::terminal::{self, Terminal, count, print_error};
use crate::output::text::{columns, printable};
use crate::output::{exit, file, tests};
use crate::session;

/// What became of one variant. This is also its layout in JSON.
#[derive(Serialize)]
struct Tested {
    name: String,
    built: bool,
    /// Why its tests could not be run, although it was built.
    error: Option<String>,
    tests: Vec<TestResult>,
    #[serde(skip)]
    exit_code: u8,
}

pub(crate) fn run(arguments: &Test) -> Result<u8> {
    // A bad path is then reported early, and an old report cannot outlive a failed start.
    arguments.junit.iter().try_for_each(|path| file::write("the report", path, ""))?;
    let mut job = Job::new(&arguments.build, arguments.build.inputs.trees.place.variant.is_empty())?;
    job.is_quiet = arguments.json;
    choose(arguments, &mut job.variants)?;
    let jobs = session::options(job.store.clone(), arguments.build.inputs.jobs).jobs;
    let mut results = Vec::new();
    // No test starts while a variant still builds, since its time limit is for a machine that has room for it.
    let code = build::build(job, |session, variants, outcomes| {
        let builds = Vec::from_iter(variants.iter().zip(outcomes));
        results = build::side_by_side(&builds, jobs, |(variant, outcome)| {
            test(session, variant, outcome, arguments)
        });
    })?;
    let code = results.iter().map(|tested| tested.exit_code).fold(code, u8::max);
    if let Some(path) = &arguments.junit {
        let suites = results.iter().map(|tested| (&*tested.name, cases(tested)));
        file::write("the report", path, &junit::document("kbh test", suites))?;
    }
    let text = if arguments.json {
        format!("{}\n", json!({ "ok": code == 0, "variants": results }))
    } else {
        table(&results, arguments.build.verbose)
    };
    // The exit code is the answer, so it must not change if the reader has closed the pipe.
    let _ = io::stdout().write_all(text.as_bytes());
    if !arguments.build.silent {
        print_error(closing_line(&results, code));
    }
    Ok(code)
}

/// Keeps the tests that are asked for, and the variants that have one of them.
fn choose(arguments: &Test, variants: &mut Vec<Variant>) -> Result<(), Problem> {
    variant::require_tests(variants, &arguments.build.inputs.trees.place.project)?;
    let matches = |pattern: &glob::Pattern, name: &str| pattern.as_str() == name || pattern.matches(name);
    let all = variants.iter().flat_map(|variant| &variant.invocation.tests);
    let names = std::collections::BTreeSet::from_iter(all.map(|test| test.name.as_str()));
    if let Some(unknown) =
        arguments.only.iter().find(|pattern| !names.iter().any(|name| matches(pattern, name)))
    {
        return Err(Problem::new(
            format_args!("there is no test {unknown}"),
            format_args!("these variants have {}", Vec::from_iter(names).join(", ")),
            "give --only one of those",
        ));
    }
    for Variant { invocation, .. } in variants.iter_mut().filter(|_| !arguments.only.is_empty()) {
        invocation.tests.retain(|test| arguments.only.iter().any(|pattern| matches(pattern, &test.name)));
    }
    let idle = Vec::from_iter(variants.extract_if(.., |variant| variant.invocation.tests.is_empty()));
    let is_named = !arguments.build.inputs.trees.place.variant.is_empty();
    if !idle.is_empty() && (is_named || !arguments.build.silent) {
        let names = Vec::from_iter(idle.iter().map(Variant::label)).join(", ");
        print_error(format_args!("kbh: not built, for want of a test to run: {names}"));
    }
    match variants.iter().find(|variant| !variant.invocation.installation().is_empty()) {
        Some(variant) => Err(Problem::new(
            format_args!("{} has a target that installs", variant.label()),
            "kbh test writes only to object trees",
            "name other targets on the command line",
        )),
        None => Ok(()),
    }
}

fn test(session: &Session, variant: &Variant, outcome: &Outcome, arguments: &Test) -> Tested {
    let name = variant.label().to_owned();
    let terminal = Terminal { prefix: format!("[{name}] "), is_quiet: true, ..Terminal::plain() };
    let mut tested = Tested { name, built: outcome.ok, error: None, tests: Vec::new(), exit_code: 0 };
    if !outcome.ok {
        return tested;
    }
    match variant.invocation.test(session, arguments.rerun, &terminal) {
        Ok(tests) => {
            tested.exit_code = if tests.iter().all(|test| test.ok) { 0 } else { exit::FAILED };
            tested.tests = tests;
        }
        Err(error) => {
            match error {
                Error::Interrupted => terminal.line("kbh: interrupted"),
                _ => terminal.line(format_args!("{}: {error}", terminal::ERROR)),
            }
            (tested.exit_code, tested.error) = (exit::code_of(&error), Some(error.to_string()));
        }
    }
    tested
}

impl Tested {
    /// Says why none of its tests has run, if so.
    fn obstacle(&self) -> Option<&'static str> {
        if self.built { self.error.as_ref().map(|_| "COULD NOT RUN") } else { Some("DOES NOT BUILD") }
    }
}

/// Gives the logs of the failed tests, or of all, and then a table, which so stays in sight.
fn table(results: &[Tested], is_verbose: bool) -> String {
    let (mut text, mut rows) =
        (String::new(), vec![["variant", "test", "result"].map(String::from).to_vec()]);
    for tested in results {
        let variant = printable(&tested.name);
        rows.extend(tested.obstacle().map(|obstacle| vec![variant.clone(), String::new(), obstacle.into()]));
        for test in &tested.tests {
            let (name, verdict) = (printable(&test.name), printable(&tests::verdict(test)));
            if !test.ok || is_verbose {
                text += &format!("{variant}: test {name}: {verdict}\n");
                text.extend(tests::log(test, is_verbose).iter().map(|line| format!("    {line}\n")));
                text.push('\n');
            }
            rows.push(vec![variant.clone(), name, verdict]);
        }
    }
    text + &columns(&rows)
}

fn cases(tested: &Tested) -> Vec<Case> {
    let obstacle = tested.obstacle().map(|obstacle| Case {
        name: "the build".into(),
        failure: Some("error"),
        verdict: obstacle.into(),
        details: tested.error.iter().flat_map(|error| error.lines()).map(Into::into).collect(),
    });
    obstacle.into_iter().chain(tested.tests.iter().map(|test| tests::case(test.name.clone(), test))).collect()
}

fn closing_line(results: &[Tested], code: u8) -> String {
    let all = Vec::from_iter(results.iter().flat_map(|tested| &tested.tests));
    let cached = all.iter().filter(|test| test.cached).count();
    let failed = all.iter().filter(|test| !test.ok).count();
    let result = if code == 0 { "passed" } else { "failed" };
    format!(
        "kbh: {result}: {}, {} run, {cached} cached, {failed} failed",
        count(all.len(), "test"),
        all.len() - cached
    )
}
