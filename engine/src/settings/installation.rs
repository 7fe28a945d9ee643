//! The host directories that a build installs into, and the directories of `/obj` that stand in for them.
//!
//! The sandbox never gets a writable host directory. So the build installs into `/obj/.install`, which then
//! waits in the object tree's `.kbh/install` until `commands/install.rs` copies it out.

use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use kbh_rules::kbuild::STATE_FOLDER;
use kbh_rules::{Assignment, Variables, goals};

use crate::model::error::Result;
use crate::model::fact::{Entry, Tree};
use crate::model::path::{self, OBJECTS, ViewPath};
use crate::settings::copies::Copies;
use crate::settings::invocation::Invocation;
use crate::settings::{canonical, path_in};

/// The directory in `.kbh` in which installed files wait to be copied out.
pub(crate) const WAITING: &str = "install";
/// The directory in `/obj` that the build installs into. It has a directory for each of the `INSTALL_`
/// variables.
pub(crate) const STAND_IN: &str = ".install";
pub(crate) const MODULES: &str = "INSTALL_MOD_PATH";
const PLACES: [&str; 5] = [MODULES, "INSTALL_HDR_PATH", "INSTALL_DTBS_PATH", "INSTALL_PATH", "MODLIB"];
/// The name for the directory above the object tree, which gets Debian packages. No variable chooses it.
pub(crate) const ABOVE: &str = "above";

/// The host directories that a build installs into.
pub struct Installation {
    out: PathBuf,
    /// Each variable, with the host directory that it names.
    places: Vec<(&'static str, PathBuf)>,
    /// The program that `DEPMOD` names, if it is given.
    depmod: Option<PathBuf>,
    /// The modules are signed where they lie, and none is installed.
    only_signs: bool,
}

impl Invocation {
    /// Finds the directories outside the object tree that the variables name.
    pub fn installation(&self) -> Installation {
        let out = canonical(&self.out);
        let has = |wanted: &str| self.targets.iter().any(|target| target == wanted);
        let only_signs = has("modules_sign") && !has("modules_install");
        let has_modules = has("modules_install") || only_signs;
        let outside = |name: &'static str| {
            let given = self.variables.non_empty(name);
            let value = given.or((name == MODULES && has_modules).then(|| "/".into()))?;
            let is_inside =
                path::within(&path::absolute(OBJECTS, &value), OBJECTS) && !value.starts_with(b"~");
            // make runs in the object tree, so that is where a relative path starts.
            (!is_inside).then(|| (name, canonical(&out.join(path_in(&value)))))
        };
        let writes_above = self.targets.iter().any(|target| goals::writes_above(target.as_encoded_bytes()));
        let above = out.parent().filter(|_| writes_above).map(|directory| (ABOVE, directory.to_owned()));
        let places = PLACES.into_iter().filter_map(outside).chain(above).collect();
        let depmod = self.variables.non_empty("DEPMOD").map(|program| path_in(&program));
        Installation { places, out, depmod, only_signs }
    }
}

impl Installation {
    /// Describes the installation into `prefix` of what `Invocation::prepare_install` has left in the object
    /// tree `out`.
    pub fn under(out: &Path, prefix: &Path) -> Self {
        Self {
            out: canonical(out),
            places: vec![(MODULES, canonical(prefix))],
            depmod: None,
            only_signs: false,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.places.is_empty()
    }

    /// Lists each variable with the host directory that it names.
    pub(crate) fn places(&self) -> &[(&'static str, PathBuf)] {
        &self.places
    }

    pub(crate) fn out(&self) -> &Path {
        &self.out
    }

    pub(crate) fn depmod(&self) -> Option<&Path> {
        self.depmod.as_deref()
    }

    pub(crate) fn only_signs(&self) -> bool {
        self.only_signs
    }

    /// Returns copies of the modules that are installed for the kernel `release`, at their places in the stand-ins.
    pub(crate) fn installed_modules(&self, release: &[u8]) -> Result<Copies> {
        let mut copies = Copies::with_modes();
        for (name, host) in &self.places {
            let below = match *name {
                MODULES => [b"lib/modules/", release].concat(),
                "MODLIB" => Vec::new(),
                _ => continue,
            };
            let (top, host) =
                (ViewPath::new(&path::absolute(&stand_in(name), &below)), host.join(path_in(&below)));
            if host.is_dir() {
                copies.add_all(&top, &host, |path| !path.ends_with(b".ko") && !path.contains_str(".ko."))?;
            }
        }
        Ok(copies)
    }

    /// Returns the object tree's directory of notes, in which the installed files wait.
    pub(crate) fn state_directory(&self) -> PathBuf {
        self.out.join(STATE_FOLDER)
    }

    /// Removes the variables that only installing reads from `variables`, and returns them with the view's
    /// paths.
    pub(crate) fn take_variables(&self, variables: &mut Variables) -> Variables {
        let mut taken = variables.take(|assignment| goals::is_for_installing(&assignment.argument()));
        taken.take(|assignment| self.places.iter().any(|(name, _)| assignment.name == *name));
        for (name, _) in self.places.iter().filter(|(name, _)| *name != ABOVE) {
            taken.push(Assignment::new(name, &stand_in(name)[..]));
            // depmod and installkernel would need to see the real directory, so both are turned off. kbh runs
            // depmod there afterwards.
            taken.extend((*name == MODULES).then(|| Assignment::new("DEPMOD", "true")));
            taken.extend((*name == "INSTALL_PATH").then(|| Assignment::new("INSTALLKERNEL", "none")));
        }
        taken
    }

    /// Lists each directory of the view with the host directory that it stands in for.
    pub(crate) fn stand_ins(&self) -> Vec<(ViewPath, PathBuf)> {
        self.places.iter().map(|(name, host)| (stand_in(name), host.clone())).collect()
    }

    /// Adds the empty stand-in directories to `tree`.
    pub(crate) fn seed(&self, tree: &mut Tree) {
        for (name, _) in &self.places {
            tree.extend([ViewPath::in_objects(STAND_IN), stand_in(name)].map(|path| (path, Entry::Folder)));
        }
    }
}

pub(crate) fn is_installed(path: &ViewPath) -> bool {
    path::within(path, &ViewPath::in_objects(STAND_IN))
}

pub(crate) fn stand_in(variable: &str) -> ViewPath {
    ViewPath::in_objects(STAND_IN).join(variable.as_bytes())
}
