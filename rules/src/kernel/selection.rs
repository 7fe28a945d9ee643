//! Reads from the Makefiles which symbols a source needs in order to be built. That only explains to the user why no action
//! has compiled it, and decides nothing.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;

use crate::Base;
use crate::shell::script::is_name_byte;

/// A line such as `obj-$(CONFIG_A) += a.o b/`.
struct List {
    /// What stands before the dash. For a list of a module's parts, that is the module's name.
    owner: PathBuf,
    /// The objects and directories, without their suffixes.
    members: Vec<PathBuf>,
    /// The symbols in the variable's name, and in the conditionals around the line.
    symbols: Vec<String>,
}

/// Lists the symbols that lead to `source`, from its own outwards to those of its directories.
pub fn symbols_for(base: &Base, source: &Path) -> Vec<String> {
    let (mut wanted, mut symbols) = (vec![source.with_extension("")], Vec::new());
    for directory in source.ancestors().skip(1) {
        let texts = ["Kbuild", "Makefile"].map(|name| base.text(&directory.join(name)).unwrap_or_default());
        let mut lists = Vec::from_iter(texts.iter().flat_map(|text| lists_in(text)));
        // An architecture's Makefile names its directories from the top of the tree.
        let has_any = |list: &List, wanted: &[PathBuf]| {
            list.members
                .iter()
                .any(|member| wanted.contains(&directory.join(member)) || wanted.contains(member))
        };
        while let Some(at) = lists.iter().position(|list| has_any(list, &wanted)) {
            let list = lists.remove(at);
            symbols.extend(list.symbols);
            wanted = vec![directory.join(list.owner)];
        }
        wanted.push(directory.to_owned());
    }
    let mut seen = std::collections::HashSet::new();
    symbols.retain(|symbol| seen.insert(symbol.clone()));
    symbols
}

fn lists_in(makefile: &[u8]) -> Vec<List> {
    let (mut lists, mut conditions) = (Vec::new(), Vec::<Vec<String>>::new());
    let path = |word: &[u8]| Path::new(OsStr::from_bytes(word)).with_extension("");
    for line in makefile.replace("\\\n", " ").lines() {
        let line = line.split_str("#").next().unwrap_or_default().trim_ascii();
        let word = line.split(|&byte| !is_name_byte(byte)).next().unwrap_or_default();
        let compares_with_nothing = line.replace(" ", "").ends_with(b",)");
        match word {
            b"ifdef" => conditions.push(symbols_in(line)),
            b"ifeq" | b"ifneq" if compares_with_nothing == (word == b"ifneq") => {
                conditions.push(symbols_in(line))
            }
            b"ifeq" | b"ifneq" | b"ifndef" => conditions.push(Vec::new()),
            b"else" => conditions.last_mut().into_iter().for_each(Vec::clear),
            b"endif" => drop(conditions.pop()),
            _ => {
                let Some((variable, value)) = line.split_once_str("=") else { continue };
                let Some((owner, _)) = variable.split_once_str("-$").or(variable.rsplit_once_str("-")) else {
                    continue;
                };
                let symbols = [symbols_in(variable), conditions.concat()].concat();
                let owner = OsStr::from_bytes(owner).into();
                lists.push(List { owner, members: value.fields().map(path).collect(), symbols });
            }
        }
    }
    lists
}

fn symbols_in(text: &[u8]) -> Vec<String> {
    let words = text.split(|&byte| !is_name_byte(byte)).filter(|word| word.starts_with(b"CONFIG_"));
    words.map(|word| word.to_str_lossy().into_owned()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Node;

    #[test]
    fn a_source_is_followed_through_its_module_and_its_directories() {
        let makefiles = [
            ("Kbuild", "obj-y += drivers/\n"),
            ("drivers/Makefile", "obj-$(CONFIG_USB) += usb/\nobj-$(CONFIG_PCI) += pci/\n"),
            (
                "drivers/usb/Makefile",
                "obj-$(CONFIG_HOST) += my-host.o # and a.o\nmy-host-y := core.o \\\n\thub/hub.o\n\
                 ifeq ($(CONFIG_PM),y)\nmy-host-$(CONFIG_DEBUG) += debug.o\nelse\nmy-host-objs += awake.o\nendif\n",
            ),
        ];
        let files = makefiles
            .map(|(path, text)| (path.into(), Node::Text { content: text.into(), executable: false }));
        let base = Base::in_place_of("/nonexistent".into(), "/nonexistent".into(), files);
        for (source, expected) in [
            ("drivers/usb/debug.c", "DEBUG PM HOST USB"),
            ("drivers/usb/awake.S", "HOST USB"),
            ("drivers/usb/hub/hub.c", "HOST USB"),
            ("drivers/usb/a.c", "USB"),
        ] {
            assert_eq!(
                symbols_for(&base, source.as_ref()).join(" ").replace("CONFIG_", ""),
                expected,
                "{source}"
            );
        }
    }
}
