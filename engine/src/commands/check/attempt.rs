//! Builds one commit for one variant, and keeps what the build printed and made. Nothing reaches the object tree.

use std::os::unix::ffi::OsStrExt;

use bstr::{BString, ByteSlice};
use kbh_rules::command::Kind;
use kbh_rules::diagnostics::{self, Diagnostic, Severity};
use kbh_rules::{Problem, Variables, goals, kbuild};
use kbh_sandbox::Stream;
use kbh_store::{Digest, KeyHasher};
use parking_lot::Mutex;
use rustc_hash::FxHashSet;

use crate::action::resolver::RememberFailures;
use crate::build::run::{self, Progress};
use crate::build::{Build, enter, tries};
use crate::commands::check::series::Step;
use crate::commands::test::{self, TestResult};
use crate::model::error::{self, Result};
use crate::model::fact::Tree;
use crate::model::report::{Reporter, Unheard};
use crate::model::summary::ActionSummary;
use crate::session::Session;
use crate::settings::found::Found;
use crate::settings::invocation::Invocation;
use crate::settings::run_mode::RunMode;
use crate::settings::spec::BuildSpec;

/// A failure that no tool has put in a known form is given by this many lines from the end of the output.
const LAST_LINES: usize = 20;

/// How the commits of one variant are built.
#[derive(Clone, Copy)]
pub(super) struct Builder<'a> {
    pub(super) session: &'a Session,
    pub(super) invocation: &'a Invocation,
    pub(super) objects_only: bool,
    pub(super) replans: bool,
    pub(super) reporter: &'a dyn Reporter,
}

#[derive(Default)]
pub(super) struct Built {
    pub(super) ok: bool,
    pub(super) tree: Tree,
    pub(super) actions: Vec<ActionSummary>,
    pub(super) errors: Vec<Diagnostic>,
    pub(super) warnings: Vec<Diagnostic>,
    /// What the build was shown of this machine.
    found: Found,
}

impl Builder<'_> {
    pub(super) fn build(&self, step: &Step) -> Result<Built> {
        let capture = Capture { user: self.reporter, streams: Mutex::default() };
        let specify = |found| self.spec(step, found, &capture);
        let (mut built, source) =
            tries::until_all_is_found(self.session, specify(Found::default())?, specify, |spec| {
                *capture.streams.lock() = Default::default();
                Ok((enter(self.session, spec, &capture, build)?, spec.sources().source().to_owned()))
            })?;
        let [stdout, stderr] = capture.streams.into_inner().map(|text| {
            without_directory(&diagnostics::without_colours(&text), source.as_os_str().as_bytes())
        });
        // sparse calls some of its findings errors, and the build goes on.
        let all = [&stderr, &stdout].into_iter().flat_map(|text| diagnostics::find(text));
        (built.errors, built.warnings) = all.partition(|one| !built.ok && one.severity == Severity::Error);
        if !built.ok && built.errors.is_empty() {
            let lines = Vec::from_iter(stderr.lines());
            built.errors.push(plain_error(&lines[lines.len().saturating_sub(LAST_LINES)..].join(&b'\n')));
        }
        Ok(built)
    }

    /// Runs the variant's tests on what `built` has made of `step`.
    pub(super) fn test(&self, step: &Step, built: &Built) -> Result<Vec<TestResult>> {
        let resolver = RememberFailures { tries_again: self.session.options.replan };
        let run = |one| {
            test::run(self.session, self.spec_after(step, built)?, one, &built.tree, &resolver, self.reporter)
        };
        self.invocation.tests.iter().map(run).collect()
    }

    /// Returns the settings with which `built` was made, for a command that is to run on its outputs.
    pub(super) fn spec_after(&self, step: &Step, built: &Built) -> Result<BuildSpec> {
        self.spec(step, built.found.clone(), &Unheard)
    }

    fn spec(&self, step: &Step, found: Found, reporter: &dyn Reporter) -> Result<BuildSpec> {
        // What a failed build prints depends on whether it goes on.
        let change = KeyHasher::new("step")
            .digest(&step.change)
            .number(self.session.options.keep_going.into())
            .finish();
        let mode = RunMode {
            keeps_nothing: true,
            change: Some(change),
            replans: self.replans,
            ..RunMode::default()
        };
        let mut spec = self.session.spec_over(
            step.base.clone(),
            &Invocation { mode, found, ..self.invocation.clone() },
            reporter,
        )?;
        if !spec.has_config() && kbuild::needs_config(spec.sources(), false) {
            return Err(error::no_config(&self.invocation.out, false));
        }
        if self.objects_only {
            let [targets, variables] = goals::objects_only(spec.sources())?;
            spec.targets = targets;
            spec.last_variables.extend(Variables::parse(variables));
        }
        Ok(spec)
    }
}

fn build(build: &Build<'_>) -> Result<Built> {
    let mut progress = Progress::default();
    run::run(build, &mut progress)?;
    let ok = progress.passes.iter().all(|pass| pass.ok);
    if let Some(cause) = (!ok).then(|| run::cause_of_failure(build, &progress.passes)).flatten() {
        return Err(cause);
    }
    let actions = progress.passes.iter_mut().flat_map(|pass| std::mem::take(&mut pass.actions)).collect();
    let actions = build.actions().summarize(actions);
    build.session().servers.note_served(&actions);
    Ok(Built {
        ok,
        tree: progress.passes.pop().map(|pass| pass.tree).unwrap_or_default(),
        actions,
        found: build.spec().found.clone(),
        ..Built::default()
    })
}

impl Built {
    /// Lists the actions that `other` lacks. An id covers all that an action has read, so each reader of a changed file is
    /// among them.
    pub(super) fn actions_beyond(&self, other: &FxHashSet<Digest>) -> Vec<&ActionSummary> {
        self.actions
            .iter()
            .filter(|action| !other.contains(&action.id) && action.kind != Kind::Probe)
            .collect()
    }

    pub(super) fn ids(&self) -> FxHashSet<Digest> {
        self.actions.iter().map(|action| action.id).collect()
    }

    /// Describes a commit that kbh itself refuses to build.
    pub(super) fn refused(problem: &Problem) -> Self {
        Self { errors: vec![plain_error(problem.to_string().as_bytes())], ..Self::default() }
    }
}

fn plain_error(text: &[u8]) -> Diagnostic {
    let message = text.lines().next().map_or("make failed".into(), BString::from);
    Diagnostic { severity: Severity::Error, place: None, message, text: text.into() }
}

/// Makes each path in `text` that lies in `directory` relative to it.
fn without_directory(text: &[u8], directory: &[u8]) -> Vec<u8> {
    let start = [directory, b"/"].concat();
    let mut pieces = text.split_str(&start);
    let mut relative = pieces.next().unwrap_or_default().to_vec();
    for piece in pieces {
        if relative.last().is_some_and(|last| last.is_ascii_alphanumeric() || b"/._-".contains(last)) {
            relative.extend(&start);
        }
        relative.extend(piece);
    }
    relative
}

/// Keeps what a build prints, and passes all else on.
struct Capture<'a> {
    user: &'a dyn Reporter,
    streams: Mutex<[Vec<u8>; 2]>,
}

impl Reporter for Capture<'_> {
    fn output(&self, stream: Stream, text: &[u8]) {
        let kept = &mut self.streams.lock()[stream as usize];
        kept.extend(text);
        kept.extend(text.last().filter(|last| **last != b'\n').map(|_| b'\n'));
    }

    fn warning(&self, text: &str) {
        self.user.warning(text);
    }

    fn expect(&self, _: usize) {}

    fn executing(&self, command: &[u8]) {
        self.user.executing(command);
    }

    fn finished(&self, actions: usize) {
        self.user.finished(actions);
    }

    fn explain(&self, text: &str) {
        self.user.explain(text);
    }

    fn note(&self, text: &str) {
        self.user.note(text);
    }

    fn fetching(&self, bytes: u64, total: Option<u64>) {
        self.user.fetching(bytes, total);
    }

    fn fetched(&self) {
        self.user.fetched();
    }
}
