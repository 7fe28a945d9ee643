//! `kbh check`: builds each commit of a series for each variant, and reports what each commit does.
//!
//! The variants run side by side, and each goes through the commits in order. A commit is then a replay of the one
//! before it, and costs only the actions that it changes.

mod attempt;
mod branches;
mod coverage;
mod outputs;
mod report;
mod series;
mod sizes;
mod variant;

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use kbh_rules::goals::{self, Purpose};

use crate::model::error::{Error, Result};
use crate::model::report::Reporter;
use crate::session::Session;
use crate::settings::canonical;
use crate::settings::invocation::Invocation;
use attempt::Builder;
use series::Step;
use variant::Finding;

pub use kbh_rules::series::{is_named_as_patch, is_patch};
pub use report::{
    Build, Commit, ExportChange, Message, ObjectChange, Report, Size, SymbolChange, Untested, UntestedCause,
};

pub enum Series {
    /// A range of commits in git's syntax.
    Range(OsString),
    /// Patches, mailboxes and directories of patches, to be applied to the base tree in this order.
    Patches(Vec<PathBuf>),
}

/// Follows a check as it runs. It is called from many threads.
pub trait Watcher: Sync {
    /// Returns the reporter for the variant at this position. It is not given what make and the commands print.
    fn reporter(&self, variant: usize) -> &dyn Reporter;
    /// Receives the build of the commit at `position` of `count`, counted from 1. The base is at 0.
    fn built(&self, position: usize, count: usize, subject: &str, build: &Build);
}

/// Builds the base of `series` and each of its commits for every variant, and says what each commit does. The variants,
/// each with its name, must have the same source. With `objects_only`, the builds stop before linking. The
/// tests that an invocation has are run for each commit that builds.
pub fn run(
    session: &Session,
    series: &Series,
    variants: &[(String, Invocation)],
    objects_only: bool,
    watcher: &dyn Watcher,
) -> Result<Report> {
    let first = check_variants(series, variants)?;
    let steps = session.with_exporter(watcher.reporter(0), |exporter| match series {
        Series::Range(range) => series::of_range(exporter, &first.source, range),
        Series::Patches(paths) => series::of_patches(exporter, first, paths),
    })?;
    // A directory that appeared in a source tree in mid-build would count as a change to it.
    variants.iter().for_each(|(_, invocation)| _ = std::fs::create_dir_all(&invocation.out));
    let (next, results) = (AtomicUsize::new(0), Vec::from_iter(variants.iter().map(|_| OnceLock::new())));
    let work = || {
        while let Some((position, (name, invocation))) =
            variants.iter().enumerate().nth(next.fetch_add(1, Relaxed))
        {
            let (invocation, reporter) = (&for_series(invocation, &steps[0]), watcher.reporter(position));
            let builder = Builder { session, invocation, objects_only, replans: false, reporter };
            let announce =
                |at: usize, build: &Build| watcher.built(at, steps.len() - 1, &steps[at].subject, build);
            if results[position].get_or_init(|| variant::check(builder, name, &steps, &announce)).is_err() {
                // No report can be had, so the other variants need not go on.
                session.interrupt();
            }
        }
    };
    // A variant that waits for another's action holds no job slot, so there is one more thread than there are slots.
    let count = variants.len().min(session.options.jobs + 1);
    std::thread::scope(|threads| {
        // This thread works too, so any number of others will do.
        (1..count).for_each(|_| drop(std::thread::Builder::new().spawn_scoped(threads, work)));
        work();
    });
    let mut results = Vec::from_iter(results.into_iter().filter_map(OnceLock::into_inner));
    results.sort_by_key(|result| matches!(result, Err(Error::Interrupted)));
    let mut columns =
        results.into_iter().map(|findings| findings.map(Vec::into_iter)).collect::<Result<Vec<_>>>()?;
    let mut commits = Vec::from_iter(
        steps.iter().map(|step| commit(step, columns.iter_mut().filter_map(Iterator::next).collect())),
    );
    let variants = variants.iter().map(|(name, _)| name.clone()).collect();
    Ok(Report { variants, objects_only, base: commits.remove(0), commits })
}

/// Refuses what a series cannot be checked with. Returns the invocation that says where the sources are.
fn check_variants<'v>(series: &Series, variants: &'v [(String, Invocation)]) -> Result<&'v Invocation> {
    let refuse = |why: String, help: &str| Err(Error::input("the series cannot be checked", why, help));
    let Some((first_name, first)) = variants.first() else {
        return refuse("there is no variant".into(), "name one");
    };
    for (name, invocation) in variants {
        let has_other_revision =
            matches!(series, Series::Patches(_)) && invocation.revision != first.revision;
        let builds = |target: &&OsString| {
            let target = target.as_encoded_bytes();
            goals::purpose(target) == Purpose::Build
                && goals::builds_kernel(target)
                && !goals::works_on_kernel(target)
        };
        if canonical(&invocation.source) != canonical(&first.source) || has_other_revision {
            return refuse(
                format!("the variants {first_name} and {name} have different base trees"),
                "choose some with --variant, or name one tree with -C and --rev",
            );
        } else if invocation.external_module().is_some() {
            return refuse(
                "M= names a module outside the tree that the series changes".into(),
                "name a directory of the tree as a target, as in drivers/net/",
            );
        } else if let Some(target) = invocation.targets.iter().find(|target| !builds(target)) {
            return refuse(
                format!("the target {target:?} builds no part of the kernel"),
                "drop it; a configuration is given with --config",
            );
        }
    }
    Ok(first)
}

/// Returns `invocation` as they serve for every commit of a series that begins at `base`.
fn for_series(invocation: &Invocation, base: &Step) -> Invocation {
    let mut invocation = invocation.clone();
    invocation.revision = base.id.clone().map(OsString::from);
    // As a part of the list it is completed by `olddefconfig`, so a commit may add symbols.
    let own = invocation.config.is_empty().then(|| invocation.config_file()).filter(|file| file.exists());
    invocation.config.extend(own);
    invocation
}

fn commit(step: &Step, findings: Vec<Finding>) -> Commit {
    let coverages = Vec::from_iter(findings.iter().map(|finding| &finding.coverage));
    Commit {
        id: step.id.clone(),
        patch: step.patch.as_ref().map(|file| file.display().to_string()),
        subject: step.subject.clone(),
        not_compiled: coverage::not_compiled(&coverages),
        untested: coverage::untested(&coverages),
        builds: findings.into_iter().map(|finding| finding.build).collect(),
    }
}
