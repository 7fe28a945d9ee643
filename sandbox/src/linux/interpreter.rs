//! Reads how Linux would start a file. It then loads an interpreter by itself, which no system call shows.

use std::fs::File;
use std::os::unix::fs::FileExt;

use object::read::elf::{FileHeader, ProgramHeader};
use object::{Endianness, ReadCache, elf};

/// Linux follows at most this many interpreters for one program, counting the ELF loader at the end.
pub(crate) const DEPTH: usize = 6;

/// Linux reads no more of a `#!` line than this.
const HEAD: usize = 256;

const MACHINE: u16 = if cfg!(target_arch = "x86_64") { elf::EM_X86_64 } else { elf::EM_AARCH64 };

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Script {
        interpreter: Vec<u8>,
        /// All that follows the interpreter on the `#!` line is one argument.
        argument: Option<Vec<u8>>,
    },
    Program {
        loader: Option<Vec<u8>>,
        /// It is a 64-bit program for this processor.
        is_native: bool,
    },
}

impl Format {
    /// Returns `None` if Linux could not start the file.
    pub(crate) fn of(file: File) -> Option<Self> {
        let mut head = [0; HEAD];
        file.read_at(&mut head[..HEAD - 1], 0).ok()?;
        match &head {
            [b'#', b'!', rest @ ..] => script(rest.split(|byte| b"\n\0".contains(byte)).next()?),
            [0x7f, b'E', b'L', b'F', elf::ELFCLASS64, ..] => program::<elf::FileHeader64<Endianness>>(file),
            [0x7f, b'E', b'L', b'F', elf::ELFCLASS32, ..] => program::<elf::FileHeader32<Endianness>>(file),
            _ => None,
        }
    }

    /// Returns what a script's `#!` line names, or an ELF program's loader.
    pub(crate) fn interpreter(self) -> Option<Vec<u8>> {
        match self {
            Self::Script { interpreter, .. } => Some(interpreter),
            Self::Program { loader, .. } => loader,
        }
    }
}

/// Says whether `file` is a program, but no 64-bit one for this processor.
pub fn is_foreign_program(file: File) -> bool {
    matches!(Format::of(file), Some(Format::Program { is_native: false, .. }))
}

fn script(line: &[u8]) -> Option<Format> {
    let is_blank = |byte: &u8| b" \t".contains(byte);
    let trim = |text: &[u8]| {
        let (first, last) =
            (text.iter().position(|byte| !is_blank(byte))?, text.iter().rposition(|byte| !is_blank(byte))?);
        Some(text[first..=last].to_vec())
    };
    let line = trim(line)?;
    let mut parts = line.splitn(2, is_blank);
    Some(Format::Script { interpreter: parts.next()?.to_vec(), argument: parts.next().and_then(trim) })
}

fn program<Header: FileHeader>(file: File) -> Option<Format> {
    let data = &ReadCache::new(file);
    let header = Header::parse(data).ok()?;
    let endian = header.endian().ok()?;
    if !matches!(header.e_type(endian), elf::ET_EXEC | elf::ET_DYN) {
        return None;
    }
    let segments = header.program_headers(endian, data).ok()?;
    let loader =
        segments.iter().find_map(|segment| segment.interpreter(endian, data).ok()?).map(<[u8]>::to_vec);
    let is_native = header.is_class_64() && header.is_little_endian() && header.e_machine(endian) == MACHINE;
    Some(Format::Program { loader, is_native })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn format(content: &[u8]) -> Option<Format> {
        let file = tempfile::tempfile().unwrap();
        file.write_all_at(content, 0).unwrap();
        Format::of(file)
    }

    #[test]
    fn finds_a_scripts_interpreter_and_a_programs_loader() {
        let script = |interpreter: &str, argument: Option<&str>| {
            Some(Format::Script { interpreter: interpreter.into(), argument: argument.map(Vec::from) })
        };
        assert_eq!(format(b"#! /usr/bin/env \tperl -w \nrest"), script("/usr/bin/env", Some("perl -w")));
        assert_eq!(format(b"#!/bin/sh "), script("/bin/sh", None));
        let shell = std::fs::read("/bin/sh").unwrap();
        let Some(Format::Program { loader: Some(loader), is_native: true }) = format(&shell) else {
            panic!()
        };
        assert!(String::from_utf8(loader).unwrap().contains("/ld-"));
        assert_eq!([format(&shell[..100]), format(b"echo"), format(b"#!\n")], [None, None, None]);
    }
}
