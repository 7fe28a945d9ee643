//! One run of make on an empty `/obj`: found in the store, replayed, or planned.

use std::sync::Arc;

use bstr::BString;
use kbh_store::remote::Offer;
use kbh_store::{Digest, KeyHasher};
use rayon::prelude::*;

use crate::action::Scope;
use crate::ahead::Preloader;
use crate::build::Build;
use crate::codec::{self, EDITION};
use crate::error::{Error, Result};
use crate::fact::{Entry, Tree};
use crate::graph::{Body, Head, Plan, Tables};
use crate::ledger::{ActionSummary, Ledger};
use crate::path::ViewPath;
use crate::remote::{fetch, upload::Item};
use crate::report::Log;
use crate::request::{Origin, Request};
use crate::secrets::Privacy;
use crate::{diagnose, driver, replay};

/// How many graphs are kept for one command line and configuration.
const KEPT_GRAPHS: u32 = 16;

pub(crate) struct PassResult {
    pub(crate) ok: bool,
    pub(crate) tree: Tree,
    pub(crate) actions: Vec<ActionSummary>,
    /// The blob of its head.
    pub(crate) graph: Digest,
    /// What make itself printed, if it was started.
    pub(crate) planned: Option<Log>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// A step of `--config`, whose running commentary is not worth repeating.
    Configure,
    Build,
}

struct Pass<'a> {
    build: &'a Build<'a>,
    purpose: Purpose,
    words: &'a [BString],
    seed: &'a Tree,
    key: Digest,
    bulk_key: Digest,
}

/// A stored graph whose plan still holds.
struct Candidate {
    head: Head,
    blob: Digest,
    /// By input, whether it no longer holds.
    stale: Vec<bool>,
    count: usize,
    /// If it comes from the shared cache.
    offer: Option<Offer>,
}

/// Runs make with `words` on the object tree `seed`, and hands the result to `finish`. If the
/// store turns out to have lost part of it, make is started to produce it again.
pub(crate) fn run(
    build: &Build<'_>,
    purpose: Purpose,
    words: &[BString],
    seed: &Tree,
    mut finish: impl FnMut(&PassResult) -> Result<()>,
) -> Result<PassResult> {
    let arguments = arguments(build, words);
    let mut key = KeyHasher::new("graph");
    key.number(EDITION).number(arguments.len() as u64).number(seed.len() as u64);
    for text in arguments.iter().chain(build.spec.environment.iter().flat_map(|(name, value)| [name, value]))
    {
        key.bytes(text);
    }
    for (path, entry) in seed {
        match entry {
            Entry::File(file) if file.mode == 0o644 => key.bytes(path).digest(&file.digest),
            Entry::File(file) => key.bytes(b"mode").number(file.mode.into()).bytes(path).digest(&file.digest),
            Entry::Link(target) => key.bytes(b"link").bytes(path).bytes(target),
            Entry::Folder => key.bytes(b"folder").bytes(path),
        };
    }
    let pass = Pass { build, purpose, words, seed, key: key.finish(), bulk_key: fetch::bulk_key(&arguments) };
    let mut finish = |made: &PassResult| {
        finish(made)?;
        if made.ok {
            build.upload(Item::Graph(made.graph));
        }
        Ok(())
    };
    if !build.session.options.replan && build.audit.get().is_none() {
        match pass.recall().and_then(|made| made.map(|made| finish(&made).map(|()| made)).transpose()) {
            Ok(Some(made)) => return Ok(made),
            Ok(None) => {}
            Err(Error::Lost) => build.start_over(),
            Err(error) => return Err(error),
        }
    }
    let made = pass.plan()?;
    finish(&made).map(|()| made)
}

fn arguments(build: &Build<'_>, words: &[BString]) -> Vec<BString> {
    [&["make", "-C", "/src", "O=/obj"].map(BString::from)[..], &build.spec.variables, words].concat()
}

/// The request that starts make with `words`.
pub(crate) fn request(build: &Build<'_>, words: &[BString]) -> Result<Request> {
    let program = build.view().which(b"make", b"", build.spec.mounts.search_path.as_bytes());
    Ok(Request {
        origin: Origin::Recipe,
        program: program.ok_or_else(|| diagnose::missing_program("make", None))?,
        arguments: arguments(build, words),
        environment: Arc::new(build.spec.environment.clone()),
        folder: ViewPath::new(b""),
        input: BString::default(),
        target: BString::default(),
        captured: [false; 2],
    })
}

impl Pass<'_> {
    /// Gets the result without make, if a stored graph allows.
    fn recall(&self) -> Result<Option<PassResult>> {
        let (build, view) = (self.build, self.build.view());
        let store = &build.session.store;
        view.stage.reset(self.seed)?;
        let own = build.candidates(&self.key);
        let local = own.iter().filter_map(|blob| self.judge(Head::load(store, blob)?, *blob, None));
        let offers = std::iter::once_with(|| fetch::offers(build, &self.key, &own)).flatten();
        let shared = offers.filter_map(|offer| {
            self.judge(Head::decode(&store.inspect(&offer)?)?, offer.blob(), Some(offer))
        });
        let is_at_hand = |found: &Candidate| {
            found.offer.as_ref().is_none_or(|offer| fetch::adopt(build, offer, Some(&found.head)))
        };
        let mut nearest: Option<Candidate> = None;
        for found in local.chain(shared) {
            if found.count == 0 && is_at_hand(&found) {
                let Candidate { head, blob, .. } = found;
                if own.first() != Some(&blob) {
                    // It only keeps the graph from being forgotten.
                    let _ = store.file_under(&self.key, &blob, KEPT_GRAPHS);
                }
                store.touch(&blob);
                fetch::complete(build, &head);
                build.spec.secrets.learn_files(store, head.files());
                let (_, shown) = head.log.clone().split([self.purpose == Purpose::Configure, false]);
                shown.show(build.reporter);
                return Ok(Some(PassResult::of(head, blob, true, None)));
            }
            if found.count > 0
                && found.head.body.is_some()
                && nearest.as_ref().is_none_or(|best| found.count < best.count)
            {
                nearest = Some(found);
            }
        }
        let Some(Candidate { head, stale, .. }) = nearest.filter(is_at_hand) else { return Ok(None) };
        let body = head.body.and_then(|blob| codec::decode::<Body>(&store.get(&blob)?));
        let Some((mut plan, tables)) = body.and_then(|body| body.open(head.inputs)) else { return Ok(None) };
        if !replay::replay(Scope::new(build, &tables, true), &mut plan, self.seed, &stale)? {
            return Ok(None);
        }
        let (head, graph) = self.save(plan, &tables, GraphUse::Replay)?;
        Ok(Some(PassResult::of(head, graph, true, None)))
    }

    /// `None` if make would plan something else now.
    fn judge(&self, head: Head, blob: Digest, offer: Option<Offer>) -> Option<Candidate> {
        let (view, (own, rest)) = (self.build.view(), head.inputs.split_at(head.plan_inputs));
        let is_of_use = match head.privacy {
            Privacy::Open => true,
            Privacy::Unknown if self.build.session.servers.sends() => false,
            _ => offer.is_none(),
        };
        (is_of_use && head.key == self.key && own.par_iter().all(|input| view.holds(input))).then_some(())?;
        let mut stale = vec![false; own.len()];
        stale.par_extend(rest.par_iter().map(|input| !view.holds(input)));
        Some(Candidate { count: stale.iter().filter(|&&stale| stale).count(), head, blob, stale, offer })
    }

    fn plan(&self) -> Result<PassResult> {
        let (build, view) = (self.build, self.build.view());
        fetch::prefetch_similar(build, &self.bulk_key);
        view.stage.reset(self.seed)?;
        let request = request(build, self.words)?;
        let tables = Tables::default();
        let drive = |ahead: &Preloader| {
            driver::drive(Scope { ahead: Some(ahead), ..Scope::new(build, &tables, false) }, &request)
        };
        let driven = Preloader::beside(build, &tables, || self.expected(), drive)?;
        // Of `/obj`, only what make read matters: what exists there follows from the steps.
        let inputs = tables.footprint(&driven.trace.observations).inputs;
        let reads = driven.trace.opened.iter().map(|path| tables.paths.id(path)).collect();
        let privacy = driven.trace.taint.privacy;
        let plan = Plan { inputs, reads, log: driven.log.lasting(), steps: driven.steps, privacy };
        let ok = driven.status == 0;
        let is_sound = ok
            && driven.trace.uncacheable.is_none()
            && build.audit.get().is_none()
            && plan.steps.iter().all(|step| step.is_cacheable);
        let usable = if driven.only_planned { GraphUse::Replay } else { GraphUse::Recall };
        let (head, graph) = self.save(plan, &tables, if is_sound { usable } else { GraphUse::Query })?;
        Ok(PassResult::of(head, graph, ok, Some(driven.log)))
    }

    /// The records that make is likely to ask for: those of this pass's newest graph, or else of the
    /// object tree's last build.
    fn expected(&self) -> Vec<Digest> {
        let (build, store) = (self.build, &self.build.session.store);
        let newest = || Some(Head::load(store, build.candidates(&self.key).first()?)?.actions);
        let last = || Some(Ledger::find(build.spec.root()).ok()??.actions);
        let is_of_use = self.purpose == Purpose::Build && build.audit.get().is_none();
        let actions = is_of_use.then(|| newest().or_else(last)).flatten();
        actions.into_iter().flatten().filter_map(|done| done.record).collect()
    }

    /// Stores the graph of a pass that has just ended, and returns its head with the blob.
    fn save(&self, plan: Plan, tables: &Tables, usable: GraphUse) -> Result<(Head, Digest)> {
        let build = self.build;
        let (mut head, body) = plan.into_graph(self.key, tables, self.seed, build.stage.tree());
        head.bulk_key = Some(self.bulk_key);
        if usable == GraphUse::Replay {
            head.body = Some(build.put(&codec::encode(&body))?);
        }
        let blob = build.put(&codec::encode(&head))?;
        if usable != GraphUse::Query {
            build.file(&self.key, &blob, KEPT_GRAPHS)?;
        }
        Ok((head, blob))
    }
}

/// The most that a graph is good for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum GraphUse {
    Query,
    /// A build with nothing to do.
    Recall,
    Replay,
}

impl PassResult {
    fn of(head: Head, graph: Digest, ok: bool, planned: Option<Log>) -> Self {
        Self { ok, tree: head.tree, actions: head.actions, graph, planned }
    }
}
