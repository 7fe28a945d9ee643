//! What each command becomes in the global makefile, and what can be checked of it before make runs.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use bstr::ByteSlice;

use crate::makefile_in::fault::Fault;
use crate::makefile_in::macros::literal;
use crate::makefile_in::parse::{groups, join_lines, joined};
use crate::makefile_in::translation::Translation;
use crate::makefile_in::vocabulary::{CONDITIONS, LISTS};
use crate::shell::script::is_name_byte;

fn is_symbol(word: &[u8]) -> bool {
    word.strip_prefix(b"!").unwrap_or(word).starts_with(b"CONFIG_")
}

impl Translation<'_> {
    pub(super) fn command(
        &mut self,
        name: &str,
        arguments: &[u8],
        is_chained: bool,
        is_conditional: bool,
    ) -> Result<(), Fault> {
        if let Some((_, test)) = CONDITIONS.iter().find(|(known, _)| *known == name) {
            let symbol = self.expand_names(&joined(arguments))?;
            if !symbol.starts_with(b"CONFIG_") || symbol.fields().count() != 1 {
                return Err(self.misuse(name, "CONFIG_NAME"));
            }
            self.emit(&[if is_chained { b"else " } else { b"" }, &test.as_bytes().replace("@", symbol)]);
            return Ok(());
        }
        self.emit(&[format!("kbh.this := {}", self.commands.len()).as_bytes()]);
        self.commands.push(self.place);
        match LISTS.iter().find(|(known, ..)| *known == name) {
            _ if is_chained => Err(Fault::new(
                self.place.line,
                format_args!("{name}() follows else on one line"),
                "give it a line of its own",
            )),
            Some((_, counts, usage)) => {
                let words = self.expand_names(&joined(arguments))?;
                let names: Vec<_> = literal(&words).filter(|word| !is_symbol(word)).collect();
                if !words.contains(&b'$') && !counts.contains(&names.len()) {
                    return Err(self.misuse(name, usage));
                }
                self.check(name, &names, is_conditional)?;
                let call = format!("\n$(call kbh.{name})");
                self.emit(&[b"kbh.words := ", &words.replace("#", "$(kbh.hash)"), call.as_bytes()]);
                self.has_setup |= name == "setup";
                Ok(())
            }
            None if name == "shipped" => self.shipped(arguments),
            None => self.user_command(arguments),
        }
    }

    fn misuse(&self, name: &str, usage: &str) -> Fault {
        Fault::new(
            self.place.line,
            format_args!("{name}() has the wrong arguments"),
            format_args!("write {name}({usage})"),
        )
    }

    /// Checks a command's names. make may never read a command that stands in a condition, so such a
    /// command is checked less.
    fn check(&mut self, command: &str, names: &[&[u8]], is_conditional: bool) -> Result<(), Fault> {
        let line = self.place.line;
        let refuse = |name: &[u8], why: &str, help: &str| {
            Err(Fault::new(line, format_args!("{} {why}", name.as_bstr()), help))
        };
        match (command, names) {
            ("select_elsewhere", _) if let Some(name) = names.iter().find(|name| !name.starts_with(b"/")) => {
                return refuse(
                    name,
                    "does not begin with a slash",
                    "spell it from the top of the tree, or use select()",
                );
            }
            ("objlink", [target, ..])
                if target.contains(&b'/') || !(target.ends_with(b".o") || target.ends_with(b".a")) =>
            {
                return refuse(
                    target,
                    "is no .o or .a of this directory",
                    "put the objlink() in the directory of its target",
                );
            }
            ("base_target", [label]) if label == b"host" || !label.iter().all(|&byte| is_name_byte(byte)) => {
                return refuse(
                    label,
                    "cannot be a label",
                    "use letters, digits and _, and not the reserved word host",
                );
            }
            ("base_target", [label]) => drop(self.labels.insert(label.to_vec())),
            ("link_subdirs", _) if !is_conditional => {
                let is_missing = |path: Vec<u8>| path != b"." && !self.tree.exists(OsStr::from_bytes(&path));
                if let Some(name) = names.iter().find(|name| is_missing(self.path(name))) {
                    return refuse(name, "is a directory of no tree", "check the name");
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn user_command(&mut self, arguments: &[u8]) -> Result<(), Fault> {
        let misuse = self.misuse("user_command", "TARGET (FILES) (COMMAND) (CONFIG DEPENDENCIES)");
        let Some((target, groups)) =
            groups(arguments, 3).filter(|(_, groups)| !groups[1].trim_ascii().is_empty())
        else {
            return Err(misuse);
        };
        let (target, files) = (self.expand_names(&target)?, self.expand_names(&joined(groups[0]))?);
        if literal(&target).count() > 1 {
            return Err(misuse);
        }
        // The dependencies are part of the recipe's text, and so of its key.
        let symbols = with_parentheses(&self.expand(&joined(groups[2]))?);
        let guard = if symbols.is_empty() {
            Vec::new()
        } else {
            [b": $(call kbh.quote,$(strip ", &symbols[..], b")); "].concat()
        };
        let (target, command) = (self.paths("", &target), self.recipe(groups[1])?);
        self.rule(&target, &files, &[&guard[..], &command].concat());
        Ok(())
    }

    fn recipe(&mut self, text: &[u8]) -> Result<Vec<u8>, Fault> {
        // The language spells a single quote this way. A bare one works too.
        self.expand(&join_lines(text.lines()).replace("'\"'", "'"))
    }

    fn rule(&mut self, target: &[u8], files: &[u8], command: &[u8]) {
        self.emit(&[
            b"kbh.words := ",
            target,
            b"\nkbh.made += $(kbh.words)\nkbh.files := ",
            files,
            b"\n$(foreach kbh.o,$(kbh.words),$(call kbh.need,$(kbh.o),$(kbh.files)))\n",
            target,
            b": ",
            files,
            b"\n\t$(call kbh.say,GEN    ) ",
            command,
        ]);
        self.remove_temporaries();
    }

    /// The source tree is never written, so `PREFIX_sum_shipped` leaves its files in the object tree.
    fn shipped(&mut self, arguments: &[u8]) -> Result<(), Fault> {
        let misuse = self.misuse("shipped", "PREFIX (GENERATED) (SOURCES) (COMMAND) (CONFIG_…)");
        let Some((prefix, groups)) = groups(arguments, 4) else { return Err(misuse) };
        let (generated, sources, symbols) = (joined(groups[0]), joined(groups[1]), joined(groups[3]));
        let names: Vec<_> =
            literal(&generated).map(|name| self.path(name).to_str_lossy().into_owned()).collect();
        let (Some((last, others)), Ok(prefix)) = (names.split_last(), prefix.to_str()) else {
            return Err(misuse);
        };
        let each =
            |pattern: &str| names.iter().map(|name| pattern.replace('@', name)).collect::<Vec<_>>().join(" ");
        let sources = self.expand_names(&sources)?;
        let (sources, sum) = (self.paths("/src/", &sources), self.path(format!("{prefix}_sum").as_bytes()));
        let (listed, sum) = (sources.to_str_lossy(), sum.to_str_lossy());
        let test = format!(
            "if [ \"$$($(call kbh.sum,{listed} {}))\" = \"$$(cut -c -32 /src/{sum} 2> /dev/null)\" ]; then {} true; else ( ",
            each("/src/@_shipped"),
            each("cp /src/@_shipped @ &&")
        );
        let command = self.recipe(groups[2])?;
        self.rule(last.as_bytes(), &sources, &[test.as_bytes(), &command, b" ); fi"].concat());
        let side_effects: String = others
            .iter()
            .map(|name| format!("kbh.words := /{name} /{last}\n$(call kbh.side_effect)\n"))
            .collect();
        let update = format!(
            ".PHONY: {prefix}_sum_shipped\n{prefix}_sum_shipped: {}\n\t@{} echo \"$$($(call kbh.sum,{listed} {}))  .tmp_{prefix}_files\" > {sum}\n\
             all_sum_shipped: $(if $(filter y m,$(foreach kbh.s,{},$($(kbh.s)))),{prefix}_sum_shipped)",
            each("@"),
            each("cp @ @_shipped &&"),
            each("@_shipped"),
            symbols.as_bstr(),
        );
        self.emit(&[side_effects.as_bytes(), update.as_bytes()]);
        Ok(())
    }
}

/// Among a command's dependencies, `$CONFIG_X` means `$(CONFIG_X)`.
fn with_parentheses(text: &[u8]) -> Vec<u8> {
    let mut pieces = text.split_str("$CONFIG_");
    let first = pieces.next().unwrap_or_default().to_vec();
    pieces.fold(first, |done, piece| {
        let (name, rest) = piece.split_at(piece.iter().take_while(|&&byte| is_name_byte(byte)).count());
        [&done[..], b"$(CONFIG_", name, b")", rest].concat()
    })
}
