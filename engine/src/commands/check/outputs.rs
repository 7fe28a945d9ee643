//! Compares what two builds have made: their binaries, the sizes of their objects, and their exports.

use std::collections::BTreeSet;

use bstr::{BString, ByteSlice};
use kbh_rules::command::Kind;
use kbh_rules::outputs::{self, SYMBOL_LISTS, Versions};
use kbh_store::{Digest, Store};
use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::commands::check::attempt::Built;
use crate::commands::check::report::{Build, ExportChange};
use crate::commands::check::sizes::Sizes;
use crate::model::error::{Error, Result};
use crate::model::fact::{Entry, Fact, File, Observation};
use crate::model::path::{OBJECTS, ViewPath};

/// Fills in how the outputs of the second of `builds` differ from those of the first.
pub(super) fn compare(store: &Store, builds: [&Built; 2], report: &mut Build) -> Result<()> {
    let changed = changed_paths(builds);
    let is_linked = builds.iter().all(|built| built.vmlinux().is_some());
    let differing = FxHashSet::from_iter(changed.iter().copied().filter(|path| outputs::may_be_linked(path)));
    report.same_binary = differing.is_empty()
        || is_linked
            && builds[0].vmlinux() == builds[1].vmlinux()
            && !has_final_output(store, builds, differing)?;

    let is_compile = |kind| matches!(kind, Kind::Compile | Kind::Assemble);
    let compiles = builds.iter().flat_map(|built| &built.actions).filter(|action| is_compile(action.kind));
    let compiled = FxHashSet::from_iter(compiles.map(|action| &action.target[..]));
    let is_generated = |path: &[u8]| builds.iter().any(|built| built.file(path).is_some());
    let measure = |&path: &&[u8]| {
        let sizes = |bytes: Option<Vec<u8>>| bytes.map_or(Some(Sizes::default()), |bytes| Sizes::of(&bytes));
        let [old, new] = builds.map(|built| built.read(store, path).map(sizes));
        Ok((path.to_str_lossy().into_owned(), old?.zip(new?)))
    };
    let objects = changed
        .par_iter()
        .filter(|path| compiled.contains(**path) && outputs::is_own_object(path, is_generated));
    let mut versions = [Versions::new(), Versions::new()];
    for (path, sizes) in objects.map(measure).collect::<Result<Vec<_>>>()? {
        let Some((old, new)) = sizes else {
            report.unmeasured.push(path);
            continue;
        };
        report.objects.extend(new.change_from(&old, path));
        versions[0].extend(old.versions);
        versions[1].extend(new.versions);
    }
    report.objects.sort_by_key(|object| std::cmp::Reverse(object.size.magnitude()));
    report.size = report.objects.iter().fold(report.size, |sum, object| sum + object.size);

    let list = SYMBOL_LISTS
        .map(str::as_bytes)
        .into_iter()
        .find(|list| builds.iter().all(|built| built.file(list).is_some()));
    for (built, versions) in builds.iter().zip(&mut versions) {
        if let Some(list) = list {
            let text = changed.contains(list).then(|| built.read(store, list)).transpose()?;
            *versions = outputs::listed_versions(&text.flatten().unwrap_or_default());
            continue;
        }
        for note in changed.iter().filter(|path| path.ends_with(b".o.cmd")) {
            versions.extend(outputs::noted_versions(&built.read(store, note)?.unwrap_or_default()));
        }
    }
    report.exports = export_changes(&versions);
    Ok(())
}

/// Says whether one of the `differing` files is a final output. Any file is, unless it has gone into something that
/// is compared in its place.
fn has_final_output(store: &Store, [old, new]: [&Built; 2], mut differing: FxHashSet<&[u8]>) -> Result<bool> {
    let is_compile = |kind| matches!(kind, Kind::Compile | Kind::Assemble | Kind::HostCompile);
    for (built, other) in [(new, old), (old, new)] {
        let makers =
            built.actions.iter().filter(|action| is_compile(action.kind) || action.kind == Kind::Archive);
        let makers = FxHashMap::from_iter(makers.map(|action| (&action.target[..], action.kind)));
        // A compiler or a linker passes on all of its input that matters, while `nm` or `objcopy` may not. What the compiler
        // makes for a script, such as `asm-offsets.s`, is no output either. A thin archive has nothing of its members.
        let is_used_up = |path: &[u8], reader: Kind| match makers.get(path) {
            _ if is_compile(reader) || reader == Kind::Link => true,
            Some(Kind::Archive) => true,
            maker => maker.is_some() && reader == Kind::Other,
        };
        let is_own = |path: &[u8]| std::ptr::eq(built, new) || new.file(path).is_none();
        for action in built.actions_beyond(&other.ids()) {
            if differing.is_empty() {
                return Ok(false);
            }
            for Observation(path, fact) in &action.load_record(store).ok_or(Error::Lost)?.observations {
                let read = path.relative().filter(|_| matches!(fact, Fact::Content(..)));
                if let Some(path) = read
                    .filter(|path| differing.contains(path) && is_own(path) && is_used_up(path, action.kind))
                {
                    differing.retain(|other| *other != path);
                }
            }
        }
    }
    Ok(!differing.is_empty())
}

/// Lists the files and links that differ, by their paths in the object tree.
fn changed_paths([old, new]: [&Built; 2]) -> BTreeSet<&[u8]> {
    fn content(entry: &Entry) -> Option<&Entry> {
        Some(entry).filter(|entry| **entry != Entry::Folder)
    }
    let (mut changed, mut before) = (Vec::new(), old.tree.iter().peekable());
    // Both trees are sorted, so one walk finds all.
    for (path, entry) in &new.tree {
        while let Some((gone, entry)) = before.next_if(|(other, _)| *other < path) {
            changed.extend(content(entry).map(|_| gone));
        }
        let replaced = before.next_if(|(other, _)| *other == path).and_then(|(_, entry)| content(entry));
        changed.extend((replaced != content(entry)).then_some(path));
    }
    changed.extend(before.filter(|(_, entry)| content(entry).is_some()).map(|(path, _)| path));
    changed.into_iter().filter_map(|path| Some(path.object()?.as_os_str().as_encoded_bytes())).collect()
}

fn export_changes([old, new]: &[Versions; 2]) -> Vec<ExportChange> {
    let change = |symbol: &BString| {
        let [before, after] = [old, new].map(|versions| versions.get(symbol).map(BString::to_string));
        (before != after).then(|| ExportChange { symbol: symbol.to_string(), before, after })
    };
    BTreeSet::from_iter(old.keys().chain(new.keys())).into_iter().filter_map(change).collect()
}

impl Built {
    pub(super) fn vmlinux(&self) -> Option<Digest> {
        Some(self.file(b"vmlinux")?.digest)
    }

    fn file(&self, path: &[u8]) -> Option<&File> {
        self.tree.get(&ViewPath::new(OBJECTS).join(path))?.file()
    }

    pub(super) fn read(&self, store: &Store, path: &[u8]) -> Result<Option<Vec<u8>>> {
        let content = |file: &File| {
            if file.size == 0 { Ok(Vec::new()) } else { store.get(&file.digest).ok_or(Error::Lost) }
        };
        self.file(path).map(content).transpose()
    }
}
