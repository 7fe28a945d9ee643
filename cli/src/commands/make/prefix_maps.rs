//! Rewrites options such as `-ffile-prefix-map=$PWD=`, with which people keep their directories out of the outputs.
//!
//! The compiler sees the trees at `/src` and `/obj`. An option that names them by their paths on the host would
//! have no effect there, and would give every new directory its own keys.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use kbh_engine::canonical;

use crate::args::make::split_at_equals;

/// Returns a variable's `value` with its prefix maps naming the trees as commands see them. `source` and `out` are canonical.
pub(super) fn for_sandbox(value: &[u8], source: &Path, out: &Path) -> Vec<u8> {
    let rewrite = |word: &[u8]| moved(word, source, out).unwrap_or_else(|| word.into());
    Vec::from_iter(value.split(|&byte| byte == b' ').map(rewrite)).join(&b' ')
}

/// Returns what replaces `word`, if that is a prefix map for a directory in or above one of the trees.
fn moved(word: &[u8], source: &Path, out: &Path) -> Option<Vec<u8>> {
    let (option, Some(map)) = split_at_equals(word) else { return None };
    let (old, Some(new)) = split_at_equals(map) else { return None };
    let is_map = option.starts_with(b"-f") && option.ends_with(b"-prefix-map");
    if !(is_map || option == b"--remap-path-prefix") || !old.starts_with(b"/") {
        return None;
    }
    let directory = canonical(Path::new(OsStr::from_bytes(old)));
    let slash: &[u8] = if old.ends_with(b"/") { b"/" } else { b"" };

    // An object tree within the sources owns what lies below it. A build in the source tree needs both maps.
    let is_only_out = out != source && out.starts_with(source) && directory.starts_with(out);
    let trees = [("/src", source), ("/obj", out)].into_iter().skip(is_only_out.into());
    let options = Vec::from_iter(trees.filter_map(|(seen, host)| {
        if let Ok(below) = host.strip_prefix(&directory).map(Path::as_os_str)
            && !below.is_empty()
        {
            let separator: &[u8] = if old.ends_with(b"/") { b"" } else { b"/" };
            return Some([option, b"=", seen.as_bytes(), b"=", new, separator, below.as_bytes()].concat());
        }
        let seen = PathBuf::from_iter(Path::new(seen).iter().chain(directory.strip_prefix(host).ok()?));
        Some([option, b"=", seen.as_os_str().as_bytes(), slash, b"=", new].concat())
    }));
    (!options.is_empty()).then(|| options.join(&b' '))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_map_follows_its_tree_into_the_sandbox() {
        let moved = |value: &str, out: &str| {
            String::from_utf8(for_sandbox(value.as_bytes(), "/k".as_ref(), out.as_ref())).unwrap()
        };
        assert_eq!(moved("-g  -ffile-prefix-map=/o/= -O1", "/o"), "-g  -ffile-prefix-map=/obj/= -O1");
        assert_eq!(moved("-fdebug-prefix-map=/k/fs=a=b", "/o"), "-fdebug-prefix-map=/src/fs=a=b");
        assert_eq!(moved("--remap-path-prefix=/k/o=.", "/k/o"), "--remap-path-prefix=/obj=.");
        assert_eq!(
            moved("-fmacro-prefix-map=/k=.", "/k"),
            "-fmacro-prefix-map=/src=. -fmacro-prefix-map=/obj=."
        );
        assert_eq!(
            moved("-ffile-prefix-map=/=top/", "/b/o"),
            "-ffile-prefix-map=/src=top/k -ffile-prefix-map=/obj=top/b/o"
        );
        assert_eq!(moved("-ffile-prefix-map=/b=top", "/b/o"), "-ffile-prefix-map=/obj=top/o");
        for other in
            ["-ffile-prefix-map=/other=", "-ffile-prefix-map=.=x", "-DA=/o=1", "-ffile-prefix-map=/o"]
        {
            assert_eq!(moved(other, "/o"), other);
        }
    }
}
