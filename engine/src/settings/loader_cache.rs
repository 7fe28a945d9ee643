//! The view's `/etc/ld.so.cache`.
//!
//! Every program reads that file, and the host's lists every installed library, so one unrelated
//! package would change every key. The view's lists only what the loader could not find by itself,
//! and a few libraries that every system has, which saves most processes a search.

use bstr::ByteSlice;

use crate::model::path;

const MAGIC: &[u8] = b"glibc-ld.so.cache1.1";
const HEADER: usize = 48;
const ENTRY: usize = 24;
const C_LIBRARY: &[u8] = b"libc.so.6";
/// The flags of a library for this machine's own architecture. The cache may list those for x32 or i386 first.
const NATIVE: u32 = if cfg!(target_arch = "x86_64") { 0x0303 } else { 0x0a03 };
/// The libraries that make, the shell and the core utilities load, by their names up to the `.so`.
const UBIQUITOUS: [&str; 8] =
    ["libc", "libm", "libdl", "libpthread", "libselinux", "libpcre2-8", "libacl", "libattr"];

struct Library<'a> {
    flags: u32,
    name: &'a [u8],
    path: &'a [u8],
}

/// Makes the view's cache from the host's. Returns `None` if `host` is not in glibc's format.
pub(crate) fn trim(host: &[u8]) -> Option<Vec<u8>> {
    let cache = &host[host.find(MAGIC)?..];
    let mut libraries = parse(cache)?;
    let libc = libraries.iter().find(|library| library.name == C_LIBRARY && library.flags == NATIVE)?;
    let (flags, home) = (libc.flags, directory(libc.path));
    libraries.retain(|library| {
        let is_found_anyway = [home, b"/lib"].contains(&directory(library.path));
        let is_in_view = library.path.starts_with(b"/usr/") || library.path.starts_with(b"/lib");
        // fakeroot's library is only ever preloaded. It is left out so that machines with and without it
        // share keys.
        let is_needed = is_in_view && !is_found_anyway && !library.name.starts_with(b"libfakeroot");
        let stem = library.name.split_once_str(".so.").unwrap_or_default().0;
        library.flags == flags && (is_needed || UBIQUITOUS.iter().any(|name| name.as_bytes() == stem))
    });
    Some(encode(&libraries, cache.get(28..32)?))
}

fn encode(libraries: &[Library<'_>], byte_order: &[u8]) -> Vec<u8> {
    let (mut entries, mut strings) = (Vec::new(), Vec::new());
    for library in libraries {
        let [name, path] = [library.name, library.path].map(|text| {
            let offset = HEADER + ENTRY * libraries.len() + strings.len();
            strings.extend([text, b"\0"].concat());
            offset as u32
        });
        entries.extend([library.flags, name, path, 0, 0, 0].map(u32::to_ne_bytes).concat());
    }
    let sizes = [libraries.len() as u32, strings.len() as u32].map(u32::to_ne_bytes).concat();
    [MAGIC, &sizes, byte_order, &[0; 16], &entries, &strings].concat()
}

/// Lists the libraries in the loader's order, without the variants for particular processors.
fn parse(cache: &[u8]) -> Option<Vec<Library<'_>>> {
    let number = |at: usize| Some(u32::from_ne_bytes(*cache.get(at..)?.first_chunk()?));
    let string = |at| cache.get(number(at)? as usize..)?.split_str("\0").next();
    let mut libraries = Vec::new();
    for at in (0..number(MAGIC.len())? as usize).map(|index| HEADER + ENTRY * index) {
        if number(at + 16)? | number(at + 20)? == 0 {
            libraries.push(Library { flags: number(at)?, name: string(at + 4)?, path: string(at + 8)? });
        }
    }
    Some(libraries)
}

/// Returns a library's directory without a leading `/usr`, since the loader searches both `/lib` and
/// `/usr/lib`.
fn directory(library: &[u8]) -> &[u8] {
    let directory = path::split(library).unwrap_or_default().0;
    directory.strip_prefix(b"/usr").unwrap_or(directory)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_c_library_of_another_architecture_hides_no_library() {
        let host = [
            Library { flags: NATIVE, name: b"libown.so.1", path: b"/usr/local/lib/libown.so.1" },
            Library { flags: 0x0803, name: C_LIBRARY, path: b"/libx32/libc.so.6" },
            Library { flags: NATIVE, name: C_LIBRARY, path: b"/lib64/libc.so.6" },
        ];
        let trimmed = trim(&encode(&host, &[0; 4])).unwrap();
        let paths = Vec::from_iter(parse(&trimmed).unwrap().iter().map(|library| library.path));
        assert_eq!(paths, [host[0].path, host[2].path]);
    }

    #[test]
    fn keeps_the_c_library_and_drops_its_neighbours() {
        let trimmed = trim(&std::fs::read("/etc/ld.so.cache").unwrap()).unwrap();
        let names: Vec<_> = parse(&trimmed).unwrap().iter().map(|library| library.name).collect();
        assert!(names.contains(&C_LIBRARY) && !names.contains(&&b"libresolv.so.2"[..]));
        assert_eq!(trim(&trimmed).as_ref(), Some(&trimmed));
        assert_eq!(trim(&trimmed[..HEADER + 4]), None);
    }
}
