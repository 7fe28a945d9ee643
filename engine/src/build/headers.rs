//! Gives an installed kernel headers of its own if it was built with shadows or patches, or from a git revision.
//!
//! DKMS builds a module with plain make in `/lib/modules/RELEASE/build`. Kbuild makes that a link to the object
//! tree, which leads on to the base tree, and so to headers that the kernel was not built with.

use std::path::{Path, PathBuf};
use std::{fs, io};

use kbh_rules::external::is_of_headers;
use kbh_rules::kbuild::{OBJECT_TREE_MARKS, STATE_FOLDER};

use crate::build::Build;
use crate::model::error::{Error, Result};
use crate::model::fact::{Entry, Tree};
use crate::settings::installation::{MODULES, WAITING};

/// The directory beside the installed modules that holds the headers, with sources and generated files together.
pub(crate) const FOLDER: &str = "headers";

/// Adds the headers of the kernel in `tree` to the modules that wait to be installed, and has `build` lead there.
pub(crate) fn add_to_installed(build: &Build<'_>, tree: &Tree) -> Result<()> {
    let (spec, sources) = (build.spec(), build.spec().sources());
    if !sources.differs_from_source() {
        return Ok(());
    }
    let releases =
        fs::read_dir(spec.root().join(STATE_FOLDER).join(WAITING).join(MODULES).join("lib/modules"));
    for release in releases
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path())
        .filter(|directory| directory.join("build").is_symlink())
    {
        let room_for = |path: &Path| {
            let host = release.join(FOLDER).join(path);
            let _ = fs::remove_file(&host);
            fs::create_dir_all(host.with_file_name("")).map(|()| host)
        };
        let mut paths: Vec<PathBuf> =
            ["include", "scripts", "arch"].iter().flat_map(|top| sources.files_in(top.as_ref())).collect();
        paths.extend(
            ["Makefile", "Kbuild"].into_iter().filter(|name| sources.exists(name)).map(PathBuf::from),
        );
        let mut wanted = paths.iter().filter(|path| is_of_headers(path));
        wanted
            .try_for_each(|path| sources.write_one(path, &room_for(path)?))
            .map_err(Error::writing(&release))?;
        let is_wanted =
            |path: &&Path| is_of_headers(path) && !OBJECT_TREE_MARKS.iter().any(|mark| path == mark);
        for (path, entry) in
            tree.iter().filter_map(|(path, entry)| Some((path.object().filter(is_wanted)?, entry)))
        {
            if let Entry::File(file) = entry {
                let from = build.out().extract(build.store(), file)?;
                room_for(path).and_then(|host| fs::rename(from, host)).map_err(Error::writing(&release))?;
            }
        }
        let mut links =
            ["build", "source"].map(|name| release.join(name)).into_iter().filter(|link| link.is_symlink());
        let relink = |link: PathBuf| -> io::Result<()> {
            fs::remove_file(&link).and_then(|()| std::os::unix::fs::symlink(FOLDER, link))
        };
        links.try_for_each(relink).map_err(Error::writing(&release))?;
    }
    Ok(())
}
