//! kbuild 2.5's `Makefile.in` language, translated into one global makefile that make plans like any other.
//!
//! Conditions are left to make, since plain make lines may stand around any command. So most commands
//! become a call to a function of `before.mk` that takes a note, and `between.mk` and `after.mk` make
//! rules of the notes. Each line remembers where it came from, for make's messages.

mod commands;
mod fault;
mod macros;
mod parse;
mod refusal;
mod translation;
mod vocabulary;

use std::collections::{BTreeSet, VecDeque};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;

use crate::kernel::kbuild;
use crate::{Merged, Node, Problem};
use fault::Fault;
use parse::{Item, Statement};
use translation::{Place, Translation};

const FILE: &str = "Makefile.in";
const GLOBAL: &str = "Makefile";

impl Merged {
    /// If the tree has a `Makefile.in` in place of a `Makefile`, gives it the global makefile for `arch`,
    /// or without one, for this machine.
    pub fn translate(&mut self, arch: Option<&[u8]>) -> Result<(), Problem> {
        if kbuild::has_makefile(self) || !self.exists(FILE) {
            return Ok(());
        }
        let mut translation = Translation::new(self, arch);
        translation.run()?;
        let Translation { files, lines, uncovered, warnings, .. } = translation;
        for path in uncovered {
            let below = self.base.tree.behind_links(&path).unwrap_or(Node::Hidden);
            self.put(&Path::new(macros::UNCOVERED).join(&path), below);
        }
        let content = lines.iter().flat_map(|(line, _)| [line, &b"\n"[..]]).flatten().copied().collect();
        self.generate(
            Path::new(GLOBAL),
            content,
            files,
            lines.iter().map(|(_, place)| (place.file, place.line)).collect(),
        );
        self.warnings.extend(warnings);
        Ok(())
    }
}

/// The first of this machine's names that the tree has a directory for.
fn own_arch(tree: &Merged) -> &'static str {
    let names = match std::env::consts::ARCH {
        "x86_64" => vec!["x86_64", "x86", "i386"],
        "aarch64" => vec!["arm64", "aarch64"],
        other => vec![other],
    };
    let is_known =
        |name: &&str| tree.exists(format!("arch/{name}")) || tree.exists(format!("include/asm-{name}"));
    names.iter().copied().find(is_known).unwrap_or(names[0])
}

/// Says whether both make and the shell take a name as it stands, without quoting.
fn is_plain(name: &[u8]) -> bool {
    name.iter().all(|byte| byte.is_ascii_alphanumeric() || !byte.is_ascii() || b"/._-+@".contains(byte))
}

impl<'t> Translation<'t> {
    fn new(tree: &'t Merged, arch: Option<&[u8]>) -> Self {
        Self {
            tree,
            arch: arch.filter(|arch| !arch.is_empty()).unwrap_or_else(|| own_arch(tree).as_bytes()).into(),
            files: vec![FILE.into()],
            here: Vec::new(),
            place: Place { file: 0, line: 1 },
            lines: Vec::new(),
            commands: Vec::new(),
            mentioned: BTreeSet::new(),
            listed: Vec::new(),
            labels: BTreeSet::from([b"vmlinux".into()]),
            uncovered: BTreeSet::new(),
            temporaries: BTreeSet::new(),
            has_setup: false,
            warnings: Vec::new(),
        }
    }

    fn run(&mut self) -> Result<(), Problem> {
        let arch = self.arch_directory()?;
        self.emit(&[include_bytes!("before.mk")]);
        self.read(&arch.join("Makefile.defs.noconfig"))?;
        self.emit(&[b"include $(wildcard .config)\nCONFIG_Y := y\nCONFIG_M := $(if $(filter y,$(CONFIG_MODULES)),m,y)"]);
        self.read(&arch.join("Makefile.defs.config"))?;
        // Breadth first, since the first directory to name a base target is its root.
        let mut queue = VecDeque::from([PathBuf::new()]);
        while let Some(directory) = queue.pop_front() {
            self.read(&directory.join(FILE))?;
            let is_other_arch = |path: &PathBuf| directory == Path::new("arch") && *path != arch;
            queue
                .extend(self.tree.directories_in(&directory).into_iter().filter(|path| !is_other_arch(path)));
        }
        if let Some((label, place)) = self.listed.iter().find(|(label, _)| !self.labels.contains(label)) {
            let why = format_args!("there is no base target {}", label.as_bstr());
            return Err(self.problem(
                place.file,
                Fault::new(place.line, why, "check the label, or add its base_target()"),
            ));
        }
        let top = Place { file: 0, line: 1 };
        self.place = top;
        let (mentioned, listed) = (
            bstr::join(" ", &self.mentioned),
            BTreeSet::from_iter(self.listed.iter().map(|(label, _)| label)),
        );
        let listed = bstr::join(" ", listed);
        self.emit(&[
            b"kbh.this :=\nkbh.mentioned := ",
            &mentioned,
            b"\nkbh.listed := ",
            &listed,
            b"\n",
            include_bytes!("between.mk"),
        ]);
        self.lines.extend(self.calls("finish"));
        self.emit(&[include_bytes!("after.mk")]);
        // Of the commands on a cycle, the one that is read last has closed it.
        self.lines.extend(self.calls("check").into_iter().rev());
        // It ends the condition that `before.mk` begins.
        self.emit(&[b"endif"]);
        let facts = [
            [b"ARCH := ", &self.arch[..]].concat(),
            format!("kbh.has_setup := {}", if self.has_setup { "yes" } else { "" }).into(),
        ];
        self.lines.splice(0..0, facts.map(|line| (line, top)));
        Ok(())
    }

    /// Writes a call of `function` for each command, on a line that make's messages will put down to that
    /// command.
    fn calls(&self, function: &str) -> Vec<(Vec<u8>, Place)> {
        let call = |(number, &place)| (format!("$(call kbh.{function},{number})").into_bytes(), place);
        self.commands.iter().enumerate().map(call).collect()
    }

    fn arch_directory(&self) -> Result<PathBuf, Problem> {
        let (directory, known) =
            (Path::new("arch").join(self.arch.to_path_lossy()), self.tree.directories_in(Path::new("arch")));
        if is_plain(&self.arch) && (known.is_empty() || known.contains(&directory)) {
            return Ok(directory);
        }
        let names: Vec<_> = known.iter().filter_map(|path| path.file_name()?.to_str()).collect();
        Err(Problem::new(
            format_args!("the tree has no architecture {}", self.arch),
            format_args!("arch/ holds: {}", names.join(" ")),
            "choose one with ARCH=",
        ))
    }

    /// Translates one file, if it is there.
    fn read(&mut self, path: &Path) -> Result<(), Problem> {
        let Some((bytes, _)) = self.tree.read(path)? else { return Ok(()) };
        let (host, directory) = (self.tree.real_path(path), path.parent().unwrap_or(path));
        // An extension has a byte-order mark and line ends of its own.
        let text = crate::input::text::plain_text(&host, bytes)?
            .replace("\u{feff}", "")
            .replace("\r\n", "\n")
            .replace("\r", "\n");
        if parse::is_autoconf(&text) {
            let what = format!(
                "{} is a template for autoconf, and not in the language of kbuild 2.5",
                host.display()
            );
            if path == Path::new(FILE) {
                return Err(Problem::new(
                    what,
                    "it has @NAME@ for ./configure to fill in",
                    "kbh builds kernels; build this with ./configure and make",
                ));
            }
            self.warnings.push(what + "; it is left out");
            return Ok(());
        }
        self.place = Place { file: self.files.len(), line: 1 };
        self.files.push(path.into());
        if !is_plain(directory.as_os_str().as_bytes()) {
            return Err(self.problem(
                self.place.file,
                Fault::new(1, "make cannot spell the name of its directory", "rename that"),
            ));
        }
        self.here = directory.join("").into_os_string().into_encoded_bytes();
        // make reads the file itself too, which puts it among the plan's inputs under its own name.
        let here = self.here.clone();
        self.emit(&[
            b"$(if $(file </src/",
            path.as_os_str().as_bytes(),
            b"),)\nkbh.base := vmlinux\nkbh.here := ",
            &here,
        ]);
        let translated =
            parse::statements(&text).and_then(|all| all.iter().try_for_each(|one| self.statement(one)));
        translated.map_err(|fault| self.problem(self.place.file, fault))
    }

    fn statement(&mut self, statement: &Statement) -> Result<(), Fault> {
        self.place.line = statement.line;
        match &statement.item {
            Item::Command { name, arguments, is_chained } => {
                self.command(name, arguments, *is_chained, statement.is_conditional)
            }
            Item::Plain { text, made, ends_recipe } => {
                if let Some(targets) = made {
                    let targets = self.expand(targets)?;
                    self.emit(&[b"kbh.made += ", &targets]);
                }
                for line in text.split_str("\n") {
                    let line = self.expand(line)?;
                    self.emit(&[&line]);
                    self.place.line += 1;
                }
                if *ends_recipe {
                    self.place.line -= 1;
                    self.remove_temporaries();
                }
                Ok(())
            }
        }
    }

    fn problem(&self, file: usize, fault: Fault) -> Problem {
        fault.problem(self.tree, &self.files[file])
    }
}
