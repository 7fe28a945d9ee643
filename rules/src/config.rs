//! Kconfig files: merging fragments, and checking that what they ask for took effect.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};

use bstr::{BString, ByteSlice};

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
        for (index, line) in
            crate::read_text(path)?.replace("\r\n", "\n").split(|b| b"\r\n".contains(b)).enumerate()
        {
            let line = line.trim().as_bytes();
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

    /// Kconfig wrote it, so it is a whole configuration and replaces what came before.
    fn is_whole(&self) -> bool {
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
        let mut folders = tree.base_children(Path::new("arch")).into_iter().chain(["kernel".into()]);
        folders.any(|folder| tree.exists(folder.join("configs").join(name)))
    };
    let text = name.as_os_str().as_encoded_bytes();
    !text.contains(&b'/') && text.ends_with(b"config") && (!text.ends_with(b".config") || in_tree())
}

/// The files of an object tree that each hold the whole configuration.
pub const FILES: [&str; 3] = [".config", "include/config/auto.conf", crate::symbols::HEADER];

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

fn setting(line: &[u8]) -> Option<(&[u8], &[u8])> {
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
