//! Builds the view and makes it the root.

use std::ffi::{CString, OsStr};
use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, FileType, Mode};
use rustix::mount::{MountFlags, MountPropagationFlags, UnmountFlags};

use crate::model::own_paths::{DEVICE_LINKS, DEVICES, LOGGER, PRELOAD, SHIM, SHOWN_TMP};
use crate::{Error, Layout, Mount};

/// While the view is built, the host's files are here.
const HOST: &str = "/kbh/host";
/// The two sides of each overlay are mounted here under plain names, because mount options cannot hold
/// every path.
const LAYERS: &str = "/kbh/layers";

/// With `has_writable_root`, commands may make files beside the layout's, which last as long as the sandbox.
pub(crate) fn enter(layout: &Layout, has_writable_root: bool) -> Result<(), Error> {
    step("mount a tmpfs", "/", || {
        rustix::mount::mount_change("/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC)?;
        // The new root needs a mount point for a moment. Any directory will do, since the pivot uncovers it
        // again.
        tmpfs("/dev")?;
        fs::create_dir_all(format!("/dev{HOST}"))?;
        rustix::process::pivot_root("/dev", format!("/dev{HOST}"))?;
        std::env::set_current_dir("/")
    })?;
    step("mount", "/proc", || {
        fs::create_dir("/proc")?;
        // Only the processes are shown, because the rest of /proc describes the machine.
        let flags = MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOEXEC;
        Ok(rustix::mount::mount("proc", "/proc", "proc", flags, c"subset=pid")?)
    })?;
    step("fill", "/dev", devices)?;
    for (path, mount) in layout {
        step("set up", path, || place(Path::new(path), mount))?;
    }
    for (path, mount) in layout {
        if let Mount::Overlay(base) = mount {
            step("mount an overlay of", base, || overlay(Path::new(path), base)).map_err(|error| {
                if has_submount() { Error::Submount(base.display().to_string()) } else { error }
            })?;
        }
    }
    step("finish", "/", || {
        for directory in ["/tmp", "/etc"] {
            fs::create_dir_all(directory)?;
        }
        write(Path::new(SHIM), include_bytes!(concat!(env!("OUT_DIR"), "/shim")), true)?;
        write(Path::new(LOGGER), include_bytes!(concat!(env!("OUT_DIR"), "/logger")), true)?;
        fs::write(PRELOAD, format!("{LOGGER}\n"))?;
        rustix::mount::unmount(HOST, UnmountFlags::DETACH)?;
        if has_writable_root { Ok(()) } else { make_read_only(Path::new("/"), 0) }
    })
}

/// Gives the calling process's own mount namespace a `/tmp` that holds only what [`SHOWN_TMP`] does.
pub(crate) fn mount_tmp() -> io::Result<()> {
    tmpfs("/tmp")?;
    let mut shown = fs::read_dir(SHOWN_TMP).into_iter().flatten().flatten();
    shown.try_for_each(|entry| bind(&entry.path(), &Path::new("/tmp").join(entry.file_name())))
}

fn step(verb: &str, path: impl AsRef<OsStr>, work: impl FnOnce() -> io::Result<()>) -> Result<(), Error> {
    work().map_err(|error| Error::Mount(format!("cannot {verb} {}: {error}", path.as_ref().display())))
}

fn on_host(path: impl AsRef<OsStr>) -> PathBuf {
    OsStr::from_bytes(&[HOST.as_bytes(), path.as_ref().as_bytes()].concat()).into()
}

fn tmpfs(path: &str) -> io::Result<()> {
    Ok(rustix::mount::mount("tmpfs", path, "tmpfs", MountFlags::NOSUID, c"mode=755")?)
}

fn devices() -> io::Result<()> {
    fs::create_dir("/dev")?;
    DEVICES.iter().try_for_each(|path| bind(&on_host(path), Path::new(path)))?;
    DEVICE_LINKS.iter().try_for_each(|(path, target)| symlink(target, path))
}

fn place(path: &Path, mount: &Mount) -> io::Result<()> {
    match mount {
        Mount::Folder | Mount::Overlay(_) => fs::create_dir(path),
        Mount::Link(target) => symlink(target, path),
        Mount::File { content, executable } => write(path, content, *executable),
        Mount::Copy(host) => copy(&on_host(host), path),
        Mount::ReadOnly(host) => {
            bind(&on_host(host), path).and_then(|()| make_read_only(path, libc::AT_RECURSIVE))
        }
        Mount::Writable(host) => bind(&on_host(host), path),
        Mount::Hidden => Ok(rustix::fs::mknodat(CWD, path, FileType::CharacterDevice, Mode::empty(), 0)?),
    }
}

pub(crate) fn copy(from: &Path, to: &Path) -> io::Result<()> {
    fs::copy(from, to)?;
    // Writing the content has cleared the set-user-id bit.
    fs::set_permissions(to, fs::metadata(from)?.permissions())
}

pub(crate) fn write(path: &Path, content: &[u8], executable: bool) -> io::Result<()> {
    fs::write(path, content)?;
    fs::set_permissions(path, Permissions::from_mode(if executable { 0o755 } else { 0o644 }))
}

fn bind(from: &Path, to: &Path) -> io::Result<()> {
    if fs::metadata(from)?.is_dir() {
        fs::create_dir(to)?
    } else {
        drop(File::create(to)?)
    }
    Ok(rustix::mount::mount_bind_recursive(from, to)?)
}

/// Lays what has been placed in the directory `path` over the host's `base`.
fn overlay(path: &Path, base: &OsStr) -> io::Result<()> {
    fs::create_dir_all(LAYERS)?;
    let number = fs::read_dir(LAYERS)?.count();
    let (upper, lower) = (format!("{LAYERS}/upper{number}"), format!("{LAYERS}/lower{number}"));
    fs::rename(path, &upper)?;
    fs::create_dir(path)?;
    bind(&on_host(base), Path::new(&lower))?;
    let options = CString::new(format!("lowerdir={upper}:{lower},userxattr"))?;
    rustix::mount::mount("overlay", path, "overlay", MountFlags::RDONLY, options.as_c_str())?;
    // The overlay keeps its own reference to the base. If that stayed mounted here, it would be a way
    // around what the overlay hides.
    Ok(rustix::mount::unmount(&lower, UnmountFlags::DETACH)?)
}

/// Says whether the host directory of the overlay that has just failed has other file systems mounted inside
/// it.
fn has_submount() -> bool {
    let mounts = fs::read("/proc/self/mountinfo").unwrap_or_default();
    String::from_utf8_lossy(&mounts).split(' ').any(|field| {
        field.strip_prefix(LAYERS).is_some_and(|rest| rest.trim_start_matches('/').contains('/'))
    })
}

fn make_read_only(path: &Path, flags: i32) -> io::Result<()> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    let change =
        libc::mount_attr { attr_set: libc::MOUNT_ATTR_RDONLY, attr_clr: 0, propagation: 0, userns_fd: 0 };
    // SAFETY: both pointers outlive the call, and the size is the structure's.
    let result = unsafe {
        libc::syscall(
            libc::SYS_mount_setattr,
            libc::AT_FDCWD,
            path.as_ptr(),
            flags,
            &change,
            size_of_val(&change),
        )
    };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
