//! Follows a driver's own processes: records what they touch, passes on what they print, and hands each of their calls to
//! a thread.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};

use bstr::ByteSlice;
use kbh_rules::symbols::Names;
use kbh_rules::{limits, make, programs};
use kbh_sandbox::{Access, Call, Caller, Command, Flow, Sandbox, Stream, Temporaries, Trouble, Use, Watcher};
use parking_lot::Mutex;

use crate::exec::executor::Executor;
use crate::model::error::{self, Error, Result};
use crate::model::log::Log;
use crate::model::privacy::Privacy;
use crate::pass::plan::idle::IdleThreads;
use crate::pass::plan::recording::Recording;
use crate::trace::calls::STREAMS;
use crate::trace::recorder::Recorder;
use crate::trace::sub_make::MakeFindings;

/// A running driver, as its watcher and the threads that serve its calls share it.
pub(super) struct Driver<'a> {
    pub(super) executor: &'a Executor<'a>,
    pub(super) sandbox: &'a Sandbox,
    pub(super) recording: &'a Recording,
    pub(super) is_sub_make: bool,
    pub(super) job_server: JobServer,
    pub(super) captured: [bool; 2],
    pub(super) state: Mutex<DriverState>,
}

#[derive(Default)]
pub(super) struct DriverState {
    pub(super) ran_more_than_make: bool,
    /// The privacy of all that the driver has read and been told, and so of the commands that it asks for
    /// next.
    pub(super) privacy: Privacy,
    /// The symbols that the answers of its probes name.
    pub(super) answered: Names,
}

pub(super) enum JobServer {
    None,
    /// The driver's make may run this many jobs beside the first.
    New(usize),
    /// These are the ends of the pipe that its parent takes tokens from.
    Shared([File; 2]),
}

impl JobServer {
    pub(super) fn writer(&self) -> Option<&File> {
        if let Self::Shared([_, writer]) = self { Some(writer) } else { None }
    }
}

/// What was seen of a driver that has ended.
pub(super) struct Watched<'r> {
    pub(super) status: std::result::Result<u8, kbh_sandbox::Error>,
    pub(super) recorder: Recorder<'r>,
    pub(super) findings: MakeFindings,
    pub(super) log: Log,
    pub(super) trouble: Option<Trouble>,
    pub(super) temporaries: Option<Temporaries>,
}

impl Driver<'_> {
    /// Notes `error`, and stops every command.
    pub(super) fn fail(&self, error: Error) {
        self.recording.fail(error);
        self.sandbox.stop();
    }

    /// Runs `command` to its end. Each of its calls is given to `serve`, several of them at once.
    pub(super) fn watch<'r>(
        &self,
        command: &Command,
        recorder: Recorder<'r>,
        serve: &(dyn Fn(Call) + Sync),
    ) -> Watched<'r> {
        let idle = IdleThreads::new();
        std::thread::scope(|threads| {
            let mut watcher = DriverWatcher {
                recorder,
                findings: MakeFindings::default(),
                driver: self,
                serve,
                idle: &idle,
                threads,
                log: Default::default(),
                partial: Default::default(),
                printed: 0,
                trouble: None,
                temporaries: None,
            };
            let status = {
                let _dismissal = idle.dismissal();
                self.sandbox.run(command, &mut watcher)
            };
            watcher.publish().unwrap_or_else(|error| self.fail(error));
            STREAMS.into_iter().for_each(|stream| watcher.print(stream, true));
            let DriverWatcher { recorder, findings, log, trouble, temporaries, .. } = watcher;
            Watched { status, recorder, findings, log, trouble, temporaries }
        })
    }
}

struct DriverWatcher<'scope, 'env, 'r> {
    recorder: Recorder<'r>,
    findings: MakeFindings,
    driver: &'scope Driver<'scope>,
    serve: &'scope (dyn Fn(Call) + Sync),
    idle: &'scope IdleThreads<Call>,
    threads: &'scope std::thread::Scope<'scope, 'env>,
    log: Log,
    /// The unfinished line of each stream.
    partial: [Vec<u8>; 2],
    printed: usize,
    trouble: Option<Trouble>,
    temporaries: Option<Temporaries>,
}

impl DriverWatcher<'_, '_, '_> {
    /// Makes what the driver has written by itself visible to its actions.
    fn publish(&mut self) -> Result<()> {
        self.recorder.taint.raise(self.driver.state.lock().privacy);
        let files = self.recorder.publish()?;
        let mut state = self.driver.state.lock();
        state.privacy = state.privacy.max(self.recorder.taint.privacy);
        self.driver.recording.add_derived(files);
        Ok(())
    }

    fn print(&mut self, stream: Stream, to_the_end: bool) {
        let partial = &mut self.partial[stream as usize];
        let end = if to_the_end { partial.len() } else { partial.rfind_byte(b'\n').map_or(0, |at| at + 1) };
        for line in partial[..end].lines_with_terminator() {
            let is_captured = self.driver.captured[stream as usize];
            if is_captured || !make::is_chatter(line) {
                self.log.push(stream, line);
                self.driver.recording.print(stream, line);
                if !is_captured {
                    let reporter = self.driver.executor.reporter();
                    if stream == Stream::Stderr && make::is_complaint(line) {
                        reporter.failing();
                    }
                    reporter.output(stream, line);
                }
            }
        }
        partial.drain(..end);
    }
}

impl Watcher for DriverWatcher<'_, '_, '_> {
    fn access(&mut self, access: Access<'_>, caller: &Caller<'_>) -> Flow {
        if let Some(path) = self.recorder.access(access, caller) {
            if self.driver.is_sub_make {
                self.findings.note(self.driver.executor.view(), &path, access.kind);
            }
            let executor = self.driver.executor;
            if let Err(error) =
                executor.finder().review_lookup(executor.view(), &path, access.kind == Use::Read)
            {
                self.driver.fail(error);
            }
            // A shell runs here only to start a sub-make. The others are noted where they are let through.
            if access.kind == Use::Execute && !(make::is_make(&path) || programs::is_known_shell(&path)) {
                self.driver.state.lock().ran_more_than_make = true;
            }
        }
        self.recorder.preparer.failure.iter().for_each(|error| self.driver.fail(error.clone()));
        Flow::Continue
    }

    fn is_ahead_of_lookups(&self) -> bool {
        self.recorder.must_precede_lookups()
    }

    fn supplies_missing_files(&mut self) -> bool {
        self.recorder.preparer.count_miss()
    }

    fn cpuinfo(&self) -> Option<&[u8]> {
        self.recorder.cpuinfo()
    }

    fn may_intercept(&self) -> bool {
        true
    }

    fn intercepts(&mut self, path: &[u8], caller: &Caller<'_>) -> bool {
        self.recorder.preparer.expose_program(path);
        make::is_make(&caller.executable())
    }

    fn tokens(&self) -> Option<usize> {
        if let JobServer::New(tokens) = self.driver.job_server { Some(tokens) } else { None }
    }

    fn shared_tokens(&self) -> Option<[BorrowedFd<'_>; 2]> {
        let JobServer::Shared(ends) = &self.driver.job_server else { return None };
        Some(ends.each_ref().map(File::as_fd))
    }

    fn trouble(&mut self, trouble: Trouble) {
        self.trouble = Some(trouble);
    }

    fn left_temporaries(&mut self, temporaries: Temporaries) {
        self.temporaries = Some(temporaries);
    }

    fn doubt(&mut self, reason: String) {
        self.recorder.mark_untraced(reason);
    }

    fn output(&mut self, stream: Stream, bytes: &[u8]) {
        // The driver is being stopped, and would only complain of the calls that get no answer.
        if self.driver.recording.error().is_some() {
            return;
        }
        self.partial[stream as usize].extend_from_slice(bytes);
        self.printed += bytes.len();
        if self.printed > limits::OUTPUT {
            self.partial[stream as usize].clear();
            self.driver.fail(error::too_much_output("make", limits::OUTPUT));
        } else if bytes.contains(&b'\n') {
            self.print(stream, false);
        }
    }

    fn call(&mut self, call: Call) {
        let (serve, idle) = (self.serve, self.idle);
        let started = self.publish().and_then(|()| {
            let Err(first) = idle.hand_over(call) else { return Ok(()) };
            let work =
                move || std::iter::once(first).chain(std::iter::from_fn(|| idle.wait())).for_each(serve);
            let thread = std::thread::Builder::new().spawn_scoped(self.threads, work);
            thread.map(drop).map_err(|error| kbh_sandbox::Error::from(error).into())
        });
        started.unwrap_or_else(|error| self.driver.fail(error));
    }
}
