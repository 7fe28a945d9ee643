//! Installing outside the object tree, in two steps.
//!
//! The build installs into a folder of `/obj`, which then waits in `.kbh/install`. The second step
//! only copies from there, so root can take it while the object tree's owner takes the first.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::{fs, io};

use bstr::{BString, ByteSlice};
use kbh_rules::Problem;
use kbh_rules::goals::{self, MODULE_LIST};
use kbh_rules::kbuild::STATE_FOLDER;

use crate::build::Build;
use crate::error::{Error, Result};
use crate::fact::{Entry, Tree};
use crate::kernel::Kernel;
use crate::object_tree::CONFIG;
use crate::pass::PassResult;
use crate::path::{self, OBJECTS, ViewPath};
use crate::report::Reporter;
use crate::session::Session;
use crate::site::{self, BuildSpec, Settings, canonical};

pub(crate) const WAITING: &str = "install";
/// In `/obj`, with a folder for each variable.
const STAND_IN: &str = ".install";
const MODULES: &str = "INSTALL_MOD_PATH";
const PLACES: [&str; 4] = [MODULES, "INSTALL_HDR_PATH", "INSTALL_DTBS_PATH", "INSTALL_PATH"];

/// The host folders that a build installs into.
pub struct Installation {
    out: PathBuf,
    /// By the variable that names each.
    places: Vec<(&'static str, PathBuf)>,
}

impl Installation {
    /// Those that the variables of `settings` name outside the object tree.
    pub fn of(settings: &Settings) -> Self {
        let out = canonical(&settings.out);
        let has_modules = settings.targets.iter().any(|target| target == "modules_install");
        let outside = |name: &'static str| {
            let given = settings.variable(name).filter(|value| !value.is_empty());
            let value = given.or((name == MODULES && has_modules).then_some(b"/"))?;
            let is_inside =
                path::within(&path::absolute(OBJECTS, value), OBJECTS) && !value.starts_with(b"~");
            // make runs in the object tree, so that is where a relative path starts.
            (!is_inside).then(|| (name, canonical(&out.join(site::path_in(value)))))
        };
        Self { places: PLACES.into_iter().filter_map(outside).collect(), out }
    }

    /// What [`Session::prepare_install`] leaves, into `prefix`.
    pub fn under(out: &Path, prefix: &Path) -> Self {
        Self { out: canonical(out), places: vec![(MODULES, canonical(prefix))] }
    }

    pub fn is_empty(&self) -> bool {
        self.places.is_empty()
    }

    /// Removes the variables that only installing reads, and returns them as they read in the view.
    pub(crate) fn take_variables(&self, variables: &mut Vec<BString>) -> Vec<BString> {
        let is_placed = |variable: &BString| {
            self.places.iter().any(|(name, _)| variable.starts_with(format!("{name}=").as_bytes()))
        };
        let mut taken: Vec<_> =
            variables.extract_if(.., |variable| goals::is_for_installing(variable)).collect();
        taken.retain(|variable| !is_placed(variable));
        for (name, _) in &self.places {
            taken.push(format!("{name}={:?}", stand_in(name)).into());
            // Both need to see the real place. depmod runs there afterwards.
            taken.extend((*name == MODULES).then(|| "DEPMOD=true".into()));
            taken.extend((*name == "INSTALL_PATH").then(|| "INSTALLKERNEL=none".into()));
        }
        taken
    }

    /// Each folder of the view with the one that it stands in for.
    pub(crate) fn stand_ins(&self) -> Vec<(ViewPath, PathBuf)> {
        self.places.iter().map(|(name, host)| (stand_in(name), host.clone())).collect()
    }

    pub(crate) fn seed(&self, tree: &mut Tree) {
        for (name, _) in &self.places {
            tree.extend([ViewPath::in_objects(STAND_IN), stand_in(name)].map(|path| (path, Entry::Folder)));
        }
    }

    /// Copies what waits in the object tree to its places. Returns each with the number of its files.
    pub fn place(&self) -> Result<Vec<(&Path, usize)>> {
        let state = self.out.join(STATE_FOLDER);
        let lock = fs::File::open(state.join("lock")).and_then(|lock| lock.lock().map(|()| lock));
        let _lock = lock.map_err(|error| Problem::unreadable(&state, error))?;
        let mut placed = Vec::new();
        for (name, to) in &self.places {
            let from = state.join(WAITING).join(name);
            let releases = names(&from.join("lib/modules")).unwrap_or_default();
            let depmod = (*name == MODULES && !releases.is_empty()).then(find_depmod).transpose()?;
            placed.push((to.as_path(), copy_folder(&from, to, *name == MODULES)?));
            for (depmod, release) in
                depmod.iter().flat_map(|depmod| releases.iter().map(move |one| (depmod, one)))
            {
                let [new, old] = [&from, to].map(|root| root.join("lib/modules").join(release));
                if new.join(MODULE_LIST).exists() {
                    prune(&old.join("kernel"), &new.join("kernel")).map_err(Error::writing(&old))?;
                }
                index_modules(depmod, to, release)?;
            }
        }
        let _ = fs::remove_dir_all(state.join(WAITING));
        Ok(placed)
    }
}

/// Has `modules_install` run on `kernel` with `words`, and depmod in the sandbox. Returns the pass, and
/// the folder in which `lib/` then waits; `None` if make failed.
pub(crate) fn stage_modules(
    build: &Build<'_>,
    kernel: &Kernel,
    words: &[BString],
) -> Result<Option<(PassResult, PathBuf)>> {
    let mut tree = kernel.head.tree.clone();
    Installation::under(build.spec.root(), Path::new("/")).seed(&mut tree);
    let own = [format!("{MODULES}={:?}", stand_in(MODULES)).into(), "modules_install".into()];
    build.reporter.hold_stdout();
    let made = kernel.then(build, &[words, &own].concat(), &tree)?;
    Ok(made.map(|made| (made, build.spec.root().join(STATE_FOLDER).join(WAITING).join(MODULES))))
}

impl Session {
    /// Makes the kernel that was built with `settings` wait for [`Installation::under`]. `variables`
    /// are for `modules_install` alone. Says whether make succeeded.
    pub fn prepare_install(
        &self,
        settings: &Settings,
        variables: &[OsString],
        reporter: &dyn Reporter,
    ) -> Result<bool> {
        let spec = BuildSpec::new(self, settings, reporter)?;
        spec.secrets.learn_variables(variables);
        self.enter(&spec, reporter, |build| {
            let kernel = Kernel::current(build)?;
            let (release, Some(image)) = (kernel.release(build)?, kernel.image_name(build)?) else {
                return Ok(false);
            };
            let installation = Installation::under(spec.root(), Path::new("/"));
            let mut tree = kernel.head.tree.clone();
            installation.seed(&mut tree);
            let boot = stand_in(MODULES).join(b"boot");
            tree.insert(boot.clone(), Entry::Folder);
            for (name, file) in
                [("vmlinuz", &image[..]), ("System.map", b"System.map"), ("config", CONFIG.as_bytes())]
            {
                let name = [name.as_bytes(), b"-", &release].concat();
                tree.insert(boot.join(&name), Entry::File(kernel.file(build, file)?));
            }
            if !kernel.has_modules(build)? {
                return set_aside(build, &mut tree).map(|()| true);
            }
            let mut words = site::words(variables);
            let placed = installation.take_variables(&mut words);
            words.extend(placed.into_iter().chain(["modules_install".into()]));
            // Its progress lines name the place where the files wait.
            build.reporter.hold_stdout();
            Ok(kernel.then(build, &words, &tree)?.is_some())
        })
    }
}

pub(crate) fn is_installed(path: &ViewPath) -> bool {
    path::within(path, &ViewPath::in_objects(STAND_IN))
}

fn stand_in(variable: &str) -> ViewPath {
    ViewPath::in_objects(STAND_IN).join(variable.as_bytes())
}

/// Takes what was installed out of `tree`, whose every path lies in one of its folders, to wait.
pub(crate) fn set_aside(build: &Build<'_>, tree: &mut Tree) -> Result<()> {
    let (stand_in, waiting) =
        (ViewPath::in_objects(STAND_IN), build.out.root.join(STATE_FOLDER).join(WAITING));
    let _ = fs::remove_dir_all(&waiting);
    for (path, entry) in tree.extract_if(.., |path, _| path::within(path, &stand_in)) {
        let relative = path.object().and_then(|path| path.strip_prefix(STAND_IN).ok());
        let host = waiting.join(relative.unwrap_or(Path::new("")));
        match entry {
            Entry::Folder => fs::create_dir(&host),
            Entry::Link(target) => symlink(OsStr::from_bytes(&target), &host),
            Entry::File(file) => fs::rename(build.out.extract(&build.session.store, &file)?, &host),
        }
        .map_err(Error::writing(&host))?;
    }
    Ok(())
}

fn names(folder: &Path) -> io::Result<Vec<OsString>> {
    fs::read_dir(folder)?.map(|entry| Ok(entry?.file_name())).collect()
}

/// Returns how many files it copied. With `is_root`, what it replaces in `boot` is kept as `NAME.old`.
fn copy_folder(from: &Path, to: &Path, is_root: bool) -> Result<usize> {
    let mut count = 0;
    let mut queue = vec![PathBuf::new()];
    while let Some(path) = queue.pop() {
        let (from, to) = (from.join(&path), to.join(&path));
        let meta = from.symlink_metadata().map_err(|error| Problem::unreadable(&from, error))?;
        if meta.is_dir() {
            let names = names(&from).map_err(|error| Problem::unreadable(&from, error))?;
            queue.extend(names.into_iter().map(|name| path.join(name)));
        } else {
            make_folder(to.parent().unwrap_or(&to))
                .and_then(|()| replace(&from, &to, is_root && path.starts_with("boot")))
                .map_err(Error::writing(&to))?;
            count += 1;
        }
    }
    Ok(count)
}

/// Whatever the umask, everyone may read what is installed.
fn make_folder(folder: &Path) -> io::Result<()> {
    if !folder.is_dir() {
        folder.parent().map_or(Ok(()), make_folder)?;
        fs::create_dir(folder)?;
        fs::set_permissions(folder, fs::Permissions::from_mode(0o755))?;
    }
    Ok(())
}

/// In one step, so that no failure leaves half a file.
fn replace(from: &Path, to: &Path, keeps_old: bool) -> io::Result<()> {
    let new = to.with_added_extension("kbh-new");
    let _ = fs::remove_file(&new);
    let written = match fs::read_link(from) {
        Ok(target) => symlink(target, &new),
        Err(_) => fs::copy(from, &new).map(drop),
    };
    let result = written.and_then(|()| {
        if keeps_old && fs::read(to).is_ok_and(|old| fs::read(from).is_ok_and(|own| own != old)) {
            fs::rename(to, to.with_added_extension("old"))?;
        }
        fs::rename(&new, to)
    });
    result.inspect_err(|_| drop(fs::remove_file(&new)))
}

/// Removes what `new` lacks, as `modules_install` does: depmod would index a module of an earlier build.
fn prune(installed: &Path, new: &Path) -> io::Result<()> {
    for name in names(installed).unwrap_or_default() {
        let (installed, new) = (installed.join(&name), new.join(&name));
        match (installed.symlink_metadata()?.is_dir(), new.symlink_metadata().is_ok()) {
            (true, true) => prune(&installed, &new)?,
            (true, false) => fs::remove_dir_all(installed)?,
            (false, true) => {}
            (false, false) => fs::remove_file(installed)?,
        }
    }
    Ok(())
}

fn find_depmod() -> Result<PathBuf> {
    let search_path = std::env::var_os("PATH").unwrap_or_default();
    let mut folders = std::env::split_paths(&search_path).chain(["/usr/sbin".into(), "/sbin".into()]);
    folders.find_map(|folder| Some(folder.join("depmod")).filter(|path| path.is_file())).ok_or_else(|| {
        let help = "install it (on Debian: apt install kmod)";
        Error::Machine(Problem::new("cannot install modules", "depmod is not installed", help))
    })
}

fn index_modules(depmod: &Path, root: &Path, release: &OsStr) -> Result<()> {
    let why = match std::process::Command::new(depmod).arg("-ab").arg(root).arg("--").arg(release).output() {
        Ok(output) if output.status.success() => return Ok(()),
        Ok(output) => output.stderr.trim().as_bstr().to_string(),
        Err(error) => error.to_string(),
    };
    let what = format_args!("depmod failed on the modules in {}", root.display());
    Err(Error::Machine(Problem::new(what, why, "remove the cause, and install again")))
}
