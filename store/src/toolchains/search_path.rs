//! Keeps an image's `PATH` among its unpacked files.

use std::path::{Component, Path};
use std::{fs, io};

use serde_json::Value;

/// The file at the top of a toolchain that lists the directories of its programs, as `PATH` would.
pub const PATH_FILE: &str = ".kbh-path";

/// Writes the `PATH` of the image's `configuration` into its `root`.
pub(super) fn note(configuration: &[u8], root: &Path) -> io::Result<()> {
    let configuration: Value = serde_json::from_slice(configuration).unwrap_or_default();
    let variables = configuration["config"]["Env"].as_array().into_iter().flatten();
    let Some(path) = variables.rev().find_map(|variable| variable.as_str()?.strip_prefix("PATH=")) else {
        return Ok(());
    };
    // Nearly every image lists an empty /usr/local/bin. That would change each key, and nothing else.
    let directories = Vec::from_iter(path.split(':').filter(|directory| may_hold_files(root, directory)));
    let file = root.join(PATH_FILE);
    let _ = fs::remove_file(&file);
    io::Write::write_all(&mut fs::File::create_new(file)?, directories.join(":").as_bytes())
}

/// A link is not followed, since it would lead to this machine's files.
fn may_hold_files(root: &Path, directory: &str) -> bool {
    let mut host = root.to_owned();
    for component in Path::new(directory).components() {
        match component {
            Component::RootDir => continue,
            Component::Normal(name) => host.push(name),
            _ => return false,
        }
        if host.is_symlink() {
            return true;
        }
    }
    fs::read_dir(host).is_ok_and(|mut entries| entries.next().is_some())
}
