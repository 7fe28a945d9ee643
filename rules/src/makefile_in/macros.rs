//! The macros that give paths, which depend on the directory of their `Makefile.in` and so are expanded here.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;

use crate::Node;
use crate::makefile_in::fault::Fault;
use crate::makefile_in::parse::closing;
use crate::makefile_in::translation::Translation;
use crate::shell::script::is_name_byte;

/// The directory of `/src` that has the base tree's own copy of a shadowed file.
pub(super) const UNCOVERED: &str = ".base";

const MACROS: [&str; 8] = [
    "objdir",
    "objfile",
    "srcfile",
    "srcfile_base",
    "src_includelist",
    "obj_includelist",
    "c_to_o",
    "tmpfile",
];
const DEEPEST: usize = 32;

impl Translation<'_> {
    /// Expands kbuild 2.5's macros. make's own variables and functions are left to make, except `$(ARCH)`,
    /// `$(dir)` and `$(notdir)` in a macro's argument.
    pub(super) fn expand(&mut self, text: &[u8]) -> Result<Vec<u8>, Fault> {
        self.expand_at(text, 0)
    }

    /// Expands a list of file names as far as possible now, so that more of them can be checked before
    /// make runs.
    pub(super) fn expand_names(&mut self, text: &[u8]) -> Result<Vec<u8>, Fault> {
        self.expand_at(text, 1)
    }

    fn expand_at(&mut self, text: &[u8], depth: usize) -> Result<Vec<u8>, Fault> {
        let (mut expanded, mut rest) = (Vec::new(), text);
        while let Some((before, after)) = rest.split_once_str("$") {
            expanded.extend(before);
            let name = after.strip_prefix(b"(").map_or(&[][..], |inner| {
                &inner[..inner.iter().take_while(|&&byte| is_name_byte(byte)).count()]
            });
            let name = name.to_str().unwrap_or_default();
            let is_whole = after.get(1 + name.len()).is_none_or(|byte| b") \t".contains(byte));
            self.note_list(name);
            if !is_whole
                || !(MACROS.contains(&name) || depth > 0 && ["ARCH", "dir", "notdir"].contains(&name))
            {
                // In `$$`, the second dollar sign does not begin a macro.
                let kept = usize::from(after.starts_with(b"$"));
                expanded.extend([b"$", &after[..kept]].concat());
                rest = &after[kept..];
                continue;
            }
            let end = closing(after, false).filter(|_| depth < DEEPEST).ok_or_else(|| {
                Fault::new(
                    self.place.line,
                    format_args!("$({name} is not closed on its line, or lies too deep"),
                    "add the ) that is missing",
                )
            })?;
            let argument = self.expand_at(after[1 + name.len()..end].trim_ascii(), depth + 1)?;
            expanded.extend(self.apply(name, &argument));
            rest = &after[end + 1..];
        }
        Ok([&expanded, rest].concat())
    }

    fn note_list(&mut self, name: &str) {
        let label = name
            .strip_prefix("__pp_")
            .and_then(|rest| rest.strip_suffix("_objects").or(rest.strip_suffix("_modules")));
        self.listed.extend(label.map(|label| (label.into(), self.place)));
    }

    fn apply(&mut self, name: &str, argument: &[u8]) -> Vec<u8> {
        let directory = if argument.is_empty() { b"." } else { argument };
        let each = |word: fn(&[u8]) -> &[u8]| bstr::join(" ", argument.fields().map(word));
        match name {
            "ARCH" => self.arch.to_vec(),
            "dir" | "notdir" if argument.contains(&b'$') => {
                [b"$(", name.as_bytes(), b" ", argument, b")"].concat()
            }
            "dir" => each(|word| word.rfind_byte(b'/').map_or(b"./", |at| &word[..=at])),
            "notdir" => each(|word| word.rsplit_str("/").next().unwrap_or_default()),
            "objdir" => self.path(b"."),
            "objfile" => {
                let may_need_rule = |name: &&[u8]| {
                    [".o", ".a", ".s", ".i"].iter().any(|suffix| name.ends_with(suffix.as_bytes()))
                };
                let paths: Vec<_> =
                    literal(argument).filter(may_need_rule).map(|name| self.path(name)).collect();
                self.mentioned.extend(paths.into_iter().filter(|path| !path.contains(&b'%')));
                self.paths("", argument)
            }
            "srcfile_base" if !argument.contains(&b'$') => {
                bstr::join(" ", Vec::from_iter(argument.fields().map(|name| self.in_base(name))))
            }
            "srcfile" | "srcfile_base" => self.paths("/src/", argument),
            "src_includelist" => self.paths("-I/src/", directory),
            "obj_includelist" => self.paths("-I", directory),
            "tmpfile" => {
                let file = [&self.here[..], b".tmp_file_$(notdir $@)", argument].concat();
                self.temporaries.insert(file.clone());
                file
            }
            _ => {
                let sources = self.tree.children(Path::new(OsStr::from_bytes(&self.here)));
                let stems =
                    sources.keys().filter_map(|path| path.file_name()?.as_bytes().strip_suffix(b".c"));
                bstr::join(
                    " ",
                    stems.filter(|stem| !stem.starts_with(b".")).map(|stem| [stem, b".o"].concat()),
                )
            }
        }
    }

    /// Returns the path, from the top of the tree, of a name that has no variables.
    pub(super) fn path(&self, name: &[u8]) -> Vec<u8> {
        let mut parts = Vec::new();
        for part in [if name.starts_with(b"/") { &[][..] } else { &self.here }, name]
            .iter()
            .flat_map(|text| text.split_str("/"))
        {
            match part {
                b"" | b"." => {}
                b".." => drop(parts.pop()),
                _ => parts.push(part),
            }
        }
        if parts.is_empty() { b".".into() } else { bstr::join("/", parts) }
    }

    /// Each of `names` as a path after `prefix`. With a variable among them, make works that out.
    pub(super) fn paths(&self, prefix: &str, names: &[u8]) -> Vec<u8> {
        if names.contains(&b'$') {
            // `strip` takes its argument whole, whatever commas it has.
            return [
                b"$(addprefix ",
                prefix.as_bytes(),
                b",$(call kbh.in,",
                &self.here,
                b",$(strip ",
                names,
                b")))",
            ]
            .concat();
        }
        bstr::join(" ", names.fields().map(|name| [prefix.as_bytes(), &self.path(name)].concat()))
    }

    fn in_base(&mut self, name: &[u8]) -> Vec<u8> {
        let path = PathBuf::from(OsStr::from_bytes(&self.path(name)));
        let own = self.tree.base_node(&path);
        let is_shadowed = matches!(own, Some(Node::Copy(_))) && own != self.tree.node(&path);
        self.uncovered.extend(is_shadowed.then(|| path.clone()));
        Path::new("/src")
            .join(if is_shadowed { UNCOVERED } else { "" })
            .join(path)
            .into_os_string()
            .into_encoded_bytes()
    }
}

/// Lists the words of `text`. If it has variables that make has yet to expand, the list is empty.
pub(super) fn literal(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.fields().filter(move |_| !text.contains(&b'$'))
}
