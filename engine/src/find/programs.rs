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
use kbh_store::Digest;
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

    /// Lists the programs that were looked for in a directory of the build's `PATH`, and that the user's has elsewhere.
    pub(super) fn provided<'o>(&self, spec: &BuildSpec, observations: &'o [Observation]) -> Vec<&'o [u8]> {
        if self.directories.iter().all(|directory| directory.after_system.is_none()) {
            return Vec::new();
        }
        // The directories of `--tools` come first, and outrank the user's `PATH`.
        let searched =
            Vec::from_iter(spec.mounts.search_path.split(':').skip(spec.given_tools).map(str::as_bytes));
        let lookups = observations.iter().filter_map(|seen| path::split(&seen.0));
        let names = lookups.filter(|(directory, _)| searched.contains(directory)).map(|(_, name)| name);
        names.filter(|name| self.provider(name).is_some()).collect()
    }

    /// Adds the directory that provides `name` to `found`, unless that is the system's. Returns its position there.
    pub(super) fn add(&self, found: &mut Found, name: &[u8]) -> Option<usize> {
        let position = self.provider(name)?;
        let Directory { host, after_system } = &self.directories[position];
        found.add_clue(Clue::Program(name.into()));
        if let Some(known) = found.programs.iter().position(|known| known.host() == *host) {
            return Some(known);
        }
        let names =
            std::fs::read_dir(host).ok()?.flatten().map(|entry| BString::from(entry.file_name().as_bytes()));
        let (root, names) = (as_bytes(root_of(host)), BTreeSet::from_iter(names));
        found.programs.push(ProgramDirectory {
            below_root: as_bytes(host)[root.len()..].into(),
            root,
            rank: ((*after_system)?, position),
            variables: BTreeSet::new(),
            listing: Digest::of(&bstr::join("/", &names)),
            passed_over: names
                .into_iter()
                .filter(|name| stands_in(&host.join(as_path(name))).is_some())
                .collect(),
        });
        Some(found.programs.len() - 1)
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
            // A link to the system's own program may lead that to other parts, as it does Python in a virtual environment.
            let is_systems = programs::may_run_narrowed(name) && real(host) == systems;
            (after_system.is_some() && !is_systems).then_some(position)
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
