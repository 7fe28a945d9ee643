//! `kbh test`: runs the commands that a variant names as its tests. Each is an action, and so is keyed by what it has read.

use std::sync::Arc;

use bstr::{BString, ByteSlice};
use kbh_rules::make::Environment;
use serde::Serialize;

use crate::action::resolver::{CacheFirst, ExecuteAll, Resolver};
use crate::build::{self, Build, afterwards};
use crate::model::error::{self, Error, Result};
use crate::model::fact::Tree;
use crate::model::graph::Head;
use crate::model::path::{OBJECTS, ViewPath};
use crate::model::report::Reporter;
use crate::model::request::{Origin, Request};
use crate::objtree::ledger::{self, Builds};
use crate::session::Session;
use crate::settings::invocation::Invocation;
use crate::settings::spec::BuildSpec;
use crate::settings::test::Test;

const SHELL: &str = "/bin/sh";

/// How one test has ended. This is also its layout in JSON.
#[derive(Clone, Default, Serialize)]
#[non_exhaustive]
pub struct TestResult {
    pub name: String,
    pub ok: bool,
    pub timed_out: bool,
    pub exit_status: u8,
    /// It did not run this time, since it had ended so before on the same inputs.
    pub cached: bool,
    /// How long it took when it ran.
    pub milliseconds: u32,
    /// Why it has passed and will still run again.
    pub not_stored: Option<String>,
    /// All that it printed, on both streams.
    pub log: String,
}

/// Does all of [`Invocation::test`].
pub(crate) fn test(
    session: &Session,
    invocation: &Invocation,
    reruns: bool,
    reporter: &dyn Reporter,
) -> Result<Vec<TestResult>> {
    let last = Builds::find(&invocation.out).last.filter(|last| last.ok);
    let head = last.as_ref().and_then(|last| Head::load(&session.store, &last.graph?));
    let (last, head) = last.zip(head).ok_or_else(|| ledger::lacks_records(&invocation.out))?;
    let invocation = Invocation { found: last.saved_invocation.found, ..invocation.clone() };
    let resolver: &dyn Resolver = if reruns { &ExecuteAll } else { &CacheFirst };
    let run =
        |test| run(session, session.spec_with(&invocation, reporter)?, test, &head.tree, resolver, reporter);
    invocation.tests.iter().map(run).collect()
}

/// Runs `test` on the `tree` that the build of `spec` has made.
pub(super) fn run(
    session: &Session,
    mut spec: BuildSpec,
    test: &Test,
    tree: &Tree,
    resolver: &dyn Resolver,
    reporter: &dyn Reporter,
) -> Result<TestResult> {
    spec.mounts.add_test(test)?;
    build::enter(session, &spec, reporter, |build| {
        match build.with_resolver(resolver, |build| perform(build, test, tree)) {
            // It has printed more than the limit.
            Err(Error::Input(problem)) => {
                Ok(TestResult { name: test.name.clone(), log: problem.to_string(), ..TestResult::default() })
            }
            result => result,
        }
    })
}

fn perform(build: &Build<'_>, test: &Test, tree: &Tree) -> Result<TestResult> {
    let request = request(build, test)?;
    let reply = afterwards::perform(build, tree, &request)?.ok_or(Error::Lost)?;
    build.session().check_interrupt()?;
    let action = reply.step.actions.first().ok_or(Error::Lost)?;
    let record = action.load_record(build.store()).ok_or(Error::Lost)?;
    let ok = reply.status == 0;
    if !ok && !build.actions().policy().takes_shortcuts {
        forget_passes(build, &record.command)?;
    }
    Ok(TestResult {
        name: test.name.clone(),
        ok,
        timed_out: !ok && action.milliseconds / 1000 >= test.time_limit.get(),
        exit_status: reply.status,
        cached: !build.actions().has_executed(action),
        milliseconds: action.milliseconds,
        not_stored: action.not_stored.clone(),
        log: bstr::concat(record.log.pieces().map(|(_, text)| text)).to_str_lossy().into_owned(),
    })
}

/// A test that was run again and has failed must not count as passed the next time.
fn forget_passes(build: &Build<'_>, command: &kbh_store::Digest) -> Result<()> {
    let store = build.store();
    if !store.is_read_only() {
        store.forget(|key, _| key == command).map_err(Error::writing(store.path()))?;
    }
    Ok(())
}

fn request(build: &Build<'_>, test: &Test) -> Result<Request> {
    let spec = build.spec();
    // The build's date and version would make every test run again for each commit.
    let of_build = spec.environment.iter().filter(|(name, _)| !name.starts_with(b"KBUILD_BUILD_"));
    let mut environment = Environment::from_iter(of_build.map(|(name, value)| (name.clone(), value.clone())));
    environment.entry("HOME".into()).or_insert("/tmp".into());
    environment.extend(
        spec.variables
            .iter()
            .filter_map(|given| Some((given.name.clone(), spec.variables.get(&given.name)?))),
    );
    let shell = build.view().which(SHELL.as_bytes(), b"", b"");
    Ok(Request {
        origin: Origin::Test { time_limit: test.time_limit.get() },
        program: shell.ok_or_else(|| error::missing_program("sh", None))?,
        arguments: [SHELL, "-ec", &test.command].map(BString::from).to_vec(),
        environment: Arc::new(environment),
        directory: ViewPath::new(OBJECTS),
        input: BString::default(),
        target: format!("the test {}", test.name).into(),
        captured: [false; 2],
        spelled_program: None,
        is_serial: true,
    })
}
