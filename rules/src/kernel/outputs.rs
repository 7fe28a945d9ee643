//! What Kbuild's outputs say about a change: which of them make up the kernel, and which symbols that exports.

use std::collections::BTreeMap;

use bstr::{BString, ByteSlice};

pub use crate::compat::is_binary;

/// The files that list the exported symbols. The second is written when there are no modules, or before them.
pub const SYMBOL_LISTS: [&str; 2] = ["Module.symvers", "vmlinux.symvers"];

/// The version of each exported symbol, as modpost prints it.
pub type Versions = BTreeMap<BString, BString>;

/// Says whether a path of the object tree could have a part in the kernel. Kbuild's notes and its own programs have none.
pub fn may_be_linked(path: &[u8]) -> bool {
    let is_of_build =
        ["scripts/", "tools/", "include/"].iter().any(|directory| path.starts_with_str(directory));
    !is_hidden(path) && (!is_of_build || path.ends_with(b".lds"))
}

fn is_hidden(path: &[u8]) -> bool {
    path.starts_with(b".") || path.contains_str("/.")
}

/// Says whether a compiled object holds code of its own, as opposed to a table or an image that is made from the linked
/// kernel. `is_generated` says whether the build has made a path.
pub fn is_own_object(path: &[u8], is_generated: impl Fn(&[u8]) -> bool) -> bool {
    let Some(stem) = path.strip_suffix(b".o") else { return false };
    let wraps_image = || {
        path.starts_with(b"arch/")
            && path.contains_str("/boot/")
            && [b".S", b".c"].iter().any(|suffix| is_generated(&[stem, *suffix].concat()))
    };
    !is_hidden(path) && !stem.ends_with(b".mod") && !wraps_image()
}

/// Returns the name of a symbol without the serial number that the compiler or `__UNIQUE_ID` has given it.
pub fn lasting_name(symbol: &[u8]) -> BString {
    let is_numbered =
        ["__UNIQUE_ID_", "__initcall_", "__addressable_"].iter().any(|start| symbol.starts_with_str(start));
    let parts = symbol.split_str(".").filter(|part| !part.iter().all(u8::is_ascii_digit));
    bstr::join(".", parts).into_iter().filter(|byte| !(is_numbered && byte.is_ascii_digit())).collect()
}

/// Reads one of the [`SYMBOL_LISTS`].
pub fn listed_versions(list: &[u8]) -> Versions {
    let row = |line: &[u8]| {
        let mut fields = line.split_str("\t");
        fields.next().zip(fields.next()).map(|(version, name)| (name.into(), version.into()))
    };
    list.lines().filter_map(row).collect()
}

/// Reads the versions that genksyms has put into an object's `.cmd` file. Linux does so since 5.19.
pub fn noted_versions(note: &[u8]) -> Versions {
    let rows = note.lines().filter_map(|line| line.strip_prefix(b"#SYMVER ")?.split_once_str(" "));
    rows.map(|(name, version)| (name.into(), version.into())).collect()
}

/// What it takes for a changed source file to count as compiled.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Language {
    /// A compiler or its preprocessor must read the file. Many scripts read such files too, and test nothing.
    OfCompiler,
    /// The file has a generator of its own, so any reader counts.
    Other,
}

/// Returns `None` for a file that is not compiled in any build, such as a document or a Makefile.
pub fn language_of(path: &[u8]) -> Option<Language> {
    match path.rsplit_once_str(".")?.1 {
        b"c" | b"h" | b"S" | b"s" | b"cc" | b"cpp" | b"rs" | b"inc" => Some(Language::OfCompiler),
        b"dts" | b"dtsi" | b"dtso" | b"l" | b"y" | b"asn1" | b"lds" | b"tbl" | b"uc" | b"c_shipped"
        | b"h_shipped" => Some(Language::Other),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn serial_numbers_are_dropped_and_other_digits_stay() {
        let names = ["crc32", "__key.12", "f.constprop.0", "__UNIQUE_ID_license431"];
        assert_eq!(
            names.map(|name| lasting_name(name.as_bytes())),
            ["crc32", "__key", "f.constprop", "__UNIQUE_ID_license"]
        );
    }

    #[test]
    fn images_modules_and_device_trees_are_the_binaries() {
        let all = [
            "vmlinux",
            "a.ko",
            "arch/x86/boot/bzImage",
            "drivers/of/a.dtb",
            ".config",
            "System.map",
            "include/config/kernel.release",
        ];
        assert_eq!(Vec::from_iter(all.into_iter().filter(|path| is_binary(path.as_bytes()))), all[..4]);
    }
}
