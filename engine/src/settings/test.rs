//! A test that the user has named for a variant.

use std::fs;
use std::num::NonZeroU32;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use kbh_rules::Problem;

use crate::model::error::{Error, Result};
use crate::model::path::ViewPath;
use crate::settings::mounts::Mounts;

/// The directory of the view that has a test's own files.
const DIRECTORY: &[u8] = b"/test";
const KVM: &str = "/dev/kvm";

/// A command that says by its exit status whether a finished build works.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Test {
    pub name: String,
    /// A line for the shell, which runs in `/obj`.
    pub command: String,
    /// The files and directories that it finds in `/test`, each under its own name.
    pub files: Vec<PathBuf>,
    /// It is killed, and fails, after this many seconds.
    pub time_limit: NonZeroU32,
}

impl Test {
    pub fn new(name: String, command: String, time_limit: NonZeroU32) -> Self {
        Self { name, command, files: Vec::new(), time_limit }
    }

    /// Adds to the view of a build what this test has beside that.
    pub(crate) fn mount(&self, mounts: &mut Mounts) -> Result<()> {
        for file in &self.files {
            let host = file.canonicalize().map_err(|error| Problem::unreadable(file, error))?;
            let name = file.file_name().or(host.file_name()).unwrap_or_default();
            if !mounts.show(&ViewPath::new(DIRECTORY).join(name.as_bytes()), &host) {
                return Err(Error::input(
                    format_args!("the test {} cannot be given {}", self.name, file.display()),
                    format_args!("/test has another file named {name:?}"),
                    "rename one, or name the directory that holds it",
                ));
            }
        }
        if fs::OpenOptions::new().read(true).write(true).open(KVM).is_ok() {
            mounts.add_device(KVM);
        }
        Ok(())
    }
}
