//! Finds out which of the files and lines that a commit changes were compiled by one variant.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use kbh_rules::command::Kind;
use kbh_rules::conditionals::{self, ChangedLine, Conditionals};
use kbh_rules::outputs::{self, Language};
use kbh_rules::{Base, config, selection};
use kbh_store::{Digest, Store};
use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::commands::check::attempt::{Builder, Built};
use crate::commands::check::branches::Inquest;
use crate::commands::check::report::{Untested, UntestedCause};
use crate::commands::check::series::Step;
use crate::model::error::{Error, Result};
use crate::model::fact::{Fact, Observation};
use crate::model::path::{CONFIG, SOURCES, ViewPath};
use crate::model::summary::ActionSummary;

/// What one variant has left out of a commit.
#[derive(Default)]
pub(super) struct Coverage {
    not_compiled: BTreeSet<PathBuf>,
    lines: BTreeMap<(PathBuf, usize), Omission>,
}

/// Why a line was not compiled. The variant that has come nearest to the line has the greatest.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Omission {
    cause: UntestedCause,
    /// How many conditionals around the line were entered.
    depth: usize,
    conditions: Vec<String>,
}

const SHADOWED: Omission = Omission { cause: UntestedCause::Shadow, depth: 0, conditions: Vec::new() };

/// The actions that have read one changed file.
#[derive(Default)]
struct Readers<'a> {
    compiles: Vec<&'a ActionSummary>,
    /// The file has a generator of its own, which has read it.
    is_generated_from: bool,
    /// What they have found there. A shadow may have made that something else than the commit's text.
    content: Option<Digest>,
}

/// Examines the build of `step`, which follows the tree `before`. `new_actions` are those that the build of that lacks.
pub(super) fn examine(
    builder: Builder<'_>,
    before: &Base,
    step: &Step,
    built: &Built,
    new_actions: &[&ActionSummary],
) -> Result<Coverage> {
    let (store, mut coverage) = (&*builder.session.store, Coverage::default());
    let is_source = |path: &&PathBuf| {
        step.base.has_file(path) && outputs::language_of(path.as_os_str().as_bytes()).is_some()
    };
    let sources = Vec::from_iter(step.touched.iter().filter(is_source));
    let mut all_readers = find_readers(store, &sources, new_actions)?;
    let removed = step.touched.iter().filter(|path| !step.base.has_file(path));
    let removed = Vec::from_iter(removed.filter_map(|path| before.text(path)));
    for path in sources {
        let text = step.base.text(path).unwrap_or_default();
        let old = before.text(path).or_else(|| renamed_from(&removed, &text)).unwrap_or_default();
        let lines = conditionals::changed_lines(&old, &text);
        let omissions = match all_readers.remove(&in_view(path)) {
            Some(readers) if readers.compiles.is_empty() && readers.is_generated_from => continue,
            Some(readers) if !readers.compiles.is_empty() => {
                let inquest =
                    Inquest { builder, step, built, path: &in_view(path), compiles: &readers.compiles };
                let is_shadowed = readers.content.is_some_and(|content| content != Digest::of(&text));
                let seen = is_shadowed.then(|| builder.spec_after(step, built)).transpose()?;
                hidden_lines(&inquest, &lines, &text, seen.and_then(|spec| spec.sources().text(path)))?
            }
            _ => {
                coverage.not_compiled.insert(path.clone());
                let set = config::values(&built.read(store, CONFIG.as_bytes())?.unwrap_or_default());
                let mut conditions = selection::symbols_for(&step.base, path);
                conditions.retain(|symbol| !set.contains_key(symbol));
                let not_built = Omission { cause: UntestedCause::NotBuilt, depth: 0, conditions };
                // If a shadow hides the whole change, the file's compile is none of the new actions.
                let has_shadows = !builder.invocation.shadows.is_empty();
                let spec = has_shadows.then(|| builder.spec_after(step, built)).transpose()?;
                let seen = spec.map(|spec| spec.sources().text(path).unwrap_or_default());
                let places = conditionals::follow(&lines, &text, seen.as_ref().unwrap_or(&text));
                places.iter().map(|place| Some(place.map_or(SHADOWED, |_| not_built.clone()))).collect()
            }
        };
        let omitted =
            lines.iter().zip(omissions).filter_map(|(line, why)| Some(((path.clone(), line.number), why?)));
        coverage.lines.extend(omitted);
    }
    Ok(coverage)
}

fn in_view(path: &Path) -> ViewPath {
    ViewPath::new(SOURCES).join(path.as_os_str().as_bytes())
}

fn find_readers<'a>(
    store: &Store,
    sources: &[&PathBuf],
    actions: &[&'a ActionSummary],
) -> Result<FxHashMap<ViewPath, Readers<'a>>> {
    let sources = FxHashSet::from_iter(sources.iter().map(|path| in_view(path)));
    let may_read = |action: &&&ActionSummary| {
        !sources.is_empty()
            && !matches!(action.kind, Kind::Archive | Kind::Kallsyms | Kind::Btf | Kind::Modpost)
    };
    let read_by = |&action: &&'a ActionSummary| {
        let mut record = action.load_record(store).ok_or(Error::Lost)?;
        record
            .observations
            .retain(|seen| matches!(seen.1, Fact::Content(..) | Fact::Link(_)) && sources.contains(&seen.0));
        let is_compile = !record.observations.is_empty()
            && record.request().is_some_and(|request| request.command().runs_compiler());
        Ok((action, is_compile, record.observations.into_boxed_slice()))
    };
    let mut all = FxHashMap::<_, Readers<'_>>::default();
    for (action, is_compile, read) in
        actions.par_iter().filter(may_read).map(read_by).collect::<Result<Vec<_>>>()?
    {
        for Observation(path, fact) in read {
            let has_generator = outputs::language_of(&path) == Some(Language::Other);
            let readers = all.entry(path).or_default();
            readers.compiles.extend(is_compile.then_some(action));
            readers.is_generated_from |= has_generator;
            if let Fact::Content(digest, _) = fact {
                readers.content = Some(digest);
            }
        }
    }
    Ok(all)
}

/// Returns the one of the `removed` files that has most of the lines of the new file `text`, if that is half of them or more.
fn renamed_from(removed: &[Vec<u8>], text: &[u8]) -> Option<Vec<u8>> {
    let lines = FxHashSet::from_iter(text.lines());
    let shared = |old: &[u8]| FxHashSet::from_iter(old.lines().filter(|line| lines.contains(line))).len();
    let (count, old) = removed.iter().map(|old| (shared(old), old)).max_by_key(|(count, _)| *count)?;
    (2 * count >= lines.len()).then(|| old.clone())
}

/// Says for each of the changed `lines` of `text` what has kept it from the compiler, if anything has. `shadowed` is what the
/// build has in the place of `text`.
fn hidden_lines(
    inquest: &Inquest<'_>,
    lines: &[ChangedLine],
    text: &[u8],
    shadowed: Option<Vec<u8>>,
) -> Result<Vec<Option<Omission>>> {
    let seen = shadowed.as_deref().unwrap_or(text);
    let (places, conditionals) = (conditionals::follow(lines, text, seen), Conditionals::of(seen));
    let branches = places.iter().flatten().flat_map(|&line| conditionals.around(line));
    let skipped = inquest.skipped(&conditionals, branches.collect())?;
    let omission = |place: &Option<ChangedLine>| {
        let Some(line) = *place else {
            return Some(SHADOWED);
        };
        let around = Vec::from_iter(conditionals.around(line));
        let (depth, &branch) =
            around.iter().rev().enumerate().find(|(_, branch)| skipped.contains(branch))?;
        Some(Omission {
            cause: UntestedCause::Condition,
            depth,
            conditions: vec![conditionals.condition(branch)],
        })
    };
    Ok(places.iter().map(omission).collect())
}

/// Lists the files that none of the `variants` has compiled.
pub(super) fn not_compiled(variants: &[&Coverage]) -> Vec<String> {
    let candidates = variants.iter().take(1).flat_map(|first| &first.not_compiled);
    let everywhere =
        candidates.filter(|path| variants.iter().all(|variant| variant.not_compiled.contains(*path)));
    everywhere.map(|path| path.to_string_lossy().into_owned()).collect()
}

/// Lists the lines that none of the `variants` has compiled. Neighbours with the same cause are given together.
pub(super) fn untested(variants: &[&Coverage]) -> Vec<Untested> {
    let mut all = Vec::<Untested>::new();
    for place @ (path, line) in variants.iter().take(1).flat_map(|first| first.lines.keys()) {
        let omissions: Option<Vec<_>> = variants.iter().map(|variant| variant.lines.get(place)).collect();
        let Some(Omission { cause, conditions, .. }) = omissions.into_iter().flatten().max().cloned() else {
            continue;
        };
        let next = Untested {
            file: path.to_string_lossy().into_owned(),
            first_line: *line,
            last_line: *line,
            cause,
            conditions,
        };
        match all.last_mut() {
            Some(last) if last.goes_on_in(&next) => last.last_line = *line,
            _ => all.push(next),
        }
    }
    all
}

impl Untested {
    fn goes_on_in(&self, next: &Self) -> bool {
        (&self.file, self.last_line + 1, self.cause, &self.conditions)
            == (&next.file, next.first_line, next.cause, &next.conditions)
    }
}
