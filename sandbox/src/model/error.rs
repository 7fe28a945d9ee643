//! Why a sandbox could not be started, or could not run a command.

use std::io;

#[derive(Debug, thiserror::Error, serde::Serialize, serde::Deserialize)]
pub enum Error {
    #[error("user namespaces are not allowed: {0}")]
    Namespaces(String),
    #[error("{0}")]
    Mount(String),
    #[error("{0} has another file system mounted inside it, and an overlay cannot span two")]
    Submount(String),
    #[error("the system call tracer cannot start: {0}")]
    Tracer(String),
    #[error("{0}")]
    Other(String),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Other(error.to_string())
    }
}

impl From<rustix::io::Errno> for Error {
    fn from(error: rustix::io::Errno) -> Self {
        io::Error::from(error).into()
    }
}
