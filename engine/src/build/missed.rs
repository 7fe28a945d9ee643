//! Finds the user's files that a pass looked for, could not see and did not make.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::sync::OnceLock;

use bstr::ByteSlice;
use kbh_rules::{kbuild, limits};
use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};

use crate::build::{self, Build, foreign};
use crate::disk::directory::Owner;
use crate::model::fact::{Fact, Observation};
use crate::model::path::{self, OBJECTS, SOURCES, ViewPath};
use crate::model::sought::InDirectory;
use crate::objtree::ObjectTree;
use crate::pass::PassResult;
use crate::settings::leftovers::Standing;
use crate::settings::spec::BuildSpec;

pub(super) struct Missed {
    /// Where the build would make the file, which is in `/obj`.
    pub(super) path: ViewPath,
    pub(super) lookup: Lookup,
    /// The pass looked in `/obj`, as opposed to `/src`.
    pub(super) is_in_objects: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Lookup {
    ByName,
    /// The pass listed the file's directory and made nothing there, so it has probably expanded a wildcard.
    InIdleDirectory,
    /// make lists every directory that it makes files in, so this says little. It counts in a pass that has failed,
    /// and for a prebuilt file of a module.
    InBusyDirectory,
}

/// Says whether the user has any file that a pass of this build might be shown after looking for it.
pub(super) fn is_possible(spec: &BuildSpec, out: &ObjectTree) -> bool {
    let is_other_file = |path: &[u8]| !out.files.is_as_written(path) && !out.files.has_made_directory(path);
    let has_other_files = || !build::files_in_object_tree(spec, out, &is_other_file).is_empty();
    spec.leftovers.hidden().next().is_some()
        || spec.takes_kernel_as_it_is()
        || spec.mode.as_make && !spec.is_in_tree() && has_other_files()
}

pub(super) fn find(build: &Build<'_>, result: &PassResult<()>) -> Vec<Missed> {
    let search = Search { build, result, found_sources: OnceLock::new(), scripts: OnceLock::new() };
    // Each of Kbuild's probes has a scratch directory at the top, which no object tree has.
    let entries = fs::read_dir(build.spec().root()).into_iter().flatten().flatten();
    let at_top = FxHashSet::from_iter(entries.map(|entry| entry.file_name()));
    let may_exist = |(directory, _): &(&ViewPath, _)| {
        let first = directory.object().and_then(|relative| relative.iter().next());
        first.is_none_or(|name| at_top.contains(name)) || build.spec().is_in_module(directory)
    };
    let directories =
        Vec::from_iter(result.sought.iter().flat_map(|sought| sought.directories()).filter(may_exist));
    let in_directory = |(directory, group)| search.in_objects(directory, group);
    let mut missed: Vec<_> = directories.into_par_iter().flat_map_iter(in_directory).collect();
    if build.spec().is_in_tree() {
        missed.extend(search.in_sources());
    }
    missed
}

/// Returns the path in `/obj` that stands for `path`, which may be the same one in `/src`.
pub(super) fn as_in_objects(path: &[u8]) -> ViewPath {
    match path::within(path, SOURCES) {
        true => ViewPath::new(&[OBJECTS, &path[SOURCES.len()..]].concat()),
        false => ViewPath::new(path),
    }
}

struct Search<'a> {
    build: &'a Build<'a>,
    result: &'a PassResult<()>,
    /// The relative paths at which the pass has found something in `/src`.
    found_sources: OnceLock<FxHashSet<&'a [u8]>>,
    /// The texts of the executable sources that it has read.
    scripts: OnceLock<Vec<Vec<u8>>>,
}

impl Search<'_> {
    /// Says what it means that the pass has listed `directory`, if it means anything.
    fn listing_of(&self, directory: &[u8]) -> Option<Lookup> {
        let mut below = self.result.tree.range(path::below(directory));
        if directory != OBJECTS && below.all(|(path, _)| self.build.spec().is_copied(path)) {
            Some(Lookup::InIdleDirectory)
        } else {
            (!self.result.ok).then_some(Lookup::InBusyDirectory)
        }
    }

    fn in_objects(&self, directory: &ViewPath, group: &InDirectory) -> Vec<Missed> {
        let spec = self.build.spec();
        let Ok(entries) = fs::read_dir(spec.host_of(directory)) else { return Vec::new() };
        if directory.relative().is_some()
            && !spec.is_among_sources(directory)
            && let Some(link) = directory
                .directories_above()
                .chain([directory.clone()])
                .find(|path| spec.host_of(path).is_symlink())
        {
            // What lies behind a link is found by following that.
            let is_missed =
                !self.result.tree.contains_key(&link) && self.could_show(&link, Lookup::ByName, false);
            return Vec::from_iter(is_missed.then_some(Missed {
                path: link,
                lookup: Lookup::ByName,
                is_in_objects: true,
            }));
        }
        let names = FxHashSet::from_iter(group.names());
        let listing = group.was_listed.then(|| self.listing_of(directory)).flatten();
        let as_missed = |entry: fs::DirEntry| {
            let (name, is_directory) = (entry.file_name(), entry.file_type().is_ok_and(|kind| kind.is_dir()));
            let path = directory.join(name.as_bytes());
            let lookup = match listing {
                _ if names.contains(name.as_bytes()) => Lookup::ByName,
                _ if is_directory => return None,
                _ if group.was_listed && &directory[..] == OBJECTS && self.fits_pattern(&path) => {
                    Lookup::ByName
                }
                Some(lookup) => lookup,
                None if group.was_listed && self.is_prebuilt_in_module(&path) => Lookup::InBusyDirectory,
                None => return None,
            };
            let is_missed = !self.result.tree.contains_key(&path)
                && !spec.is_copied(&path)
                && self.could_show(&path, lookup, is_directory);
            is_missed.then_some(Missed { path, lookup, is_in_objects: true })
        };
        entries.flatten().filter_map(as_missed).collect()
    }

    /// Says whether `path` is a file of the user's for which a script has a pattern, as `setlocalversion` has `localversion*`.
    /// A shell matches those by itself, so no lookup shows them.
    fn fits_pattern(&self, path: &ViewPath) -> bool {
        const SHORTEST_START: usize = 4;
        let (snapshot, name) = (self.build.view().snapshot(), path.relative().unwrap_or_default());
        let read_scripts = || {
            let is_script = |seen: &&Observation| {
                matches!(seen.1, Fact::Content(_, true)) && path::within(&seen.0, SOURCES)
            };
            let scripts = self.result.inputs.iter().filter(is_script);
            scripts.filter_map(|seen| snapshot.read(&snapshot.get(&seen.0), limits::TEXT)).collect()
        };
        !self.result.tree.contains_key(path)
            && !self.build.spec().is_in_tree()
            && self.could_show(path, Lookup::ByName, false)
            && (SHORTEST_START..=name.len()).any(|length| {
                let pattern = [b" ", &name[..length], b"*"].concat();
                self.scripts.get_or_init(read_scripts).iter().any(|script| script.contains_str(&pattern))
            })
    }

    /// Says whether `path` is a hidden file of the module's that a wildcard could match, and that no build is known to
    /// have left. Kbuild names its by-products after an object, for which it notes a command.
    fn is_prebuilt_in_module(&self, path: &ViewPath) -> bool {
        let (spec, Some((directory, name))) = (self.build.spec(), path::split(path)) else { return false };
        let Some(module) =
            spec.external.as_ref().filter(|_| spec.is_in_module(path) && spec.leftovers.is_hidden(path))
        else {
            return false;
        };
        let stem = name.split(|&byte| byte == b'.').next().unwrap_or_default();
        let has_command = |path: &ViewPath| {
            let command_file = kbuild::command_file_of(spec.host_of(path).as_os_str().as_bytes());
            foreign::time_of_command_file(&module.files, &command_file).is_some()
        };
        !stem.is_empty()
            && !has_command(path)
            && !has_command(&ViewPath::new(&[directory, b"/", stem, b".o"].concat()))
    }

    /// Says whether plain make would have used what the user has at `path`. kbh's own outputs count only for a module,
    /// since any other build is to be a clean one.
    fn could_show(&self, path: &ViewPath, lookup: Lookup, is_directory: bool) -> bool {
        let (spec, files) = (self.build.spec(), &self.build.out().files);
        let (Some(relative), standing) = (path.relative(), spec.leftovers.standing(path)) else {
            return false;
        };
        if files.host(relative).metadata().is_ok_and(|meta| kbuild::is_symbol_stamp(relative, meta.len())) {
            return false;
        } else if spec.is_in_module(path) || standing.is_some() {
            return matches!(
                standing,
                Some(Standing::Removable | Standing::InPlaceOfOutput | Standing::Shown)
            );
        } else if spec.prepared_kernel.is_some() || build::is_no_input(spec, relative) {
            return false;
        } else if spec.is_in_tree()
            && (is_directory || lookup != Lookup::ByName || self.has_found_source(relative))
        {
            // make looks for every source in `/obj` before it finds that in `/src`.
            return false;
        }
        let is_wanted = |path: &[u8]| match files.owner(path) {
            Owner::Kbh => spec.takes_kernel_as_it_is(),
            Owner::Git if spec.is_in_tree() => false,
            _ => files.host(path).symlink_metadata().is_ok_and(|meta| !meta.is_dir()),
        };
        // A compiler does not look for a header in a directory that it has found missing.
        if is_directory { !files.find(relative, &is_wanted).is_empty() } else { is_wanted(relative) }
    }

    fn has_found_source(&self, relative: &[u8]) -> bool {
        let find = || {
            let found = self.result.inputs.iter().filter(|Observation(_, fact)| *fact != Fact::Absent);
            found.filter_map(|Observation(path, _)| path.strip_prefix(b"/src/")).collect()
        };
        self.found_sources.get_or_init(find).contains(relative)
    }

    /// Lists the hidden files of the source tree that the pass looked for in `/src`.
    fn in_sources(&self) -> Vec<Missed> {
        let (spec, mut by_directory) = (self.build.spec(), FxHashMap::<_, Vec<_>>::default());
        for (path, standing) in spec.leftovers.hidden() {
            if !matches!(standing, Standing::Remade(_))
                && !self.result.tree.contains_key(path)
                && !spec.is_in_module(path)
            {
                by_directory.entry(path::split(path).unwrap_or_default().0).or_default().push(path);
            }
        }
        let mut missed = Vec::new();
        let in_sources = self
            .result
            .inputs
            .iter()
            .filter(|seen| !by_directory.is_empty() && path::within(&seen.0, SOURCES));
        for Observation(path, fact) in in_sources {
            let path = as_in_objects(path);
            let (directory, lookup) = match fact {
                Fact::Absent => (path::split(&path).unwrap_or_default().0, Some(Lookup::ByName)),
                Fact::Listing(_) => (&path[..], self.listing_of(&path)),
                _ => continue,
            };
            let Some((files, lookup)) = by_directory.get(directory).zip(lookup) else { continue };
            let files = files.iter().filter(|&&file| lookup != Lookup::ByName || *file == path);
            missed.extend(files.map(|&file| Missed { path: file.clone(), lookup, is_in_objects: false }));
        }
        missed
    }
}
