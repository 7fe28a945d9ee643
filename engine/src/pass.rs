//! One run of make on an empty `/obj`: found in the store, replayed, or planned.

use std::sync::Arc;

use bstr::BString;
use kbh_store::{Digest, KeyHasher};
use rayon::prelude::*;

use crate::action::Scope;
use crate::build::Build;
use crate::codec::{self, EDITION};
use crate::error::{Error, Result};
use crate::fact::Tree;
use crate::graph::{Body, Head, Plan, Tables};
use crate::path::ViewPath;
use crate::report::{Action, Log};
use crate::request::{Origin, Request};
use crate::{diagnose, driver, replay};

/// How many graphs are kept for one command line and configuration.
const KEPT_GRAPHS: u32 = 16;

pub(crate) struct Made {
    pub(crate) ok: bool,
    pub(crate) tree: Tree,
    pub(crate) actions: Vec<Action>,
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
    arguments: Vec<BString>,
    seed: &'a Tree,
    key: Digest,
}

/// Runs make for `targets` on the object tree `seed`, and hands the result to `finish`. If the
/// store turns out to have lost part of it, make is started to produce it again.
pub(crate) fn run(
    build: &Build<'_>,
    purpose: Purpose,
    targets: &[BString],
    seed: &Tree,
    mut finish: impl FnMut(&Made) -> Result<()>,
) -> Result<Made> {
    let fixed = ["make", "-C", "/src", "O=/obj"].map(BString::from);
    let arguments = [&fixed[..], &build.variables, targets].concat();
    let mut key = KeyHasher::new("graph");
    key.number(EDITION).number(arguments.len() as u64).number(seed.len() as u64);
    for text in arguments.iter().chain(build.environment.iter().flat_map(|(name, value)| [name, value])) {
        key.bytes(text);
    }
    for (path, file) in seed.iter().filter_map(|(path, entry)| Some((path, entry.file()?))) {
        key.bytes(path).digest(&file.digest);
    }
    let pass = Pass { build, purpose, arguments, seed, key: key.finish() };
    if !build.session.options.replan {
        match pass.recall().and_then(|made| made.map(|made| finish(&made).map(|()| made)).transpose()) {
            Ok(Some(made)) => return Ok(made),
            Ok(None) | Err(Error::Lost) => {}
            Err(error) => return Err(error),
        }
    }
    let made = pass.plan()?;
    finish(&made).map(|()| made)
}

impl Pass<'_> {
    /// Gets the result without make, if a stored graph allows.
    fn recall(&self) -> Result<Option<Made>> {
        let (build, world) = (self.build, self.build.world());
        let store = &build.session.store;
        world.stage.reset(self.seed)?;
        let mut nearest: Option<(usize, Head, Vec<bool>)> = None;
        for (rank, blob) in build.candidates(&self.key).into_iter().enumerate() {
            let Some(head) = store.get(&blob).and_then(|bytes| codec::decode::<Head>(&bytes)) else {
                continue;
            };
            let plan_inputs = head.inputs.get(..head.plan_inputs).filter(|_| head.key == self.key);
            if !plan_inputs.is_some_and(|inputs| inputs.par_iter().all(|input| world.holds(input))) {
                continue;
            }
            let stale: Vec<_> = head.inputs.par_iter().map(|input| !world.holds(input)).collect();
            let count = stale.iter().filter(|&&stale| stale).count();
            if count == 0 {
                if rank > 0 {
                    // It only keeps the graph from being forgotten.
                    let _ = store.file_under(&self.key, &blob, KEPT_GRAPHS);
                }
                let (_, shown) = head.log.split([self.purpose == Purpose::Configure, false]);
                shown.show(build.reporter);
                return Ok(Some(Made { ok: true, tree: head.tree, actions: head.actions, planned: None }));
            }
            if head.body.is_some() && nearest.as_ref().is_none_or(|(fewest, ..)| count < *fewest) {
                nearest = Some((count, head, stale));
            }
        }
        let Some((_, head, stale)) = nearest else { return Ok(None) };
        let body = head.body.and_then(|blob| codec::decode::<Body>(&store.get(&blob)?));
        let Some((mut plan, tables)) = body.and_then(|body| body.open(head.inputs)) else { return Ok(None) };
        if !replay::replay(
            Scope { build, tables: &tables, drivers: &[], is_replay: true },
            &mut plan,
            self.seed,
            &stale,
        )? {
            return Ok(None);
        }
        let made = Made { ok: true, tree: world.stage.tree(), actions: plan.actions(), planned: None };
        self.save(plan, &tables, &made, true)?;
        Ok(Some(made))
    }

    fn plan(&self) -> Result<Made> {
        let (build, world) = (self.build, self.build.world());
        world.stage.reset(self.seed)?;
        let program = world.which(b"make", b"", world.snapshot.view.search_path.as_bytes());
        let request = Request {
            origin: Origin::Recipe,
            program: program.ok_or_else(|| diagnose::missing_program("make", None))?,
            arguments: self.arguments.clone(),
            environment: Arc::new(build.environment.clone()),
            folder: ViewPath::new(b""),
            input: BString::default(),
            target: BString::default(),
            captured: [false; 2],
        };
        let tables = Tables::default();
        let driven =
            driver::drive(Scope { build, tables: &tables, drivers: &[], is_replay: false }, &request)?;
        // Of `/obj`, only what make read matters: what exists there follows from the steps.
        let (inputs, _) = tables.intern(&driven.trace.observations);
        let reads = driven.trace.opened.iter().map(|path| tables.paths.id(path)).collect();
        let plan = Plan { inputs, reads, log: driven.log.lasting(), steps: driven.steps };
        let made = Made {
            ok: driven.status == 0,
            tree: world.stage.tree(),
            actions: plan.actions(),
            planned: Some(driven.log),
        };
        if made.ok && driven.trace.doubt.is_none() && plan.steps.iter().all(|step| step.is_sound) {
            self.save(plan, &tables, &made, driven.only_planned)?;
        }
        Ok(made)
    }

    fn save(&self, plan: Plan, tables: &Tables, made: &Made, with_body: bool) -> Result<()> {
        let store = &self.build.session.store;
        let (mut head, body) = plan.into_graph(self.key, tables, self.seed, made.tree.clone());
        if with_body {
            head.body = Some(store.put(&codec::encode(&body)).map_err(Error::writing(store.path()))?);
        }
        self.build.file(&self.key, &codec::encode(&head), KEPT_GRAPHS)
    }
}
