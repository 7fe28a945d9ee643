//! `kbh check`: works out the series and the variants, shows the progress, and writes the report in each format.

mod html;
mod junit;
mod table;
mod wording;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::Result;
use indicatif::ProgressBar;
use kbh_engine::check::{self, Build, Report, Series, Watcher};
use kbh_engine::{Invocation, Options, Problem, Reporter, Versioning};

use crate::args::Check;
use crate::config::invocation::{Exports, Inherits, MakeArguments, Policy};
use crate::config::variant::{self, Variant};
use crate::config::{environment, invocation, project, remote};
use crate::output::terminal::{self, Terminal, WARNING, print_error, say_once};
use crate::output::text::printable;
use crate::output::{exit, file};
use crate::session;
use wording::Wording;

pub(crate) fn run(arguments: &Check) -> Result<u8> {
    let (start, limit, place) = (Instant::now(), environment::store_limit()?, &arguments.inputs.trees.place);
    // A bad path is then reported early, and an old report cannot outlive a failed start.
    arguments.junit.iter().chain(&arguments.html).try_for_each(|path| file::write("the report", path, ""))?;
    let (series, for_make) = series_of(arguments)?;
    let all = arguments.all || place.variant.is_empty() && project::has_variants(&place.project)?;
    let exported = if arguments.silent { Exports::Silent } else { Exports::Named };
    let (mut variants, store) = invocation::resolve(
        &arguments.inputs,
        MakeArguments::parse(for_make)?,
        Policy { all, exported, inherits: Inherits::Nothing },
    )?;
    if arguments.objects && variants.iter().any(|variant| !variant.invocation.targets.is_empty()) {
        print_error(format_args!(
            "{WARNING}: --objects compiles the whole kernel in place of the targets that are given"
        ));
    }
    if arguments.test {
        variant::require_tests(&variants, &place.project)?;
    } else {
        variants.iter_mut().for_each(|variant| variant.invocation.tests.clear());
    }
    let named = |variant: Variant| (variant.label().to_owned(), variant.invocation);
    let mut variants = Vec::from_iter(variants.into_iter().map(named));
    for (_, invocation) in
        variants.iter_mut().filter(|(_, invocation)| invocation.versioning == Versioning::Stamp)
    {
        say_once(format_args!(
            "{WARNING}: the commits are not stamped, since no two would give the same binary"
        ));
        invocation.versioning = Versioning::Nothing;
    }

    let options = Options {
        keep_going: arguments.keep_going,
        replan: arguments.replan,
        ..session::options(store, arguments.inputs.jobs)
    };
    let (remote, _) = remote::resolve(&arguments.connection, &arguments.sharing, &place.project)?;
    let session = session::open_with(options, arguments.inputs.sandbox, remote)?;
    let wording = Wording {
        denies_warnings: arguments.deny_warnings,
        denies_untested: arguments.deny_untested,
        is_whole: arguments.verbose,
    };
    let progress = Progress::new(&variants, arguments.silent);
    let report = check::run(&session, &series, &variants, arguments.objects, &progress);
    progress.bar.finish_and_clear();
    session.finish().iter().for_each(|warning| Terminal::plain().warning(warning));
    let report = report?;
    session::keep_below(&session, limit);

    let ok = !report.commits.iter().any(|commit| wording.fails(commit));
    write_reports(arguments, &report, wording, ok)?;
    if !arguments.silent {
        let builds = report.commits.iter().chain([&report.base]).flat_map(|commit| &commit.builds);
        let executed: usize =
            builds.clone().map(|build| build.actions.executed + build.actions.remote_executed).sum();
        let tests = builds.flat_map(|build| &build.tests).filter(|test| !test.cached).count();
        let tests =
            if arguments.test { format!(", {} run", terminal::count(tests, "test")) } else { String::new() };
        let (result, seconds) = (if ok { "passed" } else { "failed" }, start.elapsed().as_secs_f64());
        print_error(format_args!(
            "kbh: {result} in {seconds:.2} s: {}; {executed} executed{tests}",
            wording::summary(&report)
        ));
    }
    Ok(if ok { 0 } else { exit::FAILED })
}

/// Returns the series that the command line names, and the arguments after it that are for make.
fn series_of(arguments: &Check) -> Result<(Series, &[OsString]), Problem> {
    let (given, rest) = (Path::new(&arguments.series), &arguments.for_make[..]);
    let first = if given == "-" { Path::new("/dev/stdin") } else { given };
    let is_path = ["/", "./", "../"]
        .iter()
        .any(|start| first.as_os_str().as_encoded_bytes().starts_with(start.as_bytes()));
    if first.exists() && first != ".." || is_path || check::is_named_as_patch(first) {
        let (more, rest) =
            rest.split_at(rest.iter().take_while(|argument| check::is_patch(argument.as_ref())).count());
        return Ok((
            Series::Patches([first.into()].into_iter().chain(more.iter().map(PathBuf::from)).collect()),
            rest,
        ));
    }
    match arguments.inputs.trees.rev {
        Some(_) => Err(Problem::new(
            "--rev cannot be given with a range",
            "the range has its own base",
            "drop --rev; it names the base for patches",
        )),
        None => Ok((Series::Range(arguments.series.clone()), rest)),
    }
}

fn write_reports(arguments: &Check, report: &Report, wording: Wording, ok: bool) -> Result<()> {
    let whole = Wording { is_whole: true, ..wording };
    arguments
        .junit
        .iter()
        .try_for_each(|path| file::write("the report", path, &junit::document(report, whole)))?;
    arguments.html.iter().try_for_each(|path| file::write("the report", path, &html::page(report, whole)))?;
    let text = if arguments.json {
        let mut value = serde_json::to_value(report)?;
        value["ok"] = ok.into();
        format!("{value}\n")
    } else {
        table::text(report, wording)
    };
    // The exit code is the answer, so it must not change if the reader has closed the pipe.
    let _ = io::stdout().write_all(text.as_bytes());
    Ok(())
}

/// Shows a progress bar, and a line for each build that had work to do.
struct Progress {
    bar: ProgressBar,
    terminals: Vec<Terminal>,
    is_silent: bool,
}

impl Progress {
    fn new(variants: &[(String, Invocation)], is_silent: bool) -> Self {
        let bar = if is_silent { ProgressBar::hidden() } else { terminal::progress_bar() };
        let prefix = |name| if variants.len() > 1 { format!("[{name}] ") } else { String::new() };
        let terminal = |(name, _): &(String, _)| Terminal {
            bar: bar.clone(),
            prefix: prefix(name.clone()),
            ..Terminal::plain()
        };
        Self { terminals: variants.iter().map(terminal).collect(), bar, is_silent }
    }
}

impl Watcher for Progress {
    fn reporter(&self, variant: usize) -> &dyn Reporter {
        &self.terminals[variant]
    }

    fn built(&self, position: usize, count: usize, subject: &str, build: &Build) {
        let has_worked = build.actions.total > build.actions.cached + build.actions.failed
            || build.tests.iter().any(|test| !test.cached);
        if !self.is_silent && has_worked {
            let (variant, verdict) = (&build.variant, wording::verdict(position, build));
            let line = printable(&format!("kbh: {position}/{count} {variant}: {verdict}: {subject}"));
            self.bar.suspend(|| print_error(line));
        }
    }
}
