//! One try of a build: through the passes that its targets need, to an object tree and its ledger.

use std::collections::BTreeSet;

use bstr::{BString, ByteSlice};
use kbh_rules::{Problem, goals};
use kbh_sandbox::Stream;
use kbh_store::Digest;

use crate::build::deliver::{self, Extent};
use crate::build::passes::{Delivery, PassSpec, Passes, Role};
use crate::build::trial::{self, Retry};
use crate::build::{Build, built, clean, command_view, configure, debug_view, headers, package, seed};
use crate::machine;
use crate::model::error::{self, Error, MakeOutcome, Result};
use crate::model::fact::Tree;
use crate::model::path::{self, OBJECTS, ViewPath};
use crate::model::randomness::Randomness;
use crate::model::report::{Action, Reporter, Status};
use crate::model::summary::ActionSummary;
use crate::objtree::ledger::{BuildEntry, Ledger};
use crate::pass::{self, PassResult, Purpose};
use crate::settings::spec::BuildSpec;

/// How a build ended.
#[derive(Debug, Default)]
pub struct Outcome {
    pub ok: bool,
    /// make was started, in at least one pass.
    pub planned: bool,
    pub actions: Vec<Action>,
    /// What kept the build from starting or finishing, other than a command that failed.
    pub error: Option<Error>,
}

fn are_all(spec: &BuildSpec, purpose: goals::Purpose) -> bool {
    !spec.targets.is_empty() && spec.targets.iter().all(|target| goals::purpose(target) == purpose)
}

pub(super) fn cleans_as_make(spec: &BuildSpec) -> bool {
    spec.mode.as_make && !spec.mode.keeps_nothing && are_all(spec, goals::Purpose::Clean)
}

/// How far a build came.
#[derive(Default)]
pub(crate) struct Progress {
    pub(crate) passes: Vec<PassResult>,
    config: Option<Digest>,
    /// The graph of the pass that made a whole kernel, if one did.
    kernel: Option<Digest>,
    /// That kernel was made by an earlier pass, for the user's targets to work on.
    is_kernel_below: bool,
    /// The object tree is to hold nothing but what this build makes.
    is_whole: bool,
    /// A command failed that is no pass.
    has_failed: bool,
    /// The last pass ran with the wrong files, and counts as failed.
    retry: Option<Retry>,
}

impl Progress {
    /// Runs a pass, and delivers its result unless that calls for another try.
    fn make(
        &mut self,
        build: &Build<'_>,
        arguments: &[BString],
        seed: &Tree,
        delivery: Delivery,
    ) -> Result<PassResult> {
        let mut result = pass::run(build.actions(), Purpose::Build, arguments, seed, |result| {
            build.session().check_interrupt()?;
            self.retry = build.spec().is_on_trial.then(|| trial::review(build, seed, result)).flatten();
            if self.retry.is_none() { deliver_pass(build, arguments, result, delivery) } else { Ok(()) }
        })?;
        result.ok &= self.retry.is_none();
        Ok(result)
    }

    /// Keeps the `result` of the pass that made the user's targets, and notes whether that is a whole kernel.
    fn finish(
        &mut self,
        build: &Build<'_>,
        passes: &Passes,
        config: &[u8],
        result: PassResult,
    ) -> Result<()> {
        let spec = build.spec();
        let has = |name: &[u8]| result.tree.contains_key(&path::absolute(OBJECTS, name)[..]);
        if result.ok && spec.external.is_none() {
            headers::add_to_installed(build, &result.tree)?;
            let has_modules =
                has(goals::MODULE_LIST.as_bytes()) || !config.contains_str("\nCONFIG_MODULES=y");
            let is_kernel = passes.is_whole || has(b"vmlinux") && has_modules && passes.modules.is_empty();
            if is_kernel && passes.list.len() == 1 {
                self.kernel = Some(result.graph);
            }
        }
        let missing =
            passes.modules.iter().find(|module| result.ok && !has(module) && !spec.mode.keeps_nothing);
        self.passes.push(result);
        missing.map_or(Ok(()), |module| Err(not_a_module(module).into()))
    }
}

/// Runs the build, and adds it to the object tree's ledger unless it must be tried again.
pub(super) fn run_and_note(build: &Build<'_>, outcome: &mut Outcome) -> Result<Option<Retry>> {
    let (spec, had_config) = (build.spec(), build.spec().has_config());
    let mut progress = Progress::default();
    let read_ledger = || {
        build.out().files.digests.load();
        let ledger = Ledger::find(spec.root()).map(Option::unwrap_or_default);
        ledger.inspect(|ledger| build.reporter().expect(ledger.actions.len()))
    };
    let (ledger, result) = machine::beside(read_ledger, || run(build, &mut progress))?;
    let Progress { mut passes, config, kernel, is_kernel_below, is_whole, has_failed, retry } = progress;
    outcome.planned |= passes.iter().any(|result| result.planned.is_some());
    if retry.is_some() {
        return result.map(|()| retry);
    }
    let of_passes = passes.iter_mut().map(|result| std::mem::take(&mut result.actions));
    let actions = of_passes.reduce(|mut all, more| {
        all.extend(more);
        all
    });
    let actions = build.actions().summarize(actions.unwrap_or_default());
    build.session().servers.note_served(&actions);
    warn_of_constants(build, &actions);
    outcome.actions = actions.iter().map(ActionSummary::public).collect();
    result?;
    outcome.ok = !has_failed && passes.iter().all(|result| result.ok);
    if outcome.ok && spec.is_on_trial && !spec.mode.keeps_nothing && !cleans_as_make(spec) {
        trial::note_needed_files(build, kernel.is_some())?;
    }

    let (graph, is_partly_noted) =
        (passes.last().map(|result| result.graph), !spec.last_variables.is_empty());
    let earlier_graphs = passes.iter().rev().skip(1).map(|result| result.graph).collect();
    let make_runs = || passes.iter().filter_map(|result| result.planned.as_ref());
    let (ledger, mut saved_invocation) = (ledger?, spec.saved_invocation.clone());
    saved_invocation.found = spec.next_found.lock().clone().unwrap_or_else(|| spec.found.clone());
    if let Some(before) = ledger.last.as_ref().filter(|_| spec.mode.as_make && spec.external.is_some()) {
        // A module's variables are no business of the next command that goes on from this kernel.
        saved_invocation = saved_invocation.with_variables_of(&before.saved_invocation);
    }
    let last = BuildEntry {
        saved_invocation,
        ok: outcome.ok,
        graph,
        earlier_graphs,
        config,
        is_partly_noted,
        plannings: make_runs().map(|run| run.why.clone()).collect(),
        unstored_graphs: make_runs().filter_map(|run| run.unstored_graph.clone()).collect(),
    };
    let kernel = kernel.map(|graph| BuildEntry { ok: true, graph: Some(graph), ..last.clone() }).map(|run| {
        match is_kernel_below {
            true => BuildEntry {
                saved_invocation: spec.saved_invocation.of_kernel_below(),
                is_partly_noted: false,
                ..run
            },
            false => run,
        }
    });
    if !spec.mode.keeps_nothing {
        let (noted, viewed) = rayon::join(
            || ledger.then(last, kernel, actions, is_whole && outcome.ok).save(spec.root()),
            || debug_view::update(spec).and_then(|()| command_view::update(build.out())),
        );
        noted.and(viewed)?;
    }
    if outcome.ok {
        return Ok(None);
    }
    let lacks_config = |result: &PassResult| result.make_printed(".config] Error");
    match cause_of_failure(build, &passes) {
        Some(cause) => Err(cause),
        None if !had_config && passes.iter().any(lacks_config) => {
            Err(error::no_config(spec.root(), spec.mode.as_make))
        }
        None => Ok(None),
    }
}

/// Returns the error that explains a failed build better than make's output does, if one is known. Advice that is no
/// error is printed.
pub(crate) fn cause_of_failure(build: &Build<'_>, passes: &[PassResult]) -> Option<Error> {
    if let Some(problem) = build.actions().take_advice() {
        build.reporter().output(Stream::Stderr, format!("error: {problem}\n").as_bytes());
    }
    let refusal = |result: &PassResult| {
        build.spec().sources().refusal(&result.planned.as_ref()?.log.text(Stream::Stderr))
    };
    build.actions().take_likely_cause().or_else(|| passes.iter().find_map(refusal).map(Error::Input))
}

/// Warns if the compiler has drawn random numbers for some of `actions` that are new to this store.
fn warn_of_constants(build: &Build<'_>, actions: &[ActionSummary]) {
    let is_new = |action: &&ActionSummary| action.status == Status::Executed || action.is_remote;
    let drawn = actions.iter().filter(|action| action.lasting_randomness() == Some(Randomness::Constants));
    let labels = BTreeSet::from_iter(drawn.filter(is_new).map(ActionSummary::label));
    let Some(first) = labels.first() else { return };
    let others = match labels.len() - 1 {
        0 => String::new(),
        count => format!(", like {count} more that a release would name,"),
    };
    build.reporter().warning(&format!("{first}{others} {}", Randomness::Constants.advice()));
}

/// Runs the passes, and stops at the first that fails. If the store loses a file that is in use, it starts
/// over, so that the file is made again.
pub(crate) fn run(build: &Build<'_>, progress: &mut Progress) -> Result<()> {
    const RETRIES: usize = 3;
    for _ in 0..RETRIES {
        match attempt(build, progress) {
            Err(Error::Lost) => build.executor().start_over(),
            result => return result,
        }
        *progress = Progress::default();
    }
    attempt(build, progress)
}

fn attempt(build: &Build<'_>, progress: &mut Progress) -> Result<()> {
    let spec = build.spec();
    if cleans_as_make(spec) {
        return clean::as_make_would(build).map(|result| progress.passes.push(result));
    }
    // Under `make -s`, Kconfig and its scripts print nothing at all.
    let (is_question, is_silent) = (goals::is_question(&spec.targets), spec.mode.is_silent);
    if is_question || is_silent {
        build.reporter().hold_stdout();
    }
    let MakeOutcome::Succeeded(config) = configure::resolve(build, &mut progress.passes)? else {
        return Ok(());
    };
    let mut tree = seed::with_config(build, config.as_deref())?;
    progress.config = config.as_deref().map(Digest::of);
    let config = config.unwrap_or_default();
    progress.retry = spec.version.corrected_for(&config, &spec.variables)?.map(Retry::Version);
    if progress.retry.is_some() {
        return Ok(());
    }
    let passes = Passes::new(spec, &config);
    progress.is_whole = passes.is_whole;
    let has_answer = is_question || spec.mode.as_make && spec.mode.keeps_nothing;
    let may_take_last_kernel = spec.mode.as_make
        && build.actions().policy().takes_shortcuts
        && spec.targets.iter().all(|target| goals::works_on_kernel(target) && !goals::is_package(target));
    for PassSpec { role, arguments, additions, delivery } in &passes.list {
        if *role == Role::Kernel
            && may_take_last_kernel
            && built::add_if_unchanged(build, progress.config, &mut tree)
        {
            continue;
        }
        let is_unheard = is_silent && are_all(spec, goals::Purpose::Configure);
        if !(is_unheard || matches!(role, Role::Kernel | Role::Preparation)) {
            build.reporter().release_stdout();
        }
        additions.iter().try_for_each(|&addition| seed::add(build, addition, &mut tree))?;
        if *role == Role::Package {
            match package::run(build, arguments, &tree)? {
                MakeOutcome::Succeeded(tree) => {
                    deliver::deliver(build, &tree, &Extent::part(arguments, Vec::new()))?
                }
                MakeOutcome::Failed => progress.has_failed = true,
            }
            break;
        }
        if has_answer {
            // A try with the wrong files may give another answer.
            build.reporter().hold_stdout();
        }
        let mut result = progress.make(build, arguments, &tree, *delivery)?;
        if has_answer && *role == Role::Targets && progress.retry.is_none() {
            let answer = build.reporter().release_stdout();
            build.reporter().output(Stream::Stdout, &answer);
        }
        if *role == Role::Targets || !result.ok {
            return progress.finish(build, &passes, &config, result);
        } else if *role == Role::Kernel {
            (progress.kernel, progress.is_kernel_below) = (Some(result.graph), true);
        }
        tree = std::mem::take(&mut result.tree);
        progress.passes.push(result);
    }
    Ok(())
}

/// Runs a pass, and puts its result in the object tree.
pub(crate) fn make(
    build: &Build<'_>,
    arguments: &[BString],
    seed: &Tree,
    delivery: Delivery,
) -> Result<PassResult> {
    Progress::default().make(build, arguments, seed, delivery)
}

fn deliver_pass(
    build: &Build<'_>,
    arguments: &[BString],
    result: &PassResult<()>,
    delivery: Delivery,
) -> Result<()> {
    let spec = build.spec();
    if !build.actions().policy().keeps_results || spec.mode.keeps_nothing || delivery == Delivery::Nothing {
        return Ok(());
    }
    let failed = result.actions.iter().filter(|action| action.status == Status::Failed);
    let mut covered: Vec<_> =
        failed.map(|action| ViewPath::new(&path::absolute(OBJECTS, &action.target))).collect();
    if arguments.iter().any(|argument| argument == "clean") {
        covered.extend(spec.external.iter().map(|external| external.placement.place()));
    }
    let extent = match delivery {
        _ if spec.mode.as_make && !result.ok => Extent::nothing(arguments),
        Delivery::Whole => Extent::Whole,
        _ => Extent::part(arguments, covered),
    };
    deliver::deliver(build, &result.tree, &extent)
}

fn not_a_module(module: &BString) -> Problem {
    Problem::new(
        format_args!("the build makes no {module}"),
        "this configuration has no module of that name",
        "check the path, and that its symbol is set to m",
    )
}
