//! Works out what the plan of one sub-make depends on.
//!
//! A recorder's observations are too strict for that in two ways: make reads all of `auto.conf` but uses only the
//! symbols that it can name, and it lists directories in which other jobs are making subdirectories. They are also too
//! lax, because make compares the times of files.

use std::collections::BTreeMap;

use bstr::ByteSlice;
use kbh_rules::make_symbols;
use kbh_rules::symbols::Names;
use kbh_sandbox::Use;
use kbh_store::Digest;
use rustc_hash::FxHashMap;

use crate::model::fact::{Fact, Observation};
use crate::model::path::{self, OBJECTS, ViewPath};
use crate::model::request::Request;
use crate::model::sub_make::{NamedSymbols, SubMake};
use crate::model::tables::Tables;
use crate::trace::recorder::Trace;
use crate::view::View;

/// What a make has found in `/obj`, beyond what its recorder notes.
#[derive(Default)]
pub(crate) struct MakeFindings {
    listings: BTreeMap<ViewPath, Vec<ViewPath>>,
    /// The modification time of each file when make first found it.
    times: FxHashMap<ViewPath, i64>,
}

impl MakeFindings {
    /// Notes an access to `path`, whose links are resolved.
    pub(crate) fn note(&mut self, view: &View<'_>, path: &[u8], kind: Use) {
        if !path::within(path, OBJECTS) {
            return;
        }
        if kind == Use::List {
            self.listings.entry(ViewPath::new(path)).or_insert_with(|| view.stage().files_in(path));
        } else if let Some(time) = view.stage().time(path) {
            self.times.entry(ViewPath::new(path)).or_insert(time);
        }
    }

    /// Describes the make that ran for `request`. `answered` are the symbols that the answers of its probes name.
    /// The caller fills in the key, the parent and the log.
    pub(crate) fn into_sub_make(
        self,
        view: &View<'_>,
        tables: &Tables,
        request: &Request,
        trace: &Trace,
        answered: Names,
    ) -> SubMake {
        let file = ViewPath::in_objects(make_symbols::FILE);
        let digest = trace.observations.iter().find_map(|seen| match seen {
            Observation(path, Fact::Content(digest, _)) if *path == file => Some(*digest),
            _ => None,
        });
        let symbols = digest.and_then(|digest| {
            let names = named_symbols(view, request, trace, &file, answered)?;
            Some(NamedSymbols {
                file: Some(digest),
                names: tables.symbol_set(names.iter().map(|name| &name[..])),
            })
        });
        let (inside, outside): (Vec<_>, Vec<_>) =
            trace.observations.iter().partition(|Observation(path, _)| path::within(path, OBJECTS));
        let is_kept = |Observation(path, fact): &&Observation| match fact {
            Fact::Listing(_) => false,
            Fact::Content(..) => *path != file || symbols.is_none(),
            _ => true,
        };
        let mut ages = Vec::from_iter(self.times.into_iter().map(|(path, time)| (time, path)));
        ages.sort_unstable();
        SubMake {
            inputs: tables.inputs.set(outside),
            facts: tables.facts.set(inside.into_iter().filter(is_kept)),
            symbols,
            reads: tables.paths.set(&trace.opened),
            listings: self.listings.into_iter().collect(),
            ages,
            privacy: trace.taint.privacy,
            ..SubMake::default()
        }
    }
}

/// Adds to `names` the symbols that the make's command, variables, files and listings name. Returns `None` if it may use any.
fn named_symbols(
    view: &View<'_>,
    request: &Request,
    trace: &Trace,
    configuration: &ViewPath,
    mut names: Names,
) -> Option<Names> {
    // make hands an inherited variable on to its commands, with the value that the configuration has given it since.
    let variables = request.environment.iter().flat_map(|(name, value)| [name, value]);
    names.extend(request.arguments.iter().chain(variables).flat_map(|text| make_symbols::named_by(text)));
    for Observation(directory, _) in
        trace.observations.iter().filter(|seen| matches!(seen.1, Fact::Listing(_)))
    {
        // `$(wildcard)` turns the names of files into text.
        let files = match path::within(directory, OBJECTS) {
            true => view.stage().files_in(directory).iter().map(|file| file.to_vec()).collect(),
            false => Vec::from_iter(view.snapshot().names(&view.snapshot().get(directory))?.into_keys()),
        };
        names.extend(
            files
                .iter()
                .filter(|file| file.contains_str("CONFIG_"))
                .flat_map(|file| make_symbols::named_by(file)),
        );
    }
    let read = trace.observations.iter().filter_map(|Observation(path, fact)| match fact {
        Fact::Content(digest, _) => Some((path, Some(*digest))),
        // make found no such file at first, and read it once one of its steps had made it.
        Fact::Absent if trace.opened.contains(path) => {
            Some((path, view.stage().node(path).1.map(|file| file.digest)))
        }
        _ => None,
    });
    for (path, digest) in read.filter(|(path, _)| *path != configuration && !view.is_binary(path)) {
        let Some(digest) = digest else { continue };
        // make starts over when it has remade a Makefile, and has then read texts that were not observed.
        if path::within(path, OBJECTS) && view.stage().node(path).1.is_none_or(|now| now.digest != digest) {
            return None;
        }
        let text = || view.read(path, &digest, u64::MAX).filter(|text| Digest::of(text) == digest);
        names.extend(view.content().makefile(&digest, text)?.iter().cloned());
    }
    Some(names)
}
