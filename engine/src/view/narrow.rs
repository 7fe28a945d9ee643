//! Narrowing, which makes keys depend on less: a command is given fewer variables, and a compile is keyed
//! by the `CONFIG_` symbols that it names in place of the whole configuration.

use std::sync::Arc;

use bstr::BString;
use kbh_rules::command::{Command, KnownProgram};
use kbh_rules::make::Environment;
use kbh_rules::symbols::{self, Names};
use kbh_store::Digest;
use rustc_hash::FxHashSet;

use crate::model::fact::{Depth, Fact, Observation};
use crate::model::path::{self, ViewPath};
use crate::model::request::Request;
use crate::view::View;

const ELF: &[u8] = b"\x7fELF";

/// Returns the variables that `request` needs, or `None` if it must be given all of them.
pub(crate) fn environment(view: &View<'_>, request: &Request, command: &Command) -> Option<Environment> {
    let given = &request.environment;
    // With these variables, bash runs code that is not in the command's text.
    if given.keys().any(|name| name == "BASH_ENV" || name.starts_with(b"BASH_FUNC_")) {
        return None;
    }
    let is_what_it_seems = |program: &KnownProgram| {
        // A program that is not there reads nothing, and its absence is observed.
        let Some(path) = view.which(&program.word, &request.folder, request.search_path()) else {
            return true;
        };
        // A script with a compiler's name is a wrapper, and may read any variable.
        (program.built || path::is_in_toolchain(&path)) && is_binary(view, &path)
    };
    command.known_programs()?.iter().all(is_what_it_seems).then(|| command.needed_from(given))
}

/// Replaces the observation of the whole of `autoconf.h` with one of the symbols that `command` and the
/// other inputs name. It leaves `observations` alone, and returns `None`, if an input cannot be scanned.
pub(crate) fn to_named_symbols(
    view: &View<'_>,
    command: &Command,
    observations: &mut [Observation],
) -> Option<()> {
    let header = ViewPath::in_objects(symbols::HEADER);
    let at = observations.iter().position(|Observation(path, _)| *path == header)?;
    let Fact::Content(whole, _) = observations[at].1 else { return None };
    let mut sets = vec![Arc::new(symbols::named_by_command(command.text()))];
    for Observation(path, fact) in observations.iter().filter(|Observation(path, _)| *path != header) {
        if let Fact::Content(digest, _) = fact {
            sets.push(view.content.named_symbols(digest, || scan(view, path, digest))?);
        }
    }
    let names: FxHashSet<&BString> = sets.iter().flat_map(|set| set.iter()).collect();
    let mut names = Vec::from_iter(names);
    names.sort_unstable();
    let names = BString::from(bstr::join(" ", names));
    let digest = view.content.symbols_digest(&whole, &names)?;
    observations[at].1 = Fact::Symbols(names, digest);
    Some(())
}

/// Finds the symbols that the file at `path` names, provided that it still has this digest.
fn scan(view: &View<'_>, path: &ViewPath, digest: &Digest) -> Option<Names> {
    if starts_as_elf(view, path, digest)? {
        return Some(Names::new());
    }
    let text = view.read(path, digest, u64::MAX)?;
    // A precompiled header holds the macros of files that this run never opened.
    (Digest::of(&text) == *digest && !path.ends_with(b".gch")).then(|| symbols::named_by_source(&text))
}

fn is_binary(view: &View<'_>, path: &ViewPath) -> bool {
    let Some(Fact::Content(digest, _)) = view.fact(path, Depth::Content) else { return false };
    view.content.is_binary(&digest, || starts_as_elf(view, path, &digest)) == Some(true)
}

fn starts_as_elf(view: &View<'_>, path: &ViewPath, digest: &Digest) -> Option<bool> {
    Some(view.read(path, digest, ELF.len() as u64)?.starts_with(ELF))
}
