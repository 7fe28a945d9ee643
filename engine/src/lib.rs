//! Plans, looks up, executes, records and replays the actions of a kernel build.
//!
//! The modules below are layers, and each may use only those that are declared before it. `docs/design.md`
//! has a map of them, and follows one compile from make to the store.

mod model;

mod disk;

mod settings;

mod objtree;

mod view;

mod trace;

mod cache;

mod throttle;

mod sandboxes;

mod session;

mod exec;

mod action;

mod pass;

mod build;

pub mod query;

mod commands;

#[cfg(test)]
mod properties;

use std::ffi::{OsStr, OsString};
use std::path::Path;

pub use build::clean::{clean, clean_module, clean_with, forget};
pub use build::run::Outcome;
pub use commands::verify::{Finding, Verdict};
pub use commands::{check, doctor, release, store as upkeep, toolchain};
pub use kbh_rules::command::Kind;
pub use kbh_rules::kbuild::unwrapped;
pub use kbh_rules::{Merged, Problem, Role, exported, goals, kbuild, limits, needs, read_text};
pub use kbh_sandbox::Stream;
pub use model::error::Error;
pub use model::report::{Action, Counts, Reporter, Status};
pub use sandboxes::SandboxKind;
pub use session::{Options, Session};
pub use settings::installation::Installation;
pub use settings::manner::Manner;
pub use settings::saved::LastBuild;
pub use settings::{Settings, canonical};
pub use throttle::Throttle;

use model::error::{MakeOutcome, Result};
use model::summary::ActionSummary;
use objtree::ledger::{Builds, Ledger};

/// A session's use of servers: a shared cache to read and upload to, and a cluster to compile on.
pub mod remote {
    pub use kbh_store::remote::{Access, PublicKey, SecretKey, Server, Traffic, Trust};

    pub use crate::cache::servers::{Remote, server};
    pub use crate::cache::upload::Pushed;
}

/// This must be the first thing that `main` does. If the process was started as a sandbox, or on a cluster's
/// worker, it does that job and never returns.
pub fn serve_if_asked() {
    kbh_sandbox::serve_if_asked();
    exec::cluster::worker::serve_if_asked();
}

/// Lists the actions of the last build in the object tree `root`.
pub fn last_actions(root: &Path) -> Result<Vec<Action>> {
    Ok(Ledger::read(root)?.actions.iter().map(ActionSummary::public).collect())
}

impl Session {
    /// Builds what `settings` describe. Several threads may call it at once, for different object trees. What
    /// the targets install outside the object tree waits there for [`Installation::place`].
    pub fn build(&self, settings: &Settings, reporter: &dyn Reporter) -> Outcome {
        self.build_with(settings, &Manner::default(), reporter)
    }

    /// Like [`Self::build`], in the given `manner`.
    pub fn build_with(&self, settings: &Settings, manner: &Manner, reporter: &dyn Reporter) -> Outcome {
        build::tries::build(self, settings, manner, reporter)
    }

    /// Builds the base of a series and each of its commits, for every variant, and says what each commit does.
    pub fn check(&self, request: &check::Request, watcher: &dyn check::Watcher) -> Result<check::Report> {
        check::check(self, request, watcher)
    }

    /// Runs a target such as `menuconfig` on the user's terminal, and keeps the `.config` that it saves.
    /// Returns whether that has changed, or `None` if make failed.
    pub fn edit_config(
        &self,
        settings: &Settings,
        target: &str,
        reporter: &dyn Reporter,
    ) -> Result<Option<bool>> {
        commands::interactive::edit_config(self, settings, target, reporter).map(MakeOutcome::into_option)
    }

    /// Opens a shell where the action `name` of the last build ran, and returns the shell's exit status.
    pub fn shell(&self, inquiry: &query::Inquiry, name: &OsStr, reporter: &dyn Reporter) -> Result<u8> {
        commands::interactive::shell(self, inquiry, name, reporter)
    }

    /// Gets the kernel that was built with `settings` ready for [`Installation::under`] to place. `variables`
    /// are for `modules_install` alone. Returns whether make succeeded.
    pub fn prepare_install(
        &self,
        settings: &Settings,
        variables: &[OsString],
        reporter: &dyn Reporter,
    ) -> Result<bool> {
        commands::install::prepare_install(self, settings, variables, reporter)
    }

    /// Runs the actions of the last build in `root` again, or `sample` of them, and compares the results.
    /// Returns `None` if the build fails this time although no action was seen to differ.
    pub fn verify(
        &self,
        root: &Path,
        sample: Option<usize>,
        reporter: &dyn Reporter,
    ) -> Result<Option<Verdict>> {
        commands::verify::verify(self, root, sample, reporter).map(MakeOutcome::into_option)
    }

    /// Releases the kernel that was built with `settings` into `folder`, which must be new or empty. `variables`
    /// are for `modules_install` alone. Returns the names of the files, or `None` if make failed.
    pub fn release(
        &self,
        settings: &Settings,
        variables: &[OsString],
        folder: &Path,
        reporter: &dyn Reporter,
    ) -> Result<Option<Vec<String>>> {
        self.release_with(settings, variables, folder, &Default::default(), reporter)
    }

    /// Like [`Self::release`], with the commit and the signing key of `attestation`.
    pub fn release_with(
        &self,
        settings: &Settings,
        variables: &[OsString],
        folder: &Path,
        attestation: &release::Attestation,
        reporter: &dyn Reporter,
    ) -> Result<Option<Vec<String>>> {
        release::release(self, settings, variables, folder, attestation, reporter)
            .map(MakeOutcome::into_option)
    }

    /// Builds the release in `folder` again, and compares. `own` gives the trees, the toolchain, the secrets and
    /// the object tree, and the release gives the rest.
    pub fn verify_release(
        &self,
        folder: &Path,
        own: &Settings,
        reporter: &dyn Reporter,
    ) -> Result<release::Report> {
        self.verify_release_with(folder, own, &Default::default(), reporter)
    }

    /// Like [`Self::verify_release`], and checks the release against the commit and the trusted keys of `attestation`.
    pub fn verify_release_with(
        &self,
        folder: &Path,
        own: &Settings,
        attestation: &release::Attestation,
        reporter: &dyn Reporter,
    ) -> Result<release::Report> {
        release::rebuild::verify_release(self, folder, own, attestation, reporter)
    }

    /// Writes what the kernel that was built with `settings` needs of its toolchain into the new archive `file`. Returns
    /// `None` if make failed.
    pub fn pack_toolchain(
        &self,
        settings: &Settings,
        file: &Path,
        reporter: &dyn Reporter,
    ) -> Result<Option<toolchain::Packed>> {
        toolchain::pack(self, settings, file, reporter).map(MakeOutcome::into_option)
    }

    /// Uploads the last build of the object tree `root`. Returns `None` if the shared cache did not take it.
    pub fn push(&self, root: &Path) -> Result<Option<remote::Pushed>> {
        cache::upload::push(&self.store, root)
    }

    /// Shrinks the store if it has grown past `limit` bytes. What the builds of this `Session` have used stays.
    pub fn keep_store_below(&self, limit: u64) -> Result<Option<upkeep::Collected>> {
        upkeep::keep_below(&self.store, limit)
    }
}

impl Installation {
    /// Copies the files that wait in the object tree to their host folders. Returns each folder with the
    /// number of files that it got.
    pub fn place(&self) -> Result<Vec<(&Path, usize)>> {
        commands::install::place(self)
    }
}

impl LastBuild {
    /// Reads the settings of the last build in `root`, whatever its targets were.
    pub fn of_any(root: &Path) -> Result<Self> {
        Ok(Ledger::read(root)?.last(root)?.saved_settings.open(root))
    }

    /// Says whether the last build in `root` was the kernel's, and has failed.
    pub fn has_failed(root: &Path) -> bool {
        Builds::find(root).last.is_some_and(|last| !last.ok && last.saved_settings.external().is_none())
    }

    /// Reads the settings of the last build of a whole kernel in `root`, or else of the last build of any kind.
    pub fn of_kernel(root: &Path) -> Result<Self> {
        let ledger = Ledger::read(root)?;
        Ok(ledger.kernel.as_ref().map_or_else(|| ledger.last(root), Ok)?.saved_settings.open(root))
    }
}
