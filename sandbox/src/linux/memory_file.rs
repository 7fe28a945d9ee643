//! Makes files that exist only in memory, for commands to read.

use std::fs::{File, Permissions};
use std::io::{self, Seek, Write};
use std::os::unix::fs::PermissionsExt;

use rustix::fs::{MemfdFlags, SealFlags};

/// Returns a file that is open at the start of `content`, and that nobody can change.
pub(crate) fn new(content: &[u8]) -> io::Result<File> {
    let mut file =
        File::from(rustix::fs::memfd_create("kbh", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?);
    file.write_all(content)?;
    file.rewind()?;
    file.set_permissions(Permissions::from_mode(0o644))?;
    rustix::fs::fcntl_add_seals(&file, SealFlags::WRITE | SealFlags::GROW | SealFlags::SHRINK)?;
    Ok(file)
}
