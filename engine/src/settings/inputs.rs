//! Files outside the source trees that a build reads: those that its configuration or its variables name, and those
//! given with `--input`.
//!
//! The view shows each under the path by which the build will look for it, so that no setting has to be rewritten
//! and the outputs are those of plain make. From there on they are traced like any other file.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bstr::ByteSlice;
use kbh_rules::{Assignment, Problem, Variables, kbuild, limits, named};

use crate::disk::digests::Digests;
use crate::disk::directory::{OutputDirectory, Owner};
use crate::model::error::{Error, Result};
use crate::model::path::{self, OBJECTS, ViewPath};
use crate::settings::canonical;
use crate::settings::copies::Copies;
use crate::settings::mounts::Mounts;

/// Where the view has the list of the host's loaded modules.
const LOADED_MODULES: &str = "/etc/lsmod";

/// Collects a build's inputs. Those in its object tree become [`Copies`], and all others are mounted.
pub(super) struct Inputs<'a> {
    /// The canonical object tree, where make's relative paths start.
    out: &'a Path,
    store: &'a Path,
    digests: &'a Arc<Digests>,
    /// Each path of the view, with the host path that it is to show and whether the user insists on that.
    shown: Vec<(ViewPath, PathBuf, bool)>,
    copies: Copies,
}

impl<'a> Inputs<'a> {
    pub(super) fn new(out: &'a Path, store: &'a Path, digests: &'a Arc<Digests>) -> Self {
        Self { out, store, digests, shown: Vec::new(), copies: Copies::with_modes() }
    }

    /// Adds a path that was given with `--input`.
    pub(super) fn add_given(&mut self, host: &Path) -> Result<()> {
        host.metadata().map_err(|error| Problem::unreadable(host, error))?;
        self.shown.push((in_view(b"", host), host.to_owned(), true));
        match canonical(host).strip_prefix(self.out) {
            Ok(relative) => self.add_word(relative.as_os_str().as_bytes()),
            Err(_) => Ok(()),
        }
    }

    pub(super) fn add_named_by_config(&mut self, text: &[u8]) -> Result<()> {
        for word in named::in_config(text) {
            self.add_word(word)?;
            let file = Some(self.out.join(OsStr::from_bytes(word))).filter(|file| file.is_file());
            let list = file.and_then(|file| limits::read(&file, limits::SECRET).ok()).unwrap_or_default();
            named::in_initramfs_list(&list).try_for_each(|word| self.add_word(word))?;
        }
        Ok(())
    }

    pub(super) fn add_named_by_variables(&mut self, variables: &Variables) -> Result<()> {
        for Assignment { name, value, .. } in variables.iter() {
            for word in named::in_setting(name, value) {
                let path = Path::new(OsStr::from_bytes(word));
                // A compiler finds its parts from the directory above its own.
                let own = if word.ends_with(b"/") { Some(path) } else { path.parent() };
                let toolchain =
                    own.filter(|directory| directory.ends_with("bin")).and_then(Path::parent).or(own);
                let toolchain = toolchain.filter(|_| named::names_programs(name));
                toolchain
                    .into_iter()
                    .chain([path])
                    .try_for_each(|path| self.add_word(path.as_os_str().as_bytes()))?;
            }
        }
        Ok(())
    }

    /// Adds what a build against the prepared kernel in `directory` reads. A package of headers has some of that in
    /// other directories, behind its `Makefile` and its links.
    pub(super) fn add_prepared_kernel(&mut self, directory: &Path) -> Result<()> {
        self.add_given(directory)?;
        for tree in [Some(directory.to_owned()), kbuild::source_behind(directory)].into_iter().flatten() {
            self.add_word(tree.as_os_str().as_bytes())?;
            for entry in std::fs::read_dir(&tree).into_iter().flatten().flatten() {
                let target = std::fs::read_link(entry.path()).map(|target| tree.join(target));
                target.iter().try_for_each(|target| self.add_word(target.as_os_str().as_bytes()))?;
            }
        }
        Ok(())
    }

    /// Adds the file or directory that `word` names for a make that runs in the object tree, if there is one.
    pub(super) fn add_word(&mut self, word: &[u8]) -> Result<()> {
        let word = Path::new(OsStr::from_bytes(word));
        let (path, host) = (in_view(OBJECTS, word), self.out.join(word));
        if !host.metadata().is_ok_and(|meta| meta.is_file() || meta.is_dir()) {
            return Ok(());
        }
        if word.is_absolute() || path.object().is_none() {
            self.shown.push((path, host, false));
        } else {
            let files = OutputDirectory::of_object_tree(self.out, Some(self.store), self.digests.clone())?;
            let is_output = |path: &ViewPath| {
                let Some(path) = path.relative() else { return false };
                // A directory that kbh has made comes with the user's files in it, if there are any.
                files.owner(path) == Owner::Kbh || files.has_made_directory(path)
            };
            self.copies.add_all(&path, &host, is_output)?;
        }
        Ok(())
    }

    /// Adds the inputs to `mounts`, and returns those that must be copied into `/obj` instead.
    pub(super) fn mount(mut self, mounts: &mut Mounts) -> Result<Copies> {
        // A directory comes before what it holds, which then needs no mount of its own.
        self.shown.sort();
        for (path, host, is_given) in self.shown {
            if !mounts.show(&path, &canonical(&host)) && is_given {
                return Err(Error::input(
                    format_args!("{} cannot be an input of the build", host.display()),
                    "the sandbox has files of its own under that path",
                    "name only the part that the build needs, or copy it to another directory",
                ));
            }
        }
        Ok(self.copies)
    }
}

fn in_view(directory: &[u8], path: &Path) -> ViewPath {
    ViewPath::new(&path::absolute(directory, path.as_os_str().as_bytes()))
}

/// Puts what `lsmod` would print into the view, and returns the variable that leads `localmodconfig` there.
pub(super) fn add_loaded_modules(mounts: &mut Mounts) -> Result<Assignment> {
    let list = std::fs::read("/proc/modules").map_err(|error| {
        let help = "name a file with the output of lsmod: LSMOD=FILE";
        Error::Machine(Problem::new("cannot list the loaded modules in /proc/modules", error, help))
    })?;
    // The counts of users change all the time, and nothing reads them.
    let mut names = Vec::from_iter(list.lines().filter_map(|line| line.fields().next()));
    names.sort_unstable();
    mounts.add_file(LOADED_MODULES, [&b"Module\n"[..], &bstr::join("\n", names), b"\n"].concat());
    Ok(Assignment::new("LSMOD", LOADED_MODULES))
}
