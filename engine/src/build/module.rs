//! Delivers the outputs of an external module where make would put them: beside its sources, or into `MO=`.

use std::fs;
use std::path::Path;

use crate::build::Build;
use crate::build::place::{self, Output};
use crate::model::error::{Error, Result};
use crate::model::fact::{Entry, Tree};
use crate::settings::external::External;

/// Writes the module's outputs in `tree` to `directory`, or for an object of a neighbour's, beside that one's source. `tree`
/// has no copies of the user's files any more.
pub(super) fn deliver(build: &Build<'_>, module: &External, directory: &Path, tree: &Tree) -> Result<()> {
    fs::create_dir_all(directory).map_err(Error::writing(directory))?;
    let (files, mut outputs) = (build.module_files(module), Vec::new());
    for (path, entry) in tree {
        if let Some(host) = module.output_host(path).filter(|host| *entry != Entry::Folder || !host.is_dir())
        {
            outputs.push((path, files.relative(&host), entry));
        }
    }
    let outputs = outputs.iter().map(|(path, relative, entry)| Output { path, relative, entry });
    place::write(build, files, outputs.collect(), None)
}
