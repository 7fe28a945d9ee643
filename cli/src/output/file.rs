//! Writes a report to the file that the user has named for it.

use std::fs;
use std::path::Path;

use kbh_engine::Problem;

/// Makes the file's directory if there is none. `noun` is what an error calls the file, such as "the summary".
pub(crate) fn write(noun: &str, path: &Path, text: &str) -> Result<(), Problem> {
    let directory = path.parent().map_or(Ok(()), fs::create_dir_all);
    directory.and_then(|()| fs::write(path, text)).map_err(|error| {
        Problem::new(format_args!("cannot write {noun} {}", path.display()), error, "check its directory")
    })
}
