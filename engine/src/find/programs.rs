//! The one rule for programs: a name is found as the user's `PATH` would find it.
//!
//! A build starts with the system's directories alone. One of the user's is added only once a program has been looked for
//! that it would have provided, so a directory that is not used is in no key.

use std::collections::BTreeSet;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use bstr::BString;
use kbh_rules::{make, programs};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::model::fact::Observation;
use crate::model::path;
use crate::settings::found::{Clue, Found, ProgramDirectory, as_bytes, as_path};
use crate::settings::spec::BuildSpec;

/// The user's `PATH`. It is empty for a build that does not follow it.
#[derive(Default)]
pub(super) struct SearchPath {
    directories: Vec<Directory>,
    /// For each name that was asked about, the position of the directory that has it, unless that is the system's.
    providers: Mutex<FxHashMap<BString, Option<usize>>>,
    passed_over: Mutex<BTreeSet<String>>,
}

struct Directory {
    /// This path is canonical.
    host: PathBuf,
    /// How many directories of [`make::PATH`] are to come before it. It is `None` for one of those.
    after_system: Option<usize>,
}

impl SearchPath {
    pub(super) fn of(spec: &BuildSpec) -> Self {
        let is_followed = spec.mode.follows_machine && spec.mounts.toolchain_root == Path::new("/");
        let Some((_, given)) = spec.mode.exported.iter().find(|(name, _)| is_followed && name == "PATH")
        else {
            return Self::default();
        };
        let system =
            Vec::from_iter(make::PATH.split(':').map(|directory| Path::new(directory).canonicalize().ok()));
        let (mut directories, mut passed) = (Vec::new(), 0);
        let given = std::env::split_paths(given).filter(|directory| directory.is_absolute());
        for host in given.filter_map(|directory| directory.canonicalize().ok()) {
            let position = system.iter().rposition(|known| known.as_ref() == Some(&host));
            // The system's `sbin` often comes before its `bin`, with the user's own directories between them.
            passed = match position {
                Some(at) if at < 2 || passed > 0 => passed.max(at + 1),
                _ => passed,
            };
            directories.push(Directory { host, after_system: position.is_none().then_some(passed) });
        }
        Self { directories, ..Self::default() }
    }

    /// Lists the programs that were looked for in a directory of the build's `PATH`, although the user's has them in
    /// another. Each comes with whether the build has that other one already, and must now give it to all commands.
    pub(super) fn wrongly_found(
        &self,
        spec: &BuildSpec,
        observations: &[Observation],
    ) -> Vec<(BString, bool)> {
        if self.directories.iter().all(|directory| directory.after_system.is_none()) {
            return Vec::new();
        }
        let roots = spec.found.program_roots(spec.given_tools);
        let in_use =
            Vec::from_iter(roots.map(|(root, found)| ([&root[..], &found.below_root].concat(), found)));
        let searched =
            make::PATH.split(':').map(str::as_bytes).chain(in_use.iter().map(|(view, _)| &view[..]));
        let searched = Vec::from_iter(searched);
        let as_wrong = |Observation(path, _): &Observation| {
            let (directory, name) =
                path::split(path).filter(|(directory, _)| searched.contains(directory))?;
            let provider = &self.directories[self.provider(name)?];
            let Some((view, found)) = in_use.iter().find(|(_, found)| found.host() == provider.host) else {
                return Some((name.into(), false));
            };
            // A search passes the earlier directories on its way.
            let position =
                |wanted: &[u8]| spec.mounts.search_path.split(':').position(|one| one.as_bytes() == wanted);
            let right = path::absolute(view, name);
            let has_arrived =
                position(directory) <= position(view) && observations.iter().any(|seen| seen.0[..] == right);
            (!found.is_for_all && !has_arrived).then(|| (name.into(), true))
        };
        observations.iter().filter_map(as_wrong).collect()
    }

    /// Adds the directory that provides `name` to `found`, unless that is the system's. Returns the program.
    pub(super) fn add(&self, found: &mut Found, name: &[u8], is_for_all: bool) -> Option<PathBuf> {
        let position = self.provider(name)?;
        let Directory { host, after_system } = &self.directories[position];
        if let Some(known) = found.programs.iter_mut().find(|known| known.host() == *host) {
            known.is_for_all |= is_for_all;
        } else {
            let (root, entries) = (as_bytes(root_of(host)), std::fs::read_dir(host).ok()?.flatten());
            let stand_ins = entries.filter(|entry| stands_in(&entry.path()).is_some());
            let passed_over = BTreeSet::from_iter(stand_ins.map(|entry| entry.file_name().as_bytes().into()));
            found.programs.push(ProgramDirectory {
                below_root: as_bytes(host)[root.len()..].into(),
                root,
                rank: ((*after_system)?, position),
                is_for_all,
                passed_over: passed_over.into_iter().collect(),
            });
        }
        found.add_clue(Clue::Program { name: name.into(), is_for_all });
        Some(host.join(as_path(name)))
    }

    /// Lists the caches that the user's `PATH` has under the name of a program that was looked for.
    pub(super) fn passed_over(&self) -> impl Iterator<Item = String> + use<> {
        self.passed_over.lock().clone().into_iter()
    }

    fn provider(&self, name: &[u8]) -> Option<usize> {
        let find = || {
            let position = self.directories.iter().position(|directory| {
                let program = directory.host.join(as_path(name));
                let cache = stands_in(&program);
                self.passed_over.lock().extend(cache.clone().filter(|cache| cache != "kbh"));
                cache.is_none()
                    && program
                        .metadata()
                        .is_ok_and(|meta| meta.is_file() && meta.permissions().mode() & 0o111 != 0)
            })?;
            let real = |directory: &Path| directory.join(as_path(name)).canonicalize().ok();
            let systems = make::PATH.split(':').find_map(|directory| real(directory.as_ref()));
            let Directory { host, after_system } = &self.directories[position];
            (after_system.is_some() && real(host) != systems).then_some(position)
        };
        *self.providers.lock().entry(name.into()).or_insert_with(find)
    }
}

/// Returns the directory into which the programs in `directory` were installed: the one above `bin`, if there is one.
pub(super) fn root_of(directory: &Path) -> &Path {
    let bin = directory.ancestors().find(|above| above.ends_with("bin") || above.ends_with("sbin"));
    bin.and_then(Path::parent).filter(|root| root.parent().is_some()).unwrap_or(directory)
}

/// If `program` is a link by which kbh or a compiler cache takes another program's name, returns its real name.
fn stands_in(program: &Path) -> Option<String> {
    let real = program.is_symlink().then(|| program.canonicalize().ok())??;
    let name = real.file_name().filter(|name| Some(*name) != program.file_name())?;
    let is_kbh = name == "kbh" || std::env::current_exe().is_ok_and(|own| own == real);
    match is_kbh {
        true => Some("kbh".into()),
        false => programs::is_compiler_cache(name.as_bytes()).then(|| name.to_string_lossy().into_owned()),
    }
}
