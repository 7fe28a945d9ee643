//! Turns a layout into routes and a *skeleton*: a host directory that stands for `/`.
//!
//! The skeleton has what the layout itself makes, and an empty placeholder wherever a host's file is shown, so that
//! listings come out right.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use crate::linux::memory_file;
use crate::linux::scratch::Scratch;
use crate::model::own_paths::{DEVICE_LINKS, DEVICES, LOGGER, PRELOAD, SHOWN_TMP};
use crate::namespaces::mounts;
use crate::portable::calls::Machine;
use crate::portable::memory;
use crate::portable::routes::{Route, RouteKind, Routes, below};
use crate::{Error, Layout, Mount};

/// All that the commands of one portable sandbox share.
pub(crate) struct Skeleton {
    pub(crate) routes: Routes,
    pub(crate) machine: Machine,
    /// The names in [`SHOWN_TMP`].
    pub(crate) shown: Vec<OsString>,
    /// It holds the skeleton, the loader, and each command's `/tmp`.
    scratch: Scratch,
}

pub(crate) fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(if bytes.is_empty() { b"/" } else { bytes }))
}

impl Skeleton {
    /// Builds it in a new directory inside `parent`.
    pub(crate) fn build(layout: &Layout, parent: &Path, has_writable_root: bool) -> Result<Self, Error> {
        let failed = |error| Error::Other(format!("cannot write to {}: {error}", parent.display()));
        let scratch =
            parent.canonicalize().and_then(|parent| Scratch::new(&parent, 0o700)).map_err(failed)?;
        let root = scratch.path().join("root");
        make_directory(&root).map_err(failed)?;
        let routes = Routes::new(root.into_os_string().into_vec(), has_writable_root);
        let mut skeleton = Self { routes, machine: Machine::this(), shown: Vec::new(), scratch };

        let own = own_layout(layout);
        // The layout may have a device in the sandbox's `/dev`, and the sandbox has a file in the layout's `/etc`.
        let (directories, files): (Vec<_>, Vec<_>) =
            own.iter().partition(|(_, mount)| matches!(mount, Mount::Folder));
        let all = || {
            directories
                .iter()
                .copied()
                .chain(layout)
                .chain(files.iter().copied())
                .map(|(path, mount)| (path.as_bytes(), mount))
        };
        for (path, mount) in all() {
            let has_more = || all().any(|(other, _)| below(other, path).is_some_and(|rest| !rest.is_empty()));
            let placed = match mount {
                Mount::Overlay(base) if !has_more() => skeleton.place(path, &Mount::ReadOnly(base.clone())),
                _ => skeleton.place(path, mount),
            };
            placed.map_err(|error| {
                Error::Other(format!("cannot set up {}: {error}", as_path(path).display()))
            })?;
        }
        skeleton.finish().map_err(failed)?;
        Ok(skeleton)
    }

    pub(crate) fn directory(&self) -> &Path {
        self.scratch.path()
    }

    pub(crate) fn loader(&self) -> PathBuf {
        self.directory().join("loader")
    }

    fn own(&self, path: &[u8]) -> Vec<u8> {
        [&self.routes.skeleton, path].concat()
    }

    fn place(&mut self, path: &[u8], mount: &Mount) -> io::Result<()> {
        let (own, (above, rest)) = (self.own(path), self.routes.covering(path));
        let (file, is_in_overlay) = (as_path(&own), above.mount != 0);
        let covered = [&above.host, rest].concat();
        let mut route =
            Route { host: own.clone(), mount: above.mount, is_writable: false, kind: RouteKind::Own };
        let shown = |host: &OsStr, kind: RouteKind| {
            let host = Path::new(host).canonicalize()?;
            placeholder(file, host.metadata()?.file_type())?;
            let host = if host == Path::new("/") { Vec::new() } else { host.into_os_string().into_vec() };
            let is_writable = matches!(mount, Mount::Writable(_));
            io::Result::Ok(Route { host, mount: self.routes.new_mount(), is_writable, kind })
        };
        match mount {
            Mount::ReadOnly(host) | Mount::Writable(host) => route = shown(host, RouteKind::Host)?,
            Mount::Overlay(base) => route = shown(base, RouteKind::Merged(OnceLock::new()))?,
            Mount::Folder => {
                let covers_directory = as_path(&covered).symlink_metadata().is_ok_and(|meta| meta.is_dir());
                if covers_directory && matches!(above.kind, RouteKind::Merged(_)) {
                    (route.host, route.kind) = (covered, RouteKind::Merged(OnceLock::new()));
                }
                make_directory(file)?;
            }
            Mount::File { content, executable: false } if !is_in_overlay && self.machine.has_proc => {
                File::create(file)?;
                (route.mount, route.kind) =
                    (self.routes.new_mount(), RouteKind::Memory(memory_file::new(content)?));
            }
            Mount::File { content, executable } => mounts::write(file, content, *executable)?,
            Mount::Link(target) => symlink(target, file)?,
            Mount::Copy(host) => mounts::copy(Path::new(host), file)?,
            Mount::Hidden => {}
        }
        // The root's route covers the rest of the skeleton.
        if route.mount != 0 {
            self.routes.add(path, route);
        }
        Ok(())
    }

    fn finish(&mut self) -> io::Result<()> {
        let mount = self.routes.new_mount();
        self.routes.add(
            b"/proc",
            Route { host: b"/proc".into(), mount, is_writable: true, kind: RouteKind::Processes },
        );
        let shown = fs::read_dir(as_path(&self.own(SHOWN_TMP.as_bytes())));
        self.shown = shown.into_iter().flatten().flatten().map(|entry| entry.file_name()).collect();
        memory::write_loader(
            &self.loader(),
            self.machine.owner,
            &self.routes.for_logger(memory::ROUTES_SPACE),
        )
    }

    /// Makes a host directory to stand for one command's `/tmp`.
    pub(crate) fn new_tmp(&self) -> io::Result<Scratch> {
        let (tmp, shown) = (Scratch::new(self.directory(), 0o755)?, self.own(SHOWN_TMP.as_bytes()));
        for name in &self.shown {
            placeholder(&tmp.path().join(name), as_path(&shown).join(name).symlink_metadata()?.file_type())?;
        }
        Ok(tmp)
    }

    /// If the directory `path` has a host's directory under it, gives it a placeholder for each entry of that. It is put off
    /// until a command looks, since few such directories are ever listed.
    pub(crate) fn complete(&self, path: &[u8]) -> Result<(), &io::Error> {
        let Some(Route { host, kind: RouteKind::Merged(done), .. }) = self.routes.exact(path) else {
            return Ok(());
        };
        let fill = || {
            for entry in fs::read_dir(as_path(host))? {
                let entry = entry?;
                let child = [path, entry.file_name().as_bytes()].join(&b'/');
                if self.routes.exact(&child).is_none() {
                    placeholder(as_path(&self.own(&child)), entry.file_type()?)?;
                }
            }
            Ok(())
        };
        done.get_or_init(fill).as_ref().copied()
    }
}

/// Returns what the sandbox adds to `layout`.
fn own_layout(layout: &Layout) -> Layout {
    let lacks_etc = layout.iter().all(|(path, _)| path != "/etc");
    let directories = ["/dev", "/kbh", "/proc", "/tmp"].into_iter().chain(lacks_etc.then_some("/etc"));
    let devices = DEVICES.into_iter().filter(|device| Path::new(device).exists());
    let logger = include_bytes!(concat!(env!("OUT_DIR"), "/portable-logger"));
    (directories.map(|path| (path, Mount::Folder)))
        .chain(devices.map(|path| (path, Mount::Writable(path.into()))))
        .chain(DEVICE_LINKS.iter().map(|&(path, target)| (path, Mount::Link(target.into()))))
        .chain([
            (LOGGER, Mount::File { content: logger.into(), executable: true }),
            (PRELOAD, Mount::File { content: format!("{LOGGER}\n").into(), executable: false }),
        ])
        .map(|(path, mount)| (path.into(), mount))
        .collect()
}

/// Makes a directory whose mode does not depend on the user's umask.
fn make_directory(path: &Path) -> io::Result<()> {
    fs::create_dir(path)?;
    fs::set_permissions(path, Permissions::from_mode(0o755))
}

/// Makes something that a listing shows as being of this `kind`.
fn placeholder(path: &Path, kind: fs::FileType) -> io::Result<()> {
    if kind.is_dir() {
        make_directory(path)
    } else if kind.is_symlink() {
        symlink(".", path)
    } else {
        File::create(path).map(drop)
    }
}
