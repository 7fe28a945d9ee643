//! Brings a recorded plan up to date without starting make.
//!
//! A plan stands for its steps run one by one, in their order. make would ask for the same steps as long as
//! its own inputs hold and each step that runs again keeps its *shape*: it gives make the same answer, writes
//! the same set of paths, and leaves the same content in any file that make reads. Steps run in parallel
//! where the recorded paths allow, and each is then checked to have seen what it would have seen in order.
//! At the first step that breaks one of these rules the replay is given up, and make plans afresh.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::ControlFlow::{Break, Continue};
use std::ops::{ControlFlow, Range};

use petgraph::Direction::Incoming;
use petgraph::graph::{DiGraph, NodeIndex};
use rustc_hash::FxHashMap;
use typed_index_collections::{TiSlice, TiVec};

use crate::action::Scope;
use crate::model::error::Result;
use crate::model::fact::{Entry, Tree};
use crate::model::graph::{Plan, Reply, Step};
use crate::model::id_set::IdSet;
use crate::model::log::Log;
use crate::model::plan_reason::{Divergence, PlanReason};
use crate::model::tables::{InputId, PathId, StepId};
use crate::pass::driver;
use crate::pass::jobs::Jobs;

/// How a replay ended.
pub(super) enum Replayed {
    /// The plan and the stage now hold the result of the pass.
    Complete,
    GivenUp(PlanReason),
}

/// `stale` are those of the plan's inputs that no longer hold.
pub(super) fn replay(
    scope: Scope<'_>,
    plan: &mut Plan,
    seed: &Tree,
    stale: &IdSet<InputId>,
) -> Result<Replayed> {
    let mut replay = Replay::new(scope, plan, seed, stale);
    let (mut start, mut ranges) = (0, Vec::new());
    for barrier in replay.barriers().into_iter().map(usize::from) {
        ranges.extend([start..barrier, barrier..barrier + 1]);
        start = barrier + 1;
    }
    ranges.push(start..replay.steps.len());
    for range in ranges {
        if let Break(reason) = replay.run(range)? {
            return Ok(Replayed::GivenUp(reason));
        }
    }
    replay.unchanged_log.show(scope.context.executor.reporter());
    Ok(Replayed::Complete)
}

struct Replay<'a> {
    scope: Scope<'a>,
    seed: &'a Tree,
    stale: &'a IdSet<InputId>,
    steps: &'a mut TiSlice<StepId, Step>,
    /// For each step, the path of each of its changes.
    written: TiVec<StepId, Vec<PathId>>,
    /// For each path, the steps that change it, in order. Each comes with the index of that change.
    writers: TiVec<PathId, Vec<(StepId, usize)>>,
    is_read_by_make: TiVec<PathId, bool>,
    /// For each path, whether its content now differs from what it was at this point of the recording.
    differs: TiVec<PathId, bool>,
    spans: TiVec<StepId, Span>,
    /// Counts the starts and ends of steps, so that spans can be compared.
    clock: usize,
    /// What the unchanged steps once printed. It is held back until the end, because make would print it
    /// again if the replay were given up.
    unchanged_log: Log,
}

/// When a step began and ended, by the replay's clock. What has not happened yet is later than everything.
#[derive(Clone, Copy)]
struct Span {
    began: usize,
    ended: usize,
}

impl<'a> Replay<'a> {
    fn new(scope: Scope<'a>, plan: &'a mut Plan, seed: &'a Tree, stale: &'a IdSet<InputId>) -> Self {
        let paths = &scope.tables.paths;
        let mut replay = Self {
            scope,
            seed,
            stale,
            written: TiVec::new(),
            writers: paths.filled(Vec::new()),
            is_read_by_make: paths.filled(false),
            differs: paths.filled(false),
            spans: vec![Span { began: usize::MAX, ended: usize::MAX }; plan.steps.len()].into(),
            clock: 0,
            unchanged_log: plan.log.clone(),
            steps: TiSlice::from_mut(&mut plan.steps),
        };
        plan.reads.iter().for_each(|path| replay.is_read_by_make[path] = true);
        for (id, step) in replay.steps.iter_enumerated() {
            let written = paths.ids(step.changes.iter().map(|(path, _)| path));
            written.iter().enumerate().for_each(|(change, &path)| replay.writers[path].push((id, change)));
            replay.written.push(written);
        }
        replay
    }

    fn is_stale(&self, step: &Step, differs: &TiVec<PathId, bool>) -> bool {
        step.inputs.intersects(self.stale) || step.touches.iter().any(|path| differs[path])
    }

    /// Finds the barriers that may have to run. Each of them runs alone, after exactly the steps before it.
    fn barriers(&self) -> Vec<StepId> {
        let (mut may_differ, mut barriers) = (self.scope.tables.paths.filled(false), Vec::new());
        for (id, step) in self.steps.iter_enumerated() {
            if self.is_stale(step, &may_differ) {
                for (&path, (_, entry)) in self.written[id].iter().zip(&step.changes) {
                    may_differ[path] = matches!(entry, Some(Entry::File(_)));
                }
                barriers.extend(step.is_barrier.then_some(id));
            }
        }
        barriers
    }

    /// Orders each use of a path after the write before it, and each write after the uses before it.
    fn order(&self, range: Range<usize>) -> DiGraph<StepId, ()> {
        let mut graph = DiGraph::new();
        let mut uses = FxHashMap::<PathId, (Option<NodeIndex>, Vec<NodeIndex>)>::default();
        for id in range.map(StepId::from) {
            let node = graph.add_node(id);
            let mut before = Vec::new();
            for path in self.steps[id].touches.iter() {
                let (writer, readers) = uses.entry(path).or_default();
                before.extend(*writer);
                readers.push(node);
            }
            for &path in &self.written[id] {
                let (writer, readers) = uses.insert(path, (Some(node), Vec::new())).unwrap_or_default();
                before.extend(readers.into_iter().chain(writer).filter(|&other| other != node));
            }
            before.sort_unstable();
            before.dedup();
            for earlier in before {
                graph.add_edge(earlier, node, ());
            }
        }
        graph
    }

    /// Brings a range of steps up to date. Of those that can run, it starts the one with the longest chain
    /// of work behind it first.
    fn run(&mut self, range: Range<usize>) -> Result<ControlFlow<PlanReason>> {
        let (scope, graph) = (self.scope, self.order(range));
        let mut remaining = vec![0; graph.node_count()];
        for node in graph.node_indices().rev() {
            let after = graph.neighbors(node).map(|next| remaining[next.index()]).max().unwrap_or(0);
            remaining[node.index()] = after + u64::from(self.steps[graph[node]].milliseconds);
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
        let mut to_run = BinaryHeap::new();
        std::thread::scope(|threads| {
            let mut jobs = Jobs::new(threads);
            loop {
                while let Some(Reverse(node)) = ready.pop() {
                    if self.is_stale(&self.steps[graph[node]], &self.differs) {
                        to_run.push((remaining[node.index()], node));
                    } else {
                        self.keep(graph[node]);
                        release(node, &mut ready);
                    }
                }
                while jobs.running() < scope.context.executor.session().width()
                    && let Some((_, node)) = to_run.pop()
                {
                    self.spans[graph[node]].began = self.tick();
                    let step = &self.steps[graph[node]];
                    // The privacy of what make had read by then was recorded only as part of the step's.
                    let (request, scope) = (step.request.clone(), scope.with_privacy(step.privacy));
                    jobs.start(move || (node, driver::dispatch(scope, &request, &request.command())));
                }
                let Some((node, reply)) = jobs.wait() else { return Ok(Continue(())) };
                if let Err(how) = self.accept(graph[node], reply?) {
                    return Ok(Break(PlanReason::Diverged { step: self.steps[graph[node]].label(), how }));
                }
                release(node, &mut ready);
            }
        })
    }

    fn tick(&mut self) -> usize {
        self.clock += 1;
        self.clock
    }

    /// Applies a step as it was recorded.
    fn keep(&mut self, id: StepId) {
        let now = self.tick();
        self.spans[id] = Span { began: now, ended: now };
        let (step, executor) = (&self.steps[id], self.scope.context.executor);
        executor.view().stage().note(&step.changes);
        self.written[id].iter().for_each(|&path| self.differs[path] = false);
        self.unchanged_log.append(&step.log);
        executor.reporter().finished(step.actions.len());
    }

    /// Puts a step that ran again in the place of its recording, if the rest of the plan still follows.
    fn accept(&mut self, id: StepId, reply: Reply) -> std::result::Result<(), Divergence> {
        self.spans[id].ended = self.tick();
        self.check_order(id, &reply.step)?;
        self.scope.actions.show(&reply, true);
        let mut new = reply.step;
        new.drop_idle_changes(|path| {
            let writers = self.writers.get(self.scope.tables.paths.id(path)).into_iter().flatten();
            match writers.take_while(|&&(writer, _)| writer < id).last() {
                Some(&(writer, change)) => self.steps[writer].changes[change].1.as_ref(),
                None => self.seed.get(path),
            }
        });
        let old = &self.steps[id];
        if !new.is_cacheable {
            return Err(new.uncacheable.map_or(Divergence::Failed, Divergence::Uncacheable));
        } else if new.answer != old.answer {
            return Err(Divergence::OtherAnswer);
        } else if new.changes.len() != old.changes.len() {
            return Err(Divergence::OtherOutputs);
        }
        for ((new, old), &path) in new.changes.iter().zip(&old.changes).zip(&self.written[id]) {
            self.differs[path] = new != old;
            let only_content_differs = match (&new.1, &old.1) {
                (Some(Entry::File(new_file)), Some(Entry::File(old_file))) => {
                    new.0 == old.0 && (new_file.mode, new_file.time) == (old_file.mode, old_file.time)
                }
                _ => false,
            };
            if new != old && !only_content_differs {
                return Err(Divergence::OtherOutputs);
            } else if new != old && self.is_read_by_make[path] {
                return Err(Divergence::ChangedMakeInput(new.0.clone()));
            }
        }
        self.steps[id] = Step { make: old.make, ..new };
        Ok(())
    }

    /// Checks that every path that `step` touched was as the steps before it, and only those, had left it.
    fn check_order(&self, id: StepId, step: &Step) -> std::result::Result<(), Divergence> {
        let Span { began, ended } = self.spans[id];
        let is_in_turn = |&(writer, _): &(StepId, usize)| match writer.cmp(&id) {
            std::cmp::Ordering::Less => self.spans[writer].ended < began,
            std::cmp::Ordering::Equal => true,
            std::cmp::Ordering::Greater => self.spans[writer].began > ended,
        };
        let is_out_of_turn = |&path: &PathId| !self.writers.get(path).into_iter().flatten().all(is_in_turn);
        match step.touches.iter().find(is_out_of_turn) {
            Some(path) => Err(Divergence::OutOfTurn(self.scope.tables.paths.get(path))),
            None if step.is_barrier && !self.steps[id].is_barrier => Err(Divergence::NewBarrier),
            None => Ok(()),
        }
    }
}
