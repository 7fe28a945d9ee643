//! Finds the program that the kernel loads by itself to run a file, which no system call shows.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;

use object::read::elf::{FileHeader, ProgramHeader};
use object::{Endianness, ReadCache, elf};
use rustix::fs::{Mode, OFlags, ResolveFlags};

/// Linux reads no more of a `#!` line than this.
const HEAD: usize = 256;

/// Returns what a script's `#!` line names, or an ELF program's loader. `path` is looked up under `root`.
pub(crate) fn of(root: &OwnedFd, path: &[u8]) -> Option<Vec<u8>> {
    let (path, flags) = (OsStr::from_bytes(path), OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC);
    let file = File::from(rustix::fs::openat2(root, path, flags, Mode::empty(), ResolveFlags::IN_ROOT).ok()?);
    let mut head = [0; HEAD];
    file.read_at(&mut head, 0).ok()?;
    match &head {
        [b'#', b'!', rest @ ..] => {
            let line = rest.split(|&byte| byte == b'\n').next()?;
            line.split(|byte| b" \t\0".contains(byte)).find(|word| !word.is_empty()).map(<[u8]>::to_vec)
        }
        [0x7f, b'E', b'L', b'F', elf::ELFCLASS64, ..] => loader::<elf::FileHeader64<Endianness>>(file),
        [0x7f, b'E', b'L', b'F', elf::ELFCLASS32, ..] => loader::<elf::FileHeader32<Endianness>>(file),
        _ => None,
    }
}

fn loader<Header: FileHeader>(file: File) -> Option<Vec<u8>> {
    let data = &ReadCache::new(file);
    let header = Header::parse(data).ok()?;
    let endian = header.endian().ok()?;
    let segments = header.program_headers(endian, data).ok()?;
    segments.iter().find_map(|segment| segment.interpreter(endian, data).ok()?).map(<[u8]>::to_vec)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_a_scripts_interpreter_and_a_programs_loader() {
        let folder = tempfile::tempdir().unwrap();
        let shell = std::fs::read("/bin/sh").unwrap();
        let find = |content: &[u8]| {
            std::fs::write(folder.path().join("file"), content).unwrap();
            of(&File::open(&folder).unwrap().into(), b"/file").map(|name| String::from_utf8(name).unwrap())
        };
        assert_eq!(find(b"#! /usr/bin/env perl\n").as_deref(), Some("/usr/bin/env"));
        assert!(find(&shell).unwrap().contains("/ld-"));
        assert_eq!([find(&shell[..100]), find(b"echo")], [None, None]);
    }
}
