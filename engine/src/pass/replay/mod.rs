//! Brings a recorded plan up to date without starting make.
//!
//! A plan stands for its steps run one by one, in their order. make would ask for the same steps as long as
//! its own inputs hold and each step that runs again keeps its *shape*: it gives make the same answer, writes
//! the same set of paths, and leaves the same content in any file that make reads. Steps run in parallel
//! where the recorded paths allow, and each is then checked to have seen what it would have seen in order.
//! At the first step that breaks one of these rules the replay is given up, and make plans afresh.

pub(super) mod affected;
mod head_start;
mod jobs;

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use petgraph::Direction::Incoming;
use petgraph::graph::{DiGraph, NodeIndex};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::action::Scope;
use crate::machine;
use crate::model::error::Result;
use crate::model::fact::Entry;
use crate::model::graph::{Reply, Step};
use crate::model::id_set::IdSet;
use crate::model::plan_reason::{Divergence, PlanReason};
use crate::model::tables::{InputId, PathId, StepId};
use crate::pass::plan::driver;
use crate::pass::replay::affected::{Affected, StoredGraph};
use crate::pass::replay::head_start::{EarlyRun, Guess};
use crate::pass::replay::jobs::Jobs;

/// How a replay ended.
pub(super) enum Replayed {
    /// The body and the stage now hold the result of the pass.
    Complete,
    GivenUp(PlanReason),
}

/// `stale` are those of the graph's inputs that no longer hold.
pub(super) fn replay(
    scope: Scope<'_>,
    mut graph: StoredGraph<'_, '_>,
    stale: &IdSet<InputId>,
) -> Result<Replayed> {
    let executor = scope.context.executor;
    let start =
        Affected::find(&mut graph, stale).and_then(|found| Some((found.rewinding(&mut graph)?, found)));
    let Some((rewinding, affected)) = start else { return Ok(Replayed::GivenUp(PlanReason::Lost)) };
    let stage = executor.view().stage();
    let ages = graph.ages(|path, writer| affected.is_applied(path, writer));
    stage.reset_sparse(graph.last, &rewinding, ages, graph.last.len())?;
    let of_affected: usize = affected.steps.keys().map(|&id| graph.body.step(id).actions.len()).sum();
    let all: usize = graph.body.summaries().iter().map(|page| page.actions).sum();
    executor.reporter().finished(all.saturating_sub(of_affected));

    let mut replay = Replay {
        scope,
        graph,
        affected,
        stale,
        differs: Default::default(),
        spans: Default::default(),
        clock: 0,
        replaced: Default::default(),
    };
    let replayed = replay.run()?;
    // What the other steps once printed is held back until now, because make would print it again.
    if let Replayed::Complete = replayed {
        replay.graph.body.log(|id| !replay.replaced.contains(&id)).show(executor.reporter());
    }
    Ok(replayed)
}

struct Replay<'r, 'a> {
    scope: Scope<'r>,
    graph: StoredGraph<'r, 'a>,
    affected: Affected,
    stale: &'r IdSet<InputId>,
    /// The paths whose content now differs from what it was at this point of the recording.
    differs: FxHashSet<PathId>,
    /// The steps that have begun.
    spans: FxHashMap<StepId, Span>,
    /// Counts the starts and ends of steps, so that spans can be compared.
    clock: usize,
    /// The steps that have run again.
    replaced: FxHashSet<StepId>,
}

/// When a step began and ended, by the replay's clock. What has not happened yet is later than everything.
#[derive(Clone, Copy)]
struct Span {
    began: usize,
    ended: usize,
}

impl Span {
    const BEFORE_ALL: Self = Self { began: 0, ended: 0 };
    const NOT_YET: Self = Self { began: usize::MAX, ended: usize::MAX };
}

impl<'r> Replay<'r, '_> {
    fn is_stale(&self, step: &Step) -> bool {
        step.inputs.intersects(self.stale) || step.touches.iter().any(|path| self.differs.contains(&path))
    }

    /// Orders each use of a path after the write before it, and each write after the uses before it.
    fn order(&self) -> DiGraph<StepId, ()> {
        let mut graph = DiGraph::new();
        let mut uses = FxHashMap::<PathId, (Option<NodeIndex>, Vec<NodeIndex>)>::default();
        for (&id, part) in &self.affected.steps {
            let node = graph.add_node(id);
            let mut before = Vec::new();
            for path in part.uses.iter() {
                let (writer, readers) = uses.entry(path).or_default();
                before.extend(*writer);
                readers.push(node);
            }
            for &path in &part.written {
                let (writer, readers) = uses.insert(path, (Some(node), Vec::new())).unwrap_or_default();
                before.extend(readers.into_iter().chain(writer).filter(|&other| other != node));
            }
            before.retain(|&other| other != node);
            before.sort_unstable();
            before.dedup();
            for earlier in before {
                graph.add_edge(earlier, node, ());
            }
        }
        graph
    }

    /// Brings the affected steps up to date. Of those that can run, it starts the one with the longest chain
    /// of work behind it first.
    fn run(&mut self) -> Result<Replayed> {
        let (scope, graph) = (self.scope, self.order());
        let mut remaining = vec![0; graph.node_count()];
        for node in graph.node_indices().rev() {
            let after = graph.neighbors(node).map(|next| remaining[next.index()]).max().unwrap_or(0);
            remaining[node.index()] = after + u64::from(self.graph.body.step(graph[node]).milliseconds);
        }
        let mut waiting: Vec<_> =
            graph.node_indices().map(|node| graph.neighbors_directed(node, Incoming).count()).collect();
        // The heap gives the earliest step first, so that files get their times in the order of the plan.
        let mut ready: BinaryHeap<_> = graph.externals(Incoming).map(Reverse).collect();
        let mut release = |done: NodeIndex, ready: &mut BinaryHeap<_>| {
            for next in graph.neighbors(done) {
                waiting[next.index()] -= 1;
                ready.extend((waiting[next.index()] == 0).then_some(Reverse(next)));
            }
        };
        let (executor, mut to_run) = (scope.context.executor, BinaryHeap::new());
        let ways_to_guess = |node: NodeIndex| {
            let ways = head_start::ways_to_guess(self.graph.body.step(graph[node]));
            ways.into_iter().map(move |assumed| (node, assumed))
        };
        let has_side_stage = executor.view().stage().allows_side_stage();
        let ways = Vec::from_iter(graph.node_indices().filter(|_| has_side_stage).flat_map(ways_to_guess));
        std::thread::scope(|threads| {
            let (mut jobs, mut early_runs) = (Jobs::new(threads), FxHashMap::default());
            loop {
                while let Some(Reverse(node)) = ready.pop() {
                    if self.is_stale(self.graph.body.step(graph[node])) {
                        to_run.push((remaining[node.index()], node));
                    } else {
                        self.keep(graph[node])?;
                        release(node, &mut ready);
                    }
                }
                while jobs.running() < executor.session().width()
                    && let Some((_, node)) = to_run.pop()
                {
                    let began = self.tick();
                    self.spans.insert(graph[node], Span { began, ..Span::NOT_YET });
                    let step = self.graph.body.step(graph[node]).clone();
                    // The privacy of what make had read by then was recorded only as part of the step's.
                    let scope = scope.with_privacy(step.privacy);
                    let run = move |request| driver::dispatch(scope, &request, &request.command());
                    jobs.start(move || (node, step.whole_request(executor.cache().store()).map(run)))
                        .map_err(machine::no_thread)?;
                }
                for (node, assumed) in &ways {
                    let (id, is_idle) =
                        (graph[*node], jobs.running() + early_runs.len() < executor.session().width());
                    let before = graph.neighbors_directed(*node, Incoming).map(|other| graph[other]);
                    if is_idle
                        && !early_runs.contains_key(&(id, assumed))
                        && (!assumed.is_empty() || self.has_long_wait(id))
                        && let Some(guess) = self.guess(id, before)
                    {
                        let step = self.graph.body.step(id).clone();
                        let run = EarlyRun::start(threads, scope, step, guess, assumed.clone());
                        early_runs.insert((id, assumed), run);
                    }
                }
                let Some((node, reply)) = jobs.wait() else { return Ok(Replayed::Complete) };
                let accepted = match reply.transpose()? {
                    Some(reply) => self.accept(graph[node], reply),
                    None => Err(PlanReason::Lost),
                };
                if let Err(reason) = accepted {
                    return Ok(Replayed::GivenUp(reason));
                }
                early_runs
                    .retain(|&(id, _), _| id != graph[node] && !self.has_changed_input(graph[node], id));
                release(node, &mut ready);
            }
        })
    }

    /// Says whether the step `id` has not begun, and one that takes a while is running.
    fn has_long_wait(&self, id: StepId) -> bool {
        let is_long_running = |(&other, span): (&StepId, &Span)| {
            span.ended == Span::NOT_YET.ended
                && self.graph.body.step(other).milliseconds >= head_start::LEAST_LEAD_MILLISECONDS
        };
        !self.spans.contains_key(&id) && self.spans.iter().any(is_long_running)
    }

    /// Guesses what the step `id` finds at its turn, if it is sure to run and has not ended. The guess is that the steps
    /// `before` it will write what they wrote last time. None is made while one that is sure to run too has yet to write a
    /// file that the step touches.
    fn guess(&mut self, id: StepId, mut before: impl Iterator<Item = StepId>) -> Option<Guess<'r>> {
        let (body, parts) = (&self.graph.body, &self.affected.steps);
        let is_open =
            |step: StepId| self.spans.get(&step).is_none_or(|span| span.ended == Span::NOT_YET.ended);
        let is_awaited = |other: StepId| {
            is_open(other)
                && self.is_stale(body.step(other))
                && parts[&other].written.iter().any(|&path| body.step(id).touches.contains(path))
        };
        if !is_open(id) || !self.is_stale(body.step(id)) || before.any(is_awaited) {
            return None;
        }
        let (stage, tree, mut changes) =
            (self.scope.context.executor.view().stage(), self.graph.last, Vec::new());
        for used in parts[&id].uses.iter() {
            let path = self.graph.tables.paths.get(used);
            let entry = if self.differs.contains(&used) {
                stage.entry(&path)
            } else {
                self.graph.entry_before(id, &path).ok()?
            };
            if entry.as_ref() != tree.get(&path) {
                changes.push((path, entry));
            }
        }
        changes.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        Some(Guess { tree, changes, ages: self.graph.ages(|_, writer| writer < id) })
    }

    /// Says whether `writer`, which has just run, left something else than last time for the step `id`.
    fn has_changed_input(&self, writer: StepId, id: StepId) -> bool {
        let touches = &self.graph.body.step(id).touches;
        self.affected.steps[&writer]
            .written
            .iter()
            .any(|&path| self.differs.contains(&path) && touches.contains(path))
    }

    fn tick(&mut self) -> usize {
        self.clock += 1;
        self.clock
    }

    /// Applies a step as it was recorded.
    fn keep(&mut self, id: StepId) -> Result<()> {
        let now = self.tick();
        self.spans.insert(id, Span { began: now, ended: now });
        let (step, executor) = (self.graph.body.step(id), self.scope.context.executor);
        let changes = self.affected.steps[&id].written.iter().zip(&step.changes);
        let (paths, changes): (Vec<_>, Vec<_>) = changes
            .filter(|&(&path, _)| !self.affected.is_applied(path, id))
            .map(|(path, change)| (path, change.clone()))
            .unzip();
        paths.into_iter().for_each(|path: &PathId| _ = self.differs.remove(path));
        executor.reporter().finished(step.actions.len());
        executor.view().stage().note(&changes)
    }

    /// Puts a step that ran again in the place of its recording, if the rest of the plan still follows.
    fn accept(&mut self, id: StepId, reply: Reply) -> std::result::Result<(), PlanReason> {
        let (ended, step) = (self.tick(), self.graph.body.step(id).label());
        self.spans.entry(id).and_modify(|span| span.ended = ended);
        let diverged = |how| PlanReason::Diverged { step: step.clone(), how };
        self.check_order(id, &reply.step).map_err(diverged)?;
        self.scope.actions.show(&reply, true);
        let has_same_answer = reply.answers_like(self.graph.body.step(id));
        let (mut new, mut is_lost) = (reply.step, false);
        new.drop_idle_changes(|path| {
            let before = self.graph.entry_before(id, path);
            is_lost |= before.is_err();
            before.unwrap_or_default()
        });
        if is_lost {
            return Err(PlanReason::Lost);
        }
        self.check_shape(id, &new, has_same_answer).map_err(diverged)?;
        self.graph.body.replace(id, new);
        self.replaced.insert(id);
        Ok(())
    }

    /// Checks that make would go on after `new` as it did after the recorded step, and notes which files differ.
    fn check_shape(
        &mut self,
        id: StepId,
        new: &Step,
        has_same_answer: bool,
    ) -> std::result::Result<(), Divergence> {
        let old = self.graph.body.step(id);
        if !new.is_cacheable {
            return Err(new.uncacheable.clone().map_or(Divergence::Failed, Divergence::Uncacheable));
        } else if !has_same_answer {
            return Err(Divergence::OtherAnswer);
        } else if new.changes.len() != old.changes.len() {
            return Err(Divergence::OtherOutputs);
        }
        for ((new, old), &path) in new.changes.iter().zip(&old.changes).zip(&self.affected.steps[&id].written)
        {
            let only_content_differs = match (&new.1, &old.1) {
                (Some(Entry::File(new_file)), Some(Entry::File(old_file))) => {
                    new.0 == old.0 && (new_file.mode, new_file.time) == (old_file.mode, old_file.time)
                }
                _ => false,
            };
            if new == old {
                self.differs.remove(&path);
            } else if !only_content_differs {
                return Err(Divergence::OtherOutputs);
            } else if self.graph.body.reads().contains(path) {
                return Err(Divergence::ChangedMakeInput(new.0.clone()));
            } else {
                self.differs.insert(path);
            }
        }
        Ok(())
    }

    /// Checks that every path that `step` touched was as the steps before it, and only those, had left it.
    fn check_order(&self, id: StepId, step: &Step) -> std::result::Result<(), Divergence> {
        let span_of = |step| self.spans.get(&step).copied().unwrap_or(Span::NOT_YET);
        let Span { began, ended } = span_of(id);
        let is_in_turn = |path: PathId, writer: StepId| {
            let span =
                if self.affected.is_applied(path, writer) { Span::BEFORE_ALL } else { span_of(writer) };
            match writer.cmp(&id) {
                std::cmp::Ordering::Less => span.ended < began,
                std::cmp::Ordering::Equal => true,
                std::cmp::Ordering::Greater => span.began > ended,
            }
        };
        let is_out_of_turn =
            |&path: &PathId| !self.graph.body.writers(path).iter().all(|&writer| is_in_turn(path, writer));
        let listed_before = &self.graph.body.step(id).lists;
        if let Some(path) = step.touches.iter().find(is_out_of_turn) {
            return Err(Divergence::OutOfTurn(self.scope.tables.paths.get(path)));
        }
        let new_listing = step.lists.iter().find(|directory| !listed_before.contains(directory));
        new_listing.map_or(Ok(()), |directory| Err(Divergence::NewListing(directory.clone())))
    }
}
