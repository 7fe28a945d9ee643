//! Lets a compile's result outlast changes to its headers that it cannot see.
//!
//! A record names each header by its whole content, and the store keeps that text. When only such headers differ,
//! `kbh_rules::headers` compares the two versions, and the result gets a second record with the new ones. The same is done
//! for symbols of the configuration that the compile could come to only by pasting.

use bstr::ByteSlice;
use kbh_rules::command::Command;
use kbh_rules::headers::{ChangedHeader, Inputs};
use kbh_rules::symbols;
use kbh_store::Digest;
use rayon::prelude::*;
use rustc_hash::FxHashMap;

use crate::model::fact::{self, Depth, Fact, Observation};
use crate::model::path::{self, ViewPath};
use crate::model::record::{Reading, Record};
use crate::view::{View, narrow};

/// Returns the readings for the record of a compile whose preprocessor has read `sources`, and stores its headers.
pub(crate) fn keep(
    view: &View<'_>,
    command: &Command,
    observations: &[Observation],
    sources: &FxHashMap<ViewPath, Reading>,
) -> Vec<Reading> {
    let Some(sight) = command.header_sight(narrow::has_run_clang(observations)) else { return Vec::new() };
    let is_compiled = |path: &ViewPath| sight.sources.iter().any(|source| name(source) == name(path));
    let reading = |Observation(path, fact): &Observation| match (sources.get(path), fact) {
        (Some(&header @ Reading::Header { .. }), Fact::Content(digest, _))
            if !path::is_in_toolchain(path) && !is_compiled(path) =>
        {
            view.content.keep_header(digest, || read(view, path, digest));
            header
        }
        // The preprocessor's own libraries are among the files that it opens.
        (Some(_), Fact::Content(..) | Fact::Symbols(..)) if !view.is_binary(path) && !is_of_loader(path) => {
            Reading::Source
        }
        _ => Reading::Unread,
    };
    observations.iter().map(reading).collect()
}

/// The ways in which a record may be out of date, and still be of use.
pub(crate) enum Staleness {
    Current,
    /// These are the positions of the observations that no longer hold.
    Headers(Vec<usize>),
    PastedSymbols(ChangedSymbols),
}

/// Symbols that have changed, and that a compile depends on only for beginning like a name which pasting may complete.
pub(crate) struct ChangedSymbols {
    macros: Vec<Vec<u8>>,
    /// The position of the observation of `autoconf.h`.
    position: usize,
    /// The digest of that file as it is now.
    header: Digest,
}

impl Staleness {
    /// Returns `None` if anything else has changed.
    pub(crate) fn of(view: &View<'_>, record: &Record) -> Option<Self> {
        let (mut headers, mut symbols) = (Vec::new(), None);
        for (at, seen) in record.observations.iter().enumerate().filter(|(_, seen)| !view.holds(seen)) {
            match (record.readings.get(at)?, &seen.1) {
                (Reading::Header { .. }, _) => headers.push(at),
                (_, Fact::Symbols(names, _)) => symbols = Some(ChangedSymbols::of(view, record, at, names)?),
                _ => return None,
            }
        }
        match (symbols, headers.is_empty()) {
            (None, true) => Some(Self::Current),
            (None, false) => Some(Self::Headers(headers)),
            (Some(symbols), true) => Some(Self::PastedSymbols(symbols)),
            // Each of the two comparisons takes the other's files to be as they were.
            (Some(_), false) => None,
        }
    }

    /// Returns `record` with the files as they are now, if `command` is sure to do the same with those.
    pub(crate) fn renew(&self, view: &View<'_>, command: &Command, record: Record) -> Option<Record> {
        match self {
            Self::Current => Some(record),
            Self::Headers(positions) => with_new_headers(view, command, record, positions),
            Self::PastedSymbols(symbols) => symbols.renew(view, command, record),
        }
    }
}

impl ChangedSymbols {
    fn of(view: &View<'_>, record: &Record, position: usize, names: &[u8]) -> Option<Self> {
        let former = record.config_header.filter(|former| view.store.has(former))?;
        let header = view.object_digest(symbols::HEADER)?;
        let (old, new) = (view.content.definitions(&former)?, view.content.definitions(&header)?);
        let macros = old.changes_behind_prefixes(&new, &Vec::from_iter(names.split_str(" ")))?;
        Some(Self { macros, position, header })
    }

    fn renew(&self, view: &View<'_>, command: &Command, mut record: Record) -> Option<Record> {
        let sight = command.header_sight(narrow::has_run_clang(&record.observations))?;
        // The words that come through a pipe are in none of the inputs.
        let has_piped_source = command.piped_objects().iter().flatten().next().is_some();
        if has_piped_source || inputs(view, &record)?.can_name(&sight, &self.macros) {
            return None;
        }
        let Fact::Symbols(names, selected) = &mut record.observations[self.position].1 else { return None };
        *selected = view.content.symbols_digest(&self.header, names)?;
        (record.config_header, record.config) = (Some(self.header), view.current_config());
        Some(record)
    }
}

fn with_new_headers(
    view: &View<'_>,
    command: &Command,
    mut record: Record,
    positions: &[usize],
) -> Option<Record> {
    let sight = command.header_sight(narrow::has_run_clang(&record.observations))?;
    let listings = sight.listings.iter().map(|listing| written(view, &record, listing));
    let (listings, mut changes) = (listings.collect::<Option<Vec<_>>>()?, Vec::new());
    for &at in positions {
        let Observation(path, fact) = &mut record.observations[at];
        let (Fact::Content(old, _), now @ Fact::Content(new, _)) =
            (fact.clone(), view.fact(path, Depth::Content)?)
        else {
            return None;
        };
        if listings.iter().any(|listing| listing.contains_str(name(path))) {
            return None;
        }
        changes.push(ChangedHeader {
            old: view.content.outline(&old, || view.store.has(&old).then(|| view.store.get(&old))?)?,
            new: view.content.outline(&new, || read(view, path, &new))?,
            follows_config: record.readings[at] == Reading::Header { follows_config: true },
        });
        view.content.keep_header(&new, || read(view, path, &new));
        *fact = now;
    }
    view.content.judge.is_unaffected(&sight, &changes, || inputs(view, &record)).then_some(record)
}

/// Returns what the preprocessor of `record` reads now.
fn inputs(view: &View<'_>, record: &Record) -> Option<Inputs> {
    let vocabulary = |path: &ViewPath| {
        let Fact::Content(digest, _) = view.fact(path, Depth::Content)? else { return None };
        view.content.vocabulary(&digest, || read(view, path, &digest))
    };
    let read =
        record.observations.iter().zip(&record.readings).filter(|(_, reading)| **reading != Reading::Unread);
    let paths = Vec::from_iter(read.map(|(seen, _)| &seen.0));
    let config = ViewPath::in_objects(symbols::HEADER);
    Some(Inputs {
        sources: paths.par_iter().with_min_len(64).map(|path| vocabulary(path)).collect::<Option<_>>()?,
        config: paths.contains(&&config).then(|| vocabulary(&config)).flatten(),
    })
}

/// Returns the content of the one output of `record` that has the same name as `spelled`.
fn written(view: &View<'_>, record: &Record, spelled: &[u8]) -> Option<Vec<u8>> {
    match Vec::from_iter(fact::files(&record.changes).filter(|(path, _)| name(path) == name(spelled)))[..] {
        [(_, file)] => view.store.get(&file.digest),
        _ => None,
    }
}

fn read(view: &View<'_>, path: &ViewPath, digest: &Digest) -> Option<Vec<u8>> {
    view.read(path, digest, u64::MAX).filter(|text| Digest::of(text) == *digest)
}

fn is_of_loader(path: &[u8]) -> bool {
    path.starts_with(b"/etc/ld.so.")
}

fn name(path: &[u8]) -> &[u8] {
    path.rsplit_str("/").next().unwrap_or(path)
}
