//! Keeps `.kbh/commands` in the object tree, which has each compile's command with paths that exist on the host.
//!
//! The `.cmd` files beside the objects name `/src`, as a clean make's would. A tool that searches the object tree for such
//! files, as `gen_compile_commands.py` does, passes over those for their missing sources and finds these. Each is named by the
//! digest of its original, so only a new command is written.

use std::ffi::OsString;
use std::fs;

use bstr::ByteSlice;
use kbh_rules::indexes;
use kbh_rules::kbuild::STATE_FOLDER;
use kbh_store::{Digest, KeyHasher};
use rayon::prelude::*;
use rustc_hash::FxHashMap;

use crate::build::debug_view;
use crate::disk::owned::Content;
use crate::model::error::{Error, Result};
use crate::model::path::SOURCES;
use crate::objtree::{ObjectTree, make_owned_directory};

pub(super) const DIRECTORY: &str = "commands";

/// Kbuild's `clean` removes every file with such a name, so it takes the stamp along with the commands.
fn name_for(digest: &Digest) -> OsString {
    format!(".{digest}.cmd").into()
}

pub(super) fn update(out: &ObjectTree) -> Result<()> {
    let (owned, mut key) = (out.files.owned.read(), KeyHasher::new("commands"));
    let originals = owned.outputs.iter().filter(|(path, _)| path.ends_with(b".o.cmd"));
    let originals = Vec::from_iter(originals.filter_map(|(path, written)| match &written.content {
        Content::File(digest) => Some((digest, path)),
        Content::Directory | Content::Link(_) => None,
    }));
    originals.iter().for_each(|(digest, _)| _ = key.digest(digest));
    let directory = out.root.join(STATE_FOLDER).join(DIRECTORY);
    let stamp = directory.join(name_for(&key.finish()));
    if stamp.exists() || originals.is_empty() && !directory.exists() {
        return Ok(());
    }
    let mut missing = FxHashMap::from_iter(originals.iter().map(|&(digest, path)| (name_for(digest), path)));
    let _ = make_owned_directory(&directory);
    for entry in fs::read_dir(&directory).into_iter().flatten().flatten() {
        if missing.remove(&entry.file_name()).is_none() {
            let _ = fs::remove_file(entry.path());
        }
    }
    let sources = [format!("{STATE_FOLDER}/{}", debug_view::DIRECTORY).as_bytes(), SOURCES].concat();
    let write = |(name, original): (&OsString, &&bstr::BString)| {
        let Ok(text) = fs::read(out.files.host(original)) else { return Ok(()) };
        let command = indexes::compile_command_in(text.lines().next().unwrap_or_default(), SOURCES, &sources);
        // After a kill, a name must not stand for half a command.
        let temporary = out.temporary();
        fs::write(&temporary, command.unwrap_or_default())?;
        fs::rename(temporary, directory.join(name))
    };
    missing
        .par_iter()
        .try_for_each(write)
        .and_then(|()| fs::write(&stamp, ""))
        .map_err(Error::writing(&directory))
}
