//! Reads what `/proc` tells about a process that is standing still.

use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStringExt;

/// Returns the target of the link `/proc/<pid>/<name>`.
pub(crate) fn proc_link(pid: u32, name: impl std::fmt::Display) -> std::io::Result<Vec<u8>> {
    Ok(std::fs::read_link(format!("/proc/{pid}/{name}"))?.into_os_string().into_vec())
}

/// Reads the NUL-terminated strings of `/proc/<pid>/<name>`.
pub(crate) fn strings(pid: u32, name: &str) -> io::Result<Vec<Vec<u8>>> {
    let mut bytes = Vec::with_capacity(16 << 10);
    io::Read::read_to_end(&mut File::open(format!("/proc/{pid}/{name}"))?, &mut bytes)?;
    let Some(bytes) = bytes.strip_suffix(b"\0") else { return Ok(Vec::new()) };
    Ok(bytes.split(|&byte| byte == 0).map(<[u8]>::to_vec).collect())
}
