//! Describes the build for other tools: its compile commands, and the order in which it links objects.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use bstr::ByteSlice;
use kbh_rules::command::Kind;
use kbh_rules::includes::FOLDER_OPTIONS;
use object::read::archive::ArchiveFile;
use rayon::prelude::*;
use serde::Serialize;

use crate::model::error::{Error, Result};
use crate::model::fact::{Fact, Observation};
use crate::model::path::{self, OBJECTS, SOURCES, short};
use crate::model::record::Record;
use crate::model::request::Request;
use crate::model::summary::ActionSummary;
use crate::query::inquiry::{Inquiry, text};
use crate::settings::locate::Locator;

/// The compiler's options that name a file to read.
const FILE_OPTIONS: [&str; 2] = ["-include", "-imacros"];
const SOURCE_SUFFIXES: [&str; 5] = [".c", ".S", ".s", ".cc", ".cpp"];

/// An entry of `compile_commands.json`, with the host's paths.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct CompileCommand {
    pub directory: String,
    pub file: String,
    pub arguments: Vec<String>,
    pub output: String,
}

impl Inquiry {
    /// Lists the compile commands. An editor wants every file, so those of earlier builds are included if
    /// the last build did not reach their targets.
    pub fn compile_commands(&self) -> Result<Vec<CompileCommand>> {
        let (locator, store) = (self.locator()?, self.store()?);
        let is_compile = |action: &ActionSummary| {
            matches!(action.kind, Kind::Compile | Kind::Assemble | Kind::HostCompile)
        };
        let command = |record: Record| compile_command(locator, &record.request()?);
        let last = self.each_record(|at, record| is_compile(self.action(at)).then(|| command(record))?)?;
        let earlier = self.ledger.earlier.par_iter().filter(|action| is_compile(action));
        let earlier: Vec<_> =
            earlier.filter_map(|action| command(Record::load(store, &action.record?)?)).collect();
        Ok(last.into_iter().flatten().chain(earlier).collect())
    }

    /// Lists the objects that `name` is linked from, in order. It looks through thin archives and partial
    /// links.
    pub fn link_order(&self, name: &OsStr) -> Result<Vec<String>> {
        let at = self.find(name.as_bytes())?[0];
        let mut objects = Vec::new();
        self.add_linked(at, &mut objects)?;
        if objects.is_empty() {
            let what = format_args!("{} has no link order", name.display());
            return Err(Error::input(
                what,
                "it is not linked from objects",
                "name vmlinux, a module or an archive",
            ));
        }
        Ok(objects)
    }

    fn add_linked(&self, at: usize, objects: &mut Vec<String>) -> Result<()> {
        let record = self.record(at)?;
        let request = record.request().ok_or_else(|| self.lacks_records())?;
        let own = path::absolute(OBJECTS, &self.action(at).target);
        let read = |path: &[u8]| {
            record.observations.iter().find_map(|used| match used.1 {
                Fact::Content(digest, _) if used.0[..] == *path && path != own => {
                    Some((used, self.blob(Some(digest))))
                }
                _ => None,
            })
        };
        let command = request.command();
        let mut words: Vec<Vec<u8>> = command.words().into_iter().map(<[u8]>::to_vec).collect();
        if self.action(at).kind == Kind::Archive {
            let made = record
                .changes
                .iter()
                .find(|(path, _)| path[..] == own)
                .and_then(|(_, entry)| entry.as_ref()?.file());
            words = thin_members(&own, &self.blob(made.map(|file| file.digest))).unwrap_or(words);
        } else if self.action(at).kind != Kind::Link {
            return Ok(());
        }
        // Each file is taken only once, because a recipe may name it again after the link, and an archive
        // may name itself.
        let (mut taken, mut queue) =
            (std::collections::HashSet::new(), std::collections::VecDeque::from(words));
        while let Some(word) = queue.pop_front() {
            let path = path::absolute(&request.directory, word.strip_prefix(b"@").unwrap_or(&word));
            let Some((used, content)) = taken.insert(path.clone()).then(|| read(&path)).flatten() else {
                continue;
            };
            let listed = || word.starts_with(b"@").then(|| content.fields().map(<[u8]>::to_vec).collect());
            if let Some(members) = thin_members(&path, &content).or_else(listed) {
                members.into_iter().rev().for_each(|member| queue.push_front(member));
            } else if path.ends_with(b".o") || path.ends_with(b".a") {
                self.add_object(at, used, objects)?;
            }
        }
        Ok(())
    }

    fn add_object(&self, user: usize, used: &Observation, objects: &mut Vec<String>) -> Result<()> {
        // A later step of its rule, such as objtool, may have been the last to write it.
        let has_target = |&at: &usize| path::absolute(OBJECTS, &self.action(at).target) == used.0[..];
        let link = (0..user).rev().filter(|&at| self.action(at).kind == Kind::Link).find(has_target);
        let count = objects.len();
        link.map_or(Ok(()), |link| self.add_linked(link, objects))?;
        objects.extend((objects.len() == count).then(|| short(&used.0)));
        Ok(())
    }
}

/// Lists the absolute paths of the members of the thin archive at `path`. Returns `None` if it is not a
/// thin archive.
fn thin_members(path: &[u8], content: &[u8]) -> Option<Vec<Vec<u8>>> {
    let (archive, (directory, _)) =
        (ArchiveFile::parse(content).ok().filter(ArchiveFile::is_thin)?, path::split(path)?);
    archive.members().map(|member| Some(path::absolute(directory, member.ok()?.name()))).collect()
}

fn compile_command(locator: &Locator, request: &Request) -> Option<CompileCommand> {
    let command = request.command();
    let (words, view) = (command.compiler_words()?, |word: &[u8]| path::absolute(&request.directory, word));
    let lossy = |word: &[u8]| word.to_str_lossy().into_owned();
    let (mut arguments, mut source, mut output) = (Vec::new(), None, String::new());
    let mut words = words.into_iter();
    while let Some(word) = words.next() {
        let mut value = |options: &[&'static str]| {
            let (option, rest) =
                options.iter().find_map(|&option| Some((option, word.strip_prefix(option.as_bytes())?)))?;
            Some((option, view(if rest.is_empty() { words.next()? } else { rest })))
        };
        if let Some((option, directory)) = value(&FOLDER_OPTIONS) {
            arguments
                .extend(locator.directories(&directory).iter().flat_map(|host| [option.into(), text(host)]));
        } else if let Some((option, file)) = value(&FILE_OPTIONS) {
            arguments.extend([option.into(), text(&locator.host(&file))]);
        } else if let Some((option, file)) = (word == b"-o").then(|| value(&["-o"])).flatten() {
            output = text(&locator.host(&file));
            arguments.extend([option.into(), output.clone()]);
        } else if !word.starts_with(b"-")
            && SOURCE_SUFFIXES.iter().any(|suffix| word.ends_with(suffix.as_bytes()))
        {
            arguments.push(text(&locator.host(&view(word))));
            source = Some(view(word));
        } else {
            arguments.push(lossy(word));
        }
    }
    let source = source?;
    // In the view, `#include "x.h"` finds a neighbour of the source in any tree, so each tree's directory is
    // added.
    let neighbours = locator.directories(path::split(&source)?.0);
    if neighbours.len() > 1 || !path::within(&source, SOURCES) {
        arguments.splice(1..1, neighbours.iter().flat_map(|host| ["-iquote".into(), text(host)]));
    }
    let (directory, file) = (text(&locator.host(&request.directory)), text(&locator.host(&source)));
    Some(CompileCommand { directory, file, arguments, output })
}
