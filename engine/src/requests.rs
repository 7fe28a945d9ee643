//! What a program can ask of the engine. Each request is carried out by the layers below.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use kbh_rules::Variables;

use crate::build::run::Outcome;
use crate::build::tries;
use crate::cache::upload::{self, Pushed};
use crate::commands::observed::{self, Observed};
use crate::commands::release::{self, Attestation};
use crate::commands::test::{self, TestResult};
use crate::commands::verify::{self, Verdict};
use crate::commands::{install, interactive, store, toolchain};
use crate::disk::digests::Digests;
use crate::disk::directory::{OutputDirectory, Owner};
use crate::model::error::{MakeOutcome, Result};
use crate::model::report::{Action, Reporter};
use crate::model::summary::ActionSummary;
use crate::objtree::ledger::Ledger;
use crate::query::Inquiry;
use crate::session::Session;
use crate::settings::installation::Installation;
use crate::settings::invocation::Invocation;

/// Lists the actions of the last build in the object tree `root`.
pub fn last_actions(root: &Path) -> Result<Vec<Action>> {
    Ok(Ledger::read(root)?.actions.iter().map(ActionSummary::public).collect())
}

impl Invocation {
    /// Several threads may build at once, in different object trees. What the targets install outside the object tree
    /// waits there for [`Installation::place`].
    pub fn build(&self, session: &Session, reporter: &dyn Reporter) -> Outcome {
        tries::build(session, self, reporter)
    }

    /// Runs the tests on what [`Self::build`] has just made. With `reruns`, those that have passed before run too.
    pub fn test(&self, session: &Session, reruns: bool, reporter: &dyn Reporter) -> Result<Vec<TestResult>> {
        test::test(session, self, reruns, reporter)
    }

    /// Lists what the last build of this invocation has depended on, whether or not it succeeded.
    pub fn observed(&self, session: &Session) -> Result<Observed> {
        observed::observed(session, self)
    }

    /// Runs a target such as `menuconfig` on the user's terminal, and keeps the `.config` that it saves.
    /// Returns whether that has changed, or `None` if make failed.
    pub fn edit_config(
        &self,
        session: &Session,
        target: &str,
        reporter: &dyn Reporter,
    ) -> Result<Option<bool>> {
        interactive::edit_config(session, self, target, reporter).map(MakeOutcome::into_option)
    }

    /// Gets the kernel that this invocation has built ready for [`Installation::under`] to place. `variables`
    /// are for `modules_install` alone. Returns whether make succeeded.
    pub fn prepare_install(
        &self,
        session: &Session,
        variables: &Variables,
        reporter: &dyn Reporter,
    ) -> Result<bool> {
        install::prepare_install(session, self, variables, reporter)
    }

    /// Releases the kernel that this invocation has built into `directory`, which must be new or empty. `variables`
    /// are for `modules_install` alone. Returns the names of the files, or `None` if make failed.
    pub fn release(
        &self,
        session: &Session,
        variables: &Variables,
        directory: &Path,
        attestation: &Attestation,
        reporter: &dyn Reporter,
    ) -> Result<Option<Vec<String>>> {
        release::release(session, self, variables, directory, attestation, reporter)
            .map(MakeOutcome::into_option)
    }

    /// Builds the release in `directory` again, and compares. This invocation gives the trees, the toolchain, the secrets
    /// and the object tree, and the release gives the rest.
    pub fn verify_release(
        &self,
        session: &Session,
        directory: &Path,
        attestation: &Attestation,
        reporter: &dyn Reporter,
    ) -> Result<release::Report> {
        release::rebuild::verify_release(session, directory, self, attestation, reporter)
    }

    /// Writes what the kernel that this invocation has built needs of its toolchain into the new archive `file`. Returns
    /// `None` if make failed.
    pub fn pack_toolchain(
        &self,
        session: &Session,
        file: &Path,
        reporter: &dyn Reporter,
    ) -> Result<Option<toolchain::Packed>> {
        toolchain::pack(session, self, file, reporter).map(MakeOutcome::into_option)
    }
}

impl Session {
    /// Opens a shell where the action `name` of the last build ran, and returns the shell's exit status.
    pub fn shell(&self, inquiry: &Inquiry, name: &OsStr, reporter: &dyn Reporter) -> Result<u8> {
        interactive::shell(self, inquiry, name, reporter)
    }

    /// Runs the actions of the last build in `root` again, or `sample` of them, and compares the results.
    /// Returns `None` if the build fails this time although no action was seen to differ.
    pub fn verify(
        &self,
        root: &Path,
        sample: Option<usize>,
        reporter: &dyn Reporter,
    ) -> Result<Option<Verdict>> {
        verify::verify(self, root, sample, reporter).map(MakeOutcome::into_option)
    }

    /// Uploads the last build of the object tree `root`. Returns `None` if the shared cache did not take it.
    pub fn push(&self, root: &Path) -> Result<Option<Pushed>> {
        upload::push(&self.store, root)
    }

    /// Shrinks the store if it has grown past `limit` bytes. What the builds of this `Session` have used stays.
    pub fn keep_store_below(&self, limit: u64) -> Result<Option<store::Collected>> {
        store::keep_below(&self.store, limit)
    }
}

impl Installation {
    /// Copies the files that wait in the object tree to their host directories. Returns each directory with the
    /// number of files that it got.
    pub fn place(&self) -> Result<Vec<(&Path, usize)>> {
        install::place(self)
    }
}

/// Keeps those of the canonical `paths` at which kbh has not written, or no longer has what it wrote, in the object tree `root`.
pub fn retain_users_paths(root: &Path, paths: &mut Vec<PathBuf>) -> Result<()> {
    let files = OutputDirectory::of_object_tree(root, None, Digests::of_object_tree(root))?;
    paths.retain(|host| {
        let path = files.relative(host);
        let is_noted = files.owned.read().outputs.contains_key(&path);
        !is_noted
            || !files.has_made_directory(&path) && matches!(files.owner(&path), Owner::User | Owner::Git)
    });
    Ok(())
}
