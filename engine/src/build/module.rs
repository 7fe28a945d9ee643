//! Delivers the outputs of an external module where make would put them: beside its sources, or into `MO=`.

use std::fs;

use crate::build::Build;
use crate::build::place::{self, Output};
use crate::model::error::{Error, Result};
use crate::model::fact::Tree;
use crate::settings::external::External;

/// Writes what `tree` has in the copy of the module's project, and is no copy itself. An object of a neighbour's goes beside
/// that one's source.
pub(super) fn deliver(build: &Build<'_>, module: &External, tree: &Tree) -> Result<()> {
    let (spec, files) = (build.spec(), build.module_files(module));
    // With `MO=`, the directories of the sources are missing where the outputs go.
    let is_wanted = |path, entry| match spec.is_copied(path) {
        true => {
            entry == &crate::model::fact::Entry::Folder
                && !module.output_host(path).is_some_and(|host| host.is_dir())
        }
        false => true,
    };
    let outputs = tree.iter().filter(|&(path, entry)| is_wanted(path, entry));
    let outputs =
        outputs.filter_map(|(path, entry)| Some((path, files.relative(&module.output_host(path)?), entry)));
    let outputs = Vec::from_iter(
        outputs.filter(|(_, relative, _)| !relative.is_empty() && !relative.ends_with(b"../")),
    );
    let Some(directory) = &module.output_folder else { return Ok(()) };
    fs::create_dir_all(directory).map_err(Error::writing(directory))?;
    let outputs = outputs.iter().map(|(path, relative, entry)| Output { path, relative, entry });
    place::write(build, files, outputs.collect(), None)
}
