//! Traces differences back to their roots: between a build and the one before, or between two trees.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use bstr::BString;
use indexmap::{IndexMap, IndexSet};
use kbh_rules::config;
use kbh_store::Digest;
use rayon::prelude::*;
use serde::Serialize;

use crate::model::error::Result;
use crate::model::fact::Fact;
use crate::model::plan_reason::Planning;
use crate::model::record::Record;
use crate::model::report::Status;
use crate::objtree::ledger::{self, BuildEntry};
use crate::query::cause::{self, Cause, Side};
use crate::query::inquiry::{Inquiry, Row};
use crate::settings::version;

/// Why an action ran. If `roots` is empty, it is the same action as in the build before.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Explanation {
    pub action: Row,
    pub roots: Vec<Root>,
    /// What changed among make's own inputs. It is filled only if a command is new or has changed.
    pub plan: Vec<Cause>,
    /// Each start of make in the last build, with the reason why no stored graph was used.
    pub planned: Vec<Planning>,
}

/// A change that no earlier action of the build explains.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Root {
    #[serde(flatten)]
    pub cause: Cause,
    /// The cause as a sentence.
    pub text: String,
    /// The actions that passed the change on, from the first one that it affected to the one that is
    /// explained.
    pub through: Vec<String>,
}

/// How two builds differ. The second is described as a change to the first.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Comparison {
    pub shared: usize,
    /// How many actions both builds have, but with different keys.
    pub differing: usize,
    /// How many of those have the same command, and agree on every path that both looked at.
    pub alike: usize,
    pub only_first: Vec<Row>,
    pub only_second: Vec<Row>,
    /// What differs among make's own inputs.
    pub plan: Vec<Cause>,
    /// The roots of the differences, in the order in which the second build met them.
    pub partings: Vec<Parting>,
}

/// One root of the differences between two builds.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Parting {
    #[serde(flatten)]
    pub cause: Cause,
    pub text: String,
    /// The first action that the difference affects.
    pub first: Row,
    /// How many actions differ because of it, directly or through others.
    pub actions: usize,
}

/// The roots of every action's difference from its counterpart.
struct RootCauses {
    causes: IndexSet<Cause>,
    /// For each action, its roots as indices into `causes`. Each comes with the length of the shortest
    /// chain that leads to it, and with the action that passed it on.
    roots: Vec<IndexMap<usize, (u32, Option<usize>)>>,
}

/// What an action is compared with.
#[derive(Clone, Copy)]
enum Counterpart {
    Same,
    Missing,
    Record(Digest),
}

impl Inquiry {
    pub fn why(&self, name: &OsStr) -> Result<Explanation> {
        let found = self.find(name.as_bytes())?;
        let ran = found.iter().find(|&&at| self.action(at).status != Status::Cached);
        let at = *ran.unwrap_or(&found[0]);
        let trace = self.trace_last_build()?;
        let root = |&cause: &usize| {
            let chain: Vec<_> = std::iter::successors(Some(at), |&at| trace.roots[at][&cause].1).collect();
            let mut through: Vec<_> = chain.into_iter().rev().map(|at| self.row(at).label()).collect();
            through.dedup();
            let cause = trace.causes[cause].clone();
            Root { text: cause.to_string(), cause, through }
        };
        let roots: Vec<_> = trace.roots[at].keys().map(root).collect();
        let is_makes =
            |root: &Root| matches!(root.cause, Cause::New | Cause::Command { .. } | Cause::Variable { .. });
        let plan = match &self.ledger.before {
            Some(before) if roots.iter().any(is_makes) => self.plan_changes(self, before)?,
            _ => Vec::new(),
        };
        let planned = self.ledger.last.iter().flat_map(|last| &last.plannings).cloned().collect();
        Ok(Explanation { action: self.row(at), roots, plan, planned })
    }

    /// Lists every distinct root cause. It also returns, for each action in the order of
    /// [`Self::actions`], the indices of its own causes.
    pub fn causes(&self) -> Result<(Vec<Cause>, Vec<Vec<usize>>)> {
        let RootCauses { causes, roots } = self.trace_last_build()?;
        Ok((
            causes.into_iter().collect(),
            roots.into_iter().map(|roots| roots.into_keys().collect()).collect(),
        ))
    }

    /// Describes how the build `second` differs from this one.
    pub fn diff(&self, second: &Self) -> Result<Comparison> {
        let (old, new) = (&self.ledger.actions, &second.ledger.actions);
        let pairs = ledger::pair(old, new);
        let counterpart = |at: usize| match pairs[at].map(|paired| &old[paired]) {
            Some(old) if old.id == new[at].id => Counterpart::Same,
            old => old.and_then(|old| old.record).map_or(Counterpart::Missing, Counterpart::Record),
        };
        let trace = second.trace(self, counterpart)?;
        let (mut partings, mut alike) = (IndexMap::<usize, Parting>::new(), 0);
        for (at, roots) in trace.roots.iter().enumerate() {
            if !matches!(counterpart(at), Counterpart::Record(_)) {
                continue;
            }
            let is_only_rerun =
                |&root: &usize| matches!(trace.causes[root], Cause::Failed | Cause::NotInStore);
            alike += usize::from(roots.keys().all(is_only_rerun));
            for &root in roots.keys().filter(|&&root| trace.causes[root].is_change()) {
                let cause = &trace.causes[root];
                let first = || Parting {
                    cause: cause.clone(),
                    text: cause.to_string(),
                    first: second.row(at),
                    actions: 0,
                };
                partings.entry(root).or_insert_with(first).actions += 1;
            }
        }
        let mut is_paired = vec![false; old.len()];
        pairs.iter().flatten().for_each(|&at| is_paired[at] = true);
        let shared = (0..new.len()).filter(|&at| matches!(counterpart(at), Counterpart::Same)).count();
        Ok(Comparison {
            shared,
            differing: pairs.iter().flatten().count() - shared,
            alike,
            only_first: (0..old.len()).filter(|&at| !is_paired[at]).map(|at| self.row(at)).collect(),
            only_second: (0..new.len()).filter(|&at| pairs[at].is_none()).map(|at| second.row(at)).collect(),
            plan: second.plan_changes(self, self.ledger.last(&self.root)?)?,
            partings: partings.into_values().collect(),
        })
    }

    fn trace_last_build(&self) -> Result<RootCauses> {
        self.trace(self, |at| match self.action(at).previous_record {
            Some(blob) => Counterpart::Record(blob),
            None if self.action(at).status == Status::Cached => Counterpart::Same,
            None => Counterpart::Missing,
        })
    }

    /// Compares each action with its counterpart, which is a record of `old`, and follows each difference
    /// back to its root.
    fn trace(&self, old: &Self, counterpart: impl Fn(usize) -> Counterpart + Sync) -> Result<RootCauses> {
        // These are loaded before the parallel loop. Loading uses the thread pool too, whose threads would
        // all be waiting for it.
        let (dependencies, old_store) = (self.dependencies()?, old.store()?);
        let direct = |at: usize| {
            let before = match counterpart(at) {
                Counterpart::Same => return Ok(Vec::new()),
                Counterpart::Missing => None,
                Counterpart::Record(blob) => Record::load(old_store, &blob),
            };
            let Some(before) = before else { return Ok(vec![(Cause::New, None)]) };
            let now = self.record(at)?;
            let causes =
                cause::compare(Side { inquiry: old, record: &before }, Side { inquiry: self, record: &now })?;
            if causes.is_empty() && self.action(at).status != Status::Cached {
                return Ok(vec![(if before.status == 0 { Cause::NotInStore } else { Cause::Failed }, None)]);
            }
            Ok(causes
                .into_iter()
                .map(|(cause, seen)| (cause, seen.and_then(|seen| dependencies.writer(at, seen))))
                .collect())
        };
        let direct: Vec<Vec<_>> =
            (0..self.ledger.actions.len()).into_par_iter().map(direct).collect::<Result<_>>()?;
        let mut trace = RootCauses { causes: IndexSet::new(), roots: Vec::new() };
        for causes in direct {
            let mut roots = IndexMap::new();
            for (cause, writer) in causes {
                // If the writer is merely new, or merely ran again, the file that it wrote is the more
                // telling cause.
                let tells = |root: usize| trace.causes[root].is_change();
                let passed = writer.iter().flat_map(|&at| &trace.roots[at]).filter(|&(&root, _)| tells(root));
                let mut chains: Vec<_> =
                    passed.map(|(&root, &(length, _))| (root, (length + 1, writer))).collect();
                if chains.is_empty() {
                    chains.push((trace.causes.insert_full(cause).0, (0, None)));
                }
                for (root, chain) in chains {
                    let known = roots.entry(root).or_insert(chain);
                    *known = chain.min(*known);
                }
            }
            trace.roots.push(roots);
        }
        Ok(trace)
    }

    /// Lists what make was given or read that differs from `before`, which is a build of `old`.
    fn plan_changes(&self, old: &Self, before: &BuildEntry) -> Result<Vec<Cause>> {
        let now = self.ledger.last(&self.root)?;
        let [from, to] = [before, now].map(|run| {
            let given = run.saved_invocation.open(&self.root).invocation;
            let variables = version::with_suffix(&given.variables, given.version_suffix.as_ref());
            let with_value =
                |name: &BString| (name.to_string(), variables.get(name).unwrap_or_default().to_string());
            variables.iter().map(|assignment| with_value(&assignment.name)).collect::<IndexMap<_, _>>()
        });
        let names: IndexSet<_> =
            from.keys().chain(to.keys()).filter(|&name| from.get(name) != to.get(name)).collect();
        let variable = |name: &String| Cause::Variable {
            name: name.clone(),
            from: from.get(name).map(|value| old.masked(value.as_bytes())),
            to: to.get(name).map(|value| self.masked(value.as_bytes())),
        };
        let mut causes: Vec<_> = names.into_iter().map(variable).collect();
        let symbols = config::changes(&old.blob(before.config), &self.blob(now.config));
        causes.extend(symbols.into_iter().map(Cause::of_symbol));
        let [from, to] = [old.head(before.graph), self.head(now.graph)].map(|head| {
            head.map_or(Vec::new(), |head| head.inputs.into_iter().take(head.plan_inputs).collect())
        });
        let mut files = cause::differing(&from, &to);
        files.sort_by_key(|(_, now)| &now.0);
        // A directory's listing is named only if nothing else differs. A new name matters through the lookup
        // that finds it, unless a wildcard does.
        if !causes.is_empty() || files.iter().any(|(_, now)| !matches!(now.1, Fact::Listing(_))) {
            files.retain(|(_, now)| !matches!(now.1, Fact::Listing(_)));
        }
        for (before, now) in files {
            causes.push(Cause::of_file(self, before, now)?);
        }
        Ok(causes)
    }
}
