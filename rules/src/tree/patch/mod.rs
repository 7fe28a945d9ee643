//! Lays a patch over the trees below it, with the result that GNU patch would give.

mod binary;
mod hunk;
pub(crate) mod mail;
mod names;
mod parse;
pub(crate) mod queue;

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use bstr::ByteSlice;

use crate::tree::lineage::Lineage;
use crate::tree::merged::absolute;
use crate::tree::patch::hunk::Hunk;
use crate::tree::patch::mail::Position;
use crate::tree::patch::parse::{Relation, Section};
use crate::tree::patch::queue::Queued;
use crate::{Merged, Node, Problem, Role};

/// The most fuzz that a refusal suggests. diff writes three lines of context, so with more nothing is compared.
const MOST_FUZZ: usize = 3;
const LINK_MODE: &[u8] = b"120000";

/// Applies `text`, which lies at `position` in its file. Up to `fuzz` lines of context at each end of a hunk may differ.
pub(crate) fn apply(
    merged: &mut Merged,
    queued: &Queued,
    text: &[u8],
    position: Position,
    fuzz: usize,
) -> Result<(), Problem> {
    let name = queued.file.display();
    if mail::has_encoded_mail(text) {
        return Err(Problem::new(
            format_args!("{name} has an encoded mail that kbh cannot set apart"),
            "that mail has no subject, or follows another one without a `From ` line between them",
            "save the mails as an mbox, or give each as a file of its own",
        ));
    }
    let mut sections = parse::parse(text).map_err(|fault| {
        let line = position.line_in_file(fault.line);
        Problem::new(format_args!("{name}:{line} is not valid in a patch"), fault.why, fault.help)
    })?;
    let has_hunk =
        || text.lines().any(|line| line.trim_ascii_start().starts_with(b"@@ -")) || text.contains(&0);
    if sections.is_empty() && (!queued.may_be_empty || has_hunk()) {
        return Err(Problem::new(
            format_args!("{name} is not a patch that kbh can read"),
            "it has no unified diff in plain, unindented text",
            "a shadow is a directory, or the output of `git format-patch`, `git diff` or `diff -u`",
        ));
    }
    if queued.is_reversed {
        sections.reverse();
        for section in &mut sections {
            section.sides.reverse();
            section.hunks = section.hunks.iter().map(Hunk::reversed).collect();
            // Undoing a copy removes the copy.
            section.sides[1].is_missing |= section.relation == Relation::Copy;
        }
    }
    for sections in sections.chunk_by(|one, next| one.mail == next.mail) {
        let mut patch = Patch { merged, queued, fuzz, before: HashMap::new(), level: 1 };
        sections.iter().try_for_each(|section| patch.apply(section))?;
    }
    Ok(())
}

/// Says whether `text` has the header of a file's diff, at the start of a line.
pub(crate) fn has_diff(text: &[u8]) -> bool {
    text.lines().any(|line| line.starts_with(b"diff --git ") || line.starts_with(b"+++ "))
}

/// A file or a link, as a patch sees it.
#[derive(Clone, Default)]
struct Text {
    content: Vec<u8>,
    executable: bool,
    is_link: bool,
}

/// The sections of one mail, or of a whole file that is no mail, while they are being applied.
struct Patch<'a> {
    merged: &'a mut Merged,
    queued: &'a Queued,
    fuzz: usize,
    /// What each path that has been changed so far held at the start.
    before: HashMap<PathBuf, Option<Text>>,
    /// How many directories were dropped from the last name that led to a file.
    level: usize,
}

impl Patch<'_> {
    fn apply(&mut self, section: &Section) -> Result<(), Problem> {
        let ([from, to], [old_side, new_side]) = (self.paths(section)?, &section.sides);
        let is_moved = from != to && !new_side.is_missing;
        let now = self.read(&from)?;
        let old = match self.before.get(&from).filter(|_| is_moved).cloned().unwrap_or(now.clone()) {
            Some(old) if old_side.is_missing && !old.content.is_empty() => {
                return Err(self.failure(&to, "it adds that file, but a lower tree holds it already"));
            }
            None if old_side.is_missing || section.hunks.first().is_some_and(Hunk::starts_from_nothing) => {
                None
            }
            None => return Err(self.failure(&from, "no lower tree holds that file")),
            old => old,
        };
        let (existed, old) = (old.is_some(), old.unwrap_or_default());
        let content = self.content(section, &old.content, &from)?;
        if new_side.is_missing && !content.is_empty() && section.relation != Relation::Copy {
            return Err(
                self.failure(&from, "it deletes that file, but the file holds more than the patch shows")
            );
        }
        let is_taken_anew = self.before.contains_key(&from);
        let below = existed.then(|| match is_moved && is_taken_anew {
            true => Lineage::File(self.merged.source().join(&from)),
            false => self.merged.take_lineage(&from),
        });
        if new_side.is_missing || section.relation == Relation::Rename && is_moved && !is_taken_anew {
            self.before.entry(from.clone()).or_insert(now);
            self.remove(&from);
        }
        if new_side.is_missing {
            return Ok(());
        }
        let replaced = self.read(&to)?;
        if replaced.is_none() && self.merged.exists(&to) {
            return Err(self.failure(&to, "it adds that file, but a lower tree holds a directory there"));
        }
        self.before.entry(to.clone()).or_insert(replaced);
        let role = if existed && !is_moved { Role::Patches } else { Role::Provides };
        self.merged.credit(&to, role, &self.queued.file);
        let (patch, below) = (absolute(&self.queued.file), below.map(Box::new));
        let lineage = Lineage::Patched { patch, below, old: old.content, new: content.clone() };
        self.merged.lineages.insert(to.clone(), lineage);
        let node = match new_side.mode.as_deref() {
            mode if mode.map_or(old.is_link, |mode| mode == LINK_MODE) => {
                Node::Link(OsStr::from_bytes(&content).into())
            }
            mode => {
                Node::Text { content, executable: mode.map_or(old.executable, |mode| mode.ends_with(b"755")) }
            }
        };
        self.merged.put(&to, node);
        Ok(())
    }

    fn read(&mut self, path: &Path) -> Result<Option<Text>, Problem> {
        self.merged.fold_extensions(path)?;
        if let Some(Node::Link(target)) = self.merged.node(path) {
            let content = target.as_os_str().as_bytes().to_vec();
            return Ok(Some(Text { content, executable: false, is_link: true }));
        }
        Ok(self.merged.read(path)?.map(|(content, executable)| Text { content, executable, is_link: false }))
    }

    /// Removes a file, and the directories that this leaves empty.
    fn remove(&mut self, path: &Path) {
        self.merged.credit(path, Role::Deletes, &self.queued.file);
        self.merged.delete(path);
        for directory in path.ancestors().skip(1).filter(|directory| directory.file_name().is_some()) {
            if self.merged.children(directory).is_empty() {
                self.merged.delete(directory);
            }
        }
    }

    /// Returns what `section` makes of the content `old` of the file `path`.
    fn content(&self, section: &Section, old: &[u8], path: &Path) -> Result<Vec<u8>, Problem> {
        match &section.binary {
            Some(_) if section.sides[1].is_missing => return Ok(Vec::new()),
            Some(text) => {
                return binary::apply(text, old, self.queued.is_reversed)
                    .map_err(|why| self.failure(path, why));
            }
            None => {}
        }
        let plain = || Vec::from_iter(section.hunks.iter().map(Hunk::without_carriage_returns));
        let stripped = (section.has_crlf && !old.contains_str("\r\n")).then(plain);
        let hunks = stripped.as_ref().unwrap_or(&section.hunks);
        hunk::apply(old, hunks, self.fuzz).map_err(|index| {
            let place =
                format!("hunk {} does not match {}:{}", index + 1, path.display(), hunks[index].starts[0]);
            let fits = |old: &[u8], hunks: &[Hunk], fuzz| hunk::apply(old, hunks, fuzz).is_ok();
            let mut problem = self.failure(path, &place);
            if fits(old, &Vec::from_iter(hunks.iter().map(Hunk::reversed)), 0) {
                problem.help = "the file has these changes already; drop the patch".into();
            } else if fits(&old.replace("\r\n", "\n"), &plain(), 0) {
                problem.why = format!("{place}, because one has CRLF line ends and the other does not");
            } else if let Some(fuzz) = (self.fuzz..=MOST_FUZZ).find(|&fuzz| fits(old, hunks, fuzz)) {
                problem.help =
                    format!("it applies with --fuzz {fuzz}, which ignores that many lines of context");
            }
            problem
        })
    }

    /// Returns the path that a section reads, and the path that it writes.
    fn paths(&mut self, section: &Section) -> Result<[PathBuf; 2], Problem> {
        let names = Vec::from_iter(section.sides.iter().filter_map(|side| side.name.as_deref()));
        let at = |level| Vec::from_iter(names.iter().filter_map(|name| stripped(name, level)));
        let levels = self.queued.level.map_or(vec![self.level, 1 - self.level.min(1)], |level| vec![level]);
        let has_file = |level: &&usize| at(**level).iter().any(|path| self.merged.exists(path));
        // A new file cannot be found, so its name is read like the one before it.
        let found = levels.iter().find(has_file).filter(|_| !section.sides[0].is_missing);
        let level = *found.or(levels.iter().find(|&&level| !at(level).is_empty())).unwrap_or(&levels[0]);
        self.level = level;
        let mut paths = at(level);
        if section.relation == Relation::SameFile {
            // Of `f.orig` and `f`, GNU patch takes one that exists, and among those the shorter.
            let size = |path: &PathBuf| {
                (path.iter().count(), path.file_name().map(OsStr::len), path.as_os_str().len())
            };
            let best = paths.iter().min_by_key(|path| (!self.merged.exists(path), size(path))).cloned();
            paths = best.iter().chain(&best).cloned().collect();
        }
        paths.try_into().map_err(|_| {
            let name =
                names.last().map_or(Path::new("a nameless file"), |name| OsStr::from_bytes(name).as_ref());
            self.failure(name, "that path is not inside the tree")
        })
    }

    fn failure(&self, path: &Path, why: impl std::fmt::Display) -> Problem {
        Problem::new(
            format_args!("{} does not apply to {}", self.queued.file.display(), path.display()),
            why,
            "refresh the patch against this tree, or check the order of the shadows and patches",
        )
    }
}

/// Drops `level` directories from a name. Returns `None` unless what is left lies inside the tree.
fn stripped(name: &[u8], level: usize) -> Option<PathBuf> {
    let parts = Path::new(OsStr::from_bytes(name)).components().skip(level);
    let path: PathBuf = parts.filter(|part| *part != Component::CurDir).collect();
    let is_inside = path.components().all(|part| matches!(part, Component::Normal(_)));
    (is_inside && path.file_name().is_some() && !name.contains(&0)).then_some(path)
}
