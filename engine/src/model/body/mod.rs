//! The body of a graph, which has its steps.
//!
//! It is stored in several blobs, so that a replay reads and writes only those that it needs:
//!
//! ```text
//! outline   a summary of each page, and what make itself read and printed
//! writers   for each path in /obj, the steps that change it
//! pages     the steps
//! makes     the sub-makes, and the tables of facts and symbols. Only a later plan reads this
//! ```

use std::io;

use bstr::BString;
use kbh_store::{Digest, Store};
use rayon::prelude::*;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use typed_index_collections::TiVec;

use crate::model::codec;
use crate::model::fact::{Observation, Tree};
use crate::model::graph::{Head, Plan, Step};
use crate::model::id_set::IdSet;
use crate::model::log::Log;
use crate::model::page::{self, PageSummary};
use crate::model::path::ViewPath;
use crate::model::privacy::Privacy;
use crate::model::sub_make::{NamedSymbols, SubMake};
use crate::model::tables::{MakeId, PathId, Renumbering, StepId, Table, Tables};

#[derive(Serialize, Deserialize)]
struct Outline {
    pages: Vec<PageSummary>,
    writers: Digest,
    makes: Digest,
    reads: IdSet<PathId>,
    log: Log,
    privacy: Privacy,
}

#[derive(Serialize, Deserialize)]
struct Writers {
    /// The paths in `/obj` that some step changes, or that a make reads.
    paths: Vec<ViewPath>,
    /// For each of `paths`, the steps that change it, in order.
    steps: Vec<Vec<StepId>>,
}

#[derive(Serialize, Deserialize)]
struct Makes {
    makes: Vec<SubMake>,
    facts: Vec<Observation>,
    symbols: Vec<BString>,
}

/// A stored body, whose pages are loaded when they are needed.
pub(crate) struct Body<'a> {
    store: &'a Store,
    outline: Outline,
    writers: TiVec<PathId, Vec<StepId>>,
    pages: Vec<Option<Vec<Step>>>,
    /// For each page, whether one of its steps has been replaced.
    is_changed: Vec<bool>,
}

fn load<T: DeserializeOwned>(store: &Store, blob: &Digest) -> Option<T> {
    codec::unpack(&store.get(blob)?)
}

impl Outline {
    /// Stores the outline, and makes it the body of `head`.
    fn attach(&self, store: &Store, head: &mut Head) -> io::Result<()> {
        head.body = Some(store.put(&codec::pack(self))?);
        head.body_parts = self.pages.iter().map(|page| page.blob).chain([self.writers, self.makes]).collect();
        Ok(())
    }
}

/// Stores `plan` as the body of `head`, which must have been [made](Plan::make_head) from it.
pub(crate) fn save(store: &Store, mut plan: Plan, tables: &Tables, head: &mut Head) -> io::Result<()> {
    let (paths, facts, symbols) = keep_used(&mut plan, tables);
    let Plan { reads, log, mut steps, makes, privacy, .. } = plan;
    let ids = rustc_hash::FxHashMap::from_iter(paths.iter().zip(0..));
    let mut writers = vec![Vec::new(); paths.len()];
    for (id, step) in steps.iter().enumerate() {
        step.changes.iter().for_each(|(path, _)| writers[ids[path]].push(StepId::from(id)));
    }
    drop(ids);
    steps.iter_mut().for_each(|step| step.is_amended = false);
    let put = |bytes: Vec<u8>| store.put(&bytes);
    let (pages, (writers, makes)) = rayon::join(
        || steps.into_par_iter().chunks(page::STEPS).map(|steps| page::save(store, tables, steps)).collect(),
        || {
            let writers = put(codec::pack(&Writers { paths, steps: writers }));
            (writers, put(codec::pack(&Makes { makes, facts, symbols })))
        },
    );
    let pages: io::Result<_> = pages;
    Outline { pages: pages?, writers: writers?, makes: makes?, reads, log, privacy }.attach(store, head)
}

/// Numbers the paths, facts and symbols that `plan` uses without gaps, and returns them.
fn keep_used(plan: &mut Plan, tables: &Tables) -> (Vec<ViewPath>, Vec<Observation>, Vec<BString>) {
    let (steps, makes) = (plan.steps.iter(), plan.makes.iter());
    // A path that no step changes is the same in every replay, so the steps need not say that they touch it.
    let changed = tables.paths.set(steps.clone().flat_map(|step| &step.changes).map(|(path, _)| path));
    let paths = Renumbering::of_all(&tables.paths, makes.clone().map(|make| &make.reads).chain([&changed]));
    let facts = steps.clone().map(|step| &step.facts).chain(makes.clone().map(|make| &make.facts));
    let facts = Renumbering::of_all(&tables.facts, facts);
    let symbols = steps.flat_map(|step| &step.symbols).chain(makes.flat_map(|make| &make.symbols));
    let symbols = Renumbering::of_all(&tables.symbols, symbols.map(|named| &named.names));

    let apply_to_touched = |touched: &mut IdSet<PathId>| {
        *touched = touched.intersection(&changed);
        paths.apply(touched);
    };
    apply_to_touched(&mut plan.reads);
    plan.steps.par_iter_mut().for_each(|step| {
        apply_to_touched(&mut step.touches);
        facts.apply(&mut step.facts);
        step.symbols.iter_mut().for_each(|named| symbols.apply(&mut named.names));
    });
    for make in &mut plan.makes {
        paths.apply(&mut make.reads);
        facts.apply(&mut make.facts);
        make.symbols.iter_mut().for_each(|named| symbols.apply(&mut named.names));
    }
    (paths.values, facts.values, symbols.values)
}

/// A stored plan whose steps are still in the store. Loading those takes most of the time.
pub(crate) struct StoredPlan {
    outline: Outline,
    makes: Vec<SubMake>,
    plan_inputs: usize,
}

impl StoredPlan {
    /// Returns the plan of `head` with its tables. Returns `None` if a part is lost or an id leads nowhere, since a stored
    /// graph is not trusted.
    pub(crate) fn open(store: &Store, mut head: Head) -> Option<(Self, Tables)> {
        store.prefetch(head.body_blobs());
        let outline: Outline = load(store, &head.body?)?;
        let blob = outline.makes;
        let load_makes = || {
            let Makes { makes, facts, symbols } = load(store, &blob)?;
            Some((makes, Table::of(facts)?, Table::of(symbols)?))
        };
        let (body, makes) = rayon::join(|| Body::with_outline(store, outline, &mut head), load_makes);
        let ((Body { outline, .. }, tables), (makes, facts, symbols)) = body.zip(makes)?;
        let tables = Tables { facts, symbols, ..tables };
        let fits = |(id, make): (usize, &SubMake)| {
            make.inputs.is_below(head.plan_inputs)
                && tables.paths.has_all(&make.reads)
                && tables.facts.has_all(&make.facts)
                && has_names(&tables, &make.symbols)
                && is_before(make.parent, id)
        };
        let is_sound = makes.iter().enumerate().all(fits);
        is_sound.then_some((Self { outline, makes, plan_inputs: head.plan_inputs }, tables))
    }

    /// Loads the steps, and checks them in the same way. `tables` may have grown since they were opened.
    pub(crate) fn load(self, store: &Store, tables: &Tables) -> Option<Plan> {
        let Self { outline: Outline { pages, reads, log, privacy, .. }, makes, plan_inputs } = self;
        // One core is left to make, which is starting meanwhile.
        let share = pages.len().div_ceil((rayon::current_num_threads() - 1).max(1));
        let pages: Option<Vec<_>> =
            pages.par_iter().with_min_len(share).map(|page| page::load(store, tables, &page.blob)).collect();
        let steps = Vec::from_iter(pages?.into_iter().flatten());
        let is_sound = steps.iter().all(|step| {
            tables.facts.has_all(&step.facts)
                && has_names(tables, &step.symbols)
                && is_before(step.make, makes.len())
        });
        let inputs = (0..plan_inputs).map(Into::into).collect();
        is_sound.then_some(Plan { inputs, reads, log, steps, makes, privacy })
    }
}

fn has_names(tables: &Tables, named: &Option<NamedSymbols>) -> bool {
    named.iter().all(|named| tables.symbols.has_all(&named.names))
}

fn is_before(make: Option<MakeId>, end: usize) -> bool {
    make.is_none_or(|id| usize::from(id) < end)
}

impl<'a> Body<'a> {
    /// Opens the body of `head`, and moves the head's inputs into the tables. Those lack the facts and the symbols.
    pub(crate) fn open(store: &'a Store, head: &mut Head) -> Option<(Self, Tables)> {
        Self::with_outline(store, load(store, &head.body?)?, head)
    }

    fn with_outline(store: &'a Store, outline: Outline, head: &mut Head) -> Option<(Self, Tables)> {
        let load_writers = || {
            let Writers { paths, steps } = load(store, &outline.writers)?;
            if paths.len() != steps.len() || !steps.iter().all(|steps| steps.is_sorted()) {
                return None;
            }
            Some((Table::of(paths)?, steps))
        };
        let (writers, inputs) = rayon::join(load_writers, || Table::of(std::mem::take(&mut head.inputs)));
        let (paths, writers) = writers?;
        let tables = Tables { inputs: inputs?, paths, ..Tables::default() };
        let fits =
            |page: &PageSummary| tables.inputs.has_all(&page.inputs) && tables.paths.has_all(&page.touches);
        let actions = outline.pages.iter().try_fold(0, |sum: usize, page| sum.checked_add(page.actions));
        let is_sound = outline.pages.iter().all(fits)
            && tables.paths.has_all(&outline.reads)
            && actions == Some(head.actions.len());
        let (pages, is_changed) = (vec![None; outline.pages.len()], vec![false; outline.pages.len()]);
        is_sound.then_some((Self { store, outline, writers: writers.into(), pages, is_changed }, tables))
    }

    pub(crate) fn summaries(&self) -> &[PageSummary] {
        &self.outline.pages
    }

    /// Returns the files in `/obj` that make read.
    pub(crate) fn reads(&self) -> &IdSet<PathId> {
        &self.outline.reads
    }

    /// Lists the steps that change `path`, in order.
    pub(crate) fn writers(&self, path: PathId) -> &[StepId] {
        self.writers.get(path).map_or(&[], Vec::as_slice)
    }

    /// Returns the steps of the page with this number, which is loaded if it is not yet.
    pub(crate) fn page(&mut self, tables: &Tables, number: usize) -> Option<&[Step]> {
        let page = self.pages.get_mut(number)?;
        if page.is_none() {
            let steps = page::load(self.store, tables, &self.outline.pages[number].blob)?;
            tracing::debug!(number, "a page of the graph is loaded");
            *page = (steps.len() <= page::STEPS).then_some(steps);
        }
        page.as_deref()
    }

    /// Returns a step, whose page is loaded if it is not yet.
    pub(crate) fn load_step(&mut self, tables: &Tables, id: StepId) -> Option<&Step> {
        self.page(tables, usize::from(id) / page::STEPS)?.get(usize::from(id) % page::STEPS)
    }

    /// Returns a step that has been loaded.
    pub(crate) fn step(&self, id: StepId) -> &Step {
        let page = self.pages[usize::from(id) / page::STEPS].as_deref();
        &page.unwrap_or_default()[usize::from(id) % page::STEPS]
    }

    /// Puts `step`, which changes the same paths, in the place of one that has been loaded.
    pub(crate) fn replace(&mut self, id: StepId, mut step: Step) {
        let (number, position) = (usize::from(id) / page::STEPS, usize::from(id) % page::STEPS);
        step.touches = step.touches.iter().filter(|&path| !self.writers(path).is_empty()).collect();
        let old = &mut self.pages[number].get_or_insert_default()[position];
        *old = Step { make: old.make, is_amended: true, ..step };
        self.is_changed[number] = true;
    }

    /// Returns what make printed, and then what those steps did for which `wanted` is true. It must be true for
    /// all that have not been loaded.
    pub(crate) fn log(&self, wanted: impl Fn(StepId) -> bool) -> Log {
        let mut log = self.outline.log.clone();
        for (number, (summary, page)) in self.outline.pages.iter().zip(&self.pages).enumerate() {
            let Some(steps) = page else {
                log.append(&summary.log);
                continue;
            };
            let steps = (number * page::STEPS..).map(StepId::from).zip(steps);
            steps.filter(|&(id, _)| wanted(id)).for_each(|(_, step)| log.append(&step.log));
        }
        log
    }

    /// Stores the pages that have changed, and makes `head`, which the body was opened from, that of the new graph.
    /// Returns `None` if a page that must be rewritten is lost.
    pub(crate) fn save(mut self, tables: &Tables, head: &mut Head, tree: Tree) -> io::Result<Option<()>> {
        let used = self.outline.pages.iter().zip(&self.pages).map(|(summary, page)| match page {
            Some(steps) => IdSet::union(steps.iter().map(|step| &step.inputs)),
            None => summary.inputs.clone(),
        });
        let (of_make, used) = ((0..head.plan_inputs).map(Into::into).collect(), Vec::from_iter(used));
        let inputs = Renumbering::new(&tables.inputs, &of_make, &IdSet::union(&used));
        for number in (0..used.len()).filter(|&number| inputs.affects(&used[number])) {
            let Some(_) = self.page(tables, number) else { return Ok(None) };
            self.is_changed[number] = true;
        }
        head.log = self.log(|_| true);
        let mut old_actions = std::mem::take(&mut head.actions).into_iter();
        let mut changed = Vec::new();
        for ((summary, page), is_changed) in
            self.outline.pages.iter_mut().zip(self.pages).zip(self.is_changed)
        {
            let old = old_actions.by_ref().take(summary.actions);
            let Some(steps) = page.filter(|_| is_changed) else {
                head.actions.extend(old);
                continue;
            };
            old.for_each(drop);
            head.actions.extend(steps.iter().flat_map(|step| &step.actions).cloned());
            head.privacy = steps.iter().map(|step| step.privacy).fold(head.privacy, Ord::max);
            changed.push((summary, steps));
        }
        changed.into_par_iter().try_for_each(|(summary, mut steps)| {
            steps.iter_mut().for_each(|step| inputs.apply(&mut step.inputs));
            page::save(self.store, tables, steps).map(|new| *summary = new)
        })?;
        (head.inputs, head.tree) = (inputs.values, tree);
        self.outline.attach(self.store, head).map(Some)
    }
}

#[cfg(any(test, fuzzing))]
pub(crate) mod sample;

#[cfg(test)]
mod tests {
    use super::sample::{graph, load_plan};
    use super::*;
    use crate::model::graph::Reply;

    /// The head names each part of the body by its digest, so this covers them all.
    #[test]
    fn a_change_to_what_is_packed_needs_a_new_layout_number() {
        let directory = tempfile::tempdir().unwrap();
        let head = codec::encode(&graph(&Store::open(directory.path()).unwrap()));
        assert_eq!((codec::GRAPH_LAYOUT, &Digest::of(&head).to_string()[..16]), (2, "76f12c4ee7b01e76"));
    }

    #[test]
    fn a_step_of_an_earlier_release_is_compared_by_its_answer_alone() {
        let directory = tempfile::tempdir().unwrap();
        let store = Store::open(directory.path()).unwrap();
        let mut old = load_plan(&store, graph(&store)).unwrap().0.steps.remove(0);
        old.exchange = kbh_store::KeyHasher::new("answer").number(0).bytes(b"").bytes(b"").finish();
        let reply = |status| Reply::new(&old.request, old.clone(), status, Log::default(), Log::default());
        assert!(reply(0).answers_like(&old) && !reply(1).answers_like(&old));
    }

    #[test]
    fn the_steps_of_all_pages_share_equal_variables() {
        let directory = tempfile::tempdir().unwrap();
        let store = Store::open(directory.path()).unwrap();
        let (plan, tables) = load_plan(&store, graph(&store)).unwrap();
        let saved = page::save(&store, &tables, plan.steps).unwrap();
        let [first, second] = [(); 2].map(|()| page::load(&store, &tables, &saved.blob).unwrap().remove(0));
        assert!(std::sync::Arc::ptr_eq(&first.request.environment, &second.request.environment));
        // So a page that gets steps from two others has their variables once.
        let save = |steps| page::save(&store, &tables, steps).unwrap().blob;
        assert_eq!(save(vec![first.clone(), second]), save(vec![first.clone(), first]));
    }
}
