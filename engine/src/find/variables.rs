//! The one rule for variables: an exported one counts if the tree, or a program from the user's `PATH`, names it.

use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bstr::{BString, ByteSlice};
use kbh_rules::kbuild::{self, STATE_FOLDER};
use kbh_rules::{exported, limits, programs, references};
use kbh_store::{Digest, KeyHasher};
use parking_lot::Mutex;
use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};
use serde::{Deserialize, Serialize};

use crate::disk::directory;
use crate::model::codec::packed;
use crate::model::fact::{Fact, Observation};
use crate::model::notes::{read_note, write_note};
use crate::model::path::{self, ViewPath};
use crate::model::report::Reporter;
use crate::settings::found::{Clue, Found, as_path};
use crate::settings::spec::BuildSpec;
use crate::view::View;

/// This note of an object tree says which exported variables each Makefile of its builds names. A build with little to do
/// has no time to read those.
const NOTE: &str = "exported";
/// A note of more files than this forgets those that the present pass lacks.
const FILES_IN_NOTE: usize = 20_000;
/// The lists of directories that the system's programs search, each with a directory that the same search comes to. An
/// interpreter lists its directories and looks nothing up, so it is given by the start of its own path.
const SEARCH_LISTS: [(&str, &str); 8] = [
    ("LD_LIBRARY_PATH", "/usr/lib/"),
    ("LIBRARY_PATH", "/usr/lib/"),
    ("CPATH", "/usr/include/"),
    ("C_INCLUDE_PATH", "/usr/include/"),
    ("PKG_CONFIG_PATH", "/usr/local/lib/pkgconfig/"),
    ("PKG_CONFIG_PATH", "/usr/share/pkgconfig/"),
    ("PYTHONPATH", "/usr/bin/python"),
    ("PERL5LIB", "/usr/bin/perl"),
];

/// Each key stands for the content of a file, together with the variables that it was searched for.
#[derive(Default, Serialize, Deserialize)]
struct NamesByFile(#[serde(with = "packed")] FxHashMap<Digest, BTreeSet<BString>>);

pub(super) struct Exported<'a> {
    spec: &'a BuildSpec,
    /// The user's variables that the build does not get in another way, and that could count.
    candidates: BTreeMap<&'a [u8], &'a [u8]>,
    /// The top Makefile sets these under some condition, which most likely holds. They are not worth a warning.
    mostly_replaced: BTreeSet<BString>,
    /// The files that have been searched for GCC's specs.
    searched: Mutex<FxHashSet<Digest>>,
}

impl<'a> Exported<'a> {
    pub(super) fn of(spec: &'a BuildSpec) -> Self {
        let all = spec.mode.exported.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes()));
        let is_open = |(name, value): &(&[u8], &[u8])| {
            let is_given = spec.variables.overrides(name) || spec.last_variables.overrides(name);
            !(is_given
                || references::describes_session(name)
                || exported::is_documented(name) && !value.is_empty())
        };
        let mut candidates = BTreeMap::from_iter(all.filter(is_open));
        let makefile = (!candidates.is_empty()).then(|| kbuild::top_makefile(spec.sources()));
        let mut mostly_replaced = BTreeSet::new();
        for (name, is_certain) in references::assigned(&makefile.unwrap_or_default()) {
            if is_certain {
                candidates.remove(name);
            } else if candidates.contains_key(name) {
                mostly_replaced.insert(name.into());
            }
        }
        Self { spec, candidates, mostly_replaced, searched: Mutex::default() }
    }

    /// Lists the exported variables that the text of a Makefile or a configuration names.
    pub(super) fn named_in(&self, text: impl FnOnce() -> Vec<u8>) -> BTreeSet<BString> {
        let text = if self.candidates.is_empty() { Vec::new() } else { text() };
        references::in_makefile(&text)
            .filter(|name| self.candidates.contains_key(name))
            .map(BString::from)
            .collect()
    }

    /// Lists those that are named by the Makefiles, Kconfig files and scripts among `inputs`: by all that is not compiled.
    pub(super) fn named_by_pass(&self, view: &View<'_>, inputs: &[Observation]) -> BTreeSet<BString> {
        if self.candidates.is_empty() {
            return BTreeSet::new();
        }
        let mut candidates = KeyHasher::new("exported");
        self.candidates.keys().for_each(|name| _ = candidates.bytes(name));
        let (candidates, mut files) = (candidates.finish(), FxHashMap::default());
        for Observation(path, fact) in inputs {
            if let Fact::Content(digest, _) = fact
                && !references::is_compiled(path)
                && self.is_of_tree(view, path)
            {
                files.insert(
                    KeyHasher::new("names").digest(&candidates).digest(digest).finish(),
                    (path, digest),
                );
            }
        }
        let note = self.spec.root().join(STATE_FOLDER).join(NOTE);
        let NamesByFile(mut known) = read_note(&note).ok().flatten().unwrap_or_default();
        let search = |(&key, &(path, digest)): (&Digest, &(&ViewPath, &Digest))| {
            let text = view.snapshot().read(&view.snapshot().get(path), limits::TEXT).unwrap_or_default();
            // A file that has been edited since the pass read it tells nothing of its former content.
            let is_as_read = text.len() as u64 == limits::TEXT || Digest::of(&text) == *digest;
            (is_as_read.then_some(key), self.named_in(|| text))
        };
        let new =
            Vec::from_par_iter(files.par_iter().filter(|(key, _)| !known.contains_key(key)).map(search));
        let of_files =
            files.keys().filter_map(|key| known.get(key)).chain(new.iter().map(|(_, names)| names));
        let names = of_files.flatten().cloned().collect();
        if !new.is_empty() {
            known.extend(new.into_iter().filter_map(|(key, names)| Some((key?, names))));
            if known.len() > FILES_IN_NOTE {
                known.retain(|key, _| files.contains_key(key));
            }
            // Without the note, the next build only takes a little longer.
            let _ = write_note(&note, &NamesByFile(known));
        }
        names
    }

    /// Says whether `path` is a source, or a file of the user's that is no part of a program.
    fn is_of_tree(&self, view: &View<'_>, path: &[u8]) -> bool {
        let is_of_program = || {
            let host = self.spec.locator.host(path);
            let is_below = |(name, directory): (&BString, &BString)| {
                let rest = host.strip_prefix(as_path(directory));
                rest.is_ok_and(|rest| name != "HOME" || rest.as_os_str().as_bytes().starts_with(b"."))
            };
            self.spec.found.for_programs.iter().any(is_below)
        };
        path::within(path, path::SOURCES) || view.snapshot().is_input(path) && !is_of_program()
    }

    /// Has the variable `name` count, if it is exported and the build follows the machine.
    pub(super) fn take(&self, found: &mut Found, name: &[u8]) {
        let all = &self.spec.mode.exported;
        if let Some((_, value)) =
            all.iter().find(|(known, _)| self.spec.mode.follows_machine && known.as_bytes() == name)
        {
            found.variables.insert(name.into(), value.as_bytes().into());
            found.add_clue(Clue::Variable(name.into()));
        }
    }

    pub(super) fn take_for_compiler(&self, found: &mut Found, name: &[u8]) {
        if self.candidates.contains_key(name) {
            self.take(found, name);
        }
        found.read_by_compiler.insert(name.into());
        found.add_clue(Clue::ReadByCompiler(name.into()));
    }

    /// Lists the exported variables by which a `program` from the user's `PATH` may find its other parts.
    pub(super) fn read_by_program(&self, program: &Path) -> Vec<(&'a [u8], &'a [u8])> {
        let start = directory::start_of(program);
        if programs::may_run_narrowed(program.as_os_str().as_bytes()) && !start.starts_with(b"#!") {
            return Vec::new();
        }
        let text = LazyCell::new(|| limits::read(program, limits::TEXT).unwrap_or_default());
        let interpreter = start.strip_prefix(b"#!").and_then(|rest| rest.lines().next()?.fields().last());
        // Only a script for a shell shows whether it reads `HOME`. Python, for one, looks there for the user's modules.
        let may_read_home = interpreter.is_none_or(|interpreter| !programs::is_known_shell(interpreter));
        // The strings of a binary may run into each other, so a name counts wherever it stands, unless it is very short.
        let is_named = |name: &[u8]| name.len() > 3 && !programs::loads_code(name) && text.contains_str(name);
        let all = self.spec.mode.exported.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes()));
        // Any other variable that a binary names might hold a password, which must not get into a record.
        let real = program.canonicalize().unwrap_or_default();
        let own_prefix =
            [&real.file_name().unwrap_or_default().as_bytes().to_ascii_uppercase()[..], b"_"].concat();
        let is_setting = |name: &[u8], value: &[u8]| {
            name.starts_with(&own_prefix) || value.starts_with(b"/") && as_path(value).is_dir()
        };
        let is_read = |&(name, value): &(&[u8], &[u8])| match name {
            b"HOME" => may_read_home || is_named(name),
            _ if !self.candidates.contains_key(name) => false,
            _ if interpreter.is_some() => references::in_makefile(&text).any(|used| used == name),
            _ => is_setting(name, value) && is_named(name),
        };
        all.filter(is_read).collect()
    }

    /// Has `HOME` count if it is named by a script that a failed command has read. Scripts take it for granted, but too
    /// many Makefiles name it for it to count always.
    pub(super) fn take_home_after_failure(
        &self,
        view: &View<'_>,
        found: &mut Found,
        observations: &[Observation],
    ) {
        let is_script = |Observation(path, fact): &&Observation| {
            matches!(fact, Fact::Content(..)) && !references::is_compiled(path) && self.is_of_tree(view, path)
        };
        let names_home = |Observation(path, _): &Observation| {
            let text = view.snapshot().read(&view.snapshot().get(path), limits::TEXT).unwrap_or_default();
            references::in_makefile(&text).any(|name| name == b"HOME")
        };
        if observations.iter().filter(is_script).any(names_home) {
            self.take(found, b"HOME");
        }
    }

    /// Looks for the variables that a compiler's specs read, and for a file that an exported list of directories has.
    pub(super) fn review(&self, view: &View<'_>, found: &mut Found, observations: &[Observation]) {
        let exported = |&(variable, start): &(&'static str, &'static str)| {
            Some((
                variable,
                start,
                *self.candidates.get(variable.as_bytes()).filter(|_| self.spec.mode.follows_machine)?,
            ))
        };
        let search_lists = Vec::from_iter(SEARCH_LISTS.iter().filter_map(exported));
        for Observation(path, fact) in observations.iter().filter(|seen| path::is_in_toolchain(&seen.0)) {
            let (_, name) = path::split(path).unwrap_or_default();
            match fact {
                Fact::Content(digest, is_program)
                    if (name.ends_with(b"specs")
                        || *is_program && name.contains_str("gcc") && !path.starts_with(b"/usr/"))
                        && self.searched.lock().insert(*digest) =>
                {
                    let text =
                        view.snapshot().read(&view.snapshot().get(path), limits::TEXT).unwrap_or_default();
                    let is_set = |name: &&[u8]| {
                        self.candidates.contains_key(name) || self.spec.variables.overrides(name)
                    };
                    references::in_specs(&text)
                        .filter(is_set)
                        .for_each(|name| self.take_for_compiler(found, name));
                }
                _ => {}
            }
            for &(variable, start, list) in &search_lists {
                let Some(rest) = path.strip_prefix(start.as_bytes()) else { continue };
                let has_it = |directory: &[u8]| as_path(directory).join(as_path(rest)).is_file();
                if !start.ends_with('/') || list.split_str(":").any(has_it) {
                    self.take(found, variable.as_bytes());
                }
            }
        }
    }

    /// Warns of those of the variables `names` that make would have taken, unless this build does too.
    pub(super) fn warn(&self, names: &BTreeSet<BString>, reporter: &dyn Reporter) {
        let is_ignored = |name: &&BString| {
            !self.spec.environment.contains_key(*name) && !self.mostly_replaced.contains(*name)
        };
        for name in names.iter().filter(is_ignored).filter(|_| !self.spec.mode.follows_machine) {
            reporter.warning(&format!(
                "the tree names the exported variable {name}, which only `kbh make` takes; to give it, add {name}=\"${name}\""
            ));
        }
    }
}
