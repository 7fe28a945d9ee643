//! Files that reach the stage from a server: a cluster's outputs, and files that are fetched only when
//! opened.
//!
//! With `--outputs final` the stage is *lazy*. A file that is still only in the shared cache is then
//! *hollow*: it stands in the directory with the right size, and without its content.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use crate::model::error::{Error, Result};
use crate::model::path::ViewPath;
use crate::view::stage::{Stage, make_directory, remove};

impl Stage<'_> {
    pub(crate) fn is_lazy(&self) -> bool {
        self.is_lazy.load(Relaxed)
    }

    /// Says whether a command may have to wait for a file of the tree, or for its content.
    pub(crate) fn is_incomplete(&self) -> bool {
        self.is_lazy() || self.is_sparse()
    }

    /// This may be called only between passes.
    pub(crate) fn set_lazy(&self, is_lazy: bool) {
        self.is_lazy.store(is_lazy, Relaxed);
    }

    /// Writes in the directory what a command on a cluster has left at `path`: a file with its content and
    /// mode, or nothing.
    pub(crate) fn write(&self, path: &ViewPath, file: Option<(&[u8], u32)>) -> Result<()> {
        self.write_with(path, |host| {
            remove(host)?;
            let Some((content, mode)) = file else { return Ok(()) };
            fs::write(host, content)?;
            fs::set_permissions(host, Permissions::from_mode(mode & 0o777))
        })
    }

    pub(crate) fn write_directory(&self, path: &ViewPath) -> Result<()> {
        self.write_with(path, |host| {
            if host.is_dir() { Ok(()) } else { remove(host).and_then(|()| make_directory(host)) }
        })
    }

    fn write_with(&self, path: &ViewPath, write: impl FnOnce(&Path) -> io::Result<()>) -> Result<()> {
        let host = self.host(path);
        if path.is_reached_by_directories(&self.directory) {
            write(&host).map_err(Error::writing(&host))
        } else {
            Ok(())
        }
    }
}
