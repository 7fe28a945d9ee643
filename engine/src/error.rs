//! Why a build could not be carried out, by whose fault it is.

use std::fmt::Display;
use std::path::Path;

use kbh_rules::Problem;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The user asked for something that cannot be.
    #[error(transparent)]
    Input(#[from] Problem),
    /// This machine lacks something.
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

    /// For `map_err`: writing in `path` failed.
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
        const DOCKER: &str = "in Docker, pass --security-opt seccomp=unconfined --security-opt apparmor=unconfined \
                              --security-opt systempaths=unconfined";
        let help = match error {
            Namespaces(_) => format!(
                "allow user namespaces (sysctl user.max_user_namespaces, kernel.unprivileged_userns_clone); {DOCKER}"
            ),
            Mount(_) => format!(
                "kbh needs Linux 5.12 or later, and the right to mount in a user namespace. AppArmor withholds \
                 that on Ubuntu 24.04: load the profile that `kbh doctor --apparmor` prints, or set the sysctl \
                 kernel.apparmor_restrict_unprivileged_userns=0; {DOCKER}"
            ),
            Submount(_) => {
                "mount it outside the source tree; sources on it can be given with --shadow".into()
            }
            Tracer(_) => {
                "kbh needs seccomp user notification, and cannot run inside another tool that uses it".into()
            }
            Other(_) => "check the limits on memory, processes and open files, or lower -j".into(),
        };
        Self::Machine(Problem::new("cannot run the sandbox", error, help))
    }
}
