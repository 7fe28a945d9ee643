//! What all the commands of one build share in order to run: the sandbox, the view and the job slots.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use kbh_rules::command::Command;
use kbh_rules::make::Environment;
use kbh_rules::secrets::PASSPHRASE;
use kbh_sandbox::{Sandbox, Temporaries};
use kbh_store::KeyHasher;
use parking_lot::Mutex;

use crate::cache::Cache;
use crate::exec::hints::InputHints;
use crate::find::Finder;
use crate::model::error::{Error, Result};
use crate::model::fact::Change;
use crate::model::privacy::Privacy;
use crate::model::report::Reporter;
use crate::model::request::{Request, Task};
use crate::sandboxes::SandboxPlan;
use crate::session::Session;
use crate::settings::spec::BuildSpec;
use crate::trace::recorder::Recorder;
use crate::view::journal::WriterId;
use crate::view::{View, narrow, search_path};

/// Runs the commands of one build.
pub(crate) struct Executor<'a> {
    session: &'a Session,
    spec: &'a BuildSpec,
    view: &'a View<'a>,
    cache: &'a Cache<'a>,
    reporter: &'a dyn Reporter,
    /// Kconfig's probes may be answered from the store.
    reuses_probes: bool,
    start: Instant,
    sandbox: Arc<SandboxSlot>,
    /// Why the sandbox was stopped. That says more than the errors which the other jobs then get.
    fatal: Mutex<Option<Error>>,
    hints: InputHints,
    finder: Arc<Finder<'a>>,
    /// A command has failed that might succeed on the same inputs: it was killed, disturbed, or not traced in full.
    has_chance_failure: AtomicBool,
}

/// Holds an executor's sandbox. That is started when something first has to run, so a build with nothing to do has
/// none.
#[derive(Default)]
pub(crate) struct SandboxSlot(Mutex<Option<Result<Arc<Sandbox>>>>);

impl SandboxSlot {
    /// Kills every command, and lets no other start.
    pub(crate) fn close(&self) {
        if let Some(Ok(sandbox)) = self.0.lock().replace(Err(Error::Interrupted)) {
            sandbox.stop();
        }
    }
}

/// An executor, with what it must know about whoever asked for a command.
#[derive(Clone, Copy)]
pub(crate) struct ExecContext<'a> {
    pub(crate) executor: &'a Executor<'a>,
    /// The drivers that wait for the command, outermost first. Their writes do not race with it.
    pub(crate) drivers: &'a [WriterId],
    /// The privacy of what those drivers have read, any of which may have gone into the command.
    pub(crate) privacy: Privacy,
    /// The `/tmp` of the recipe whose make asked for the command. What the command leaves in its own goes there.
    pub(crate) shared_tmp: Option<&'a Temporaries>,
}

/// How an attempt to run a command as a single action ended.
pub(crate) enum Attempt<T> {
    Finished(T),
    /// The command started make before it had written anything. It was stopped, and must run as a driver.
    StartsMake,
    /// The command was given only some variables, and ran something that may read others. What it wrote has
    /// been undone, and it must run again with all of them.
    NeedsAllVariables,
    /// The same for a command that has looked for a program in a directory of the user's `PATH` which it was not given.
    NeedsAllPrograms,
}

impl<T> Attempt<T> {
    /// Undoes what the command of `recorder` has written, now that it has turned out to need more than it was given.
    pub(super) fn after_escape(recorder: Recorder<'_>) -> Result<Self> {
        let attempt = if recorder.lacks_program() { Self::NeedsAllPrograms } else { Self::NeedsAllVariables };
        recorder.abandon().map(|()| attempt)
    }

    pub(crate) fn and_then<U>(self, next: impl FnOnce(T) -> Result<U>) -> Result<Attempt<U>> {
        match self {
            Self::Finished(value) => next(value).map(Attempt::Finished),
            Self::StartsMake => Ok(Attempt::StartsMake),
            Self::NeedsAllVariables => Ok(Attempt::NeedsAllVariables),
            Self::NeedsAllPrograms => Ok(Attempt::NeedsAllPrograms),
        }
    }
}

impl<'a> Executor<'a> {
    pub(crate) fn new(
        session: &'a Session,
        spec: &'a BuildSpec,
        view: &'a View<'a>,
        cache: &'a Cache<'a>,
        reporter: &'a dyn Reporter,
        reuses_probes: bool,
    ) -> Self {
        Self {
            session,
            spec,
            view,
            cache,
            reporter,
            reuses_probes,
            start: Instant::now(),
            sandbox: Default::default(),
            finder: Finder::new(spec).into(),
            fatal: Default::default(),
            hints: Default::default(),
            has_chance_failure: Default::default(),
        }
    }

    /// Returns an executor for the same build that runs its commands in another `view` and `sandbox`.
    pub(crate) fn beside(
        &self,
        view: &'a View<'a>,
        reporter: &'a dyn Reporter,
        sandbox: Arc<SandboxSlot>,
    ) -> Self {
        Self {
            view,
            reporter,
            sandbox,
            finder: self.finder.clone(),
            fatal: Default::default(),
            hints: Default::default(),
            has_chance_failure: Default::default(),
            ..*self
        }
    }

    pub(crate) fn note_chance_failure(&self) {
        self.has_chance_failure.store(true, Relaxed);
    }

    pub(crate) fn has_chance_failure(&self) -> bool {
        self.has_chance_failure.load(Relaxed)
    }

    pub(crate) fn session(&self) -> &'a Session {
        self.session
    }

    pub(crate) fn spec(&self) -> &'a BuildSpec {
        self.spec
    }

    pub(crate) fn view(&self) -> &'a View<'a> {
        self.view
    }

    pub(crate) fn cache(&self) -> &'a Cache<'a> {
        self.cache
    }

    pub(crate) fn reporter(&self) -> &'a dyn Reporter {
        self.reporter
    }

    pub(crate) fn finder(&self) -> &Finder<'a> {
        &self.finder
    }

    pub(super) fn reuses_probes(&self) -> bool {
        self.reuses_probes
    }

    pub(super) fn hints(&self) -> &InputHints {
        &self.hints
    }

    /// Returns how many milliseconds after the build's start `moment` was.
    pub(super) fn milliseconds_until(&self, moment: Instant) -> u32 {
        moment.duration_since(self.start).as_millis() as u32
    }

    /// Returns the build's sandbox, and starts it if this is its first use.
    pub(crate) fn sandbox(&self) -> Result<Arc<Sandbox>> {
        let start = || {
            let stage = self.view.stage();
            let (layout, scratch) = (&self.spec.mounts.layout(stage.directory()), &stage.sandbox_directory());
            self.session
                .start_sandbox(SandboxPlan { layout, scratch, has_writable_root: false }, self.reporter)
        };
        self.sandbox.0.lock().get_or_insert_with(start).clone()
    }

    /// Prepares for another attempt after the store has lost a file. A driver that met the loss has
    /// stopped the sandbox, so the next command gets a new one.
    pub(crate) fn start_over(&self) {
        *self.sandbox.0.lock() = None;
        // The loss of a hollow or hidden file shows only when something opens it, so one attempt would find just one.
        self.view.stage().set_lazy(false);
        self.view.stage().forbid_sparse();
    }

    /// Remembers `error` as the reason why the sandbox was stopped, and returns it.
    pub(super) fn stopped_by(&self, error: Error) -> Error {
        self.fatal.lock().insert(error).clone()
    }

    /// Returns the reason why the sandbox was stopped, if it was, in place of an `error` that followed from that.
    pub(crate) fn root_cause(&self, error: Error) -> Error {
        self.fatal.lock().take().unwrap_or(error)
    }
}

impl<'a> ExecContext<'a> {
    /// Notes the names that `command` has made, if it ended with a `privacy` by which they may tell of a secret.
    pub(crate) fn note_names(&self, command: &Command, privacy: Privacy, changes: &[Change]) {
        if privacy >= Privacy::Derived {
            let open_text = if self.privacy == Privacy::Open { command.text() } else { b"" };
            self.executor.spec.secrets.learn_names(changes, open_text);
        }
    }

    /// Returns the privacy with which a command starts if it is given these variables.
    pub(crate) fn privacy_of(&self, environment: &Environment) -> Privacy {
        let has_passphrase = environment.contains_key(bstr::BStr::new(PASSPHRASE));
        self.privacy.max(if has_passphrase { Privacy::Derived } else { Privacy::Open })
    }

    /// Makes an `attempt` at `request` with as few variables and directories of programs as it seems to need, and then with
    /// more for as long as it turns out to need those.
    pub(crate) fn with_fewest<T>(
        &self,
        request: &Request,
        command: &Command,
        mut attempt: impl FnMut(Task<'_>) -> Result<Attempt<T>>,
    ) -> Result<Attempt<T>> {
        let (view, cache) = (self.executor.view, self.executor.cache);
        let mut attempt = |task: Task<'_>| {
            // What a command needs of the user's directories depends on what is in them.
            let programs_key = || {
                let mut key = KeyHasher::new("programs");
                view.spec().found.programs.iter().for_each(|directory| _ = key.digest(&directory.listing));
                key.digest(&task.digest).finish()
            };
            if !task.withheld.is_empty() && cache.has_escaped(&programs_key()) {
                return Ok(Attempt::NeedsAllPrograms);
            }
            let ended = attempt(task)?;
            if let Attempt::NeedsAllPrograms = ended {
                cache.note_escape(&programs_key())?;
            }
            Ok(ended)
        };
        let mut with_programs = |keeps_all| {
            let fewer = search_path::reduced(view, request, command, keeps_all);
            let (request, withheld) =
                fewer.as_ref().map_or((request, &[][..]), |(request, withheld)| (request, withheld));
            if let Some((given, variables)) = narrow::environment(view, request, command) {
                let reduced = (given, cache.variables_in_use(request, variables));
                match attempt(Task { withheld, ..Task::new(request, command, Some(&reduced)) })? {
                    Attempt::NeedsAllVariables => {}
                    ended => return Ok(ended),
                }
            }
            attempt(Task { withheld, ..Task::new(request, command, None) })
        };
        match with_programs(false)? {
            Attempt::NeedsAllPrograms => with_programs(true),
            ended => Ok(ended),
        }
    }

    /// Brings the stage up to date for `task`, and starts to record what the task does.
    pub(super) fn begin(&self, task: Task<'_>) -> Result<Recorder<'a>> {
        Recorder::begin_action(self.executor.view, task, self.privacy_of(task.environment))
    }

    /// Hands what a command left in its `/tmp` to the recipe that shares that with it, if there is one.
    pub(crate) fn pass_up(&self, left: Option<&Temporaries>) -> Result<()> {
        let copied = left.zip(self.shared_tmp).map_or(Ok(()), |(left, shared)| left.copy_to(shared));
        copied.map_err(Error::writing(Path::new("/tmp")))
    }
}
