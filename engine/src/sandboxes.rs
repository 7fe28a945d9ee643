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
    pub(crate) fn start(self, kind: SandboxKind) -> std::result::Result<Sandbox, kbh_sandbox::Error> {
        match kind {
            SandboxKind::Namespaces if self.has_writable_root => Sandbox::start_writable(self.layout),
            SandboxKind::Namespaces => Sandbox::start(self.layout),
            SandboxKind::Portable => {
                Sandbox::start_portable(self.layout, self.scratch, self.has_writable_root)
            }
        }
    }
}

impl Sandboxes {
    pub(crate) fn start(&self, plan: SandboxPlan<'_>, reporter: &dyn Reporter) -> Result<Arc<Sandbox>> {
        use kbh_sandbox::Error::{Mount, Namespaces, Submount};
        let required = self.required.get().copied();
        if required == Some(SandboxKind::Portable) {
            check_runs_programs(plan.scratch)?;
        }
        let sandbox = Arc::new(match plan.start(required.unwrap_or(SandboxKind::Namespaces)) {
            Err(denial @ (Namespaces(_) | Mount(_) | Submount(_))) if required.is_none() => {
                if !self.has_announced.swap(true, Relaxed) {
                    reporter.note(&format!("using the portable sandbox ({denial})"));
                }
                check_runs_programs(plan.scratch)?;
                plan.start(SandboxKind::Portable)?
            }
            started => started?,
        });
        self.running.lock().push(Arc::downgrade(&sandbox));
        Ok(sandbox)
    }

    /// Kills every command.
    pub(crate) fn stop(&self) {
        self.running.lock().iter().filter_map(Weak::upgrade).for_each(|sandbox| sandbox.stop());
    }
}

/// The portable sandbox starts every command through a program that it keeps in `scratch`.
fn check_runs_programs(scratch: &Path) -> Result<()> {
    if rustix::fs::statvfs(scratch).is_ok_and(|disk| disk.f_flag.contains(StatVfsMountFlags::NOEXEC)) {
        let why = format_args!("{} is on a file system that is mounted noexec", scratch.display());
        let help = "put the object tree on another disk, or mount this one with `exec`";
        return Err(Error::Machine(Problem::new("cannot run the portable sandbox", why, help)));
    }
    Ok(())
}
