//! `kbh build`, which runs the variants under one session and says how they went, and `kbh clean`.

use std::collections::HashMap;
use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use anyhow::Result;
use indicatif::ProgressBar;
use kbh_engine::{Counts, Error, Installation, Options, Outcome, Problem, Reporter, Session, Throttle};
use serde_json::json;

use crate::args::{Build, Place};
use crate::commands::install;
use crate::config::invocation::{Exports, MakeArguments, Policy};
use crate::config::variant::Variant;
use crate::config::{environment, invocation, remote};
use crate::output::terminal::{self, Shorten, Terminal, print_error};
use crate::output::{exit, file, traffic};
use crate::session;

/// Returns the exit code. With several variants, that is the highest of theirs.
pub(crate) fn run(arguments: &Build) -> Result<u8> {
    Job::new(arguments, arguments.all)?.run(&install::own_arguments())
}

/// The builds that one command line asks for, with everything worked out.
pub(crate) struct Job<'a> {
    pub(crate) arguments: &'a Build,
    pub(crate) variants: Vec<Variant>,
    pub(crate) store: PathBuf,
    pub(crate) throttle: Throttle,
    /// make's standard output is dropped, since that stream is for the command's own answer.
    pub(crate) is_quiet: bool,
}

impl<'a> Job<'a> {
    /// With `all`, every variant of `kbh.toml` is meant.
    pub(crate) fn new(arguments: &'a Build, all: bool) -> Result<Self> {
        // The summary is written at once. A bad path is then reported early, and an old summary cannot outlive
        // a failed start.
        write_summary(arguments, &summary(&[Outcome::default()], Counts::default()))?;
        let exported =
            if arguments.silent || install::is_first_step() { Exports::Silent } else { Exports::Named };
        let policy = Policy { all, exported, ..Policy::default() };
        let (mut variants, store) =
            invocation::resolve(&arguments.inputs, MakeArguments::parse(&arguments.for_make)?, policy)?;
        variants.iter_mut().for_each(|variant| variant.invocation.mode.is_silent = arguments.silent);
        Ok(Self { arguments, variants, store, throttle: Throttle::default(), is_quiet: false })
    }

    /// Builds, installs what the targets install, and returns the exit code. `command` are the arguments with
    /// which another kbh would do this job.
    pub(crate) fn run(self, command: &[OsString]) -> Result<u8> {
        let installations: Vec<_> =
            self.variants.iter().map(|variant| variant.invocation.installation()).collect();
        if self.variants[0].invocation.mode.keeps_nothing || installations.iter().all(Installation::is_empty)
        {
            return build(self, |_, _, _| {});
        }
        install::in_two_steps(&self.variants[0].invocation.out.clone(), &installations, command, || {
            build(self, |_, _, _| {})
        })
    }
}

pub(crate) fn clean(place: &Place) -> Result<()> {
    let store = environment::store(place.store.as_deref()).ok();
    for Variant { invocation, .. } in invocation::several(place)? {
        let count = kbh_engine::clean_with(&invocation.out, store.as_deref(), &Terminal::plain())?;
        print_error(format_args!(
            "kbh: removed {count} files and directories from {}",
            invocation.out.display()
        ));
    }
    Ok(())
}

/// Builds, and calls `afterwards` while the session is still open. Returns the exit code of the builds.
pub(crate) fn build(
    Job { arguments, variants, store, throttle, is_quiet }: Job<'_>,
    afterwards: impl FnOnce(&Session, &[Variant], &[Outcome]),
) -> Result<u8> {
    let mode = &variants[0].invocation.mode;
    let (start, limit) = (Instant::now(), environment::store_limit()?);
    let options = session::options(store, arguments.inputs.jobs);
    let jobs = options.jobs;
    let (remote, traffic) =
        remote::resolve(&arguments.connection, &arguments.sharing, &arguments.inputs.trees.place.project)?;
    let session = session::open_with(
        Options { keep_going: arguments.keep_going, replan: arguments.replan, ..options },
        arguments.inputs.sandbox,
        remote,
    )?;
    session.obey(throttle);
    let outcomes = build_all(&session, &variants, jobs, arguments.verbose, is_quiet);
    afterwards(&session, &variants, &outcomes);
    session.finish().iter().for_each(|warning| Terminal::plain().warning(warning));
    if outcomes.iter().all(|outcome| outcome.error.is_none()) {
        session::keep_below(&session, limit);
    }
    let count = |outcomes: &[Outcome]| session.count(outcomes.iter().flat_map(|outcome| &outcome.actions));
    let mut total = summary(&outcomes, count(&outcomes));
    if let Some(traffic) = &traffic {
        total["remote"] = json!(**traffic);
        total["remote"]["lost_uploads"] = json!(session.lost_uploads());
    }
    if variants[0].name.is_some() {
        let shared = shared(&outcomes);
        print_table(&variants, &outcomes, &shared);
        let rows = variants.iter().zip(&outcomes).zip(shared).map(|((variant, outcome), shared)| {
            let outcome = std::slice::from_ref(outcome);
            let mut row = summary(outcome, count(outcome));
            row["name"] = json!(variant.name);
            row["shared"] = json!(shared);
            row
        });
        total["variants"] = rows.collect();
    }
    write_summary(arguments, &total)?;
    if !mode.is_silent && !mode.keeps_nothing && outcomes.iter().any(|outcome| outcome.error.is_none()) {
        if let Some(traffic) = traffic.filter(|traffic| traffic::is_any(traffic)) {
            let lost = match session.lost_uploads() {
                0 => String::new(),
                lost => {
                    format!(", {} lost (`kbh store push` sends them again)", terminal::count(lost, "upload"))
                }
            };
            print_error(format_args!("kbh: servers: {}{lost}", traffic::describe(&traffic)));
        }
        print_closing_line(&outcomes, count(&outcomes), start);
    }
    let code = |outcome: &Outcome| {
        outcome.error.as_ref().map_or(if outcome.ok { 0 } else { exit::FAILED }, exit::code_of)
    };
    Ok(outcomes.iter().map(code).max().unwrap_or(0))
}

fn build_all(
    session: &Session,
    variants: &[Variant],
    jobs: usize,
    verbose: bool,
    is_quiet: bool,
) -> Vec<Outcome> {
    let (is_many, mode) = (variants.len() > 1, &variants[0].invocation.mode);
    // A directory that appeared in a source tree in mid-build would count as a change to it.
    for variant in variants.iter().filter(|_| is_many) {
        let _ = std::fs::create_dir_all(&variant.invocation.out);
    }
    let bar = if mode.is_silent { ProgressBar::hidden() } else { terminal::progress_bar() };
    let outcomes = side_by_side(variants, jobs, |variant| {
        let prefix =
            variant.name.as_ref().filter(|_| is_many).map(|name| format!("[{name}] ")).unwrap_or_default();
        let shorten: Option<Shorten> = match verbose {
            true => Some(|whole| whole),
            false => (variant.is_verbose() && !mode.is_silent).then_some(kbh_engine::unwrapped),
        };
        let terminal = Terminal { bar: bar.clone(), prefix, verbose: shorten, explains: verbose, is_quiet };
        let outcome = variant.invocation.build(session, &terminal);
        match &outcome.error {
            Some(Error::Interrupted) => terminal.line("kbh: interrupted"),
            Some(error) => terminal.line(format_args!("{}: {error}", terminal::ERROR)),
            None => {}
        }
        outcome
    });
    bar.finish_and_clear();
    outcomes
}

/// Does the `work` for each of `items` on enough threads to fill `jobs` job slots, and returns the results in order.
pub(crate) fn side_by_side<T: Sync, R: Send + Sync>(
    items: &[T],
    jobs: usize,
    work: impl Fn(&T) -> R + Sync,
) -> Vec<R> {
    let (next, results) = (AtomicUsize::new(0), Vec::from_iter(items.iter().map(|_| OnceLock::new())));
    let worker = || {
        while let Some((item, result)) = items.iter().zip(&results).nth(next.fetch_add(1, Relaxed)) {
            result.get_or_init(|| work(item));
        }
    };
    // There is one more thread than there are job slots, because a variant that waits for another's action
    // holds no slot.
    std::thread::scope(|threads| {
        // This thread works too, so any number of others will do.
        (1..items.len().min(jobs + 1))
            .for_each(|_| drop(std::thread::Builder::new().spawn_scoped(threads, worker)));
        worker();
    });
    results.into_iter().filter_map(OnceLock::into_inner).collect()
}

fn summary(outcomes: &[Outcome], counts: Counts) -> serde_json::Value {
    json!({
        "ok": outcomes.iter().all(|outcome| outcome.ok),
        "planned": outcomes.iter().any(|outcome| outcome.planned),
        "actions": counts,
    })
}

fn write_summary(arguments: &Build, summary: &serde_json::Value) -> Result<(), Problem> {
    let Some(path) = &arguments.summary else { return Ok(()) };
    file::write("the summary", path, &format!("{summary}\n"))
}

/// Counts, for each variant, the actions that another variant has too.
fn shared(outcomes: &[Outcome]) -> Vec<usize> {
    let mut users = HashMap::<_, usize>::new();
    outcomes
        .iter()
        .flat_map(|outcome| &outcome.actions)
        .for_each(|action| *users.entry(action.id).or_default() += 1);
    outcomes
        .iter()
        .map(|outcome| outcome.actions.iter().filter(|action| users[&action.id] > 1).count())
        .collect()
}

fn print_table(variants: &[Variant], outcomes: &[Outcome], shared: &[usize]) {
    let names: Vec<_> = variants.iter().map(|variant| variant.name.as_deref().unwrap_or_default()).collect();
    let width = names.iter().chain(&["variant"]).map(|name| name.chars().count()).max().unwrap_or(0);
    print_error(format_args!("{:width$}  result  actions  executed  cached  shared", "variant"));
    for ((name, outcome), shared) in names.iter().zip(outcomes).zip(shared) {
        let Counts { total, executed, cached, .. } = Counts::of(&outcome.actions);
        let (result, percent) = (if outcome.ok { "ok" } else { "failed" }, 100 * shared / total.max(1));
        print_error(format_args!(
            "{name:width$}  {result:6}  {total:7}  {executed:8}  {cached:6}  {shared:6} ({percent}%)"
        ));
    }
}

fn print_closing_line(outcomes: &[Outcome], counts: Counts, start: Instant) {
    let Counts { total, executed, cached, remote_cached, remote_executed, failed } = counts;
    let result = if outcomes.iter().all(|outcome| outcome.ok) { "done" } else { "failed" };
    let actions = outcomes.iter().flat_map(|outcome| &outcome.actions);
    let not_stored = actions.filter(|action| action.not_stored.is_some()).count();
    let rest = [
        (remote_cached, "from the shared cache"),
        (remote_executed, "executed on the cluster"),
        (failed, "failed"),
        (not_stored, "not stored (`kbh query actions` says why)"),
    ];
    let rest: String = rest
        .iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, what)| format!(", {count} {what}"))
        .collect();
    let seconds = start.elapsed().as_secs_f64();
    print_error(format_args!(
        "kbh: {result} in {seconds:.2} s: {total} actions, {executed} executed, {cached} cached{rest}"
    ));
}
