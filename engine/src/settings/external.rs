//! `M=DIR`: a module from outside the kernel tree. Kbuild writes beside its sources, so it is built from
//! copies in `/obj`.

use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use bstr::{BString, ByteSlice};
use kbh_rules::{Node, Problem, external};

use crate::model::error::Result;
use crate::model::fact::{Entry, File, Tree};
use crate::model::path::{self, OBJECTS, ViewPath};
use crate::settings::{Settings, canonical, path_in};

const NAMES: [&str; 2] = ["M", "KBUILD_EXTMOD"];
/// This variable names the `Module.symvers` files of other external modules.
const SYMBOLS: &str = "KBUILD_EXTRA_SYMBOLS";

/// Since Linux 6.13, this variable names a folder for the module's outputs.
const OUTPUT: [&str; 2] = ["MO", "KBUILD_EXTMOD_OUTPUT"];

pub(crate) struct External {
    /// The canonical path of the module's folder on the host.
    pub(crate) folder: PathBuf,
    /// The host files that the build gets a copy of, each with the path of that copy.
    copies: Vec<(ViewPath, Node)>,
    symbol_lists: Vec<ViewPath>,
}

/// Returns the folder of `/obj` in which the module of the host's `folder` is built.
pub(crate) fn place(folder: &Path) -> ViewPath {
    ViewPath::in_objects(external::FOLDER).join(external::name(folder).as_bytes())
}

impl Settings {
    /// Returns the folder that `M=` names, if it is given.
    pub fn external_module(&self) -> Option<PathBuf> {
        NAMES.iter().find_map(|name| self.variable(name)).filter(|value| !value.is_empty()).map(path_in)
    }
}

impl External {
    pub(crate) fn new(settings: &Settings, store: &Path) -> Result<Option<Self>> {
        let Some(folder) = settings.external_module().map(|given| canonical(&given)) else { return Ok(None) };
        let (place, sources) = (place(&folder), external::sources(&folder, &settings.not_sources(store))?);
        let below = |(path, node): (PathBuf, _)| (place.join(path.as_os_str().as_bytes()), node);
        let mut copies: Vec<_> = sources.into_iter().map(below).collect();
        let mut symbol_lists = Vec::new();
        for (number, list) in settings.variable(SYMBOLS).unwrap_or_default().fields().enumerate() {
            symbol_lists.push(place.join(format!(".extra-{number}.symvers").as_bytes()));
            copies.push((symbol_lists[number].clone(), Node::Copy(path_in(list))));
        }
        Ok(Some(Self { folder, copies, symbol_lists }))
    }

    /// Removes the variables that name host paths from `variables`, and returns them with the view's
    /// paths.
    pub(crate) fn take_variables(&self, variables: &mut Vec<BString>) -> Vec<BString> {
        let is_own = |name: &[u8]| NAMES.iter().chain([&SYMBOLS]).any(|own| own.as_bytes() == name);
        variables.retain(|variable| !variable.split_str("=").next().is_some_and(is_own));
        self.variables()
    }

    /// Removes an `MO=` that names a host folder, which the build cannot reach. Returns the warning for that.
    pub(crate) fn drop_output_folder(&self, variables: &mut Vec<BString>) -> Option<String> {
        let names_host_folder = |variable: &mut BString| {
            variable.split_once_str("=").is_some_and(|(name, value)| {
                OUTPUT.iter().any(|own| own.as_bytes() == name)
                    && !value.is_empty()
                    && !path::within(value, OBJECTS)
            })
        };
        let dropped = variables.extract_if(.., names_host_folder).last()?;
        let place = path::short(&place(&self.folder));
        Some(format!(
            "{dropped} is left out: the module's outputs go to {place} in the object tree, which -o chooses"
        ))
    }

    pub(crate) fn variables(&self) -> Vec<BString> {
        let mut taken = vec![[b"M=", &place(&self.folder)[..]].concat().into()];
        if !self.symbol_lists.is_empty() {
            let lists = bstr::join(" ", self.symbol_lists.iter().map(|path| &path[..]));
            taken.push([SYMBOLS.as_bytes(), b"=", &lists].concat().into());
        }
        taken
    }

    /// Adds the module's sources to `tree`. `store_file` puts a file's content and mode in the store.
    pub(crate) fn seed(
        &self,
        tree: &mut Tree,
        store_file: impl Fn(&[u8], u32) -> Result<File>,
    ) -> Result<()> {
        tree.extend(
            [ViewPath::in_objects(external::FOLDER), place(&self.folder)].map(|path| (path, Entry::Folder)),
        );
        for (path, node) in &self.copies {
            let entry = match node {
                Node::Copy(host) => {
                    let (content, mode) = read(host).map_err(|error| Problem::unreadable(host, error))?;
                    Entry::File(store_file(&content, mode)?)
                }
                Node::Link(target) => Entry::Link(target.as_os_str().as_bytes().into()),
                _ => Entry::Folder,
            };
            tree.insert(path.clone(), entry);
        }
        Ok(())
    }

    /// Takes the copies of the sources out of a result. In the user's object tree, someone might edit them
    /// by mistake.
    pub(crate) fn remove_copies(&self, tree: &mut Tree) {
        for (path, _) in self.copies.iter().filter(|(_, node)| *node != Node::Folder) {
            tree.remove(path);
        }
    }
}

/// Returns a file's content, and a mode that does not depend on the umask of its checkout.
fn read(host: &Path) -> io::Result<(Vec<u8>, u32)> {
    let is_executable = fs::metadata(host)?.permissions().mode() & 0o111 != 0;
    Ok((fs::read(host)?, if is_executable { 0o755 } else { 0o644 }))
}
