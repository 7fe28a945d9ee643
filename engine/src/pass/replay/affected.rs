//! Finds the part of a graph that a replay must go through, and loads only that.
//!
//! A step *may run* if one of its inputs is stale, or if it touches a file of a step that may run. Every path that
//! such a step uses is wound back to what it was before the first of them, and the steps that write it from there on
//! take part too. All other paths keep what the graph's final tree has.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use crate::model::body::Body;
use crate::model::fact::{Change, Entry, Tree};
use crate::model::graph::Step;
use crate::model::id_set::IdSet;
use crate::model::page;
use crate::model::path::{self, ViewPath};
use crate::model::plan_reason::PlanReason;
use crate::model::tables::{InputId, PathId, StepId, Tables};

/// A stored graph, with the trees that its pass began and ended with.
pub(crate) struct StoredGraph<'r, 'a> {
    pub(crate) body: &'r mut Body<'a>,
    pub(crate) tables: &'r Tables,
    pub(crate) seed: &'r Tree,
    pub(crate) last: &'r Tree,
}

#[derive(Default)]
pub(crate) struct Affected {
    pub(crate) steps: BTreeMap<StepId, Part>,
    /// For each path that a step which may run uses, the first such step.
    first_use: FxHashMap<PathId, StepId>,
}

/// How one step takes part in a replay.
pub(crate) struct Part {
    /// The paths that it touches, and those in the directories that it lists.
    pub(crate) uses: IdSet<PathId>,
    /// The path of each of its changes.
    pub(crate) written: Vec<PathId>,
}

impl StoredGraph<'_, '_> {
    /// Numbers the paths by the order in which they were last written, by a step for which `counts` is true.
    pub(crate) fn ages(&self, counts: impl Fn(PathId, StepId) -> bool) -> Vec<(ViewPath, usize)> {
        let age = |(id, path)| {
            let writer = self.body.writers(id).iter().rfind(|&&writer| counts(id, writer))?;
            Some((path, usize::from(*writer) + 1))
        };
        self.tables.paths.values().into_iter_enumerated().filter_map(age).collect()
    }

    /// Returns what was at `path` before the step `id`. It fails if a page is lost.
    pub(crate) fn entry_before(&mut self, id: StepId, path: &ViewPath) -> Result<Option<Entry>, PlanReason> {
        let writers = self.tables.paths.find(path).map_or(&[][..], |path| self.body.writers(path));
        let (earlier, later) = writers.split_at(writers.partition_point(|&writer| writer < id));
        match (earlier.last().copied(), later) {
            (None, _) => Ok(self.seed.get(path).cloned()),
            (Some(_), []) => Ok(self.last.get(path).cloned()),
            (Some(writer), _) => {
                let changes = &self.body.load_step(self.tables, writer).ok_or(PlanReason::Lost)?.changes;
                changes
                    .iter()
                    .find(|change| change.0 == *path)
                    .map(|change| change.1.clone())
                    .ok_or(PlanReason::Lost)
            }
        }
    }
}

impl Affected {
    /// Returns `None` if a page is lost or does not agree with the rest of the graph.
    pub(crate) fn find(graph: &mut StoredGraph<'_, '_>, stale: &IdSet<InputId>) -> Option<Self> {
        let (tables, mut affected) = (graph.tables, Self::default());
        let (mut may_differ, paths) = (tables.paths.filled(false), tables.paths.values());
        for number in 0..graph.body.summaries().len() {
            let summary = &graph.body.summaries()[number];
            if !summary.inputs.intersects(stale) && !summary.touches.iter().any(|path| may_differ[path]) {
                continue;
            }
            for (id, step) in (number * page::STEPS..).map(StepId::from).zip(graph.body.page(tables, number)?)
            {
                if !step.inputs.intersects(stale) && !step.touches.iter().any(|path| may_differ[path]) {
                    continue;
                }
                let mut part = Part::of(tables, step)?;
                if !step.lists.is_empty() {
                    let is_listed = |path: &ViewPath| {
                        path::split(path)
                            .is_some_and(|(directory, _)| step.lists.iter().any(|own| own[..] == *directory))
                    };
                    let listed = paths.keys().filter(|&path| is_listed(&paths[path])).collect();
                    part.uses = IdSet::union([&part.uses, &listed]);
                }
                for (&path, (_, entry)) in part.written.iter().zip(&step.changes) {
                    may_differ[path] = matches!(entry, Some(Entry::File(_)));
                }
                part.uses
                    .iter()
                    .chain(part.written.iter().copied())
                    .for_each(|path| affected.use_at(path, id));
                affected.steps.insert(id, part);
            }
        }
        affected.add_relatives(graph);
        let writers = affected.first_use.iter().flat_map(|(&path, first)| {
            graph.body.writers(path).iter().copied().filter(move |writer| writer >= first)
        });
        for id in Vec::from_iter(writers) {
            if let std::collections::btree_map::Entry::Vacant(place) = affected.steps.entry(id) {
                place.insert(Part::of(tables, graph.body.load_step(tables, id)?)?);
            }
        }
        Some(affected)
    }

    fn use_at(&mut self, path: PathId, id: StepId) {
        let first = self.first_use.entry(path).or_insert(id);
        *first = id.min(*first);
    }

    /// Lists the paths that are wound back, each with the step before which that stops.
    fn wound_back(&self, graph: &StoredGraph<'_, '_>) -> Vec<(ViewPath, StepId)> {
        let is_written_later =
            |path, first| graph.body.writers(path).last().is_some_and(|&last| last >= first);
        let wound_back = self.first_use.iter().filter(|&(&path, &first)| is_written_later(path, first));
        wound_back.map(|(&path, &first)| (graph.tables.paths.get(path), first)).collect()
    }

    /// Keeps the tree well formed: what is in a directory is wound back with it, and so is a directory that is gone in the
    /// end with what was in it.
    fn add_relatives(&mut self, graph: &StoredGraph<'_, '_>) {
        for (path, first) in self.wound_back(graph) {
            let below = graph.last.range(path::below(&path)).map(|(path, _)| path.clone());
            let above = path
                .directories_above()
                .filter(|directory| graph.last.get(directory) != Some(&Entry::Folder));
            for id in below.chain(above).filter_map(|path| graph.tables.paths.find(&path)) {
                self.use_at(id, first);
            }
        }
    }

    /// Says whether the tree that the replay starts from has what the step `writer` does to `path` already.
    pub(crate) fn is_applied(&self, path: PathId, writer: StepId) -> bool {
        self.first_use.get(&path).is_none_or(|&first| writer < first)
    }

    /// Returns the changes that turn the graph's final tree into the one that the replay starts from.
    pub(crate) fn rewinding(&self, graph: &mut StoredGraph<'_, '_>) -> Option<Vec<Change>> {
        let mut paths = self.wound_back(graph);
        paths.sort_unstable();
        paths
            .into_iter()
            .map(|(path, first)| graph.entry_before(first, &path).ok().map(|entry| (path, entry)))
            .collect()
    }
}

impl Part {
    fn of(tables: &Tables, step: &Step) -> Option<Self> {
        let written = step.changes.iter().map(|(path, _)| tables.paths.find(path)).collect::<Option<_>>()?;
        Some(Self { uses: step.touches.clone(), written })
    }
}
