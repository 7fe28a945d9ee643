//! Runs make, or a recipe that starts make, and serves the commands that it wants run.
//!
//! Every program that make starts is intercepted. So each recipe and each
//! `$(shell)` arrives here as a call, whether or not make uses a shell for it. A driver is traced like an
//! action, but is never stored as one. The make of a pass has each of its sub-makes traced apart, as a driver of
//! its own, so that a later plan can tell which of them need to start.

use std::io;
use std::sync::OnceLock;
use std::time::Instant;

use bstr::ByteSlice;
use kbh_rules::command::{self, Command, Shape};
use kbh_rules::make::{self, Environment};
use kbh_rules::make_symbols;
use kbh_rules::symbols::Names;
use kbh_sandbox::{Call, Stream, TOKEN_PIPE, Temporaries, Trouble};
use parking_lot::Mutex;

use crate::action::{self, Scope};
use crate::exec::executor::{Attempt, ExecContext};
use crate::model::error::{self, Result};
use crate::model::fact::{Depth, Node};
use crate::model::graph::{Reply, Step};
use crate::model::log::Log;
use crate::model::path::{self, OBJECTS};
use crate::model::privacy::Privacy;
use crate::model::request::{Origin, Request};
use crate::model::sub_make::SubMake;
use crate::model::tables::MakeId;
use crate::pass::plan::earlier::{self, EarlierPlan, Refusal, Takeover};
use crate::pass::plan::outcome::DriverRun;
use crate::pass::plan::recording::Recording;
use crate::pass::plan::watcher::{Driver, DriverState, JobServer, Watched};
use crate::trace::calls;
use crate::trace::recorder::{Recorder, Trace};
use crate::trace::sub_make::MakeFindings;

/// What a driver does about a recipe that only starts make.
#[derive(Clone, Copy)]
pub(crate) enum SubMakes<'a> {
    /// It runs as part of the driver.
    Inside,
    /// It is taken from the earlier plan if one has been loaded and allows that. Otherwise it runs as a driver of its own.
    Apart(&'a OnceLock<EarlierPlan>),
}

/// Gets the result of any request: as one action if it can be one, and otherwise by running it as a
/// driver.
pub(crate) fn dispatch(scope: Scope<'_>, request: &Request, command: &Command) -> Result<Reply> {
    scope.context.executor.session().check_interrupt()?;
    let is_leaf = request.origin == Origin::Tool
        || command.shape() == Shape::Leaf && tools(request, command).is_empty();
    if is_leaf && let Attempt::Finished(reply) = action::perform(scope, request, command)? {
        return Ok(reply);
    }
    let start = Instant::now();
    let run = drive(scope, request, SubMakes::Inside)?;
    scope.context.note_names(command, run.trace.taint.privacy, &run.trace.changes);
    // To the graph, the driver and all that it asked for are one step.
    let footprint = scope.tables.footprint(&run.trace.observations);
    let mut step = Step::new(scope.tables, request, footprint, run.trace.changes, || None);
    let (captured, printed) = run.recorded.log.split(request.captured);
    step.log = printed.lasting();
    step.milliseconds = start.elapsed().as_millis() as u32;
    step.is_cacheable =
        run.trace.uncacheable.is_none() && (run.status == 0 || request.origin == Origin::Probe);
    step.privacy = run.trace.taint.privacy;
    step.uncacheable = run.trace.uncacheable;
    step.absorb(request, run.recorded.steps, |path| scope.context.executor.view().stage().entry(path));
    Ok(Reply::new(request, step, run.status, captured, Log::default()))
}

/// Says whether `request` is part of the recipe for a private key that the user has given the build. No recipe could
/// make that key again, so it counts as up to date, as with `make --assume-old`.
fn would_replace_key(scope: Scope<'_>, request: &Request) -> bool {
    let (executor, target) = (scope.context.executor, path::absolute(&request.directory, &request.target));
    executor.spec().is_copied(&target)
        && executor.view().stage().node(&target).1.is_some_and(|file| file.privacy == Privacy::Secret)
}

/// Lists the programs that become actions of their own when this command starts them.
fn tools(request: &Request, command: &Command) -> Vec<Vec<u8>> {
    command::hidden_steps(command, |name| request.variable(name).map(<[u8]>::to_vec))
}

/// Runs `request` as a driver, and performs each action that it asks for.
pub(crate) fn drive(scope: Scope<'_>, request: &Request, sub_makes: SubMakes<'_>) -> Result<DriverRun> {
    let session = scope.context.executor.session();
    // With a jobserver, even one without tokens, make would not keep to the order of a serial build.
    let tokens = Some(session.width() - 1).filter(|&tokens| tokens > 0 && !request.is_serial);
    let mut environment = Environment::clone(&request.environment);
    make::add_job_server(&mut environment, tokens.map(|_| TOKEN_PIPE), session.options.keep_going);
    let recording = Recording::default();
    let job_server = tokens.map_or(JobServer::None, JobServer::New);
    let role = Role { recording: &recording, make: None, sub_makes, job_server };
    let Followed { status, trace, only_planned, .. } = follow(scope, request, &environment, role)?;
    let recorded = recording.finish();
    Ok(DriverRun { status, trace, only_planned: only_planned && !recorded.has_working_make, recorded })
}

/// Where a driver stands among those that share a recording.
struct Role<'a> {
    recording: &'a Recording,
    /// The driver's id, if it is a sub-make.
    make: Option<MakeId>,
    sub_makes: SubMakes<'a>,
    job_server: JobServer,
}

/// What the processes of one driver did.
struct Followed {
    status: u8,
    trace: Trace,
    log: Log,
    only_planned: bool,
    findings: MakeFindings,
    /// The symbols that the answers of its probes name.
    answered: Names,
}

/// Runs `request` with exactly the variables of `environment`, and serves its calls until it ends.
fn follow(
    scope: Scope<'_>,
    request: &Request,
    environment: &Environment,
    role: Role<'_>,
) -> Result<Followed> {
    let (context, executor) = (scope.context, scope.context.executor);
    let view = executor.view();
    let find = |word: &[u8]| view.which(word, &request.directory, request.search_path());
    let covered: Vec<_> = tools(request, &request.command()).iter().filter_map(|tool| find(tool)).collect();
    let is_recipe = role.make.is_none() && !make::is_make(&request.program);

    let sandbox = executor.sandbox()?;
    let mut recorder = Recorder::begin(view, &request.directory, context.privacy_of(&request.environment))?;
    recorder.depend_on_private_files();
    let drivers = [context.drivers, &[recorder.writer()]].concat();
    let Role { recording, make, sub_makes, job_server } = role;
    let driver = Driver {
        executor,
        sandbox: &sandbox,
        recording,
        is_sub_make: make.is_some(),
        job_server,
        captured: request.captured,
        state: Mutex::new(DriverState { privacy: context.privacy, ..DriverState::default() }),
    };
    let inner = Scope { context: ExecContext { drivers: &drivers, ..context }, ..scope };
    let handler = CallHandler { scope: inner, driver: &driver, is_recipe, make, sub_makes };
    let Watched { status, mut recorder, findings, log, trouble, temporaries } =
        driver.watch(&request.for_sandbox(environment, &covered), recorder, &|call| handler.serve(call));
    let state = driver.state.into_inner();
    let status = recording.error().map_or_else(|| Ok(status?), Err)?;
    if trouble.is_some() && status != 0 {
        executor.note_chance_failure();
    }
    let has_failed = status != 0 && request.origin != Origin::Probe;
    match trouble {
        Some(Trouble::Machine(what)) => {
            let error = error::machine_trouble("make, or a recipe that starts it,", &what);
            if !has_failed {
                return Err(error);
            }
            scope.actions.note_likely_cause(error);
        }
        Some(Trouble::Signal(what)) if !has_failed => recorder.mark_uncacheable(what),
        _ => {}
    }
    context.pass_up(temporaries.as_ref())?;
    let only_planned = !is_recipe && !state.ran_more_than_make && !recorder.has_written();
    let trace = recorder.finish_driver(if only_planned { Depth::Existence } else { Depth::Size })?;
    if has_failed {
        // For a command that needs no shell, it is make that looks for the program.
        scope.actions.diagnose(request, &log, &trace.observations);
    }
    Ok(Followed { status, trace, log, only_planned, findings, answered: state.answered })
}

/// Answers the calls of one driver. Several threads use it at once.
struct CallHandler<'a> {
    scope: Scope<'a>,
    /// The driver is a recipe that starts make, and may do work of its own.
    is_recipe: bool,
    driver: &'a Driver<'a>,
    /// The driver's id, if it is a sub-make.
    make: Option<MakeId>,
    sub_makes: SubMakes<'a>,
}

/// What a sub-make needs in order to run as a driver of its own, or to be taken from the earlier plan.
struct Apart<'a> {
    earlier: &'a OnceLock<EarlierPlan>,
    environment: Environment,
    job_server: JobServer,
}

/// What an intercepted start of a program means.
enum CallKind {
    /// The command is to be an action or a driver. It comes with the `/tmp` that it shares, if it shares one.
    Request(Box<Request>, Option<Temporaries>),
    /// The command can run only as part of the driver. It has input, as in `yes | make`, or the recipe that
    /// started make has set a umask, or has files in `/tmp` that it may use.
    RunInside,
    /// The driver's make executes itself again, because it has remade one of its Makefiles.
    Restart,
}

impl CallHandler<'_> {
    fn serve(&self, call: Call) {
        // A call that cannot be read belongs to a process that has been killed.
        let (request, shared_tmp) = match self.read(&call) {
            Ok(CallKind::Request(request, shared_tmp)) => (request, shared_tmp),
            Ok(CallKind::Restart) => return call.run_real(),
            Ok(CallKind::RunInside) => {
                self.driver.state.lock().ran_more_than_make = true;
                return call.run_real();
            }
            Err(_) => return,
        };
        let privacy = self.driver.state.lock().privacy;
        let context = ExecContext { privacy, shared_tmp: shared_tmp.as_ref(), ..self.scope.context };
        match self.carry_out(Scope { context, ..self.scope }, &call, &request) {
            Ok(Some(status)) => call.exit(status),
            Ok(None) => call.run_real(),
            Err(error) => self.driver.fail(error),
        }
    }

    /// Does the work of `request`, and returns its exit status. Returns `None` if it must run as part of this driver instead.
    fn carry_out(&self, scope: Scope<'_>, call: &Call, request: &Request) -> Result<Option<u8>> {
        let command = request.command();
        match (request.origin, command.shape()) {
            (Origin::Recipe | Origin::Probe, Shape::Nothing) => return Ok(Some(0)),
            (Origin::Recipe, _) if would_replace_key(scope, request) => return Ok(Some(0)),
            (Origin::Recipe, Shape::SubMake) => {
                return self
                    .apart(call, request)
                    .map(|apart| self.sub_make(scope, request, apart))
                    .transpose();
            }
            (Origin::Recipe, Shape::Driver) => {
                if let Some(status) = self.in_two_parts(scope, call, request, &command)? {
                    return Ok(Some(status));
                }
            }
            _ => {}
        }
        let reply = self.answer(scope, request, &command)?;
        self.scope.actions.show(&reply, self.scope.is_replay);
        if request.origin == Origin::Probe || reply.captured.pieces().next().is_some() {
            let mut state = self.driver.state.lock();
            state.privacy = state.privacy.max(reply.step.privacy);
            // Only a sub-make is keyed by symbols, while a script may capture the megabytes that kallsyms prints.
            if self.make.is_some() {
                state.answered.extend(make_symbols::named_by(&reply.captured.text(Stream::Stdout)));
            }
        }
        calls::write(call, &reply.captured);
        self.driver.recording.add_step(Step { make: self.make, ..reply.step });
        Ok(Some(reply.status))
    }

    /// Carries out a line that makes directories in `/obj` and then starts make, as an action and a sub-make. As one driver it
    /// would have to run in every plan. Returns `None`, and has done nothing, if it is to be a driver all the same.
    fn in_two_parts(
        &self,
        scope: Scope<'_>,
        call: &Call,
        request: &Request,
        command: &Command,
    ) -> Result<Option<u8>> {
        let is_in_objects = |directory: &[u8]| {
            let place = path::absolute(&request.directory, directory);
            let is_direct = matches!(scope.context.executor.view().node(&place), Node::Absent | Node::Folder);
            path::within(&place, OBJECTS) && is_direct && !directory.contains_str("..")
        };
        let parts = command.split_before_sub_make(is_in_objects);
        let Some(([first, second], apart)) =
            parts.and_then(|parts| Some((parts, self.apart(call, request)?)))
        else {
            return Ok(None);
        };
        // Its variables name a jobserver that has been closed. A driver gets them without that, and so its make does not warn.
        if request.is_serial && make::uses_job_server(&apart.environment, TOKEN_PIPE) {
            return Ok(None);
        }
        match self.carry_out(scope, call, &request.with_line(first))? {
            Some(0) => self.sub_make(scope, &request.with_line(second), apart).map(Some),
            failure => Ok(failure),
        }
    }

    /// Gets the result of a command that is no sub-make, with the help of the earlier plan if there is one.
    fn answer(&self, scope: Scope<'_>, request: &Request, command: &Command) -> Result<Reply> {
        if let SubMakes::Apart(earlier) = self.sub_makes
            && let Some(plan) = earlier.get()
        {
            if let Some(reply) = plan.reuse_step(scope, request)? {
                tracing::trace!(target = %request.target, "the step is the earlier plan's");
                return Ok(reply);
            } else if let Some(lister) = plan.slow_lister_for(request) {
                // make closes the jobserver's pipe in such a command, so it cannot be taken from the call.
                lister.wait(scope.context.executor, self.driver.job_server.writer());
            }
        }
        dispatch(scope, request, command)
    }

    /// Prepares the make that `call` starts to run apart from this driver. Returns `None` if it must run as part of it.
    fn apart(&self, call: &Call, request: &Request) -> Option<Apart<'_>> {
        if !request.is_serial {
            call.blank_in_variable(b"MAKEFLAGS", make::JOB_SERVER_IS_CLOSED);
        }
        let (SubMakes::Apart(earlier), [false, false]) = (self.sub_makes, request.captured) else {
            return None;
        };
        let environment = calls::environment(call).ok()?;
        let job_server = match TOKEN_PIPE.map(|end| call.duplicate(end)) {
            _ if request.is_serial => JobServer::None,
            [Ok(reader), Ok(writer)] if make::uses_job_server(&environment, TOKEN_PIPE) => {
                JobServer::Shared([reader, writer])
            }
            // A Makefile has asked for a number of jobs, so its make has a jobserver of its own.
            _ => return None,
        };
        Some(Apart { earlier, environment, job_server })
    }

    /// Does the work of a recipe that only starts make, and returns its exit status.
    fn sub_make(&self, scope: Scope<'_>, request: &Request, apart: Apart<'_>) -> Result<u8> {
        let Apart { earlier, environment, job_server } = apart;
        let (key, parent, recording) = (earlier::key(request), self.make, self.driver.recording);
        scope.context.executor.session().check_interrupt()?;
        let take_over = |plan: &EarlierPlan| {
            let first = plan.reuse(scope, &key, recording, parent)?;
            let Takeover::Refused(refusal) = &first else { return Ok(first) };
            let Some(lister) = plan.slow_lister_behind(refusal) else { return Ok(first) };
            lister.wait(scope.context.executor, job_server.writer());
            plan.reuse(scope, &key, recording, parent)
        };
        match earlier.get().map_or(Ok(Takeover::Refused(Refusal::NoPlan)), take_over)? {
            Takeover::Done => {
                tracing::debug!(target = %request.target, "the sub-make is taken from the earlier plan");
                return Ok(0);
            }
            Takeover::Refused(refusal) => {
                tracing::debug!(target = %request.target, "the sub-make is started: {refusal}")
            }
        }
        let id = recording.begin_make();
        let role = Role { recording, make: Some(id), sub_makes: self.sub_makes, job_server };
        let Followed { status, trace, log, only_planned, findings, answered } =
            follow(scope, request, &environment, role)?;
        let seen =
            findings.into_sub_make(scope.context.executor.view(), scope.tables, request, &trace, answered);
        let key = (status == 0 && only_planned).then_some(key);
        recording.end_make(
            id,
            SubMake { key, parent, log: log.lasting(), ..seen },
            only_planned,
            trace.uncacheable,
        );
        Ok(status)
    }

    fn read(&self, call: &Call) -> io::Result<CallKind> {
        let is_tool = !make::is_make(&call.parent_program()?);
        if is_tool && make::is_make(call.program()) {
            return Ok(CallKind::Restart);
        }
        let shared_tmp = self.is_recipe.then(|| call.temporaries()).transpose()?;
        let has_temporaries = shared_tmp.as_ref().is_some_and(|shared| !shared.is_empty());
        if !is_tool && call.has_input()? || has_temporaries || call.has_own_umask() {
            return Ok(CallKind::RunInside);
        }
        let request = calls::read(self.scope.context.executor.view(), call, is_tool, self.driver.captured)?;
        Ok(CallKind::Request(Box::new(request), shared_tmp))
    }
}
