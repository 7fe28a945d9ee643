//! Brings a recorded plan up to date without make.
//!
//! A plan means its steps run one by one, in their order. make would ask for the same steps as
//! long as its own inputs hold and each step that runs again keeps its *shape*: the same answer,
//! the same set of paths written, and the same content in any file that make reads. Steps run in
//! parallel where the recorded paths allow; each is then checked to have seen what it would have
//! seen in order. At the first surprise the replay is given up, and make plans afresh.

use std::collections::BinaryHeap;
use std::ops::Range;
use std::sync::mpsc;

use petgraph::Direction::Incoming;
use petgraph::graph::{DiGraph, NodeIndex};

use crate::action::Scope;
use crate::driver;
use crate::error::Result;
use crate::fact::{Entry, Tree};
use crate::graph::{Plan, Reply, Step};
use crate::report::{Log, Reporter};

/// `stale` says which of the plan's inputs no longer hold. Returns whether the plan is now current.
pub(crate) fn replay(scope: Scope<'_>, plan: &mut Plan, seed: &Tree, stale: &[bool]) -> Result<bool> {
    let paths = scope.tables.paths.len();
    let mut replay = Replay {
        scope,
        seed,
        stale,
        written: Vec::new(),
        writers: vec![Vec::new(); paths],
        is_read_by_make: vec![false; paths],
        differs: vec![false; paths],
        spans: vec![(usize::MAX, usize::MAX); plan.steps.len()],
        clock: 0,
        unchanged_log: plan.log.clone(),
        steps: &mut plan.steps,
    };
    plan.reads.iter().for_each(|&path| replay.is_read_by_make[path as usize] = true);
    for (index, step) in replay.steps.iter().enumerate() {
        let written: Vec<_> =
            step.changes.iter().map(|(path, _)| scope.tables.paths.id(path) as usize).collect();
        written.iter().enumerate().for_each(|(change, &path)| replay.writers[path].push((index, change)));
        replay.written.push(written);
    }
    let mut start = 0;
    for barrier in replay.barriers() {
        if !(replay.run(start..barrier)? && replay.run(barrier..barrier + 1)?) {
            return Ok(false);
        }
        start = barrier + 1;
    }
    let is_current = replay.run(start..replay.steps.len())?;
    if is_current {
        replay.unchanged_log.show(scope.build.reporter);
    }
    Ok(is_current)
}

/// Steps are known by their index, and paths in `/obj` by their id.
struct Replay<'a> {
    scope: Scope<'a>,
    seed: &'a Tree,
    stale: &'a [bool],
    steps: &'a mut [Step],
    /// By step, the path of each of its changes.
    written: Vec<Vec<usize>>,
    /// By path, the steps that change it, in order, each with the index of that change.
    writers: Vec<Vec<(usize, usize)>>,
    is_read_by_make: Vec<bool>,
    /// By path, whether it now has other content than it had at this point of the recording.
    differs: Vec<bool>,
    /// By step, when it began and ended.
    spans: Vec<(usize, usize)>,
    clock: usize,
    /// Held back until the end, since make would print it again.
    unchanged_log: Log,
}

impl Replay<'_> {
    fn is_stale(&self, step: &Step, differs: &[bool]) -> bool {
        step.inputs.iter().any(|&input| self.stale[input as usize])
            || step.touches.iter().any(|&path| differs[path as usize])
    }

    /// The barriers that may have to run. Each runs alone, on exactly the steps before it.
    fn barriers(&self) -> Vec<usize> {
        let mut may_differ = vec![false; self.differs.len()];
        let mut barriers = Vec::new();
        for (index, step) in self.steps.iter().enumerate() {
            if self.is_stale(step, &may_differ) {
                for (&path, (_, entry)) in self.written[index].iter().zip(&step.changes) {
                    may_differ[path] = matches!(entry, Some(Entry::File(_)));
                }
                barriers.extend(step.is_barrier.then_some(index));
            }
        }
        barriers
    }

    /// Orders each use of a path after the write before it, and each write after the uses before it.
    fn order(&self, range: Range<usize>) -> DiGraph<(), ()> {
        let mut graph = DiGraph::new();
        let mut uses: rustc_hash::FxHashMap<usize, (Option<NodeIndex>, Vec<NodeIndex>)> = Default::default();
        for index in range {
            let node = graph.add_node(());
            let mut before = Vec::new();
            for &path in &self.steps[index].touches {
                let (writer, readers) = uses.entry(path as usize).or_default();
                before.extend(*writer);
                readers.push(node);
            }
            for &path in &self.written[index] {
                let (writer, readers) = uses.insert(path, (Some(node), Vec::new())).unwrap_or_default();
                before.extend(readers.into_iter().chain(writer).filter(|&other| other != node));
            }
            before.sort_unstable();
            before.dedup();
            graph.extend_with_edges(before.into_iter().map(|earlier| (earlier, node)));
        }
        graph
    }

    /// Brings a run of steps up to date, the longest path first.
    fn run(&mut self, range: Range<usize>) -> Result<bool> {
        let (first, scope) = (range.start, self.scope);
        let graph = self.order(range);
        let mut remaining = vec![0; graph.node_count()];
        for node in graph.node_indices().rev() {
            let after = graph.neighbors(node).map(|next| remaining[next.index()]).max().unwrap_or(0);
            remaining[node.index()] = after + u64::from(self.steps[first + node.index()].milliseconds);
        }
        let mut waiting: Vec<_> =
            graph.node_indices().map(|node| graph.neighbors_directed(node, Incoming).count()).collect();
        // Reversed, so that the heap gives the earliest: files then get their times in plan order.
        let mut ready: BinaryHeap<_> = graph.externals(Incoming).map(std::cmp::Reverse).collect();
        let mut release = |done: NodeIndex, ready: &mut BinaryHeap<_>| {
            for next in graph.neighbors(done) {
                waiting[next.index()] -= 1;
                ready.extend((waiting[next.index()] == 0).then_some(std::cmp::Reverse(next)));
            }
        };
        let (mut to_run, mut running) = (BinaryHeap::new(), 0);
        let (sender, replies) = mpsc::channel();
        std::thread::scope(|threads| {
            loop {
                while let Some(std::cmp::Reverse(node)) = ready.pop() {
                    if self.is_stale(&self.steps[first + node.index()], &self.differs) {
                        to_run.push((remaining[node.index()], node));
                    } else {
                        self.keep(first + node.index());
                        release(node, &mut ready);
                    }
                }
                while running < scope.build.session.width()
                    && let Some((_, node)) = to_run.pop()
                {
                    self.spans[first + node.index()].0 = self.tick();
                    let (request, sender) =
                        (self.steps[first + node.index()].request.clone(), sender.clone());
                    // What make had learnt by then is known only as part of this.
                    let scope = Scope { privacy: self.steps[first + node.index()].privacy, ..scope };
                    threads.spawn(move || {
                        sender.send((node, driver::dispatch(scope, &request, &request.command()))).ok()
                    });
                    running += 1;
                }
                let Some((node, reply)) = (running > 0).then(|| replies.recv().ok()).flatten() else {
                    return Ok(true);
                };
                running -= 1;
                if !self.accept(first + node.index(), reply?) {
                    return Ok(false);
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
    fn keep(&mut self, index: usize) {
        let now = self.tick();
        self.spans[index] = (now, now);
        let step = &self.steps[index];
        self.scope.build.view().stage.note(&step.changes);
        self.written[index].iter().for_each(|&path| self.differs[path] = false);
        self.unchanged_log.append(&step.log);
        self.scope.build.reporter.finished(step.actions.len());
    }

    /// Puts a step that ran again in the place of its recording, if the rest of the plan still follows.
    fn accept(&mut self, index: usize, reply: Reply) -> bool {
        self.spans[index].1 = self.tick();
        if !self.ran_in_order(index, &reply.step) {
            return false;
        }
        self.scope.build.show(&reply, true);
        let mut new = reply.step;
        new.drop_idle_changes(|path| {
            let writers = self.writers.get(self.scope.tables.paths.id(path) as usize).into_iter().flatten();
            match writers.take_while(|&&(writer, _)| writer < index).last() {
                Some(&(writer, change)) => self.steps[writer].changes[change].1.as_ref(),
                None => self.seed.get(path),
            }
        });
        let old = &self.steps[index];
        if !new.is_cacheable || new.answer != old.answer || new.changes.len() != old.changes.len() {
            return false;
        }
        for ((new, old), &path) in new.changes.iter().zip(&old.changes).zip(&self.written[index]) {
            self.differs[path] = new != old;
            let is_other_content = match (&new.1, &old.1) {
                (Some(Entry::File(new)), Some(Entry::File(old))) => new.mode == old.mode,
                _ => false,
            };
            if new != old && (new.0 != old.0 || !is_other_content || self.is_read_by_make[path]) {
                return false;
            }
        }
        self.steps[index] = new;
        true
    }

    /// Whether every path that the step touched was as the steps before it, and only those, leave it.
    fn ran_in_order(&self, index: usize, step: &Step) -> bool {
        let (began, ended) = self.spans[index];
        let mut writers = step.touches.iter().filter_map(|&path| self.writers.get(path as usize)).flatten();
        let in_order = writers.all(|&(writer, _)| match writer.cmp(&index) {
            std::cmp::Ordering::Less => self.spans[writer].1 < began,
            std::cmp::Ordering::Equal => true,
            std::cmp::Ordering::Greater => self.spans[writer].0 > ended,
        });
        in_order && (self.steps[index].is_barrier || !step.is_barrier)
    }
}
