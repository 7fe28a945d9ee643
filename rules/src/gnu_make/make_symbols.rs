//! Which `CONFIG_` symbols a run of make can depend on.
//!
//! make learns a symbol only by expanding its name, and that name must come from some text that it was given: a
//! Makefile, its command line and variables, or the answer of a probe. As for the preprocessor, every doubt is
//! resolved towards more symbols.

use std::collections::BTreeSet;

use bstr::ByteSlice;

use crate::compiler::symbols::{ANY, Names, PREFIX};
use crate::shell::script::is_name_byte;

/// The Makefile that assigns every symbol, in the object tree.
pub const FILE: &str = "include/config/auto.conf";

/// With one of these, a Makefile can get at variables that it does not name.
const SWEEPING_WORDS: [&str; 2] = [".VARIABLES", ".EXPORT_ALL_VARIABLES"];

/// Returns the symbols that make can come to use through `text`.
pub fn named_by(text: &[u8]) -> Names {
    let mut names = Names::new();
    for line in text.replace("\\\n", " ").lines() {
        // Within a `define`, make expands even a line that looks like a comment.
        let is_comment = line.starts_with(b"#");
        let is_inert = is_comment && !line.contains(&b'$');
        if !is_inert && takes_all(line) {
            names.insert([ANY].into());
        }
        for start in line.find_iter("CONFIG").filter(|_| !is_inert) {
            let (before, rest) = line.split_at(start);
            let (word, after) = rest.split_at(rest.iter().take_while(|&&byte| is_name_byte(byte)).count());
            let is_expanded = before.ends_with(b"$(") || before.ends_with(b"${");
            let is_tested = matches!(before.fields().last(), Some(b"ifdef" | b"ifndef"));
            let is_whole = is_expanded && matches!(after.first(), Some(b')' | b'}' | b':'))
                || is_tested && after.first().is_none_or(u8::is_ascii_whitespace);
            let is_own_word = !before.last().is_some_and(|&byte| is_name_byte(byte));
            match word.strip_prefix(PREFIX) {
                _ if is_comment && !is_expanded => {}
                Some(name) if is_whole => drop(names.insert(name.into())),
                // Anything may be appended to a name that is handed around as text.
                Some(name) => drop(names.insert([name, &[ANY]].concat().into())),
                None if word == b"CONFIG" && is_own_word && !is_whole => drop(names.insert([ANY].into())),
                None => {}
            }
        }
    }
    names
}

/// Says whether a line exports or walks all variables, or may read [`FILE`] as data.
fn takes_all(line: &[u8]) -> bool {
    let code = line.split_str("#").next().unwrap_or_default();
    let is_include = matches!(code.fields().next(), Some(b"include" | b"-include" | b"sinclude"));
    code.trim_ascii() == b"export"
        || SWEEPING_WORDS.iter().any(|word| line.contains_str(word))
        || line.contains_str("auto.conf") && !is_include
}

/// The symbols whose values may differ between two versions of [`FILE`].
pub struct Differences(Option<BTreeSet<Vec<u8>>>);

impl Differences {
    pub fn between(old: &[u8], new: &[u8]) -> Self {
        let differing = || {
            let [old, new] = [assignments(old)?, assignments(new)?];
            // A value with a `$` in it may refer to any other symbol.
            let referring = new.iter().filter(|(_, value)| value.contains(&b'$'));
            Some(old.symmetric_difference(&new).chain(referring).map(|(name, _)| name.to_vec()).collect())
        };
        Self(differing())
    }

    /// Says whether one of the results of [`named_by`] stands for a symbol that differs.
    pub fn affect(&self, name: &[u8]) -> bool {
        self.0.as_ref().is_none_or(|differing| match name.strip_suffix(&[ANY]) {
            Some(prefix) => {
                differing.range(prefix.to_vec()..).next().is_some_and(|next| next.starts_with(prefix))
            }
            None => differing.contains(name),
        })
    }
}

/// Returns each symbol with its value, or `None` if the file does more than give each one a value once.
fn assignments(text: &[u8]) -> Option<BTreeSet<(&[u8], &[u8])>> {
    let (mut all, mut names) = (BTreeSet::new(), BTreeSet::new());
    for line in text.lines() {
        if line.ends_with(b"\\") {
            return None;
        }
        if !line.is_empty() && !line.starts_with(b"#") {
            let (name, value) = line.strip_prefix(PREFIX)?.split_once_str("=")?;
            if !name.iter().all(|&byte| is_name_byte(byte)) || !names.insert(name) {
                return None;
            }
            all.insert((name, value));
        }
    }
    Some(all)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_prefixes() {
        for (text, expected) in [
            ("obj-$(CONFIG_A) += a.o\nifdef CONFIG_B\nx := ${CONFIG_C} $(CONFIG_D:m=y)", "A B C D"),
            ("x = $(CONFIG_NET_$(name))\nifdef CONFIG_Y$(z)", "NET_* Y*"),
            ("$(foreach s,CONFIG_A,$($(s)_B)) $(filter CONFIG_X%,$(list))", "A* X*"),
            ("# CONFIG_ options are in auto.conf\n# but $(CONFIG_A) may count, unlike CONFIG_B", "A"),
            ("-include include/config/auto.conf\n$(KCONFIG_CONFIG) $(PKG_CONFIG) $(CONFIG)", "CONFIG*"),
            ("export A B", ""),
        ] {
            assert_eq!(bstr::join(" ", named_by(text.as_bytes())).as_bstr(), expected, "{text}");
        }
        for text in [
            "$(CONFIG_$(x))",
            "$(addprefix CONFIG,_A)",
            "export # all",
            "$(.VARIABLES)",
            "$(file <auto.conf)",
        ] {
            assert!(named_by(text.as_bytes()).contains(b"*".as_bstr()), "{text}");
        }
    }

    #[test]
    fn only_what_differs_affects_a_name() {
        let old = b"# v1\nCONFIG_A=y\nCONFIG_B_C=m\nCONFIG_D=y\nCONFIG_E=$(CONFIG_D)\n";
        let new = b"# v2\nCONFIG_B_C=y\nCONFIG_A=y\nCONFIG_E=$(CONFIG_D)\nCONFIG_F=y\n";
        let differences = Differences::between(old, new);
        let names = ["A", "A*", "B", "B*", "B_C", "D", "E", "F", "G", "*"];
        let affected = names.into_iter().filter(|name| differences.affect(name.as_bytes()));
        assert_eq!(Vec::from_iter(affected), ["B*", "B_C", "D", "E", "F", "*"]);
        for odd in ["CFLAGS += -g\n", "CONFIG_A+=y\n", "# one \\\nCONFIG_A=y\n", "CONFIG_A=y\nCONFIG_A=n\n"] {
            assert!(Differences::between(odd.as_bytes(), b"CONFIG_A=y\n").affect(b"G"), "{odd}");
        }
    }
}
