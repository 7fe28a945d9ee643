//! `kbh doctor`: tries out each thing that a build needs of this machine.

use std::ffi::OsString;
use std::path::Path;

use bstr::ByteSlice;
use kbh_rules::{Merged, Problem, make, needs};
use kbh_sandbox::{Access, Caller, Command, Flow, Mount, Sandbox, Stream, Watcher};
use serde::Serialize;

use crate::commands::toolchain;
use crate::model::error::{Error, Result, open_store};
use crate::model::report::Unheard;
use crate::sandboxes::{SandboxKind, SandboxPlan};
use crate::settings::canonical;
use crate::settings::invocation::Invocation;
use crate::settings::mounts::Mounts;

/// A kernel with debug information fills about this many bytes, in the store and the object tree together.
const WANTED_SPACE: u64 = 5 << 30;

/// What the portable sandbox isolates less than namespaces do. `docs/setup.md` says it at length.
const PORTABLE_LIMITS: &str = "paths are translated, with the same keys and bytes. It does not confine a hostile command; \
                               process ids, System V IPC and /proc/self/maps are the host's; /tmp is on disk; files that the \
                               user may not open stay closed; sockets, 32-bit programs and debuggers do not work";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Verdict {
    Ok,
    /// The check failed, but only some configurations need what it tests.
    Warning,
    Failed,
    /// The check was not tried, because it builds on one that failed.
    Untried,
}

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Check {
    pub name: String,
    pub verdict: Verdict,
    pub detail: String,
    pub remedy: Option<String>,
}

/// Runs every check. Of `invocation`, only the toolchain and the variables that choose a compiler are used. If a kind of
/// sandbox is `required`, the machine fails without that.
pub fn run(invocation: &Invocation, store: &Path, required: Option<SandboxKind>) -> Result<Vec<Check>> {
    let scratch = tempfile::tempdir().map_err(Error::writing(&std::env::temp_dir()))?;
    let sources = Merged::new(scratch.path(), &[], &[])?;
    let mut invocation = invocation.clone();
    invocation.fetch_toolchains(|pin| toolchain::fetch(store, pin, &Unheard))?;
    let mounts = Mounts::new(&sources, &invocation, &canonical(store))?;
    let layout = mounts.layout(scratch.path());
    let mut checks = Checks(Vec::new());
    let sandbox = checks.sandbox(
        SandboxPlan { layout: &layout, scratch: scratch.path(), has_writable_root: false },
        required,
    );
    let shell = checks.need("seccomp", sandbox, |sandbox| {
        let shell = Shell { sandbox, search_path: mounts.search_path.clone() };
        match shell.run(":", &[])? {
            (true, _) => Ok((shell, "system calls can be traced".into())),
            (false, text) => {
                let help = "the toolchain must have a /bin/sh for this processor";
                Err(Error::Machine(Problem::new("no shell starts in the sandbox", text, help)))
            }
        }
    });
    for need in needs::all(|name| invocation.variables.get(name).map(|value| value.to_string())) {
        checks.need(&need.name, shell.as_ref(), |shell| match shell.run(need.test, &need.arguments)? {
            (true, text) => Ok(((), text)),
            (false, text) => {
                let install =
                    need.package.as_ref().map(|package| format!(" (on Debian: apt install {package})"));
                let help =
                    format!("install it{}, or add a toolchain with --tools DIR", install.unwrap_or_default());
                Err(Error::Machine(Problem::new(need.purpose, text, help)))
            }
        });
        if !need.is_essential {
            checks.soften();
        }
    }
    let opened = checks.need("store", Some(()), |()| {
        let opened = open_store(store)?;
        tempfile::tempfile_in(store).map_err(Error::writing(store))?;
        let detail = format!("{} can be read and written", opened.path().display());
        Ok(((), detail))
    });
    checks.need("space", opened, |()| free_space(store).map(|detail| ((), detail)));
    checks.soften();
    Ok(checks.0)
}

fn free_space(store: &Path) -> Result<String> {
    let figures = rustix::fs::statvfs(store).map_err(|error| Problem::unreadable(store, error))?;
    let free = figures.f_bavail.saturating_mul(figures.f_frsize);
    let detail = format!("{:.1} GiB are free beside the store", free as f64 / f64::from(1 << 30));
    if free < WANTED_SPACE {
        return Err(Error::input(
            "a large kernel may not fit",
            detail,
            "free some, or move the store with KBH_STORE",
        ));
    }
    Ok(detail)
}

struct Checks(Vec<Check>);

impl Checks {
    /// Runs `check` if what it builds on is `given`. The check returns what later checks build on, and a
    /// line for the user.
    fn need<A, B>(
        &mut self,
        name: &str,
        given: Option<A>,
        check: impl FnOnce(A) -> Result<(B, String)>,
    ) -> Option<B> {
        let mut note =
            |verdict, detail, remedy| self.0.push(Check { name: name.into(), verdict, detail, remedy });
        match given.map(check) {
            Some(Ok((made, detail))) => {
                note(Verdict::Ok, detail, None);
                return Some(made);
            }
            Some(Err(Error::Input(problem) | Error::Machine(problem))) => {
                note(Verdict::Failed, format!("{}: {}", problem.what, problem.why), Some(problem.help));
            }
            Some(Err(other)) => note(Verdict::Failed, other.to_string(), None),
            None => note(Verdict::Untried, "it needs what failed above".into(), None),
        }
        None
    }

    /// Tries the kinds of sandbox in the order in which a build would, and returns the one that it would use.
    fn sandbox(&mut self, plan: SandboxPlan<'_>, required: Option<SandboxKind>) -> Option<Sandbox> {
        if required != Some(SandboxKind::Portable) {
            let mut plain = plan.layout.clone();
            plain.retain(|(_, mount)| !matches!(mount, Mount::Overlay(_)));
            let started = self.need("namespaces", Some(()), |()| {
                Sandbox::start(&plain)?;
                Ok(((), "user, mount, PID and network namespaces work".into()))
            });
            let sandbox = self.need("overlayfs", started, |()| {
                Ok((plan.start_in_namespaces()?, "an overlay mounts in a user namespace".into()))
            });
            if sandbox.is_some() || required.is_some() {
                return sandbox;
            }
            for check in self.0.iter_mut().filter(|check| check.verdict == Verdict::Failed) {
                check.verdict = Verdict::Warning;
            }
        }
        self.need("portable", Some(()), |()| Ok((plan.start_portable()?, PORTABLE_LIMITS.into())))
    }

    /// Turns a failure of the last check into a warning.
    fn soften(&mut self) {
        if let Some(check) = self.0.last_mut().filter(|check| check.verdict == Verdict::Failed) {
            check.verdict = Verdict::Warning;
        }
    }
}

struct Shell {
    sandbox: Sandbox,
    search_path: String,
}

impl Shell {
    /// Returns whether `script` succeeded, and the first line that it printed.
    fn run(&self, script: &str, arguments: &[String]) -> Result<(bool, String)> {
        let environment = make::environment(&self.search_path, None)?;
        let words = ["sh", "-c", script, "sh"].into_iter().chain(arguments.iter().map(String::as_str));
        let command = Command {
            program: "/bin/sh".into(),
            arguments: words.map(OsString::from).collect(),
            environment: environment.iter().map(|(name, value)| format!("{name}={value}").into()).collect(),
            folder: "/tmp".into(),
            ..Command::default()
        };
        let mut printed = Printed(Vec::new());
        let status = self.sandbox.run(&command, &mut printed)?;
        Ok((status == 0, printed.0.lines().next().unwrap_or_default().to_str_lossy().into_owned()))
    }
}

struct Printed(Vec<u8>);

impl Watcher for Printed {
    fn access(&mut self, _: Access<'_>, _: &Caller<'_>) -> Flow {
        Flow::Continue
    }

    fn doubt(&mut self, _: String) {}

    fn output(&mut self, _: Stream, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }
}
