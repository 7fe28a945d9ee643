//! Finds the words of a configuration, a variable or a Makefile that may be paths of files for the build to read.
//!
//! It errs towards too many. A word counts only if the host has such a file, and showing a file costs nothing
//! unless a command reads it.

use bstr::ByteSlice;

use crate::kernel::config;

/// A setting whose name ends in one of these may name a file by a relative path.
const FILE_SETTINGS: [&str; 10] =
    ["SOURCE", "DIR", "FILE", "KEY", "KEYS", "LIST", "ALLCONFIG", "LSMOD", "PROFILE", "SYMBOLS"];

/// Lists the possible paths in the value of the variable or symbol `name`.
pub fn in_setting<'a>(name: &[u8], value: &'a [u8]) -> Vec<&'a [u8]> {
    let takes_files = FILE_SETTINGS.iter().any(|ending| name.ends_with_str(ending));
    let words = value
        .fields_with(|c| c.is_whitespace() || c == '"')
        .filter(|word| takes_files && !word.starts_with(b"/"));
    words.chain(absolute_in(value)).collect()
}

/// Lists the possible paths in a `.config` or a fragment.
pub fn in_config(text: &[u8]) -> Vec<&[u8]> {
    let strings = text.lines().filter(|line| line.ends_with(b"\"")).filter_map(config::setting);
    strings.flat_map(|(name, value)| in_setting(name, value)).collect()
}

/// Lists the absolute paths in a line of options, such as `-I/opt/x -fprofile-use=/data/y`.
pub fn absolute_in(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.fields_with(|c| c.is_whitespace() || "\"'=,:;@".contains(c)).filter_map(|word| {
        let option =
            if word.starts_with(b"-") { word.iter().take_while(|&&byte| byte != b'/').count() } else { 0 };
        let is_option = word[..option].iter().all(|byte| byte.is_ascii_alphabetic() || *byte == b'-');
        Some(&word[option..]).filter(|path| is_option && path.len() > 1 && path.starts_with(b"/"))
    })
}

/// Lists the files that a list for `gen_init_cpio` takes into an initramfs.
pub fn in_initramfs_list(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.lines().filter_map(|line| line.trim_ascii_start().strip_prefix(b"file")?.fields().nth(1))
}

/// Says whether a variable names a program, or the start of programs' names. Those need their whole toolchain.
pub fn names_programs(name: &[u8]) -> bool {
    let name = name.strip_prefix(b"HOST").unwrap_or(name);
    ["CC", "CXX", "LD", "LLVM", "CROSS_COMPILE", "CROSS_COMPILE_COMPAT", "RUSTC", "PAHOLE"]
        .iter()
        .any(|known| name == known.as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn relative_words_count_only_in_settings_that_take_files() {
        let config = b"CONFIG_INITRAMFS_SOURCE=\"../root /srv/list\"\nCONFIG_DEFAULT_HOSTNAME=\"kernel\"\nCONFIG_A=y\n";
        assert_eq!(in_config(config), [&b"../root"[..], b"/srv/list"]);
        let flags = b"-O2 -I/opt/inc -fprofile-use=/data/a.afdo -Iinclude/x -isystem /sdk a/b";
        assert_eq!(in_setting(b"KCFLAGS", flags)[..2], [&b"/opt/inc"[..], b"/data/a.afdo"]);
        assert_eq!(in_setting(b"KCFLAGS", flags).last(), Some(&&b"/sdk"[..]));
    }
}
