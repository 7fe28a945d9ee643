//! Answers `deps`, `rdeps`, `graph` and `critical-path`, from which action needs which.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use kbh_rules::{config, symbols};
use rustc_hash::{FxHashMap, FxHashSet};
use serde::Serialize;

use crate::model::error::{Error, Result};
use crate::model::fact::{Fact, Observation};
use crate::model::path::{self, OBJECTS, ViewPath, short};
use crate::model::record::Record;
use crate::query::inquiry::{Inquiry, Row, text};
use crate::settings::locate::Locator;

/// The actions that an action needs, or those that need a file.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Reach {
    pub actions: Vec<Row>,
    /// How long it takes to execute them all, by their recorded times.
    pub milliseconds: u64,
    /// For `deps`, the host files that the actions read, both sources and toolchain.
    pub files: Vec<String>,
    /// For `rdeps`, whether make itself reads the file, and so would plan again if it changed.
    pub replans: bool,
}

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Graph {
    pub actions: Vec<Row>,
    /// Pairs of indices into `actions`: the action that writes a file, and one that uses it.
    pub edges: Vec<(usize, usize)>,
}

/// Files, directories and symbols that are taken to change.
pub(super) struct Change {
    paths: FxHashSet<Vec<u8>>,
    pub(super) symbols: Vec<String>,
    /// The files that hold the whole configuration.
    config_files: [ViewPath; 3],
}

/// The actions that a change would run again, by their indices.
pub(super) struct Reached {
    pub(super) direct: Vec<usize>,
    /// Those, and all that may follow from them.
    pub(super) all: Vec<usize>,
    pub(super) replans: bool,
    /// All that the build has observed outside `/obj`.
    pub(super) inputs: Vec<Observation>,
}

impl Change {
    pub(super) fn of(locator: &Locator, names: &[&OsStr]) -> Self {
        let mut change = Self {
            paths: Default::default(),
            symbols: Vec::new(),
            config_files: config::FILES.map(ViewPath::in_objects),
        };
        for name in names {
            match name.to_str().filter(|name| name.starts_with("CONFIG_") && !name.contains(['/', '.'])) {
                Some(symbol) => change.symbols.push(symbol.into()),
                None => change.paths.extend(locator.readings(Path::new(name))),
            }
        }
        change
    }

    fn affects(&self, Observation(path, fact): &Observation) -> bool {
        let by_symbol = |symbol: &String| match fact {
            Fact::Symbols(names, _) => symbols::is_named(names, symbol),
            fact => matches!(fact, Fact::Content(..)),
        };
        let mut upwards = std::iter::successors(Some(&path[..]), |below| Some(path::split(below)?.0));
        upwards.any(|path| self.paths.contains(path))
            || self.config_files.contains(path) && self.symbols.iter().any(by_symbol)
    }
}

impl Inquiry {
    /// Lists what the actions of `name` need. With `transitive`, it adds what those need, and so on.
    pub fn deps(&self, name: &OsStr, transitive: bool) -> Result<Reach> {
        let (own, dependencies, locator) =
            (self.find(name.as_bytes())?, self.dependencies()?, self.locator()?);
        let direct = || own.iter().flat_map(|&at| &dependencies.needs[at]).map(|&(need, _)| need).collect();
        let mut needed: BTreeSet<_> =
            if transitive { dependencies.below(&own).into_iter().collect() } else { direct() };
        let mut read = BTreeSet::new();
        for at in if transitive { Vec::from_iter(needed.iter().copied()) } else { own.clone() } {
            let observations = self.record(at)?.observations.into_iter();
            let files = observations.filter(|Observation(_, fact)| matches!(fact, Fact::Content(..)));
            read.extend(
                files
                    .map(|Observation(path, _)| path)
                    .filter(|path| dependencies.last_writer(path).is_none()),
            );
        }
        needed.retain(|at| !own.contains(at));
        let files = read.iter().map(|path| text(&locator.host(path))).collect();
        Ok(Reach { files, ..self.reach(needed) })
    }

    /// Lists the actions that would run again after a change to a file, a directory or a `CONFIG_` symbol.
    /// With `transitive`, it adds all that may follow from those.
    pub fn rdeps(&self, name: &OsStr, transitive: bool) -> Result<Reach> {
        let change = Change::of(self.locator()?, &[name]);
        let Reached { direct, all, replans, inputs } = self.reached_by(&change)?;
        if !replans && direct.is_empty() {
            self.check_exists(name, &change, &inputs)?;
        }
        Ok(Reach { replans, ..self.reach(if transitive { all } else { direct }) })
    }

    pub(super) fn reached_by(&self, change: &Change) -> Result<Reached> {
        let uses = |record: &Record| {
            // The actions that make a file look at it first, but do not depend on what they then write.
            let is_own = |path: &ViewPath| record.changes.iter().any(|(written, _)| written == path);
            record
                .observations
                .iter()
                .any(|used| change.affects(used) && !(used.1 == Fact::Absent && is_own(&used.0)))
        };
        let mut is_reached = self.each_record(|_, record| uses(&record))?;
        let those = |is_reached: &[bool]| Vec::from_iter((0..is_reached.len()).filter(|&at| is_reached[at]));
        let direct = those(&is_reached);
        let head = self.head(self.ledger.last.as_ref().and_then(|run| run.graph));
        let (inputs, of_make) = head.map(|head| (head.inputs, head.plan_inputs)).unwrap_or_default();
        let replans = !change.symbols.is_empty()
            || inputs[..of_make]
                .iter()
                .any(|used| change.affects(used) && matches!(used.1, Fact::Content(..)));
        for (at, needs) in self.dependencies()?.needs.iter().enumerate() {
            // A compile that reads `autoconf.h` only for other symbols is not affected.
            let follows = |&(need, by_symbols): &(usize, bool)| {
                is_reached[need] && (!by_symbols || change.symbols.is_empty())
            };
            is_reached[at] |= needs.iter().any(follows);
        }
        Ok(Reached { direct, all: those(&is_reached), replans, inputs })
    }

    fn check_exists(&self, name: &OsStr, change: &Change, inputs: &[Observation]) -> Result<()> {
        let locator = self.locator()?;
        if change.paths.iter().any(|path| locator.host(path).exists()) {
            return Ok(());
        }
        let read = inputs.iter().filter(|Observation(_, fact)| matches!(fact, Fact::Content(..)));
        let known: Vec<_> = read.map(|Observation(path, _)| short(path)).collect();
        let help = kbh_rules::suggest(&name.to_string_lossy(), known.iter().map(String::as_str));
        Err(Error::input(
            format_args!("the last build knows nothing of {}", name.display()),
            "there is no such file, and no action looked for one",
            help.unwrap_or_else(|| {
                "give a path in a source tree or the object tree, or a CONFIG_ symbol".into()
            }),
        ))
    }

    pub(super) fn reach(&self, actions: impl IntoIterator<Item = usize>) -> Reach {
        let actions: Vec<_> = actions.into_iter().map(|at| self.row(at)).collect();
        let milliseconds = actions.iter().map(|row| u64::from(row.milliseconds)).sum();
        Reach { actions, milliseconds, files: Vec::new(), replans: false }
    }

    /// Returns the graph of the whole build, or of `name` and all that it needs.
    pub fn graph(&self, name: Option<&OsStr>) -> Result<Graph> {
        let dependencies = self.dependencies()?;
        let members = match name {
            Some(name) => dependencies.below(&self.find(name.as_bytes())?),
            None => (0..dependencies.needs.len()).collect(),
        };
        let edges = members.iter().enumerate().flat_map(|(user, &at)| {
            let members = &members;
            dependencies.needs[at]
                .iter()
                .filter_map(move |(need, _)| Some((members.binary_search(need).ok()?, user)))
        });
        Ok(Graph { edges: edges.collect(), actions: members.iter().map(|&at| self.row(at)).collect() })
    }

    /// Finds the chain of actions that takes longest by their recorded times, and lists it from first to
    /// last. make runs the lines of a rule in turn, and whoever uses its target waits for them all.
    pub fn critical_path(&self) -> Result<Reach> {
        let dependencies = self.dependencies()?;
        // Only targets that are files count. A phony target may be the name of a rule in each of many
        // Makefiles.
        let file = |at: usize| {
            let target = &self.action(at).target;
            dependencies.last_writer(&path::absolute(OBJECTS, target)).map(|_| target)
        };
        let files: Vec<_> = (0..dependencies.needs.len()).map(file).collect();
        let mut last_lines = FxHashMap::default();
        // For each action, this has the earliest time at which it could end, and the last action that it
        // would wait for.
        let mut ends: Vec<(u64, Option<usize>)> = Vec::new();
        for (at, needs) in dependencies.needs.iter().enumerate() {
            let last_line = |of: usize| last_lines.get(&files[of]?).copied();
            let awaited = needs.iter().map(|&(need, _)| last_line(need).unwrap_or(need)).chain(last_line(at));
            let latest = awaited.max_by_key(|&earlier| (ends[earlier].0, earlier));
            let start = latest.map_or(0, |earlier| ends[earlier].0);
            ends.push((start + u64::from(self.action(at).milliseconds), latest));
            last_lines.extend(files[at].map(|file| (file, at)));
        }
        let last = (0..ends.len()).max_by_key(|&at| ends[at].0);
        let chain: Vec<_> = std::iter::successors(last, |&at| ends[at].1).collect();
        Ok(self.reach(chain.into_iter().rev()))
    }
}
