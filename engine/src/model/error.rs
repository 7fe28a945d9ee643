//! Why a build could not be carried out. Errors are sorted by whose fault they are, which decides the exit
//! code.

use std::fmt::Display;
use std::io::ErrorKind::{QuotaExceeded, StorageFull};
use std::path::{Path, PathBuf};

use kbh_rules::{Problem, kbuild};
use kbh_store::Store;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The user's arguments or files are wrong.
    #[error(transparent)]
    Input(#[from] Problem),
    /// This machine lacks something that the build needs, such as a program, a permission or disk space.
    #[error(transparent)]
    Machine(Problem),
    /// The store lacks content that a graph or result promised. Planning makes it again.
    #[error("the store lost a file while it was in use\nhelp: build again")]
    Lost,
    #[error("interrupted")]
    Interrupted,
}

pub(crate) type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub(crate) fn input(what: impl Display, why: impl Display, help: impl Display) -> Self {
        Self::Input(Problem::new(what, why, help))
    }

    /// Returns a function for `map_err` that reports a failure to write in `path`.
    pub(crate) fn writing<E: Display>(path: &Path) -> impl FnOnce(E) -> Self {
        move |error| {
            let what = format_args!("cannot write to {}", path.display());
            Self::Machine(Problem::new(what, error, "check the free space and the permissions there"))
        }
    }
}

impl From<kbh_sandbox::Error> for Error {
    fn from(error: kbh_sandbox::Error) -> Self {
        use kbh_sandbox::Error::{Mount, Namespaces, Other, Submount, Tracer};
        let remedy = match error {
            Namespaces(_) => {
                "allow user namespaces (sysctl user.max_user_namespaces, kernel.unprivileged_userns_clone; in Docker, \
                 --security-opt seccomp=unconfined)"
            }
            Mount(_) => {
                "allow mounts in a user namespace (on Ubuntu 24.04, load the profile that `kbh doctor --apparmor` prints; \
                 in Docker, --security-opt seccomp=unconfined, and the same for apparmor and systempaths)"
            }
            _ => "mount it outside the source tree",
        };
        let help = match error {
            Namespaces(_) | Mount(_) | Submount(_) => format!("use --sandbox portable, or {remedy}"),
            Tracer(_) => "kbh needs seccomp user notification and ptrace, and cannot run inside another tool that uses \
                          them, such as strace -f"
                .into(),
            Other(_) => "check the limits on memory, processes and open files, or lower -j".into(),
        };
        Self::Machine(Problem::new("cannot run the sandbox", error, help))
    }
}

/// Opens the store, and says whose fault it is if that fails.
pub(crate) fn open_store(path: &Path) -> Result<Store> {
    Store::open(path).map_err(|error| {
        let what = format_args!("cannot use {} as a store", path.display());
        match error {
            kbh_store::Error::Newer(_) => {
                Error::input(what, error, "upgrade kbh, or name another directory with --store")
            }
            kbh_store::Error::Index(_) => Error::writing(path)(error),
            kbh_store::Error::Io(ref cause) if matches!(cause.kind(), StorageFull | QuotaExceeded) => {
                Error::writing(path)(error)
            }
            _ => Error::input(what, error, "name another directory with --store or KBH_STORE"),
        }
    })
}

/// Reports a program that the view lacks. `outside` is where the host has it, if it does.
pub(crate) fn missing_program(program: &str, outside: Option<PathBuf>) -> Error {
    let name = program.rsplit('/').next().unwrap_or(program);
    let what = format!("the build needs {program}, and cannot find it");
    Error::Machine(match (outside, kbuild::package_of(name)) {
        (Some(path), _) => {
            let directory =
                path.ancestors().skip(1).find(|directory| !directory.ends_with("bin")).unwrap_or(&path);
            Problem::new(
                what,
                format_args!(
                    "{} exists only outside the sandbox, which shows just the toolchain",
                    path.display()
                ),
                format_args!(
                    "add --tools {}, and name the program without its directory",
                    directory.display()
                ),
            )
        }
        (None, package) => Problem::new(
            what,
            "it is not installed in the toolchain",
            format_args!(
                "install it{}, or give a toolchain that has it with --tools DIR",
                package.map(|package| format!(" (on Debian: apt install {package})")).unwrap_or_default()
            ),
        ),
    })
}

/// Reports that the machine failed a process of the command `who`, in the way that `trouble` describes.
pub(crate) fn machine_trouble(who: impl Display, trouble: &str) -> Error {
    Error::Machine(Problem::new(
        format_args!("the result of {who} cannot be trusted"),
        format_args!("this machine failed one of its processes: {trouble}"),
        "free some disk space or memory, raise the limits, lower -j, or mend the mount; then build again",
    ))
}

/// With `as_make`, the remedy is in make's words.
pub(crate) fn no_config(out: &Path, as_make: bool) -> Error {
    let (more, help) = match as_make {
        true => ("", "run `make defconfig` or `make menuconfig` first, or copy a .config there"),
        false => (", and no --config was given", "add --config defconfig, or --config FILE"),
    };
    Error::input(
        "there is no configuration to build",
        format_args!("{} holds no .config{more}", out.display()),
        help,
    )
}

pub(crate) fn too_much_output(who: impl Display, limit: usize) -> Error {
    Error::input(
        format_args!("{who} prints too much"),
        format_args!("the limit for one command is {} MiB", limit >> 20),
        "have it write to a file, or look for a loop",
    )
}

/// How a task that runs make ended. A failure is not an [`Error`], because make has printed its cause.
#[must_use]
pub(crate) enum MakeOutcome<T> {
    Succeeded(T),
    Failed,
}

impl<T> MakeOutcome<T> {
    pub(crate) fn map<U>(self, change: impl FnOnce(T) -> U) -> MakeOutcome<U> {
        match self {
            Self::Succeeded(value) => MakeOutcome::Succeeded(change(value)),
            Self::Failed => MakeOutcome::Failed,
        }
    }

    /// Converts to the form that the public functions return, in which `None` says that make failed.
    pub(crate) fn into_option(self) -> Option<T> {
        match self {
            Self::Succeeded(value) => Some(value),
            Self::Failed => None,
        }
    }
}
