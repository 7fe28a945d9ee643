//! Writes a release's archive of modules. It is sorted and has no time, owner or umask in it. It is not
//! compressed, because the compressor's version would show.

use std::fs;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use tar::{EntryType, Header};
use walkdir::WalkDir;

use crate::model::error::{Error, Result};

/// Writes the archive `to` with all that is in `root`. `check` is given each file and its name, and may refuse it.
pub(super) fn write(root: Option<&Path>, to: &Path, check: impl Fn(&Path, &str) -> Result<()>) -> Result<()> {
    let mut archive = tar::Builder::new(BufWriter::new(fs::File::create(to).map_err(Error::writing(to))?));
    if let Some(root) = root {
        for entry in WalkDir::new(root).min_depth(1).sort_by_file_name() {
            let entry = entry.map_err(Error::writing(root))?;
            let name = entry.path().strip_prefix(root).unwrap_or(entry.path());
            if entry.file_type().is_file() {
                check(entry.path(), &name.to_string_lossy())?;
            }
            append(&mut archive, &entry, name).map_err(Error::writing(to))?;
        }
    }
    archive.into_inner().and_then(|mut file| file.flush()).map_err(Error::writing(to))
}

/// Makes the header of a member that has no time and no owner.
pub(crate) fn plain_header(mode: u32, size: u64) -> Header {
    let mut header = Header::new_gnu();
    header.set_mode(mode);
    header.set_size(size);
    header.set_mtime(0);
    header.set_uid(0);
    header.set_gid(0);
    header
}

fn append(archive: &mut tar::Builder<impl Write>, entry: &walkdir::DirEntry, name: &Path) -> io::Result<()> {
    let meta = entry.metadata()?;
    let mut header = if meta.is_file() { plain_header(0o644, meta.len()) } else { plain_header(0o755, 0) };
    if meta.is_file() {
        archive.append_data(&mut header, name, fs::File::open(entry.path())?)
    } else if meta.is_symlink() {
        let target = fs::read_link(entry.path())?;
        header.set_entry_type(EntryType::Symlink);
        // The absolute links, `build` and `source`, lead to this machine's trees and are left out.
        if target.is_relative() { archive.append_link(&mut header, name, target) } else { Ok(()) }
    } else {
        header.set_entry_type(EntryType::Directory);
        archive.append_data(&mut header, name, io::empty())
    }
}
