//! Makes the merged source tree, by laying shadow trees and patches over the base.

use std::fs;
use std::path::{Path, PathBuf};

use crate::input::limits;
use crate::tree::not_source::is_not_source;
use crate::tree::{series, shadow};
use crate::{Base, Merged, Problem};

impl Merged {
    /// Lays `shadows` over `base`, with later ones on top. The directories `hidden`, which must be canonical, are
    /// left out wherever they lie, and so are version control and kbh's own directories.
    pub fn new(base: &Path, shadows: &[PathBuf], hidden: &[PathBuf]) -> Result<Self, Problem> {
        Self::with_fuzz(base, shadows, hidden, 0)
    }

    /// Like [`Self::new`], but up to `fuzz` lines of context at each end of a hunk need not match.
    pub fn with_fuzz(
        base: &Path,
        shadows: &[PathBuf],
        hidden: &[PathBuf],
        fuzz: usize,
    ) -> Result<Self, Problem> {
        Self::over(Base::of_folder(base)?, shadows, hidden, fuzz)
    }

    /// Like [`Self::with_fuzz`], over any kind of `base`.
    pub fn over(base: Base, shadows: &[PathBuf], hidden: &[PathBuf], fuzz: usize) -> Result<Self, Problem> {
        if shadows.len() > limits::SHADOWS {
            return Err(Problem::new(
                format_args!("{} shadow trees and patches are too many", shadows.len()),
                format_args!("the limit is {}", limits::SHADOWS),
                "put the patches in one directory with a series file, or merge trees with `kbh flatten`",
            ));
        }
        let missing = |what, path: &Path, error| {
            Problem::new(format_args!("no {what} at {}", path.display()), error, "check the path")
        };
        let top = fs::read_dir(&base.tree.directory)
            .map_err(|error| missing("source tree", &base.source, error))?;
        let mut merged = Self::of_base(base);
        let top = top.flatten().map(|entry| entry.path()).filter(|path| is_not_source(path));
        top.chain(hidden.iter().cloned()).for_each(|host| merged.hide(&host));
        for given in shadows {
            let path = given.canonicalize().map_err(|error| missing("shadow tree or patch", given, error))?;
            let Some(files) = series::read_if_patches(given)? else {
                shadow::apply(&mut merged, given, &path, hidden)?;
                continue;
            };
            for patch in series::mails(&files, &mut merged.warnings)? {
                patch.lay_over(&mut merged, fuzz)?;
            }
        }
        merged.fold_all_extensions()?;
        Ok(merged)
    }
}
