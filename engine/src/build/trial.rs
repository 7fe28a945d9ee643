//! Learns from a pass whether it ran with the right files: none that it needed was hidden, and none that it makes was
//! shown. Otherwise the build is tried again, and nothing of this pass is delivered.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use bstr::ByteSlice;
use kbh_rules::{goals, kbuild, make};
use kbh_sandbox::Stream;
use rayon::prelude::*;

use crate::build::Build;
use crate::build::missed::{self, Lookup, Missed, as_in_objects};
use crate::disk::directory::Owner;
use crate::disk::owned::Content;
use crate::model::error::Result;
use crate::model::fact::{Entry, Node, Tree};
use crate::model::path::{self, OBJECTS, SOURCES, ViewPath};
use crate::model::privacy::Privacy;
use crate::model::record::Record;
use crate::model::report::{Reporter, Status};
use crate::pass::PassResult;
use crate::settings::leftovers::{Leftovers, Standing};
use crate::settings::version::Version;

/// How the next try differs from this one.
pub(super) enum Retry {
    Files {
        leftovers: Leftovers,
        /// make must be started, even where a stored graph would do.
        replans: bool,
    },
    /// The configuration that the build has made gives the kernel another version.
    Version(Version),
}

/// Returns what must change after the pass that went from `seed` to `result`, if anything must.
pub(super) fn review(build: &Build<'_>, seed: &Tree, result: &PassResult<()>) -> Option<Retry> {
    let (spec, mut next) = (build.spec(), build.spec().leftovers.clone());
    if result.sought.is_none() && missed::is_possible(spec, build.out()) {
        return Some(Retry::Files { leftovers: next, replans: true });
    }
    let (mut missed, mut kept_sources) = (missed::find(build, result), Vec::new());
    // `kbh build` is hermetic, and so takes nothing from an object tree that holds no sources.
    let withheld = Vec::from_iter(
        missed.extract_if(.., |file| !spec.mode.as_make && !spec.is_among_sources(&file.path)),
    );
    if result.ok {
        missed.iter().for_each(|file| show(build, &mut next, file));
        settle_hidden(build, seed, result, &mut next);
        for (path, made) in clashes(build, seed, &result.tree) {
            match may_be_leftover(build, seed, path) {
                true => next.set(path.clone(), Standing::Remade(made)),
                false => kept_sources.push(path),
            }
        }
    } else {
        look_for_cause(build, result, missed, &mut next);
    }
    if next != spec.leftovers {
        return Some(Retry::Files { leftovers: next, replans: false });
    }
    if result.ok {
        warn_of_kept_sources(build, kept_sources.into_iter().map(|path| spec.host_of(path)).collect());
    }
    // A pass that has failed has not come to all its targets, and so has looked for many a file that it would have made.
    let errors = result.log.text(Stream::Stderr);
    let is_blamed = |file: &Missed| {
        result.ok || path::split(&file.path).is_some_and(|(_, name)| errors.contains_str(name))
    };
    withheld
        .iter()
        .filter(|file| file.lookup == Lookup::ByName && is_blamed(file))
        .for_each(|file| warn_of_hidden(build, file));
    None
}

fn show(build: &Build<'_>, next: &mut Leftovers, file: &Missed) {
    let spec = build.spec();
    let is_copied = file.is_in_objects && !spec.is_in_module(&file.path);
    next.show(&file.path, is_copied);
    // modpost wants the command file of a prebuilt object, and this saves a try.
    let command_file = ViewPath::new(&kbuild::command_file_of(&file.path));
    if next.standing(&command_file) == Some(Standing::Removable) {
        next.show(&command_file, is_copied);
    }
}

/// Makes a source of each hidden file that would be a leftover only if this pass had made it.
fn settle_hidden(build: &Build<'_>, seed: &Tree, result: &PassResult<()>, next: &mut Leftovers) {
    let spec = build.spec();
    // A module's files are not among those of the kernel that is built before it.
    if spec.external.as_ref().is_some_and(|module| !seed.contains_key(&module.placement.place())) {
        return;
    }
    for (path, standing) in spec.leftovers.hidden() {
        let made = result.tree.get(path).map(Content::of);
        let is_source = match standing {
            Standing::InPlaceOfOutput | Standing::Remade(None) => made.is_none(),
            Standing::Remade(content) => made != content,
            _ => false,
        };
        if is_source {
            next.set(path.clone(), Standing::Source);
        }
    }
}

/// After a failure, shows the files whose absence may have caused it. The pass has not come to all that it would make, and
/// make looks for every target. So those that make has no rule for go first, then those that a failed command looked for,
/// and only then the rest.
fn look_for_cause(build: &Build<'_>, result: &PassResult<()>, mut missed: Vec<Missed>, next: &mut Leftovers) {
    let spec = build.spec();
    let remade = spec.leftovers.hidden().filter(|(_, standing)| matches!(standing, Standing::Remade(_)));
    remade.for_each(|(path, _)| next.set(path.clone(), Standing::Source));
    if *next != spec.leftovers {
        // The build has succeeded with those files.
        return;
    }

    let failed = Vec::from_iter(result.actions.iter().filter(|action| action.status == Status::Failed));
    let targets = failed.iter().map(|action| path::absolute(OBJECTS, &action.target));
    let targets = BTreeSet::from_iter(targets.flat_map(|target| [kbuild::command_file_of(&target), target]));
    missed.retain(|file| !targets.contains(&file.path[..]));
    let errors = result.log.text(Stream::Stderr);
    let without_rule =
        make::files_without_rule(&errors).map(|name| as_in_objects(&path::absolute(OBJECTS, name)));
    let without_rule = BTreeSet::from_iter(without_rule);
    let records = failed.iter().filter_map(|action| Record::load(build.store(), &action.record?));
    let of_commands = BTreeSet::from_iter(
        records.flat_map(|record| record.observations).map(|seen| as_in_objects(&seen.0)),
    );

    let is_beside_missing = |file: &Missed| {
        let directory = path::split(&file.path).unwrap_or_default().0;
        without_rule
            .iter()
            .any(|missing| !file.is_in_objects || path::split(missing).unwrap_or_default().0 == directory)
    };
    // A kernel's directories hold too many leftovers to show them all. But make finds the prerequisites of a pattern
    // rule by listing directories.
    let is_possible = |file: &Missed| {
        file.lookup == Lookup::ByName || spec.is_in_module(&file.path) || is_beside_missing(file)
    };
    let mut due = Vec::from_iter(missed.iter().filter(|file| without_rule.contains(&file.path)));
    if due.is_empty() {
        due.extend(missed.iter().filter(|file| of_commands.contains(&file.path)));
    }
    if due.is_empty() && !next.has_shown_all {
        due.extend(missed.iter().filter(|file| is_possible(file)));
        next.has_shown_all = !due.is_empty();
    }
    due.into_iter().for_each(|file| show(build, next, file));
}

/// Says whether the build sees a file of the source tree at the path where it would deliver `path`.
pub(super) fn is_source(build: &Build<'_>, path: &ViewPath) -> bool {
    let (spec, Some(relative)) = (build.spec(), path.relative()) else { return false };
    spec.is_in_tree()
        && build.view().node(&path::absolute(SOURCES, relative)) != Node::Absent
        && !spec.leftovers.is_hidden(path)
        && build
            .out()
            .host(path)
            .symlink_metadata()
            .is_ok_and(|meta| meta.is_dir() || build.out().files.owner(relative) != Owner::Kbh)
}

/// Lists the paths at which the pass has left something else than the user's file that it could see. One that the pass
/// could have edited comes with its new content.
fn clashes<'t>(build: &Build<'_>, seed: &Tree, tree: &'t Tree) -> Vec<(&'t ViewPath, Option<Content>)> {
    let (spec, files) = (build.spec(), &build.out().files);
    let clash = |(path, entry): (&'t ViewPath, &Entry)| {
        let (made, relative) = (Content::of(entry), path.relative()?);
        if let Some(given) = seed.get(path) {
            // A file that has been shown has an old time, so it can be seen to have been made again with the same content.
            let is_new = spec.leftovers.standing(path) == Some(Standing::Shown)
                && entry.attributes().time != given.attributes().time;
            return ((made != Content::of(given) || is_new) && spec.is_copied(path))
                .then_some((path, Some(made)));
        } else if made == Content::Directory || spec.is_in_module(path) || !is_source(build, path) {
            return None;
        }
        // Kbuild believes that it is not in the source tree. So it makes stubs, and copies of sources or links to them.
        let is_stub = relative.ends_with(b"/Makefile")
            || kbuild::OBJECT_TREE_MARKS.iter().any(|mark| relative == mark.as_bytes());
        let is_the_source = matches!(entry, Entry::Link(_))
            || entry.file().is_some_and(|file| build.out().has_content(path, file));
        (!is_stub && !is_the_source && files.content(relative).is_some()).then_some((path, None))
    };
    Vec::from_iter(tree).into_par_iter().filter_map(clash).collect()
}

fn may_be_leftover(build: &Build<'_>, seed: &Tree, path: &ViewPath) -> bool {
    let (spec, files) = (build.spec(), &build.out().files);
    let host = spec.host_of(path);
    let is_key = seed.get(path).and_then(Entry::file).is_some_and(|file| file.privacy == Privacy::Secret);
    spec.leftovers.standing(path) != Some(Standing::Source)
        && !is_key
        && !host.is_dir()
        && !files.is_tracked(&files.relative(&host))
}

/// Tells the user of the sources at whose paths the build has made something else.
pub(super) fn warn_of_kept_sources(build: &Build<'_>, sources: Vec<PathBuf>) {
    if let Some(named) = path::first_and_count(&sources) {
        build.reporter().warning(&format!(
            "the build writes to {named}, but kbh changes no source; to have a file made anew, remove it, with `git rm` if git tracks it"
        ));
    }
}

fn warn_of_hidden(build: &Build<'_>, file: &Missed) {
    let host = build.spec().host_of(&file.path);
    if !host.is_dir() {
        let host = host.display();
        build.reporter().warning(&format!(
            "the build looked for {host}, which `kbh build` does not show it; to change that, add --input {host}"
        ));
    }
}

/// After a build that has succeeded, notes the files that it needed. Only one that has made a whole kernel, as
/// `has_made_kernel` says, or a whole module has learnt about them all.
pub(super) fn note_needed_files(build: &Build<'_>, has_made_kernel: bool) -> Result<()> {
    let spec = build.spec();
    let files = match &spec.external {
        None if has_made_kernel => &build.out().files,
        Some(module) if spec.mode.as_make && module.has_own_note() => &module.files,
        _ => return Ok(()),
    };
    if spec.targets.iter().any(|target| goals::is_single(target)) {
        return Ok(());
    }
    let needed =
        spec.leftovers.needed().filter(|(path, _)| spec.is_in_module(path) == spec.external.is_some());
    let needed =
        BTreeMap::from_iter(needed.map(|(path, is_copied)| (files.relative(&spec.host_of(path)), is_copied)));
    let mut owned = files.owned.write();
    if owned.needed == needed {
        return Ok(());
    }
    owned.needed = needed;
    drop(owned);
    files.save()
}
