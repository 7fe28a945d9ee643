//! The modules archive: sorted, with no time, owner or umask in it, and no compressor whose version would show.

use std::fs;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use tar::{EntryType, Header};

use crate::error::{Error, Result};

/// Packs what is in `root`, once `check` has passed each file and its name.
pub(super) fn write(root: Option<&Path>, to: &Path, check: impl Fn(&Path, &str) -> Result<()>) -> Result<()> {
    let mut archive = tar::Builder::new(BufWriter::new(fs::File::create(to).map_err(Error::writing(to))?));
    let mut queue = vec![PathBuf::new()];
    while let Some((root, path)) = root.zip(queue.pop()) {
        let host = root.join(&path);
        let meta = host.symlink_metadata().map_err(Error::writing(&host))?;
        if meta.is_file() {
            check(&host, &path.to_string_lossy())?;
        }
        let mut header = Header::new_gnu();
        header.set_mode(if meta.is_file() { 0o644 } else { 0o755 });
        header.set_size(if meta.is_file() { meta.len() } else { 0 });
        header.set_mtime(0);
        header.set_uid(0);
        header.set_gid(0);
        let mut add = || {
            if meta.is_file() {
                return archive.append_data(&mut header, &path, fs::File::open(&host)?);
            }
            if let Ok(target) = fs::read_link(&host) {
                header.set_entry_type(EntryType::Symlink);
                // `build` and `source` lead to this machine's trees.
                return if target.is_relative() {
                    archive.append_link(&mut header, &path, target)
                } else {
                    Ok(())
                };
            }
            let mut names =
                fs::read_dir(&host)?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>()?;
            names.sort_unstable();
            queue.extend(names.into_iter().rev().map(|name| path.join(name)));
            header.set_entry_type(EntryType::Directory);
            if path.as_os_str().is_empty() {
                Ok(())
            } else {
                archive.append_data(&mut header, &path, io::empty())
            }
        };
        add().map_err(Error::writing(to))?;
    }
    archive.into_inner().and_then(|mut file| file.flush()).map_err(Error::writing(to))
}
