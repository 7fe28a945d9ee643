//! Installing outside the object tree, in two steps.
//!
//! The build installs into a directory of `/obj`, which then waits in `.kbh/install`. The second step
//! only copies from there, so root can take it while the object tree's owner takes the first.

use std::ffi::{OsStr, OsString};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::{fs, io};

use bstr::ByteSlice;
use kbh_rules::goals::MODULE_LIST;
use kbh_rules::kbuild::STATE_FOLDER;
use kbh_rules::{Assignment, Problem, Variables};
use kbh_store::Replacement;
use walkdir::WalkDir;

use crate::build::deliver::set_aside;
use crate::build::kernel::Kernel;
use crate::build::{self, Build, headers};
use crate::model::error::{Error, MakeOutcome, Result};
use crate::model::fact::Entry;
use crate::model::path::CONFIG;
use crate::model::report::Reporter;
use crate::pass::PassResult;
use crate::session::Session;
use crate::settings::installation::{Installation, MODULES, WAITING, stand_in};
use crate::settings::invocation::Invocation;

/// Runs `modules_install` on `kernel` with `variables`, and with depmod in the sandbox. Returns the pass, and
/// the directory in which `lib/` then waits.
pub(crate) fn stage_modules(
    build: &Build<'_>,
    kernel: &Kernel,
    variables: &Variables,
) -> Result<MakeOutcome<(PassResult, PathBuf)>> {
    let mut tree = kernel.head.tree.clone();
    Installation::under(build.spec().root(), Path::new("/")).seed(&mut tree);
    let own = [Assignment::new(MODULES, stand_in(MODULES).as_bytes()).argument(), "modules_install".into()];
    build.reporter().hold_stdout();
    let made = kernel.run_make(build, &[&variables.arguments()[..], &own].concat(), &tree)?;
    Ok(made.map(|made| (made, build.spec().root().join(STATE_FOLDER).join(WAITING).join(MODULES))))
}

/// Does all of [`Invocation::prepare_install`].
pub(crate) fn prepare_install(
    session: &Session,
    invocation: &Invocation,
    variables: &Variables,
    reporter: &dyn Reporter,
) -> Result<bool> {
    let spec = session.spec(invocation, reporter)?;
    spec.secrets.learn_variables(variables);
    build::enter(session, &spec, reporter, |build| {
        let kernel = Kernel::current(build)?;
        let (release, MakeOutcome::Succeeded(image)) = (kernel.release(build)?, kernel.image_name(build)?)
        else {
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
        let mut variables = variables.clone();
        let placed = installation.take_variables(&mut variables);
        let arguments = [variables.arguments(), placed.arguments(), vec!["modules_install".into()]].concat();
        // make's progress lines are held back, because they name the stand-in directory and not the real one.
        build.reporter().hold_stdout();
        let is_made = kernel.run_make(build, &arguments, &tree)?.into_option().is_some();
        headers::add_to_installed(build, &kernel.head.tree).map(|()| is_made)
    })
}

fn names(directory: &Path) -> io::Result<Vec<OsString>> {
    fs::read_dir(directory)?.map(|entry| Ok(entry?.file_name())).collect()
}

/// Copies all that is in `from` into `to`, and returns how many files that was. With `is_root`, a file that
/// is replaced in `boot` is kept as `NAME.old`.
fn copy_directory(from: &Path, to: &Path, is_root: bool) -> Result<usize> {
    let mut count = 0;
    for entry in WalkDir::new(from).follow_root_links(false) {
        let entry = entry.map_err(|error| Problem::unreadable(error.path().unwrap_or(from), &error))?;
        if !entry.file_type().is_dir() {
            let path = entry.path().strip_prefix(from).unwrap_or(entry.path());
            let to = to.join(path);
            make_directory(to.parent().unwrap_or(&to))
                .and_then(|()| replace(entry.path(), &to, is_root && path.starts_with("boot")))
                .map_err(Error::writing(&to))?;
            count += 1;
        }
    }
    Ok(count)
}

/// Makes a directory and those above it. Everyone may read what is installed, whatever the umask is.
fn make_directory(directory: &Path) -> io::Result<()> {
    if !directory.is_dir() {
        directory.parent().map_or(Ok(()), make_directory)?;
        fs::create_dir(directory)?;
        fs::set_permissions(directory, fs::Permissions::from_mode(0o755))?;
    }
    Ok(())
}

/// Replaces `to` with a copy of `from` in one step, so that no failure leaves half a file.
fn replace(from: &Path, to: &Path, keeps_old: bool) -> io::Result<()> {
    let new = Replacement::with_copy(to, from)?;
    if keeps_old && fs::read(to).is_ok_and(|old| fs::read(from).is_ok_and(|own| own != old)) {
        fs::rename(to, to.with_added_extension("old"))?;
    }
    new.place()
}

/// Removes from `installed` what `new` lacks, as `modules_install` does. Otherwise depmod would index the
/// modules of an earlier build.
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

/// Returns `None` if the program that the user has named does not exist. As for Kbuild, that is a way to have no index.
fn find_depmod(installation: &Installation) -> Result<Option<PathBuf>> {
    let name = installation.depmod().unwrap_or("depmod".as_ref());
    // An ordinary user's PATH often lacks the sbin directories.
    let places = [std::env::var_os("PATH").unwrap_or_default(), "/usr/sbin:/sbin".into()];
    let found = places.iter().find_map(|places| which::which_in(name, Some(places), installation.out()).ok());
    if found.is_none() && installation.depmod().is_none() {
        let help = "install it (on Debian: apt install kmod)";
        return Err(Error::Machine(Problem::new("cannot install modules", "depmod is not installed", help)));
    }
    Ok(found)
}

fn index_modules(installation: &Installation, depmod: &Path, root: &Path, release: &OsStr) -> Result<()> {
    let mut command = std::process::Command::new(depmod);
    match installation.depmod() {
        // The user's program gets what Kbuild would give it.
        Some(_) => command.args(["-ae", "-F", "System.map", "-b"]).arg(root).current_dir(installation.out()),
        None => command.arg("-ab").arg(root).arg("--"),
    };
    let why = match command.arg(release).stdout(Stdio::inherit()).output() {
        Ok(output) if output.status.success() => return Ok(()),
        Ok(output) => output.stderr.trim().as_bstr().to_string(),
        Err(error) => error.to_string(),
    };
    let what = format_args!("depmod failed on the modules in {}", root.display());
    Err(Error::Machine(Problem::new(what, why, "remove the cause, and install again")))
}

/// Does all of [`Installation::place`].
pub(crate) fn place(installation: &Installation) -> Result<Vec<(&Path, usize)>> {
    let state = installation.state_directory();
    let lock = fs::File::open(state.join("lock")).and_then(|lock| lock.lock().map(|()| lock));
    let _lock = lock.map_err(|error| Problem::unreadable(&state, error))?;
    let mut placed = Vec::new();
    for (name, to) in installation.places() {
        let from = state.join(WAITING).join(name);
        let releases = names(&from.join("lib/modules")).unwrap_or_default();
        let has_modules = *name == MODULES && !releases.is_empty() && !installation.only_signs();
        let depmod = if has_modules { find_depmod(installation)? } else { None };
        placed.push((to.as_path(), copy_directory(&from, to, *name == MODULES)?));
        for release in releases.iter().filter(|_| has_modules) {
            let [new, old] = [&from, to].map(|root| root.join("lib/modules").join(release));
            if new.join(MODULE_LIST).exists() {
                for directory in ["kernel", headers::FOLDER] {
                    prune(&old.join(directory), &new.join(directory)).map_err(Error::writing(&old))?;
                }
            }
            depmod.iter().try_for_each(|depmod| index_modules(installation, depmod, to, release))?;
        }
    }
    let _ = fs::remove_dir_all(state.join(WAITING));
    Ok(placed)
}
