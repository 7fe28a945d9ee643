//! Lets a compile's result outlast changes to its headers that it cannot see.
//!
//! A record names each header by its whole content, and the store keeps that text. When only such headers differ,
//! `kbh_rules::headers` compares the two versions, and the result gets a second record with the new ones.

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

/// The observations of a record that no longer hold, by their positions, if all are of headers.
pub(crate) struct StaleHeaders(Vec<usize>);

impl StaleHeaders {
    /// Returns `None` if anything else has changed.
    pub(crate) fn of(view: &View<'_>, record: &Record) -> Option<Self> {
        let broken = (0..record.observations.len()).filter(|&at| !view.holds(&record.observations[at]));
        let of_header = |at| matches!(record.readings.get(at), Some(Reading::Header { .. })).then_some(at);
        broken.map(of_header).collect::<Option<_>>().map(Self)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns `record` with the headers as they are now, if `command` is sure to do the same with those.
    pub(crate) fn renew(&self, view: &View<'_>, command: &Command, mut record: Record) -> Option<Record> {
        let sight = command.header_sight(narrow::has_run_clang(&record.observations))?;
        let listings = sight.listings.iter().map(|listing| written(view, &record, listing));
        let (listings, mut changes) = (listings.collect::<Option<Vec<_>>>()?, Vec::new());
        for &at in &self.0 {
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
