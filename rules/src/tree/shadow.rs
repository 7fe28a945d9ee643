//! Lays one shadow tree over the trees below it.

use std::fs;
use std::path::{Path, PathBuf};

use walkdir::{DirEntry, WalkDir};

use crate::tree::not_source::is_not_source;
use crate::tree::patch::queue::is_named_as_patch;
use crate::{Merged, Node, Problem, Role};

/// `given` is the tree as the user named it, and `root` its canonical path.
pub(crate) fn apply(
    merged: &mut Merged,
    given: &Path,
    root: &Path,
    hidden: &[PathBuf],
) -> Result<(), Problem> {
    merged.roots.push(root.to_owned());
    let mut found = walk(root, hidden)?;
    warn_of_patches(merged, given, &found);
    // Deletions hide lower trees only, so they come before anything that this tree adds.
    found.sort_by_key(|(path, node)| role(path, node) != Role::Deletes);
    for (path, node) in found {
        let role = role(&path, &node);
        let target = if role == Role::Provides { path.clone() } else { path.with_extension("") };
        if node != Node::Folder {
            merged.credit(&target, role, given);
        }
        match role {
            Role::Deletes if merged.delete(&target) => {}
            Role::Deletes => merged.warnings.push(format!(
                "{} has nothing to hide: no lower tree holds {}",
                given.join(&path).display(),
                target.display()
            )),
            Role::Prepends | Role::Appends => merged.extend(&target, role, given.join(&path)),
            _ => merged.put(&target, node),
        }
    }
    Ok(())
}

/// A patch that is among the files of a shadow tree is only copied, which is seldom what was meant.
fn warn_of_patches(merged: &mut Merged, given: &Path, found: &[(PathBuf, Node)]) {
    let is_stray = |(path, node): &&(PathBuf, Node)| {
        *node != Node::Folder && is_named_as_patch(path) && !merged.exists(path)
    };
    let strays = Vec::from_iter(found.iter().filter(is_stray));
    let Some((first, _)) = strays.first() else { return };
    let others = match strays.len() - 1 {
        0 => String::new(),
        count => format!(", like {count} more,"),
    };
    merged.warnings.push(format!(
        "{}{others} is not applied: {} holds more than patches at its top, so it is taken for a shadow tree; \
         list the patches in a file named series there, or give their own directory as a shadow",
        given.join(first).display(),
        given.display()
    ));
}

fn role(path: &Path, node: &Node) -> Role {
    // Without its suffix, "...append" would name the directory above.
    let names_a_file = path.file_stem().is_some_and(|stem| stem != "." && stem != "..");
    match path.extension().and_then(|suffix| suffix.to_str()) {
        _ if *node == Node::Folder || !names_a_file => Role::Provides,
        Some("prepend") => Role::Prepends,
        Some("append") => Role::Appends,
        Some("delete") => Role::Deletes,
        _ => Role::Provides,
    }
}

/// Lists all that lies in the tree `root`, by relative paths, with each directory before what it holds.
pub(crate) fn walk(root: &Path, hidden: &[PathBuf]) -> Result<Vec<(PathBuf, Node)>, Problem> {
    let is_source =
        |entry: &DirEntry| !hidden.iter().any(|path| path == entry.path()) && !is_not_source(entry.path());
    let mut found = Vec::new();
    for entry in WalkDir::new(root).min_depth(1).sort_by_file_name().into_iter().filter_entry(is_source) {
        let entry = entry.map_err(|error| {
            let cause = error.io_error().map_or_else(|| error.to_string(), ToString::to_string);
            Problem::unreadable(error.path().unwrap_or(root), cause)
        })?;
        let (host, kind) = (entry.path(), entry.file_type());
        let unreadable = |error| Problem::unreadable(host, error);
        let node = if kind.is_dir() {
            Node::Folder
        } else if host.is_file() {
            // A link to a file counts as the file, since its target may lie outside every tree.
            Node::Copy(host.canonicalize().map_err(unreadable)?)
        } else if kind.is_symlink() {
            Node::Link(fs::read_link(host).map_err(unreadable)?)
        } else {
            continue;
        };
        found.push((host.strip_prefix(root).unwrap_or(host).to_owned(), node));
    }
    Ok(found)
}
