//! Starts a session's sandboxes, each of the kind that the user has asked for or that this machine allows.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};

use kbh_rules::Problem;
use kbh_sandbox::{Layout, Sandbox};
use parking_lot::Mutex;
use rustix::fs::StatVfsMountFlags;

use crate::model::error::{Error, Result};
use crate::model::report::Reporter;

/// How commands are given their view. Both kinds give the same keys and the same bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SandboxKind {
    /// The view is mounted in user, mount, PID and network namespaces.
    Namespaces,
    /// Paths are translated as they are traced, which needs no privilege and isolates less.
    Portable,
}

/// What one sandbox is to show.
#[derive(Clone, Copy)]
pub(crate) struct SandboxPlan<'a> {
    pub(crate) layout: &'a Layout,
    /// A host directory for the portable sandbox's own files.
    pub(crate) scratch: &'a Path,
    /// Its one command may write beside the layout's files.
    pub(crate) has_writable_root: bool,
}

#[derive(Default)]
pub(crate) struct Sandboxes {
    /// Without it, namespaces are used wherever they work.
    pub(crate) required: OnceLock<SandboxKind>,
    has_announced: AtomicBool,
    running: Mutex<Vec<Weak<Sandbox>>>,
}

impl SandboxPlan<'_> {
    pub(crate) fn start_in_namespaces(self) -> std::result::Result<Sandbox, kbh_sandbox::Error> {
        if self.has_writable_root {
            Sandbox::start_writable(self.layout)
        } else {
            Sandbox::start(self.layout)
        }
    }

    pub(crate) fn start_portable(self) -> Result<Sandbox> {
        // It starts every command through a program that it keeps in `scratch`.
        if rustix::fs::statvfs(self.scratch).is_ok_and(|disk| disk.f_flag.contains(StatVfsMountFlags::NOEXEC))
        {
            let why = format_args!("{} is on a file system that is mounted noexec", self.scratch.display());
            let help = "put that directory on another disk, or mount this one with `exec`";
            return Err(Error::Machine(Problem::new("cannot run the portable sandbox", why, help)));
        }
        Ok(Sandbox::start_portable(self.layout, self.scratch, self.has_writable_root)?)
    }
}

impl Sandboxes {
    pub(crate) fn start(&self, plan: SandboxPlan<'_>, reporter: &dyn Reporter) -> Result<Arc<Sandbox>> {
        use kbh_sandbox::Error::{Mount, Namespaces, Submount};
        let sandbox = Arc::new(match self.required.get() {
            Some(SandboxKind::Portable) => plan.start_portable()?,
            Some(SandboxKind::Namespaces) => plan.start_in_namespaces()?,
            None => match plan.start_in_namespaces() {
                Err(denial @ (Namespaces(_) | Mount(_) | Submount(_))) => {
                    if !self.has_announced.swap(true, Relaxed) {
                        reporter.note(&format!("using the portable sandbox ({denial})"));
                    }
                    plan.start_portable()?
                }
                started => started?,
            },
        });
        self.running.lock().push(Arc::downgrade(&sandbox));
        Ok(sandbox)
    }

    /// Kills every command.
    pub(crate) fn stop(&self) {
        self.running.lock().iter().filter_map(Weak::upgrade).for_each(|sandbox| sandbox.stop());
    }
}
