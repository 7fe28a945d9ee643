//! `kbh build`: from settings, through the passes that its targets need, to an object tree and its ledger.

use bstr::{BString, ByteSlice};
use kbh_rules::goals::{self, Goals};
use kbh_rules::{Problem, kbuild};
use kbh_sandbox::Stream;
use kbh_store::Digest;

use crate::build::deliver::{self, Extent};
use crate::build::{Build, configure, enter};
use crate::model::error::{self, Error, MakeOutcome, Result};
use crate::model::fact::Tree;
use crate::model::path::{self, OBJECTS, ViewPath};
use crate::model::report::{Action, Reporter, Status};
use crate::model::summary::ActionSummary;
use crate::objtree::ledger::{BuildEntry, Ledger};
use crate::pass::{self, PassResult, Purpose};
use crate::session::Session;
use crate::settings::spec::BuildSpec;
use crate::settings::{Settings, external};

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

/// Does all of [`Session::build`].
pub(crate) fn build(session: &Session, settings: &Settings, reporter: &dyn Reporter) -> Outcome {
    let mut outcome = Outcome::default();
    let result = BuildSpec::new(settings, session.store.path(), reporter).and_then(|spec| {
        let has_targets = !spec.targets.is_empty() && spec.external.is_none();
        if !spec.has_config() && kbuild::needs_config(spec.sources(), has_targets) {
            return Err(error::no_config(&settings.out));
        }
        enter(session, &spec, reporter, |build| run_and_note(build, &mut outcome))
    });
    Outcome { ok: outcome.ok && result.is_ok(), error: result.err(), ..outcome }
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
}

impl Progress {
    /// Runs a pass that leads up to the last one, and leaves its result in `tree`. Returns whether it
    /// succeeded.
    fn step(&mut self, build: &Build<'_>, words: &[BString], tree: &mut Tree) -> Result<bool> {
        let mut result = make(build, words, tree, false)?;
        let ok = result.ok;
        *tree = std::mem::take(&mut result.tree);
        self.passes.push(result);
        Ok(ok)
    }
}

/// Runs the build, and adds it to the object tree's ledger.
fn run_and_note(build: &Build<'_>, outcome: &mut Outcome) -> Result<()> {
    let (spec, had_config) = (build.spec(), build.spec().has_config());
    let mut progress = Progress::default();
    let (ledger, result) = std::thread::scope(|threads| {
        let reader = threads.spawn(|| {
            build.out().digests.load();
            let ledger = Ledger::find(spec.root()).map(Option::unwrap_or_default);
            ledger.inspect(|ledger| build.reporter().expect(ledger.actions.len()))
        });
        let result = run(build, &mut progress);
        (reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), result)
    });
    let Progress { mut passes, config, kernel, is_kernel_below, is_whole } = progress;
    let actions =
        build.actions().summarize(passes.iter_mut().flat_map(|result| std::mem::take(&mut result.actions)));
    build.session().servers.note_served(&actions);
    outcome.planned = passes.iter().any(|result| result.planned.is_some());
    outcome.actions = actions.iter().map(ActionSummary::public).collect();
    result?;
    outcome.ok = passes.iter().all(|result| result.ok);

    let (graph, is_partly_noted) =
        (passes.last().map(|result| result.graph), !spec.last_variables.is_empty());
    let earlier_graphs = passes.iter().rev().skip(1).map(|result| result.graph).collect();
    let make_runs = || passes.iter().filter_map(|result| result.planned.as_ref());
    let last = BuildEntry {
        saved_settings: spec.saved_settings.clone(),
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
                saved_settings: spec.saved_settings.of_kernel_below(),
                is_partly_noted: false,
                ..run
            },
            false => run,
        }
    });
    ledger?.then(last, kernel, actions, is_whole && outcome.ok).save(spec.root())?;
    if outcome.ok {
        return Ok(());
    }
    let lacks_config = |result: &PassResult| result.make_printed(".config] Error");
    let refusal = |result: &PassResult| {
        spec.locator.sources.refusal(&result.planned.as_ref()?.log.text(Stream::Stderr))
    };
    match build.actions().take_likely_cause().or_else(|| passes.iter().find_map(refusal).map(Error::Input)) {
        Some(cause) => Err(cause),
        None if !had_config && passes.iter().any(lacks_config) => Err(error::no_config(spec.root())),
        None => Ok(()),
    }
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
    if goals::is_question(&spec.targets) {
        build.reporter().hold_stdout();
    }
    let MakeOutcome::Succeeded(config) = configure::resolve(build, &mut progress.passes)? else {
        return Ok(());
    };
    let mut seed = configure::seed(build, config.as_deref())?;
    progress.config = config.as_deref().map(Digest::of);
    let config = config.unwrap_or_default();
    let goals = Goals::new(spec.sources(), &config, &spec.targets, spec.external.is_some());
    progress.is_whole = goals.is_whole;

    if let Some(first) = &goals.first {
        if !progress.step(build, first, &mut seed)? {
            return Ok(());
        }
        progress.kernel = progress.passes.last().filter(|_| first.is_empty()).map(|result| result.graph);
        progress.is_kernel_below = true;
    }
    build.reporter().release_stdout();
    if let Some(external) = &spec.external {
        external.seed(&mut seed, |content, mode| build.cache().put_file(content, mode))?;
        if goals.builds_module && !progress.step(build, &external.variables(), &mut seed)? {
            return Ok(());
        }
    }
    spec.installation.seed(&mut seed);
    let result = make(build, &[&spec.last_variables[..], &goals.targets].concat(), &seed, goals.is_whole)?;
    let has = |name: &[u8]| result.tree.contains_key(&path::absolute(OBJECTS, name)[..]);
    let has_modules = has(goals::MODULE_LIST.as_bytes()) || !config.contains_str("\nCONFIG_MODULES=y");
    let is_kernel = goals.is_whole || has(b"vmlinux") && has_modules && goals.modules.is_empty();
    if result.ok && is_kernel && goals.first.is_none() {
        progress.kernel = Some(result.graph);
    }
    let missing = goals.modules.iter().find(|module| result.ok && !has(module));
    progress.passes.push(result);
    missing.map_or(Ok(()), |module| Err(not_a_module(module).into()))
}

/// Runs a pass, and puts its result in the object tree. With `is_whole`, all else that kbh made there is
/// removed.
pub(crate) fn make(build: &Build<'_>, words: &[BString], seed: &Tree, is_whole: bool) -> Result<PassResult> {
    pass::run(build.actions(), Purpose::Build, words, seed, |result| {
        build.session().check_interrupt()?;
        if !build.actions().policy().keeps_results {
            return Ok(());
        }
        let failed = result.actions.iter().filter(|action| action.status == Status::Failed);
        let mut covered: Vec<_> =
            failed.map(|action| ViewPath::new(&path::absolute(OBJECTS, &action.target))).collect();
        covered.retain(|path| path.object().is_some());
        if words.iter().any(|word| word == "clean") {
            covered.extend(build.spec().external.iter().map(|external| external::place(&external.folder)));
        }
        deliver::deliver(
            build,
            &result.tree,
            &if is_whole { Extent::Whole } else { Extent::part(words, covered) },
        )
    })
}

fn not_a_module(module: &BString) -> Problem {
    Problem::new(
        format_args!("the build makes no {module}"),
        "this configuration has no module of that name",
        "check the path, and that its symbol is set to m",
    )
}
