//! Lays one shadow tree over the trees below it.

use std::fs;
use std::path::{Path, PathBuf};

use crate::{Merged, Node, Problem, Role, kbuild};

/// `given` is the tree as the user named it, and `root` its canonical path.
pub(crate) fn apply(
    merged: &mut Merged,
    given: &Path,
    root: &Path,
    hidden: &[PathBuf],
) -> Result<(), Problem> {
    merged.roots.push(root.to_owned());
    let mut found = Vec::new();
    walk(root, Path::new(""), hidden, &mut found)?;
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

fn role(path: &Path, node: &Node) -> Role {
    // Without its suffix, "...append" would name the folder above.
    let names_a_file = path.file_stem().is_some_and(|stem| stem != "." && stem != "..");
    match path.extension().and_then(|suffix| suffix.to_str()) {
        _ if *node == Node::Folder || !names_a_file => Role::Provides,
        Some("prepend") => Role::Prepends,
        Some("append") => Role::Appends,
        Some("delete") => Role::Deletes,
        _ => Role::Provides,
    }
}

/// Adds all that lies in `folder` of the tree `root`, each folder before what it holds.
pub(crate) fn walk(
    root: &Path,
    folder: &Path,
    hidden: &[PathBuf],
    found: &mut Vec<(PathBuf, Node)>,
) -> Result<(), Problem> {
    let list = || fs::read_dir(root.join(folder))?.collect::<Result<Vec<_>, _>>();
    let mut entries = list().map_err(|error| Problem::unreadable(&root.join(folder), error))?;
    entries.sort_by_key(fs::DirEntry::file_name);
    for entry in entries {
        let (host, path) = (entry.path(), folder.join(entry.file_name()));
        if hidden.contains(&host) || kbuild::is_not_source(&host) {
            continue;
        }
        let unreadable = |error| Problem::unreadable(&host, error);
        let kind = entry.file_type().map_err(unreadable)?;
        if kind.is_dir() {
            found.push((path.clone(), Node::Folder));
            walk(root, &path, hidden, found)?;
        } else if host.is_file() {
            // A link to a file counts as the file, since its target may lie outside every tree.
            found.push((path, Node::Copy(host.canonicalize().map_err(unreadable)?)));
        } else if kind.is_symlink() {
            found.push((path, Node::Link(fs::read_link(&host).map_err(unreadable)?)));
        }
    }
    Ok(())
}
