//! Replaces a file in one step, so that no failure or kill leaves half of it.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use tempfile::{Builder, TempPath};

/// With a name of this form, Kbuild's `clean` removes what a kill may leave.
const PREFIX: &str = ".kbh-";
const SUFFIX: &str = ".tmp";

/// The new content of a path, in a temporary file beside it. Dropping it leaves the path as it was.
#[must_use]
pub struct Replacement {
    temporary: TempPath,
    path: PathBuf,
}

impl Replacement {
    /// Without a `mode`, the file gets the one that the umask gives.
    pub fn with_bytes(path: &Path, bytes: &[u8], mode: Option<u32>) -> io::Result<Self> {
        let permissions = Permissions::from_mode(mode.unwrap_or(0o666));
        let mut file = builder().permissions(permissions.clone()).tempfile_in(directory_of(path)?)?;
        file.write_all(bytes)?;
        if mode.is_some() {
            file.as_file().set_permissions(permissions)?;
        }
        Ok(Self { temporary: file.into_temp_path(), path: path.to_owned() })
    }

    /// Copies the file or the link `original`, which may be on another file system.
    pub fn with_copy(path: &Path, original: &Path) -> io::Result<Self> {
        let target = original.read_link().ok();
        let create = |new: &Path| match &target {
            Some(target) => symlink(target, new),
            None => File::create_new(new).map(drop),
        };
        let temporary = builder().make_in(directory_of(path)?, create)?.into_temp_path();
        if target.is_none() {
            fs::copy(original, &temporary)?;
        }
        Ok(Self { temporary, path: path.to_owned() })
    }

    pub fn place(self) -> io::Result<()> {
        Ok(self.temporary.persist(&self.path)?)
    }

    /// Like [`Self::place`], but it fails if something is at the path.
    pub fn place_if_absent(self) -> io::Result<()> {
        Ok(self.temporary.persist_noclobber(&self.path)?)
    }

    /// Like [`Self::place`], and returns once the file would survive a power cut.
    pub fn place_durably(self) -> io::Result<()> {
        let directory = directory_of(&self.path)?;
        File::open(&self.temporary)?.sync_data()?;
        self.place()?;
        // Not every file system can sync a directory.
        let _ = File::open(directory).and_then(|directory| directory.sync_all());
        Ok(())
    }

    /// Removes the temporary files that killed processes have left in `directory`, in which nobody else may be writing.
    pub fn remove_abandoned(directory: &Path) {
        for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
            if entry
                .file_name()
                .to_str()
                .is_some_and(|name| name.starts_with(PREFIX) && name.ends_with(SUFFIX))
            {
                let _ = fs::remove_file(entry.path());
            }
        }
    }
}

fn builder() -> Builder<'static, 'static> {
    let mut builder = Builder::new();
    builder.prefix(PREFIX).suffix(SUFFIX);
    builder
}

fn directory_of(path: &Path) -> io::Result<PathBuf> {
    Ok(std::path::absolute(path)?.with_file_name(""))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_changes_only_when_its_replacement_is_placed() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("file");
        Replacement::with_bytes(&path, b"old", Some(0o666)).unwrap().place_durably().unwrap();
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o666);

        drop(Replacement::with_bytes(&path, b"dropped", None).unwrap());
        assert!(Replacement::with_bytes(&path, b"refused", None).unwrap().place_if_absent().is_err());
        assert!(Replacement::with_copy(&path, &directory.path().join("missing")).is_err());
        assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 1);

        std::mem::forget(Replacement::with_bytes(&path, b"killed", None).unwrap());
        Replacement::remove_abandoned(directory.path());
        assert_eq!(
            (fs::read(&path).unwrap(), fs::read_dir(directory.path()).unwrap().count()),
            (b"old".into(), 1)
        );
    }
}
