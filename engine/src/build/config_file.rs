//! Replaces the user's configuration file, and keeps what it held where the user will look for that.

use std::fs;
use std::path::Path;

use kbh_store::{Digest, Replacement};

use crate::build::Build;
use crate::model::error::{Error, Result};
use crate::model::path::{CONFIG, FORMER_CONFIG};
use crate::model::report::Reporter;
use crate::objtree::ledger::Builds;
use crate::objtree::{free_name_beside, move_aside};
use crate::settings::canonical;

/// Makes `text`, which a build has come to, the configuration.
pub(super) fn deliver(build: &Build<'_>, text: &[u8]) -> Result<()> {
    let (spec, out, file) = (build.spec(), build.out(), &build.spec().config_file);
    let found = fs::read(file).ok();
    if found.as_deref() == Some(text) {
        return Ok(());
    }
    let discarding = spec.configuration.lone_fragment().filter(|first| {
        found.is_some() && canonical(first.path()) != canonical(file) && !began_last_list(build, first.path())
    });
    if let Some(fragment) = discarding {
        let (fragment, file) = (fragment.path().display(), file.display());
        build.reporter().warning(&format!(
            "{fragment} is laid over Kconfig's defaults, and not over {file}; to merge the two, give --config {file} before it"
        ));
    }
    let is_kbhs = found.is_some_and(|found| Some(Digest::of(&found)) == out.files.owned.read().config);
    // What kbh wrote can be made again, so it does not add to a row of files that the user saved.
    let is_saved_already = || free_name_beside(file) != file.with_added_extension("saved");
    if spec.mode.as_make
        || *file != out.root.join(CONFIG)
        || is_kbhs && discarding.is_some() && is_saved_already()
    {
        return keep_as_users(build, text).map(drop);
    }
    if file.symlink_metadata().is_ok() && (!is_kbhs || discarding.is_some()) {
        move_aside(file, build.reporter())?;
    }
    write(file, text)?;
    out.files.owned.write().config = Some(Digest::of(text));
    out.files.save()
}

/// Says whether the object tree's last build had a `--config` list that began with `fragment` too.
fn began_last_list(build: &Build<'_>, fragment: &Path) -> bool {
    let root = build.spec().root();
    Builds::find(root).last.is_some_and(|last| {
        last.saved_invocation.open(root).invocation.config.first()
            == std::path::absolute(fragment).ok().as_ref()
    })
}

/// Makes `text` the configuration as Kconfig would, with the former one kept under the same name and `.old`. From
/// now on both count as the user's own. Returns whether it changed.
pub(crate) fn keep_as_users(build: &Build<'_>, text: &[u8]) -> Result<bool> {
    let (out, file) = (build.out(), &build.spec().config_file);
    let old = fs::read(file).ok();
    if old.as_deref() == Some(text) {
        return Ok(false);
    }
    if *file == out.root.join(CONFIG) {
        let mut owned = out.files.owned.write();
        owned.config = None;
        owned.outputs.remove(bstr::BStr::new(FORMER_CONFIG));
        drop(owned);
        out.files.save()?;
    }
    if build.spec().variables.non_empty("KCONFIG_OVERWRITECONFIG").is_some() {
        // This keeps a link, which is what the variable is for.
        return fs::write(file, text).map(|()| true).map_err(Error::writing(file));
    }
    old.map_or(Ok(()), |old| write(&file.with_added_extension("old"), &old))?;
    write(file, text).map(|()| true)
}

/// Replaces a file of the user's in one step.
fn write(file: &Path, text: &[u8]) -> Result<()> {
    Replacement::with_bytes(file, text, Some(0o644))
        .and_then(Replacement::place)
        .map_err(Error::writing(file))
}
