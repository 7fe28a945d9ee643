//! Kconfig files: merging fragments, and checking that what they ask for took effect.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};

use bstr::{BString, ByteSlice};

use crate::input::text::plain_text;
use crate::input::{compressed, limits};
use crate::kernel::goals;
use crate::{Merged, Problem};

/// The target that completes a configuration without asking.
pub const COMPLETE: &str = "olddefconfig";

/// A fragment, or a whole `.config`.
pub struct Fragment {
    path: PathBuf,
    text: Vec<u8>,
}

impl Fragment {
    pub fn read(path: &Path) -> Result<Self, Problem> {
        let mut text = Vec::new();
        let given = plain_text(path, compressed::read(path, limits::TEXT)?)?;
        for (index, line) in given.replace("\r\n", "\n").split(|b| b"\r\n".contains(b)).enumerate() {
            let line = &as_kconfig_writes(line.trim().as_bytes())[..];
            if !(line.is_empty() || line.starts_with(b"#") || setting(line).is_some()) {
                return Err(Problem::new(
                    format_args!("{}:{} is not a config setting", path.display(), index + 1),
                    format_args!("it reads: {}", line[..line.len().min(100)].as_bstr()),
                    "write CONFIG_NAME=value, or \"# CONFIG_NAME is not set\"",
                ));
            }
            text.extend_from_slice(line);
            text.push(b'\n');
        }
        // Splitting makes an empty line of what follows the last newline.
        if text.ends_with(b"\n\n") {
            text.pop();
        }
        Ok(Self { path: path.to_owned(), text })
    }

    pub fn text(&self) -> &[u8] {
        &self.text
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Kconfig wrote it, so it is a whole configuration and replaces what came before.
    pub fn is_whole(&self) -> bool {
        self.text.lines().take(3).any(|line| line.starts_with(b"# Automatically generated file"))
    }

    /// `config` with this fragment's settings in place of its own.
    pub fn merged_onto(&self, config: &[u8]) -> Vec<u8> {
        let own = settings(&self.text);
        let stays =
            |line: &&[u8]| !self.is_whole() && setting(line).is_none_or(|(name, _)| !own.contains_key(name));
        config
            .lines()
            .filter(stays)
            .flat_map(|line| [line, b"\n"])
            .chain([&self.text[..]])
            .flatten()
            .copied()
            .collect()
    }
}

/// Takes a comment off the end of a setting, and gives it plain spaces. Kconfig would take `is not set` with a
/// no-break space, as a web page has it, for a comment.
fn as_kconfig_writes(line: &[u8]) -> Vec<u8> {
    let is_space = |c: char| c.is_whitespace() || c == '\u{200b}';
    let words: Vec<_> = line.fields_with(is_space).collect();
    let is_comment = |rest: &[u8]| matches!(rest.trim_start_with(is_space), [] | [b'#', ..]);
    if let [b"#", name, b"is", b"not", b"set", rest @ ..] = &words[..] {
        let plain = [b"# ", *name, b" is not set"].concat();
        let is_setting =
            setting(&plain).is_some() && rest.first().is_none_or(|word| word[0] == b'#' || word[0] == b'(');
        return if is_setting { plain } else { line.to_vec() };
    }
    let Some((name, value)) = line.split_once_str("=").filter(|_| setting(line).is_some()) else {
        return line.to_vec();
    };
    let value = value.trim_start_with(is_space);
    let end = match value {
        [b'"', ..] => {
            (1..value.len()).find(|&at| value[at] == b'"' && value[at - 1] != b'\\').map(|at| at + 1)
        }
        _ => value.char_indices().find(|&(.., c)| is_space(c) || c == '#').map(|(at, ..)| at),
    };
    [name, b"=", end.filter(|&end| is_comment(&value[end..])).map_or(value, |end| &value[..end])].concat()
}

/// Says whether Kconfig sets a symbol by looking at the toolchain, whatever a configuration asks for.
fn describes_toolchain(name: &[u8]) -> bool {
    let name = name.strip_prefix(b"CONFIG_").unwrap_or(name);
    let (tool, rest) = name.split_once_str("_").unwrap_or_default();
    let tools =
        ["AS", "BINDGEN", "CC", "CLANG", "GCC", "LD", "LLD", "PAHOLE", "RUST", "RUSTC", "TOOLCHAIN", "TOOLS"];
    let facts =
        ["VERSION", "LLVM_VERSION", "HAS_", "HAVE_", "IS_", "CAN_", "NO_", "SUPPORT", "ASM_", "IMPLICIT_"];
    tools.iter().any(|known| known.as_bytes() == tool)
        && (tool == b"AS" || facts.iter().any(|fact| rest.starts_with_str(fact)))
}

/// One warning for each symbol whose last request, among `fragments`, is not met by `config`.
pub fn unmet_requests(fragments: &[&Fragment], config: &[u8]) -> Vec<String> {
    let mut requests = BTreeMap::new();
    for fragment in fragments {
        if fragment.is_whole() {
            requests.clear();
        }
        requests.extend(settings(&fragment.text).into_iter().map(|(name, value)| (name, (value, fragment))));
    }
    let actual = settings(config);
    let unmet = requests.into_iter().filter_map(|(name, (wanted, fragment))| {
        let found = actual.get(name).copied();
        let outcome = match found {
            _ if found.unwrap_or(b"n") == wanted => return None,
            _ if fragment.is_whole() && describes_toolchain(name) => return None,
            None => "it is unknown here, or its dependencies are not met".to_owned(),
            Some(value) => format!("Kconfig made it {}", value.as_bstr()),
        };
        let request = BString::from([name, b"=", wanted].concat());
        Some(format!("{request} from {} did not take effect: {outcome}", fragment.path.display()))
    });
    unmet.collect()
}

/// Whether the tree can be asked for [`COMPLETE`].
pub fn has_kconfig(tree: &Merged) -> bool {
    let makefile = tree.read(Path::new("Makefile")).ok().flatten().unwrap_or_default().0;
    makefile.contains_str("%config") || makefile.contains_str(COMPLETE)
}

/// Whether `name` is one of make's targets that write a configuration.
pub fn is_target(tree: &Merged, name: &Path) -> bool {
    let in_tree = || {
        let mut directories = tree.base_children(Path::new("arch")).into_iter().chain(["kernel".into()]);
        directories.any(|directory| tree.exists(directory.join("configs").join(name)))
    };
    let text = name.as_os_str().as_encoded_bytes();
    let may_be_users_file = text.contains(&b'/') || text.ends_with(b".config");
    goals::is_named_as_config(text) && name.is_relative() && (!may_be_users_file || in_tree())
}

/// The files of an object tree that each hold the whole configuration.
pub const FILES: [&str; 3] = [".config", "include/config/auto.conf", crate::compiler::symbols::HEADER];

/// The value of each symbol that `config` sets to other than `n`.
pub fn values(config: &[u8]) -> BTreeMap<String, String> {
    let set = settings(config).into_iter().filter(|(_, value)| value != b"n");
    set.map(|(name, value)| (name.as_bstr().to_string(), value.as_bstr().to_string())).collect()
}

/// Each symbol that differs, with its value in `old` and in `new`.
pub fn changes(old: &[u8], new: &[u8]) -> Vec<(String, String, String)> {
    let (old, new) = (values(old), values(new));
    let names: std::collections::BTreeSet<_> = old.keys().chain(new.keys()).collect();
    let value = |values: &BTreeMap<String, String>, name| values.get(name).map_or("n".into(), String::clone);
    let differing = names.into_iter().filter(|&name| old.get(name) != new.get(name));
    differing.map(|name| (name.clone(), value(&old, name), value(&new, name))).collect()
}

fn settings(text: &[u8]) -> HashMap<&[u8], &[u8]> {
    text.lines().filter_map(setting).collect()
}

pub(crate) fn setting(line: &[u8]) -> Option<(&[u8], &[u8])> {
    let (name, value) = match line.strip_prefix(b"# ") {
        Some(comment) => (comment.strip_suffix(b" is not set")?, &b"n"[..]),
        None => line.split_once_str("=")?,
    };
    let symbol = name.strip_prefix(b"CONFIG_")?;
    symbol.iter().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(byte)).then_some((name, value))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fragment(text: &[u8]) -> Result<Fragment, Problem> {
        let dir = tempfile::tempdir().unwrap();
        std::fs::write(dir.path().join("my.config"), text).unwrap();
        Fragment::read(&dir.path().join("my.config"))
    }

    #[test]
    fn a_fragment_replaces_settings_however_it_was_saved() {
        let clean = b"CONFIG_A=y\n# CONFIG_B is not set\n";
        for text in [&clean[..], b"\xef\xbb\xbfCONFIG_A=y \r\n\t# CONFIG_B is not set"] {
            let merged =
                fragment(text).unwrap().merged_onto(b"# CONFIG_A is not set\nCONFIG_AB=1\nCONFIG_B=m\n");
            assert_eq!(merged.as_bstr(), "CONFIG_AB=1\nCONFIG_A=y\n# CONFIG_B is not set\n");
        }
    }

    #[test]
    fn comments_and_odd_spaces_are_no_part_of_a_setting() {
        let text = "CONFIG_A=y # why\nCONFIG_B=\"x # \\\" y\"\t# why\n#\u{a0}CONFIG_C\u{a0}is not  set # why\n\
                    CONFIG_D=\u{a0}0x1#why\n# CONFIG_E is not set by this file\n";
        assert_eq!(
            fragment(text.as_bytes()).unwrap().merged_onto(b"CONFIG_C=y\nCONFIG_E=y\n").as_bstr(),
            "CONFIG_E=y\nCONFIG_A=y\nCONFIG_B=\"x # \\\" y\"\n# CONFIG_C is not set\nCONFIG_D=0x1\n\
             # CONFIG_E is not set by this file\n"
        );
    }

    #[test]
    fn a_whole_configuration_asks_nothing_of_the_toolchain() {
        let settings = "CONFIG_CC_VERSION_TEXT=\"gcc 9\"\nCONFIG_GCC_VERSION=9\nCONFIG_CC_HAS_X=y\nCONFIG_GCC_PLUGINS=y\n";
        let whole = fragment(format!("#\n# Automatically generated file\n{settings}").as_bytes()).unwrap();
        let warnings = unmet_requests(&[&whole], b"CONFIG_GCC_VERSION=12\n");
        assert!(matches!(&warnings[..], [only] if only.starts_with("CONFIG_GCC_PLUGINS=y")), "{warnings:?}");
    }

    #[test]
    fn bad_text_names_its_line_or_its_encoding() {
        assert!(
            fragment(b"CONFIG_A=y\nA=y\n")
                .err()
                .unwrap()
                .what
                .ends_with("my.config:2 is not a config setting")
        );
        assert!(fragment(b"\xff\xfeC\0O\0").err().unwrap().why.contains("UTF-16"));
    }

    #[test]
    fn only_the_last_request_for_a_symbol_is_checked() {
        let first = fragment(b"CONFIG_A=y\nCONFIG_B=y\n# CONFIG_C is not set\n").unwrap();
        let second = fragment(b"CONFIG_A=m\nCONFIG_D=n\n").unwrap();
        let warnings = unmet_requests(&[&first, &second], b"CONFIG_A=m\nCONFIG_D=y\n");
        assert_eq!(warnings.len(), 2, "{warnings:?}");
        assert!(warnings[0].starts_with("CONFIG_B=y from") && warnings[1].ends_with("Kconfig made it y"));
    }
}
