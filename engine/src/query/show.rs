//! Answers `kbh query show`, which tells all about one action, and sets the scene for `kbh shell`.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use bstr::ByteSlice;
use kbh_rules::command::Kind;
use kbh_rules::{config, symbols};
use serde::Serialize;

use crate::model::error::Result;
use crate::model::fact::{Entry, Fact, File, MODE_BITS, Observation, Tree};
use crate::model::path::{self, OBJECTS, ViewPath, short};
use crate::model::record::Record;
use crate::model::request::Request;
use crate::query::inquiry::{Inquiry, Row, text};

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Details {
    #[serde(flatten)]
    pub action: Row,
    pub command: String,
    pub folder: String,
    pub environment: BTreeMap<String, String>,
    pub exit_status: u8,
    /// The peak resident memory of the largest of the action's processes.
    pub peak_kilobytes: Option<u64>,
    pub inputs: Vec<Input>,
    /// The paths of the view that the action looked for and did not find.
    pub absent: Vec<String>,
    /// The symbols that the action depends on, with their values, unless it depends on the whole
    /// configuration. A name that ends in `*` is a prefix.
    pub symbols: BTreeMap<String, String>,
    pub outputs: Vec<Output>,
    pub log: String,
    /// The other actions that have the same target.
    pub others: Vec<Row>,
}

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Input {
    /// The path in the view.
    pub path: String,
    /// What the action learnt of it: `content`, `symbols`, `size`, `existence`, `link`, `directory`, `listing`,
    /// `mode`, `time` or `processor`.
    pub fact: &'static str,
    pub digest: Option<String>,
    /// The path on the host.
    pub file: String,
    /// The trees and patches that the file is made of, from the highest down. For the toolchain the list
    /// is empty.
    pub trees: Vec<String>,
}

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Output {
    /// The path relative to the object tree.
    pub path: String,
    /// What the action left there: `file`, `directory`, `link` or `removed`.
    pub kind: &'static str,
    pub digest: Option<String>,
    pub size: Option<u64>,
}

impl Inquiry {
    pub fn show(&self, name: &OsStr) -> Result<Details> {
        let (found, locator) = (self.find(name.as_bytes())?, self.locator()?);
        let record = self.record(found[0])?;
        let request = record.request().ok_or_else(|| self.lacks_records())?;
        let (mut inputs, mut absent, mut symbols) = (Vec::new(), Vec::new(), BTreeMap::new());
        for Observation(path, fact) in &record.observations {
            let (fact, digest) = match fact {
                Fact::Absent => {
                    absent.push(format!("{path:?}"));
                    continue;
                }
                Fact::Symbols(names, _) => {
                    symbols = symbol_values(names, &self.blob(record.config));
                    ("symbols", None)
                }
                Fact::Content(digest, _) => ("content", Some(digest.to_string())),
                Fact::Listing(digest) => ("listing", Some(digest.to_string())),
                Fact::Size(..) => ("size", None),
                Fact::Exists(_) | Fact::Opaque => ("existence", None),
                Fact::Link(_) => ("link", None),
                Fact::Mode { mask: MODE_BITS, .. } => ("mode", None),
                Fact::Time(Some(_)) => ("time", None),
                Fact::Mode { .. } | Fact::Time(None) => continue,
                Fact::Processor(digest) => ("processor", Some(digest.to_string())),
                Fact::Folder | Fact::DirectoryOrAbsent => ("folder", None),
            };
            let trees = locator.trees(path).iter().map(|tree| text(tree)).collect();
            inputs.push(Input {
                path: format!("{path:?}"),
                fact,
                digest,
                file: text(&locator.host(path)),
                trees,
            });
        }
        let outputs = record.changes.iter().map(|(path, entry)| {
            let file = entry.as_ref().and_then(Entry::file);
            let kind = match entry {
                Some(Entry::File(_)) => "file",
                Some(Entry::Folder) => "folder",
                Some(Entry::Link(_)) => "link",
                None => "removed",
            };
            let digest = file.map(|file| file.digest.to_string());
            Output { path: short(path), kind, digest, size: file.map(|file| file.size) }
        });
        Ok(Details {
            action: self.row(found[0]),
            command: self.masked(request.command().text()),
            folder: format!("{:?}", request.directory),
            environment: request
                .environment
                .iter()
                .map(|(name, value)| (name.to_string(), self.masked(value)))
                .collect(),
            exit_status: record.status,
            peak_kilobytes: record.peak_kilobytes,
            inputs,
            absent,
            symbols,
            outputs: outputs.collect(),
            log: self.log_of(&record)?,
            others: found[1..].iter().map(|&at| self.row(at)).collect(),
        })
    }

    /// Returns what each action printed, without Kbuild's progress lines, in the order of
    /// [`Self::actions`].
    pub fn logs(&self) -> Result<Vec<String>> {
        let logs = self.each_record(|at, mut record| {
            let is_answer = self.action(at).kind == Kind::Probe;
            record.log = if is_answer { Default::default() } else { record.log.lasting() };
            self.log_of(&record)
        })?;
        logs.into_iter().collect()
    }

    fn log_of(&self, record: &Record) -> Result<String> {
        let locator = self.locator()?;
        let pieces = record.log.pieces().flat_map(|(stream, text)| locator.translate(stream, text));
        Ok(self.masked(&Vec::from_iter(pieces)))
    }

    /// Returns the request of the action `name`, and an object tree to run it in. The tree has each path
    /// that the action used as the action found it, and the tools and generated sources that were there by
    /// then.
    pub(crate) fn scene(&self, name: &[u8]) -> Result<(Request, Tree)> {
        let at = self.find(name)?[0];
        let record = self.record(at)?;
        let is_used = |path: &ViewPath| record.observations.binary_search_by(|used| used.0.cmp(path)).is_ok();
        let mut tree = Tree::new();
        for (earlier, changes) in
            self.each_record(|_, record| record.changes)?.into_iter().enumerate().take(at)
        {
            // Other objects are left out. They are most of a tree's size, and no edit will make this
            // action want them.
            let is_bulk = |path: &ViewPath| {
                let kinds =
                    [Kind::Compile, Kind::Assemble, Kind::Archive, Kind::Link, Kind::Genksyms, Kind::Btf];
                kinds.contains(&self.action(earlier).kind) && !is_used(path)
            };
            for (path, entry) in changes {
                match entry.filter(|entry| *entry == Entry::Folder || !is_bulk(&path)) {
                    Some(entry) => tree.insert(path, entry),
                    None => tree.remove(&path),
                };
            }
        }
        for Observation(path, fact) in
            record.observations.iter().filter(|used| path::within(&used.0, OBJECTS))
        {
            let known = tree.get(path).and_then(Entry::file).map(|file| file.digest);
            match *fact {
                Fact::Absent => drop(tree.remove(path)),
                Fact::Folder => drop(tree.insert(path.clone(), Entry::Folder)),
                Fact::Content(digest, executable) if known != Some(digest) => {
                    let (size, mode) =
                        (self.blob(Some(digest)).len() as u64, if executable { 0o755 } else { 0o644 });
                    tree.insert(
                        path.clone(),
                        Entry::File(File { digest, size, mode, privacy: Default::default(), time: None }),
                    );
                }
                _ => {}
            }
        }
        Ok((record.request().ok_or_else(|| self.lacks_records())?, tree))
    }
}

/// Looks up in `config` each of `names`, and each set symbol that one of them stands for.
fn symbol_values(names: &[u8], config: &[u8]) -> BTreeMap<String, String> {
    let mut values = config::values(config);
    values.retain(|symbol, _| symbols::is_named(names, symbol));
    for name in names.split_str(" ").filter(|name| !name.is_empty() && *name != symbols::LAYOUT.as_bytes()) {
        let name = name.strip_suffix(b"_MODULE").unwrap_or(name);
        values.entry(format!("CONFIG_{}", name.as_bstr())).or_insert_with(|| "n".into());
    }
    values
}
